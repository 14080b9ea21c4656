"""Gathers the runs into traces, anew every few windows, so that no mistake outlives the evidence for it."""

import math

import numpy as np
from msgspec.structs import replace

from streamrm.arrays import Bools, Floats, Ints
from streamrm.estimation.kernels.lines import LINES, cluster
from streamrm.estimation.model.beam import Satellite
from streamrm.estimation.model.hearings import FLOOR, Hearings
from streamrm.estimation.model.readings import Readings
from streamrm.estimation.model.tuning import TUNING
from streamrm.estimation.tracker.lines import oscillators
from streamrm.estimation.tracker.lines.doppler import weighed
from streamrm.estimation.tracker.lines.regrouping import regrouped
from streamrm.estimation.tracker.lines.runs import NO_LINE, confirmed, summaries
from streamrm.estimation.tracker.state import Lines, Verdict

_LINES = TUNING.lines
_LEAST_HALF_S = 1e-3


def _gathered(
    lines: Lines, chosen: Bools, places_km: Floats, start: Ints | None = None
) -> tuple[Ints, float]:
    """Each chosen run's trace or NO_LINE, and the evidence for that. Given each run's trace as a `start`, it
    only mends those."""
    runs, (count, middle_s, half_s, value, slope) = lines.runs, summaries(lines)
    belief = lines.retired + oscillators.by_station(runs, runs.key >= 0, len(places_km))
    belief = oscillators.with_prior(belief[runs.station] - runs.told, lines.offset_ppm)
    mean, covariance = oscillators.moments(belief)
    basis, half_s = np.c_[np.ones(len(count)), middle_s], np.maximum(half_s, _LEAST_HALF_S)
    seen = np.c_[value - (mean * basis).sum(axis=1), (slope - mean[:, 1]) * half_s]
    slack = np.c_[
        np.einsum("ri,rij,rj->r", basis, covariance, basis) + _LINES.slack_ppm**2,
        # A long run's mean slope departs from the slope between its two Gauss points.
        half_s**2 * (_LINES.slack_ppm_s**2 + (_LINES.slope_ppm_s * (half_s / _LINES.range_s) ** 2) ** 2),
    ]
    noise = slack + lines.noise_ppm**2 / count[:, None]
    variance = (_LINES.slope_ppm_s * half_s) ** 2 + noise[:, 1]
    alone = _LINES.join_price - math.log(_LINES.channel_ppm / math.sqrt(2 * math.pi))
    alone = alone - (seen[:, 1] ** 2 / variance + np.log(variance)) / 2
    where = np.c_[
        places_km[runs.station] / _LINES.range_km, middle_s / _LINES.range_s, half_s / _LINES.range_s
    ]
    order = np.flatnonzero(chosen)
    order = order[np.argsort(-count[order], kind="stable")]
    given = where[order], seen[order], noise[order], alone[order], _LINES.swing_ppm
    trace = np.full(len(count), NO_LINE)
    if start is not None:
        trace[order], evidence = regrouped(*given[:4], start[order], 1)
        return trace, evidence
    # The first traces take all that they can, so they are grown once more, side by side.
    first = cluster(*given, np.zeros(0, np.int64), _LINES.traces)
    found, _, _ = max(first, cluster(*given, first[1], _LINES.traces), key=lambda each: each[2])
    trace[order], evidence = regrouped(*given[:4], found, _LINES.regroupings)
    return trace, evidence


def _traces_of_runs(lines: Lines, places_km: Floats, step: int) -> tuple[Lines, Ints]:
    """Many runs are gathered anew only now and then, or when new ones fit none of the last traces."""
    chosen, keys, before = confirmed(lines), lines.runs.key, dict(zip(*lines.grouping.tolist(), strict=True))
    of_run = None
    if before and chosen.sum() > _LINES.many_runs and step % _LINES.gathering_windows:
        start = np.array([before.get(key, NO_LINE) for key in keys.tolist()])
        of_run = _gathered(lines, chosen, places_km, start)[0]
        if sum(key not in before for key in keys[chosen & (of_run == NO_LINE)].tolist()) > _LINES.chance_runs:
            of_run = None
    if of_run is None:
        of_run = _gathered(lines, chosen, places_km)[0]
    return replace(lines, grouping=np.array([keys[chosen], of_run[chosen]])), of_run


