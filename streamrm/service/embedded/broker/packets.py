"""MQTT's packets, as a server reads and writes them. Whatever breaks the standard raises ValueError."""

from enum import IntEnum
from typing import NamedTuple

from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from streamrm.quoting import LONGEST_QUOTE

# Above intake's own limit, so that an oversized report is counted rather than cut off.
MAX_PACKET_BYTES = 16 * 1024 * 1024
LAST_PACKET_ID = 65_535
SHARED = "$share/"
_OVERHEAD_BYTES = 200  # that Python adds to each message
_CLEAN_START, _HAS_WILL, _WILL_RETAIN = 0x02, 0x04, 0x20  # among a CONNECT's flags
_SERVER_UNAVAILABLE = 0x88  # a reason code of MQTT 5


class Answer(IntEnum):
    """To a CONNECT, by its code in MQTT 3."""

    ACCEPTED = 0
    UNKNOWN_VERSION = 1
    UNAVAILABLE = 3


class Message(NamedTuple):
    """What a PUBLISH carries."""

    topic: str
    payload: bytes
    qos: int
    retain: bool
    properties: bytes = b""  # of MQTT 5, handed on unread

    @property
    def held_bytes(self) -> int:
        """Of memory."""
        return len(self.topic) + len(self.payload) + len(self.properties) + _OVERHEAD_BYTES


class Login(NamedTuple):
    """What a CONNECT asks for."""

    client_id: str
    clean_start: bool
    lasting: bool  # the session outlives the connection
    keepalive_s: int
    receive_maximum: int
    will: Message | None


class Fields:
    """Reads a packet's body from its start."""

    def __init__(self, body: bytes, v5: bool) -> None:
        self.v5 = v5
        self._body, self._at = body, 0

    def __bool__(self) -> bool:
        return self._at < len(self._body)

    def take(self, count: int) -> bytes:
        """The next `count` bytes."""
        start, self._at = self._at, self._at + count
        if self._at > len(self._body):
            raise ValueError("a packet ends too early")
        return self._body[start : self._at]

    def number(self, size: int = 2) -> int:
        """A big-endian integer of `size` bytes."""
        return int.from_bytes(self.take(size))

    def binary(self) -> bytes:
        """Bytes that follow their two-byte length."""
        return self.take(self.number())

    def text(self) -> str:
        """UTF-8 that follows its two-byte length."""
        return self.binary().decode()

    def properties(self) -> bytes:
        """MQTT 5's properties, unparsed. Earlier versions have none."""
        if not self.v5:
            return b""
        if (found := _read_length(self._body, self._at)) is None:
            raise ValueError("a packet ends too early")
        count, self._at = found
        return self.take(count)

    def rest(self) -> bytes:
        """All that has not been read."""
        return self.take(len(self._body) - self._at)


def _read_length(data: bytes | bytearray, at: int) -> tuple[int, int] | None:
    """A variable byte integer and the place after it, or None if it is not all there."""
    length = 0
    for index, byte in enumerate(data[at : at + 4]):
        length |= (byte & 0x7F) << 7 * index
        if byte < 0x80:
            return length, at + index + 1
    if len(data) >= at + 4:
        raise ValueError("a length has over four bytes")
    return None


def _counted(data: bytes) -> bytes:
    length, head = len(data), bytearray()
    while length >= 0x80:
        head.append(length & 0x7F | 0x80)
        length >>= 7
    return bytes([*head, length]) + data


def pop_packet(buffer: bytearray) -> tuple[int, int, bytes] | None:
    """Removes the first packet, if it is whole, and gives its type, flags and body."""
    if (found := _read_length(buffer, 1)) is None:
        return None
    length, start = found
    if length > MAX_PACKET_BYTES:
        raise ValueError(f"a packet of {length:,} bytes is over the limit of {MAX_PACKET_BYTES:,}")
    if len(buffer) < start + length:
        return None
    first, body = buffer[0], bytes(buffer[start : start + length])
    del buffer[: start + length]
    return first >> 4, first & 0x0F, body


