"""Who has subscribed to what, and the messages that wait for each."""

from collections import defaultdict, deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any, Protocol

import msgspec
from paho.mqtt.client import topic_matches_sub
from paho.mqtt.matcher import MQTTMatcher

from streamrm.service.embedded.broker.packets import LAST_PACKET_ID, SHARED, Login, Message, unshared
from streamrm.versions import refuse_later

QUEUE_BYTES = 128 * 1024 * 1024  # for each client
_RETAINED_BYTES = 16 * 1024 * 1024
_SAVED_VERSION = 1


class ClientLink(Protocol):
    """What a session needs of its client's connection."""

    def wake(self) -> None:
        """Says that the queue has something to send."""

    def close(self) -> None:
        """Hangs up."""


class Session:
    """One client's subscriptions and queue, which may outlast its connection."""

    def __init__(self, client_id: str) -> None:
        self.client_id = client_id
        self.lasting = False
        self.link: ClientLink | None = None
        self.filters: dict[str, int] = {}  # with the QoS granted
        self.queue: deque[Message] = deque()
        self.queued_bytes = 0
        self.in_flight: dict[int, Message] = {}  # by packet id, in the order sent
        self.last_id = 0
        self.unreleased: set[int] = set()  # ids of its QoS 2 messages, which must not be taken twice

    def put(self, message: Message) -> None:
        """Queues a message, and wakes the connection if there is one."""
        self.queue.append(message)
        self.queued_bytes += message.held_bytes
        if self.link:
            self.link.wake()

    def pop(self) -> Message:
        """Takes the oldest message from the queue."""
        message = self.queue.popleft()
        self.queued_bytes -= message.held_bytes
        return message

    def next_id(self) -> int:
        """A packet id that no unacknowledged message has."""
        while True:
            self.last_id = self.last_id % LAST_PACKET_ID + 1
            if self.last_id not in self.in_flight:
                return self.last_id


class _Saved(msgspec.Struct):
    """Intake's session, from one life of the broker to the next."""

    version: int
    filters: dict[str, int]
    queue: list[Message]
    in_flight: dict[int, Message]
    last_id: int


