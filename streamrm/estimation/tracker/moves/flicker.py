"""Lets sources' levels jump in the newest window, as they do with traffic or power control."""

import math
from collections.abc import Iterator

import numpy as np
from msgspec.structs import replace

from streamrm.estimation.model.solver import solve
from streamrm.estimation.model.source import Source
from streamrm.estimation.model.tuning import DB, TUNING
from streamrm.estimation.tracker.judge import Judge

_ITERATIONS = 4  # of Gauss-Newton: the judge refits the result anyway
_LEAST_REMAINDER = 1e-3  # of the total power after the jumps, whose logarithm must be finite


def jumped(judge: Judge) -> Iterator[list[Source]]:
    """The remembered sources with the jumps that the newest row asks for, if any would pay."""
    fit = solve(judge.problem, judge.predicted, iterations=0)
    readings, equations, weight = fit.problem.readings, fit.equations, fit.problem.weight[-1]
    start_s = float(readings.edges_s[-1, 0])
    on = [each for each in fit.sources if each.on_s < start_s and each.off_s == math.inf]
    if not on:
        return
    powers, jumps = np.maximum([each.power(readings)[-1] for each in on], 0), np.zeros(len(on))
    for _ in range(_ITERATIONS):
        total = np.maximum(
            equations.total[-1] + np.expm1(jumps) @ powers, _LEAST_REMAINDER * equations.total[-1]
        )
        residual, shares = (
            equations.residual[-1] - np.log(total / equations.total[-1]),
            np.exp(jumps)[:, None] * powers / total,
        )
        weighted = shares * weight / (1 + residual**2 * weight / TUNING.tail_dof)
        hessian = weighted @ shares.T + np.eye(len(on)) / (TUNING.flicker_db * DB) ** 2
        jumps += np.linalg.solve(hessian, weighted @ residual - jumps / (TUNING.flicker_db * DB) ** 2).clip(
            -1, 1
        )
    gains = jumps**2 / (2 * np.linalg.inv(hessian).diagonal())
    changed = {
        each: replace(each, steps=(*each.steps, (start_s, jump)))
        for each, jump, gain in zip(on, jumps.tolist(), gains, strict=True)
        if gain > TUNING.step_prices[min(len(each.steps), len(TUNING.step_prices) - 1)]
        and abs(jump) < TUNING.clip_sigmas * TUNING.flicker_db * DB
    }
    if changed:
        yield [changed.get(each, each) for each in fit.sources]


def flickers(judge: Judge) -> Iterator[list[Source]]:
    """Where levels have jumped before, that is the first guess. Elsewhere it competes with a search."""
    if any(each.steps for each in judge.live()):
        yield from jumped(judge)
