"""Gauss-Newton with a line search, for any mix of sources, the stations and the common floor."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace
from scipy.linalg import lapack

from streamrm.arrays import Bools, Floats
from streamrm.estimation.kernels.dominance import dominance
from streamrm.estimation.kernels.normal_equations import Equations, linearise, station_steps
from streamrm.estimation.model.hearings import FLOOR, Deal, Hearings
from streamrm.estimation.model.objective import Estimate, Fit, Problem
from streamrm.estimation.model.source import Source
from streamrm.estimation.model.tuning import TUNING

_FLOOR_STRIDE = 0.5
_BACKTRACK = 0.3
_STIFF = 1e6
_FAINT = 1e-4


class _Point(NamedTuple):
    values: Floats  # the fitted parameters, then the common floor
    own: Floats  # (N, M): the stations' unknowns


@dataclass(frozen=True)
class _Linearised:
    point: _Point
    cost: float
    prior_cost: float
    equations: Equations
    rivals_mw: Floats | None


class _System:
    """The sources laid out for the kernel."""

    def __init__(
        self, problem: Problem, start: Estimate, probe: int | None = None, templates: int = 0
    ) -> None:
        self.problem, self.start = problem, start
        readings, sources = problem.readings, start.sources
        rows, count = readings.level.shape
        chosen = [problem.free(source) for source in sources]
        if probe is not None:
            chosen = [source.OUTLINE[: None if k == probe else 0] for k, source in enumerate(sources)]
        real = len(sources) - templates
        chosen[real:] = [np.zeros(1, np.int64)] * templates
        self.background, self.free = np.zeros((rows, count)), {}
        size = sum(map(len, chosen)) + 1
        self.basis, self.columns = np.zeros((size - 1, rows)), np.zeros(size - 1, np.int64)
        self.precision, self.stride = np.zeros((size, size)), np.full(size, _FLOOR_STRIDE)
        values, self.slope = np.full(size, start.floor), np.zeros(size)
        self.least, self.most = np.full(size, -np.inf), np.full(size, np.inf)
        self.calibrated = 2 if problem.station_prior.size else 0
        own, precisions, layout, self.parts = [*start.calibration[: self.calibrated]], [], [], []
        self.prior_constant, first, used = 0.0, 0, 0
        for k, (source, free) in enumerate(zip(sources, chosen, strict=True)):
            span = readings.rows_of(source.on_s, source.off_s)
            if not len(free):
                if span.start < span.stop:
                    self.background += source.power(readings)
                continue
            place, basis, by_column = (
                slice(first, first + len(free)),
                source.basis(readings.row_s),
                source.by_column(),
            )
            self.free[k] = free, first
            self.basis[place], self.columns[place] = basis[free], source.COLUMN[free]
            values[place], self.stride[place] = source.values[free], source.STRIDE[free]
            self.precision[place, place] = precision = source.precision[free][:, free]
            for position, index in enumerate(free.tolist(), first):
                if index in source.BOUNDS:
                    self.least[position], self.most[position] = source.BOUNDS[index]
            away = (source.values - source.mean) * source.precision[free].any(axis=0)
            self.slope[place] = source.precision[free] @ away
            self.prior_constant += (away @ source.precision @ away - np.linalg.slogdet(precision)[1]) / 2
            slot = -1
            if k < real and (spread := problem.spread(source)):
                slot = len(own)
                own.append(np.zeros(count) if source.errors is None else source.errors)
                precisions.append(spread**-2)
            shape = (span.stop - span.start, by_column.shape[1], count)
            layout.append((used, shape[1], span.start, span.stop, first, len(free), slot))
            fill = source.columns(readings, span, source.lit(readings, span))
            self.parts.append(
                (fill, source.values.copy(), free, place, basis[:, span].T, by_column, used, shape)
            )
            first, used = place.stop, used + math.prod(shape)
        floor_mean, floor_spread = problem.floor_prior
        self.precision[-1, -1], self.slope[-1] = (
            floor_spread**-2,
            (start.floor - floor_mean) / floor_spread**2,
        )
        self.prior_constant += (start.floor - floor_mean) * self.slope[-1] / 2
        self.layout, self.buffer = np.array(layout, np.int64).reshape(-1, 7), np.empty(used)
        self.precisions, self.first = np.array(precisions), _Point(values, np.reshape(own, (-1, count)))
        self.slotted = np.flatnonzero(self.layout[:, -1] >= 0)
        self.factors = np.ones((len(layout), count))
        self.rivals = _Rivals(self, problem.hearings, real) if problem.hearings else None

    def linearise(self, point: _Point) -> _Linearised:
        problem, (values, own) = self.problem, point
        for fill, whole, free, place, basis, by_column, used, shape in self.parts:
            whole[free] = values[place]
            fill((basis * whole) @ by_column, self.buffer[used : used + math.prod(shape)].reshape(shape))
        if len(self.slotted):
            self.factors[self.slotted] = np.exp(own[self.calibrated :])
        gain, floor = own[:2] if self.calibrated else self.start.calibration
        floor_mw = np.exp(floor + problem.tied * values[-1])
        equations = linearise(
            (problem.readings.level, problem.weight, self.background, TUNING.tail_dof),
            (gain, floor_mw, problem.tied, own, problem.station_prior, self.precisions),
            self.buffer,
            self.layout,
            self.columns,
            self.basis,
            self.factors,
        )
        rivals_mw = self.rivals.add_misfit(equations, values[-1]) if self.rivals else None
        moved = values - self.first.values
        prior_cost = self.prior_constant + float(moved @ (self.slope + self.precision @ moved / 2))
        return _Linearised(point, float(equations.loss.sum()) + prior_cost, prior_cost, equations, rivals_mw)

    def eliminated(self, here: _Linearised) -> Floats:
        """The readings' normal equations, with the stations' unknowns marginalised."""
        couplings = here.equations.couplings.reshape(len(self.stride) + 1, -1)
        return np.asarray(here.equations.matrix - couplings @ couplings.T)

    def reduce(self, here: _Linearised) -> tuple[Floats, Floats]:
        """The Hessian's Cholesky factor, and Newton's step within the bounds."""
        matrix, values = self.eliminated(here), here.point.values
        hessian = matrix[:-1, :-1] + self.precision
        gradient = matrix[-1, :-1] - self.slope - self.precision @ (values - self.first.values)
        root, step, failed = lapack.dposv(hessian, gradient, lower=True)
        if failed:  # rounding has outweighed a weak prior
            hessian += TUNING.damping * np.diag(here.equations.matrix.diagonal()[:-1])
            root, step, _ = lapack.dposv(hessian, gradient, lower=True)
        pinned = np.zeros(len(step), bool)
        while (beyond := ((values + step < self.least) | (values + step > self.most)) & ~pinned).any():
            pinned |= beyond
            step = self._stiffened(
                hessian, gradient, np.clip(values + step, self.least, self.most) - values, pinned
            )
        return np.tril(root), step

    @staticmethod
    def _stiffened(hessian: Floats, gradient: Floats, step: Floats, pinned: Bools) -> Floats:
        """The best step that agrees with this one in the pinned parameters."""
        stiffness = _STIFF * hessian.diagonal() * pinned
        return np.asarray(
            lapack.dposv(hessian + np.diag(stiffness), gradient + stiffness * step, lower=True)[1]
        )

    def step(self, here: _Linearised, root: Floats, step: Floats) -> tuple[_Point, float]:
        """The step kept within the strides, with the stations' part; and the fall that Newton's predicts."""
        couplings, whitened = here.equations.couplings, step @ root
        fall = float(whitened @ whitened + (couplings[-1] ** 2).sum()) / 2
        excess = np.abs(step) / self.stride
        if excess.max() > 1:  # stiffen what would overshoot, so that the rest takes the step that suits it
            marginal = 1 / lapack.dpotri(root, lower=True)[0].diagonal()
            hessian = root @ root.T + np.diag(np.maximum(excess - 1, 0) * marginal)
            step = lapack.dposv(hessian, root @ whitened, lower=True)[1]
            step /= max((np.abs(step) / self.stride).max(), 1.0)
        step = np.clip(here.point.values + step, self.least, self.most) - here.point.values
        own = here.point.own
        if len(own):
            left = couplings[-1] - (step @ couplings[:-1].reshape(len(step), -1)).reshape(own.shape)
            own = station_steps(here.equations.factor, left)
            own /= np.maximum(np.abs(own).max(axis=0) / TUNING.longest_station_step, 1.0)
        return _Point(step, own), fall

    def fit(self, here: _Linearised, root: Floats, step: Floats) -> Fit:
        (values, own), sources = here.point, list(self.start.sources)
        for (k, (free, first)), slot in zip(self.free.items(), self.layout[:, -1], strict=True):
            whole = sources[k].values.copy()
            whole[free] = values[first : first + len(free)]
            sources[k] = replace(sources[k], values=whole, errors=own[slot] if slot >= 0 else None)
        calibration = own[:2] if self.calibrated else self.start.calibration
        estimate = tuple(sources), calibration, float(values[-1])
        deal = self.rivals.dealt(here.rivals_mw) if self.rivals and here.rivals_mw is not None else None
        return Fit(*estimate, self.problem, self.free, here.equations, root, step, here.prior_cost, deal)


class _Rivals:
    """The floor and the sources, as they compete to be heard. The traces are dealt once, at the start."""

    def __init__(self, system: _System, hearings: Hearings, real: int) -> None:
        self._system, self._hearings, self._sources = system, hearings, system.start.sources[:real]
        readings, (row, station) = system.problem.readings, hearings.cells
        self._lines = np.full(real + 1, -1)
        self._held_mw, self._places = np.zeros((real + 1, len(row))), np.zeros((real + 1, len(row)), np.int64)
        self._lit = np.zeros(self._places.shape, bool)
        for k, source in enumerate(self._sources, 1):
            if k - 1 not in system.free:
                self._held_mw[k] = source.power(readings, with_errors=False)[row, station]
                continue
            self._lines[k] = list(system.free).index(k - 1)
            start, width, first, end = system.layout[self._lines[k], :4]
            self._lit[k] = (first <= row) & (row < end)
            self._places[k] = (
                start + (row - first) * width * len(system.problem.tied) + station
            ) * self._lit[k]
        self._tied = system.problem.tied[station]
        self._own_floor = (1 - self._tied) * system.start.calibration[1, station]
        self._deal: Deal | None = None

    def add_misfit(self, equations: Equations, floor: float) -> Floats:
        """Returns the rivals' powers. Stations' errors are left out: the exponent stands for them."""
        system, hearings, powers_mw = self._system, self._hearings, self._held_mw.copy()
        powers_mw[self._lit] = system.buffer[self._places[self._lit]]
        powers_mw[0] = np.exp(self._own_floor + self._tied * floor)
        self._deal = deal = self._deal or hearings.deal(self._sources, powers_mw)
        rows = dominance(
            (hearings.cells, deal.wanted, hearings.weight),
            (powers_mw, np.append(FLOOR, deal.groups), self._lines),
            (system.buffer, system.layout, system.columns, system.basis),
            system.problem.tied,
            (TUNING.lines.sharpness, TUNING.lines.mistake),
            equations.loss,
        )
        equations.matrix[:] += rows.T @ rows
        return powers_mw

    def dealt(self, powers_mw: Floats) -> Deal | None:
        return self._deal and self._hearings.played(self._deal, powers_mw)


def solve(
    problem: Problem,
    start: Estimate,
    *,
    iterations: int = TUNING.iterations,
    to_beat: float = math.inf,
    probe: int | None = None,
) -> Fit:
    """The nearest best fit. It gives up once a score of `to_beat` is out of reach.

    With `probe`, only the outline of the source of that index is fitted.
    """
    system = _System(problem, start, probe)
    best, length = system.linearise(system.first), 1.0
    reduced = system.reduce(best)
    step, fall = system.step(best, *reduced)
    for iteration in range(iterations):
        if fall * length < TUNING.tolerance:
            break
        if to_beat < math.inf and iteration and iteration % 2 == 0:
            fit = system.fit(best, *reduced)
            if fit.score - TUNING.hope * fall > to_beat:
                return fit
        point = best.point
        trial = system.linearise(_Point(point.values + length * step.values, point.own + length * step.own))
        occam = length * (best.equations.occam @ step.values + (best.equations.own_occam * step.own).sum())
        if trial.cost + occam < best.cost:
            best, length, reduced = trial, min(2 * length, 1.0), system.reduce(trial)
            step, fall = system.step(best, *reduced)
        else:
            length *= _BACKTRACK
    fit = system.fit(best, *reduced)
    recentred = tuple(source.recentred() for source in fit.sources)
    if not iterations or all(new is old for new, old in zip(recentred, fit.sources, strict=True)):
        return fit
    start = Estimate(recentred, fit.calibration, fit.floor)
    return solve(problem, start, iterations=iterations // 2, to_beat=to_beat, probe=probe)


def screen(fit: Fit, templates: list[Source]) -> tuple[Floats, Floats]:
    """Rao's score test of each template as one more source, with all that is fitted free to give way:
    in standard deviations, and as the factor on the template's power that the readings ask for."""
    faint = [
        replace(each, values=each.values + math.log(_FAINT) * (np.arange(len(each.values)) == 0))
        for each in templates
    ]
    system = _System(
        fit.problem, Estimate((*fit.sources, *faint), fit.calibration, fit.floor), templates=len(faint)
    )
    matrix = system.eliminated(system.linearise(system.first))
    new = np.arange(len(fit.step) - 1, len(fit.step) - 1 + len(faint))
    across = matrix[new][:, [*range(len(fit.step) - 1), -2]]
    information = np.maximum(matrix[new, new] - ((across @ fit.covariance) * across).sum(axis=1), 1e-300)
    pull = matrix[-1, new] - across @ fit.step
    return pull / np.sqrt(information), _FAINT * pull / information
