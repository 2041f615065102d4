"""Reads the worksheets of xlsx, xls and ods files."""

import datetime
import io
import warnings
import zipfile
import zlib
from collections.abc import Sequence
from typing import Any
from xml.etree import ElementTree

from jhomog.errors import InputError, unknown_name
from jhomog.io.rows import Sheet, limit_rows, trimmed
from jhomog.io.workbook_marks import Marks, marks_of

MAX_SHEET_CELLS = 100_000_000
MAX_UNPACKED_BYTES = 2_000_000_000
_FIRST_DAY = datetime.datetime(1899, 12, 31)
"""Day 0 of a spreadsheet's calendar."""


def is_workbook(data: bytes) -> bool:
    return data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))


def worksheets(data: bytes, name: str | None) -> list[Sheet]:
    """Return every worksheet, or only the one with this name."""
    from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    try:
        if data.startswith(b"PK"):
            _limit_unpacked(data)
        marks, sheets = marks_of(data), []
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        if name is not None and name not in book.sheet_names:
            raise unknown_name("sheet", name, book.sheet_names)
        for each in book.sheets_metadata:
            if name in (None, each.name) and each.typ == SheetTypeEnum.WorkSheet:
                own = marks.get(each.name, Marks())
                if own.is_sparse:
                    rows = _sparse_rows(data, each.name)
                else:
                    rows = book.get_sheet_by_name(each.name).to_python(skip_empty_area=False)
                limit_rows(len(rows))
                sheets.append(
                    Sheet(
                        each.name,
                        cells=[list(map(_cell_text, row)) for row in rows],
                        hidden=each.visible != SheetVisibleEnum.Visible,
                        hidden_rows=own.hidden_rows if each.name in marks else None,
                        hidden_columns=own.hidden_columns,
                        uncalculated=own.uncalculated,
                    )
                )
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


def _sparse_rows(data: bytes, name: str) -> Sequence[Sequence[Any]]:
    """Read an xlsx sheet that has an isolated cell far from its table, up to the last row that is not blank.

    Calamine is many times faster than openpyxl, but it would allocate every cell up to the isolated one.
    """
    import openpyxl

    with warnings.catch_warnings(action="ignore"):  # openpyxl warns of styles and extensions, which are not read.
        sheet = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)[name]
        sheet.reset_dimensions()
        rows = {k: trimmed(list(map(_cell_text, row))) for k, row in enumerate(sheet.values) if row}
    rows = {k: row for k, row in rows.items() if row}
    width = max(map(len, rows.values()), default=0)
    if width * len(rows) > MAX_SHEET_CELLS:
        raise InputError(f"a sheet spans more than the limit of {MAX_SHEET_CELLS:,} cells. Delete stray cells.")
    return [rows[k] + [""] * (width - len(rows[k])) if k in rows else () for k in range(max(rows, default=-1) + 1)]


def _cell_text(value: object) -> str:
    """Return the cell's value as it would be written in a text file."""
    if isinstance(value, float):  # An exponent keeps the point in 1.234 from being read as a thousands separator.
        text = str(value).removesuffix(".0")
        return text + "e0" if text[-4:-3] == "." and "e" not in text else text
    if isinstance(value, datetime.date) and value.year == 1900:  # This is really a duration of a day or more.
        moment = datetime.datetime.fromisoformat(value.isoformat())
        # Spreadsheets wrongly count a 29 February in 1900.
        return str(moment - _FIRST_DAY + datetime.timedelta(days=moment.month > 2))
    return "" if value is None else str(value)


def _limit_unpacked(data: bytes) -> None:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > MAX_UNPACKED_BYTES:
            raise InputError(
                f"the workbook unpacks to more than the limit of {MAX_UNPACKED_BYTES // 10**9} GB. Thin it out."
            )
