"""Worksheets of xlsx, xls and ods files."""

import io
import re
import zipfile
import zlib
from xml.etree import ElementTree

from jhomog.errors import InputError, unknown_name
from jhomog.io.rows import Sheet, limit_rows
from jhomog.io.workbook_marks import column_number, marks_of

MAX_SHEET_CELLS = 100_000_000
MAX_UNPACKED_BYTES = 2_000_000_000

_REFERENCE = re.compile(rb'<dimension ref="(?:[A-Z]+\d+:)?([A-Z]{1,3})(\d{1,9})"')


def is_workbook(data: bytes) -> bool:
    return data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))


def worksheets(data: bytes, name: str | None) -> list[Sheet]:
    from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    try:
        if data.startswith(b"PK"):
            _limit_unpacked(data)
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        if name is not None and name not in book.sheet_names:
            raise unknown_name("sheet", name, book.sheet_names)
        marks, sheets = marks_of(data), []
        for each in book.sheets_metadata:
            if name in (None, each.name) and each.typ == SheetTypeEnum.WorkSheet:
                rows = book.get_sheet_by_name(each.name).to_python(skip_empty_area=False)
                limit_rows(len(rows))
                cells, hidden = [list(map(_cell_text, row)) for row in rows], each.visible != SheetVisibleEnum.Visible
                found = vars(marks[each.name]) if each.name in marks else {"hidden_rows": None}
                sheets.append(Sheet(each.name, cells=cells, hidden=hidden, **found))
        return sheets
    except (
        CalamineError,
        zipfile.BadZipFile,
        zlib.error,
        OSError,
        EOFError,
        KeyError,
        ElementTree.ParseError,
    ) as error:
        raise InputError(f"cannot be read as a spreadsheet ({error}). Save it again as xlsx or CSV.") from None


def _cell_text(value: object) -> str:
    """A stored number gets an exponent, so that 1.234 is never taken for thousands."""
    text = str(value)
    return text + "e0" if isinstance(value, float) and text[-4:-3] == "." and "e" not in text else text


def _limit_unpacked(data: bytes) -> None:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > MAX_UNPACKED_BYTES:
            raise InputError(
                f"the workbook unpacks to more than the limit of {MAX_UNPACKED_BYTES // 10**9} GB. Thin it out."
            )
        for entry in archive.namelist():
            with archive.open(entry) as part:
                match = _REFERENCE.search(part.read(4096))
            width = column_number(match[1].decode()) if match else 0
            if match and width * int(match[2]) > MAX_SHEET_CELLS:
                raise InputError(f"a sheet spans more than the limit of {MAX_SHEET_CELLS:,} cells. Delete stray cells.")
