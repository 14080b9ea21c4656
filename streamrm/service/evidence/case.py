"""What the archive holds about one sighting, or about one watch point over a period."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from msgspec.structs import replace

from streamrm.config.explain import nearest
from streamrm.errors import InputError
from streamrm.estimation.findings import Beam, Pass, Transmitter
from streamrm.estimation.model.patterns import WIDE
from streamrm.quoting import shown
from streamrm.radiomap.map import PointPower, RadioMap
from streamrm.radiomap.parts import power_parts
from streamrm.radiomap.period import ALL_TIME, Period
from streamrm.radiomap.sightings import FinalNames, Sighting
from streamrm.radiomap.update import Update
from streamrm.reports.records import Feed, Report, WatchPoint
from streamrm.service.storage.archive.provenance import Settings
from streamrm.service.storage.history import FeedHistory
from streamrm.sky.element_set import ElementSet
from streamrm.times import NS_PER_S, from_rfc3339

_MOST_POINTS = 500  # of the plot against time
# A replay must first learn the stations. A wide feed's floor takes minutes, and a pass as long again.
_LEAD_IN_WINDOWS, _WIDE_LEAD_IN_NS = 120, 900 * NS_PER_S
_SIDE_WINDOWS, _WIDE_SIDE_NS = 180, 1200 * NS_PER_S  # the most of a sighting, each side of its peak


class Level(NamedTuple):
    """The power at the case's place in one window."""

    window: Period
    total: PointPower
    own_dbm: float | None  # of the sighting alone
    own_error_db: float | None


class TimeOver(NamedTuple):
    """Of the total at the place, over all of the period's windows."""

    known_s: float
    over_s: float
    excesses: int  # runs of windows at or over the threshold


@dataclass(frozen=True, kw_only=True)
class Case:
    """All that one report shows."""

    feed: Feed  # as it was configured then, if that is kept
    of_watch_point: bool
    period: Period
    place: WatchPoint  # with the threshold that applies there; with no name, the source's own place
    levels: list[Level]  # the strongest of each stretch, if there are too many windows to draw
    windows_a_level: int
    exposure: TimeOver
    peak: Level
    update: Update  # of the peak's window, under the final names
    sighting: Sighting | None  # for a watch point, the one behind the peak
    last_update: Update | None  # that lists it
    others: list[Sighting]  # that lit the watch point, strongest first
    settings: Settings | None
    elements: list[ElementSet] | None
    reports_period: Period
    reports: list[Report]
    updates: list[Update]  # of that period
    caveats: list[str]


def source_in(update: Update, track: str) -> Beam | Transmitter | None:
    """The beam or transmitter of that track, if the update lists it."""
    sources: list[Beam | Transmitter] = [*update.beams, *update.transmitters]
    return next((each for each in sources if each.track == track), None)


def pass_in(update: Update, track: str) -> Pass | None:
    """The pass of that track, if the update lists it."""
    return next((each for each in update.passes if each.track == track), None)


def _watch_point(feed: Feed, name: str) -> WatchPoint:
    for point in feed.watch:
        if point.name == name:
            return replace(point, threshold_dbm=point.alert_dbm(feed.config.alerts))
    raise InputError(
        f"feed {feed.name} has no watch point {name!r}: {nearest(name, [p.name for p in feed.watch])}"
    )


def _place_of(sighting: Sighting, feed: Feed, watch: str | None) -> WatchPoint:
    """The watch point that it lit most, or else its own place; for a pass, the middle of the feed's box."""
    lit = {name: dbm for name, dbm in sighting.watch.items() if any(p.name == name for p in feed.watch)}
    if name := watch or max(lit, key=lit.__getitem__, default=None):
        return _watch_point(feed, name)
    west, south, east, north = feed.config.bbox
    middle_deg = (south + north) / 2, (west + (east - west) % 360 / 2 + 180) % 360 - 180
    own_deg = sighting.lat_deg, sighting.lon_deg
    lat_deg, lon_deg = (
        middle if own is None else own for own, middle in zip(own_deg, middle_deg, strict=True)
    )
    return WatchPoint("", lat_deg, lon_deg, threshold_dbm=feed.config.hotspot_dbm)


def _own_power(update: Update, track: str, place: WatchPoint) -> tuple[float | None, float | None]:
    source = source_in(update, track)
    if isinstance(source, Beam):
        alone = replace(update, beams=(source,), transmitters=(), field=None)
    else:
        alone = replace(update, beams=(), transmitters=(source,) if source else (), field=None)
    power = RadioMap(alone).at(place.lat_deg, place.lon_deg, place.alt_m)
    return power.total_dbm, power.total_error_db


def _strength_dbm(update: Update, place: WatchPoint) -> float:
    return float(RadioMap(update).total_dbm(place.lat_deg, place.lon_deg, place.alt_m))


