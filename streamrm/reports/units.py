"""The units of powers and heights, and how the name of a column or a field states them."""

import re

from streamrm.files.table import column_key

DBM_OF_ONE = {"W": 30.0, "mW": 0.0, "uW": -30.0, "nW": -60.0, "pW": -90.0, "fW": -120.0}  # linear units
DBM_OF_ZERO = {"dBm": 0.0, "dBW": 30.0}
POWER_UNITS = (*DBM_OF_ZERO, *DBM_OF_ONE)
HZ_PER = {"Hz": 1.0, "kHz": 1e3, "MHz": 1e6, "GHz": 1e9}
M_PER = {"m": 1.0, "ft": 0.3048, "km": 1000.0}

_WATTS = {"watt": "W", "milliwatt": "mW", "microwatt": "uW", "nanowatt": "nW", "picowatt": "pW"}
POWER_SPELLINGS = (
    {unit.casefold(): unit for unit in POWER_UNITS}
    | {"μw": "uW", "dbmw": "dBm"}
    | {word + plural: unit for word, unit in _WATTS.items() for plural in ("", "s")}
)
HEIGHT_SPELLINGS = (
    dict.fromkeys(("m", "metre", "metres", "meter", "meters", "masl"), "m")
    | dict.fromkeys(("ft", "feet", "foot"), "ft")
    | {"km": "km"}
)
_FREQUENCY_SPELLINGS = {unit.casefold(): unit for unit in HZ_PER}
# A voltage is a power only across an impedance, which no name gives.
_VOLTAGES = dict.fromkeys(("dbuv", "dbμv"), "dBµV") | {"dbmv": "dBmV", "dbv": "dBV"}
_VOLTAGES |= dict.fromkeys(("uv", "μv"), "µV") | {"mv": "mV", "volt": "V", "volts": "V"}
_NOT_ABSOLUTE = re.compile(r"dbfs|snr|(/|per_?)([km]?hz|m)|dbm_?hz|(?<![a-z])db\W*$|%", re.IGNORECASE)


def _unit_in_name(name: str, spellings: dict[str, str]) -> str | None:
    """As in `rss_w`, `Power (W) mean`, `level/dBW`, `powerDbm` and `rss_dbw_mean`."""
    words = re.findall(r"[^\W_]+", name.casefold())
    bracketed = re.findall(r"[(\[]\s*([^\W_]+)", name.casefold())
    glued = re.findall(r"(?:power|pwr|rssi?|level|signal)(.+)$", "".join(words[-1:]))
    ends = [each for each in spellings if len(each) > 2 and "".join(words[-1:]).endswith(each)]
    # One letter in the middle of a name may stand for anything.
    inner = [word for word in reversed(words) if len(word) > 1]
    candidates = (*words[-1:], *bracketed, *glued, *sorted(ends, key=len, reverse=True), *inner)
    return next((spellings[each] for each in candidates if each in spellings), None)


def power_unit_in(name: str) -> str | None:
    """One of POWER_UNITS, or a voltage's, which `read_power_dbm` refuses."""
    return _unit_in_name(name, POWER_SPELLINGS | _VOLTAGES)


def frequency_unit_in(name: str) -> str | None:
    """One of `HZ_PER`, or None if the name states none."""
    return _unit_in_name(name, _FREQUENCY_SPELLINGS)


def height_unit_in(name: str) -> str:
    """One of `M_PER`: metres, unless the name says otherwise."""
    glued = next((unit for unit in ("ft", "km") if column_key(name).endswith(unit)), "m")
    return _unit_in_name(name, HEIGHT_SPELLINGS) or glued


def is_not_absolute(name: str) -> bool:
    """Whether it names a ratio or a density, such as dBFS or dBm/Hz, which is off from dBm by a constant."""
    return bool(_NOT_ABSOLUTE.search(name))
