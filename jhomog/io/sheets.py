"""A file's bytes as sheets."""

from jhomog.errors import InputError
from jhomog.io.rows import Sheet, limit_rows
from jhomog.io.text import decode
from jhomog.io.workbook import is_workbook, worksheets


def read_sheets(data: bytes, name: str | None = None) -> list[Sheet]:
    """Every worksheet, or the one named. A text file is one sheet. The content decides, not the file's ending."""
    if is_workbook(data):
        return worksheets(data, name)
    if name is not None:
        raise InputError("a sheet is named, but this is not a spreadsheet. Remove the key `sheet`.")
    text = decode(data)
    limit_rows(text.count("\n") - 1)
    return [Sheet("", lines=text.split("\n"))]
