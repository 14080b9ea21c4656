"""The power behind the page's two timelines: of each window, and of all that is kept."""

import math
from collections.abc import Iterable, Sequence
from itertools import chain, islice

import numpy as np
from redis.asyncio import Redis

from streamrm.estimation.model.patterns import WIDE
from streamrm.radiomap.map import RadioMap
from streamrm.radiomap.peaks import Peaks, joined
from streamrm.radiomap.period import LAST_NS, Period
from streamrm.radiomap.update import Update, decode_update
from streamrm.reports.records import Feed, Report
from streamrm.service.storage.history import FeedHistory
from streamrm.service.storage.journal import Journal
from streamrm.times import to_rfc3339

_MOST_REPORTS = 100_000  # beyond this, the oldest windows of the trace stay empty
_OLDER_IN_A_ROW = 200  # reports that end the search, since the journal is only roughly in order of time
_MOST_WATCH_SERIES = 100
_OVERVIEW_STEPS = 400
_MOST_OVERVIEW_WINDOWS = 3600  # a longer overview is drawn from the archive's blocks


async def recent_readings(redis: Redis, feed: Feed, since_ns: int) -> list[Report]:
    """The journal's reports back to about that time, newest first."""
    found: list[Report] = []
    older = 0
    async for entry in Journal(redis, feed.name).entries(newest_first=True):
        for report in reversed(entry.reports):
            older = older + 1 if report.time_ns < since_ns else 0
            found.append(report)
        if len(found) >= _MOST_REPORTS or older >= _OLDER_IN_A_ROW:
            break
    return found


def _strongest_readings_dbm(reports: Iterable[Report], window_ns: int) -> dict[int, float]:
    peaks_dbm: dict[int, float] = {}
    for report in reports:
        if report.rss_dbm is not None:
            start_ns = report.time_ns // window_ns * window_ns
            peaks_dbm[start_ns] = max(peaks_dbm.get(start_ns, -math.inf), round(report.rss_dbm, 2))
    return peaks_dbm


def trace_of(updates: Sequence[Update], feed: Feed, readings: Iterable[Report]) -> list[dict[str, object]]:
    """A wide beam peaks under its satellite, far from any antenna, so there the readings stand in for it.

    A watch point is left out of a window in which its power is not known.
    """
    peaks = list(map(Peaks.of, updates))
    highest_dbm = joined(peaks).watch_dbm if peaks else {}
    points = sorted(feed.watch, key=lambda each: -highest_dbm.get(each.name, -math.inf))[:_MOST_WATCH_SERIES]
    lat_deg, lon_deg = np.reshape([(point.lat_deg, point.lon_deg) for point in points], (-1, 2)).T
    read_dbm = _strongest_readings_dbm(readings, feed.config.window_ns)
    return [
        {
            "time": update.window_start,
            "peak_dbm": read_dbm.get(own.start_ns) if feed.config.pattern == WIDE else own.peak_dbm,
            "blind": not own.estimated_ns,
            "watch": {
                point.name: own.watch_dbm.get(point.name)
                for point, known in zip(points, RadioMap(update).known(lat_deg, lon_deg), strict=True)
                if known
            },
        }
        for update, own in zip(updates, peaks, strict=True)
    ]


def trace_around(history: FeedHistory, feed: Feed, time_ns: int, count: int) -> list[dict[str, object]]:
    """As many windows before the time as after it, where there are so many."""
    time_ns = min(max(time_ns, 1), LAST_NS)
    following = history.stored_updates(Period(time_ns))
    later = list(islice(following, count // 2))
    earlier = history.newest_updates(count - len(later), later[0].start_ns if later else time_ns)
    later += islice(following, count - len(earlier) - len(later))
    updates = [decode_update(each.data) for each in (*earlier, *later)]
    readings: Iterable[Report] = ()
    if updates and feed.config.pattern == WIDE:
        readings = chain.from_iterable(history.reports(Period(updates[0].period[0], updates[-1].period[1])))
    return trace_of(updates, feed, readings)


def overview_of(
    history: FeedHistory, feed: Feed, asked: Period, watch: str | None
) -> dict[str, object] | None:
    """The kept part of the period in equal steps, each with a time to go to, or None if it was blind."""
    kept = history.extent()
    if kept is None or not asked.overlaps(*kept):
        return None
    start_ns, end_ns = period = asked.within(kept)
    windows = max((end_ns - start_ns) // feed.config.window_ns, 1)
    steps: list[tuple[float, int] | None] = [None] * min(windows, _OVERVIEW_STEPS)
    step_ns = -(-(end_ns - start_ns) // len(steps))
    for peaks in history.peaks(period, by_window=windows <= _MOST_OVERVIEW_WINDOWS):
        if not peaks.estimated_ns:
            continue
        power_dbm = peaks.peak_dbm if watch is None else peaks.watch_dbm.get(watch)
        first, last = ((edge_ns - start_ns) // step_ns for edge_ns in (peaks.start_ns, peaks.end_ns - 1))
        for step in range(max(first, 0), min(last + 1, len(steps))):
            found = (
                -math.inf if power_dbm is None else power_dbm,
                max(peaks.start_ns, start_ns + step * step_ns),
            )
            steps[step] = max(steps[step] or found, found)
    return {
        "start": to_rfc3339(start_ns),
        "end": to_rfc3339(end_ns),
        "steps": [
            step and {"peak_dbm": step[0], "time": to_rfc3339(step[1])} for step in steps
        ],  # -inf is null
    }
