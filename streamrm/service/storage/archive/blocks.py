"""The archive's compressed blocks. They give back exactly what went in, in the same order."""

import bz2
import re
import zlib
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import groupby, islice
from typing import TypeVar

import msgspec
import numpy as np

from streamrm.arrays import Floats
from streamrm.estimation.model.field import Field
from streamrm.radiomap.hotspot import Outline
from streamrm.radiomap.period import ALL_TIME, Period
from streamrm.reports.records import Report, StoredReport
from streamrm.service.storage.archive.columns import (
    QUICK,
    Integers,
    Numbers,
    compress,
    damaged,
    decompress,
    from_planes,
    to_planes,
)

_OUTLINE = re.compile(rb'(?<="outline":)\[[-+0-9e.,\[\]]*\]')
_FIELD = re.compile(rb'(?<="field":)\{"side":[0-9]+,"grid":"[A-Za-z0-9+/=]*"\}')
_NO_OUTLINE, _NO_FIELD = b"\0", b"\1"
_FIELD_STEPS_PER_DB, _STEPS_PER_DEG = 4, 10_000  # as updates give them
_CORNERS_ON_A_LINE = 20  # in a block: chance puts hardly three on one
_decode_outline, _decode_field = msgspec.json.Decoder(Outline).decode, msgspec.json.Decoder(Field).decode
_Block = TypeVar("_Block")


def _decoded(block: bytes, kind: type[_Block]) -> _Block:
    try:
        return msgspec.msgpack.decode(block, type=kind)
    except msgspec.DecodeError as error:
        raise damaged(error) from None


class _Ruled(msgspec.Struct, array_like=True):
    """A coordinate of outlines' corners. Half of them lie on lines of the grid that they were traced over."""

    lines: list[int]
    line: Integers  # the last that each has reached
    beyond: Integers  # summed, so that what is stored is each one's own

    @classmethod
    def of(cls, values_deg: Floats, level: int) -> "_Ruled":
        values = np.rint(values_deg * _STEPS_PER_DEG).astype(np.int64)
        distinct, counts = np.unique(values, return_counts=True)
        lines = distinct[(counts >= _CORNERS_ON_A_LINE) | (distinct == distinct[0])]
        line = np.searchsorted(lines, values, "right") - 1
        beyond = np.cumsum(values - lines[line])
        return cls(lines.tolist(), Integers.of(line, level), Integers.of(beyond, level))

    def values(self, count: int) -> Floats:
        beyond = np.diff(self.beyond.values(count), prepend=0)
        return np.asarray((np.array(self.lines)[self.line.values(count)] + beyond) / _STEPS_PER_DEG)


class _Fields(msgspec.Struct, array_like=True):
    """Fields of one size. A node changes little from one window to the next, so each is less its last."""

    count: int
    side: int
    planes: list[bytes]  # of bzip2, which takes a seventh less room than Zstandard for so few values

    @classmethod
    def of(cls, fields: Sequence[Field]) -> "_Fields":
        nodes = np.array([each.nodes_db() for each in fields]) * _FIELD_STEPS_PER_DB
        rises = np.diff(nodes, axis=0, prepend=0).astype(np.int64).swapaxes(0, 1)
        return cls(len(fields), fields[0].side, list(map(bz2.compress, to_planes(rises.ravel()))))

    def fields(self) -> list[Field]:
        try:
            rises = from_planes(map(bz2.decompress, self.planes), 2 * self.count * self.side**2)
        except (OSError, ValueError) as error:
            raise damaged(error) from None
        nodes_db = rises.reshape(2, self.count, self.side, self.side).cumsum(axis=1) / _FIELD_STEPS_PER_DB
        return list(map(Field.of, *nodes_db))


class UpdateBlock(msgspec.Struct, array_like=True):
    """JSON Lines. Outlines and fields are most of an update, and take far less room as columns of numbers."""

    text: bytes  # with a byte that no JSON holds in place of each outline and field
    corners: list[list[list[int]]] = []  # how many, by outline, polygon and ring
    axes: list[Numbers] = []  # longitude and latitude
    fields: list[_Fields] = []  # a run for each size
    ruled_axes: list[_Ruled] = []  # in place of `axes`, where the grid stood still


