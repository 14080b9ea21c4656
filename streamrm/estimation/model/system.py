"""A problem and its sources, laid out for the kernels."""

import math
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from streamrm.arrays import Floats, Ints
from streamrm.estimation.kernels import dominance, newton
from streamrm.estimation.kernels.normal_equations import (
    FIXED_LINES,
    SLOT,
    Equations,
    Sources,
    linearise,
    misfit,
)
from streamrm.estimation.model.effort import Size
from streamrm.estimation.model.hearings import FLOOR, Deal, Hearings
from streamrm.estimation.model.objective import Estimate, Fit, Problem
from streamrm.estimation.model.tuning import TUNING

_FLOOR_STRIDE = 0.5  # the common floor's longest step, in natural logarithms
_HEARINGS_TOGETHER = 128  # a batch, which stays in the processor's cache
_UNFILLED = (np.zeros(0),) * 7
_PADDING = 8  # `gram` writes beyond its result, and the kernels keep a few vectors after that


class Point(NamedTuple):
    """A value of every unknown of a `System`, or a step in them."""

    values: Floats  # the fitted parameters, then the common floor
    own: Floats  # (N, M): the stations' unknowns


class Trial(NamedTuple):
    """The objective at a point. Only the misfit's part of the equations is filled, until it is linearised."""

    point: Point
    cost: float
    prior_cost: float
    equations: Equations
    rivals: Floats | None  # (2, K + 1, E): see `kernels.dominance.rival_powers`


class Direction(NamedTuple):
    """A Gauss-Newton step, and what it promises."""

    root: Floats  # the lower Cholesky factor of the Hessian
    newton: Floats  # the step to the minimum, within the bounds
    step: Point  # that within the strides too, with the stations' part
    fall: float  # that Newton's step predicts
    occam: float  # the rise in the stations' Occam factor along the step