class Router:
    """Intake's session is the one that must lose nothing. Another client's loses its oldest when full."""

    def __init__(self, intake_id: str) -> None:
        self.intake = Session(intake_id)
        # Until intake has said what it wants, everything is kept for it.
        self._early: Session | None = Session(intake_id) if intake_id else None
        self._sessions: dict[str, Session] = {}
        self._matcher: Any = MQTTMatcher()  # type: ignore[no-untyped-call]
        self._retained: dict[str, Message] = {}
        self._retained_bytes = 0

    @property
    def is_full(self) -> bool:
        """No message may be taken, since intake could not be given it."""
        return self.intake.queued_bytes + (self._early.queued_bytes if self._early else 0) >= QUEUE_BYTES

    def open(self, login: Login, link: ClientLink) -> tuple[Session, bool]:
        """Takes the client's session from any earlier connection. Also says whether there was one."""
        if (earlier := self._sessions.get(login.client_id)) and earlier.link:
            earlier.link.close()
        if login.clean_start and (earlier := self._sessions.get(login.client_id)):
            self._end(earlier)
        resumed = login.client_id in self._sessions
        session = self._sessions.setdefault(login.client_id, Session(login.client_id))
        session.link, session.lasting = link, login.lasting
        if login.client_id == self.intake.client_id:
            self.intake = session
        return session, resumed

    def leave(self, session: Session) -> None:
        """After a disconnection. Only a lasting session goes on."""
        session.link = None
        if not session.lasting:
            self._end(session)

    def _end(self, session: Session) -> None:
        for topic_filter in list(session.filters):
            self.unsubscribe(session, topic_filter)
        del self._sessions[session.client_id]
        if session is self.intake:
            self.intake = Session(session.client_id)

    def subscribe(self, session: Session, topic_filter: str, qos: int) -> None:
        """Adds the filter, or changes its QoS."""
        session.filters[topic_filter] = qos
        subscribers = self._subscribers(topic_filter)[topic_filter]
        if session not in subscribers:
            subscribers.append(session)

    def unsubscribe(self, session: Session, topic_filter: str) -> None:
        """Does nothing if the session lacks the filter."""
        if session.filters.pop(topic_filter, None) is None:
            return
        by_filter = self._subscribers(topic_filter)
        by_filter[topic_filter].remove(session)
        if not by_filter[topic_filter]:
            del by_filter[topic_filter]
        if not by_filter:
            del self._matcher[unshared(topic_filter)]

    def _subscribers(self, topic_filter: str) -> defaultdict[str, deque[Session]]:
        """Of this filter and of its shared forms."""
        with suppress(KeyError):
            return self._matcher[unshared(topic_filter)]  # type: ignore[no-any-return]
        self._matcher[unshared(topic_filter)] = by_filter = defaultdict[str, deque[Session]](deque)
        return by_filter

    def catch_up(self, session: Session, wants_retained: list[str]) -> None:
        """After a subscription, hands over what was published before it."""
        for topic_filter in wants_retained:
            for message in filter(_matching([topic_filter]), self._retained.values()):
                session.put(message._replace(qos=min(message.qos, session.filters[topic_filter])))
        if session is self.intake and self._early:
            early, self._early = self._early, None
            for message in filter(_matching(list(session.filters)), early.queue):
                session.put(message)

    def publish(self, message: Message) -> None:
        """Queues the message once for each subscriber, at the highest QoS of its filters that match."""
        if message.retain:
            self._retain(message)
        if message.retain or message.qos > 1:
            message = message._replace(retain=False, qos=min(message.qos, 1))
        if self._early:
            self._early.put(message)
        for session, qos in dict(sorted(self._takers(message.topic), key=lambda taker: taker[1])).items():
            session.put(message if message.qos <= qos else message._replace(qos=qos))
            while session is not self.intake and session.queued_bytes > QUEUE_BYTES:
                session.pop()

    def _takers(self, topic: str) -> Iterator[tuple[Session, int]]:
        for by_filter in self._matcher.iter_match(topic):
            for topic_filter, sessions in by_filter.items():
                if topic_filter.startswith(SHARED):
                    sessions.rotate()
                    sessions = [next((each for each in sessions if each.link), sessions[0])]
                for session in sessions:
                    yield session, session.filters[topic_filter]

    def _retain(self, message: Message) -> None:
        if earlier := self._retained.pop(message.topic, None):
            self._retained_bytes -= earlier.held_bytes
        if message.payload:
            self._retained[message.topic] = message
            self._retained_bytes += message.held_bytes
        while self._retained_bytes > _RETAINED_BYTES:
            self._retained_bytes -= self._retained.pop(next(iter(self._retained))).held_bytes

    def save(self) -> bytes:
        """Intake's session, for `restore` in the broker's next life."""
        intake = self.intake
        queue = list((self._early or intake).queue)
        return msgspec.msgpack.encode(
            _Saved(_SAVED_VERSION, intake.filters, queue, intake.in_flight, intake.last_id)
        )

    def restore(self, data: bytes) -> None:
        """Raises ValueError for data that is damaged or of a later release."""
        saved = msgspec.msgpack.decode(data, type=_Saved)
        refuse_later("it", saved.version, _SAVED_VERSION)
        intake = self.intake
        if saved.filters:
            self._early, self._sessions[intake.client_id] = None, intake
            intake.lasting, intake.in_flight, intake.last_id = True, saved.in_flight, saved.last_id
        for topic_filter, qos in saved.filters.items():
            self.subscribe(intake, topic_filter, qos)
        for message in saved.queue:
            (self._early or intake).put(message)


def _matching(filters: list[str]) -> Callable[[Message], bool]:
    return lambda message: any(topic_matches_sub(unshared(each), message.topic) for each in filters)
