"""SenML packs (RFC 8428): records that inherit a base name, time, unit and value from those before them."""

from collections.abc import Iterator
from decimal import Decimal
from typing import Any

from streamrm.config.inputs import InputConfig
from streamrm.quoting import shown
from streamrm.reports.frequency import FREQUENCY_RANGE_HZ, read_frequency_hz
from streamrm.reports.outcomes import Unusable
from streamrm.reports.units import HZ_PER, POWER_UNITS
from streamrm.reports.values import read_number
from streamrm.times import NS_PER_S

_RELATIVE_BELOW_S = 2**28
_BASES = ("bn", "bt", "bu", "bv")


def is_pack(records: list[Any]) -> bool:
    """Whether any record has SenML's numeric value, `v`."""
    return any(isinstance(record, dict) and "v" in record for record in records)


def _resolve(records: list[Any]) -> Iterator[dict[str, Any]]:
    base: dict[str, Any] = {}
    for record in records:
        if not isinstance(record, dict):
            raise Unusable(f"{shown(record)} is not a SenML record")
        if essential := next((label for label in record if label.endswith("_")), None):
            raise Unusable(f"the SenML field {shown(essential)} must be understood, and is not")
        base |= {label: record[label] for label in _BASES if label in record}
        if "v" in record:
            yield {"u": base.get("bu")} | base | record


def _sum(record: dict[str, Any], label: str, what: str) -> Decimal:
    """In decimal, so that a base time plus an offset is the very time that was meant."""
    first, second = (Decimal(repr(read_number(record.get(key, 0), what))) for key in (f"b{label}", label))
    return first + second


def _time_ns(record: dict[str, Any], now_ns: int | None) -> int:
    time_s = _sum(record, "t", "time")
    if time_s >= _RELATIVE_BELOW_S:
        return int(time_s * NS_PER_S)
    if now_ns is None:
        raise Unusable("the SenML time is relative to a moment of arrival that a file does not keep")
    return now_ns + int(time_s * NS_PER_S)


def _is_named(record: dict[str, Any], name: str) -> bool:
    return f"{record.get('bn', '')}{record.get('n', '')}".endswith(name)


def _is_power(record: dict[str, Any], config: InputConfig) -> bool:
    """Watts could as well be a power supply's, so they need the record's name."""
    if config.fields.power is None:
        return record["u"] in ("dBW", "dBm")
    return _is_named(record, config.fields.power)


def _is_frequency(record: dict[str, Any], config: InputConfig) -> bool:
    """Without a name to go by, a few hertz are the mains' or a sample rate."""
    name = config.fields.frequency if config.fields.frequency_hz is None else config.fields.frequency_hz
    if name is not None:
        return bool(name) and _is_named(record, name)
    scale = HZ_PER.get(str(record["u"]))
    return scale is not None and float(_sum(record, "v", "frequency")) * scale >= FREQUENCY_RANGE_HZ[0]


def readings(records: list[Any], config: InputConfig) -> list[dict[str, Any]]:
    """The pack's powers, each with the frequency of its own time and base name, and its other frequencies.

    Each has the position last given before it, or else first given after it.
    """
    resolved = list(_resolve(records))
    place = {record["u"]: record for record in reversed(resolved) if record["u"] in ("lat", "lon")}
    powers, lines = [], {}
    for record in resolved:
        if record["u"] in ("lat", "lon"):
            place[record["u"]] = record
        elif _is_power(record, config):
            powers.append(record | {"place": (place.get("lat"), place.get("lon"))})
        elif _is_frequency(record, config):
            lines[_stamp(record)] = record | {"place": (place.get("lat"), place.get("lon"))}
    if not powers and not lines:
        raise Unusable(
            "the SenML pack has no record in dBW, dBm or Hz, or of the name in fields.power", "ignored"
        )
    paired = [power | {"power": power, "line": lines.pop(_stamp(power), None)} for power in powers]
    return paired + [line | {"power": None, "line": line} for line in lines.values()]


def _stamp(record: dict[str, Any]) -> tuple[str, object]:
    try:
        return str(record.get("bn")), _sum(record, "t", "time")
    except Unusable:
        return "", id(record)  # it pairs with none, and is refused by itself when it is read


def read_record(
    record: dict[str, Any], config: InputConfig, now_ns: int | None
) -> tuple[int, float | None, str, tuple[object, object, object], float | None]:
    """Time, power, unit, place and frequency of one of `readings`."""
    power, unit, frequency_hz = None, "dBm", None
    if record["power"]:
        power, unit = float(_sum(record, "v", "power")), record["u"] or config.power_unit or ""
        if unit not in POWER_UNITS:
            raise Unusable(f"the SenML unit {shown(unit)} is no power: send dBW, or set input.power_unit")
    if line := record["line"]:
        line_unit = str(line["u"] or config.frequency_unit or "Hz")
        if line_unit not in HZ_PER:
            raise Unusable(f"the SenML unit {shown(line_unit)} is no frequency: send Hz")
        frequency_hz = read_frequency_hz(float(_sum(line, "v", "frequency")), line_unit)
    lat, lon = (part and float(_sum(part, "v", "position")) for part in record["place"])
    return _time_ns(record, now_ns), power, unit, (lat, lon, None), frequency_hz
