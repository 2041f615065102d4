"""Reads the columns of a table, and copes with the rows of units, footers and hidden rows that real files have."""

import contextlib
import functools
import itertools
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from jhomog.errors import InputError, located
from jhomog.io.exports import plain_sheet
from jhomog.io.header import TIME_ROLES, Label, Request
from jhomog.io.layout import Header, body, find_header, starts_with_digit
from jhomog.io.numbers import decimal_hint, is_missing, parse_numbers
from jhomog.io.rows import Row, Sheet, trimmed
from jhomog.io.sheets import read_sheets
from jhomog.io.stamps import is_stamp, split_stamp
from jhomog.io.text import MAX_TABLE_BYTES, read_bytes
from jhomog.io.times import Times, read_stamps, refuse_time_of_day
from jhomog.io.units import same_unit

_COORDINATES = ("x", "y", "z", "r")
_TEXT_ROLES = ("name", "ring")
_STATISTIC = re.compile(r"\W*(totals?|sum|mean|average|count)\b", re.I)
_REMARK = re.compile(r"\W*(end|source|notes?)\b", re.I)
_RULE = re.compile(r"[-=_+|: ]{3,}")
_NOT_A_UNIT = re.compile(r"(^|\s)\W*\d|\binf", re.I)


@dataclass(frozen=True, eq=False)
class Columns:
    """The values and the unit of each column by its role, such as "x" or "u", and the line number of each row.

    Missing values are NaN.
    """

    values: dict[str, np.ndarray]
    units: dict[str, str]
    lines: np.ndarray
    notes: list[str]
    times: Times | None = None

    def rows(self, kept: np.ndarray) -> "Columns":
        values = {role: column[kept] for role, column in self.values.items()}
        return Columns(values, self.units, self.lines[kept], self.notes, self.times and self.times[kept])

    def checked_times(self) -> Times | None:
        if self.times and (missing := np.isnan(self.times.values).all(axis=0)).any():
            raise InputError(f"line {self.lines[missing][0]}: the time is missing. Correct it, or delete the row.")
        return self.times


class TableFile:
    """A file that is read once, and from which any columns can then be taken."""

    def __init__(self, path: Path, sheet: str | None = None) -> None:
        self.path = path
        with located(path):
            self._sheets = list(map(plain_sheet, read_sheets(read_bytes(path, MAX_TABLE_BYTES), sheet)))

    def labels(self, request: Request) -> list[Label]:
        """Return the labels of the header row that names the most of the requested columns."""
        with located(self.path):
            return find_header(self._sheets, request).labels

    def columns(self, request: Request) -> Columns:
        with located(self.path):
            header = find_header(self._sheets, request)
            with located(f"sheet {header.sheet.name!r}") if header.sheet.name else contextlib.nullcontext():
                with located(f"line {header.line or header.start + 1}"):
                    found = _unnamed_times(header, request)
                    columns = replace(request, names={**request.names, **found}).assign(header.labels)
                notes = [*_sheet_notes(self._sheets, header.sheet), *_column_notes(header, columns, request)]
                return _read_columns(header, columns | (_validity(header) if request.readings else {}), notes)


def _unnamed_times(header: Header, request: Request) -> dict[str, int]:
    """Find columns of dates or clock times by their content, and return their numbers, from 1, by role.

    Such a column is used if its header is empty, or if it has the date or the clock time that a named column lacks.
    """
    roles = [role for role in ("t", "date") if role in request.optional]
    named = request.candidates(roles, header.labels)
    rows = (cells for _, cells in itertools.islice(header.sheet.rows(header.start, header.delimiter, True), 5))
    row = next((cells for cells in rows if any(map(is_stamp, cells))), [])[: len(header.labels)] if roles else []
    parts = {k: tuple(map(bool, split_stamp(cell))) for k, cell in enumerate(row) if is_stamp(cell)}
    taken = [parts.get(k) for columns in named.values() for k in columns]
    found: dict[str, int] = {}
    for role, own, other in (("t", (False, True), (True, False)), ("date", (True, False), (False, True))):
        blank = [k for k in parts if not (header.labels[k].text or taken) and parts[k][1] == own[1]]
        lacking = [k for k in parts if taken == [other] and parts[k] == own]
        if role in roles and not named[role] and role not in request.names and len(blank + lacking) == 1:
            found[role] = (blank + lacking)[0] + 1
    return found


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
    in_order = ", ".join(f"{role} ({columns[role] + 1})" for role in sorted(columns, key=columns.__getitem__)[:8])
    notes = [] if header.line else [f"there is no header, so the columns are taken as {in_order}"]
    for role, k in columns.items():
        hidden, text = k + 1 in header.sheet.hidden_columns, header.labels[k].text
        if hidden or (header.line and header.labels[k].key != role.lower() and role not in request.names):
            notes.append(f"{role} is read from the {'hidden ' if hidden else ''}column {repr(text) if text else k + 1}")
    others_take = {f"other {k}": column for k, column in enumerate(request.elsewhere)}
    found = replace(request, names=others_take).candidates(others_take, header.labels)
    used = {*columns.values(), *itertools.chain(*found.values())}
    unused = [c for k, c in enumerate(header.labels) if (request.readings or request.lists_unused) and k not in used]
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
    """Find the column in which ParaView marks the points that it probed outside the mesh and gave the value 0."""
    keys = [label.key for label in header.labels]
    return {"valid": keys.index("vtkvalidpointmask")} if "vtkvalidpointmask" in keys else {}


