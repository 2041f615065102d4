"""Reads from a workbook's XML what its values do not show: hidden rows and columns, uncalculated formulas, and size."""

import io
import posixpath
import re
import zipfile
from dataclasses import dataclass, field, replace
from xml.etree import ElementTree

from jhomog.errors import InputError

_TELLTALE = re.compile(rb"""hidden=["'][1t]|[<:]f[ >/]| ht=["']0["']""")
_ODS = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_ODS_TYPE = "{urn:oasis:names:tc:opendocument:xmlns:office:1.0}value-type"
_MOST_REPEATS = 1_048_576
_MOST_EMPTY_CELLS = 5_000_000
"""A sheet is sparse if its bounding rectangle has more empty cells than this. Each takes some 50 bytes to read."""


@dataclass
class Marks:
    """The hidden and uncalculated parts of a worksheet, as in Sheet, and whether it has a cell far from all others."""

    hidden_rows: set[int] = field(default_factory=set)
    hidden_columns: set[int] = field(default_factory=set)
    uncalculated: set[tuple[int, int]] = field(default_factory=set)
    is_sparse: bool = False


def column_number(letters: str) -> int:
    return sum((ord(letter) - 64) * 26**k for k, letter in enumerate(reversed(letters)))


def marks_of(data: bytes) -> dict[str, Marks]:
    """Return the marks of each sheet by its name. The binary formats, xls and xlsb, give none."""
    if not data.startswith(b"PK"):
        return {}
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if "content.xml" in archive.namelist():
            tables = ElementTree.fromstring(archive.read("content.xml")).iter(f"{_ODS}table")
            return {table.get(f"{_ODS}name", ""): _ods_marks(table) for table in tables}
        return _xlsx_marks(archive) if "xl/workbook.xml" in archive.namelist() else {}


def _xlsx_marks(archive: zipfile.ZipFile) -> dict[str, Marks]:
    book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
    targets = {
        each.get("Id"): each.get("Target", "") for each in ElementTree.XML(archive.read("xl/_rels/workbook.xml.rels"))
    }
    stale = any(_is_set(each.get("fullCalcOnLoad")) for each in book.iterfind("{*}calcPr"))
    found = {}
    for sheet in book.iterfind("{*}sheets/{*}sheet"):
        target = targets.get(next((value for key, value in sheet.items() if key.endswith("}id")), None))
        if target:
            content = archive.read(posixpath.normpath(posixpath.join("/xl", target)).lstrip("/"))
            marks = _sheet_marks(content, stale) if _TELLTALE.search(content) else Marks()
            found[sheet.get("name", "")] = replace(marks, is_sparse=_is_sparse(content))
    return found


def _is_sparse(content: bytes) -> bool:
    """Whether a sheet is sparse, judging by its cells' references, since its declared size may be wrong or missing."""
    columns = re.findall(rb""" r=["']([A-Z]{1,3})\d""", content)
    last = re.match(rb""" r=["'][A-Z]*(\d+)""", content[max(content.rfind(b" r="), 0) :])
    width = max((column_number(letters.decode()) for letters in set(columns)), default=0)
    return bool(last and width * int(last[1]) > len(columns) + _MOST_EMPTY_CELLS)


def _is_set(flag: str | None) -> bool:
    return flag in ("1", "true")


def _sheet_marks(content: bytes, stale: bool) -> Marks:
    """Find the hidden rows and columns of an xlsx sheet, and its formulas that have no value.

    A program that cannot calculate either stores nothing for a formula, or stores 0 and marks the workbook as `stale`.
    """
    marks, row, zeros, calculated = Marks(), 0, set(), set()
    for _, element in ElementTree.iterparse(io.BytesIO(content)):
        tag = element.tag.rpartition("}")[2]
        if tag == "col" and _is_set(element.get("hidden")):
            marks.hidden_columns.update(range(int(element.get("min", 1)), min(int(element.get("max", 0)), 2**14) + 1))
        if tag != "row":
            continue
        row, column = int(element.get("r", row + 1)), 0
        if _is_set(element.get("hidden")) or element.get("ht") == "0":
            marks.hidden_rows.add(row)
        for cell in element:
            column = column_number(cell.get("r", "").rstrip("0123456789")) or column + 1
            if cell.find("{*}f") is not None:
                value = cell.findtext("{*}v")
                if value is None or (not value and cell.get("t") != "str"):
                    marks.uncalculated.add((row, column))
                elif value == "0":
                    zeros.add((row, column))
                else:
                    calculated.add(column)
        element.clear()
    marks.uncalculated.update(cell for cell in zeros if stale and cell[1] not in calculated)
    return marks


def _ods_marks(table: ElementTree.Element) -> Marks:
    def spans(elements: list[ElementTree.Element], what: str) -> list[tuple[range, ElementTree.Element]]:
        found, start = [], 1
        for element in elements:
            count = min(int(element.get(f"{_ODS}number-{what}-repeated", 1)), _MOST_REPEATS)
            found.append((range(start, start + count), element))
            start += count
        return found

    marks, stored, height, width = Marks(), 0, 0, 0
    for columns, element in spans(list(table.iter(f"{_ODS}table-column")), "columns"):
        if element.get(f"{_ODS}visibility", "visible") != "visible":
            marks.hidden_columns.update(columns)
    for rows, element in spans(list(table.iter(f"{_ODS}table-row")), "rows"):
        if element.get(f"{_ODS}visibility", "visible") != "visible":
            marks.hidden_rows.update(rows)
        for columns, cell in spans(list(element), "columns"):
            if cell.get(f"{_ODS}formula") and not cell.get(_ODS_TYPE) and not len(cell):
                marks.uncalculated.add((rows[0], columns[0]))
            if rows and columns and cell.get(_ODS_TYPE):
                stored, height, width = stored + 1, rows[-1], max(width, columns[-1])
    if height * width > 10 * stored + _MOST_EMPTY_CELLS:  # Only calamine reads ods, and it allocates every empty cell.
        raise InputError(
            f"a sheet reaches to line {height:,} and column {width}, and is nearly empty. Delete its stray cells."
        )
    return marks
