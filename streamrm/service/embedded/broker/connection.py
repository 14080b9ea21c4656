"""One client's conversation with the broker. Whatever it sends can end only this connection."""

import asyncio
import logging
import time
import uuid
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import cast

from paho.mqtt.packettypes import PacketTypes

from streamrm.quoting import LONGEST_QUOTE
from streamrm.service.embedded.broker import packets
from streamrm.service.embedded.broker.packets import Answer, Fields, Message, packet
from streamrm.service.embedded.broker.sessions import Router, Session

log = logging.getLogger(__name__)

_LOGIN_S = 10.0
_KEEPALIVES = 1.5  # of silence that end a connection, as MQTT prescribes
_IN_FLIGHT = 1000
_WRITE_BYTES = 256 * 1024  # to one client, before the others have their turn
_REFUSED_FILTER = 0x80
_WITH_WILL = b"\x04"  # the reason of an MQTT 5 client that leaves, and wants its will sent
_FULL = "intake is too far behind, and the queue is full: see whether Redis can be written"


@dataclass
class Broker:
    """What all connections share."""

    router: Router
    max_clients: int
    connections: set["Connection"] = field(default_factory=set)

    def obstacle(self) -> str | None:
        """Why no station can be served now."""
        if len(self.connections) > self.max_clients:
            return (
                f"the limit on open files allows only {self.max_clients:,} connections: "
                "raise it with `ulimit -n`, or systemd's LimitNOFILE"
            )
        return _FULL if self.router.is_full else None


