"""Watch points: exceeded at their own thresholds, changed, and recovered."""

import math

import msgspec
from msgspec.structs import replace

from streamrm.radiomap.alerts.events import SCHEMA, Event, EventData, WatchReading, make_event
from streamrm.radiomap.alerts.lighting import Lighting, Ranked, rank_sources
from streamrm.radiomap.alerts.sources import UNEXPLAINED_TRACK
from streamrm.radiomap.alerts.watch_news import News, Told, review, tell
from streamrm.radiomap.alerts.window import AlertWindow, LastSeen
from streamrm.radiomap.alerts.wording import name_causes, name_duration, name_source
from streamrm.radiomap.parts import MATERIAL_SHARE
from streamrm.reports.records import Feed, WatchPoint

_NOTABLE_DB = 1.0  # a peak this far over the present power is given beside it
_CHANGES = {"satellite": "a sure name", "transmitter": "a ground transmitter", "stronger": "stronger"}
_ENDINGS = {
    "faded": "is back under its {threshold_dbm:g} dBm",
    "expired": "has had no data for too long",
    "disabled": "is no longer watched",
}


class Watched(msgspec.Struct, frozen=True, kw_only=True):
    """A watch point that is exceeded or awaits confirmation. Release 0.1.0 stored none of the last three."""

    reading: WatchReading  # with the causes that lit it last
    evidence: LastSeen
    tracks: tuple[str, ...]  # of the sources that last lit it
    exceeded: bool = False
    high_windows: int = 0
    low_windows: int = 0
    last: Lighting | None = None
    peak: Lighting | None = None
    told: Told | None = None

    @property
    def last_lighting(self) -> Lighting:
        """What lit it last, rebuilt from the reading if release 0.1.0 stored it."""
        reading = self.reading
        beams = tuple((None, satellite) for satellite in reading.satellites)
        return self.last or Lighting(reading.since, beams, reading.transmitters, reading.unexplained_share)

    @property
    def named(self) -> Lighting:
        """What made the peak, and whatever else lit the point last."""
        last = self.last_lighting
        if self.peak is None:
            return last
        tracks = {track for track, _ in self.peak.beams if track} | {t.track for t in self.peak.transmitters}
        beams = (*self.peak.beams, *(beam for beam in last.beams if beam[0] not in tracks))
        others = (each for each in last.transmitters if each.track not in tracks)
        transmitters = sorted((*self.peak.transmitters, *others), key=lambda each: -each.power_dbm)
        return replace(last, beams=beams, transmitters=tuple(transmitters))


def _peak_phrase(watched: Watched, sure_probability: float) -> str:
    source = f" from {name_causes(watched.peak.causes, sure_probability)}" if watched.peak else ""
    return f"a peak of {watched.reading.peak_dbm:.1f} dBm{source}"


def _level_phrase(watched: Watched, sure_probability: float) -> str:
    reading, peak = watched.reading, _peak_phrase(watched, sure_probability)
    if reading.power_dbm is None or watched.low_windows:
        return f"had {peak}"
    side = "over" if reading.power_dbm >= reading.threshold_dbm else "near"
    return (
        f"is at {reading.power_dbm:.1f} dBm, {side} its {reading.threshold_dbm:g} dBm, "
        f"from {name_causes(watched.last_lighting.causes, sure_probability)}"
        + (f", after {peak}" if reading.peak_dbm - reading.power_dbm >= _NOTABLE_DB else "")
    )


def _event(
    kind: str, name: str, watched: Watched, summary: str, reasons: tuple[str, ...], feed: Feed, time: str
) -> Event:
    named, peak = watched.named.causes, watched.peak.causes if watched.peak else None
    data = EventData(
        schema=SCHEMA,
        feed=feed.name,
        summary=summary,
        reasons=reasons,
        duration_s=watched.evidence.lasted_s(watched.reading.since, feed),
        watch=replace(
            watched.reading, satellites=named.satellites, transmitters=named.transmitters, peak=peak
        ),
    )
    return make_event(f"watch.{kind}", name, time, data)


def recovery(
    name: str, watched: Watched, reason: str, feed: Feed, time: str, power_dbm: float | None = None
) -> Event:
    """The event that closes an excess."""
    reading, sure_probability = watched.reading, feed.config.alerts.sure_probability
    summary = (
        f"{name} {_ENDINGS[reason].format(threshold_dbm=reading.threshold_dbm)}, after an excess of "
        f"{name_duration(watched.evidence.lasted_s(reading.since, feed))} "
        f"with {_peak_phrase(watched, sure_probability)}"
    )
    if watched.peak is None or watched.named.causes.count > watched.peak.causes.count:
        summary += f"; last lit by {name_causes(watched.last_lighting.causes, sure_probability)}"
    watched = replace(watched, reading=replace(reading, power_dbm=power_dbm))
    return _event("recovered", name, watched, summary, (reason,), feed, time)


