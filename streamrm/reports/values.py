"""Numbers, powers and names, as programs send them and as people type them."""

import math
import re
import unicodedata

from streamrm.limits import MAX_NAME_CHARS
from streamrm.quoting import shown
from streamrm.reports.outcomes import Unusable
from streamrm.reports.units import DBM_OF_ONE, DBM_OF_ZERO

POWER_RANGE_DBM = (-300.0, 100.0)
_LIKE_WATTS = 1e-4  # no receiver resolves a level so near 0 dBm
_PLAIN = str.maketrans(
    dict.fromkeys("−–‐‑—－", "-") | dict.fromkeys("\u00a0\u202f\u2009", " ") | {"．": ".", "\u200b": ""}
)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([., '’])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?")


def is_blank(value: object) -> bool:
    """None, or text with nothing but white space. Zero is not blank."""
    return value is None or (isinstance(value, str) and not value.strip())


def plain(text: str) -> str:
    """Without a word processor's dashes and spaces, or the apostrophe that keeps a cell as text."""
    return text.translate(_PLAIN).strip().removeprefix("'")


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
    """A finite number, with either decimal mark and perhaps `unit` after it. Raises Unusable."""
    number = to_float(value)
    if isinstance(value, str) and (number is None or decimal_mark == ","):
        text = plain(value)
        if unit and text.lower().endswith(unit.lower()):
            text = text[: -len(unit)].rstrip()
        number = to_float(with_decimal_point(text, decimal_mark))
    if number is None:
        raise Unusable(f"{what} is missing" if is_blank(value) else f"{what} {shown(value)} is not a number")
    if not math.isfinite(number):
        raise Unusable(f"{what} {shown(value)} is not finite", "not_finite")
    return number


def to_float(value: object) -> float | None:
    """None for what is no plain number, which includes booleans and digits with underscores."""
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
    """The number, if it is from `low` to `high`. Otherwise raises Unusable, naming it `what`."""
    if not low <= number <= high:
        raise Unusable(f"{what} {number:g} is outside {low:g} to {high:g}", "out_of_range")
    return number


def read_power_dbm(value: object, unit: str = "dBm", what: str = "power") -> float:
    """From a value in `unit`. Raises Unusable outside `POWER_RANGE_DBM`, or for watts passed as dB."""
    number = read_number(value, what, unit)
    if unit in DBM_OF_ZERO:
        if 0 < number < _LIKE_WATTS:
            raise Unusable(
                f"{what} {number:g} looks like watts, not {unit}: end its name in _w or _mw, or set "
                "input.power_unit",
                "out_of_range",
            )
        number += DBM_OF_ZERO[unit]
    elif unit not in DBM_OF_ONE:
        raise Unusable(f"{what} is in {unit}, which is no power: convert it to dBm")
    elif number <= 0:
        raise Unusable(f"{what} {number:g} {unit} is not above zero", "out_of_range")
    else:
        number = 10 * math.log10(number) + DBM_OF_ONE[unit]
    if POWER_RANGE_DBM[0] <= number <= POWER_RANGE_DBM[1]:
        return number
    return within(number, f"{what} in dBm", *POWER_RANGE_DBM)


def read_name(value: object, what: str) -> str:
    """In Unicode NFC with single spaces, so that two spellings match. Raises Unusable."""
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
