"""One connection to the broker, on which a message is acknowledged only when the caller says so.

paho speaks MQTT and asyncio owns the socket. Connecting therefore never blocks the loop, reading pauses
by itself while the caller is busy, and one system call carries many messages or acknowledgements.
"""

import asyncio
import io
import time
from collections import deque
from collections.abc import AsyncIterator, Iterable, Sequence
from contextlib import asynccontextmanager
from typing import Any

from paho.mqtt.client import Client, ConnectFlags, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion, MQTTErrorCode
from paho.mqtt.reasoncodes import ReasonCode

from streamrm.config.servers import MqttConfig
from streamrm.service.connections import TIMEOUT_S
from streamrm.service.intake.transport import Refused, Stream, open_stream
from streamrm.service.secrets import read_login

_PING_S = 0.25
_HITCH_S = 2.0
_KEEPALIVE_S = 30
_READ_S = 1.0  # so that intake sees to silences even while nothing comes


class Unavailable(ConnectionError):
    """The broker says that it cannot serve a client now."""


class _Wire:
    """Stands in for paho's socket."""

    def __init__(self) -> None:
        self.incoming = io.BytesIO()
        self.outgoing = bytearray()

    def recv(self, size: int) -> bytes:
        if data := self.incoming.read(size):
            return data
        raise BlockingIOError

    def send(self, data: bytes) -> int:
        self.outgoing += data
        return len(data)

    def setblocking(self, flag: bool) -> None: ...

    def close(self) -> None: ...


class _Protocol(Client):
    """paho without its own input and output."""

    def __init__(self, client_id: str, clean: bool) -> None:
        super().__init__(
            CallbackAPIVersion.VERSION2,
            client_id,
            clean_session=clean,
            reconnect_on_failure=False,
            manual_ack=True,
        )
        self.wire = _Wire()
        self.pings_s: deque[float] = deque()  # when each unanswered one was sent
        self.heard_s = self.steady_since_s = time.monotonic()

    def _create_socket(self) -> Any:
        return self.wire

    def ping(self) -> None:
        self.pings_s.append(time.monotonic())
        self._send_pingreq()

    def _handle_pingresp(self) -> MQTTErrorCode:
        if time.monotonic() - self.heard_s > _HITCH_S:
            self.steady_since_s = time.monotonic()
        if self.pings_s:
            self.heard_s = self.pings_s.popleft()
        return super()._handle_pingresp()

    def digest(self, data: bytes) -> None:
        self.wire.incoming = incoming = io.BytesIO(data)
        while incoming.tell() < len(data):
            if (code := self.loop_read()) != MQTTErrorCode.MQTT_ERR_SUCCESS:
                raise ConnectionError(f"the broker's answer is not MQTT ({code.name})")


class Subscription:
    """Every failure is an OSError, after which the subscription is of no further use."""

    def __init__(self, stream: Stream, client_id: str, filters: Sequence[str], clean: bool) -> None:
        self.connected = self.subscribed = False
        self.qos = 1  # the lowest that the broker has granted
        self.resumed = False  # the broker had kept the session
        self._stream = stream
        self._filters = filters
        self._messages: list[MQTTMessage] = []
        self._empty_reads = 0
        self._protocol = _Protocol(client_id, clean)
        self._protocol.on_connect = self._on_connect
        self._protocol.on_subscribe = self._on_subscribe
        self._protocol.on_message = lambda _client, _data, message: self._messages.append(message)

    @property
    def heard_s(self) -> float:
        """All that the broker sent before this moment has been received."""
        return self._protocol.heard_s

    @property
    def steady_s(self) -> float:
        """For how long, up to `heard_s`, the broker has answered promptly."""
        return self._protocol.heard_s - self._protocol.steady_since_s

    async def receive(self) -> list[MQTTMessage]:
        """The messages that have arrived, in order. Waits only a moment for some."""
        try:
            async with asyncio.timeout(_READ_S):
                data = await self._stream.read()
        except TimeoutError:
            self._empty_reads += 1
            if self._empty_reads >= TIMEOUT_S:
                raise TimeoutError(f"no answer for {TIMEOUT_S:.0f} s") from None
            return []
        self._empty_reads = 0
        self._protocol.digest(data)
        self._flush()
        messages, self._messages = self._messages, []
        return messages

    def acknowledge(self, messages: Iterable[MQTTMessage]) -> None:
        """Lets the broker forget these messages."""
        for message in messages:
            self._protocol.ack(message.mid, message.qos)
        self._flush()

    def disconnect(self) -> None:
        """Says goodbye, so that the broker logs no error."""
        self._protocol.disconnect()
        self._flush()

    async def converse(self, server: MqttConfig) -> None:
        """Logs in, and then pings for good: also while nothing is read, or the broker would hang up."""
        self._protocol.username_pw_set(*read_login(server))
        self._protocol.connect(server.address.host, server.address.port, _KEEPALIVE_S)
        while True:
            self._flush()
            await asyncio.sleep(_PING_S)
            if self._protocol.is_connected():
                self._protocol.ping()

    def _flush(self) -> None:
        self._protocol.loop_write()
        outgoing = self._protocol.wire.outgoing
        if outgoing:
            self._stream.write(bytes(outgoing))
        outgoing.clear()

    def _on_connect(self, client: Client, _data: Any, flags: ConnectFlags, code: ReasonCode, _: Any) -> None:
        if code == "Server unavailable":
            raise Unavailable("the broker says that it is unavailable")
        if code.is_failure:
            raise Refused(f"{code}: check mqtt.username and its password")
        self.connected, self.resumed = True, flags.session_present
        if self._filters:
            client.subscribe([(topic_filter, 1) for topic_filter in self._filters])

    def _on_subscribe(self, _client: Client, _data: Any, _id: int, codes: list[ReasonCode], _: Any) -> None:
        for topic_filter, code in zip(self._filters, codes, strict=False):
            if code.is_failure:
                raise Refused(f"no subscription to {topic_filter} ({code}): check the broker's ACL")
            self.qos = min(self.qos, code.value)
        self.subscribed = True


@asynccontextmanager
async def subscribe(
    server: MqttConfig, client_id: str, filters: Sequence[str], *, clean: bool = False
) -> AsyncIterator[Subscription]:
    """Connects and starts to log in. `receive` then completes the login and the subscription."""
    async with asyncio.timeout(TIMEOUT_S):
        stream = await open_stream(server)
    subscription = Subscription(stream, client_id, filters, clean)
    conversation = asyncio.create_task(subscription.converse(server))
    try:
        yield subscription
    finally:
        conversation.cancel()
        stream.abort()
