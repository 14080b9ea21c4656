"""The strongest power of each window, for the trace behind the page's timeline."""

import math

from redis.asyncio import Redis
from starlette.concurrency import run_in_threadpool

from streamrm.estimation.model.patterns import WIDE
from streamrm.radiomap.update import Update, decode_update
from streamrm.reports.records import Feed
from streamrm.service.history import read_entries
from streamrm.service.journal import Journal
from streamrm.service.keys import FeedKeys
from streamrm.times import from_rfc3339

_MOST_REPORTS = 100_000  # beyond this, the oldest windows of the trace stay empty
_OLDER_IN_A_ROW = 200  # reports that end the search, since the journal is only roughly in order of time


def _strongest_source_dbm(update: Update) -> float | None:
    peaks_dbm = [beam.peak_dbm for beam in update.beams] + [each.peak_dbm for each in update.transmitters]
    peaks_dbm += [hotspot.peak_dbm for hotspot in update.hotspots if hotspot.state == "active"]
    return max(peaks_dbm, default=None)


async def _strongest_readings_dbm(redis: Redis, feed: Feed, starts_ns: list[int]) -> list[float | None]:
    peaks_dbm: dict[int, float] = {}
    window_ns, read, older = feed.config.window_ns, 0, 0
    async for entry in Journal(redis, feed.name).entries(newest_first=True):
        for report in reversed(entry.reports):
            start_ns = report.time_ns // window_ns * window_ns
            read, older = read + 1, older + 1 if start_ns < starts_ns[0] else 0
            if report.rss_dbm is not None:
                peaks_dbm[start_ns] = max(peaks_dbm.get(start_ns, -math.inf), round(report.rss_dbm, 2))
        if read >= _MOST_REPORTS or older >= _OLDER_IN_A_ROW:
            break
    return [peaks_dbm.get(start_ns) for start_ns in starts_ns]


async def read_trace(redis: Redis, feed: Feed, count: int, after: str | None) -> list[dict[str, object]]:
    """A wide beam peaks under its satellite, far from any antenna, so there the readings stand in for it."""
    entries = await read_entries(redis, FeedKeys(feed.name).updates, count, after)
    updates = await run_in_threadpool(lambda: [decode_update(data) for _, data in entries])
    starts = [update.window_start for update in updates]
    if feed.config.pattern == WIDE and updates:
        peaks_dbm = await _strongest_readings_dbm(redis, feed, list(map(from_rfc3339, starts)))
    else:
        peaks_dbm = list(map(_strongest_source_dbm, updates))
    return [{"time": time, "peak_dbm": dbm} for time, dbm in zip(starts, peaks_dbm, strict=True)]