class WatchRound:
    """One window's pass over the watch points. Afterwards it holds `events`."""

    def __init__(self, window: AlertWindow, feed: Feed) -> None:
        self._window, self._feed = window, feed
        self.events: list[Event] = []

    def advance(self, watched: dict[str, Watched]) -> dict[str, Watched]:
        """The points that are exceeded or await confirmation, by name, before and after."""
        rules, update = self._window.rules, self._window.update
        powers_dbm = update.watch_total or update.watch
        watched = {name: self._renamed(old) for name, old in watched.items()}
        left, kept, lit = dict(watched), {}, []
        for point in self._feed.watch:
            threshold_dbm = point.alert_dbm(rules)
            if threshold_dbm is None:
                continue
            old, power_dbm = left.pop(point.name, None), powers_dbm.get(point.name)
            level_dbm = threshold_dbm - (rules.hysteresis_db if old and old.exceeded else 0)
            if self._window.estimated and power_dbm is not None and power_dbm >= level_dbm:
                lit.append((point, threshold_dbm, power_dbm))
            elif old and (new := self._low(point.name, old, power_dbm)):
                kept[point.name] = new
        rankings = rank_sources(update, [(point, threshold_dbm) for point, threshold_dbm, _ in lit])
        for (point, threshold_dbm, power_dbm), ranking in zip(lit, rankings, strict=True):
            kept[point.name] = self._high(point, watched.get(point.name), threshold_dbm, power_dbm, *ranking)
        for name, old in left.items():
            if old.exceeded:
                self._recover(name, old, "disabled", powers_dbm.get(name))
        return kept

    def _renamed(self, old: Watched) -> Watched:
        update = self._window.update
        return replace(
            old, last=old.last_lighting.renamed(update), peak=old.peak and old.peak.renamed(update)
        )

    def _high(
        self,
        point: WatchPoint,
        old: Watched | None,
        threshold_dbm: float,
        power_dbm: float,
        ranked: Ranked,
        unexplained_share: float,
    ) -> Watched:
        window = self._window
        lighting = Lighting.of(window.update.window_end, ranked, unexplained_share)
        reading = WatchReading(
            lat_deg=point.lat_deg,
            lon_deg=point.lon_deg,
            threshold_dbm=threshold_dbm,
            power_dbm=power_dbm,
            peak_dbm=max(power_dbm, old.reading.peak_dbm if old else -math.inf),
            since=old.reading.since if old else window.update.window_end,
            satellites=lighting.causes.satellites,
            transmitters=lighting.transmitters,
            unexplained_share=unexplained_share,
        )
        places = ((point.lat_deg, point.lon_deg), *((each.lat_deg, each.lon_deg) for each, _ in ranked[:1]))
        tracks = [each.track for each, _ in ranked]
        if unexplained_share >= MATERIAL_SHARE:
            tracks.append(UNEXPLAINED_TRACK)
        new = Watched(
            reading=reading,
            evidence=window.evidence(places, old.evidence if old else None),
            tracks=tuple(tracks),
            exceeded=bool(old and old.exceeded),
            high_windows=old.high_windows + 1 if old else 1,
            last=lighting,
            peak=old.peak if old and power_dbm < reading.peak_dbm else lighting,
            told=old.told if old else None,
        )
        if new.exceeded:
            return self._reviewed(point.name, new)
        if new.high_windows < window.rules.confirm_windows:
            return new
        self._emit("exceeded", point.name, new, News())
        return replace(new, exceeded=True, told=tell(None, reading.peak_dbm, new.named, window))

    def _low(self, name: str, old: Watched, power_dbm: float | None) -> Watched | None:
        window = self._window
        if not old.exceeded:
            return None if window.estimated else old
        if window.left_out(old.evidence):
            self._recover(name, old, "disabled")
            return None
        if window.blind(old.evidence):
            if not window.expired(old.evidence):
                return old
            self._recover(name, old, "expired")
            return None
        # While its beam or the field is still there, the point may only be between two lobes or two hops.
        lingering = [beam.track for beam in window.update.beams]
        lingering += [UNEXPLAINED_TRACK] if window.update.field else []
        between_lobes = any(track in old.tracks for track in lingering) and (
            window.seconds_since(old.evidence.seen_ns) < window.rules.change_interval_s
        )
        if between_lobes or old.low_windows + 1 < window.rules.clear_windows:
            reading = replace(old.reading, power_dbm=power_dbm)
            return self._reviewed(name, replace(old, reading=reading, low_windows=old.low_windows + 1))
        self._recover(name, old, "faded", power_dbm)
        return None

    def _reviewed(self, name: str, watched: Watched) -> Watched:
        peak_dbm, named, window = watched.reading.peak_dbm, watched.named, self._window
        told, news = review(watched.told or tell(None, peak_dbm, named, window), peak_dbm, named, window)
        if news.reasons:
            self._emit("changed", name, watched, news)
        return replace(watched, told=told)

    def _emit(self, kind: str, name: str, watched: Watched, news: News) -> None:
        sure = self._window.rules.sure_probability
        changes = [
            f"corrected to {name_source(new, sure)} from {name_source(old, sure)}"
            for old, new in news.corrections
        ]
        changes += [_CHANGES[reason] for reason in news.reasons if reason in _CHANGES]
        summary = f"{name} {_level_phrase(watched, sure)}" + (
            f"; new: {', '.join(changes)}" if changes else ""
        )
        time = self._window.update.window_end
        self.events.append(_event(kind, name, watched, summary, news.reasons, self._feed, time))

    def _recover(self, name: str, old: Watched, reason: str, power_dbm: float | None = None) -> None:
        self.events.append(recovery(name, old, reason, self._feed, self._window.update.window_end, power_dbm))
