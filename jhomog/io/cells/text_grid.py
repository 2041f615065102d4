"""Reads a grid of numbers from a text file or a worksheet."""

import numpy as np

from jhomog.errors import InputError
from jhomog.homogenization.cells import Cells
from jhomog.io.cells.grid_labels import is_header, without_labels
from jhomog.io.cells.raw import shaped
from jhomog.io.header import Label
from jhomog.io.numbers import decimal_hint, is_missing, is_number, parse_numbers
from jhomog.io.rows import Row, Sheet


def read_grid(sheets: list[Sheet], shape: tuple[int, ...] | None) -> Cells:
    """Read a grid in which each line holds the cells of one x. With a `shape`, ignore lines and let x run fastest."""
    found = [(sheet, *numeric) for sheet in sheets if (numeric := _numeric_rows(sheet))]
    shown = [each for each in found if not each[0].hidden] or found
    for sheet in [each[0] for each in shown] or sheets:
        sheet.require_calculated()
    if len(shown) != 1:
        raise InputError("several sheets hold numbers. Keep one." if shown else "there are no rows of numbers in it.")
    sheet, rows, delimiter = shown[0]
    notes = [
        f"the hidden sheet {each.name!r} is {'' if each is sheet else 'not '}read" for each, *_ in found if each.hidden
    ]
    if sheet.hidden_rows is None or sheet.hidden_rows or sheet.hidden_columns:
        notes.append("hidden rows and columns are read like the others")
    above = [index for index in range(rows[0][0] - 1) if not sheet.is_blank(index)]
    if titles := [index for index in above if not sheet.is_comment(index)]:
        notes.append(f"{len(titles)} line(s) above line {rows[0][0]} are taken as a title or a header")
    if shape is not None:
        values = shaped(numbers_in([(line, [cell for cell in cells if cell.strip()]) for line, cells in rows]), shape)
        return Cells(values, notes=(*notes, "the values are taken in the file's order, with x running fastest"))

    rows, dropped = without_labels(rows, _header(sheet, above[-1], delimiter) if above else None)
    width = len(rows[0][1])
    for line, cells in rows:
        if len(cells) != width:
            raise InputError(
                f"line {line}: the row has {len(cells)} values, and line {rows[0][0]} has {width}. Make them equal or, "
                "if the values just run on from line to line, give --shape."
            )
    values = numbers_in(rows)
    return Cells(values if 1 in (width, len(rows)) else values.reshape(-1, width), notes=(*notes, *dropped))


def numbers_in(rows: list[Row], missing: bool = False) -> np.ndarray:
    """Parse the cells of all rows into one flat array. A missing value is refused unless `missing` is set."""
    flat, ends = [cell for _, cells in rows for cell in cells], np.cumsum([len(cells) for _, cells in rows])

    def place(index: int) -> str:
        row = int(np.searchsorted(ends, index, side="right"))
        return f"line {rows[row][0]}, column {index - ends[row] + len(rows[row][1]) + 1}"

    values, _ = parse_numbers(flat, place, decimal_hint(flat[:2000]))
    if not missing and np.isnan(values).any():
        raise InputError(
            f"{place(int(np.argmax(np.isnan(values))))}: the value is missing or not finite. Fill every cell."
        )
    return values


def _header(sheet: Sheet, index: int, delimiter: str) -> list[str] | None:
    """Return the column names on the line above the numbers, or None if that line seems to be a title or a remark."""
    cells = dict(sheet.splits_of(index)).get(delimiter)
    if cells is None or (delimiter != " " and not sheet.is_comment(index)):
        return cells
    return cells if is_header(cells) else None


def _numeric_rows(sheet: Sheet) -> tuple[list[Row], str] | None:
    """Return the rows from the first row of numbers on, and the first delimiter that splits that row into numbers."""
    for index in range(min(len(sheet), 2000)):
        for delimiter, cells in sheet.splits_of(index):
            if len(cells) > 1 and Label.of(cells[0]).key == "x" and not sheet.is_comment(index):
                raise InputError(f"line {index + 1}: this is a table with coordinates. Give the cells' values alone.")
            if "".join(cells).strip() and any(map(is_number, cells)) and all(_is_value(cell) for cell in cells):
                delimiter = " " if delimiter == "  " or (delimiter == "," and _spaced(cells)) else delimiter
                rows = list(sheet.rows(index, delimiter))
                if rows and rows[0][0] == index + 1:
                    return rows, delimiter
        if any(sum(map(is_number, cells)) > max(1, len(cells) / 2) for _, cells in sheet.splits_of(index)):
            delimiter, cells = max(sheet.splits_of(index), key=lambda way: sum(map(is_number, way[1])))
            delimiter = delimiter.replace("  ", " ")
            rows = list(sheet.rows(index, delimiter))
            if rows and rows[0][0] == index + 1:  # A first row with a typing error is reported, not taken for a title.
                return rows, delimiter
    return None


def _is_value(cell: str) -> bool:
    return is_number(cell) or is_missing(cell) or cell.strip().lower().lstrip("+-") == "inf"


def _spaced(cells: list[str]) -> bool:
    return any(" " in cell.strip() for cell in cells)
