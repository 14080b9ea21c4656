"""Delimited tables as spreadsheets save them: any separator, a title above the header, blank rows."""

import csv
import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import lru_cache
from itertools import islice

from streamrm.errors import InputError
from streamrm.files.cuts import ROWS_COMPARED, looks_cut
from streamrm.files.text import Unended
from streamrm.limits import MAX_COLUMNS, MAX_LINE_CHARS
from streamrm.quoting import MOST_LISTED, shown

_SEPARATORS = ",;\t| "
_MAX_TITLE_LINES = 200
_MAX_CELL_LINES = 20
_COMMENT_MARK = re.compile(r"(\x1b\[[\d;]*m)?[#%/!*]+")  # perhaps coloured, from a terminal
_STARTS_A_NUMBER = re.compile(r"[-+−.]?\d")

Row = tuple[int, list[str] | str]  # a line's number, and its cells or what is wrong with it


class Cut(list[str]):
    """The cells of a last row that seems to have lost its end."""

    DOUBT = "has no line end, and looks cut short: if it is whole, add one"


def column_key(name: str) -> str:
    """What stays of a column's name when case, spaces and punctuation do not count."""
    return re.sub(r"[\W_]+", "", name).casefold()


_wanted_key = lru_cache(maxsize=4096)(column_key)  # the same names are looked for in every line of a title


def _split(line: str, separator: str) -> list[str] | None:
    """None where the quotes do not pair up."""
    if '"' not in line:
        return line.split() if separator == " " else line.split(separator)
    for text in (line, re.sub(rf'" +(?={re.escape(separator)}|$)', '"', line)):
        try:
            return next(csv.reader([text], delimiter=separator, skipinitialspace=True, strict=True))
        except csv.Error:
            continue
    return None


def _names(line: str, separator: str) -> list[str]:
    """Between spaces, a unit in brackets belongs to the name before it."""
    return _split(re.sub(r"(?<=\w) +(?=[(\[])", "", line) if separator == " " else line, separator) or []


class Header:
    """A table's column names, matched without regard to case, spaces or punctuation."""

    def __init__(self, names: Sequence[str], source: str) -> None:
        self.names = [name.strip() for name in names]
        while self.names and not self.names[-1]:
            self.names.pop()
        self._keys = [column_key(name) for name in self.names]
        self._key_set = set(self._keys)
        self._source = source

    def has(self, *names: str) -> bool:
        """Whether a column has any of these names."""
        return not self._key_set.isdisjoint(map(_wanted_key, names))

    def find(self, *names: str) -> int | None:
        """The column with the first of the names that any has."""
        for key in filter(self._key_set.__contains__, map(_wanted_key, names)):
            if self._keys.count(key) > 1:
                name = self.names[self._keys.index(key)]
                raise InputError(f"{self._source}: two columns are named {shown(name)}: remove one")
            return self._keys.index(key)
        return None

    def repeats(self, cells: Sequence[str]) -> bool:
        """Whether a row is the header again, as where files were joined."""
        return [column_key(cell) for cell in cells[: len(self._keys)]] == self._keys


def _with_last_words(cells: list[str], width: int) -> list[str]:
    """Between spaces, the last column may have several words. A number there means that cells have moved."""
    if len(cells) > width and not _STARTS_A_NUMBER.match(cells[width - 1]) and width > 1:
        return [*cells[: width - 1], " ".join(cells[width - 1 :])]
    return cells


