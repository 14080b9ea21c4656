"""From the fields of one record, by whatever names they go, to a checked report."""

from typing import NamedTuple

from streamrm.config.inputs import InputConfig
from streamrm.reports.outcomes import Unusable, shown
from streamrm.reports.quorum import CLOCK_TOLERANCE_NS
from streamrm.reports.records import Feed, Report
from streamrm.reports.timestamps import TimeReader
from streamrm.reports.values import (
    POWER_UNITS,
    is_blank,
    read_name,
    read_number,
    read_position,
    read_power_dbm,
    unit_in_name,
)
from streamrm.times import to_rfc3339

LAT_NAMES = ("lat_deg", "lat", "latitude", "latitude_deg")
LON_NAMES = ("lon_deg", "lon", "longitude", "longitude_deg", "lng", "long")
ALT_NAMES = ("alt_m", "alt", "altitude", "altitude_m", "elevation_m", "height_m")
STATION_NAMES = ("station", "station_id", "station_name")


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
    power=("rss_dbm", "rss_w", "power_dbm", "rssi_dbm"),
    lat_deg=LAT_NAMES,
    lon_deg=LON_NAMES,
    alt_m=ALT_NAMES,
)
_OF_FORMAT = {
    "telegraf": Names(
        ("timestamp",),
        ("tags.station",),
        ("fields.rss_dbm", "fields.rss_w"),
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


def power_unit(name: str, config: InputConfig) -> str:
    if config.power_unit and name == config.fields.power:
        return config.power_unit
    return unit_in_name(name, POWER_UNITS) or "dBm"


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
    def __init__(self, feed: Feed, *, in_utc: bool = False) -> None:
        self._feed = feed
        self._read_time_ns = TimeReader(feed.config, in_utc=in_utc).read_ns

    def build(
        self,
        station: object,
        time: object,
        power: object,
        unit: str,
        place: tuple[object, object, object] | None,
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
        position = None
        if place is not None and not (is_blank(place[0]) and is_blank(place[1])):
            position = read_position(*place, listed.alt_m if listed else 0.0)
        elif listed is None:
            raise Unusable(
                f"station {shown(name)} is not in the table and gave no position", "unknown_station"
            )
        if now_ns is not None and time_ns > now_ns + CLOCK_TOLERANCE_NS:
            raise Unusable(f"time {to_rfc3339(time_ns)} is in the future", "future")
        return Report(self._feed.name, name, time_ns, rss_dbm, position, frequency_hz)
