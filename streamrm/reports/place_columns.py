"""Which columns of a station or watch table hold what, and in which units."""

import re
from collections.abc import Callable, Iterator
from difflib import get_close_matches
from functools import partial
from typing import Generic, TypeVar

from streamrm.files.table import Header, column_key
from streamrm.quoting import shown
from streamrm.reports.fields import ALT_NAMES, LAT_NAMES, LON_NAMES, STATION_NAMES
from streamrm.reports.positions import read_locator, read_position
from streamrm.reports.records import Station, WatchPoint
from streamrm.reports.units import HEIGHT_SPELLINGS, POWER_UNITS, height_unit_in
from streamrm.reports.values import is_blank, read_name, read_number, read_power_dbm, within

Place = TypeVar("Place", Station, WatchPoint)

NAMES = {
    Station: (*STATION_NAMES, "name", "id", "site", "site_id", "site_name", "callsign", "gateway_id"),
    WatchPoint: ("name", "point", "id", "site", "site_name"),
}
_LOCATOR_NAMES = ("locator", "qth_locator", "maidenhead", "grid_square", "grid_locator", "grid", "qth")
# Among reports, an elevation is more often the satellite's angle, so only tables have these.
_HEIGHT_NAMES = tuple(
    f"{stem}{unit}{datum}"
    for stem in ("altitude", "alt", "elevation", "elev", "ele", "height", "hgt", "")
    for unit in (*HEIGHT_SPELLINGS, "")
    for datum in ("", "asl", "amsl", "msl")
    if stem or datum
)
_HEIGHT_LIKE = re.compile("^(alt|elev|height)")
_LEAST_LIKENESS = 0.8  # by difflib's ratio, for a column to be taken for a misspelling
_MOST_GAIN_DB = 200  # either way: far beyond any receiver's


def missing_columns(header: Header, kind: type[Place]) -> list[str]:
    """What a table lacks of a name and a position. A locator can stand for latitude and longitude."""
    needed = [NAMES[kind]] + [LAT_NAMES, LON_NAMES] * (not header.has(*_LOCATOR_NAMES))
    return [names[0] for names in needed if not header.has(*names)]


class _Angle:
    """A latitude or longitude, whose minutes, seconds and hemisphere may have columns of their own."""

    def __init__(self, header: Header, names: tuple[str, ...], letters: str) -> None:
        def find(*ends: str) -> int | None:
            return header.find(*(stem + end for stem in names[1:3] for end in ends))

        self.column = header.find(*names)
        self._minutes, self._seconds = find("min", "minutes", "m"), find("sec", "seconds", "s")
        side = find("dir", "direction", "hem", "hemisphere", "ref", letters)
        self._side = header.find(letters) if side is None else side
        self._letters = tuple(letters)

    def text(self, cells: list[str]) -> str:
        text, minutes, seconds, side = (
            "" if column is None else cells[column].strip()
            for column in (self.column, self._minutes, self._seconds, self._side)
        )
        if minutes and text.lstrip("+-").isdigit():
            text = f"{text} {minutes} {seconds}".rstrip()
        side = side[:1].upper()
        # A sign or a letter in the cell itself has said it already.
        return (
            f"{text} {side}" if side in self._letters and text[:1].isdigit() and text[-1].isdigit() else text
        )


class PlaceColumns(Generic[Place]):
    """`loose` also takes a height from a column such as `elevation`, which may be something else."""

    def __init__(self, header: Header, kind: type[Place], *, loose: bool) -> None:
        self._header = header
        self._kind: type[Place] = kind
        self.name = header.find(*NAMES[kind]) or 0
        self._angles = _Angle(header, LAT_NAMES, "NS"), _Angle(header, LON_NAMES, "EW")
        self._locator = header.find(*_LOCATOR_NAMES)
        self._height = header.find(*ALT_NAMES)
        self.is_loose = loose and self._height is None and header.has(*_HEIGHT_NAMES)
        if self.is_loose:
            self._height = header.find(*_HEIGHT_NAMES)
        self._height_unit = "m" if self._height is None else height_unit_in(header.names[self._height])
        self._optional = {key: self._find_optional(key) for key in kind.__struct_fields__[4:]}
        self.coarse_locators = 0

    def read(self, cells: list[str]) -> Place:
        """Raises Unusable."""
        name = read_name(cells[self.name], NAMES[self._kind][0])
        place: tuple[object, ...] = tuple(angle.text(cells) for angle in self._angles)
        if self._locator is not None and not any(place):
            place = read_locator(cells[self._locator])
            self.coarse_locators += len(cells[self._locator].strip()) < len("JN38vh")
        height = None if self._height is None else cells[self._height]
        position = read_position(place[0], place[1], height, self._height_unit)
        known = {
            key: found[1](cells[found[0]])
            for key, found in self._optional.items()
            if found and not is_blank(cells[found[0]])
        }
        return self._kind(name, *position, **known)

    def near_misses(self) -> Iterator[str]:
        """An unread column is usually a note, but may be an optional one misspelt or in other units."""
        names = [name[:60] for name in self._header.names]
        absent = [key for key, found in self._optional.items() if not found] + ["alt_m"] * (
            self._height is None
        )
        for key in absent:
            like = _HEIGHT_LIKE if key == "alt_m" else re.compile(f"^{key.partition('_')[0]}")
            near = [name for name in names if like.match(column_key(name))]
            for name in near[:1] or get_close_matches(key, names, 1, _LEAST_LIKENESS):
                yield f"the column {shown(name)} is not read: is it meant to be {key}?"

    def _find_optional(self, key: str) -> tuple[int, Callable[[str], float]] | None:
        if key == "gain_db":
            column = self._header.find(key)
            return None if column is None else (column, _read_gain_db)
        for unit in POWER_UNITS:
            if (column := self._header.find(key.removesuffix("dbm") + unit)) is not None:
                return column, partial(read_power_dbm, unit=unit, what=key)
        return None


def _read_gain_db(cell: str) -> float:
    return within(read_number(cell, "gain_db", "dB"), "gain_db", -_MOST_GAIN_DB, _MOST_GAIN_DB)
