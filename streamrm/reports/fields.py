"""From the fields of one record, by whatever names they go, to a checked report."""

import math
from collections.abc import Callable
from typing import NamedTuple

from streamrm.config.inputs import InputConfig
from streamrm.files.table import column_key
from streamrm.quoting import shown
from streamrm.reports.outcomes import Unusable
from streamrm.reports.positions import is_no_fix, read_position
from streamrm.reports.quorum import CLOCK_TOLERANCE_NS
from streamrm.reports.records import Feed, Report, Station
from streamrm.reports.timestamps import TimeReader
from streamrm.reports.units import POWER_SPELLINGS, is_not_absolute, power_unit_in
from streamrm.reports.values import is_blank, read_name, read_number, read_power_dbm
from streamrm.times import to_rfc3339

Advise = Callable[[str], None]  # takes a remark on how the input is read, perhaps more than once
RawPlace = tuple[object, object, object, str]  # latitude, longitude, height and the height's unit

_FAR_DEG = 5.0  # of arc: over 500 km
_DEGREES = ("_deg", "_degrees", "_dd", "_wgs84")
LAT_NAMES: tuple[str, ...] = ("lat_deg", "lat", "latitude")
LAT_NAMES += tuple(stem + end for stem in LAT_NAMES[1:] for end in (*_DEGREES, "_n", "_deg_n"))
LON_NAMES: tuple[str, ...] = ("lon_deg", "lon", "longitude", "lng", "long")
LON_NAMES += tuple(stem + end for stem in LON_NAMES[1:] for end in (*_DEGREES, "_e", "_deg_e"))
ALT_NAMES: tuple[str, ...] = ("alt_m", "alt", "altitude", "altitude_m", "elevation_m", "height_m")
ALT_NAMES += tuple(
    stem + end for stem in ("alt", "altitude", "elevation", "height") for end in ("_ft", "_feet")
)
STATION_NAMES = ("station", "station_id", "station_name")
UNIT_NAMES = ("power_unit", "unit", "units")  # of a power whose own name gives none
_POWER_NAMES = ("rss_dbm", "rss_w", "power_dbm", "rssi_dbm", "rss_dbw", "rss_mw", "power_dbw", "rssi_dbw")
# Among a message's fields, `power_w` is as likely a power supply's. A table with no other power means it.
POWER_COLUMNS = tuple(
    f"{stem}_{unit}"
    for unit in POWER_SPELLINGS
    for stem in ("rss", "rssi", "power", "rx_power", "received_power", "level", "signal", "signal_strength")
)


class Names(NamedTuple):
    """The names that each field may have, the preferred one first."""

    time: tuple[str, ...]
    station: tuple[str, ...]
    power: tuple[str, ...]
    lat_deg: tuple[str, ...]
    lon_deg: tuple[str, ...]
    alt_m: tuple[str, ...]


_USUAL = Names(
    time=("time", "time_utc", "timestamp", "timestamp_utc", "datetime"),
    station=STATION_NAMES,
    power=_POWER_NAMES,
    lat_deg=LAT_NAMES,
    lon_deg=LON_NAMES,
    alt_m=ALT_NAMES,
)
_OF_FORMAT = {
    "telegraf": Names(
        ("timestamp",),
        ("tags.station",),
        ("fields.rss_dbm", "fields.rss_w", "fields.rss_dbw", "fields.rss_mw"),
        ("fields.lat_deg",),
        ("fields.lon_deg",),
        ("fields.alt_m",),
    ),
    # NORAD is what the station was tuned for, not what it heard, and RSSI in capitals is its WiFi.
    "tinygs": Names(
        ("usec_time", "unix_GS_time"), (), ("rssi",), ("station_location.0",), ("station_location.1",), ()
    ),
}


