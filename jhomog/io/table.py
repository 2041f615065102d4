"""Tables of readings and of points, as people really save them."""

import itertools
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from jhomog.errors import InputError, located
from jhomog.io.header import Label, Request, same_unit
from jhomog.io.numbers import decimal_hint, is_missing, is_number, parse_numbers
from jhomog.io.rows import DELIMITERS, Row, Sheet, read_sheets
from jhomog.io.text import MAX_TABLE_BYTES, read_bytes
from jhomog.problem.domain import Domain

MAX_PREAMBLE = 2000
"""The most lines above the header."""
_FOOTER = re.compile(r"\W*(totals?|sum|mean|average|count|end|source|notes?)\b|[-=_+|: ]{3,}$", re.I)
_SENTINELS = (-999.0, -999.25, -999.9, -999.99, -9999.0, -9999.9, -99999.0, 9999.0, 99999.0)


@dataclass(frozen=True, eq=False)
class Table:
    """`notes` tells what was assumed or left out."""

    points: np.ndarray
    readings: np.ndarray | None
    sigma: np.ndarray | None
    length_unit: str
    unit: str
    notes: list[str]


@dataclass(frozen=True, eq=False)
class _Header:
    """`start` is the index of the first row below it. A table of bare numbers has made-up labels and no `line`."""

    sheet: Sheet
    start: int
    delimiter: str
    labels: list[Label]
    line: int | None


def read_table(
    path: Path, domain: Domain, readings: bool, names: Mapping[str, str] | None = None, sheet: str | None = None
) -> Table:
    """Points in the domain, with a reading for each if `readings`. `names` maps x, y, z, u or sigma to a header."""
    request = Request(domain.names, readings, names or {})
    with located(path):
        header = _choose_sheet(read_sheets(read_bytes(path, MAX_TABLE_BYTES), sheet), request)
        with located(f"line {header.line}"):
            columns = request.assign(header.labels)
        notes = (
            [] if header.line else [f"there is no header, so the columns are taken as {', '.join(request.required)}"]
        )
        notes += [
            f"{role} is read from the column {header.labels[k].text!r}"
            for role, k in columns.items()
            if header.labels[k].key != role and role not in request.names
        ]
        values, units, lines = _read_columns(header, columns, notes)
        table = _checked(values, units, lines, domain, notes)
    table.notes[:] = [f"{path.name}: {note}" for note in table.notes]
    return table


def _choose_sheet(sheets: list[Sheet], request: Request) -> _Header:
    headers = [header for sheet in sheets if (header := _find_header(sheet, request))]
    scores = [request.score(header.labels) + bool(header.line) for header in headers]
    best = [header for header, score in zip(headers, scores, strict=True) if score == max(scores)]
    if len(best) > 1:
        remedy = 'Name one with sheet = "..." in the experiment' if request.readings else "Keep one"
        raise InputError(f"the sheets {', '.join(repr(h.sheet.name) for h in best)} all hold a table. {remedy}.")
    if not best:
        raise InputError(
            f"line 1: there is no table. Give a header with {', '.join(request.required)}, and numbers below it."
        )
    return best[0]


def _find_header(sheet: Sheet, request: Request) -> _Header | None:
    """The row that names most of the wanted columns, and the lowest such. A title with numbers in it is no obstacle."""
    best, top, numeric, run = None, (-1, False), None, 0
    for index in range(min(len(sheet), MAX_PREAMBLE)):
        ways = [(delimiter, cells) for delimiter, cells in sheet.readings_of(index) if "".join(cells).strip()]
        is_data = any(sum(map(is_number, cells)) >= min(2, len(request.required)) for _, cells in ways)
        if is_data and numeric is None and next(sheet.rows(index, ways[0][0]), (0,))[0] == index + 1:
            numeric = index
        run += is_data
        if run > 20 and top[0] == len(request.required):
            break
        options = [(request.score(list(map(Label.of, cells))), delimiter, cells) for delimiter, cells in ways]
        if options:
            score, delimiter, cells = max(options, key=lambda option: option[0])
            rank = (score, not any(map(is_number, cells[:3])) and (numeric is None or score > 0))
            if (rank > top or (rank == top and not run)) and (score or (not is_data and numeric is None)):
                best, top = _Header(sheet, index + 1, delimiter, list(map(Label.of, cells)), index + 1), rank
    titled = (
        best is not None
        and len(best.labels) == len(request.required)
        and next(sheet.rows(best.start - 1, best.delimiter), (0,))[0] == best.line
    )
    if top[0] < 1 and numeric is not None and not request.names and not titled:
        for delimiter, cells in sheet.readings_of(numeric):
            if (
                len(cells) == len(request.required)
                and all(map(is_number, cells))
                and (len(cells) > 1 or "," not in cells[0])
            ):
                return _Header(sheet, numeric, delimiter, [Label.of(role) for role in request.required], None)
    return best


