"""Watch points: exceeded at their own thresholds, and recovered."""

import math
from typing import NamedTuple

import msgspec
import numpy as np
from msgspec.structs import replace

from streamrm.estimation.findings import Beam, Transmitter
from streamrm.radiomap.alerts.events import SCHEMA, Event, EventData, WatchReading, make_event
from streamrm.radiomap.alerts.moment import Evidence, Moment
from streamrm.radiomap.alerts.sources import (
    UNEXPLAINED_TRACK,
    ground_source_of,
    satellite_of,
    strongest_first,
)
from streamrm.radiomap.alerts.wording import name_causes
from streamrm.radiomap.parts import MATERIAL_SHARE, power_parts
from streamrm.reports.records import WatchPoint

_LEAST_SHARE = 0.1  # of the strongest part of the power at the point, for a source to be named


class _Causes(NamedTuple):
    ranked: list[tuple[Beam | Transmitter, float]]  # each with its power in mW, strongest first
    unexplained_share: float


class Watched(msgspec.Struct, frozen=True, kw_only=True):
    """A watch point that is exceeded or awaits confirmation."""

    reading: WatchReading
    evidence: Evidence
    tracks: tuple[str, ...]  # of the sources that last lit it
    exceeded: bool = False
    high_windows: int = 0
    low_windows: int = 0


class WatchRound:
    """One window's pass over the watch points. Afterwards it holds `events`."""

    def __init__(self, moment: Moment) -> None:
        self._moment = moment
        self.events: list[Event] = []

    def advance(self, watched: dict[str, Watched], points: tuple[WatchPoint, ...]) -> dict[str, Watched]:
        rules, update = self._moment.rules, self._moment.update
        powers_dbm = update.watch_total or update.watch
        left, kept, lit = dict(watched), {}, []
        for point in points:
            threshold_dbm = point.alert_dbm(rules)
            if threshold_dbm is None:
                continue
            old, power_dbm = left.pop(point.name, None), powers_dbm.get(point.name)
            level_dbm = threshold_dbm - (rules.hysteresis_db if old and old.exceeded else 0)
            if self._moment.estimated and power_dbm is not None and power_dbm >= level_dbm:
                lit.append((point, threshold_dbm, power_dbm))
            elif old and (new := self._low(point.name, old, power_dbm)):
                kept[point.name] = new
        for (point, threshold_dbm, power_dbm), causes in zip(lit, self._causes(lit), strict=True):
            kept[point.name] = self._high(point, watched.get(point.name), threshold_dbm, power_dbm, causes)
        for name, old in left.items():
            if old.exceeded:
                self._recovered(name, replace(old.reading, power_dbm=powers_dbm.get(name)), "disabled")
        return kept

    def _causes(self, lit: list[tuple[WatchPoint, float, float]]) -> list[_Causes]:
        """For each lit point, what lights it."""
        if not lit:
            return []
        update = self._moment.update
        sources: list[Beam | Transmitter] = [*update.beams, *update.transmitters]
        table = np.array([(point.lat_deg, point.lon_deg, point.alt_m, dbm) for point, dbm, _ in lit]).T
        parts = power_parts(update, *table[:3])
        strongest_mw = np.maximum(parts.source_mw.max(axis=0, initial=0), parts.unexplained_mw)
        named = parts.answerable(10 ** (table[3] / 10)) & (parts.source_mw >= _LEAST_SHARE * strongest_mw)
        causes, shares = [], parts.share(parts.unexplained_mw).tolist()
        for powers_mw, share in zip((parts.source_mw * named).T.tolist(), shares, strict=True):
            behind = [(source, mw) for source, mw in zip(sources, powers_mw, strict=True) if mw]
            causes.append(_Causes(sorted(behind, key=lambda pair: -pair[1]), round(share, 2)))
        return causes

    def _high(
        self,
        point: WatchPoint,
        old: Watched | None,
        threshold_dbm: float,
        power_dbm: float,
        causes: _Causes,
    ) -> Watched:
        moment, ranked = self._moment, causes.ranked
        reading = WatchReading(
            lat_deg=point.lat_deg,
            lon_deg=point.lon_deg,
            threshold_dbm=threshold_dbm,
            power_dbm=power_dbm,
            peak_dbm=max(power_dbm, old.reading.peak_dbm if old else -math.inf),
            since=old.reading.since if old else moment.update.window_end,
            satellites=strongest_first(
                satellite_of(each, mw) for each, mw in ranked if isinstance(each, Beam)
            ),
            transmitters=tuple(
                ground_source_of(each, mw) for each, mw in ranked if isinstance(each, Transmitter)
            ),
            unexplained_share=causes.unexplained_share,
        )
        places = ((point.lat_deg, point.lon_deg), *((each.lat_deg, each.lon_deg) for each, _ in ranked[:1]))
        tracks = [each.track for each, _ in ranked]
        if causes.unexplained_share >= MATERIAL_SHARE:
            tracks.append(UNEXPLAINED_TRACK)
        high_windows = old.high_windows + 1 if old else 1
        was_exceeded = bool(old and old.exceeded)
        exceeded = was_exceeded or high_windows >= moment.rules.confirm_windows
        if exceeded and not was_exceeded:
            self._exceeded(point.name, reading)
        return Watched(
            reading=reading,
            evidence=moment.evidence(places, old.evidence if old else None),
            tracks=tuple(tracks),
            exceeded=exceeded,
            high_windows=high_windows,
        )

    def _low(self, name: str, old: Watched, power_dbm: float | None) -> Watched | None:
        moment = self._moment
        if not old.exceeded:
            return None if moment.estimated else old
        if moment.blind(old.evidence):
            if not moment.expired(old.evidence):
                return old
            self._recovered(name, replace(old.reading, power_dbm=None), "expired")
            return None
        # While its beam or the field is still there, the point may only be between two lobes or two hops.
        lingering = [beam.track for beam in moment.update.beams]
        lingering += [UNEXPLAINED_TRACK] if moment.update.field else []
        between_lobes = any(track in old.tracks for track in lingering) and (
            moment.seconds_since(old.evidence.seen_ns) < moment.rules.change_interval_s
        )
        if between_lobes or old.low_windows + 1 < moment.rules.clear_windows:
            return replace(old, low_windows=old.low_windows + 1)
        self._recovered(name, replace(old.reading, power_dbm=power_dbm), "faded")
        return None

    def _exceeded(self, name: str, reading: WatchReading) -> None:
        summary = (
            f"{name} is at {reading.power_dbm:.1f} dBm, over its {reading.threshold_dbm:g} dBm, "
            f"from {name_causes(reading, self._moment.rules.sure_probability)}"
        )
        self._emit("watch.exceeded", name, reading, summary, ())

    def _recovered(self, name: str, reading: WatchReading, reason: str) -> None:
        now = {
            "faded": f"is back under its {reading.threshold_dbm:g} dBm",
            "expired": "has had no data for too long",
            "disabled": "is no longer watched",
        }[reason]
        last = name_causes(reading, self._moment.rules.sure_probability)
        summary = f"{name} {now}, after a peak of {reading.peak_dbm:.1f} dBm; last lit by {last}"
        self._emit("watch.recovered", name, reading, summary, (reason,))

    def _emit(self, kind: str, name: str, reading: WatchReading, summary: str, why: tuple[str, ...]) -> None:
        update = self._moment.update
        data = EventData(schema=SCHEMA, feed=update.feed, summary=summary, reasons=why, watch=reading)
        self.events.append(make_event(kind, name, update.window_end, data))
