"""Says why reports may not be reaching intake, where a broker gives no error."""

import logging
import time
from contextlib import suppress
from typing import Any

from streamrm.radiomap.alerts import Event
from streamrm.radiomap.alerts.blindness import loss_event
from streamrm.service.connections import REDIS_ERRORS
from streamrm.service.context import ServiceContext
from streamrm.service.feeds.notices import Notices
from streamrm.service.intake.subscription import Subscription
from streamrm.service.logs import Throttle
from streamrm.service.storage.keys import intake_session
from streamrm.times import to_rfc3339

log = logging.getLogger(__name__)

SILENT_START_S = 10.0  # or three windows, if that is longer
_SILENT_START_WINDOWS = 3  # if those are longer
_HANG_UP_GAP_S = 10.0  # at most, between those of one quarrel
_QUARREL_S = 2.5  # longer than a standby takes to hand back
_HANG_UPS = 4
_LOSS = "broker"
_CHECK_ACL = (
    "that the broker's ACL lets this login read these topics, and them write: a broker refuses neither aloud"
)
_CHECK_EMBEDDED = "their topics, and that they are on this machine: only it can reach the embedded broker"
SHARED_LIMIT = (
    "Mosquitto forgets shared subscriptions when it restarts, and drops the reports that come before an "
    "intake is back: without mqtt.shared_group it keeps them"
)


class Reception:
    """Draws its conclusions from intake's subscriptions, hang-ups and silences."""

    def __init__(self, context: ServiceContext, client_id: str, embedded: bool) -> None:
        self._context, self._client_id, self._embedded = context, client_id, embedded
        self._mqtt = context.config.mqtt
        self._throttle = Throttle()
        self._losses = [context.metrics.losses.labels(feed, _LOSS) for feed in context.feeds]
        self._untold: dict[str, Event] = {}  # by feed, until Redis has taken them
        windows_s = [feed.window_s for feed in context.config.feeds.values()]
        self._patience_s = max(SILENT_START_S, _SILENT_START_WINDOWS * min(windows_s))
        self._subscribed_s: float | None = None  # for the first time
        self._ever_heard = self._was_away = False
        self._silent = self._at_most_once = False
        self._hang_ups, self._first_hang_up_s, self._last_hang_up_s = 0, 0.0, 0.0
        self._unchecked: Subscription | None = None

    @property
    def has_rival(self) -> bool:
        """Two clients of one id throw each other out, and each takes a part of the reports."""
        lasted = self._hang_ups >= _HANG_UPS and self._last_hang_up_s - self._first_hang_up_s > _QUARREL_S
        return lasted and time.monotonic() - self._last_hang_up_s < _HANG_UP_GAP_S

    def caveats(self) -> list[str]:
        """Each thing that seems amiss, in words for `/readyz`."""
        login = "" if self._embedded else ": the login may not be allowed to read"
        found = {
            f"another client seems to use mqtt.client_id {self._client_id!r}": self.has_rival,
            f"no message has come since the start{login}": self._silent,
            "it grants only QoS 0": self._at_most_once,
        }
        return [caveat for caveat, holds in found.items() if holds]

    def note_subscription(self, subscription: Subscription) -> None:
        """The broker has granted one. Unless it is the first, the session should have lasted."""
        again = self._subscribed_s is not None
        self._at_most_once = subscription.qos == 0
        if self._at_most_once and self._throttle.allows("qos"):
            log.warning(
                "the broker grants only QoS 0: reports are lost whenever intake is away or behind, and are "
                "in no count. Allow QoS 1 (Mosquitto's max_qos)"
            )
        if self._mqtt.shared_group and not self._embedded and (self._was_away or not again):
            log.warning(SHARED_LIMIT)
        if again and not subscription.resumed:
            self._note_loss()
        elif not again:
            self._subscribed_s, self._unchecked = time.monotonic(), subscription
        self._was_away = False

    def note_failure(self, error: OSError, was_subscribed: bool) -> None:
        """A connection has failed or ended. Quick hang-ups in a row point to a rival."""
        if not was_subscribed or isinstance(error, TimeoutError):
            self._was_away = True
            if isinstance(error, ConnectionRefusedError):  # a restart is no quarrel
                self._hang_ups = 0
            return
        now_s = time.monotonic()
        if now_s - self._last_hang_up_s > _HANG_UP_GAP_S:
            self._hang_ups, self._first_hang_up_s = 0, now_s
        self._hang_ups, self._last_hang_up_s = self._hang_ups + 1, now_s
        if self.has_rival and self._throttle.allows("rival"):
            log.error(
                "the broker keeps hanging up, as it does when two clients have one id: give each "
                "deployment its own mqtt.client_id",
                extra={"client_id": self._client_id},
            )

    def note_messages(self) -> None:
        """Some have come, so the login may read."""
        self._ever_heard, self._silent = True, False

    async def review(self, topics: str) -> None:
        """To be called often while subscribed."""
        if self._unchecked:
            await self._check_first_session(self._unchecked)
        with suppress(*REDIS_ERRORS):
            for feed, event in list(self._untold.items()):
                await Notices(self._context.redis, feed).tell([event])
                del self._untold[feed]
        waited_s = time.monotonic() - (self._subscribed_s or time.monotonic())
        if waited_s > self._patience_s and not (self._ever_heard or self._silent):
            self._silent = True
            log.warning(
                "no message has come since the start. If stations are sending, check %s",
                _CHECK_EMBEDDED if self._embedded else _CHECK_ACL,
                extra={"topics": topics, "client_id": self._client_id},
            )

    async def _check_first_session(self, subscription: Subscription) -> None:
        """Only Redis can say whether an earlier process had left a session."""
        redis: Any = self._context.redis
        key, broker = (
            intake_session(self._client_id),
            "embedded" if self._embedded else str(self._mqtt.address),
        )
        try:
            earlier = await redis.set(key, broker, get=True)
        except REDIS_ERRORS:
            return
        self._unchecked = None
        if earlier == broker.encode() and not subscription.resumed:
            self._note_loss()

    def _note_loss(self) -> None:
        now = to_rfc3339(time.time_ns() // 10**6 * 10**6)
        what = "the broker forgot intake's session, and with it any reports that it held or took meanwhile"
        self._untold = {feed: loss_event(feed, _LOSS, now, what) for feed in self._context.feeds}
        for losses in self._losses:
            losses.inc()
        log.error(
            "the broker has forgotten intake's session: any reports that it held, or took since, are lost, "
            "and in no count. Check its persistence",
            extra={"client_id": self._client_id},
        )