def _in_columns(text: bytes, level: int) -> UpdateBlock:
    outlines = list(map(_decode_outline, _OUTLINE.findall(text)))
    corners = [[list(map(len, polygon)) for polygon in outline] for outline in outlines]
    points = np.array(
        [point for outline in outlines for rings in outline for ring in rings for point in ring]
    )
    runs = groupby(map(_decode_field, _FIELD.findall(text)), lambda each: each.side)
    axes, ruled = [Numbers.of(x, level) for x in points.T], [_Ruled.of(x, level) for x in points.T]
    is_ruled = len(msgspec.msgpack.encode(ruled)) < len(msgspec.msgpack.encode(axes))
    return UpdateBlock(
        compress(_FIELD.sub(_NO_FIELD, _OUTLINE.sub(_NO_OUTLINE, text)), level),
        corners,
        [] if is_ruled else axes,
        [_Fields.of(list(run)) for _, run in runs],
        ruled if is_ruled else [],
    )


def pack_updates(updates: Sequence[bytes], level: int) -> bytes:
    """Above the QUICK level it uses columns, if they give back the very same bytes."""
    text = b"\n".join(updates)
    if level != QUICK:
        with suppress(msgspec.DecodeError, ValueError, zlib.error):  # not as this release writes them
            block = msgspec.msgpack.encode(_in_columns(text, level))
            if unpack_updates(block) == list(updates):
                return block
    return msgspec.msgpack.encode(UpdateBlock(compress(text, level)))


def _put_back(text: bytes, gap: bytes, values: Iterable[object]) -> bytes:
    first, *parts = text.split(gap)
    pieces = (msgspec.json.encode(value) + part for value, part in zip(values, parts, strict=True))
    return b"".join([first, *pieces])


def unpack_updates(block: bytes) -> list[bytes]:
    """Each update's JSON, as it was published."""
    stored = _decoded(block, UpdateBlock)
    count = sum(size for outline in stored.corners for polygon in outline for size in polygon)
    axes: Sequence[Numbers | _Ruled] = stored.axes or stored.ruled_axes
    points = zip(*(axis.values(count).tolist() for axis in axes), strict=True)
    outlines = ([[list(islice(points, size)) for size in sizes] for sizes in each] for each in stored.corners)
    text = _put_back(decompress(stored.text), _NO_OUTLINE, outlines)
    return _put_back(text, _NO_FIELD, (each for run in stored.fields for each in run.fields())).split(b"\n")


class _Reports(msgspec.Struct, array_like=True):
    """But for `station`, the columns run station by station, since each is much like its own last report."""

    count: int
    names: bytes
    station: Integers
    time_ns: Integers
    rss_dbm: Numbers
    frequency_hz: Numbers
    position: list[Numbers]  # latitude, longitude and height; empty if no report gives its own


def pack_reports(reports: Sequence[Report] | Sequence[StoredReport], level: int) -> bytes:
    """Of at least one."""
    index: dict[str, int] = {}
    station = np.array([index.setdefault(each.station, len(index)) for each in reports], np.int64)
    order = np.argsort(station, kind="stable")

    def column(values: Sequence[float | None]) -> Numbers:
        return Numbers.of(np.array(values, np.float64)[order], level)

    placed = any(each.position for each in reports)
    places = zip(*(each.position or (None, None, None) for each in reports), strict=True) if placed else ()
    return msgspec.msgpack.encode(
        _Reports(
            len(reports),
            compress(msgspec.msgpack.encode(list(index)), level),
            Integers.of(station, level),
            Integers.of(np.array([each.time_ns for each in reports], np.int64)[order], level),
            column([each.rss_dbm for each in reports]),
            column([each.frequency_hz for each in reports]),
            [column(values) for values in places],
        )
    )


def unpack_reports(
    block: bytes, feed: str, period: Period = ALL_TIME, among: range | None = None
) -> list[Report]:
    """Those in the period; with `among`, only those at these places in the block."""
    stored = _decoded(block, _Reports)
    names, station = msgspec.msgpack.decode(decompress(stored.names)), stored.station.values(stored.count)
    rows = np.argsort(np.argsort(station, kind="stable"))
    time_ns = stored.time_ns.values(stored.count)[rows]
    wanted = (period.start_ns <= time_ns) & (time_ns < period.end_ns)
    if among is not None:
        wanted[: max(among.start, 0)] = wanted[max(among.stop, 0) :] = False

    def column(numbers: Numbers) -> list[float | None]:
        values = numbers.values(stored.count)[rows[wanted]]
        return np.where(np.isnan(values), None, values).tolist()  # type: ignore[no-any-return,call-overload]

    count = int(wanted.sum())
    places = [None if at[0] is None else at for at in zip(*map(column, stored.position), strict=True)]
    columns = (
        [names[number] for number in station[wanted].tolist()],
        time_ns[wanted].tolist(),
        column(stored.rss_dbm),
        places or [None] * count,
        column(stored.frequency_hz),
    )
    return list(map(Report, [feed] * count, *columns))
