"""The life of a hotspot: confirmed, changed, merged, split, cleared."""

from msgspec.structs import replace

from streamrm.radiomap.alerts.areas import Area, find_areas
from streamrm.radiomap.alerts.changes import announce, review
from streamrm.radiomap.alerts.events import SCHEMA, Event, EventData, make_event
from streamrm.radiomap.alerts.matching import Followed, Matcher
from streamrm.radiomap.alerts.sources import satellites_of, strongest_first, transmitters_of
from streamrm.radiomap.alerts.window import AlertWindow
from streamrm.radiomap.alerts.wording import name_causes, name_place
from streamrm.radiomap.hotspot import Hotspot
from streamrm.reports.records import Feed
from streamrm.times import to_the_second

_PHRASES = {
    "satellite": "other satellites",
    "transmitter": "ground transmitters came or went",
    "unexplained": "unexplained share changed",
    "merged": "merged into {other}",
    "split": "split from {other}",
    "expired": "no data from there for too long",
    "disabled": "no longer watched there",
}


def _hotspot(area: Area, hotspot_id: str, since: str) -> Hotspot:
    return Hotspot(
        id=hotspot_id,
        state="active" if area.hot else "fading",
        since=since,
        peak_dbm=area.peak_dbm,
        lat_deg=area.places[0][0],
        lon_deg=area.places[0][1],
        area_km2=area.contour.area_km2,
        satellites=strongest_first(satellites_of(area.sources)),
        transmitters=transmitters_of(area.sources),
        unexplained_share=area.unexplained_share,
        outline=area.contour.outline,
    )


def hotspot_event(
    what: str, followed: Followed, reasons: tuple[str, ...], feed: Feed, time: str, other: str | None = None
) -> Event:
    """`what` is appeared, changed or cleared."""
    hotspot = followed.hotspot
    why = ", ".join(_PHRASES.get(reason, reason).format(other=other) for reason in reasons)
    summary = (
        f"Hotspot {what}{f' ({why})' if why else ''}: {'was ' if what == 'cleared' else ''}"
        f"{hotspot.peak_dbm:.1f} dBm at {name_place(hotspot.lat_deg, hotspot.lon_deg)}, "
        f"{hotspot.area_km2:,.0f} km², "
        f"from {name_causes(hotspot, feed.config.alerts.sure_probability)}"
    )
    data = EventData(
        schema=SCHEMA,
        feed=feed.name,
        summary=summary,
        reasons=reasons,
        duration_s=followed.evidence.lasted_s(hotspot.since, feed),
        hotspot=hotspot,
        other_hotspot=other,
    )
    return make_event(f"hotspot.{what}", hotspot.id, time, data)


class HotspotRound:
    """One window's pass over the hotspots. Afterwards it holds `events` and the new `count` of ids."""

    def __init__(self, window: AlertWindow, feed: Feed, count: int) -> None:
        self._window, self._feed, self._threshold_dbm = window, feed, feed.config.hotspot_dbm
        self.count = count
        self.events: list[Event] = []

    def advance(self, followed: tuple[Followed, ...]) -> tuple[Followed, ...]:
        """Oldest first, before and after."""
        if self._threshold_dbm is None:
            for old in followed:
                if old.announced:
                    self._emit("cleared", old, ("disabled",))
            return ()
        matcher = Matcher(followed, self._window)
        areas = find_areas(self._window, self._threshold_dbm, matcher.were_one)
        matches = matcher.match(areas)
        seen = {
            index: self._seen(followed[index], areas[column], self._threshold_dbm)
            for index, column in matches.items()
        }
        hosts = [(areas[matches[index]], host) for index, host in seen.items() if host and host.announced]
        kept = []
        for index, old in enumerate(followed):
            host_id = next((host.hotspot.id for area, host in hosts if matcher.continues(index, area)), None)
            kept.append(seen[index] if index in seen else self._unseen(old, host_id))
        for column, area in enumerate(areas):
            if area.hot and column not in matches.values():
                kept.append(self._new(area, matcher.parent_of(area)))
        return tuple(each for each in kept if each)

    def _new(self, area: Area, parent: str | None) -> Followed:
        followed = Followed(
            hotspot=_hotspot(area, "", self._window.update.window_end),
            sources=area.sources,
            evidence=self._window.evidence(area.places, None),
            parent=parent,
        )
        return self._confirm(followed, area)

    def _seen(self, old: Followed, area: Area, threshold_dbm: float) -> Followed | None:
        if old.announced and self._window.blind(old.evidence) and self._window.unwatched(area.places):
            # A track outlives the stations that saw it, but is then no news.
            return replace(old, hotspot=replace(old.hotspot, state="unknown"), sources=area.sources)
        followed = replace(
            old,
            hotspot=_hotspot(area, old.hotspot.id, old.hotspot.since),
            sources=area.sources,
            evidence=self._window.evidence(area.places, old.evidence),
            absent_windows=0,
        )
        if old.announced is None:
            return self._confirm(followed, area) if area.hot else None
        announced, reasons = review(old.announced, area, self._window, threshold_dbm)
        if reasons:
            self._emit("changed", followed, reasons)
        return replace(followed, announced=announced)

    def _confirm(self, followed: Followed, area: Area) -> Followed:
        followed = replace(followed, hot_windows=followed.hot_windows + 1)
        if followed.hot_windows < self._window.rules.confirm_windows:
            return followed
        followed = replace(
            followed, hotspot=replace(followed.hotspot, id=followed.hotspot.id or self._next_id())
        )
        self._emit("appeared", followed, ("split",) if followed.parent else (), followed.parent)
        return replace(followed, announced=announce(area, self._window), parent=None)

    def _next_id(self) -> str:
        """The time keeps ids apart even if the stored count is lost."""
        self.count += 1
        update = self._window.update
        return (
            f"{update.feed}-{to_the_second(update.window_end).replace('-', '').replace(':', '')}-{self.count}"
        )

    def _unseen(self, old: Followed, host_id: str | None) -> Followed | None:
        """`host_id` names the open hotspot that now holds this one's sources."""
        window = self._window
        if old.announced is None:
            if not window.estimated:
                return old
            return replace(old, hot_windows=0, parent=host_id) if host_id and old.hotspot.id else None
        if host_id is None and window.left_out(old.evidence):
            self._emit("cleared", old, ("disabled",))
            return None
        if host_id is None and window.blind(old.evidence):
            if window.expired(old.evidence):
                self._emit("cleared", old, ("expired",))
                return None
            return replace(old, hotspot=replace(old.hotspot, state="unknown"))
        fading = replace(
            old,
            hotspot=replace(old.hotspot, state="fading"),
            announced=replace(old.announced, streaks={}),
            absent_windows=old.absent_windows + 1,
        )
        if fading.absent_windows < window.rules.clear_windows:
            return fading
        self._emit("cleared", fading, ("merged" if host_id else "faded",), host_id)
        return replace(fading, announced=None, hot_windows=0, parent=host_id) if host_id else None

    def _emit(
        self, what: str, followed: Followed, reasons: tuple[str, ...], other: str | None = None
    ) -> None:
        time = self._window.update.window_end
        self.events.append(hotspot_event(what, followed, reasons, self._feed, time, other))
