"""Positions as people write them: degrees with decimals or minutes, NMEA's digits, Maidenhead locators."""

import math
import re

from streamrm.quoting import shown
from streamrm.reports.outcomes import Unusable
from streamrm.reports.units import M_PER
from streamrm.reports.values import is_blank, plain, read_number, to_float, with_decimal_point, within

_ALTITUDE_RANGE_M = (-1_000.0, 100_000.0)
_SEXAGESIMAL = re.compile(
    r"([-+]?)(\d{1,3})(?: ?(?:[°º˚:D-]|DEG) ?| )(\d\d?(?:[.,]\d+)?)"
    r"(?:(?: ?['′’´:M-] ?| )(\d\d?(?:[.,]\d+)?) ?(?:[\"″”]|['′’´]{2})?| ?['′’´M]?)",
    re.ASCII,
)
_LOCATOR = re.compile(r"[A-R]{2}\d\d(?:[A-X]{2}(?:\d\d(?:[A-X]{2})?)?)?", re.ASCII)
_LOCATOR_STEPS = (("A", 18), ("0", 10), ("A", 24), ("0", 10), ("A", 24))  # each pair's zero and base
_NO_NUMBER = ("nan", "na", "n/a", "null", "none", "-")
_NO_FIX_DEG = 1e-5  # a receiver's zero can come with a last digit set
_AIS_UNKNOWN = (91.0, 181.0)


def _read_degrees(value: object, what: str, hemispheres: str) -> float:
    if not isinstance(value, str) or to_float(value) is not None:
        return read_number(value, what)
    # In 48d30m15s the s is no hemisphere, and in 48D30M15S it may be either.
    text, sign = re.sub(r"(m ?[\d.,]+)s", r'\1"', plain(value)).upper(), 1
    if re.search(r"M ?[\d.,]+S$", text):
        raise Unusable(f"{what} {shown(value)} may end in seconds or in south: write it as 48°30'15\"S")
    if text and (letter := next((end for end in (text[-1], text[0]) if end in hemispheres), "")):
        text, sign = text.strip(f"{letter} "), 1 if letter == hemispheres[0] else -1
        if text.startswith("-"):
            raise Unusable(f"{what} {shown(value)} has both a sign and a hemisphere")
        digits = 2 if hemispheres == "NS" else 3
        text = re.sub(rf"^(\d{{{digits}}})(\d\d\.\d+),?$", r"\1 \2", text)  # NMEA's ddmm.mm
    if (parts := _SEXAGESIMAL.fullmatch(text)) and (parts[3].isdigit() or not parts[4]):
        minutes, seconds = (within(read_number(part or 0, what), what, 0, 60) for part in parts.groups()[2:])
        return sign * (-1 if parts[1] == "-" else 1) * (int(parts[2]) + minutes / 60 + seconds / 3600)
    number = to_float(with_decimal_point(text.rstrip("°º˚ ")))
    return sign * read_number(value if number is None else number, what)


def _read_altitude_m(value: object, unit: str, lat: object, lon: object) -> float:
    """Only an altitude can be in the thousands, so the row's coordinates tell what `1,234` means."""
    if not isinstance(value, str):
        return read_number(value, "alt_m") * M_PER[unit]
    if stated := re.fullmatch(r"(.*\d) ?(m|km|ft)", value.strip(), re.IGNORECASE):
        value, unit = stated[1], stated[2].lower()
    marks = [mark for mark in ",." if mark in f"{lat}{lon}"]
    if len(marks) != 1 and re.fullmatch(r"[1-9]\d?,\d{3}", value.strip()):
        raise Unusable(f"alt_m {shown(value)} can be read two ways: write it without a separator")
    return read_number(value, "alt_m", "", marks[0] if len(marks) == 1 else None) * M_PER[unit]


def read_position(
    lat: object, lon: object, alt: object, alt_unit: str = "m", *, usual_alt_m: float = 0.0
) -> tuple[float, float, float]:
    """`lat_deg`, `lon_deg` and `alt_m`. Raises Unusable."""
    lat_deg = within(_read_degrees(lat, "lat_deg", "NS"), "lat_deg", -90, 90)
    lon_deg = within(_read_degrees(lon, "lon_deg", "EW"), "lon_deg", -180, 360)
    alt_m = usual_alt_m
    if not is_blank(alt):
        alt_m = within(_read_altitude_m(alt, alt_unit, lat, lon), "alt_m", *_ALTITUDE_RANGE_M)
    return lat_deg, lon_deg - 360 * (lon_deg > 180), alt_m


def is_no_fix(lat: object, lon: object) -> bool:
    """Whether they are what a GPS receiver gives with no fix: zeros, NaNs, or AIS's 91 and 181."""
    try:
        degrees = _read_degrees(lat, "", "NS"), _read_degrees(lon, "", "EW")
    except Unusable:
        return all(str(each).strip().lower() in _NO_NUMBER for each in (lat, lon))
    return math.hypot(*degrees) < _NO_FIX_DEG or degrees == _AIS_UNKNOWN


def read_locator(text: str) -> tuple[float, float]:
    """The latitude and longitude of the middle of a Maidenhead square. Raises Unusable."""
    locator = text.strip().upper()
    if not _LOCATOR.fullmatch(locator):
        raise Unusable(f"locator {shown(text)} is no Maidenhead locator, such as JN38vh")
    east = north = 0.0  # as shares of the whole range
    size = 1.0
    for across, up, (zero, base) in zip(locator[::2], locator[1::2], _LOCATOR_STEPS, strict=False):
        size /= base
        east, north = east + size * (ord(across) - ord(zero)), north + size * (ord(up) - ord(zero))
    return round(180 * (north + size / 2) - 90, 7), round(360 * (east + size / 2) - 180, 7)
