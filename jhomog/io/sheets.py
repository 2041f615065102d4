"""Turns the bytes of a text file or a workbook into sheets."""

from jhomog.errors import InputError
from jhomog.io.rows import Sheet, limit_rows
from jhomog.io.text import decode
from jhomog.io.workbook import is_workbook, worksheets


def read_sheets(data: bytes, name: str | None = None) -> list[Sheet]:
    """Return every worksheet, or only the named one. A text file is one sheet. The content decides the format."""
    if is_workbook(data):
        return worksheets(data, name)
    if name is not None:
        raise InputError("a sheet is named, but this is not a spreadsheet. Remove the key `sheet`.")
    text = decode(data)
    limit_rows(text.count("\n") - 1)
    return [Sheet("", lines=text.split("\n"))]
