"""A file as rows of text cells, whether it is delimited text or a spreadsheet."""

import csv
import io
import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass

from jhomog.errors import InputError, unknown_name
from jhomog.io.header import COMMENT_MARKS
from jhomog.io.text import decode

MAX_ROWS = 5_000_000
MAX_SHEET_CELLS = 100_000_000
MAX_UNPACKED_BYTES = 2_000_000_000

DELIMITERS = ("\t", ";", ",", "|", "  ", " ")
"""In order of preference. One space stands for any white space, and two for a run of at least two."""

_WORD = re.compile(r""""[^"]*"|[^\s"]\S*(?:\s+[\[(][^\])]*[\])])?""")
_REFERENCE = re.compile(rb'<dimension ref="(?:[A-Z]+\d+:)?([A-Z]{1,3})(\d{1,9})"')

Row = tuple[int, list[str]]
"""A line number, from 1, and the line's cells."""


def is_comment(cell: str) -> bool:
    text = cell.lstrip()
    return text.startswith(COMMENT_MARKS) and not (text.endswith("!") and text.isupper()) and text != "#N/A"


def split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [word.strip('"') for word in _WORD.findall(line)] if re.search(r'["(\[]', line) else line.split()
    if delimiter == "  ":
        return re.split(r"\s{2,}|\t", line.strip())
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return [line]


@dataclass(frozen=True)
class Sheet:
    """The lines of a text file, or the rows of a worksheet."""

    name: str
    lines: list[str] | None = None
    cells: list[list[str]] | None = None

    def __len__(self) -> int:
        return len(self.lines or self.cells or [])

    def is_comment(self, index: int) -> bool:
        return is_comment(self.lines[index] if self.lines is not None else "".join((self.cells or [])[index][:1]))

    def readings_of(self, index: int) -> Iterator[tuple[str, list[str]]]:
        """Each way to split one row, as (delimiter, cells), with a leading comment mark taken off."""
        if self.cells is not None:
            first, *rest = self.cells[index] or [""]
            yield "", [first.lstrip("#%! "), *rest]
        elif self.lines is not None:
            line = self.lines[index][:100_000]
            line = line.lstrip("#%!/ ") if is_comment(line) else line
            for delimiter in DELIMITERS:
                if delimiter in line or delimiter == " ":
                    yield delimiter, split(line, delimiter)

    def rows(self, start: int, delimiter: str) -> Iterator[Row]:
        """The rows from index `start` on, without empty rows and comments."""
        for number, cells in self._all_rows(start, delimiter):
            if cells and not is_comment(cells[0]) and (cells[0].strip() or "".join(cells).strip()):
                yield number, cells

    def _all_rows(self, start: int, delimiter: str) -> Iterator[Row]:
        if self.lines is None:
            yield from enumerate((self.cells or [])[start:], start + 1)
        elif not delimiter.strip(" "):
            for number, line in enumerate(self.lines[start:], start + 1):
                yield number, split(line.partition(" #")[0], delimiter)
        else:
            lines = ("" if line.startswith(("# ", "% ", "//")) else line + "\n" for line in self.lines[start:])
            reader, number = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), start + 1
            try:
                for cells in reader:
                    last = start + reader.line_num
                    if last > number and (last - number > 20 or (last == len(self.lines) and cells[-1].endswith("\n"))):
                        raise csv.Error
                    yield number, cells
                    number = last + 1
            except csv.Error:
                raise InputError(
                    f"line {number}: a quotation mark opens a cell and never closes it. Remove it."
                ) from None


def read_sheets(data: bytes, name: str | None = None) -> list[Sheet]:
    """Every worksheet, or the one named. A text file is one sheet. The content decides, not the file's ending."""
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return _worksheets(data, name)
    if name is not None:
        raise InputError("a sheet is named, but this is not a spreadsheet. Remove the key `sheet`.")
    text = decode(data)
    _limit_rows(text.count("\n") - 1)
    return [Sheet("", lines=text.split("\n"))]


def _limit_rows(count: int) -> None:
    if count > MAX_ROWS:
        raise InputError(f"the table has {count:,} rows; the limit is {MAX_ROWS:,}. Thin it out or average it.")


def _worksheets(data: bytes, name: str | None) -> list[Sheet]:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        if data.startswith(b"PK"):
            _limit_unpacked(data)
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        if name is not None and name not in book.sheet_names:
            raise unknown_name("sheet", name, book.sheet_names)
        sheets = []
        for title in book.sheet_names if name is None else [name]:
            rows = book.get_sheet_by_name(title).to_python(skip_empty_area=False)
            _limit_rows(len(rows))
            sheets.append(Sheet(title, cells=[list(map(_cell_text, row)) for row in rows]))
        return sheets
    except (CalamineError, zipfile.BadZipFile, OSError, EOFError) as error:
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
            width = sum((letter - 64) * 26**k for k, letter in enumerate(reversed(match[1]))) if match else 0
            if match and width * int(match[2]) > MAX_SHEET_CELLS:
                raise InputError(f"a sheet spans more than the limit of {MAX_SHEET_CELLS:,} cells. Delete stray cells.")
