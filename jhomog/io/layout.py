"""Where the table lies in a file: its sheet, its header, and the rows below."""

import itertools
import re
from dataclasses import dataclass

from jhomog.errors import InputError
from jhomog.io.header import Label, Request
from jhomog.io.numbers import is_number
from jhomog.io.rows import DELIMITERS, Row, Sheet
from jhomog.io.times import is_stamp

MAX_PREAMBLE = 2000
"""The most lines above the header."""
_ENOUGH = 2
"""Columns that make a row the header, where a reader looks for many of which a file may have few."""


@dataclass(frozen=True, eq=False)
class Header:
    """`start` is the index of the first row below it. A table of bare numbers has made-up labels and no `line`."""

    sheet: Sheet
    start: int
    delimiter: str
    labels: list[Label]
    line: int | None


def find_header(sheets: list[Sheet], request: Request) -> Header:
    """A hidden sheet counts only if no other has a table."""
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
    if not best:
        wanted = ", ".join(request.required)
        raise InputError(f"line 1: there is no header, or no table. Give a header with {wanted}, and numbers below it.")
    return best[0]


def _header_in(sheet: Sheet, request: Request) -> Header | None:
    """The row that names most of the wanted columns. Among equals, the last before the numbers begin."""
    best, top, first_numbers, numbers_since = None, -1, None, 0
    for index in range(min(len(sheet), MAX_PREAMBLE)):
        ways = [(delimiter, cells) for delimiter, cells in sheet.readings_of(index) if "".join(cells).strip()]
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
    if top > 0 or first_numbers is None or request.names:
        return best
    # No row names a wanted column. Bare numbers will do, unless the row above them names their columns otherwise.
    count = len(request.required)
    if best and not sheet.is_comment(best.start - 1) and (len(best.labels) == count or best.delimiter.strip(" ")):
        return best
    for delimiter, cells in sheet.readings_of(first_numbers):
        if len(cells) == count and all(map(is_number, cells)) and (count > 1 or "," not in cells[0]):
            return Header(sheet, first_numbers, delimiter, [Label.of(role) for role in request.required], None)
    return best


def _is_data(cells: list[str], request: Request) -> bool:
    return sum(is_number(cell) or is_stamp(cell[:60]) for cell in cells) >= min(2, len(request.required))


def starts_with_digit(cell: str) -> bool:
    return bool(re.match(r"\W*\d", cell))


def trimmed(cells: list[str]) -> list[str]:
    end = len(cells)
    while end and not cells[end - 1].strip():
        end -= 1
    return cells[:end]


def body(header: Header, needed: int) -> tuple[list[Row], str, int]:
    """The rows below the header, their delimiter, and 1 if they start with an index that the header does not name."""
    width = len(header.labels)

    def fits(delimiter: str, shift: int) -> bool:
        try:
            sample = [cells for _, cells in itertools.islice(header.sheet.rows(header.start, delimiter), 30)]
        except InputError:
            return False
        numeric = [cells for cells in sample if any(map(starts_with_digit, cells))]
        if shift:
            return bool(numeric) and all(len(cells) == len(trimmed(cells)) == width + 1 for cells in numeric)
        return sum(needed <= len(trimmed(cells)) <= width for cells in numeric) > len(numeric) / 2

    # Among commas a cell too many is more likely a decimal comma than an index, and among spaces a unit or a grouped
    # thousand, unless the first cells count up. A commented header is often typed with another delimiter than the rows.
    ways = [(header.delimiter, 0)]
    if header.delimiter not in ("", ",") and _counts_up(header):
        ways.append((header.delimiter.replace("  ", " "), 1))
    if header.delimiter:
        ways += [(other, 0) for other in DELIMITERS if other != "  " and (width > 1 or other != ",")]
    delimiter, shift = next((way for way in ways if fits(*way)), ways[0])
    return list(header.sheet.rows(header.start, delimiter)), delimiter, shift


def _counts_up(header: Header) -> bool:
    firsts = [cells[0].strip() for _, cells in itertools.islice(header.sheet.rows(header.start, header.delimiter), 30)]
    return firsts in ([str(k) for k in range(start, start + len(firsts))] for start in (0, 1))
