"""From the broker to the journals: validate, write, and only then acknowledge."""

import asyncio
import logging
import time
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from typing import Any
from zlib import crc32

from paho.mqtt.client import MQTTMessage
from redis.exceptions import OutOfMemoryError, ResponseError

from streamrm.config.feed import FeedConfig
from streamrm.config.servers import ServiceConfig
from streamrm.errors import StreamrmError
from streamrm.quoting import LONGEST_QUOTE
from streamrm.reports.messages import MessageReader
from streamrm.reports.outcomes import OUTCOMES, Rejection
from streamrm.service.connections import REDIS_ERRORS, pauses_s
from streamrm.service.context import ServiceContext
from streamrm.service.intake.probe import Probe
from streamrm.service.intake.reception import Reception
from streamrm.service.intake.subscription import Subscription, subscribe
from streamrm.service.intake.transport import Refused
from streamrm.service.leases import Lease
from streamrm.service.logs import Throttle
from streamrm.service.secrets import describe
from streamrm.service.storage.journal import Batch, Journal
from streamrm.service.storage.keys import FeedKeys, intake_lease
from streamrm.service.tasks import until_first_ends

log = logging.getLogger(__name__)

_TRICKLE_MESSAGES = 10  # below any broker's in-flight limit, so gathering more costs no throughput
_GATHER_S = 0.01
_GRACE_SILENCES = 3  # after an outage, stations take their own time to reconnect
_SHED_AFTER_S = 30.0
_DRAIN_S, _DRAIN_POLL_S = 3.0, 0.05
_SHOW_S = 0.25
_MARK_AGAIN_S = 1.0  # after Redis has refused the mark of a silence


def quiet_s(feed: FeedConfig, service: ServiceConfig) -> float:
    """For how long a feed must be silent before its open windows close."""
    return feed.window_s + max(service.silence_s, feed.lateness_s)


def _topic(message: MQTTMessage) -> str:
    try:
        return message.topic
    except UnicodeDecodeError:
        return ""


