"""Finds the table in a file: its sheet, its header, and the rows below the header."""

import itertools
import re
from dataclasses import dataclass

from jhomog.errors import InputError
from jhomog.io.header import Label, Request
from jhomog.io.numbers import is_missing, is_number
from jhomog.io.rows import DELIMITERS, Row, Sheet, trimmed
from jhomog.io.stamps import is_stamp, split_stamp

MAX_PREAMBLE = 2000
"""The number of lines at the top of a file that are searched for the header."""
_ENOUGH = 2
"""A row that names this many columns ends the search for a header, if the file may lack some of the `wanted` ones."""


@dataclass(frozen=True, eq=False)
class Header:
    """The header row of a table.

    `start` is the index of the first row below it. A table without a header gets made-up labels, and its `line` is
    None.
    """

    sheet: Sheet
    start: int
    delimiter: str
    labels: list[Label]
    line: int | None


def find_header(sheets: list[Sheet], request: Request) -> Header:
    """Return the header that best fits the request. A hidden sheet counts only if no other sheet has a table."""
    headers = [header for sheet in sheets if (header := _header_in(sheet, request))]
    if any(request.score(header.labels) and not header.sheet.hidden for header in headers):
        headers = [header for header in headers if not header.sheet.hidden]
    scores = [request.score(header.labels) + bool(header.line) for header in headers]
    best = [header for header, score in zip(headers, scores, strict=True) if score == max(scores)]
    if len(best) > 1:
        remedy = 'Name one with sheet = "..." in the experiment' if request.readings else "Keep one"
        raise InputError(f"the sheets {', '.join(repr(h.sheet.name) for h in best)} all hold a table. {remedy}.")
    for sheet in sheets if max(scores, default=0) <= 1 else []:
        sheet.require_calculated()
    if max(scores, default=0) <= 1 and any(_has_long_preamble(sheet, request) for sheet in sheets):
        raise InputError(
            f"there is no table in the first {MAX_PREAMBLE:,} lines, which is the limit. Delete the lines above it."
        )
    if not best:
        wanted = ", ".join(["t"] * request.is_log + list(request.required))
        raise InputError(f"line 1: there is no header, or no table. Give a header with {wanted}, and numbers below it.")
    return best[0]


def _header_in(sheet: Sheet, request: Request) -> Header | None:
    """Return the row that names the most wanted columns. In a tie, take the last one before the numbers begin."""
    best, top, first_numbers, numbers_since = None, -1, None, 0
    for index in range(min(len(sheet), MAX_PREAMBLE)):
        ways = [(delimiter, cells) for delimiter, cells in sheet.splits_of(index) if "".join(cells).strip()]
        if not ways:
            continue
        scores = [request.score(list(map(Label.of, cells))) for _, cells in ways]
        score, (delimiter, cells) = max(scores), ways[scores.index(max(scores))]
        if not score and not sheet.is_comment(index) and any(_is_data(each, request) for _, each in ways):
            first_numbers = index if first_numbers is None else first_numbers
            numbers_since += 1
            if numbers_since > 20 and top >= min(len(request.required), _ENOUGH if request.wanted else top + 1):
                break
        elif (score > top and (score or first_numbers is None)) or (score == top and not numbers_since):
            if score == top and best and sheet.is_comment(index) and not sheet.is_comment(best.start - 1):
                continue
            best, top, numbers_since = (
                Header(sheet, index + 1, delimiter, list(map(Label.of, cells)), index + 1),
                score,
                0,
            )
    if top > 0 or first_numbers is None:
        return best
    # No row names a wanted column. Read the table as having no header, unless the row above gives it other names.
    for delimiter, cells in sheet.splits_of(first_numbers):
        if roles := _bare_roles(trimmed(cells), request):
            if best and not sheet.is_comment(best.start - 1):
                is_title = not best.delimiter.strip(" ") or request.numbers or request.is_log
                if len(trimmed([label.text for label in best.labels])) == len(roles) or not is_title:
                    return best
            return Header(sheet, first_numbers, delimiter, list(map(Label.of, roles)), None)
    return best


