"""Links each station's lines into runs, and keeps them as a short history of normal points."""

import math

import numpy as np
from msgspec.structs import replace

from streamrm.arrays import Bools, Floats, Ints
from streamrm.estimation.kernels import lines as kernel
from streamrm.estimation.model.tuning import TUNING
from streamrm.estimation.tracker.lines import oscillators
from streamrm.estimation.tracker.state import Lines, Points, Runs
from streamrm.reports.records import Window
from streamrm.times import NS_PER_S

_LINES = TUNING.lines
NO_LINE = kernel.NO_LINE
_BRIDGING_LINES = 3  # the fewest with which `kernels.lines.link` continues a run after a miss
_LEAST_VARIANCE_S2 = 1e-6  # of the times in a run of one line, whose slope is then 0


def _first_lines(count: int, time_s: float) -> Lines:
    return Lines(
        at_s=time_s,
        noise_ppm=_LINES.first_noise_ppm,
        offset_ppm=_LINES.offsets_ppm[0],
        retired=np.zeros((count, 2, 3)),
        lined=np.zeros(count, bool),
    )


def _taken(lines: Lines, runs: Bools, points: Bools) -> Lines:
    """With only these runs, and these of the points. What the other runs told of oscillators is retired."""
    old, kept = lines.runs, lines.points
    retired = lines.retired + oscillators.by_station(old, ~runs, len(lines.lined))
    points = points & np.append(runs, True)[kept.run]
    run = np.append(np.cumsum(runs) - 1, NO_LINE)[kept.run[points]]
    return replace(
        lines,
        retired=retired,
        runs=Runs(old.key[runs], old.station[runs], old.filters[runs], old.told[runs]),
        points=Points(run, kept.station[points], kept.time_s[points], kept.value[points], kept.count[points]),
    )


def _for_stations(lines: Lines, kept: Ints, count: int) -> Lines:
    """For a network of `count` stations, in which the `kept` ones of before come first."""
    column = np.full(len(lines.lined), -1)
    column[kept] = np.arange(len(kept))
    lines = _taken(lines, column[lines.runs.station] >= 0, column[lines.points.station] >= 0)
    added = count - len(kept)
    return replace(
        lines,
        retired=np.pad(lines.retired[kept], ((0, added), (0, 0), (0, 0))),
        lined=np.pad(lines.lined[kept], (0, added)),
        runs=replace(lines.runs, station=column[lines.runs.station]),
        points=replace(lines.points, station=column[lines.points.station]),
    )


