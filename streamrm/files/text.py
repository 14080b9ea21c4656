"""Bytes to text, however the file was saved: gzipped, with a byte-order mark, in UTF-16 or a code page."""

import codecs
import gzip
import io
import logging
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path

from streamrm.errors import InputError
from streamrm.limits import MAX_COMPRESSION_RATIO, MAX_LINE_CHARS

_CHUNK_BYTES = 1 << 16
_GZIP = b"\x1f\x8b"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or zip archive: save it as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook: save it as CSV",
    b"\xfd7zXZ": "compressed with xz: unpack it, or use gzip",
    b"BZh91AY": "compressed with bzip2: unpack it, or use gzip",
    b"\x28\xb5\x2f\xfd": "compressed with zstd: unpack it, or use gzip",
}
# Western European text has no run of four accented letters, and no sign or capital inside a word.
_NOT_WESTERN = re.compile(
    r"[^\x00-\x7f]{4}|[A-Za-z][£¥³¹¼½¾¿¯ƒ†‡‰„‚ˆ˜][A-Za-z]|[£¥¼¯ƒ][a-zÀ-ÿ]|[a-z][À-ÖØ-ÞŠŒŽŸ]|\w[ŠŒŽŸ][a-z]|\ufffd"
)
_log = logging.getLogger(__name__)
_SNIFFED_BYTES = 400  # in which the zero bytes of unmarked UTF-16 are counted


class CutShort(InputError):
    """The file's end is missing. What came before it is whole."""


class Unended(str):
    """A last line with no line end. Editors save such lines, but so does a copy that was cut short."""

    __slots__ = ()


def _marked_encoding(head: bytes, source: str) -> str | None:
    """The encoding that the first bytes prove, if any."""
    for magic, what in _NOT_TEXT.items():
        if head.startswith(magic):
            raise InputError(f"{source}: this is {what}")
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[:_SNIFFED_BYTES:2].count(0), head[1:_SNIFFED_BYTES:2].count(0)
    if max(even, odd) > len(head[:_SNIFFED_BYTES]) / 4 and min(even, odd) < max(even, odd) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _decode_legacy(data: bytes, encoding: str | None) -> str:
    text = data.decode(encoding or "cp1252", "replace")
    return data.decode(errors="replace") if not encoding and _NOT_WESTERN.search(text) else text


def decode_text(data: bytes, source: str, encoding: str | None = None) -> str:
    """`encoding` serves for what is neither marked nor UTF-8. Without it only Western text is guessed.

    Bytes that stay unknown become U+FFFD, so that they matter only where their text is used.
    """
    if marked := _marked_encoding(data, source):
        return data.decode(marked, "replace").lstrip("\ufeff")
    try:
        return data.decode()
    except UnicodeDecodeError:
        text = _decode_legacy(data, encoding)
    if not encoding and "\ufffd" not in text:
        _log.warning(
            "%s is not UTF-8, and is read as cp1252: if its names look wrong, save it as UTF-8", source
        )
    return text


@contextmanager
def open_input(path: Path) -> Iterator[io.BufferedReader]:
    """Opens a file for reading bytes. Raises InputError with the system's reason if it cannot."""
    try:
        file = path.open("rb")
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    with file:
        yield file


def _chunks(file: io.BufferedReader, source: str, max_bytes: int) -> Iterator[bytes]:
    """The content, unpacked if it is gzipped."""
    packed = file.peek(2).startswith(_GZIP)
    stream: io.BufferedIOBase = gzip.GzipFile(fileobj=file) if packed else file
    total = 0
    try:
        while chunk := stream.read1(_CHUNK_BYTES):
            total += len(chunk)
            if total > max_bytes:
                raise InputError(f"{source}: larger than the limit of {max_bytes >> 20:,} MiB")
            if packed and file.seekable() and total > MAX_COMPRESSION_RATIO * (file.tell() + _CHUNK_BYTES):
                raise InputError(
                    f"{source}: unpacks to over {MAX_COMPRESSION_RATIO} times its size, which is the limit: "
                    "if it is whole, unpack it first"
                )
            yield chunk
    except EOFError:
        raise CutShort(f"{source}: the gzip file is cut short after {total:,} unpacked bytes") from None
    except (OSError, zlib.error) as error:
        raise InputError(f"{source}: damaged after {total:,} bytes: {error}") from None


def read_bytes(path: Path, max_bytes: int) -> bytes:
    """A whole small file, unpacked."""
    with open_input(path) as file:
        return b"".join(_chunks(file, str(path), max_bytes))


def read_text(path: Path, max_bytes: int, encoding: str | None = None) -> str:
    """A whole small file."""
    return decode_text(read_bytes(path, max_bytes), str(path), encoding)


def split_lines(text: str) -> list[str]:
    """Unlike `str.splitlines`, only at line ends."""
    lines = text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
    lines[-1] = Unended(lines[-1])
    return lines


def stream_lines(
    file: io.BufferedReader,
    source: str,
    max_bytes: int,
    encoding: str | None = None,
    *,
    mark_end: bool = False,
) -> Iterator[str]:
    """A file of any length, line by line. A line over the limit is cut to one character more than it.

    With `mark_end`, a last line that has no line end comes as an `Unended`.
    """
    rest, skipping = "", False
    for text in _texts(_chunks(file, source, max_bytes), source):
        *lines, rest = (rest + text).split("\n")
        if skipping:
            rest, skipping = rest if lines else "", not lines
            del lines[:1]
        if len(rest) > MAX_LINE_CHARS:  # given at once, since it may never end
            lines.append(rest[: MAX_LINE_CHARS + 1])
            rest, skipping = "", True
        for line in lines:
            yield line if line.isascii() else _mend(line, encoding)
    if rest:
        yield (Unended if mark_end else str)(_mend(rest, encoding))


def _texts(chunks: Iterator[bytes], source: str) -> Iterator[str]:
    """With every line end as \\n, and with surrogates for the bytes that are not UTF-8."""
    head = next(chunks, b"")
    marked = _marked_encoding(head, source)
    decoder = codecs.getincrementaldecoder(marked or "utf-8")("replace" if marked else "surrogateescape")
    newlines = io.IncrementalNewlineDecoder(decoder, translate=True)
    yield from map(newlines.decode, chain([head], chunks))
    yield newlines.decode(b"", final=True)


def _mend(line: str, encoding: str | None) -> str:
    """Decodes a line again whose bytes were not UTF-8. One such line must not cost a long file."""
    if len(line) <= MAX_LINE_CHARS and re.search("[\udc80-\udcff]", line):
        return _decode_legacy(line.encode("utf-8", "surrogateescape"), encoding)
    return line.lstrip("\ufeff")
