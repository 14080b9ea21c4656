"""The archive's compressed blocks. They give back exactly what went in, in the same order."""

import re
from collections.abc import Sequence
from contextlib import suppress
from itertools import islice
from typing import TypeVar

import msgspec
import numpy as np
import zstandard

from streamrm.arrays import Floats, Ints
from streamrm.radiomap.hotspot import Outline
from streamrm.radiomap.period import ALL_TIME, Period
from streamrm.reports.records import Report, StoredReport
from streamrm.service.storage.database import ArchiveError

QUICK, TIGHT = 1, 9  # Zstandard's levels: for a block that will be written again, and for one that stays
_MOST_DECIMALS = 6
_OUTLINE = re.compile(rb'(?<="outline":)\[[-+0-9e.,\[\]]*\]')
_decode_outline = msgspec.json.Decoder(Outline).decode
_Block = TypeVar("_Block")


def compress(data: bytes, level: int = TIGHT) -> bytes:
    return zstandard.ZstdCompressor(level, write_checksum=True).compress(data)


def decompress(block: bytes) -> bytes:
    try:
        return zstandard.decompress(block)
    except zstandard.ZstdError as error:
        raise ArchiveError(f"a block of the archive is damaged: {error}") from None


def _decoded(block: bytes, kind: type[_Block]) -> _Block:
    try:
        return msgspec.msgpack.decode(block, type=kind)
    except msgspec.DecodeError as error:
        raise ArchiveError(f"a block of the archive is damaged: {error}") from None


class _Integers(msgspec.Struct, array_like=True):
    """Each less the one before, in units of `step`. Bytes of like weight are compressed together."""

    first: int
    step: int
    planes: list[bytes]

    @classmethod
    def of(cls, values: Ints, level: int) -> "_Integers":
        rises = np.diff(values)
        step = max(int(np.gcd.reduce(rises)), 1) if len(rises) else 1
        rises //= step
        folded = ((rises << 1) ^ (rises >> 63)).astype("<i8")  # 0, -1, 1, -2 become 0, 1, 2, 3
        planes = folded.view(np.uint8).reshape(-1, 8).T
        used = max((plane + 1 for plane in range(8) if planes[plane].any()), default=0)
        return cls(int(values[0]), step, [compress(plane.tobytes(), level) for plane in planes[:used]])

    def values(self, count: int) -> Ints:
        table = np.zeros((count - 1, 8), np.uint8)
        for weight, plane in enumerate(self.planes):
            table[:, weight] = np.frombuffer(decompress(plane), np.uint8)
        folded = table.view("<u8").ravel()
        rises = (folded >> 1).astype(np.int64) ^ -(folded & 1).astype(np.int64)
        return np.cumsum(np.append(np.int64(self.first), rises * self.step))


class _Numbers(msgspec.Struct, array_like=True):
    """A column with holes, which are NaN. Numbers that were written with few decimals are kept as such."""

    present: bytes
    decimals: int | None  # None: the integers are the numbers' own bits
    integers: _Integers | None

    @classmethod
    def of(cls, values: Floats, level: int) -> "_Numbers":
        present = ~np.isnan(values)
        bits, given = compress(np.packbits(present).tobytes(), level), values[present]
        if not len(given):
            return cls(bits, None, None)
        for decimals in range(_MOST_DECIMALS + 1):
            scaled = np.rint(given * 10**decimals)
            if np.abs(scaled).max() < 2**53 and np.array_equal(scaled / 10**decimals, given):
                return cls(bits, decimals, _Integers.of(scaled.astype(np.int64), level))
        return cls(bits, None, _Integers.of(given.view(np.int64), level))

    def values(self, count: int) -> Floats:
        present = np.unpackbits(np.frombuffer(decompress(self.present), np.uint8), count=count).astype(bool)
        values = np.full(count, np.nan)
        if self.integers:
            given = self.integers.values(int(present.sum()))
            values[present] = given.view(np.float64) if self.decimals is None else given / 10**self.decimals
        return values


class UpdateBlock(msgspec.Struct, array_like=True):
    """JSON Lines. Hotspots' outlines are most of an update, and take half the room as columns of numbers."""

    text: bytes  # with a NUL, which no JSON holds, in place of each outline
    corners: list[list[list[int]]] = []  # how many, by outline, polygon and ring
    axes: list[_Numbers] = []  # longitude and latitude


def _without_outlines(text: bytes, level: int) -> UpdateBlock:
    outlines = list(map(_decode_outline, _OUTLINE.findall(text)))
    corners = [[list(map(len, polygon)) for polygon in outline] for outline in outlines]
    points = np.array(
        [point for outline in outlines for rings in outline for ring in rings for point in ring]
    )
    return UpdateBlock(
        compress(_OUTLINE.sub(b"\0", text), level), corners, [_Numbers.of(x, level) for x in points.T]
    )


def pack_updates(updates: Sequence[bytes], level: int) -> bytes:
    text = b"\n".join(updates)
    if level != QUICK:
        with suppress(msgspec.DecodeError, ValueError):  # not as this release writes an outline
            block = msgspec.msgpack.encode(_without_outlines(text, level))
            if unpack_updates(block) == list(updates):
                return block
    return msgspec.msgpack.encode(UpdateBlock(compress(text, level)))


def unpack_updates(block: bytes) -> list[bytes]:
    stored = _decoded(block, UpdateBlock)
    count = sum(size for outline in stored.corners for polygon in outline for size in polygon)
    points = zip(*(axis.values(count).tolist() for axis in stored.axes), strict=True)
    outlines = ([[list(islice(points, size)) for size in sizes] for sizes in each] for each in stored.corners)
    first, *parts = decompress(stored.text).split(b"\0")
    pieces = (msgspec.json.encode(outline) + part for outline, part in zip(outlines, parts, strict=True))
    return b"".join([first, *pieces]).split(b"\n")


class _Reports(msgspec.Struct, array_like=True):
    """But for `station`, the columns run station by station, since each is much like its own last report."""

    count: int
    names: bytes
    station: _Integers
    time_ns: _Integers
    rss_dbm: _Numbers
    frequency_hz: _Numbers
    position: list[_Numbers]  # latitude, longitude and height; empty if no report gives its own


def pack_reports(reports: Sequence[Report] | Sequence[StoredReport], level: int) -> bytes:
    """Of at least one."""
    index: dict[str, int] = {}
    station = np.array([index.setdefault(each.station, len(index)) for each in reports], np.int64)
    order = np.argsort(station, kind="stable")

    def column(values: Sequence[float | None]) -> _Numbers:
        return _Numbers.of(np.array(values, np.float64)[order], level)

    placed = any(each.position for each in reports)
    places = zip(*(each.position or (None, None, None) for each in reports), strict=True) if placed else ()
    return msgspec.msgpack.encode(
        _Reports(
            len(reports),
            compress(msgspec.msgpack.encode(list(index)), level),
            _Integers.of(station, level),
            _Integers.of(np.array([each.time_ns for each in reports], np.int64)[order], level),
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

    def column(numbers: _Numbers) -> list[float | None]:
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
