"""The event record, a CloudEvent."""

import uuid
from urllib.parse import quote

import msgspec

from streamrm.config.hooks import TYPE_PREFIX
from streamrm.radiomap.hotspot import Hotspot, SatelliteCause, TransmitterCause
from streamrm.radiomap.judgement import PassJudgement

SCHEMA = 1
RULED_OUT_PROBABILITY = 0.1  # a name with less is not given, and one that falls under it is withdrawn


class Causes(msgspec.Struct, frozen=True):
    """What lit a watch point in the window that ended at `time`, under the names last given."""

    time: str
    satellites: tuple[SatelliteCause, ...]
    transmitters: tuple[TransmitterCause, ...]
    unexplained_share: float

    @property
    def count(self) -> int:
        """Of satellites and transmitters. Unexplained power is not counted."""
        return len(self.satellites) + len(self.transmitters)


class WatchReading(msgspec.Struct, frozen=True, kw_only=True):
    """A watch point's excess over its threshold, as an event gives it."""

    lat_deg: float
    lon_deg: float
    threshold_dbm: float
    power_dbm: float | None  # the total
    peak_dbm: float  # the most since it was exceeded
    since: str
    # What made the peak, with its power then, and whatever else lit it last; strongest first.
    satellites: tuple[SatelliteCause, ...]
    transmitters: tuple[TransmitterCause, ...] = ()
    unexplained_share: float = 0.0  # when it was last lit
    peak: Causes | None = None  # None: the peak came under release 0.1.0, which did not record its causes


class EventData(msgspec.Struct, frozen=True, kw_only=True, omit_defaults=True):
    """An event's payload. Fields that do not apply to its type are left out."""

    schema: int
    feed: str
    summary: str
    reasons: tuple[str, ...] = ()
    duration_s: float | None = None  # of the hotspot, excess, pass or silence, so far
    hotspot: Hotspot | None = None
    other_hotspot: str | None = None  # the one that it merged into or split from
    watch: WatchReading | None = None
    pass_: PassJudgement | None = msgspec.field(default=None, name="pass")


class Event(msgspec.Struct, frozen=True, kw_only=True):
    """The CloudEvents 1.0 envelope, as hooks and the events stream receive it."""

    specversion: str = "1.0"
    id: str
    source: str
    type: str
    subject: str
    time: str
    datacontenttype: str = "application/json"
    data: EventData


def make_event(kind: str, subject: str, time: str, data: EventData) -> Event:
    """The id follows from what happened and when, so a retry, a replica and a replay agree on it."""
    source = f"/streamrm/feeds/{quote(data.feed, safe='')}"
    identity = uuid.uuid5(uuid.NAMESPACE_URL, f"{source}/{kind}/{time}/{subject}")
    return Event(
        id=str(identity), source=source, type=TYPE_PREFIX + kind, subject=subject, time=time, data=data
    )


def feed_event(kind: str, feed: str, time: str, summary: str, *, duration_s: float | None = None) -> Event:
    """An event about the feed as a whole, which is its subject."""
    data = EventData(schema=SCHEMA, feed=feed, summary=summary, duration_s=duration_s)
    return make_event(kind, feed, time, data)
