"""Reads a file of element sets, telling its format from its content."""

import gzip
import io
import logging
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass

from streamrm.errors import InputError
from streamrm.files.text import decode_text
from streamrm.sky import omm
from streamrm.sky.element_set import ElementSet, Skipped, require_few_enough
from streamrm.sky.tle import ELEMENT_LINE, read_tle

MAX_FILE_BYTES = 128 * 2**20
MAX_MARKS = 8_000_000  # line ends, XML tags and the like: each costs a step of Python
MAX_LINE_LENGTH = 10_000
MAX_ZIPPED_FILES = 1_000

_MARKS = "\n\r<=&"
_TOO_MANY_MARKS = f"it has more than {MAX_MARKS:,} lines and tags: use fewer element sets, or CSV"
_ZIP = b"PK\x03\x04"
_NO_DOCUMENT = re.compile(r"/$|(^|/)(\.[^./]|__MACOSX/)")  # folders, and what a desktop adds
_OPENING_LENGTH = 65_536
_WEB_PAGE = re.compile(r"<(!doctype\s+html|html|head|title|h1)[\s>]", re.IGNORECASE)
_JSON = re.compile(r"\[\s*[\[{\]]|\{\s*[\"}]")
_KVN_LINE = re.compile(r"MEAN_MOTION\s*=", re.IGNORECASE)
_LINE = re.compile(rf"([^\r\n]{{0,{MAX_LINE_LENGTH + 1}}})(?:\r\n?|\n)?")

logger = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class Elements:
    """One source's element sets in its own order, and those that could not be read."""

    sets: tuple[ElementSet, ...]
    skipped: tuple[Skipped, ...] = ()


def read_elements(data: bytes, source: str, *, ignore_checksums: bool = False) -> Elements:
    """Reads TLE, 3LE or OMM. A bad set is skipped; with no good one, InputError names `source` and why."""
    data = _unpacked(data, source)
    _require_small_enough(len(data), source)
    try:
        if data.startswith(_ZIP):
            elements = _collect(_zipped_entries(data, source, ignore_checksums))
        else:
            elements = _collect(_entries(_text(data, source), ignore_checksums))
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"{source}: {error}") from None
    if any("\ufffd" in each.name for each in elements.sets):
        logger.warning("%s has names in an unknown encoding, which will look wrong: save it as UTF-8", source)
    return elements


def _require_small_enough(size: int, source: str) -> None:
    if size > MAX_FILE_BYTES:
        raise InputError(f"{source} is larger than {MAX_FILE_BYTES >> 20} MiB: use fewer element sets")


def _text(data: bytes, source: str) -> str:
    return decode_text(data, source).replace("\u2212", "-").replace("\xa0", " ").replace("\ufeff", "")


def _zipped_files(data: bytes, source: str) -> dict[str, bytes]:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
                raise ValueError("this is a workbook: save it as CSV")
            members = [each for each in archive.infolist() if not _NO_DOCUMENT.search(each.filename)]
            if len(members) > MAX_ZIPPED_FILES:
                raise ValueError(f"it has more than {MAX_ZIPPED_FILES:,} files")
            _require_small_enough(sum(each.file_size for each in members), source)
            # With a size, a member that lies about its own is not unpacked whole.
            return {each.filename: archive.open(each).read(each.file_size + 1) for each in members}
    except (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, OSError, RuntimeError) as error:
        raise ValueError(f"the zip archive is damaged, cut short or locked ({error})") from None


def _zipped_entries(data: bytes, source: str, ignore_checksums: bool) -> Iterator[ElementSet | Skipped]:
    """A file that has no element sets, such as a README, counts as one skipped set."""
    files = _zipped_files(data, source)
    if sum(content.count(mark) for content in files.values() for mark in _MARKS.encode()) > MAX_MARKS:
        raise ValueError(_TOO_MANY_MARKS)
    for name, content in files.items():
        shown = repr(name[-60:])
        try:
            for entry in _entries(_text(content, f"{source}, {shown}"), ignore_checksums):
                yield (
                    Skipped(f"{shown}, {entry.place}", entry.reason) if isinstance(entry, Skipped) else entry
                )
        except ValueError as error:
            yield Skipped(shown, str(error))


def _unpacked(data: bytes, source: str) -> bytes:
    if not data.startswith(b"\x1f\x8b") or len(data) > MAX_FILE_BYTES:
        return data
    try:
        return gzip.GzipFile(fileobj=io.BytesIO(data)).read(MAX_FILE_BYTES + 1)
    except (EOFError, OSError, zlib.error) as error:
        raise InputError(f"{source}: the gzip data is damaged or cut short ({error})") from None


def _collect(entries: Iterator[ElementSet | Skipped]) -> Elements:
    sets: list[ElementSet] = []
    skipped: list[Skipped] = []
    for entry in entries:
        if isinstance(entry, Skipped):
            skipped.append(entry)
        else:
            sets.append(entry)
        require_few_enough(len(sets) + len(skipped))
    if not sets and skipped:
        raise ValueError(f"no element set can be read, of {len(skipped):,}; {skipped[0]}")
    if not sets:
        raise ValueError("it has no element sets")
    return Elements(tuple(sets), tuple(skipped))


def _lines(text: str) -> Iterator[str]:
    for number, match in enumerate(_LINE.finditer(text), 1):
        if len(match[1]) > MAX_LINE_LENGTH:
            raise ValueError(f"line {number} is longer than {MAX_LINE_LENGTH:,} characters")
        if match[0]:
            yield match[0]


def _entries(text: str, ignore_checksums: bool) -> Iterator[ElementSet | Skipped]:
    opening = text[:_OPENING_LENGTH].strip()
    if not opening:
        raise ValueError(
            "it is empty" if text.isspace() or not text else "it starts with too much blank space"
        )
    if sum(map(text.count, _MARKS)) > MAX_MARKS:
        raise ValueError(_TOO_MANY_MARKS)
    if opening.startswith("<"):
        if _WEB_PAGE.search(opening):
            raise ValueError("it is a web page, not element sets")
        return _from_omm(omm.xml_records(text.lstrip()))
    if _JSON.match(opening):
        return _from_omm(omm.json_records(text.lstrip()), ignore_checksums)
    for line in map(str.strip, opening.splitlines()):
        if _KVN_LINE.match(line):
            return _from_omm(omm.kvn_records(_lines(text)))
        delimiter = max(",;\t|", key=line.count)
        if omm.CSV_HEADER.search(line) and line.count(delimiter) > 1:
            return _from_omm(omm.csv_records(_lines(text), delimiter), ignore_checksums)
        if ELEMENT_LINE.match(line):
            return read_tle(_lines(text), ignore_checksums=ignore_checksums)
    start = opening.splitlines()[0][:80]
    raise ValueError(f"it is not TLE, or OMM as CSV, JSON, XML or KVN; it starts with {start!r}")


def _from_omm(
    records: Iterator[omm.Placed], ignore_checksums: bool = False
) -> Iterator[ElementSet | Skipped]:
    for placed in records:
        if isinstance(placed, Skipped):
            yield placed
            continue
        place, record = placed
        try:
            yield omm.to_element_set(record, ignore_checksums=ignore_checksums)
        except ValueError as error:
            yield Skipped(place, str(error))
