"""A feed's alerts from one window to the next, and through its silences."""

from collections.abc import Callable
from functools import partial

import msgspec
from msgspec.structs import replace

from streamrm.radiomap.alerts.blindness import Blindness, causes_of_blindness, follow_blindness
from streamrm.radiomap.alerts.events import Event, feed_event
from streamrm.radiomap.alerts.hotspots import HotspotRound, hotspot_event
from streamrm.radiomap.alerts.matching import Followed
from streamrm.radiomap.alerts.passes import PassLog, end_passes, follow_passes
from streamrm.radiomap.alerts.watch import Watched, WatchRound, recovery
from streamrm.radiomap.alerts.window import AlertWindow
from streamrm.radiomap.hotspot import Hotspot
from streamrm.radiomap.update import Update
from streamrm.reports.records import Feed
from streamrm.times import NS_PER_S, from_rfc3339, to_rfc3339

_DOUBTED_WINDOWS = 2  # by which, with the lateness, a live silence can exceed the gap between windows


class AlertState(msgspec.Struct, frozen=True, kw_only=True):
    """All that a feed's alerts remember between windows. It is part of the stored state."""

    last_end_ns: int | None = None
    stale: bool = False
    hotspot_count: int = 0
    hotspots: tuple[Followed, ...] = ()
    watch: dict[str, Watched] = {}
    passes: PassLog = PassLog()
    blindness: dict[str, Blindness] = {}  # by cause


_Outcome = tuple[AlertState, tuple[Event, ...]]


def mark_stale(state: AlertState, feed: Feed, now_ns: int, why: str | None = None) -> _Outcome:
    """Announces silence, once, and leaves every open alert open.

    The event bears the last window's end, so a replay that finds the gap writes the same one.
    `now_ns` serves only for a feed that has never reported. `why` is any cause but a lack of reports.
    """
    if state.stale:
        return state, ()
    since = to_rfc3339(now_ns if state.last_end_ns is None else state.last_end_ns)
    when = "yet" if state.last_end_ns is None else f"since {since}"
    summary = f"Feed {feed.name} has had " + (f"no window {when}: {why}" if why else f"no reports {when}")
    return replace(state, stale=True), (feed_event("feed.stale", feed.name, since, summary),)


def resumption(feed: str, time: str, duration_s: float | None) -> Event:
    """The `feed.resumed` event. `duration_s` is the silence's length, or None if that is not known."""
    return feed_event("feed.resumed", feed, time, f"Feed {feed} has reports again", duration_s=duration_s)


def mark_passes_over(state: AlertState, feed: Feed) -> _Outcome:
    """Announces the end of the open passes, when no window will come to do so."""
    passes, events = end_passes(state.passes, feed)
    return replace(state, passes=passes), events


def end_alerts(state: AlertState, feed: Feed, time_ns: int, reason: str = "expired") -> _Outcome:
    """Ends every open hotspot and excess."""
    time = to_rfc3339(time_ns)
    events = (
        *(hotspot_event("cleared", each, (reason,), feed, time) for each in state.hotspots if each.announced),
        *(recovery(name, each, reason, feed, time) for name, each in state.watch.items() if each.exceeded),
    )
    return replace(state, hotspots=(), watch={}), events


def mark_silence(
    state: AlertState, feed: Feed, silent_s: float, now_ns: int, *, live: bool, why: str | None = None
) -> _Outcome:
    """All that so long a silence brings about, each thing once.

    `silent_s` is a gap between windows, or if `live` the time on the service's clock since the last report.
    That can exceed the gap which the windows will show, so the service waits longer before it ends anything.
    """
    config, rules = feed.config, feed.config.alerts
    doubt_s = _DOUBTED_WINDOWS * config.window_s + config.lateness_s
    steps: list[tuple[float, float, Callable[[AlertState], _Outcome]]] = [
        (rules.stale_after_s(config.window_s), 0.0, partial(mark_stale, feed=feed, now_ns=now_ns, why=why)),
        (rules.pass_gap_s, doubt_s, partial(mark_passes_over, feed=feed)),
    ]
    if rules.expire_s is not None and state.last_end_ns is not None:
        time_ns = state.last_end_ns + round(rules.expire_s * 1e6) * 1000
        steps.append((rules.expire_s, doubt_s, partial(end_alerts, feed=feed, time_ns=time_ns)))
    events: tuple[Event, ...] = ()
    for after_s, longer_s, step in sorted(steps, key=lambda each: each[0] + each[1]):  # the live order
        if silent_s >= after_s + live * longer_s:
            state, more = step(state)
            events += more
    return state, events


def _after_gap(state: AlertState, update: Update, feed: Feed) -> _Outcome:
    start_ns, gap_s = from_rfc3339(update.window_start), None
    events: tuple[Event, ...] = ()
    if state.last_end_ns is not None and start_ns >= state.last_end_ns:
        gap_s = (start_ns - state.last_end_ns) / NS_PER_S
        state, events = mark_silence(state, feed, gap_s, start_ns, live=False)
    elif state.last_end_ns is not None:  # time has gone back, and nothing that is open can be dated any more
        state, events = end_alerts(state, feed, start_ns)
        state, passes = mark_passes_over(state, feed)
        state, events = replace(state, passes=PassLog()), events + passes
    if state.stale:
        events += (resumption(feed.name, update.window_end, gap_s),)
    return state, events


def advance_alerts(
    state: AlertState, update: Update, feed: Feed
) -> tuple[AlertState, tuple[Hotspot, ...], tuple[Event, ...]]:
    """The new state, the hotspots that are open after this window, and the window's events."""
    state, silence_events = _after_gap(state, update, feed)
    window = AlertWindow(update, from_rfc3339(update.window_end), feed.config.alerts)
    hotspots, watch = HotspotRound(window, feed, state.hotspot_count), WatchRound(window, feed)
    followed, watched = hotspots.advance(state.hotspots), watch.advance(state.watch)
    passes, pass_events = follow_passes(state.passes, update, feed)
    return (
        AlertState(
            last_end_ns=window.end_ns,
            hotspot_count=hotspots.count,
            hotspots=followed,
            watch=watched,
            passes=passes,
            blindness=state.blindness,
        ),
        tuple(each.hotspot for each in followed if each.announced),
        (*silence_events, *hotspots.events, *watch.events, *pass_events),
    )


def advance_blindness(state: AlertState, update: Update, feed: Feed, *, has_elements: bool) -> _Outcome:
    """Tells what this window could not see. `state` is the one that `advance_alerts` gave for it."""
    window = AlertWindow(update, from_rfc3339(update.window_end), feed.config.alerts)
    alerts = [each.evidence for each in state.hotspots if each.announced]
    alerts += [each.evidence for each in state.watch.values() if each.exceeded]
    causes = causes_of_blindness(window, alerts, has_elements)
    blindness, events = follow_blindness(state.blindness, causes, window)
    return replace(state, blindness=blindness), tuple(events)
