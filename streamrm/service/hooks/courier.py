"""Takes one hook through its feeds' events, one at a time, in the order of their commits."""

import asyncio
import logging
import math
import random
from contextlib import suppress

from streamrm.errors import InputError
from streamrm.service.connections import REDIS_ERRORS, REDIS_PAUSE_S
from streamrm.service.context import ServiceContext
from streamrm.service.hooks.gate import Gate, Passage
from streamrm.service.hooks.hook import Hook, decode_event
from streamrm.service.hooks.ledger import Ledger, Waiting
from streamrm.service.hooks.metrics import HookMetrics
from streamrm.service.hooks.sender import DeliveryError
from streamrm.service.logs import Throttle
from streamrm.service.secrets import describe

log = logging.getLogger(__name__)

_FIRST_BACKOFF_S = 0.25
_MOST_DOUBLINGS = 40  # beyond any `max_backoff_s`, and short of an overflow
_JITTER = (0.8, 1.0)
LEAST_ATTEMPTS = 3
_REVIEW_HELD_S = 1.0
_REVIEW_IDLE_S = 60.0
_STOPPED_PAUSE_S = 5.0


def backoff_s(failures: int, longest_s: float) -> float:
    """Doubles, with some jitter so that senders do not return to a receiver all at once."""
    doubled_s = _FIRST_BACKOFF_S * 2 ** min(failures - 1, _MOST_DOUBLINGS)
    return float(min(doubled_s, longest_s) * random.uniform(*_JITTER))