class Intake:
    """The intake role: one subscription, for all the feeds."""

    def __init__(self, context: ServiceContext, *, embedded_broker: bool = False) -> None:
        self._config = context.config
        self._metrics = context.metrics
        self._redis: Any = context.redis
        self._feeds, self._reader = context.feeds, MessageReader(context.feeds)
        self._journals = {feed: Journal(context.redis, feed) for feed in [*context.feeds, ""]}
        self._throttle = Throttle()
        self._connections = 0
        self._busy = False
        self._written: dict[str, set[int]] | None = None  # receipts from before this connection, by feed
        self._silence_due_s = dict.fromkeys(context.feeds, 0.0)
        self.subscribed = False
        mqtt = self._config.mqtt
        self.client_id = mqtt.intake_id(context.replica.name)
        share = f"$share/{mqtt.shared_group}/" if mqtt.shared_group else ""
        self._filters = [share + topic_filter for topic_filter in self._reader.topic_filters]
        self._topics = " ".join(self._filters)
        self._lease = Lease(
            context.redis,
            intake_lease(self.client_id),
            context.replica,
            self._config.service.takeover_s,
            context.feeds,
        )
        self._probe = Probe(mqtt, lambda: self._connections * self.subscribed)
        self._reception = Reception(context, self.client_id, embedded_broker)
        self._metrics.expect_reports(context.feeds, [*OUTCOMES, "lost"])
        self._metrics.expect_reports([""], ["unknown_feed"])

    def is_ready(self) -> bool:
        """Whether a station could connect now, and its report would reach a journal through some intake."""
        if self._lease.held is False:
            return not self._lease.is_with_stranger
        return self.subscribed and not (self._probe.trouble or self._reception.has_rival)

    def caveat(self) -> str:
        """For `/readyz`: why reports may not be arriving, or an empty string."""
        if unserved := self._lease.unserved_feeds:
            return (
                f"a process without the feed {min(unserved)!r} reads as mqtt.client_id {self.client_id!r}: "
                "if that is another deployment, give each its own id"
            )
        caveats = [self._probe.trouble, *self._reception.caveats()] if self._lease.held else []
        return "; ".join(filter(None, caveats))

    async def run(self) -> None:
        """Reads the broker whenever no other process does so under the same id."""
        await until_first_ends(self._lease.run(self._read_broker), self._probe.run(), self._show_state())

    async def _show_state(self) -> None:
        while True:
            if self._lease.unserved_feeds and self._throttle.allows("lease"):
                log.error("intake stands by", extra={"cause": self.caveat()})
            if self._lease.held:
                self._metrics.connected.labels("mqtt").set(self.subscribed and not self._probe.trouble)
            elif self._lease.held is False:  # a standby is not meant to be connected
                with suppress(KeyError):
                    self._metrics.connected.remove("mqtt")
            await asyncio.sleep(_SHOW_S)

    async def _read_broker(self) -> None:
        """Reconnects for good, unless the broker refuses the very first login."""
        broker = str(self._config.mqtt.address)
        pauses = pauses_s()
        while True:
            try:
                async with subscribe(self._config.mqtt, self.client_id, self._filters) as subscription:
                    await self._serve(subscription)
            except OSError as error:
                if isinstance(error, Refused) and not self._connections:
                    raise StreamrmError(f"cannot use the broker at {broker}: {describe(error)}") from None
                if self._throttle.allows("broker", self._connections) and not self._reception.has_rival:
                    log.warning(
                        "no connection to the broker", extra={"broker": broker, "error": describe(error)}
                    )
                self._reception.note_failure(error, self.subscribed)
                if self.subscribed:
                    pauses = pauses_s()
            finally:
                self._set_subscribed(False)
            await asyncio.sleep(next(pauses))

    async def drain(self) -> None:
        """Waits, though not for long, until the broker has nothing more."""
        deadline_s = time.monotonic() + _DRAIN_S
        await asyncio.sleep(_DRAIN_POLL_S)
        while self.subscribed and self._busy and time.monotonic() < deadline_s:  # noqa: ASYNC110
            await asyncio.sleep(_DRAIN_POLL_S)

    def _set_subscribed(self, subscribed: bool) -> None:
        self.subscribed = subscribed
        self._metrics.connected.labels("mqtt").set(subscribed)

    async def _serve(self, subscription: Subscription) -> None:
        self._written = None
        while True:
            messages = await subscription.receive()
            if subscription.subscribed and not self.subscribed:
                self._connections += 1
                self._set_subscribed(True)
                log.info("subscribed", extra={"topics": self._topics, "client_id": self.client_id})
                self._reception.note_subscription(subscription)
            self._busy = bool(messages)
            if messages:
                self._reception.note_messages()
                await self._journal(messages)
                subscription.acknowledge(messages)
            await self._reception.review(self._topics)
            await self._mark_silences(subscription)
            if 0 < len(messages) < _TRICKLE_MESSAGES:
                await asyncio.sleep(_GATHER_S)

    async def _journal(self, messages: Sequence[MQTTMessage]) -> None:
        """Does not return before Redis has them. Meanwhile the broker queues."""
        batches = None
        began_s = time.monotonic()
        for pause_s in pauses_s():
            try:
                if batches is None:
                    await self._load_receipts(messages)
                    batches = self._sort(messages)
                return await self._write(batches)
            except REDIS_ERRORS as error:
                if self._throttle.allows("journal"):
                    log.error("cannot write the journal: intake waits", extra={"error": describe(error)})
                if isinstance(error, OutOfMemoryError) and time.monotonic() - began_s > _SHED_AFTER_S:
                    await self._shed()
            await asyncio.sleep(pause_s)

    async def _load_receipts(self, messages: Sequence[MQTTMessage]) -> None:
        if self._written is None and any(message.dup for message in messages):
            written: dict[str, set[int]] = defaultdict(set)
            for feed, journal in self._journals.items():
                try:
                    written[feed] = await journal.receipts(self.client_id)
                except ResponseError as error:
                    if "WRONGTYPE" not in str(error):
                        raise
            self._written = written

    def _sort(self, messages: Sequence[MQTTMessage]) -> dict[str, Batch]:
        """By feed, and without what was written before the connection or the process ended."""
        batches: defaultdict[str, Batch] = defaultdict(Batch.empty)
        now_ns = time.time_ns()
        self._reader.follow(self._feeds)
        for message in messages:
            topic, payload = _topic(message), bytes(message.payload)
            receipt = message.mid << 32 | crc32(payload, crc32(topic.encode()))
            for item in self._reader.read(topic, payload, now_ns):
                if message.retain:  # an old message, which the broker hands to every new subscription
                    item = Rejection(item.feed, "ignored", "it was retained")
                if message.dup and self._written and receipt in self._written[item.feed]:
                    continue
                batch = batches[item.feed]
                if not batch.receipts or batch.receipts[-1] != receipt:
                    batch.receipts.append(receipt)
                if isinstance(item, Rejection):
                    batch.rejected[item.outcome] = batch.rejected.get(item.outcome, 0) + 1
                    self._log_rejection(item, topic)
                else:
                    batch.reports.append(item)
        return dict(batches)

    def _log_rejection(self, rejection: Rejection, topic: str) -> None:
        feed, outcome = rejection.feed, rejection.outcome
        if outcome != "ignored" and self._throttle.allows(feed, outcome):
            fields = {
                "feed": feed,
                "outcome": outcome,
                "topic": topic[:LONGEST_QUOTE],
                "detail": rejection.detail,
            }
            if outcome == "unknown_feed":
                fields["client_id"] = self.client_id
                fields["hint"] = "if it is another deployment's, the two must not share mqtt.client_id"
            log.warning("rejected a report", extra=fields)

    async def _write(self, batches: dict[str, Batch]) -> None:
        """Removes each batch once it is written."""
        results = await asyncio.gather(
            *(self._write_batch(feed, batches) for feed in list(batches)), return_exceptions=True
        )
        for error in filter(None, results):
            raise error

    async def _write_batch(self, feed: str, batches: dict[str, Batch]) -> None:
        limit = self._config.service.max_backlog_reports
        try:
            refused = await self._journals[feed].append(batches[feed], self.client_id, limit)
        except ResponseError as error:
            if "WRONGTYPE" not in str(error) or list(self._feeds) == [feed]:
                raise
            refused = 0
            await self._give_up(feed, batches[feed])
        for outcome, count in batches.pop(feed).rejected.items():
            self._metrics.reports.labels(feed, outcome).inc(count)
        if refused:
            self._metrics.reports.labels(feed, "overflow").inc(refused)
            if self._throttle.allows(feed, "backlog"):
                log.error(
                    "service.max_backlog_reports is reached: dropping new reports", extra={"feed": feed}
                )

    async def _give_up(self, feed: str, batch: Batch) -> None:
        """Waiting would not mend a damaged key, and would hold up every other feed."""
        with suppress(ResponseError):  # the counts may be what is damaged
            for outcome, count in (batch.rejected | {"lost": len(batch.reports)}).items():
                await self._redis.hincrby(FeedKeys(feed).counts, outcome, count)
        self._metrics.reports.labels(feed, "lost").inc(len(batch.reports))
        if self._throttle.allows(feed, "damage"):
            fields = {"feed": feed, "keys": FeedKeys(feed).named("*")}
            log.error(
                "a key in Redis is of the wrong type: its feed loses reports until it goes", extra=fields
            )

    async def _shed(self) -> None:
        """Processed reports go only when later ones are processed, so a full Redis would stay full."""
        for feed, journal in self._journals.items():
            with suppress(*REDIS_ERRORS):
                if await journal.shed_processed():
                    log.warning(
                        "Redis is full: dropped the journal's processed reports", extra={"feed": feed}
                    )

    async def _mark_silences(self, subscription: Subscription) -> None:
        """A feed is silent only if its reports could have come: an outage must not cut a window short."""
        grace = _GRACE_SILENCES if subscription.resumed or self._connections > 1 else 1
        for feed, due_s in self._silence_due_s.items():
            if subscription.heard_s < due_s:
                continue
            needed_s = quiet_s(self._config.feeds[feed], self._config.service)
            if subscription.steady_s < max(needed_s, grace * self._config.service.silence_s):
                continue
            unheard_s = time.monotonic() - subscription.heard_s
            try:
                left_s = await self._journals[feed].mark_silence(needed_s + unheard_s)
            except REDIS_ERRORS:
                left_s = _MARK_AGAIN_S
            self._silence_due_s[feed] = subscription.heard_s + min(left_s, needed_s)