def _with_offset_spread(lines: Lines, places_km: Floats) -> Lines:
    """With the spread of the oscillators under which the stations' longest runs make the best traces. What is
    known of each is left out: if the spread was too narrow, that came from wrong traces and confirms them."""
    runs = lines.runs
    order = np.lexsort((-runs.filters[:, LINES], runs.station))
    longest = np.zeros(len(order), bool)
    longest[order] = np.append(True, np.diff(runs.station[order]) > 0)
    unknown = replace(lines, retired=0 * lines.retired, runs=replace(runs, told=0 * runs.told))
    evidence = {
        each: _gathered(replace(unknown, offset_ppm=each), longest & confirmed(lines), places_km)[1]
        + _LINES.offset_evidence * (each == lines.offset_ppm)
        for each in _LINES.offsets_ppm
    }
    best = max(evidence, key=evidence.__getitem__)
    if best == lines.offset_ppm:
        return lines
    return replace(unknown if best > lines.offset_ppm else lines, offset_ppm=best, verdicts=())


def _is_stale(verdict: Verdict, heard_lines: float, step: int) -> bool:
    changed = abs(heard_lines / verdict.lines - 1) > _LINES.reweighed_share
    return changed or not 0 <= step - verdict.step < _LINES.reweighed_windows


def heard(
    lines: Lines, readings: Readings, satellites: list[Satellite], mask_deg: float, step: int
) -> tuple[Lines, Hearings | None]:
    """What the stations heard in the history's rows, and the lines with what that tells of oscillators."""
    if not confirmed(lines).any():
        return lines, None
    places_km, points = readings.sites.ecef_km, lines.points
    if step % _LINES.offset_wait == 0 or lines.runs.filters[:, LINES].max() <= _LINES.offset_windows:
        lines = _with_offset_spread(lines, places_km)
    lines, of_run = _traces_of_runs(lines, places_km, step)

    of_point, blank = np.append(of_run, NO_LINE)[points.run], points.run == NO_LINE
    used = (points.time_s >= readings.edges_s[0, 0]) & np.where(
        blank, lines.lined[points.station], of_point >= 0
    )
    numbers = np.unique(of_point[used & ~blank])
    if not len(numbers):
        return lines, None
    verdicts, told, earlier = [], lines.runs.told.copy(), {each.trace.key: each for each in lines.verdicts}
    for number in numbers:
        members, heard_lines = of_run == number, float(points.count[of_point == number].sum())
        verdict = earlier.get(int(lines.runs.key[members].min()))
        if not verdict or _is_stale(verdict, heard_lines, step):
            trace, runs, told_now = weighed(lines, members, places_km, satellites, mask_deg)
            verdict, told[runs] = Verdict(trace, step, heard_lines), told_now
        verdicts.append(verdict)
    traces = [each.trace for each in verdicts]
    row = np.minimum(readings.edges_s[:, 1].searchsorted(points.time_s, "right"), len(readings.row_s) - 1)
    label, shape = (
        np.where(blank, FLOOR, numbers.searchsorted(of_point)),
        (*readings.level.shape, len(traces) + 1),
    )
    keys = np.ravel_multi_index((row[used], points.station[used], label[used] - FLOOR), shape)
    keys, hearing = np.unique(keys, return_inverse=True)
    *cells, label = np.unravel_index(keys, shape)
    count = np.bincount(hearing, points.count[used]).astype(np.float64)
    hearings = Hearings(tuple(traces), np.array(cells), label + FLOOR, count)
    return replace(lines, runs=replace(lines.runs, told=told), verdicts=tuple(verdicts)), hearings