class Courier:
    """Delivers each event at least once: it retries until the event arrives or becomes a dead letter."""

    def __init__(
        self, hook: Hook, identities: set[str], context: ServiceContext, metrics: HookMetrics
    ) -> None:
        self.hook, self._identities, self._metrics = hook, identities, metrics
        self._keep_letters = context.config.service.keep_events
        self._ledgers = {feed: Ledger(context.redis, feed, hook.name, hook.identity) for feed in hook.feeds}
        self._gates = {
            feed: Gate(context.redis, feed, hook, ledger, context.config.feeds[feed].alerts)
            for feed, ledger in self._ledgers.items()
        }
        self._waiting: dict[str, Waiting] = {}
        self._stirred_feeds: set[str] = set()
        self._stirred = asyncio.Event()
        self._failures = 0  # in a row
        self._failed_event: tuple[str, tuple[int, ...]] | None = None
        self._refusals = 0  # of that event
        self._throttle = Throttle()
        self.stopped_by: str | None = None

    def stir(self, feed: str) -> None:
        """Says that a feed may have new events."""
        if feed in self._ledgers:
            self._stirred_feeds.add(feed)
            self._stirred.set()

    async def run(self) -> None:
        """Whatever goes wrong stops this hook alone, and only until it is mended."""
        while True:
            try:
                await self._open()
                while True:
                    await self._take_turn()
            except Exception as error:
                await asyncio.sleep(self._note_stop(error))

    def _note_stop(self, error: Exception) -> float:
        """Returns how long to wait."""
        facts = {"hook": self.hook.name, "error": describe(error)}
        if isinstance(error, REDIS_ERRORS) and "WRONGTYPE" not in str(error):
            if self._throttle.allows("redis"):
                log.warning("a hook waits for Redis", extra=facts)
            return REDIS_PAUSE_S
        if not isinstance(error, InputError):
            keys = " ".join(key for ledger in self._ledgers.values() for key in ledger.own_keys)
            facts["error"] += f". If what Redis keeps for it is damaged, start it afresh: DEL {keys}"
        self.stopped_by = facts["error"]
        self._metrics.failing.labels(self.hook.name).set(1)
        if self._throttle.allows("stop"):
            log.error("a hook has stopped", extra=facts)
        return min(_STOPPED_PAUSE_S, self.hook.config.max_backoff_s)

    async def _open(self) -> None:
        for feed, ledger in self._ledgers.items():
            await ledger.open(self._identities)
            await self._gates[feed].open()
            self.stir(feed)

    async def _take_turn(self) -> None:
        await self._refresh()
        if self._waiting:
            await self._handle(min(self._waiting, key=lambda feed: self._waiting[feed].order))
        elif await self._release_due():
            pass
        elif (wait_s := self._chore_in_s()) <= 0:
            await self._do_chore()
        else:
            self._note_working()
            holding = any(gate.is_holding for gate in self._gates.values())
            with suppress(TimeoutError):
                async with asyncio.timeout(min(wait_s, _REVIEW_HELD_S if holding else _REVIEW_IDLE_S)):
                    await self._stirred.wait()

    async def _release_due(self) -> bool:
        """Tries one alert that its gate no longer holds back. Returns whether there was any."""
        for feed, gate in self._gates.items():
            if passage := await gate.due():
                await self._pass(feed, passage)
                return True
        return False

    def _outstanding(self) -> int:
        """Events that the hook has taken from the stream and has yet to send."""
        return 0

    async def _refresh(self) -> None:
        feeds, self._stirred_feeds = self._stirred_feeds, set()
        self._stirred.clear()
        for feed in feeds:
            self._waiting.pop(feed, None)
            waiting, lost = await self._ledgers[feed].peek()
            if waiting:
                self._waiting[feed] = waiting
            if lost:
                self._note_lost(feed, lost)
        self._metrics.backlog.labels(self.hook.name).set(
            self._outstanding() + sum(each.backlog for each in self._waiting.values())
        )

    def _note_lost(self, feed: str, events: int) -> None:
        self._metrics.count(self.hook.name, "lost", events)
        log.error(
            "events were trimmed before a hook sent them: raise service.keep_events",
            extra={"hook": self.hook.name, "feed": feed, "events": events},
        )

    async def _handle(self, feed: str) -> None:
        """The position moves last, so a crash at any point repeats the event and never skips it."""
        ledger, waiting = self._ledgers[feed], self._waiting[feed]
        self.stir(feed)
        event = decode_event(waiting.body)
        for passage in await self._gates[feed].admit(event, waiting) if event else [Passage(waiting)]:
            if not await self._pass(feed, passage):
                return
        await ledger.pass_over(waiting)
        self._note_working()

    def _note_working(self) -> None:
        if self.stopped_by:
            log.info("a hook has started again", extra={"hook": self.hook.name})
            self.stopped_by = None
            self._metrics.failing.labels(self.hook.name).set(self._failures > 0)

    async def _pass(self, feed: str, passage: Passage) -> bool:
        """One attempt, if the hook wants the event's type. True if no more is needed."""
        event = decode_event(passage.waiting.body)
        wanted = event is None or self.hook.sender.wants(event.type)
        if wanted and not await self._settle(feed, passage.waiting):
            return False
        if passage.held_as:
            await self._gates[feed].note_passed(passage.held_as)
        return True

    async def _settle(self, feed: str, waiting: Waiting) -> bool:
        """One attempt. True if the event is now delivered or a dead letter."""
        error = await self.hook.deliver(waiting.body)
        if error is None:
            self._metrics.count(self.hook.name, "delivered")
            self._succeeded()
            return True
        self._failed(error)
        if self._failed_event != (feed, waiting.order):
            self._failed_event, self._refusals = (feed, waiting.order), 0
        self._refusals += error.refused
        too_old = waiting.age_s >= self.hook.config.give_up_s and self._failures >= LEAST_ATTEMPTS
        if not (too_old or self._refusals >= LEAST_ATTEMPTS):
            await asyncio.sleep(self._pause_s(error, self._refusals if error.refused else self._failures))
            return False
        await self._bury(feed, waiting.body, error)
        return True

    async def _bury(self, feed: str, body: bytes, error: DeliveryError) -> None:
        await self._ledgers[feed].bury(body, str(error), self._keep_letters)
        self._metrics.count(self.hook.name, "dead")
        log.error(
            "an event became a dead letter: see `streamrm hooks dead`",
            extra={"hook": self.hook.name, "feed": feed, "error": str(error)},
        )

    def _chore_in_s(self) -> float:
        """Until the work that is done only with no event waiting."""
        return math.inf

    async def _do_chore(self) -> None:
        """A plain hook has none."""

    def _pause_s(self, error: DeliveryError, failures: int) -> float:
        return max(backoff_s(failures, self.hook.config.max_backoff_s), error.retry_after_s)

    def _failed(self, error: DeliveryError) -> None:
        self._failures += 1
        self._metrics.failures.labels(self.hook.name).inc()
        self._metrics.failing.labels(self.hook.name).set(1)
        if self._failures.bit_count() == 1:  # ever more rarely
            facts = {"hook": self.hook.name, "error": str(error), "failures": self._failures}
            log.warning("a hook failed", extra=facts)

    def _succeeded(self) -> None:
        if self._failures:
            log.info("a hook works again", extra={"hook": self.hook.name})
        self._failures = 0
        self._metrics.failing.labels(self.hook.name).set(0)
