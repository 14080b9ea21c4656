"""Two-line element sets, with or without a name line, and with Alpha-5 numbers."""

import calendar
import re
from collections.abc import Iterable, Iterator

from streamrm.sky.element_set import ElementSet, Skipped, tidy_name
from streamrm.times import NS_PER_S

ELEMENT_LINE = re.compile(r"[12]\s+[0-9A-Z]\d{0,8}[A-Z]?\s.{30}")

_ALPHA5_LETTERS = "ABCDEFGHJKLMNPQRSTUVWXYZ"  # from 10; no I or O
_NUMBER = r"(?P<number>[ \dA-HJ-NP-Z][ \d]{3}\d)"
_ANGLE = r"[ \d]{3}\.\d{4}"
_FIRST = re.compile(
    rf"1 {_NUMBER}. .{{8}} (?P<year>\d\d)(?P<day>[ \d]{{3}})\.(?P<fraction>\d{{8}}) .{{10}} .{{8}} "
    r"(?P<sign>[ +-])(?P<mantissa>\d{5})(?P<exponent>[ +\d-]\d) (?P<model>[ \d])",
    re.ASCII,
)
_SECOND = re.compile(
    rf"2 {_NUMBER} (?P<inclination>{_ANGLE}) (?P<node>{_ANGLE}) (?P<eccentricity>[ \d]{{7}}) "
    rf"(?P<perigee>{_ANGLE}) (?P<anomaly>{_ANGLE}) (?P<motion>[ \d]\d\.\d{{8}})",
    re.ASCII,
)
_CHECKSUM_COLUMN = 68
_CHECKSUM_VALUES = bytes(int(chr(code)) if 48 <= code <= 57 else code == ord("-") for code in range(256))
_SGP4_XP = "4"


def _fields(layout: re.Pattern[str], line: str, ignore_checksums: bool) -> re.Match[str]:
    fields = layout.match(line)
    if fields is None:
        raise ValueError(
            f"line {1 if layout is _FIRST else 2} of the set is cut short, or its columns have moved"
        )
    stated = line[_CHECKSUM_COLUMN : _CHECKSUM_COLUMN + 1].strip()
    total = sum(line[:_CHECKSUM_COLUMN].encode("ascii", "replace").translate(_CHECKSUM_VALUES))
    if stated and stated != str(total % 10) and not ignore_checksums:
        raise ValueError(
            f"line {line[0]} of the set ends in {stated!r}, but its checksum is {total % 10}: if it was "
            "edited on purpose, set orbits.ignore_checksums = true"
        )
    return fields


def _norad_id(text: str) -> int:
    if text[0] in _ALPHA5_LETTERS:
        return (10 + _ALPHA5_LETTERS.index(text[0])) * 10_000 + int(text[1:])
    return int(text)


def _epoch_ns(first: re.Match[str]) -> int:
    year, day = 1957 + (int(first["year"]) - 57) % 100, int(first["day"])
    if day > 366:
        raise ValueError(f"the epoch is day {day} of the year")
    midnight_s = calendar.timegm((year, 1, day, 0, 0, 0))
    return midnight_s * NS_PER_S + int(first["fraction"]) * 864_000


def read_set(name: str, first_line: str, second_line: str, *, ignore_checksums: bool = False) -> ElementSet:
    """One set from its name and its two lines. Raises ValueError if they are damaged."""
    first, second = (
        _fields(_FIRST, first_line, ignore_checksums),
        _fields(_SECOND, second_line, ignore_checksums),
    )
    norad_id = _norad_id(first["number"])
    if norad_id != _norad_id(second["number"]):
        raise ValueError("the two lines have different catalogue numbers")
    if first["model"] == _SGP4_XP:
        raise ValueError("the set is for SGP4-XP, and only SGP4 is supported")
    return ElementSet(
        norad_id=norad_id,
        name=tidy_name(name.removeprefix("0 "), norad_id),
        epoch_ns=_epoch_ns(first),
        mean_motion_rev_day=float(second["motion"]),
        eccentricity=float("." + second["eccentricity"].replace(" ", "0")),
        inclination_deg=float(second["inclination"]),
        ascending_node_deg=float(second["node"]),
        perigee_argument_deg=float(second["perigee"]),
        mean_anomaly_deg=float(second["anomaly"]),
        bstar=float(f"{first['sign']}.{first['mantissa']}e{int(first['exponent'])}"),
    )


def read_tle(lines: Iterable[str], *, ignore_checksums: bool = False) -> Iterator[ElementSet | Skipped]:
    """Each set in the file's order, or why it was skipped. A bad set costs none of the others."""
    name, first_line, place = "", "", ""
    for number, raw_line in enumerate(lines, 1):
        line = raw_line.strip()
        if not line or line.startswith("#"):
            continue
        kind = line[0] if ELEMENT_LINE.match(line) else "name"
        if first_line and kind != "2":
            yield Skipped(place, "line 2 of the set is missing")
            name = first_line = ""
        if kind == "name":
            name = line
        elif kind == "1":
            first_line, place = line, f"line {number}"
        else:
            yield _finish(name, first_line, line, place if first_line else f"line {number}", ignore_checksums)
            name = first_line = ""
    if first_line:
        yield Skipped(place, "line 2 of the set is missing")


def _finish(
    name: str, first_line: str, second_line: str, place: str, ignore_checksums: bool
) -> ElementSet | Skipped:
    if not first_line:
        return Skipped(place, "line 1 of the set is missing")
    try:
        return read_set(name, first_line, second_line, ignore_checksums=ignore_checksums)
    except ValueError as error:
        return Skipped(place, str(error))
