"""Keeps the history short: each window joins it as a row, alike rows merge, and the oldest retire."""

import numpy as np

from streamrm.arrays import Floats, Ints
from streamrm.estimation.model.objective import Fit
from streamrm.estimation.model.readings import Readings
from streamrm.estimation.model.tuning import DB, NO_POWER, TUNING
from streamrm.estimation.tracker.state import History
from streamrm.reports.records import Window
from streamrm.times import NS_PER_S

_INSIDE = 0.498  # of a window from its middle: clear of the edges after rounding


def packed(readings: Readings) -> History:
    """The readings as they are stored, in single precision."""
    reports = np.array(
        [readings.time_s - readings.row_s[:, None], readings.level, readings.count], np.float32
    )
    return History(readings.edges_s, readings.row_s, reports, readings.stations_ecef_m)


def unpacked(history: History) -> Readings:
    """The stored history as readings, in double precision."""
    offset_s, level, count = history.reports.astype(np.float64)
    time_s = history.row_s[:, None] + offset_s
    return Readings(history.edges_s, history.row_s, time_s, level, count, history.stations_ecef_m)


def joined(parts: list[Readings]) -> Readings:
    """Consecutive rows of the same stations. A place counts only where its station has a reading."""
    names = ("edges_s", "row_s", "time_s", "level", "count")
    edges_s, row_s, time_s, level, count = (
        np.concatenate([getattr(p, name) for p in parts]) for name in names
    )
    places_m = np.concatenate([np.broadcast_to(p.stations_ecef_m, (*p.level.shape, 3)) for p in parts])
    still = (places_m == places_m[-1])[count > 0].all()
    return Readings(edges_s, row_s, time_s, level, count, places_m[-1:] if still else places_m)


def with_window(
    history: History | None, kept: Ints, window: Window, columns: Ints, places_m: Floats
) -> Readings:
    """Adds a row, in which a station's several powers become their mean, at their mean time.

    The history's `kept` columns come first among the stations. `places_m` (M, 3) serves for a station that
    has never reported, and `columns` gives each report's station.
    """
    count, places_m = len(places_m), places_m.copy()
    powered = ~np.isnan(window.rss_dbm)
    reports = np.bincount(columns[powered], minlength=count)
    edges_s = np.array([[window.start_ns / NS_PER_S, window.end_ns / NS_PER_S]])
    inside_s = _INSIDE * (window.end_ns - window.start_ns) / NS_PER_S
    offset_s, level = (
        np.bincount(columns[powered], values[powered], count) / np.maximum(reports, 1)
        for values in ((window.time_ns - window.middle_ns) / NS_PER_S, window.rss_dbm * DB)
    )
    if history:
        places_m[: len(kept)] = history.stations_ecef_m[-1, kept]
    places_m[columns] = window.position_ecef_m
    row = np.array([offset_s.clip(-inside_s, inside_s), level, reports > 0], np.float32)[:, None]
    newest = unpacked(History(edges_s, edges_s.mean(axis=1), row, places_m[None]))
    if not history:
        return newest
    before_m = np.tile(places_m, (len(history.stations_ecef_m), 1, 1))
    before_m[:, : len(kept)] = history.stations_ecef_m[:, kept]
    widened = np.pad(history.reports[:, :, kept], ((0, 0), (0, 0), (0, count - len(kept))))
    return joined([unpacked(History(history.edges_s, history.row_s, widened, before_m)), newest])


def trust(fit: Fit) -> Floats:
    """(T, M): about 1, and less for an outlier."""
    return np.asarray(fit.equations.weight / np.maximum(fit.problem.weight, NO_POWER))


def _stale_rows(fit: Fit) -> int:
    readings = fit.problem.readings
    now_s, ends_s = readings.row_s[-1], readings.edges_s[:-1, 1]
    oldest_s = min((source.on_s for source in fit.sources if source.is_on(now_s)), default=now_s)
    idle_s = max(TUNING.idle_span_s, TUNING.idle_windows * fit.problem.window_s)
    stale = ((ends_s <= oldest_s) & (now_s - ends_s > idle_s)) | (now_s - ends_s > TUNING.span_s)
    ended_s = sorted(source.off_s for source in fit.sources if source.off_s < now_s - idle_s)
    if len(ended_s) > TUNING.ended_sources:
        stale |= ends_s <= ended_s[-TUNING.ended_sources - 1]
    return int(np.count_nonzero(stale))


def shortened(fit: Fit, noise: float) -> tuple[Readings, int]:
    """The history with room for one more row, and how many of the oldest rows it has given up."""
    readings, retired = fit.problem.readings, _stale_rows(fit)
    rows = len(readings.row_s)
    if rows - retired < TUNING.rows:
        return readings.take(slice(retired, None)), retired
    last = rows - TUNING.unmerged_rows
    starts_s, ends_s = readings.edges_s[retired : last - 1, 0], readings.edges_s[retired + 1 : last, 1]
    loss = readings.differences(slice(retired, last - 1), slice(retired + 1, last), noise) - 1
    switches_s = np.array([time_s for source in fit.sources for time_s in (source.on_s, source.off_s)])
    parted = ((starts_s[:, None] < switches_s) & (switches_s < ends_s[:, None])).any(axis=1)
    loss[parted | (loss > TUNING.most_merge_loss)] = np.inf
    first = int(
        np.argmin(loss + TUNING.merge_bias * (ends_s - starts_s) / (readings.row_s[-1] - starts_s) * rows)
    )
    if np.isinf(loss[first]):
        retired = rows - TUNING.rows + 1
        return readings.take(slice(retired, None)), retired
    first += retired
    before, after = readings.take(slice(retired, first)), readings.take(slice(first + 2, None))
    return joined([before, readings.merged(slice(first, first + 2), trust(fit)), after]), retired
