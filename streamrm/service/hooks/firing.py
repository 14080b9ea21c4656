"""An Alertmanager hook's courier, which keeps what is firing there equal to the feeds' open alerts."""

import time
from functools import partial
from typing import Any, NamedTuple

import msgspec
from msgspec.structs import replace

from streamrm.radiomap.alerts import AlertState, Event, EventData
from streamrm.radiomap.alerts.events import SCHEMA, make_event
from streamrm.radiomap.alerts.wording import name_place
from streamrm.service.context import ServiceContext
from streamrm.service.hooks.alertmanager import AlertmanagerSender
from streamrm.service.hooks.courier import Courier
from streamrm.service.hooks.filters import alert_key, resolves
from streamrm.service.hooks.hook import Hook, decode_event
from streamrm.service.hooks.ledger import Waiting
from streamrm.service.hooks.metrics import HookMetrics
from streamrm.service.storage.keys import FeedKeys
from streamrm.times import to_rfc3339

# The state and the last event come from one moment, so the state is what the events up to that one say.
_READ = """#!lua flags=no-writes
local newest = redis.call('XREVRANGE', KEYS[2], '+', '-', 'COUNT', 1)[1]
local stopped = redis.call('HEXISTS', KEYS[3], 'stale')
return {newest and newest[1] or '0-0', redis.call('HGET', KEYS[1], 'state') or '', stopped}
"""


class _Alerts(msgspec.Struct):
    """The part of a stored state that matters here."""

    alerts: AlertState


class _Firing(NamedTuple):
    lasting: list[Event]
    ended: list[Event]  # each is the last that was heard of its alert


def open_alerts(feed: str, state: AlertState) -> dict[str, Event]:
    """An opening event for each, by its key."""

    def opening(kind: str, subject: str, since: str, summary: str, **facts: Any) -> Event:
        data = EventData(schema=SCHEMA, feed=feed, summary=f"{summary} since {since}", **facts)
        return make_event(kind, subject, since, data)

    events = []
    for spot in (each.hotspot for each in state.hotspots if each.announced):
        summary = f"Hotspot of {spot.peak_dbm:.1f} dBm at {name_place(spot.lat_deg, spot.lon_deg)}, open"
        events.append(opening("hotspot.appeared", spot.id, spot.since, summary, hotspot=spot))
    for name, watch in ((name, each.reading) for name, each in state.watch.items() if each.exceeded):
        summary = f"{name} has been over its {watch.threshold_dbm:g} dBm"
        events.append(opening("watch.exceeded", name, watch.since, summary, watch=watch))
    if state.stale:
        since = to_rfc3339(state.last_end_ns or time.time_ns())
        events.append(opening("feed.stale", feed, since, f"Feed {feed} has been silent"))
    return {alert_key(event): event for event in events}


class FiringCourier(Courier):
    """Between events it sends the firing alerts again, checked against the feeds' stored state."""

    def __init__(
        self, hook: Hook, identities: set[str], context: ServiceContext, metrics: HookMetrics
    ) -> None:
        super().__init__(hook, identities, context, metrics)
        assert isinstance(hook.sender, AlertmanagerSender)
        self._sender = hook.sender
        self._redis: Any = context.redis
        self._resend_due_s = 0.0

    async def _settle(self, feed: str, waiting: Waiting) -> bool:
        """An alert is noted before it is sent and forgotten after its end is, so a stop strands none."""
        ledger, event = self._ledgers[feed], decode_event(waiting.body)
        own = event if event and event.data.feed == feed else None
        if own and not resolves(own.type):
            await ledger.set_firing(alert_key(own), waiting.body)
        settled = await super()._settle(feed, waiting)
        if settled and own and resolves(own.type):
            await ledger.set_firing(alert_key(own), None)
        return settled

    def _succeeded(self) -> None:
        if self._failures:  # it may have restarted
            self._resend_due_s = 0.0
        super()._succeeded()

    def _note_lost(self, feed: str, events: int) -> None:
        super()._note_lost(feed, events)
        self._resend_due_s = 0.0

    def _chore_in_s(self) -> float:
        return self._resend_due_s - time.monotonic()

    async def _do_chore(self) -> None:
        """Tells Alertmanager again what is firing. An alert whose end is in the backlog must not be."""
        by_feed = {feed: await self._review(feed) for feed in self._ledgers}
        lasting = [event for firing in by_feed.values() for event in firing.lasting]
        ended = [event for firing in by_feed.values() for event in firing.ended]
        pause_s = self._sender.resend_s
        # An empty list is sent too: it shows a dead Alertmanager before there is an alert to miss.
        if error := await self.hook.attempt(partial(self._sender.send_all, lasting, ended)):
            self._failed(error)
            pause_s = min(pause_s, self._pause_s(error, self._failures))
        else:
            self._succeeded()
            for feed, firing in by_feed.items():
                for event in firing.ended:
                    await self._ledgers[feed].set_firing(alert_key(event), None)
        self._resend_due_s = time.monotonic() + pause_s

    async def _review(self, feed: str) -> _Firing:
        """The events that the hook missed, trimmed or older than it, are made up for from the state."""
        events = list(filter(None, map(decode_event, await self._ledgers[feed].firing())))
        still_open = await self._open_alerts(feed)
        if still_open is None:
            return _Firing(events, [])
        firing = _Firing([], [])
        for event in events:
            (firing.lasting if still_open.pop(alert_key(event), None) else firing.ended).append(event)
        firing.lasting.extend([event for event in still_open.values() if await self._take_up(feed, event)])
        return firing

    async def _open_alerts(self, feed: str) -> dict[str, Event] | None:
        """None while that is not known: an alert must never end for want of a state."""
        keys = FeedKeys(feed)
        newest, stored, stopped = await self._redis.eval(_READ, 3, keys.state, keys.events, keys.troubles)
        if not self._ledgers[feed].has_passed(newest.decode()):
            return None
        try:
            state = msgspec.msgpack.decode(stored, type=_Alerts).alerts
        except (msgspec.DecodeError, UnicodeError):
            return None
        # A feed that has stopped cannot note its own silence.
        return open_alerts(feed, replace(state, stale=state.stale or bool(stopped)))

    async def _take_up(self, feed: str, opening: Event) -> bool:
        """Whether the alert is to fire, by the hook's filters and the mutes."""
        ledger, alert, body = self._ledgers[feed], alert_key(opening), msgspec.json.encode(opening)
        if not self._sender.wants(opening.type) or await self._redis.hexists(ledger.held_key, alert):
            return False
        if not await self._gates[feed].admit(opening, Waiting((time.time_ns() // 10**6, 0), body, 0.0, 1)):
            return False
        await ledger.set_firing(alert, body)
        return True
