"""How a feed's reports and tables are read."""

import codecs
from typing import Literal
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import msgspec

from streamrm.config.section import Section

STATION_LEVEL = "{station}"


class FieldNames(Section, frozen=True, kw_only=True):
    """Other people's names for a report's fields: a column, or a dotted path into a JSON object."""

    time: str | None = None
    """The report's time."""
    station: str | None = None
    """The station's name."""
    power: str | None = None
    """The received power."""
    frequency_hz: str | None = None
    """The received frequency. `""` reads none."""
    frequency: str | None = None
    """The same, in `frequency_unit`."""
    frequency_error_hz: str | None = None
    """What to subtract, where the frequency field is the receiver's tuning."""
    lat_deg: str | None = None
    """The station's latitude."""
    lon_deg: str | None = None
    """Its longitude."""
    alt_m: str | None = None
    """Its height."""


class InputConfig(Section, frozen=True, kw_only=True):
    """`[feeds.NAME.input]`."""

    format: Literal["json", "telegraf", "senml", "tinygs"] = "json"
    """`json`, `telegraf`, `senml` or `tinygs`."""
    topic: str | None = None
    """Another MQTT filter to read. Left out: the format's usual one."""
    fields: FieldNames = FieldNames()
    where: dict[str, str | float | bool] = msgspec.field(default_factory=dict)
    """Fields, and the values that a record must have in them."""
    power_unit: Literal["dBm", "dBW", "W", "mW"] | None = None
    """`dBm`, `dBW`, `W` or `mW`. Left out: what the field's name says, or dBm."""
    frequency_unit: Literal["Hz", "kHz", "MHz", "GHz"] | None = None
    """`Hz`, `kHz`, `MHz` or `GHz`. Left out: what the field's name says, or Hz."""
    time_of_arrival: bool = False
    """Date a message that has no time by its arrival."""
    time_zone: str | None = None
    """Of times that name none, such as `"Europe/Berlin"`."""
    date_order: Literal["dmy", "mdy"] | None = None
    """`dmy` or `mdy`, for dates such as `06/07/2026`."""
    encoding: str | None = None
    """Of files that are not Unicode, such as `"cp1250"`."""

    def __post_init__(self) -> None:
        if self.time_zone is not None:
            check_time_zone(self.time_zone)
        if self.encoding is not None:
            check_encoding(self.encoding)
        if self.topic is not None:
            _check_topic(self.topic)
        if self.power_unit is not None and self.fields.power is None and not self.time_of_arrival:
            raise ValueError("power_unit is the unit of fields.power: name that field too")
        frequencies = [name for name in (self.fields.frequency, self.fields.frequency_hz) if name is not None]
        if len(frequencies) > 1:
            raise ValueError("fields.frequency and fields.frequency_hz name the same thing: keep one")
        if (self.frequency_unit or self.fields.frequency_error_hz) and not frequencies:
            raise ValueError(
                "frequency_unit and fields.frequency_error_hz need fields.frequency: name it too"
            )


def check_time_zone(name: str) -> None:
    """Raises ValueError unless the IANA database has it."""
    try:
        ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError(f'time_zone {name!r} is unknown: use "UTC" or a name like "Europe/Berlin"') from None


def check_encoding(name: str) -> None:
    """Raises ValueError unless it is a text encoding that can be read in pieces."""
    try:
        b"test".decode(name, "replace")
        codecs.getincrementaldecoder(name)
    except (LookupError, ValueError):
        raise ValueError(f'encoding {name!r} is unknown: use a name like "cp1250" or "shift_jis"') from None


def _check_topic(topic: str) -> None:
    levels = topic.removesuffix("/#").split("/")
    literal = "".join(level for level in levels if level not in ("+", STATION_LEVEL))
    if not topic or levels.count(STATION_LEVEL) > 1 or set(literal) & set("+#{}\0") or topic.startswith("$"):
        raise ValueError(
            'topic must be an MQTT filter such as "site/+/{station}/power": + and {station} each stand for '
            "one whole level, and # may end it"
        )
    if levels[:2] == ["streamrm", "reports"]:
        raise ValueError("topic must lie outside streamrm/reports/, which is always read: leave it out")
