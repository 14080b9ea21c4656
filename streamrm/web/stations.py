"""Each station's place, health and last report."""

import msgspec
from redis.asyncio import Redis

from streamrm.radiomap.update import Update
from streamrm.reports.records import Feed, Report, Station
from streamrm.service.storage.journal import recent_reports
from streamrm.times import NS_PER_S, from_rfc3339, to_rfc3339

# How far back the journal is read. Beyond the cap, a slow station may be missed.
_REPORTS_PER_STATION = 5
_FEWEST_REPORTS, _MOST_REPORTS = 2000, 100_000


class StationHealth(msgspec.Struct, frozen=True):
    """One entry of the stations route."""

    station: str
    lat_deg: float
    lon_deg: float
    alt_m: float
    health: str  # sound, unheard, or the reason that it is suspect
    last_time: str | None
    last_rss_dbm: float | None
    last_frequency_hz: float | None


def _health(feed: Feed, update: Update | None, last: dict[str, Report]) -> dict[str, str]:
    """A station is unheard if it has been quiet for as long as would make its whole feed stale."""
    if update is None:
        return dict.fromkeys(last, "sound")
    since_ns = (
        from_rfc3339(update.window_end) - feed.config.alerts.stale_after_s(feed.config.window_s) * NS_PER_S
    )
    heard = {name: "sound" for name, report in last.items() if report.time_ns >= since_ns}
    return heard | {suspect.station: suspect.reason for suspect in update.suspect_stations}


def _describe(name: str, listed: Station | None, last: Report | None, health: str) -> StationHealth | None:
    position = (last and last.position) or (listed and (listed.lat_deg, listed.lon_deg, listed.alt_m))
    if not position:  # dropped from the table since its last report
        return None
    if last is None:
        return StationHealth(name, *position, health, None, None, None)
    rss_dbm = last.rss_dbm and round(last.rss_dbm, 2)
    return StationHealth(name, *position, health, to_rfc3339(last.time_ns), rss_dbm, last.frequency_hz)


async def station_health(redis: Redis, feed: Feed, update: Update | None) -> list[StationHealth]:
    """The table's stations, and those that have lately given their own position."""
    expected = _REPORTS_PER_STATION * max(len(feed.stations), update.stations if update else 0)
    reports = await recent_reports(redis, feed.name, min(max(expected, _FEWEST_REPORTS), _MOST_REPORTS))
    last = {report.station: report for report in reports}
    health = _health(feed, update, last)
    described = (
        _describe(name, feed.stations.get(name), last.get(name), health.get(name, "unheard"))
        for name in sorted(feed.stations.keys() | last.keys())
    )
    return [station for station in described if station]