def _shown(rows: list[Row], sheet: Sheet, notes: list[str]) -> list[Row]:
    """Return the rows that are not hidden, and add a note if any are."""
    hidden = sheet.hidden_rows or ()
    if skipped := [line for line, _ in rows if line in hidden]:
        notes.append(f"skipped {len(skipped)} hidden row(s), the first on line {skipped[0]}. Show them to use them")
    return [row for row in rows if row[0] not in hidden] if skipped else rows


def _require_values(header: Header, rows: list[Row], places: list[int]) -> None:
    """Refuse formulas without a stored value in the columns that are read, except in hidden rows and in statistics."""
    sheet = header.sheet
    if sheet.uncalculated:
        harmless = {*(sheet.hidden_rows or ()), *(line for line, cells in rows if _STATISTIC.match(" ".join(cells)))}
        below = (cell for cell in sheet.uncalculated if cell[0] > header.start and cell[0] not in harmless)
        sheet.require_calculated([cell for cell in below if cell[1] - 1 in places])


def _read_columns(header: Header, columns: dict[str, int], notes: list[str]) -> Columns:
    rows, delimiter, shift = body(header, max(columns.values()) + 1, columns.get("name") == 0)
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
        if _is_units([cell for role, cell in zip(places, cells, strict=False) if role not in _TEXT_ROLES]):
            units = {role: units[role] or cell.strip("[]() ") for role, cell in zip(places, cells, strict=True)}
            notes.append(f"line {rows.pop(0)[0]} is taken as part of the header")
    keys = [k for k, role in enumerate(places) if role in (*_COORDINATES, *TIME_ROLES)] or range(len(places))
    while rows and _is_footer(rows[-1][1], [wanted(rows[-1][1])[k] for k in keys], places):
        notes.append(f"line {rows.pop()[0]} is a footer, and is skipped")
    first = min(places.values())
    repeated = labels[first - shift].text
    rows = [row for row in rows if len(row[1]) <= first or row[1][first] != repeated or not repeated]
    if not rows:
        raise InputError(f"line {header.line}: there are no rows below the header. Add them.")

    for line, cells in (row for row in rows if len(row[1]) != width):
        # With only spaces between cells, it is unclear which cell a short row lacks, unless every column is in use.
        short = len(cells) < width and not delimiter.strip(" ") and delimiter and width - shift > len(columns)
        if short or len(trimmed(cells)) > width:
            remedy = (
                "Write NaN in empty cells."
                if short
                else "Put semicolons between the columns, or write decimals with a point."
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

    own = {role: replace(labels[k], unit=units[role]) for role, k in columns.items()}
    return _parsed(texts, own, lines, notes, place, delimiter)


def _parsed(
    texts: dict[str, list[str]],
    labels: dict[str, Label],
    lines: np.ndarray,
    notes: list[str],
    place: Callable[[str, int], str],
    delimiter: str,
) -> Columns:
    units = {role: label.unit for role, label in labels.items()}
    values = {role: np.array(texts.pop(role)) for role in _TEXT_ROLES if role in texts}
    if times := read_stamps(texts, labels, functools.partial(place, "t" if "t" in texts else "date"), notes):
        units["t"] = "s"
    numeric = {
        role: cells for role, cells in texts.items() if role not in ("date", "am/pm") and not (role == "t" and times)
    }
    sample = [cell for cells in numeric.values() for cell in cells[: 1 + 5000 // max(len(numeric), 10)]]
    hint = decimal_hint(sample) or "," * (delimiter == ";" and any("," in cell for cell in sample))
    for role, cells in numeric.items():
        values[role], unit = parse_numbers(cells, functools.partial(place, role), hint)
        if not same_unit(units[role], unit):
            raise InputError(f"{place(role, 0)}: the header says {units[role]!r} and the cells say {unit!r}. Keep one.")
        units[role] = units[role] or unit
    fractions = np.nan_to_num(values.pop("ms", np.zeros(1))) / 1000
    if times and fractions.max() < 1 and not np.any(times.values % 1 > 0):
        times = replace(times, values=times.values + fractions[None])
    elif fractions.any():
        notes.append("the column `ms` is not used, because it does not hold the milliseconds of clock times")
    if "t" in values:
        if "date" in texts:
            refuse_time_of_day(values["t"], texts["date"], replace(labels["t"], unit=units["t"]))
        times = Times.of("number", values.pop("t"))
    return Columns(values, units, lines, notes, times)


def _is_units(cells: list[str]) -> bool:
    return not all(map(is_missing, cells)) and all(len(cell) <= 16 and not _NOT_A_UNIT.search(cell) for cell in cells)


def _is_footer(cells: list[str], coordinates: list[str], places: dict[str, int]) -> bool:
    """Whether a last row holds statistics, a ruled line or a remark. A mistyped row of the table is not a footer."""
    text = " ".join(cells).strip()
    has_place = any(starts_with_digit(cell) or is_stamp(cell) for cell in coordinates)
    if _RULE.fullmatch(text) or (_STATISTIC.match(text) and not (has_place and places.get("name") == 0)):
        return True
    if has_place or starts_with_digit(text):
        return False
    sentence = " " in text and len(trimmed(cells)) != max(len(places), 2)
    return sentence or bool(_REMARK.match(text)) or not "".join(coordinates).strip()