def field_names(config: InputConfig) -> Names:
    """A configured name replaces the usual ones, but for streamrm's own: its exports must stay readable."""
    preset = _OF_FORMAT.get(config.format, Names((), (), (), (), (), ()))
    names = []
    for field, of_format, usual in zip(Names._fields, preset, _USUAL, strict=True):
        chosen = getattr(config.fields, field)
        names.append((chosen, usual[0]) if chosen else (*of_format, *usual))
    return Names(*names)


def power_unit(name: str, config: InputConfig, advise: Advise) -> str | None:
    """The setting, or else what the name says. `name` is spelt as the input has it."""
    stated = power_unit_in(name)
    if config.power_unit and column_key(name) == column_key(config.fields.power or ""):
        if stated not in (None, config.power_unit):
            advise(f"{shown(name)} is read in {config.power_unit}, as input.power_unit says, not in {stated}")
        return config.power_unit
    if is_not_absolute(name):
        advise(
            f"{shown(name)} is no absolute power, but is read as {stated or 'dBm'}: give each station's "
            "offset as gain_db in the table, and set input.power_unit"
        )
    return stated


def stated_unit(value: object) -> str:
    """The unit that a record gives in a field of its own, or else dBm."""
    return (power_unit_in(value) if isinstance(value, str) else None) or "dBm"


def matches(value: object, wanted: str | float | bool) -> bool:
    """Whether a field has the value that `where` asks for. A table's cells are all text."""
    if isinstance(wanted, bool):
        return str(value).strip().lower() == str(wanted).lower()
    if isinstance(wanted, str):
        return isinstance(value, str | int) and str(value).strip() == wanted
    try:
        return read_number(value, "") == wanted
    except Unusable:
        return False


class ReportBuilder:
    """The checks that every format shares: station, time, power and position, against one feed."""

    def __init__(self, feed: Feed, *, in_utc: bool = False, advise: Advise = lambda _: None) -> None:
        self._feed, self._advise = feed, advise
        self._read_time_ns = TimeReader(feed.config, in_utc=in_utc).read_ns

    def build(
        self,
        station: object,
        time: object,
        power: object,
        unit: str,
        place: RawPlace | None,
        now_ns: int | None,
        frequency_hz: float | None = None,
    ) -> Report:
        """Raises Unusable. Without `now_ns`, no time counts as being in the future."""
        stations = self._feed.stations
        listed = stations.get(station) if isinstance(station, str) else None
        name = listed.name if listed else read_name(station, "station")
        listed = listed or stations.get(name)
        time_ns = self._read_time_ns(time)
        rss_dbm = None if frequency_hz and is_blank(power) else read_power_dbm(power, unit)
        position = self._position(place, listed) if place else None
        if position is None and listed is None:
            raise Unusable(
                f"station {shown(name)} is not in the table and gave no position", "unknown_station"
            )
        if now_ns is not None and time_ns > now_ns + CLOCK_TOLERANCE_NS:
            raise Unusable(f"time {to_rfc3339(time_ns)} is in the future", "future")
        return Report(self._feed.name, name, time_ns, rss_dbm, position, frequency_hz)

    def _position(self, place: RawPlace, listed: Station | None) -> tuple[float, float, float] | None:
        lat, lon = place[:2]
        if is_blank(lat) and is_blank(lon):
            return None
        if is_no_fix(lat, lon):
            if listed:
                self._advise(
                    f"station {shown(listed.name)} reports no GPS fix, so its listed position serves"
                )
            return None
        position = read_position(*place, usual_alt_m=listed.alt_m if listed else 0.0)
        if listed:
            east_deg = ((position[1] - listed.lon_deg + 180) % 360 - 180) * math.cos(
                math.radians(position[0])
            )
            if math.hypot(east_deg, position[0] - listed.lat_deg) > _FAR_DEG:
                self._advise(
                    f"station {shown(listed.name)} reports a position over 500 km from its listed one: "
                    "unless it has moved, check the order and the signs of its latitude and longitude"
                )
        return position
