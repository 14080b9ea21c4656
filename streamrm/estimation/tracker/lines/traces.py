"""Gathers the runs into traces, anew in each window, so that no mistake outlives the evidence for it."""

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
from streamrm.estimation.tracker.state import Lines

_LINES = TUNING.lines
_LEAST_HALF_S = 1e-3


def _gathered(lines: Lines, chosen: Bools, places_km: Floats) -> tuple[Ints, float]:
    """Each chosen run's trace or NO_LINE, and the evidence for that."""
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
    # The first traces take all that they can, so they are grown once more, side by side.
    first = cluster(*given, np.zeros(0, np.int64), _LINES.traces)
    found, _, _ = max(first, cluster(*given, first[1], _LINES.traces), key=lambda each: each[2])
    trace = np.full(len(count), NO_LINE)
    trace[order], evidence = regrouped(*given[:4], found)
    return trace, evidence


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
    return replace(unknown if best > lines.offset_ppm else lines, offset_ppm=best)


def heard(
    lines: Lines, readings: Readings, satellites: list[Satellite], mask_deg: float, step: int
) -> tuple[Lines, Hearings | None]:
    """What the stations heard in the history's rows, and the lines with what that tells of oscillators."""
    if not confirmed(lines).any():
        return lines, None
    places_km, points = readings.sites.ecef_km, lines.points
    if step % _LINES.offset_windows == 0 or lines.runs.filters[:, LINES].max() <= _LINES.offset_windows:
        lines = _with_offset_spread(lines, places_km)
    of_run = _gathered(lines, confirmed(lines), places_km)[0]

    of_point, blank = np.append(of_run, NO_LINE)[points.run], points.run == NO_LINE
    used = (points.time_s >= readings.edges_s[0, 0]) & np.where(
        blank, lines.lined[points.station], of_point >= 0
    )
    numbers = np.unique(of_point[used & ~blank])
    if not len(numbers):
        return lines, None
    traces, told = [], lines.runs.told.copy()
    for number in numbers:
        trace, runs, news = weighed(lines, of_run == number, places_km, satellites, mask_deg)
        traces.append(trace)
        told[runs] = news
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
    return replace(lines, runs=replace(lines.runs, told=told)), hearings
