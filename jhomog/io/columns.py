"""The columns of a table, as people really save it."""

import contextlib
import functools
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from jhomog.errors import InputError, located
from jhomog.io.exports import plain_sheet
from jhomog.io.header import TIME_ROLES, Label, Request, same_unit
from jhomog.io.layout import Header, body, find_header, starts_with_digit, trimmed
from jhomog.io.numbers import decimal_hint, is_missing, parse_numbers
from jhomog.io.rows import Row, Sheet
from jhomog.io.sheets import read_sheets
from jhomog.io.text import MAX_TABLE_BYTES, read_bytes
from jhomog.io.times import Times, is_stamp, parse_stamps, with_three_parts, zone_in

_COORDINATES = ("x", "y", "z", "r")
_STATISTIC = re.compile(r"\W*(totals?|sum|mean|average|count)\b", re.I)
_REMARK = re.compile(r"\W*(end|source|notes?)\b", re.I)
_RULE = re.compile(r"[-=_+|: ]{3,}")
_NOT_A_UNIT = re.compile(r"(^|\s)\W*\d|\binf", re.I)


@dataclass(frozen=True, eq=False)
class Columns:
    """The values and the unit of each role, and the line of each row. What is missing is NaN."""

    values: dict[str, np.ndarray]
    units: dict[str, str]
    lines: np.ndarray
    notes: list[str]
    times: Times | None = None

    def rows(self, kept: np.ndarray) -> "Columns":
        values = {role: column[kept] for role, column in self.values.items()}
        return Columns(values, self.units, self.lines[kept], self.notes, self.times and self.times[kept])

    def checked_times(self) -> Times | None:
        if self.times and (missing := np.isnan(self.times.either)).any():
            raise InputError(f"line {self.lines[missing][0]}: the time is missing. Correct it, or delete the row.")
        return self.times


def _sheets(path: Path, sheet: str | None) -> list[Sheet]:
    return list(map(plain_sheet, read_sheets(read_bytes(path, MAX_TABLE_BYTES), sheet)))


def read_labels(path: Path, request: Request, sheet: str | None) -> list[Label]:
    """Those of the header that has most of what is asked for."""
    with located(path):
        return find_header(_sheets(path, sheet), request).labels


def read_columns(path: Path, request: Request, sheet: str | None = None) -> Columns:
    with located(path):
        sheets = _sheets(path, sheet)
        header = find_header(sheets, request)
        with located(f"sheet {header.sheet.name!r}") if header.sheet.name else contextlib.nullcontext():
            with located(f"line {header.line}"):
                columns = request.assign(header.labels)
            if "t" in request.optional and not {"t", "date"} & set(columns) and _starts_with_stamps(header):
                columns["t"] = 0
            notes = [*_sheet_notes(sheets, header.sheet), *_column_notes(header, columns, request)]
            return _read_columns(header, columns | (_validity(header) if request.readings else {}), notes)


def _starts_with_stamps(header: Header) -> bool:
    """Some loggers give the column of times no name."""
    first = next(header.sheet.rows(header.start, header.delimiter), (0, [""]))[1][0]
    return not header.labels[0].text and is_stamp(first)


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
    unused = [
        c
        for k, c in enumerate(header.labels)
        if (request.readings or request.lists_unused) and k not in columns.values()
    ]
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


def _read_columns(header: Header, columns: dict[str, int], notes: list[str]) -> Columns:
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
        cells = wanted(rows[0][1]) if rows else []
        if _is_units([cell for role, cell in zip(places, cells, strict=False) if role != "name"]):
            units = {role: units[role] or cell.strip("[]() ") for role, cell in zip(places, cells, strict=True)}
            notes.append(f"line {rows.pop(0)[0]} is taken as part of the header")
    keys = [k for k, role in enumerate(places) if role in (*_COORDINATES, *TIME_ROLES)] or range(len(places))
    while rows and _is_footer(rows[-1][1], [wanted(rows[-1][1])[k] for k in keys], len(places)):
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
    texts = {role: [cells[k] for _, cells in rows] for role, k in places.items()}

    def place(role: str, index: int) -> str:
        return f"line {lines[index]}, column {places[role] + 1} ({labels[columns[role]].text[:40]})"

    return _parsed(texts, units, lines, notes, place, delimiter, {role: labels[k] for role, k in columns.items()})


def _parsed(
    texts: dict[str, list[str]],
    units: dict[str, str],
    lines: np.ndarray,
    notes: list[str],
    place: Callable[[str, int], str],
    delimiter: str,
    labels: dict[str, Label],
) -> Columns:
    values = {"name": np.array(texts.pop("name"))} if "name" in texts else {}
    times = _stamps(texts, units, labels, notes, place)
    sample = [cell for cells in texts.values() for cell in cells[:500]]
    hint = decimal_hint(sample) or "," * (delimiter == ";" and any("," in cell for cell in sample))
    for role, cells in texts.items():
        values[role], unit = parse_numbers(cells, functools.partial(place, role), hint)
        if not same_unit(units[role], unit):
            raise InputError(f"{place(role, 0)}: the header says {units[role]!r} and the cells say {unit!r}. Keep one.")
        units[role] = units[role] or unit
    fractions = np.nan_to_num(values.pop("ms", 0.0)) / 1000
    if times:
        times = replace(times, values={order: each + fractions for order, each in times.values.items()})
    return Columns(values, units, lines, notes, Times.of_numbers(values.pop("t")) if "t" in values else times)


def _stamps(
    texts: dict[str, list[str]],
    units: dict[str, str],
    labels: dict[str, Label],
    notes: list[str],
    place: Callable[[str, int], str],
) -> Times | None:
    """Take any dates and clock times out of the `texts`."""
    dates, role = texts.pop("date", None), "t" if "t" in texts else "date"
    if not any(map(is_stamp, (cells := texts.get("t", dates or []))[:20])):
        return None
    where, unit = functools.partial(place, role), labels[role].unit
    if texts.pop("t", None) and dates and parse_stamps(cells[:20], where).kind == "clock":
        days = [date.removesuffix(" 00:00:00") for date in dates]
        cells = [f"{day} {clock}" if clock.strip() else "" for day, clock in zip(days, cells, strict=True)]
    times, units["t"] = parse_stamps(with_three_parts(cells, unit, where, notes), where), "s"
    return replace(times, zone=zone_in(labels[role].text)) if times.zone is None else times


def _is_units(cells: list[str]) -> bool:
    return not all(map(is_missing, cells)) and all(len(cell) <= 16 and not _NOT_A_UNIT.search(cell) for cell in cells)


def _is_footer(cells: list[str], coordinates: list[str], wanted: int) -> bool:
    """A last row of statistics, a rule, or a remark. One that is a row of the table with a typing error is not."""
    text = " ".join(cells).strip()
    if _STATISTIC.match(text) or _RULE.fullmatch(text):
        return True
    if any(starts_with_digit(cell) or is_stamp(cell) for cell in coordinates) or starts_with_digit(text):
        return False
    sentence = " " in text and len(trimmed(cells)) != max(wanted, 2)
    return sentence or bool(_REMARK.match(text)) or not "".join(coordinates).strip()
