"""The bytes to and from a broker: over TCP, TLS, or a WebSocket on either. Every failure is an OSError."""

import asyncio
import ssl

from wsproto import ConnectionType, WSConnection, events
from wsproto.utilities import ProtocolError

from streamrm.config.servers import MqttConfig
from streamrm.service.connections import tls_context

_READ_BYTES = 256 * 1024


class Refused(ConnectionError):
    """The broker is there, and trying again will not change its answer."""


class Stream:
    """A TCP or TLS connection."""

    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._reader, self._writer = reader, writer

    async def read(self) -> bytes:
        """Whatever has arrived. Cancelling it loses nothing."""
        if data := await self._reader.read(_READ_BYTES):
            return data
        raise ConnectionError("the broker closed the connection")

    def write(self, data: bytes) -> None:
        """Never blocks. A closed connection shows at the next read."""
        if not self._writer.is_closing():
            self._writer.write(data)

    def abort(self) -> None:
        """Closes at once, dropping what is unsent."""
        self._writer.transport.abort()


class _WebSocket(Stream):
    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        super().__init__(reader, writer)
        self._framing = WSConnection(ConnectionType.CLIENT)
        self._accepted = False

    async def open(self, host: str, path: str) -> None:
        self._send(events.Request(host=host, target=path, subprotocols=["mqtt"]))
        while not self._accepted:
            await self.read()

    async def read(self) -> bytes:
        try:
            self._framing.receive_data(await super().read())
            return b"".join(map(self._take, self._framing.events()))
        except ProtocolError as error:
            raise ConnectionError(f"the answer is no WebSocket's ({error})") from None

    def _take(self, event: events.Event) -> bytes:
        match event:
            case events.BytesMessage():
                return bytes(event.data)
            case events.AcceptConnection():
                self._accepted = True
            case events.Ping():
                self._send(event.response())
            case events.RejectConnection():
                kind = Refused if event.status_code < 500 else ConnectionError
                raise kind(f"HTTP {event.status_code} in place of a WebSocket: check the path in mqtt.url")
            case events.CloseConnection():
                raise ConnectionError("the broker closed the connection")
        return b""

    def write(self, data: bytes) -> None:
        self._send(events.BytesMessage(data))

    def _send(self, event: events.Event) -> None:
        try:
            super().write(self._framing.send(event))
        except ProtocolError:  # it is closed, as the next read will say
            self.abort()


async def open_stream(server: MqttConfig) -> Stream:
    """Connects as `mqtt.url` says. Raises Refused where a retry would not help."""
    host, port, _ = server.address
    try:
        ends = await asyncio.open_connection(host, port, ssl=tls_context(server), limit=_READ_BYTES)
    except ssl.SSLCertVerificationError as error:
        raise Refused(
            f"its certificate is not trusted ({error.verify_message}): check mqtt.ca_file"
        ) from None
    if server.websocket_path is None:
        return Stream(*ends)
    stream = _WebSocket(*ends)
    try:
        await stream.open(str(server.address), server.websocket_path)
    except BaseException:
        stream.abort()
        raise
    return stream
