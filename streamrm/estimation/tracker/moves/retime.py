"""Moves a source's start or end to the instant that the reports favour."""

import math
from collections.abc import Iterator

import numpy as np
from msgspec.structs import replace

from streamrm.arrays import Floats
from streamrm.estimation.model.objective import Fit
from streamrm.estimation.model.source import Source
from streamrm.estimation.model.tuning import TUNING
from streamrm.estimation.tracker.judge import Judge

_LEAST_REMAINDER = 1e-4  # of the total power, when a source is taken out: its logarithm must be finite
_SINGLE_ROW_WINDOWS = 1.5  # a shorter row is one window, whose reports still have their own times


def _savings(fit: Fit, source: Source, widened: Source) -> Floats:
    """(T, M): by how much each report's misfit is less with the source on than off."""
    readings, equations = fit.problem.readings, fit.equations
    level = equations.residual + np.log(equations.total)
    others = np.maximum(equations.total - source.power(readings), _LEAST_REMAINDER * equations.total)
    off, on = (
        np.log1p((level - np.log(total)) ** 2 * fit.problem.weight / TUNING.tail_dof)
        for total in (others, others + np.maximum(widened.power(readings), 0))
    )
    return np.asarray((TUNING.tail_dof + 1) / 2 * (off - on))


def _instants(fit: Fit, savings: Floats) -> tuple[Floats, Floats, Floats]:
    """The times at which a source could switch, the savings before each, and the price of each."""
    readings = fit.problem.readings
    times_s = [np.append(readings.edges_s[:, 0], math.inf)]
    before = [np.append(0, savings.sum(axis=1).cumsum())]
    for row in np.flatnonzero(np.diff(readings.edges_s)[:, 0] < _SINGLE_ROW_WINDOWS * fit.problem.window_s)[
        -TUNING.unmerged_rows :
    ]:
        order = np.argsort(readings.time_s[row], kind="stable")
        own_s, first = np.unique(readings.time_s[row, order], return_index=True)
        times_s.append(own_s[1:])
        before.append(before[0][row] + savings[row, order].cumsum()[first[1:] - 1])
    all_s = np.concatenate(times_s)
    price = TUNING.switch_price + TUNING.inside_window_price * (np.arange(len(all_s)) > len(readings.row_s))
    used = np.isin(all_s, [math.inf, *(time_s for each in fit.sources for time_s in (each.on_s, each.off_s))])
    return all_s, np.concatenate(before), np.where(used, 0.0, price)


def _retimed(fit: Fit, source: Source) -> Source | None:
    first_s = float(fit.problem.readings.edges_s[0, 0])
    savings = _savings(fit, source, replace(source, on_s=min(source.on_s, first_s), off_s=math.inf))
    times_s, before, price = _instants(fit, savings)
    time_s = fit.problem.readings.time_s
    on_s, off_s = max(source.on_s, first_s), source.off_s
    starts = np.where(times_s < off_s, savings[time_s < on_s].sum() - before - price, -np.inf)
    ends = np.where(times_s > on_s, before - savings[time_s < off_s].sum() - price, -np.inf)
    if max(starts.max(), ends.max()) < TUNING.retime_gain:
        return None
    if starts.max() > ends.max():
        return replace(source, on_s=float(times_s[starts.argmax()]))
    return replace(source, off_s=float(times_s[ends.argmax()]), settled=False)


def other_times(judge: Judge) -> Iterator[list[Source]]:
    """Proposes a better start or end for each source, where the reports favour one."""
    for key, life in [(each.key, (each.on_s, each.off_s)) for each in judge.fit.sources]:
        fit = judge.fit
        index = [each.key for each in fit.sources].index(key)
        if judge.due(f"retime {key} {life}") and (moved := _retimed(fit, fit.sources[index])):
            yield [*fit.sources[:index], moved, *fit.sources[index + 1 :]]
