"""The sheets of an Excel or OpenDocument workbook, as lines of CSV."""

import csv
import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from datetime import timedelta

from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from streamrm.errors import InputError
from streamrm.files.text import split_lines

_MAGIC = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_MAX_CELLS = 5_000_000  # the library holds the whole rectangle around a sheet's values in memory
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c [^<>]*?\br="([A-Z]{1,3})(\d{1,7})"[^<>]*(?<!/)>')


def is_workbook(data: bytes) -> bool:
    """Whether it starts as a zip archive or an old Excel file does. Any zip archive passes."""
    return data.startswith(_MAGIC)


def read_sheets(data: bytes, source: str, max_bytes: int) -> dict[str, list[str]]:
    """Each visible sheet's lines by its name. A line's number is its row's."""
    try:
        if data.startswith(_MAGIC[0]):
            _check_size(data, source, max_bytes)
        with CalamineWorkbook.from_filelike(io.BytesIO(data)) as workbook:
            return {
                sheet.name: list(_lines(workbook, sheet.name))
                for sheet in workbook.sheets_metadata
                if sheet.visible == SheetVisibleEnum.Visible and sheet.typ == SheetTypeEnum.WorkSheet
            }
    except (CalamineError, zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, OSError) as error:
        raise InputError(
            f"{source}: this is an archive, or a workbook that is damaged or locked ({error}): save it as CSV"
        ) from None


def _check_size(data: bytes, source: str, max_bytes: int) -> None:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(member.file_size for member in archive.infolist()) > max_bytes:
            raise InputError(f"{source}: unpacks to more than the limit of {max_bytes >> 20:,} MiB")
        for name in filter(re.compile(r"worksheets/[^/]*\.xml$").search, archive.namelist()):
            rows = columns = 0
            for cell in _FILLED_CELL.finditer(archive.read(name)):
                column = sum((letter - 64) * 26**place for place, letter in enumerate(cell[1][::-1]))
                rows, columns = max(rows, int(cell[2])), max(columns, column)
            if rows * columns > _MAX_CELLS:
                raise InputError(
                    f"{source}: a sheet has values as far as row {rows:,} and column {columns:,}, which is "
                    f"over the limit of {_MAX_CELLS:,} cells: save the table as CSV"
                )


def _lines(workbook: CalamineWorkbook, name: str) -> Iterator[str]:
    for row in workbook.get_sheet_by_name(name).to_python(skip_empty_area=False):
        line = io.StringIO()
        csv.writer(line, lineterminator="").writerow(" ".join(split_lines(_text(cell))) for cell in row)
        yield line.getvalue()


def _text(cell: object) -> str:
    if isinstance(cell, float) and cell.is_integer():  # station 101 is stored as 101.0
        return str(int(cell))
    if isinstance(cell, timedelta):  # what a spreadsheet makes of the angle 48:30:15
        minutes, seconds = divmod(round(abs(cell.total_seconds()), 3), 60)
        return f"{'-' * (cell < timedelta(0))}{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    return str(cell)