def _bare_roles(cells: list[str], request: Request) -> list[str]:
    """Return the roles of the columns of a table without a header, judging by its first row, or [] if unclear."""
    has_date = len(cells) > 2 and _is_value(cells[0]) and is_stamp(cells[1]) and not split_stamp(cells[1])[0]
    times = ["date", "t"][not has_date :] if request.is_log and "t" not in request.numbers else []
    if numbers := request.numbers.values():
        is_row = len(cells) >= max(numbers) and all(
            _is_value(cells[k - 1]) or is_missing(cells[k - 1]) for k in numbers
        )
        times = [] if any(map(is_stamp, cells)) else times  # Dates and clock times are found by their content.
        return [*times, *[""] * len(cells)][: len(cells)] if is_row and _is_data(cells, request) else []
    roles = [*times, *request.required]
    numeric = all(is_number(cell) or is_missing(cell) for cell in cells[len(times) :])
    is_row = len(cells) == len(roles) and numeric and _is_value(cells[0])
    return roles if is_row and not request.names and (len(roles) > 1 or "," not in cells[0]) else []


def _is_value(cell: str) -> bool:
    return is_number(cell) or is_stamp(cell)


def _is_data(cells: list[str], request: Request) -> bool:
    """Whether the row has enough numbers or times to be one of the table's. A log's reading may be missing."""
    needed = min(2, len(request.required) + request.is_log)
    if request.is_log and len(cells) > 1 and _is_value(cells[0]) and cells[-1].strip() and is_missing(cells[-1]):
        return True
    return len(list(itertools.islice(filter(_is_value, cells), needed))) == needed


def _has_long_preamble(sheet: Sheet, request: Request) -> bool:
    """Whether the sheet goes on beyond the lines that are searched, and these do not end in rows of numbers."""
    if len(sheet) <= MAX_PREAMBLE or all(map(sheet.is_blank, range(MAX_PREAMBLE, len(sheet)))):
        return False
    last = (cells for index in range(MAX_PREAMBLE - 20, MAX_PREAMBLE) for _, cells in sheet.splits_of(index))
    return not any(_is_data(cells, request) for cells in last)


def starts_with_digit(cell: str) -> bool:
    return bool(re.match(r"\W*\d", cell))


def body(header: Header, needed: int, named: bool) -> tuple[list[Row], str, int]:
    """Return the rows below the header, their delimiter, and 1 if they begin with an unnamed index column, or else 0.

    The delimiter is chosen so that most rows have at least `needed` cells. `named` says that the first cell of a row is
    a sensor's name.
    """
    width = len(header.labels)

    def fits(delimiter: str, shift: int) -> bool:
        try:
            sample = [cells for _, cells in itertools.islice(header.sheet.rows(header.start, delimiter, named), 30)]
        except InputError:
            return False
        numeric = [cells for cells in sample if any(map(starts_with_digit, cells))]
        if shift:
            return bool(numeric) and all(len(cells) == len(trimmed(cells)) == width + 1 for cells in numeric)
        return sum(needed <= len(trimmed(cells)) <= width for cells in numeric) > len(numeric) / 2

    # An extra cell is taken for an index only if the first cells count up, and never in a comma-separated file. It is
    # otherwise more likely to come from a decimal comma, a unit or a space between thousands. Other delimiters are
    # tried too, because a header in a comment often has a different one than the rows.
    ways = [(header.delimiter, 0)]
    if header.delimiter not in ("", ",") and _counts_up(header):
        ways.append((header.delimiter.replace("  ", " "), 1))
    if header.delimiter:
        ways += [(other, 0) for other in DELIMITERS if other != "  " and (width > 1 or other != ",")]
    delimiter, shift = next((way for way in ways if fits(*way)), ways[0])
    return list(header.sheet.rows(header.start, delimiter, named)), delimiter, shift


def _counts_up(header: Header) -> bool:
    firsts = [cells[0].strip() for _, cells in itertools.islice(header.sheet.rows(header.start, header.delimiter), 30)]
    return firsts in ([str(k) for k in range(start, start + len(firsts))] for start in (0, 1))