class Connection(asyncio.Protocol):
    """Reads a client's packets, and writes it its session's queue as fast as it acknowledges."""

    def __init__(self, broker: Broker) -> None:
        self._broker, self._router = broker, broker.router
        self._incoming, self._outgoing = bytearray(), bytearray()
        self._session: Session | None = None
        self._will: Message | None = None
        self._v5 = self._woken = self._paused = False
        self._window = _IN_FLIGHT
        self._patience_s = _LOGIN_S  # 0 is without end
        self._heard_s = time.monotonic()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        """Counts towards the limit on clients from now, before any login."""
        self._transport = cast(asyncio.Transport, transport)
        self._broker.connections.add(self)

    def connection_lost(self, error: Exception | None) -> None:
        """The client has gone, with or without a goodbye."""
        self.close()

    def pause_writing(self) -> None:
        """The socket is full, so messages stay in the session's queue."""
        self._paused = True

    def resume_writing(self) -> None:
        """The socket has room again."""
        self._paused = False
        self.wake()

    @property
    def is_overdue(self) -> bool:
        """Silent for 1.5 times its keep-alive, as MQTT allows, or too slow to log in."""
        return 0 < self._patience_s < time.monotonic() - self._heard_s

    def close(self) -> None:
        """Leaves the session, and publishes the client's will if it still has one."""
        if self not in self._broker.connections:
            return
        self._broker.connections.remove(self)
        self._write()
        self._transport.abort()
        if session := self._session:
            self._session = None
            self._router.leave(session)
            if self._will:
                self._router.publish(self._will)

    def data_received(self, data: bytes) -> None:
        """Handles each whole packet. A faulty one ends the connection."""
        self._heard_s = time.monotonic()
        self._incoming += data
        try:
            while self in self._broker.connections and (found := packets.pop_packet(self._incoming)):
                self._handle(*found)
        except Exception as error:
            client = self._session.client_id[:LONGEST_QUOTE] if self._session else ""
            log.warning("dropped the client %r: %s", client, error)
            self.close()
        self._flush()

    def wake(self) -> None:
        """Sends what is queued, on the event loop's next turn."""
        if not self._woken:
            self._woken = True
            asyncio.get_running_loop().call_soon(self._flush)

    def _flush(self) -> None:
        self._woken = False
        session = self._session
        while session and session.queue and len(session.in_flight) < self._window and not self._paused:
            if len(self._outgoing) > _WRITE_BYTES:
                self.wake()
                break
            message, packet_id = session.pop(), 0
            if message.qos:
                session.in_flight[packet_id := session.next_id()] = message
            self._outgoing += packets.publish(message, packet_id, self._v5)
        self._write()

    def _write(self) -> None:
        if self._outgoing and not self._transport.is_closing():
            self._transport.write(bytes(self._outgoing))
        self._outgoing.clear()

    def _handle(self, kind: int, flags: int, body: bytes) -> None:
        fields = Fields(body, self._v5)
        if self._session is None and kind == PacketTypes.CONNECT:
            self._on_connect(fields)
        elif self._session and kind == PacketTypes.PUBLISH:
            self._on_publish(self._session, *packets.read_message(fields, flags))
        elif self._session and kind in _HANDLERS:
            _HANDLERS[kind](self, self._session, fields)
        else:
            raise ValueError(f"a packet of type {kind} is out of place")

    def _on_connect(self, fields: Fields) -> None:
        login = packets.read_login(fields)
        self._v5 = fields.v5
        if login is None:
            return self._refuse(Answer.UNKNOWN_VERSION)
        assigned_id = "" if login.client_id else uuid.uuid4().hex
        login = login._replace(client_id=login.client_id or assigned_id)
        if login.client_id != self._router.intake.client_id and (obstacle := self._broker.obstacle()):
            log.warning(obstacle)
            return self._refuse(Answer.UNAVAILABLE)
        self._session, resumed = self._router.open(login, self)
        self._will, self._patience_s = login.will, _KEEPALIVES * login.keepalive_s
        self._window = min(_IN_FLIGHT, login.receive_maximum)
        self._outgoing += packets.connack(Answer.ACCEPTED, self._v5, resumed=resumed, assigned_id=assigned_id)
        for packet_id, message in self._session.in_flight.items():
            self._outgoing += packets.publish(message, packet_id, self._v5, again=True)

    def _refuse(self, answer: Answer) -> None:
        self._outgoing += packets.connack(answer, self._v5)
        self.close()

    def _on_publish(self, session: Session, packet_id: int, message: Message) -> None:
        if self._router.is_full:
            log.warning(_FULL)
            return self.close()  # unacknowledged, so the station keeps it
        if message.qos < 2 or packet_id not in session.unreleased:
            self._router.publish(message)
        if message.qos == 1:
            self._outgoing += packet(PacketTypes.PUBACK, packet_id.to_bytes(2))
        elif message.qos == 2:
            session.unreleased.add(packet_id)
            self._outgoing += packet(PacketTypes.PUBREC, packet_id.to_bytes(2))

    def _on_release(self, session: Session, fields: Fields) -> None:
        session.unreleased.discard(packet_id := fields.number())
        self._outgoing += packet(PacketTypes.PUBCOMP, packet_id.to_bytes(2))

    def _on_acknowledgement(self, session: Session, fields: Fields) -> None:
        session.in_flight.pop(fields.number(), None)

    def _on_subscribe(self, session: Session, fields: Fields) -> None:
        packet_id, _ = fields.take(2), fields.properties()
        granted, wants_retained = [], []
        while fields:
            topic_filter, options = fields.text(), fields.number(1)
            if not packets.is_filter(topic_filter):
                granted.append(_REFUSED_FILTER)
                continue
            # MQTT 5 asks for retained messages always (0), if the subscription is new (1), or never (2).
            is_new, handling = topic_filter not in session.filters, options >> 4 & 3
            if handling <= is_new and not topic_filter.startswith(packets.SHARED):
                wants_retained.append(topic_filter)
            granted.append(min(options & 3, 1))
            self._router.subscribe(session, topic_filter, granted[-1])
        self._outgoing += packet(PacketTypes.SUBACK, packet_id, bytes(self._v5), bytes(granted))
        self._router.catch_up(session, wants_retained)

    def _on_unsubscribe(self, session: Session, fields: Fields) -> None:
        packet_id, _ = fields.take(2), fields.properties()
        count = 0
        while fields:
            self._router.unsubscribe(session, fields.text())
            count += 1
        self._outgoing += packet(PacketTypes.UNSUBACK, packet_id, bytes(1 + count) if self._v5 else b"")

    def _on_ping(self, session: Session, fields: Fields) -> None:
        self._outgoing += packet(PacketTypes.PINGRESP)

    def _on_disconnect(self, session: Session, fields: Fields) -> None:
        if not fields.rest().startswith(_WITH_WILL):
            self._will = None
        self.close()


_HANDLERS: dict[int, Callable[[Connection, Session, Fields], None]] = {
    PacketTypes.PUBACK: Connection._on_acknowledgement,
    PacketTypes.PUBREL: Connection._on_release,
    PacketTypes.SUBSCRIBE: Connection._on_subscribe,
    PacketTypes.UNSUBSCRIBE: Connection._on_unsubscribe,
    PacketTypes.PINGREQ: Connection._on_ping,
    PacketTypes.DISCONNECT: Connection._on_disconnect,
}