class Table:
    """`missing(header)` names the columns that a would-be header lacks, and `advice` ends that error."""

    def __init__(
        self, lines: Iterable[str], source: str, missing: Callable[[Header], list[str]], advice: str = ""
    ) -> None:
        self._lines = enumerate(lines, 1)
        self._ahead: deque[tuple[int, str]] = deque()
        self.header, self._separator = self._find_header(source, missing, advice)

    def _find_header(
        self, source: str, missing: Callable[[Header], list[str]], advice: str
    ) -> tuple[Header, str]:
        best: tuple[int, int, int, list[str], list[str]] | None = None
        for number, line in islice(self._lines, _MAX_TITLE_LINES):
            if len(line) > MAX_LINE_CHARS:
                raise InputError(
                    f"{source}, line {number}: longer than the limit of {MAX_LINE_CHARS:,} characters"
                )
            for separator in _SEPARATORS if line.strip() else "":
                if line.count(separator) >= MAX_COLUMNS:
                    raise InputError(
                        f"{source}, line {number}: more than the limit of {MAX_COLUMNS:,} columns"
                    )
                if separator == " " and re.search("[,;\t|]", line):
                    continue
                header = Header(_names(line, separator), source)
                if header.names[1:] and _COMMENT_MARK.fullmatch(header.names[0]) and not missing(header):
                    header = self._without_comment_mark(header, separator, source)
                lacking = missing(header)
                if not lacking and (separator != " " or self._next_row_fits(header)):
                    return header, separator
                rank = (len(lacking), number, -len(header.names), lacking, header.names)
                best = min(best or rank, rank) if lacking else best
        if best is None:
            raise InputError(f"{source}: the file has no rows")
        found = ", ".join(map(shown, best[4][:MOST_LISTED]))
        raise InputError(
            f"{source}: no column for {' and '.join(best[3])}: line {best[1]} has {found}{advice}"
        )

    def _rows_ahead(self, separator: str) -> list[list[str]]:
        self._ahead.extend(islice(self._lines, _MAX_CELL_LINES - len(self._ahead)))
        lines = (line for _, line in self._ahead if not line.lstrip().startswith("#"))
        rows = (_split(line, separator) or [] for line in lines if len(line) <= MAX_LINE_CHARS)
        return [cells for cells in rows if "".join(cells).strip()]

    def _without_comment_mark(self, header: Header, separator: str, source: str) -> Header:
        """A lone # before the names makes the header a comment, or heads a column that numbers the rows."""
        rows = self._rows_ahead(separator)
        is_column = all(len(cells) >= len(header.names) for cells in rows)
        if separator != " ":  # the cells can be counted, though a row may leave out its last ones
            is_column = any(len(cells) >= len(header.names) for cells in rows)
        elif is_column:  # the extra cell may as well be the second word of a note
            is_named = re.search("id$|name|station|site", column_key(header.names[1]))
            is_column = all(
                cells[0].isdigit() and not (is_named and re.fullmatch(r"[-+]?\d+\.\d+", cells[1]))
                for cells in rows
            )
        return header if is_column else Header(header.names[1:], source)

    def _next_row_fits(self, header: Header) -> bool:
        """A title, too, can be words with spaces between them."""
        width = len(header.names)
        return any(len(_with_last_words(cells, width)) == width for cells in self._rows_ahead(" ")[:1])

    def _numbered_lines(self) -> Iterator[tuple[int, str]]:
        while self._ahead:
            yield self._ahead.popleft()
        for numbered in self._lines:
            yield numbered
            while self._ahead:
                yield self._ahead.popleft()

    def __iter__(self) -> Iterator[Row]:
        """Each row's line number and its cells, one for each column, or what is wrong with it."""
        width, separator = len(self.header.names), self._separator
        first_name = self.header.names[0]
        above: deque[str] = deque(maxlen=ROWS_COMPARED)  # the last column
        was_full = False
        for number, line in self._numbered_lines():
            if len(line) > MAX_LINE_CHARS:
                yield number, f"longer than the limit of {MAX_LINE_CHARS:,} characters"
                continue
            cells = _split(line, separator)
            if cells is None:
                cells = self._continue_cell(line)
            elif separator == " ":
                cells = [] if cells[:1] == ["#"] else cells if '"' in line else _with_last_words(cells, width)
            if cells is None:
                yield number, "a quotation mark is not closed"
                continue
            row: list[str] | str = cells
            if len(cells) != width or cells[0].strip() in ("", first_name):
                if not "".join(cells).strip(" \t\0\x1a\xa0") or self._is_aside(line, cells):
                    continue
                row = self._fit(cells)
            if isinstance(row, list):
                if isinstance(line, Unended) and (
                    was_full if len(cells) < width else looks_cut(cells[-1], above)
                ):
                    row = Cut(row)
                above.append(row[-1])
                was_full = len(cells) >= width and (was_full or len(above) == 1)
            yield number, row

    def _is_aside(self, line: str, cells: list[str]) -> bool:
        """A comment, or the header again where files were joined."""
        return line.lstrip().startswith("#") or self.header.repeats(cells)

    def _fit(self, cells: list[str]) -> list[str] | str:
        width = len(self.header.names)
        if "".join(cells[width:]).strip():
            hint = ": a decimal comma needs quotes, or ; between cells" if self._separator == "," else ""
            hint = ": a name of several words needs quotes" if self._separator == " " else hint
            return f"{len(cells)} cells under a header of {width}{hint}"
        return cells[:width] + [""] * (width - len(cells))

    def _continue_cell(self, line: str) -> list[str] | None:
        """Reads a quoted cell of several lines, without letting a stray quote swallow the rows below it."""
        width = len(self.header.names)
        self._ahead.extend(islice(self._lines, _MAX_CELL_LINES - len(self._ahead)))
        whole_row = line.count(self._separator) >= width - 1
        for taken, (_, following) in enumerate(self._ahead, 1):
            line = f"{line}\n{following}"
            if len(line) > MAX_LINE_CHARS or (whole_row and following.count(self._separator) >= width - 1):
                return None
            cells = _split(line, self._separator)
            if cells is not None and len(cells) == width:
                for _ in range(taken):
                    self._ahead.popleft()
                return cells
        return None
