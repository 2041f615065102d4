"""Tables of readings and of points, as people really save them."""

import contextlib
import itertools
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from jhomog.errors import InputError, located
from jhomog.geometry.box import Box
from jhomog.io.codes import refuse_codes
from jhomog.io.exports import plain_sheet
from jhomog.io.header import Request, same_unit
from jhomog.io.layout import Header, body, find_header, starts_with_digit, trimmed
from jhomog.io.numbers import decimal_hint, is_missing, parse_numbers
from jhomog.io.rows import Row, Sheet
from jhomog.io.sheets import read_sheets
from jhomog.io.text import MAX_TABLE_BYTES, read_bytes

_COORDINATES = ("x", "y", "z", "r")
_STATISTIC = re.compile(r"\W*(totals?|sum|mean|average|count)\b", re.I)
_REMARK = re.compile(r"\W*(end|source|notes?)\b", re.I)
_RULE = re.compile(r"[-=_+|: ]{3,}")
_NOT_A_UNIT = re.compile(r"(^|\s)\W*\d|\binf", re.I)


@dataclass(frozen=True, eq=False)
class Table:
    """`notes` tells what was assumed or left out."""

    points: np.ndarray
    readings: np.ndarray | None
    sigma: np.ndarray | None
    length_unit: str
    unit: str
    notes: list[str]


def read_table(
    path: Path, domain: Box, readings: bool, names: Mapping[str, str] | None = None, sheet: str | None = None
) -> Table:
    """Points in the domain, with a reading for each if `readings`. `names` maps x, y, z, u or sigma to a header."""
    request = Request(domain.names, readings, names or {}, optional=("sigma",) if readings else ())
    values, units, lines, notes = read_columns(path, request, sheet)
    with located(path):
        return _checked(values, units, lines, domain, notes)


def read_columns(
    path: Path, request: Request, sheet: str | None = None
) -> tuple[dict[str, np.ndarray], dict[str, str], np.ndarray, list[str]]:
    """The values and the unit of each role, the line of each row, and notes. What is missing is NaN."""
    with located(path):
        sheets = list(map(plain_sheet, read_sheets(read_bytes(path, MAX_TABLE_BYTES), sheet)))
        header = find_header(sheets, request)
        with located(f"sheet {header.sheet.name!r}") if header.sheet.name else contextlib.nullcontext():
            with located(f"line {header.line}"):
                columns = request.assign(header.labels)
            notes = [*_sheet_notes(sheets, header.sheet), *_column_notes(header, columns, request)]
            return *_read_columns(header, columns | (_validity(header) if request.readings else {}), notes), notes


def _sheet_notes(sheets: list[Sheet], chosen: Sheet) -> list[str]:
    notes = list(chosen.notes)
    if len(sheets) > 1 and any(each.hidden for each in sheets):
        hidden = ", ".join(repr(each.name) for each in sheets if each.hidden and each is not chosen)
        which = "hidden sheet" if chosen.hidden else "sheet"
        notes.append(f"the {which} {chosen.name!r} is read" + (f", and not the hidden {hidden}" if hidden else ""))
    if chosen.hidden_rows is None:
        notes.append("any hidden rows are read like the others. In an xlsx file they would be skipped")
    return notes


def _column_notes(header: Header, columns: dict[str, int], request: Request) -> list[str]:
    notes = [] if header.line else [f"there is no header, so the columns are taken as {', '.join(request.required)}"]
    for role, k in columns.items():
        hidden = k + 1 in header.sheet.hidden_columns
        if hidden or (header.labels[k].key != role.lower() and role not in request.names):
            notes.append(f"{role} is read from the {'hidden ' if hidden else ''}column {header.labels[k].text!r}")
    unused = [c for k, c in enumerate(header.labels) if request.readings and k not in columns.values()]
    for label in unused:
        if label.is_uncertainty and "sigma" not in columns:
            notes.append(
                f"the column {label.text!r} is not used. If it is each reading's standard deviation, add "
                f'columns = {{ sigma = "{label.text}" }}'
            )
    others = [c.text for c in unused if not c.is_incidental and not (c.is_uncertainty and "sigma" not in columns)]
    if others:
        more = f" and {len(others) - 8} more" if len(others) > 8 else ""
        listed = ", ".join(map(repr, others[:8])) + more
        notes.append(f"the columns {listed} are not used" if others[1:] else f"the column {listed} is not used")
    return notes


