"""Compression, and columns of numbers that come back exactly."""

from collections.abc import Iterable

import msgspec
import numpy as np
import zstandard

from streamrm.arrays import Floats, Ints
from streamrm.service.storage.archive.database import ArchiveError

QUICK, TIGHT = 1, 9  # Zstandard's levels: for a block that will be written again, and for one that stays
_MOST_DECIMALS = 6


def compress(data: bytes, level: int = TIGHT) -> bytes:
    """Zstandard, with a checksum."""
    return zstandard.ZstdCompressor(level, write_checksum=True).compress(data)


def damaged(error: Exception) -> ArchiveError:
    """The error to raise for a block that cannot be decoded."""
    return ArchiveError(f"a block of the archive is damaged: {error}")


def decompress(block: bytes) -> bytes:
    """Raises ArchiveError for a damaged block."""
    try:
        return zstandard.decompress(block)
    except zstandard.ZstdError as error:
        raise damaged(error) from None


def to_planes(values: Ints) -> list[bytes]:
    """The bytes of each weight, up to the last that is used, since those of like weight compress together."""
    folded = ((values << 1) ^ (values >> 63)).astype("<i8")  # 0, -1, 1, -2 become 0, 1, 2, 3
    used = (int(folded.view("<u8").max(initial=0)).bit_length() + 7) // 8
    return [plane.tobytes() for plane in folded.view(np.uint8).reshape(-1, 8).T[:used]]


def from_planes(planes: Iterable[bytes], count: int) -> Ints:
    """The `count` integers that `to_planes` was given."""
    table = np.zeros((count, 8), np.uint8)
    for weight, plane in enumerate(planes):
        table[:, weight] = np.frombuffer(plane, np.uint8)
    folded = table.view("<u8").ravel()
    return np.asarray((folded >> 1).astype(np.int64) ^ -(folded & 1).astype(np.int64))


class Integers(msgspec.Struct, array_like=True):
    """Each less the one before, in units of `step`."""

    first: int
    step: int
    planes: list[bytes]

    @classmethod
    def of(cls, values: Ints, level: int) -> "Integers":
        """Of at least one value, compressed at that level."""
        rises = np.diff(values)
        step = max(int(np.gcd.reduce(rises)), 1) if len(rises) else 1
        return cls(int(values[0]), step, [compress(plane, level) for plane in to_planes(rises // step)])

    def values(self, count: int) -> Ints:
        """`count` must be how many were stored."""
        rises = from_planes(map(decompress, self.planes), count - 1)
        return np.cumsum(np.append(np.int64(self.first), rises * self.step))


class Numbers(msgspec.Struct, array_like=True):
    """A column with holes, which are NaN. Numbers that were written with few decimals are kept as such."""

    present: bytes
    decimals: int | None  # None: the integers are the numbers' own bits
    integers: Integers | None

    @classmethod
    def of(cls, values: Floats, level: int) -> "Numbers":
        """With the fewest decimals that give every value back exactly."""
        present = ~np.isnan(values)
        bits, given = compress(np.packbits(present).tobytes(), level), values[present]
        if not len(given):
            return cls(bits, None, None)
        for decimals in range(_MOST_DECIMALS + 1):
            scaled = np.rint(given * 10**decimals)
            if np.abs(scaled).max() < 2**53 and np.array_equal(scaled / 10**decimals, given):
                return cls(bits, decimals, Integers.of(scaled.astype(np.int64), level))
        return cls(bits, None, Integers.of(given.view(np.int64), level))

    def values(self, count: int) -> Floats:
        """`count` must be how many were stored, holes included."""
        present = np.unpackbits(np.frombuffer(decompress(self.present), np.uint8), count=count).astype(bool)
        values = np.full(count, np.nan)
        if self.integers:
            given = self.integers.values(int(present.sum()))
            values[present] = given.view(np.float64) if self.decimals is None else given / 10**self.decimals
        return values
