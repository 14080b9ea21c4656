"""Gauss-Newton with a line search, for any mix of sources, the stations and the common floor."""

import math

import numpy as np
from msgspec.structs import replace

from streamrm.arrays import Floats
from streamrm.estimation.model.objective import Estimate, Fit, Problem
from streamrm.estimation.model.source import Source
from streamrm.estimation.model.system import Point, System
from streamrm.estimation.model.tuning import TUNING

_BACKTRACK = 0.3  # the factor on a step that failed to lower the cost
_FAINT = 1e-4  # of a template's power: so little that it leaves the fit as it is
_LEAST_INFORMATION = 1e-300  # of a template that reaches no station
_LEVEL = np.zeros(1, np.int64)


def solve(
    problem: Problem,
    start: Estimate,
    *,
    iterations: int = TUNING.iterations,
    to_beat: float = math.inf,
    probe: int | None = None,
    like: Fit | None = None,
) -> Fit:
    """The nearest best fit. It gives up once a score of `to_beat` is out of reach.

    With `probe`, only the outline of the source of that index is fitted. `like` is a fit to the same problem
    that differs from the start only in its sources' priors, so that its equations serve for the first step.
    """
    if probe is None:
        chosen = [problem.free(source) for source in start.sources]
    else:
        chosen = [source.OUTLINE[: None if k == probe else 0] for k, source in enumerate(start.sources)]
    fit, hopeless = _descend(System(problem, start, chosen), iterations, to_beat, like)
    recentred = tuple(source.recentred() for source in fit.sources) if iterations else fit.sources
    if hopeless or all(new is old for new, old in zip(recentred, fit.sources, strict=True)):
        return fit
    start = Estimate(recentred, fit.calibration, fit.floor)
    return solve(problem, start, iterations=iterations // 2, to_beat=to_beat, probe=probe)


def solve_stations(problem: Problem, start: Estimate) -> Fit:
    """The stations' best fit to sources whose forms are known."""
    chosen = [problem.free(source)[:1] for source in start.sources]
    return _descend(System(problem, start, chosen), TUNING.first_iterations)[0]


def _descend(
    system: System, iterations: int, to_beat: float = math.inf, like: Fit | None = None
) -> tuple[Fit, bool]:
    """The fit, and whether it was given up."""
    length, deal = 1.0, like.deal if like else None
    best = system.resumed(like) if like else system.linearised(system.tried(system.first))
    direction = system.direction(best)
    # A score costs as much as an iteration on one row, and far less than one on many.
    scored_every = 2 if system.size.rows == 1 else 1
    for iteration in range(iterations):
        if direction.fall * length < TUNING.tolerance:
            break
        if to_beat < math.inf and (like or iteration > 1) and iteration % scored_every == 0:
            fit = system.fit(best, direction, deal)
            if fit.score - TUNING.hope * direction.fall > to_beat:
                return fit, True
        point, step = best.point, direction.step
        trial = system.tried(Point(point.values + length * step.values, point.own + length * step.own))
        if trial.cost + length * direction.occam < best.cost:
            best, length = system.linearised(trial), min(2 * length, 1.0)
            direction = system.direction(best)
        else:
            length *= _BACKTRACK
    return system.fit(best, direction, deal), False


def screen(fit: Fit, templates: list[Source]) -> tuple[Floats, Floats]:
    """Rao's score test of each template as one more source, with all that is fitted free to give way:
    in standard deviations, and as the factor on the template's power that the readings ask for."""
    pull, information, _ = _scores(fit, templates)
    return pull / np.sqrt(information), pull / information


def survival_odds(fit: Fit, index: int, instants_s: list[float]) -> Floats:
    """For each instant, the log likelihood ratio of a source's living on against its ending there.

    Its power from then on gets a factor of its own. Living on holds that at 1, and ending at 0. Both are
    judged by the fit's quadratic model, in which the other sources and the stations give way.
    """
    source, (free, first) = fit.sources[index], fit.free[index]
    own = slice(first, first + len(free))
    later = [replace(source, on_s=time_s, errors=None) for time_s in instants_s]
    precision, odds = np.linalg.inv(fit.covariance[own, own]), []
    for pull, information, shift in zip(*_scores(fit, later), strict=True):
        # The later power is the level and the factor together. The form is held, as for `support`.
        coupling = precision @ shift[own]
        both = [[precision[0, 0], coupling[0]], [coupling[0], information + shift[own] @ coupling]]
        power = 1 + fit.step[first] + (1 - shift[first]) * pull / information
        odds.append((power**2 / np.linalg.inv(both).sum() - pull**2 / information) / 2)
    return np.array(odds)


def _scores(fit: Fit, templates: list[Source]) -> tuple[Floats, Floats, Floats]:
    """For a factor on each template's power: the slope and the curvature of the fit's log likelihood, and
    (K, P + 1) how far each fitted parameter gives way for a unit of it."""
    faint = [
        replace(each, values=each.values + math.log(_FAINT) * (np.arange(len(each.values)) == 0))
        for each in templates
    ]
    chosen = [*(fit.problem.free(source) for source in fit.sources), *[_LEVEL] * len(faint)]
    start = Estimate((*fit.sources, *faint), fit.calibration, fit.floor)
    system = System(fit.problem, start, chosen, len(faint))
    matrix = system.linearised(system.tried(system.first)).equations.matrix
    old = len(fit.step) - 1
    new = np.arange(old, old + len(faint))
    across = np.c_[matrix[new, :old], matrix[-2, new]]
    shift = across @ fit.covariance
    information = np.maximum(matrix[new, new] - (shift * across).sum(axis=1), _LEAST_INFORMATION)
    pull = matrix[-1, new] - across @ fit.step
    return pull / _FAINT, information / _FAINT**2, shift / _FAINT