def read_login(fields: Fields) -> Login | None:
    """None for an unknown version. Any user and password will do, so they are not read."""
    version = fields.text(), fields.number(1) & 0x7F  # a bridge sets the top bit
    if version not in (("MQIsdp", 3), ("MQTT", 4), ("MQTT", 5)):
        return None
    fields.v5 = version[1] == 5
    flags, keepalive_s = fields.number(1), fields.number()
    asked = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
    if properties := fields.properties():
        asked.unpack(_counted(properties))  # type: ignore[no-untyped-call]
    client_id, clean_start, will = fields.text(), bool(flags & _CLEAN_START), None
    if flags & _HAS_WILL:
        fields.properties()
        will = Message(_topic(fields), fields.binary(), flags >> 3 & 3, bool(flags & _WILL_RETAIN))
    lasting = getattr(asked, "SessionExpiryInterval", 0) > 0 if fields.v5 else not clean_start
    receive_maximum = getattr(asked, "ReceiveMaximum", LAST_PACKET_ID)
    return Login(client_id, clean_start, lasting and bool(client_id), keepalive_s, receive_maximum, will)


def read_message(fields: Fields, flags: int) -> tuple[int, Message]:
    """With its packet id, which is 0 at QoS 0."""
    topic, qos = _topic(fields), flags >> 1 & 3
    if qos == 3:
        raise ValueError("there is no QoS 3")
    packet_id = fields.number() if qos else 0
    properties = fields.properties()
    return packet_id, Message(topic, fields.rest(), qos, bool(flags & 1), properties)


def _topic(fields: Fields) -> str:
    topic = fields.text()
    if not topic or "+" in topic or "#" in topic or "\0" in topic:
        raise ValueError(f"{topic[:LONGEST_QUOTE]!r} is no topic to publish to")
    return topic


def unshared(topic_filter: str) -> str:
    """Without the group, if it names one."""
    if topic_filter.startswith(SHARED):
        return topic_filter.removeprefix(SHARED).partition("/")[2]
    return topic_filter


def is_filter(topic_filter: str) -> bool:
    """Whether each wildcard fills a whole level, and `#` only the last."""
    *first, last = levels = unshared(topic_filter).split("/")
    plain = (level for level in levels if level not in ("+", "#"))
    return bool(first or last) and "#" not in first and not any("+" in each or "#" in each for each in plain)


def packet(kind: int, *parts: bytes, flags: int = 0) -> bytes:
    """The parts behind a fixed header with their length."""
    return bytes([kind << 4 | flags]) + _counted(b"".join(parts))


def connack(answer: Answer, v5: bool, *, resumed: bool = False, assigned_id: str = "") -> bytes:
    """The answer to a login. `assigned_id` is for a client that gave none."""
    if not v5:
        return packet(PacketTypes.CONNACK, bytes([resumed, answer]))
    offered = Properties(PacketTypes.CONNACK)  # type: ignore[no-untyped-call]
    offered.MaximumPacketSize, offered.SubscriptionIdentifierAvailable = MAX_PACKET_BYTES, 0
    if assigned_id:
        offered.AssignedClientIdentifier = assigned_id
    code = _SERVER_UNAVAILABLE if answer else 0
    return packet(PacketTypes.CONNACK, bytes([resumed, code]), offered.pack())  # type: ignore[no-untyped-call]


def publish(message: Message, packet_id: int, v5: bool, *, again: bool = False) -> bytes:
    """`again` sets the DUP flag, on a message that may have arrived before."""
    topic = message.topic.encode()
    return packet(
        PacketTypes.PUBLISH,
        len(topic).to_bytes(2),
        topic,
        packet_id.to_bytes(2) if message.qos else b"",
        _counted(message.properties) if v5 else b"",
        message.payload,
        flags=again << 3 | message.qos << 1 | message.retain,
    )