def _survey(
    updates: Iterable[Update], place: WatchPoint, period: Period
) -> tuple[list[Update], int, TimeOver]:
    """The strongest update of each stretch, how many windows a stretch has, and the time over threshold.

    An estimate that no healthy station backs counts only where its stretch has no other.
    """
    strongest: dict[int, tuple[tuple[bool, float], Update]] = {}
    known_ns = over_ns = excesses = over_until_ns = 0
    windows = 1
    for update in updates:
        (start_ns, end_ns), power_dbm = update.period, _strength_dbm(update, place)
        known = bool(RadioMap(update).known(place.lat_deg, place.lon_deg))
        known_ns += (end_ns - start_ns) * known
        if place.threshold_dbm is not None and known and power_dbm >= place.threshold_dbm:
            over_ns, excesses = over_ns + end_ns - start_ns, excesses + (start_ns != over_until_ns)
            over_until_ns = end_ns
        windows = -(-(period.end_ns - period.start_ns) // ((end_ns - start_ns) * _MOST_POINTS))
        stretch = start_ns // (windows * (end_ns - start_ns))
        if stretch not in strongest or (known, power_dbm) > strongest[stretch][0]:
            strongest[stretch] = (known, power_dbm), update
    return (
        [update for _, update in strongest.values()],
        windows,
        TimeOver(known_ns / NS_PER_S, over_ns / NS_PER_S, excesses),
    )


def _level(update: Update, place: WatchPoint, sighting: Sighting | None) -> Level:
    own = _own_power(update, sighting.track, place) if sighting else (None, None)
    return Level(update.period, RadioMap(update).at(place.lat_deg, place.lon_deg, place.alt_m), *own)


def _behind(update: Update, place: WatchPoint, names: FinalNames) -> Sighting | None:
    """The strongest source at the place, unless unexplained power is stronger still."""
    parts = power_parts(update, place.lat_deg, place.lon_deg, place.alt_m)
    sources: list[Beam | Transmitter] = [*update.beams, *update.transmitters]
    if not sources or parts.source_mw.max() <= parts.unexplained_mw:
        return None
    return names.sighting_of(sources[int(parts.source_mw.argmax())].track, update)


def _life(sighting: Sighting, feed: Feed) -> Period:
    """On the air, or listed."""
    start_ns, end_ns = sighting.period
    listed_until_ns = from_rfc3339(sighting.last_window) + feed.config.window_ns
    return Period(min(start_ns, from_rfc3339(sighting.first_window)), max(end_ns, listed_until_ns))


def _reports_period(sighting: Sighting | None, peak: Period, feed: Feed) -> Period:
    wide, window_ns = feed.config.pattern == WIDE, feed.config.window_ns
    side_ns = _WIDE_SIDE_NS if wide else _SIDE_WINDOWS * window_ns
    life = _life(sighting, feed) if sighting else peak
    start_ns = max(life.start_ns, peak.start_ns - side_ns) - (
        _WIDE_LEAD_IN_NS if wide else _LEAD_IN_WINDOWS * window_ns
    )
    return Period(max(start_ns // window_ns * window_ns, 0), min(life.end_ns, peak.end_ns + side_ns))


def _in_force(history: FeedHistory, period: Period) -> tuple[Settings | None, list[ElementSet] | None, bool]:
    """At the period's end, and whether either changed during it."""
    records = history.archive.provenance(period) if history.archive else []
    if not (history.archive and records):
        return None, None, False
    return (
        history.archive.settings(records[-1][1]),
        history.archive.elements(records[-1][1]),
        len(records) > 1,
    )


def _strongest_first(sightings: Sequence[Sighting], name: str) -> list[Sighting]:
    return sorted((each for each in sightings if name in each.watch), key=lambda each: -each.watch[name])


def _rank(level: Level) -> tuple[bool, bool, float]:
    power_dbm = level.total.total_dbm if level.own_dbm is None else level.own_dbm
    return level.own_dbm is not None, level.total.known, -1000.0 if power_dbm is None else power_dbm


def gather_case(
    history: FeedHistory, feed: Feed, sighting_id: str | None, watch: str | None, period: Period
) -> Case:
    """Of a sighting, whose power is given at `watch` if that is named; or else of `watch` over the period."""
    subject = history.sighting(feed, sighting_id) if sighting_id is not None else None
    if sighting_id is not None and subject is None:
        raise InputError(
            f"feed {feed.name} has no sighting {shown(sighting_id)}: `streamrm sightings` lists them"
        )
    if subject and period != ALL_TIME:
        raise InputError("a sighting has its own period: leave that out, or the sighting")
    if subject is None and (watch is None or not period.start_ns):
        raise InputError("name a sighting, or a watch point and the start of a period")
    asked = _life(subject, feed) if subject else period
    kept = history.extent() or Period(0, 0)
    period = asked.within(kept)
    if subject and (then := _in_force(history, asked)[0]):
        feed = then.as_feed()
    place = _place_of(subject, feed, watch) if subject else _watch_point(feed, watch or "")
    updates, windows_a_level, exposure = _survey(history.updates(period), place, period)
    if not updates:
        raise InputError(f"feed {feed.name} has no update kept for that time")
    levels = [_level(update, place, subject) for update in updates]
    peak, update = max(zip(levels, updates, strict=True), key=lambda pair: _rank(pair[0]))
    sightings = history.sightings(feed, period)
    names = FinalNames(sightings)
    sighting = subject or _behind(update, place, names)
    reports_period = _reports_period(sighting, peak.window, feed)
    settings, elements, _ = _in_force(history, peak.window)
    caveats = history.shortfall(asked).sentences()
    caveats += history.shortfall(
        Period(max(reports_period.start_ns, kept.start_ns), reports_period.end_ns), "reports"
    ).sentences("reports")
    if _in_force(history, reports_period)[2]:
        caveats.append("the settings or the elements changed around this time: those of the peak are given")
    return Case(
        feed=settings.as_feed() if settings else feed,
        of_watch_point=subject is None,
        period=period,
        place=place,
        levels=levels,
        windows_a_level=windows_a_level,
        exposure=exposure,
        peak=peak,
        update=names.renamed(update),
        sighting=sighting,
        last_update=history.update_at(from_rfc3339(sighting.last_window)) if sighting else None,
        others=[] if subject else _strongest_first(sightings, place.name),
        settings=settings,
        elements=elements,
        reports_period=reports_period,
        reports=[report for page in history.reports(reports_period) for report in page],
        updates=list(history.updates(reports_period)),
        caveats=list(dict.fromkeys(caveats)),
    )
