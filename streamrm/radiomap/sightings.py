"""Sightings: each track from birth to death, under its name as last judged."""

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any, Literal

import msgspec
import numpy as np
from msgspec.structs import replace

from streamrm.errors import InputError
from streamrm.estimation.findings import Alternative, Beam, Pass, Transmitter
from streamrm.radiomap.hotspot import LIKELY_PROBABILITY
from streamrm.radiomap.judgement import UNLISTED, PassJudgement
from streamrm.radiomap.parts import power_parts
from streamrm.radiomap.period import Period
from streamrm.radiomap.update import Update
from streamrm.reports.records import Feed, WatchPoint
from streamrm.times import NS_PER_S, from_rfc3339

SCHEMA = 1
UNIDENTIFIED, GROUND = "unidentified", "a ground transmitter"
# The tracker can take a beam to have ended, and take that back while the readings are in its history.
_RETURN_NS, _RETURN_WINDOWS = 120 * NS_PER_S, 5


class Sighting(msgspec.Struct, frozen=True, kw_only=True):
    """One beam, pass or ground transmitter. Its name and place are those of the last update that lists it."""

    schema: int = SCHEMA
    id: str  # unlike `track`, never used again in the feed
    feed: str
    track: str
    kind: Literal["beam", "pass", "transmitter"]
    start: str
    end: str
    ended: bool = False
    norad_id: int | None = None
    name: str = ""
    probability: float
    unlisted_probability: float = 0.0
    alternatives: tuple[Alternative, ...] = ()
    peak_dbm: float | None = None  # at a beam's centre or a transmitter's place; a pass's strongest sample
    lat_deg: float | None = None
    lon_deg: float | None = None
    error_km: float | None = None  # a transmitter's
    watch: dict[str, float] = {}  # its own peak in dBm at each watch point that it lit
    first_window: str  # the starts of the first and last windows that list it
    last_window: str

    @property
    def period(self) -> Period:
        """When it was on the air."""
        return Period(from_rfc3339(self.start), from_rfc3339(self.end))

    @property
    def duration_s(self) -> float:
        """From its start to its end, gaps included."""
        start_ns, end_ns = self.period
        return (end_ns - start_ns) / NS_PER_S

    def touches(self, period: Period) -> bool:
        """Whether it was on the air in the period, or an update of the period lists it."""
        return period.overlaps(*self.period) or period.overlaps(
            from_rfc3339(self.first_window), from_rfc3339(self.last_window) + 1
        )

    @property
    def attribution(self) -> tuple[int | None, str]:
        """Whom it counts against: a satellite only if that is more likely right than wrong."""
        if self.kind == "transmitter":
            return None, GROUND
        if self.unlisted_probability >= LIKELY_PROBABILITY:
            return None, UNLISTED
        if self.norad_id is None or self.probability < LIKELY_PROBABILITY:
            return None, UNIDENTIFIED
        return self.norad_id, self.name or f"NORAD {self.norad_id}"


def in_order(sightings: Iterable[Sighting]) -> list[Sighting]:
    """By start, and then by track."""
    return sorted(sightings, key=lambda each: (from_rfc3339(each.start), len(each.track), each.track))


def lit_from_mw(point: WatchPoint, feed: Feed, update: Update) -> float:
    """A point is lit above the noise floor, or above its threshold if that is lower."""
    levels_dbm = (update.floor_dbm, point.alert_dbm(feed.config.alerts))
    return min((10 ** (level / 10) for level in levels_dbm if level is not None), default=0.0)


def _name_of(source: Beam | Pass | Sighting) -> dict[str, Any]:
    keys = ("norad_id", "name", "probability", "unlisted_probability", "alternatives")
    return {key: getattr(source, key) for key in keys}


def _judgement(source: Beam | Pass | Transmitter, update: Update, old: Sighting | None) -> dict[str, Any]:
    if isinstance(source, Pass):
        heard = {"start": source.start, "end": source.end, "peak_dbm": PassJudgement.of(source).peak_dbm}
        return {"kind": "pass"} | heard | _name_of(source)
    seen = {
        "start": old.start if old else update.window_start,
        "end": update.window_end,
        "peak_dbm": max(source.peak_dbm, old.peak_dbm if old and old.peak_dbm is not None else -math.inf),
        "lat_deg": source.lat_deg,
        "lon_deg": source.lon_deg,
    }
    if isinstance(source, Beam):
        return {"kind": "beam"} | seen | _name_of(source)
    return {"kind": "transmitter", "probability": source.probability, "error_km": source.error_km} | seen