def _validity(header: Header) -> dict[str, int]:
    """ParaView marks the points that it probed outside the mesh, and gives them a value of 0."""
    keys = [label.key for label in header.labels]
    return {"valid": keys.index("vtkvalidpointmask")} if "vtkvalidpointmask" in keys else {}


def _shown(rows: list[Row], sheet: Sheet, notes: list[str]) -> list[Row]:
    hidden = sheet.hidden_rows or ()
    if skipped := [line for line, _ in rows if line in hidden]:
        notes.append(f"skipped {len(skipped)} hidden row(s), the first on line {skipped[0]}. Show them to use them")
    return [row for row in rows if row[0] not in hidden] if skipped else rows


def _require_values(header: Header, rows: list[Row], places: list[int]) -> None:
    """In the columns that are read. A formula in a hidden row, or for a statistic below the table, does no harm."""
    sheet = header.sheet
    if sheet.uncalculated:
        harmless = {*(sheet.hidden_rows or ()), *(line for line, cells in rows if _STATISTIC.match(" ".join(cells)))}
        below = (cell for cell in sheet.uncalculated if cell[0] > header.start and cell[0] not in harmless)
        sheet.require_calculated([cell for cell in below if cell[1] - 1 in places])


def _read_columns(
    header: Header, columns: dict[str, int], notes: list[str]
) -> tuple[dict[str, np.ndarray], dict[str, str], np.ndarray]:
    rows, delimiter, shift = body(header, max(columns.values()) + 1)
    labels, width = header.labels, len(header.labels) + shift
    places = {role: k + shift for role, k in columns.items()}
    units = {
        role: labels[k].unit or (header.sheet.length_unit if role in _COORDINATES else "")
        for role, k in columns.items()
    }
    _require_values(header, rows, list(places.values()))
    rows = _shown(rows, header.sheet, notes)

    def wanted(cells: list[str]) -> list[str]:
        return [cells[k] if k < len(cells) else "" for k in places.values()]

    while rows and _RULE.fullmatch("".join(rows[0][1])):
        del rows[0]
    for _ in range(2):  # Loggers write a row of units, and some a row such as "Smp, Avg" below it.
        if rows and _is_units(cells := wanted(rows[0][1])):
            units = {role: units[role] or cell.strip("[]() ") for role, cell in zip(places, cells, strict=True)}
            notes.append(f"line {rows.pop(0)[0]} is taken as part of the header")
    axes = sum(role in _COORDINATES for role in places)
    while rows and _is_footer(rows[-1][1], wanted(rows[-1][1])[:axes], len(places)):
        notes.append(f"line {rows.pop()[0]} is a footer, and is skipped")
    first = min(places.values())
    repeated = labels[first - shift].text
    rows = [row for row in rows if len(row[1]) <= first or row[1][first] != repeated]
    if not rows:
        raise InputError(f"line {header.line}: there are no rows below the header. Add them.")

    for line, cells in (row for row in rows if len(row[1]) != width):
        # Without a delimiter there is no telling which cell a short row lacks, unless every column is in use.
        short = len(cells) < width and not delimiter.strip(" ") and delimiter and width - shift > len(columns)
        if short or len(trimmed(cells)) > width:
            remedy = (
                "Write NaN in empty cells."
                if short
                else "Write decimals with a point, or put semicolons between the columns."
            )
            raise InputError(f"line {line}: the row has {len(cells)} cells, and the header has {width}. {remedy}")
        cells.extend([""] * (width - len(cells)))

    lines = np.array([line for line, _ in rows])
    skipped = np.setdiff1d(np.arange((header.line or lines[0]) + 1, len(header.sheet) + 1), lines, assume_unique=True)
    if commented := [line for line in skipped if header.sheet.is_comment(line - 1)]:
        notes.append(f"skipped {len(commented)} comment line(s) below the header, the first on line {commented[0]}")
    hint = decimal_hint([cell for _, cells in rows[:500] for cell in wanted(cells)])
    if not hint and delimiter == ";" and any("," in cell for _, cells in rows[:500] for cell in wanted(cells)):
        hint = ","
    values = {}
    for role, k in places.items():

        def place(index: int, k: int = k) -> str:
            return f"line {lines[index]}, column {k + 1} ({labels[k - shift].text[:40]})"

        values[role], unit = parse_numbers([cells[k] for _, cells in rows], place, hint)
        if not same_unit(units[role], unit):
            raise InputError(f"{place(0)}: the header says {units[role]!r} and the cells say {unit!r}. Keep one.")
        units[role] = units[role] or unit
    return values, units, lines


