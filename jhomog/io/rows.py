"""Presents a file as rows of text cells, whether it is delimited text or a spreadsheet."""

import csv
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass

from jhomog.errors import InputError
from jhomog.io.header import COMMENT_MARKS

MAX_ROWS = 5_000_000

DELIMITERS = ("\t", ";", ",", "|", "  ", " ")
"""The delimiters in order of preference. One space stands for any white space, and two for a run of at least two."""

_WORD = re.compile(
    r'"[^"]*"|\S*:\d\d(?:\.\d+)? [apAP]\.? ?[mM]\b\S*|\S*\d days?,? \d+:\S*|'
    r'[^\s"]\S*(?:\s+[\[(][^\])]*[\])])?(?:\s+@\s+(?:\d+:\s+)?\S+(?:(?<=,)\s+\S+=\S+)*)?'
)
"""Matches one cell in a line that is delimited by spaces.

The cell is text in quotation marks, a clock time with its AM, PM or number of days, or a word. A word includes any unit
in brackets after it, and any suffix such as COMSOL's `@ t=100`.
"""

Row = tuple[int, list[str]]
"""A line number, from 1, and the line's cells."""


def is_comment(cell: str) -> bool:
    text = cell.lstrip()
    return text.startswith(COMMENT_MARKS) and not (text.endswith("!") and text.isupper()) and text != "#N/A"


def split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [word.strip('"') for word in _WORD.findall(line)] if re.search(r'["(\[@:]', line) else line.split()
    if delimiter == "  ":
        return re.split(r"\s{2,}|\t", line.strip())
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return [line]


def trimmed(cells: list[str]) -> list[str]:
    """Return the cells without the blank ones at the end."""
    end = len(cells)
    while end and not cells[end - 1].strip():
        end -= 1
    return cells[:end]


@dataclass(frozen=True)
class Sheet:
    """The lines of a text file, or the rows of a worksheet.

    Attributes:
        hidden_rows: The numbers of the hidden rows, from 1, or None if the file's format does not tell.
        uncalculated: The (row, column), both from 1, of each formula whose value was not stored.
        length_unit: The unit of length, if the file states one outside the header.
        notes: What was assumed in making the sheet.
    """

    name: str
    lines: list[str] | None = None
    cells: list[list[str]] | None = None
    hidden: bool = False
    hidden_rows: Collection[int] | None = ()
    hidden_columns: Collection[int] = ()
    uncalculated: Collection[tuple[int, int]] = ()
    length_unit: str = ""
    notes: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.lines or self.cells or [])

    def require_calculated(self, among: Collection[tuple[int, int]] | None = None) -> None:
        """Refuse formulas that have no stored value. If `among` is given, refuse only the cells that it lists."""
        if cells := sorted(self.uncalculated if among is None else among):
            raise InputError(
                f"line {cells[0][0]}, column {cells[0][1]}: this formula has no stored value ({len(cells):,} in all). "
                "Open the workbook in a spreadsheet program, recalculate it, and save it."
            )

    def is_blank(self, index: int) -> bool:
        return not (self.lines[index] if self.lines is not None else "".join((self.cells or [])[index])).strip()

    def is_comment(self, index: int) -> bool:
        return is_comment(self.lines[index] if self.lines is not None else "".join((self.cells or [])[index][:1]))

    def splits_of(self, index: int) -> Iterator[tuple[str, list[str]]]:
        """Yield each possible way to split one row, as (delimiter, cells), without any leading comment mark."""
        if self.cells is not None:
            first, *rest = self.cells[index] or [""]
            yield "", [first.lstrip("#%! "), *rest]
        elif self.lines is not None:
            line = self.lines[index][:100_000]
            line = line.lstrip("#%!/ ") if is_comment(line) else line
            for delimiter in DELIMITERS:
                if delimiter in line or delimiter == " ":
                    yield delimiter, split(line, delimiter)

    def rows(self, start: int, delimiter: str, named: bool = False) -> Iterator[Row]:
        """Yield the rows from index `start` on, without empty rows and comments.

        If `named` is set, the first cell is a sensor's name, so a name such as #1 is not taken for a comment.
        """
        for number, cells in self._all_rows(start, delimiter):
            if not cells or (is_comment(cells[0]) and not (named and re.fullmatch(r"#\d+\w?", cells[0].strip()))):
                continue
            if cells[0].strip() or "".join(cells).strip():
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


def limit_rows(count: int) -> None:
    if count > MAX_ROWS:
        raise InputError(f"the table has {count:,} rows; the limit is {MAX_ROWS:,}. Thin it out or average it.")