class SightingLog:
    """Follows one feed's updates, in order of time. To go on later, hand `open` to a new log."""

    def __init__(self, feed: Feed | None = None, open_sightings: Iterable[Sighting] = ()) -> None:
        """Without `feed`, no sighting lists watch points."""
        self._feed = feed
        self._open = {each.track: each for each in open_sightings}
        self.changed: dict[str, Sighting] = {}  # by id: all that this log has begun or altered
        watch = feed.watch if feed else ()
        self._places = np.array([(point.lat_deg, point.lon_deg, point.alt_m) for point in watch]).T

    @property
    def open(self) -> list[Sighting]:
        """Those that a later update could still continue."""
        return list(self._open.values())

    def add(self, update: Update) -> None:
        """Begins, continues and ends sightings by what the next update lists."""
        # A wide beam bears its pass's track, and the pass speaks for both.
        sources: list[Beam | Pass | Transmitter] = [*update.beams, *update.transmitters, *update.passes]
        listed = {source.track: source for source in sources}
        self._end_others(update, set(listed))
        lit, start_ms = self._lit(update), from_rfc3339(update.window_start) // 1_000_000
        for track, source in listed.items():
            old = self._open.get(track)
            watch = dict(old.watch) if old else {}
            for name, power_dbm in lit[track].items():
                watch[name] = max(power_dbm, watch.get(name, -math.inf))
            self._keep(
                Sighting(
                    id=old.id if old else f"{start_ms}-{track}",
                    feed=update.feed,
                    track=track,
                    watch=watch,
                    first_window=old.first_window if old else update.window_start,
                    last_window=update.window_start,
                    **_judgement(source, update, old),
                )
            )

    def _keep(self, sighting: Sighting) -> None:
        self._open[sighting.track] = self.changed[sighting.id] = sighting

    def _end_others(self, update: Update, listed: set[str]) -> None:
        """A cold start may number the tracks afresh, and so does a feed whose time starts again."""
        start_ns, end_ns = update.period
        patience_ns = max(_RETURN_NS, _RETURN_WINDOWS * (end_ns - start_ns))
        for old in self.open:
            absent_ns = start_ns - from_rfc3339(old.last_window)
            afresh = update.start == "cold" or absent_ns <= 0
            if not old.ended and (afresh or old.track not in listed):
                self._keep(replace(old, ended=True))
            if afresh or (old.ended and absent_ns > patience_ns):
                del self._open[old.track]

    def _lit(self, update: Update) -> dict[str, dict[str, float]]:
        """By track: its power in dBm at the points that it lights."""
        lit: dict[str, dict[str, float]] = defaultdict(dict)
        sources: list[Beam | Transmitter] = [*update.beams, *update.transmitters]
        if self._feed and self._feed.watch and sources:
            source_mw = power_parts(update, *self._places).source_mw
            least_mw = [lit_from_mw(point, self._feed, update) for point in self._feed.watch]
            for row, column in np.argwhere(source_mw > least_mw).tolist():
                power_dbm = round(10 * math.log10(source_mw[row, column]), 2)
                lit[sources[row].track][self._feed.watch[column].name] = power_dbm
        return lit


def sightings_of(updates: Iterable[Update], feed: Feed | None = None) -> list[Sighting]:
    """Of one feed's updates, which are in order of time."""
    log = SightingLog(feed)
    for update in updates:
        log.add(update)
    return in_order(log.changed.values())


class FinalNames:
    """Gives the beams of past updates the names that their sightings ended with."""

    def __init__(self, sightings: Iterable[Sighting]) -> None:
        self._by_track: dict[str, list[tuple[int, int, Sighting]]] = defaultdict(list)
        for each in sightings:
            self._by_track[each.track].append(
                (from_rfc3339(each.first_window), from_rfc3339(each.last_window), each)
            )

    def sighting_of(self, track: str, update: Update) -> Sighting | None:
        """The one that had this track in the update's window, since track ids can be used again."""
        start_ns = from_rfc3339(update.window_start)
        found = (each for first, last, each in self._by_track.get(track, ()) if first <= start_ns <= last)
        return next(found, None)

    def renamed(self, update: Update) -> Update:
        """The update with its beams' final names. A beam with no sighting keeps its own."""
        return replace(update, beams=tuple(self._renamed(beam, update) for beam in update.beams))

    def _renamed(self, beam: Beam, update: Update) -> Beam:
        final = self.sighting_of(beam.track, update)
        if final is None:
            return beam
        # A pass that no listed satellite fits leaves its beam the neighbour's number, with no probability.
        neighbour = {"norad_id": beam.norad_id, "name": beam.name} if final.norad_id is None else {}
        return replace(beam, **_name_of(final) | neighbour)


@dataclass(frozen=True)
class SightingFilter:
    """Conditions that a sighting must all meet. One that is left out holds for every sighting."""

    satellite: str | None = None  # a catalogue number, or a name with * and ?
    watch: str | None = None
    min_probability: float = 0.0

    def __post_init__(self) -> None:
        if not 0 <= self.min_probability <= 1:
            raise InputError(f"the least probability must be from 0 to 1, not {self.min_probability:g}")

    def passes(self, sighting: Sighting) -> bool:
        """An unlisted satellite never matches `satellite`, whichever neighbour's name it bears."""
        if sighting.probability < self.min_probability or self.watch not in (None, *sighting.watch):
            return False
        if self.satellite is None:
            return True
        listed = sighting.norad_id is not None and sighting.unlisted_probability < LIKELY_PROBABILITY
        return listed and is_satellite(self.satellite, sighting.norad_id, sighting.name)


def is_satellite(wanted: int | str, norad_id: int | None, name: str) -> bool:
    """`wanted` is a catalogue number, or a whole name in any case, where only * and ? are wildcards."""
    text = str(wanted).strip()
    if text.isdecimal() and text.lstrip("0") == str(norad_id):
        return True
    return fnmatchcase(name.casefold(), text.casefold().replace("[", "[[]"))


class Total(msgspec.Struct, frozen=True, kw_only=True):
    """The sightings of one satellite, or all that are unidentified, unlisted or on the ground."""

    norad_id: int | None
    name: str
    sightings: int
    duration_s: float  # summed: two beams at once count twice
    peak_dbm: float | None


def totals_of(sightings: Iterable[Sighting]) -> list[Total]:
    """The longest on the air first."""
    groups = defaultdict(list)
    for sighting in sightings:
        groups[sighting.attribution].append(sighting)
    totals = (
        Total(
            norad_id=norad_id,
            name=name,
            sightings=len(group),
            duration_s=round(sum(each.duration_s for each in group), 3),
            peak_dbm=max((each.peak_dbm for each in group if each.peak_dbm is not None), default=None),
        )
        for (norad_id, name), group in groups.items()
    )
    return sorted(totals, key=lambda total: (-total.duration_s, total.name))