def _folded(points: Points, now_s: float, window_s: float) -> Points:
    """Averages each run's points, and each station's lineless reports, over times that grow with age."""
    doublings = np.floor(np.log2(np.maximum((now_s - points.time_s) / (2 * window_s), 1)))
    length_s = np.minimum(window_s * 2**doublings, _LINES.longest_point_s)
    keys = np.array([points.time_s // length_s * length_s, points.run, points.station])
    order = np.lexsort(keys)
    new = np.append(True, np.diff(keys[:, order]).any(axis=0))[: len(order)]
    point, weight = np.cumsum(new) - 1, points.count[order]
    count = np.bincount(point, weight).astype(np.float64)
    time_s, value = (
        each[order[new]] + np.bincount(point, weight * (each[order] - each[order[new]][point])) / count
        for each in (points.time_s, points.value)
    )
    return Points(points.run[order[new]], points.station[order[new]], time_s, value, count)


def with_lines(lines: Lines | None, kept: Ints, count: int, window: Window, columns: Ints) -> Lines | None:
    """Adds a window's frequencies to the runs. None until any station has reported one.

    Of `count` stations, the `kept` ones of before come first. `columns` gives each report's station.
    """
    if lines is None:
        if np.isnan(window.frequency_hz).all():
            return None
        return _with_window(_first_lines(count, window.middle_ns / NS_PER_S), window, columns)
    lines, now_s = _for_stations(lines, kept, count), window.middle_ns / NS_PER_S
    if not 0 < now_s - lines.at_s <= TUNING.span_s:
        lines = _taken(lines, np.zeros(len(lines.runs.key), bool), np.zeros(len(lines.points.run), bool))
    return _with_window(lines, window, columns)


def _with_window(lines: Lines, window: Window, columns: Ints) -> Lines:
    # Where a station sends its lines apart from its powers, a report of power does not deny a line.
    apart = np.isin(columns, columns[np.isnan(window.rss_dbm)]) & np.isnan(window.frequency_hz)
    columns, time_s = columns[~apart], window.time_ns[~apart] / NS_PER_S
    now_s, old, room = window.middle_ns / NS_PER_S, lines.runs, len(columns)
    value, used = 1e6 * np.log(window.frequency_hz[~apart]), len(old.key)
    filters, station = np.pad(old.filters, ((0, room), (0, 0))), np.pad(old.station, (0, room))
    limits = (lines.noise_ppm, _LINES.slope_ppm_s, _LINES.bend_ppm_s2, _LINES.gate_sigmas, _LINES.bridged_ppm)
    run, (excess, weight) = kernel.link(filters, station, used, columns, time_s, value, np.array(limits))
    noise_ppm = lines.noise_ppm * math.sqrt(1 + excess / (weight + _LINES.noise_weight))
    key = np.append(old.key, lines.next_key + np.arange(room))
    told = np.pad(old.told, ((0, room), (0, 0), (0, 0)))
    before = lines.points
    points = Points(
        np.append(before.run, run),
        np.append(before.station, columns),
        np.append(before.time_s, time_s),
        np.append(before.value, np.nan_to_num(value)),
        np.append(before.count, np.ones(room)),
    )
    lone = (filters[:, kernel.LINES] == 1) & (filters[:, kernel.MISSES] > 0)
    spurious = (lone.sum() + _LINES.spurious_weight * lines.spurious) / (room + _LINES.spurious_weight)
    lines = replace(
        lines,
        runs=Runs(key, station, filters, told),
        points=points,
        next_key=lines.next_key + room,
        noise_ppm=float(np.clip(noise_ppm, *_LINES.noise_limits_ppm)),
        spurious=min(float(spurious), 1.0),
    )
    recent = points.time_s >= min(now_s - _LINES.span_s, window.start_ns / NS_PER_S)
    left = np.bincount(points.run[recent] + 1, minlength=len(key) + 1)[1:] > 0
    failed = (filters[:, kernel.LINES] < _BRIDGING_LINES) & (
        filters[:, kernel.MISSES] > 0
    )  # it cannot be continued
    lines = _taken(oscillators.advanced(lines, now_s), left & ~failed, recent)
    lined = lines.lined.copy()
    lined[lines.runs.station[confirmed(lines)]] = True
    window_s = (window.end_ns - window.start_ns) / NS_PER_S
    return replace(lines, lined=lined, points=_folded(lines.points, now_s, window_s))


def confirmed(lines: Lines) -> Bools:
    """The runs that are so long that spurious lines would seldom make one in the whole network."""
    count = lines.runs.filters[:, kernel.LINES]
    chance = lines.spurious * (lines.spurious * _LINES.chance_link) ** (count - 1)
    return np.asarray((count > 1) & (chance * len(lines.lined) < _LINES.chance_link))


def summaries(lines: Lines) -> tuple[Floats, Floats, Floats, Floats, Floats]:
    """Each run's count of lines, its mean time from now and the spread of that, its mean and its slope."""
    points, size = lines.points, len(lines.runs.key)
    own = points.run != NO_LINE
    run, weight = points.run[own], points.count[own]
    count = np.bincount(run, weight, size).astype(np.float64)

    def mean(values: Floats) -> Floats:
        return np.asarray(np.bincount(run, weight * values, size) / count)

    time_s, value = points.time_s[own] - lines.at_s, points.value[own]
    middle_s, level = mean(time_s), mean(value)
    variance_s2 = mean((time_s - middle_s[run]) ** 2)
    covariance = mean((time_s - middle_s[run]) * (value - level[run]))
    slope = covariance / np.maximum(variance_s2, _LEAST_VARIANCE_S2)
    return count, middle_s, np.sqrt(variance_s2), level, slope
