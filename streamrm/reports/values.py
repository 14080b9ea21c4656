"""Numbers, positions, powers and names, as programs send them and as people type them."""

import math
import re
import unicodedata
from collections.abc import Iterable

from streamrm.limits import MAX_NAME_CHARS
from streamrm.reports.outcomes import Unusable, shown

POWER_RANGE_DBM = (-300.0, 100.0)
POWER_UNITS = ("dBm", "dBW", "W", "mW")
HZ_PER = {"Hz": 1.0, "kHz": 1e3, "MHz": 1e6, "GHz": 1e9}
_ALTITUDE_RANGE_M = (-1_000.0, 100_000.0)
_PLAIN = str.maketrans(
    dict.fromkeys("−–‐‑—－", "-") | dict.fromkeys("\u00a0\u202f\u2009", " ") | {"．": ".", "\u200b": ""}
)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([., '’])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?")
_SEXAGESIMAL = re.compile(r"(-?)(\d+) ?° ?([\d.,]+) ?['′’](?: ?([\d.,]+) ?(?:[\"″”]|''))?")


def is_blank(value: object) -> bool:
    return value is None or (isinstance(value, str) and not value.strip())


def plain(text: str) -> str:
    """Without a word processor's dashes and spaces, or the apostrophe that keeps a cell as text."""
    return text.translate(_PLAIN).strip().removeprefix("'")


def unit_in_name(name: str, units: Iterable[str]) -> str | None:
    """The unit that a field's name ends in, as in `rss_w`, `Power (W)`, `level/dBW` or `powerDbm`."""
    words = re.findall(r"[^\W_]+", name.casefold())
    last = words[-1] if words else ""
    whole = (unit for unit in units if last == unit.casefold())
    joined = (unit for unit in units if len(unit) > 2 and last.endswith(unit.casefold()))
    return next(whole, None) or next(joined, None)


def with_decimal_point(text: str, decimal_mark: str | None = None) -> str:
    """In `1,234` and `1.234` the mark counts as decimal unless `decimal_mark` is the other one."""
    grouped = _GROUPED.fullmatch(text)
    if grouped:
        mark = grouped[1]
        only_mark = mark in ".," and text.count(".") + text.count(",") == 1
        if not only_mark or decimal_mark not in (None, mark):
            text = text.replace(mark, "")
    return text.replace(",", ".")


def read_number(value: object, what: str, unit: str = "", decimal_mark: str | None = None) -> float:
    number = _to_float(value)
    if isinstance(value, str) and (number is None or decimal_mark == ","):
        text = plain(value)
        if unit and text.lower().endswith(unit.lower()):
            text = text[: -len(unit)].rstrip()
        number = _to_float(with_decimal_point(text, decimal_mark))
    if number is None:
        raise Unusable(f"{what} is missing" if is_blank(value) else f"{what} {shown(value)} is not a number")
    if not math.isfinite(number):
        raise Unusable(f"{what} {shown(value)} is not finite", "not_finite")
    return number


def _to_float(value: object) -> float | None:
    if isinstance(value, float):
        return value
    if (isinstance(value, str) and "_" not in value) or type(value) is int:
        try:
            return float(value)
        except OverflowError:
            return math.inf
        except ValueError:
            return None
    return None


def within(number: float, what: str, low: float, high: float) -> float:
    if not low <= number <= high:
        raise Unusable(f"{what} {number:g} is outside {low:g} to {high:g}", "out_of_range")
    return number


def read_power_dbm(value: object, unit: str = "dBm", what: str = "power") -> float:
    number = read_number(value, what, unit)
    if unit in ("W", "mW"):
        if number <= 0:
            raise Unusable(f"{what} {number:g} {unit} is not above zero", "out_of_range")
        number = 10 * math.log10(number)
    if unit in ("W", "dBW"):
        number += 30
    if POWER_RANGE_DBM[0] <= number <= POWER_RANGE_DBM[1]:
        return number
    return within(number, f"{what} in dBm", *POWER_RANGE_DBM)


def _read_degrees(value: object, what: str, hemispheres: str) -> float:
    if not isinstance(value, str) or _to_float(value) is not None:
        return read_number(value, what)
    text, sign = plain(value).upper(), 1
    if text and (letter := next((end for end in (text[-1], text[0]) if end in hemispheres), "")):
        text, sign = text.strip(f"{letter} "), 1 if letter == hemispheres[0] else -1
        if text.startswith("-"):
            raise Unusable(f"{what} {shown(value)} has both a sign and a hemisphere")
    if parts := _SEXAGESIMAL.fullmatch(text):
        minutes, seconds = (within(read_number(part or 0, what), what, 0, 60) for part in parts.groups()[2:])
        return sign * (-1 if parts[1] else 1) * (read_number(parts[2], what) + minutes / 60 + seconds / 3600)
    number = _to_float(with_decimal_point(text.removesuffix("°").rstrip()))
    return sign * read_number(value if number is None else number, what)


def _read_altitude_m(value: object, lat: object, lon: object) -> float:
    """Only an altitude can be in the thousands, so the row's coordinates tell what `1,234` means."""
    marks = [mark for mark in ",." if mark in f"{lat}{lon}"] if isinstance(value, str) else []
    if len(marks) != 1 and isinstance(value, str) and re.fullmatch(r"[1-9]\d?,\d{3}", value.strip()):
        raise Unusable(f"alt_m {shown(value)} can be read two ways: write it without a separator")
    return read_number(value, "alt_m", "m", marks[0] if len(marks) == 1 else None)


def read_position(
    lat: object, lon: object, alt: object, usual_alt_m: float = 0.0
) -> tuple[float, float, float]:
    lat_deg = within(_read_degrees(lat, "lat_deg", "NS"), "lat_deg", -90, 90)
    lon_deg = within(_read_degrees(lon, "lon_deg", "EW"), "lon_deg", -180, 360)
    alt_m = (
        usual_alt_m if is_blank(alt) else within(_read_altitude_m(alt, lat, lon), "alt_m", *_ALTITUDE_RANGE_M)
    )
    return lat_deg, lon_deg - 360 * (lon_deg > 180), alt_m


def read_name(value: object, what: str) -> str:
    if is_blank(value):
        raise Unusable(f"{what} is missing")
    if not isinstance(value, str) and type(value) is not int:
        raise Unusable(f"{what} {shown(value)} is not text")
    name = " ".join(unicodedata.normalize("NFC", str(value)).replace("\u200b", "").split())
    if len(name) > MAX_NAME_CHARS:
        raise Unusable(f"{what} {shown(name)} is longer than the limit of {MAX_NAME_CHARS}", "oversized")
    if "\ufffd" in name:
        raise Unusable(
            f"{what} {shown(name)} is in an unknown code page: set input.encoding, or save as UTF-8"
        )
    if not name or not name.replace("\u200c", "").replace("\u200d", "").isprintable():
        raise Unusable(f"{what} {shown(value)} holds control characters")
    return name