class System:
    """Only the parameters in `chosen` are fitted. The last `templates` sources have no errors or traces."""

    def __init__(self, problem: Problem, start: Estimate, chosen: list[Ints], templates: int = 0) -> None:
        self.problem, self.start = problem, start
        readings, sources, real = problem.readings, start.sources, len(start.sources) - templates
        rows, count = readings.level.shape
        self._calibrated = 2 if problem.station_prior.size else 0
        own, precisions, layout = [*start.calibration[: self._calibrated]], [], []
        self._background, self.free = np.zeros((rows, count)), {}
        first = used = widths = 0
        for k, (source, free) in enumerate(zip(sources, chosen, strict=True)):
            span = readings.rows_of(source.on_s, source.off_s)
            if span.start >= span.stop:
                continue
            if not len(free):
                self._background += source.power(readings)
                continue
            slot, width = -1, source.width() if len(free) > 1 else 1
            if k < real and (spread := problem.spread(source)):
                slot = len(own)
                own.append(np.zeros(count) if source.errors is None else source.errors)
                precisions.append(spread**-2)
            self.free[k] = free, first
            layout.append((used, width, span.start, span.stop, first, len(free), slot))
            first, used, widths = first + len(free), used + width * (span.stop - span.start), widths + width
        size, self._precisions = first + 1, np.array(precisions)
        self.sources = Sources(
            np.empty((used, count)),
            np.array(layout, np.int64).reshape(-1, SLOT + 1),
            np.empty(first, np.int64),
            np.zeros((first, rows)),
        )
        self._table, self._precision = np.empty((newton.SLOPE + 1, size)), np.zeros((size, size))
        self._lines = np.zeros((2, used))
        side = (
            max(size + len(own), FIXED_LINES + widths, *(len(sources[k].values) for k in self.free))
            + _PADDING
        )
        self.squares = np.empty((side, side))
        self._work = np.empty((max(FIXED_LINES + widths, 2 * len(own) + 2) + 1, count))
        self._prior_constant = self._enter_sources(layout) + self._enter_floor()
        self.first = Point(self._table[newton.FIRST], np.array(own).reshape(-1, count))
        self._rivals = _Rivals(self, problem.hearings, real) if problem.hearings else None
        lives, heard = (
            sum(each[3] - each[2] for each in layout),
            len(problem.hearings.count) if problem.hearings else 0,
        )
        self.size = Size(rows, count, len(layout), lives, used, size, len(own), heard)
        self._prices = self.size.trial(), self.size.equations()
        problem.effort.spent += self.size.system()

    def _enter_sources(self, layout: list[tuple[int, int, int, int, int, int, int]]) -> float:
        readings, (buffer, places, columns, basis) = self.problem.readings, self.sources
        out, cost = (self._table, self._precision, columns, basis, self._lines[0]), 0.0
        self._fills = []
        for line, (k, (free, _)) in enumerate(self.free.items()):
            source, (start, width, first_row, end_row, *_) = self.start.sources[k], layout[line]
            span, lines = slice(first_row, end_row), slice(start, start + width * (end_row - first_row))
            given = source.values, source.mean, source.precision, source.table()
            if len(free) > 1:
                fill = source.columns(readings, span, source.envelope(readings, span))
            else:  # its level, which only scales its power
                given = source.values[:1], source.mean[:1], source.precision[:1, :1].copy(), source.table()
                fill = source.scaled(readings, span)
            cost += newton.lay_out(given, free, readings.row_s - source.at_s, places[line], out, self.squares)
            into = buffer[lines].reshape(end_row - first_row, width, -1)
            self._fills.append((fill, self._lines[1, lines].reshape(-1, width), into))
        return cost

    def _enter_floor(self) -> float:
        (mean, spread), floor = self.problem.floor_prior, self.start.floor
        self._table[:, -1] = _FLOOR_STRIDE, -math.inf, math.inf, floor, (floor - mean) / spread**2
        self._precision[-1, -1] = spread**-2
        return ((floor - mean) / spread) ** 2 / 2

    def tried(self, point: Point) -> Trial:
        """Evaluates the objective at a point, which overwrites the buffer of columns."""
        problem, (values, own), (buffer, layout, columns, basis) = self.problem, point, self.sources
        prior_cost = self._prior_constant + newton.spread_out(
            values, self._table, self._precision, layout, columns, basis, self._lines
        )
        for fill, local, out in self._fills:
            fill(local, out)
        rows, count = self._background.shape
        fitted = np.empty((3, rows, count))
        outcome = np.empty(count), fitted[0], fitted[1], fitted[2], np.empty((len(layout) + 1, count))
        calibration, floor = own if self._calibrated else self.start.calibration, float(values[-1])
        cost = prior_cost + misfit(
            (problem.readings.level, problem.weight, self._background, TUNING.tail_dof),
            (calibration, problem.tied, floor, own, problem.station_prior, self._precisions),
            buffer,
            layout,
            outcome,
        )
        rivals, heard = self._rivals.misfit(floor, outcome[0]) if self._rivals else (None, 0.0)
        problem.effort.spent += self._prices[0]
        return Trial(point, cost + heard, prior_cost, Equations(*outcome, *_UNFILLED), rivals)

    def linearised(self, trial: Trial) -> Trial:
        """Adds the normal equations to the latest trial, whose columns are still in the buffer."""
        problem, own, size = self.problem, trial.point.own, len(self._precision) + 1
        (unknowns, count), sources = own.shape, len(self.sources.layout)
        blocks, each = np.zeros((unknowns + size, unknowns, count)), np.zeros((2 * sources + unknowns, count))
        equations = Equations(
            *trial.equations[:5],
            np.zeros((size, size)),
            blocks,
            each[:sources],
            each[sources : 2 * sources],
            np.zeros(size - 1),
            each[2 * sources :],
            np.empty(size),
        )
        stations = problem.tied, own, problem.station_prior, self._precisions
        couplings = blocks[unknowns:].reshape(size, -1)
        linearise(self.sources, stations, couplings, self._work, self.squares, equations)
        if self._rivals and trial.rivals is not None:
            self._rivals.add_equations(trial.rivals, equations.matrix)
        problem.effort.spent += self._prices[1]
        return Trial(trial.point, trial.cost, trial.prior_cost, equations, trial.rivals)

    def resumed(self, fit: Fit) -> Trial:
        """The first trial, from a fit that differs from the start only in its sources' priors."""
        cost = self._prior_constant + float(fit.equations.loss.sum())
        return Trial(self.first, cost, self._prior_constant, fit.equations, None)

    def direction(self, trial: Trial) -> Direction:
        """Solves a linearised trial's normal equations."""
        (values, own), equations = trial.point, trial.equations
        root, steps, own_step = (
            np.zeros(self._precision.shape),
            np.empty((2, len(values))),
            np.empty(own.shape),
        )
        fall = newton.newton(
            (equations.matrix, equations.diagonal),
            values,
            self._table,
            self._precision,
            TUNING.damping,
            (root, steps),
            self.squares,
        )
        step, occam = steps[1], 0.0
        if len(own):
            fall += newton.station_steps(
                equations.blocks, step, TUNING.longest_station_step, own_step, self._work[0]
            )
            occam = float(equations.occam @ step + np.vdot(equations.own_occam, own_step))
        return Direction(root, steps[0], Point(step, own_step), fall, occam)

    def fit(self, trial: Trial, direction: Direction, deal: Deal | None = None) -> Fit:
        """A trial as a `Fit`. `deal` stands if the trial has no rivals of its own."""
        (values, own), sources = trial.point, list(self.start.sources)
        for (k, (free, first)), slot in zip(
            self.free.items(), self.sources.layout[:, SLOT].tolist(), strict=True
        ):
            whole = sources[k].values.copy()
            whole[free] = values[first : first + len(free)]
            sources[k] = replace(sources[k], values=whole, errors=own[slot] if slot >= 0 else None)
        calibration = own[:2] if self._calibrated else self.start.calibration
        if self._rivals and trial.rivals is not None:
            deal = self._rivals.dealt(trial.rivals)
        return Fit(
            tuple(sources),
            calibration,
            float(values[-1]),
            self.problem,
            self.free,
            trial.equations,
            direction.root,
            direction.newton,
            trial.prior_cost,
            deal,
            sum(self._prices),
        )