def _body(header: _Header, needed: int) -> tuple[list[Row], str, int]:
    """The rows below the header, their delimiter, and 1 if they start with an index that the header does not name."""
    width = len(header.labels)

    def fits(delimiter: str, shift: int) -> bool:
        try:
            sample = [cells for _, cells in itertools.islice(header.sheet.rows(header.start, delimiter), 30)]
        except InputError:
            return False
        good = [
            needed + shift <= len(_trimmed(cells)) <= width + shift and (not shift or len(cells) == width + 1)
            for cells in sample
            if any(map(is_number, cells))
        ]
        return len(good) > len(sample) / 2 and (all(good) if shift else sum(good) > len(good) / 2)

    # A commented header is often typed with another delimiter than the rows. Among commas, a cell too many is more
    # likely a decimal comma than an index.
    others = [d for d in DELIMITERS if d != "  " and (width > 1 or d != ",")] if header.delimiter else []
    ways = [(d, shift) for d in (header.delimiter, *others) for shift in (0, 1) if not (shift and d in (",", ""))]
    delimiter, shift = next((way for way in ways if fits(*way)), (header.delimiter, 0))
    return list(header.sheet.rows(header.start, delimiter)), delimiter, shift


def _trimmed(cells: list[str]) -> list[str]:
    end = len(cells)
    while end and not cells[end - 1].strip():
        end -= 1
    return cells[:end]


def _read_columns(
    header: _Header, columns: dict[str, int], notes: list[str]
) -> tuple[dict[str, np.ndarray], dict[str, str], np.ndarray]:
    rows, delimiter, shift = _body(header, max(columns.values()) + 1)
    labels, width = header.labels, len(header.labels) + shift
    places = {role: k + shift for role, k in columns.items()}
    units = {role: labels[k].unit for role, k in columns.items()}

    def wanted(cells: list[str]) -> list[str]:
        return [cells[k] if k < len(cells) else "" for k in places.values()]

    def has_digit(cells: list[str]) -> bool:
        return any(re.match(r"\W*\d", cell) for cell in wanted(cells))

    while rows and not has_digit(rows[0][1]) and (_FOOTER.match(rows[0][1][-1]) or _is_units(wanted(rows[0][1]))):
        if _is_units(cells := wanted(rows.pop(0)[1])):
            units = {role: units[role] or cell.strip("[]() ") for role, cell in zip(places, cells, strict=True)}
    while rows and _is_footer(rows[-1][1], has_digit(rows[-1][1]), len(places)):
        notes.append(f"line {rows.pop()[0]} is a footer, and is skipped")
    first = min(places.values())
    repeated = labels[first - shift].text
    rows = [row for row in rows if len(row[1]) <= first or row[1][first] != repeated]
    if not rows:
        raise InputError(f"line {header.line}: there are no rows below the header. Add them.")

    for line, cells in (row for row in rows if len(row[1]) != width):
        # Without a delimiter there is no telling which cell a short row lacks, unless every column is in use.
        short = len(cells) < width and not delimiter.strip(" ") and delimiter and width - shift > len(columns)
        if short or len(_trimmed(cells)) > width:
            remedy = (
                "Write NaN in empty cells."
                if short
                else "Write decimals with a point, or put semicolons between the columns."
            )
            raise InputError(f"line {line}: the row has {len(cells)} cells, and the header has {width}. {remedy}")
        cells.extend([""] * (width - len(cells)))

    lines = np.array([line for line, _ in rows])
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
    return not all(map(is_missing, cells)) and all(len(cell.strip()) <= 12 and "--" not in cell for cell in cells)


def _is_footer(cells: list[str], has_digit: bool, wanted: int) -> bool:
    text = " ".join(cells).strip()
    return bool(_FOOTER.match(text)) or (not has_digit and " " in text and len(_trimmed(cells)) != max(wanted, 2))


def _checked(
    values: dict[str, np.ndarray], units: dict[str, str], lines: np.ndarray, domain: Domain, notes: list[str]
) -> Table:
    lengths = [units[name] for name in domain.names]
    if not all(same_unit(a, b) for a, b in itertools.combinations(lengths, 2)):
        stated = ", ".join(f"{name} in {units[name]}" for name in domain.names if units[name])
        raise InputError(f"the header has coordinates in mixed units ({stated}). Convert them to one unit.")
    if not same_unit(units.get("u", ""), units.get("sigma", "")):
        raise InputError(f"the header has u in {units['u']} and sigma in {units['sigma']}. Convert them to one unit.")

    if "u" in values and (missing := np.isnan(values["u"])).any():
        notes.append(f"dropped {missing.sum()} row(s) with a missing reading, the first on line {lines[missing][0]}")
        values, lines = {role: column[~missing] for role, column in values.items()}, lines[~missing]
    for role, column in values.items():
        bad = np.isnan(column) | ((column <= 0) & (role == "sigma"))
        if bad.any():
            fault = "is missing" if np.isnan(column[bad][0]) else "is not positive"
            raise InputError(f"line {lines[bad][0]}, column {role}: the value {fault}. Correct it, or delete the row.")
    if "u" in values:
        _refuse_sentinels(values["u"], lines)
    points = np.column_stack([values[name] for name in domain.names])
    if (outside := domain.outside(points)).any():
        raise InputError(domain.complaint(points, outside, f"line {lines[outside][0]}: the point"))
    return Table(points, values.get("u"), values.get("sigma"), max(lengths, key=len), units.get("u", ""), notes)


def _refuse_sentinels(readings: np.ndarray, lines: np.ndarray) -> None:
    marked = np.isin(readings, _SENTINELS)
    rest = readings[~marked]
    if marked.any() and len(rest) > 2 and (far := marked & (np.abs(readings - rest.mean()) > 3 * np.ptp(rest))).any():
        raise InputError(
            f"line {lines[far][0]}, column u: {readings[far][0]:g} looks like a logger's code for a missing reading. "
            "Empty such cells, or delete their rows."
        )