def _is_units(cells: list[str]) -> bool:
    return not all(map(is_missing, cells)) and all(len(cell) <= 16 and not _NOT_A_UNIT.search(cell) for cell in cells)


def _is_footer(cells: list[str], coordinates: list[str], wanted: int) -> bool:
    """A last row of statistics, a rule, or a remark. One that is a row of the table with a typing error is not."""
    text = " ".join(cells).strip()
    if _STATISTIC.match(text) or _RULE.fullmatch(text):
        return True
    if any(map(starts_with_digit, coordinates)) or starts_with_digit(text):
        return False
    sentence = " " in text and len(trimmed(cells)) != max(wanted, 2)
    return sentence or bool(_REMARK.match(text)) or not "".join(coordinates).strip()


def _checked(
    values: dict[str, np.ndarray], units: dict[str, str], lines: np.ndarray, domain: Box, notes: list[str]
) -> Table:
    lengths = [units[name] for name in domain.names]
    if not all(same_unit(a, b) for a, b in itertools.combinations(lengths, 2)):
        stated = ", ".join(f"{name} in {units[name]}" for name in domain.names if units[name])
        raise InputError(f"the header has coordinates in mixed units ({stated}). Convert them to one unit.")
    if not same_unit(units.get("u", ""), units.get("sigma", "")):
        raise InputError(f"the header has u in {units['u']} and sigma in {units['sigma']}. Convert them to one unit.")

    if "valid" in values and (invalid := values.pop("valid") == 0).any():
        notes.append(
            f"dropped {invalid.sum()} row(s) outside the simulator's mesh, the first on line {lines[invalid][0]}"
        )
        values, lines = {role: column[~invalid] for role, column in values.items()}, lines[~invalid]
    if "u" in values and (missing := np.isnan(values["u"])).any():
        notes.append(f"dropped {missing.sum()} row(s) with a missing reading, the first on line {lines[missing][0]}")
        values, lines = {role: column[~missing] for role, column in values.items()}, lines[~missing]
    for role, column in values.items():
        bad = np.isnan(column) | ((column <= 0) & (role == "sigma"))
        if bad.any():
            fault = "is missing" if np.isnan(column[bad][0]) else "is not positive"
            raise InputError(f"line {lines[bad][0]}, column {role}: the value {fault}. Correct it, or delete the row.")
    if "u" in values:
        refuse_codes(values["u"], lines)
    points = np.column_stack([values[name] for name in domain.names])
    if (outside := domain.outside(points)).any():
        raise InputError(domain.complaint(points, outside, f"line {lines[outside][0]}: the point"))
    return Table(points, values.get("u"), values.get("sigma"), max(lengths, key=len), units.get("u", ""), notes)
