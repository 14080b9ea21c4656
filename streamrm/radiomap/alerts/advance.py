"""A feed's alerts from one window to the next, and through its silences."""

from collections.abc import Callable
from functools import partial

import msgspec
from msgspec.structs import replace

from streamrm.radiomap.alerts.events import Event, feed_event
from streamrm.radiomap.alerts.hotspots import HotspotRound, hotspot_event
from streamrm.radiomap.alerts.matching import Followed
from streamrm.radiomap.alerts.moment import Moment
from streamrm.radiomap.alerts.passes import PassLog, end_passes, follow_passes
from streamrm.radiomap.alerts.watch import Watched, WatchRound, recovery
from streamrm.radiomap.hotspot import Hotspot
from streamrm.radiomap.update import Update
from streamrm.reports.records import Feed
from streamrm.times import NS_PER_S, from_rfc3339, to_rfc3339


class AlertState(msgspec.Struct, frozen=True, kw_only=True):
    last_end_ns: int | None = None
    stale: bool = False
    hotspot_count: int = 0
    hotspots: tuple[Followed, ...] = ()
    watch: dict[str, Watched] = {}
    passes: PassLog = PassLog()


_Outcome = tuple[AlertState, tuple[Event, ...]]


def mark_stale(state: AlertState, feed: Feed, now_ns: int) -> _Outcome:
    """Announces silence, once, and leaves every open alert open.

    The event bears the last window's end, so a replay that finds the gap writes the same one.
    `now_ns` serves only for a feed that has never reported.
    """
    if state.stale:
        return state, ()
    since = to_rfc3339(now_ns if state.last_end_ns is None else state.last_end_ns)
    what = "has had no reports yet" if state.last_end_ns is None else f"has had no reports since {since}"
    return replace(state, stale=True), (
        feed_event("feed.stale", feed.name, since, f"Feed {feed.name} {what}"),
    )


def mark_passes_over(state: AlertState, feed: Feed) -> _Outcome:
    """Announces the end of the open passes, when no window will come to do so."""
    passes, events = end_passes(state.passes, feed)
    return replace(state, passes=passes), events


def _expire_alerts(state: AlertState, feed: Feed, time_ns: int) -> _Outcome:
    """Ends every open hotspot and excess."""
    time, reason = to_rfc3339(time_ns), "expired"
    events = (
        *(hotspot_event("cleared", each, (reason,), feed, time) for each in state.hotspots if each.announced),
        *(recovery(name, each, reason, feed, time) for name, each in state.watch.items() if each.exceeded),
    )
    return replace(state, hotspots=(), watch={}), events


def mark_silence(state: AlertState, feed: Feed, silent_s: float, now_ns: int, *, live: bool) -> _Outcome:
    """All that so long a silence brings about, each thing once.

    `silent_s` is a gap between windows, or if `live` the time on the service's clock since the last report.
    That can exceed the gap which the windows will show, so the service waits longer before it ends anything.
    """
    config, rules = feed.config, feed.config.alerts
    doubt_s = 2 * config.window_s + config.lateness_s
    steps: list[tuple[float, float, Callable[[AlertState], _Outcome]]] = [
        (rules.stale_after_s(config.window_s), 0.0, partial(mark_stale, feed=feed, now_ns=now_ns)),
        (rules.pass_gap_s, doubt_s, partial(mark_passes_over, feed=feed)),
    ]
    if rules.expire_s is not None and state.last_end_ns is not None:
        time_ns = state.last_end_ns + round(rules.expire_s * 1e6) * 1000
        steps.append((rules.expire_s, doubt_s, partial(_expire_alerts, feed=feed, time_ns=time_ns)))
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
    if state.stale:
        summary = f"Feed {feed.name} has reports again"
        events += (feed_event("feed.resumed", feed.name, update.window_end, summary, duration_s=gap_s),)
    return state, events


def advance_alerts(
    state: AlertState, update: Update, feed: Feed
) -> tuple[AlertState, tuple[Hotspot, ...], tuple[Event, ...]]:
    """The new state, the hotspots that are open after this window, and the window's events."""
    state, silence_events = _after_gap(state, update, feed)
    moment = Moment(update, from_rfc3339(update.window_end), feed.config.alerts)
    hotspots, watch = HotspotRound(moment, feed, state.hotspot_count), WatchRound(moment, feed)
    followed, watched = hotspots.advance(state.hotspots), watch.advance(state.watch)
    passes, pass_events = follow_passes(state.passes, update, feed)
    return (
        AlertState(
            last_end_ns=moment.end_ns,
            hotspot_count=hotspots.count,
            hotspots=followed,
            watch=watched,
            passes=passes,
        ),
        tuple(each.hotspot for each in followed if each.announced),
        (*silence_events, *hotspots.events, *watch.events, *pass_events),
    )