class _Rivals:
    """The floor and the sources, as they compete to be heard. The traces are dealt once, at the start."""

    def __init__(self, system: System, hearings: Hearings, real: int) -> None:
        self._hearings, self._sources = hearings, system.start.sources[:real]
        self._laid_out, self._squares, self._all_tied = system.sources, system.squares, system.problem.tied
        readings, (row, station) = system.problem.readings, hearings.cells
        self._lines, self._held = np.full(real + 1, -1), np.empty((2, real + 1, len(row)))
        for line, k in enumerate(system.free):
            self._lines[k + 1 : k + 2] = line
        for k, source in enumerate(self._sources):
            if k not in system.free:
                self._held[0, k + 1] = source.power(readings, with_errors=False)[row, station]
        self._tied = system.problem.tied[station]
        self._own_floor = (1 - self._tied) * system.start.calibration[1, station]
        self._contest = np.empty((4, len(row)))
        self._deal: Deal | None = None

    def misfit(self, floor: float, loss: Floats) -> tuple[Floats, float]:
        """The rivals, and what they add to `loss`. Stations' errors are left out: the exponent stands for
        them."""
        hearings, rivals, (buffer, layout, _, _) = self._hearings, self._held.copy(), self._laid_out
        np.exp(self._own_floor + self._tied * floor, out=rivals[0, 0])
        dominance.rival_powers(hearings.cells, self._lines, buffer, layout, TUNING.lines.sharpness, rivals)
        if not self._deal:
            self._deal = hearings.deal(self._sources, rivals[1])
            self._groups = np.append(FLOOR, self._deal.groups)
        heard = hearings.cells, self._deal.wanted, hearings.weight
        return rivals, dominance.dominance(
            heard, rivals[1], self._groups, TUNING.lines.mistake, self._contest, loss
        )

    def add_equations(self, rivals: Floats, matrix: Floats) -> None:
        assert self._deal
        dominance.add_dominance(
            (self._hearings.cells, self._deal.wanted, self._contest),
            (rivals, self._groups, self._lines, TUNING.lines.sharpness),
            self._laid_out,
            self._all_tied,
            (np.empty((len(matrix), _HEARINGS_TOGETHER)), self._squares),
            matrix,
        )

    def dealt(self, rivals: Floats) -> Deal | None:
        return self._deal and self._hearings.played(self._deal, rivals[1])
