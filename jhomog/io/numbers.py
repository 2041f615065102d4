"""Parses numbers as people and spreadsheets write them, with decimal commas, grouped thousands or units."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from jhomog.errors import InputError

MISSING = frozenset(
    ["", "-", "--", "---", "–", "—", ".", "?", "na", "n/a", "n.a.", "nan", "-nan", "nd", "n.d.", "null", "none", "nil"]
    + [
        "missing",
        "<na>",
        "#n/a",
        "#na",
        "#nv",
        "#value!",
        "#div/0!",
        "#num!",
        "#ref!",
        "\\n",
        "1.#qnan",
        "-1.#ind",
        "-nan(ind)",
    ]
)
_NUMBER = re.compile(r"([-+]?(?:\d[\d.,]*|[.,]\d+))(?:[eEdD]([-+]?\d+))?\s*((?:[^\W\d_]|[°%])\S*)?")
_GROUP_SPACE = re.compile(r"(?<=\d)[ '’](?=\d{3}(?!\d))")
_SPELLINGS = str.maketrans({"−": "-", "–": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "\u200b": None})
_SPELLINGS.update({code: chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)})  # Full-width forms.
_ACCOUNTING = re.compile(r"\((\d[\d.,]*)\)|(\d[\d.,]*)-")
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:\d?{re.escape(mark)}\d\d)*?(?:{re.escape(mark)}\d{{3}})+")
    for mark in ".,"
}
_PLAIN_COMMAS = re.compile(r"[-+0-9,eE \n]*")
_SURE_COMMA = re.compile(r"(?:^|[-+\s])(?:0|\d{4,}),\d|,(?:\d{1,2}|\d{4,})(?![\d,])")

Place = Callable[[int], str]
"""A function that turns a cell's index into its line and column, for error messages."""


def _clean(cell: str) -> str:
    text = cell.translate(_SPELLINGS).strip().lstrip("='").strip("\"' ")
    negative = _ACCOUNTING.fullmatch(text)
    return "-" + (negative[1] or negative[2]) if negative else text


def is_missing(cell: str) -> bool:
    return _clean(cell).lower() in MISSING


def is_number(cell: str) -> bool:
    match = _NUMBER.fullmatch(_GROUP_SPACE.sub("", _clean(cell)))
    return bool(match and not match[3])


def _decimal_mark(digits: str) -> str:
    """Return the decimal mark, "." or ",", or "" for none. Return "?" if it could group thousands, as in 1,234."""
    last = max(digits.rfind("."), digits.rfind(","))
    if last < 0:
        return ""
    mark, other = digits[last], "," if digits[last] == "." else "."
    if other in digits:
        return mark
    if digits.count(mark) > 1:
        return other
    return "?" if _GROUPED[mark].fullmatch(digits) else mark


def decimal_hint(cells: Sequence[str]) -> str:
    """Return the decimal mark that the unambiguous cells use, or "" if there are none or if they disagree."""
    matches = (_NUMBER.fullmatch(_GROUP_SPACE.sub("", _clean(cell))) for cell in cells)
    marks = {_decimal_mark(match[1]) for match in matches if match} - {"", "?"}
    return marks.pop() if len(marks) == 1 else ""


def parse_numbers(cells: Sequence[str], place: Place, hint: str) -> tuple[np.ndarray, str]:
    """Return a column's values, with NaN for missing ones, and the unit that is written in its cells, if any.

    `hint` is the file's decimal mark, if that is known. It decides cells such as 1,234 when the rest of the column
    cannot.
    """
    values, unit = _quickly(cells, hint), ""
    if values is None:
        values, unit = _cell_by_cell(cells, place, hint)
    if np.isinf(values).any():
        index = int(np.argmax(np.isinf(values)))
        raise InputError(f"{place(index)}: {cells[index].strip()[:40]!r} is not finite. Correct it, or empty the cell.")
    return values, unit


def _quickly(cells: Sequence[str], hint: str) -> np.ndarray | None:
    """Parse a column of plain numbers with NumPy. Return None if it has to be parsed cell by cell."""
    text = "\n".join(cells)
    if "," in text:
        if not (_PLAIN_COMMAS.fullmatch(text) and _SURE_COMMA.search(text)):
            return None
        cells = text.replace(",", ".").split("\n") if text.count("\n") == len(cells) - 1 else ["?"]
    elif "_" in text or (hint == "," and "." in text):
        return None
    try:
        return np.array([cell or "nan" for cell in cells], dtype=float)
    except ValueError:
        return None


def _cell_by_cell(cells: Sequence[str], place: Place, hint: str) -> tuple[np.ndarray, str]:
    found: list[tuple[int, str, str, str]] = []
    unit = ""
    for index, cell in enumerate(cells):
        match = _NUMBER.fullmatch(cell)
        if not match:
            text = _clean(cell)
            if text.lower() in MISSING:
                continue
            match = _NUMBER.fullmatch(_GROUP_SPACE.sub("", text.partition(" #")[0].strip()))
        # A unit counts only if every cell has it. A letter in just one cell is a typing error.
        if not match or (found and (match[3] or "") != unit):
            culprit = found[0][0] if match and unit and not match[3] and len(found) == 1 else index
            raise InputError(
                f"{place(culprit)}: {cells[culprit].strip()[:40]!r} is not a plain number. Correct it, or empty "
                "the cell; put the unit in the header."
            )
        unit = match[3] or ""
        found.append(
            (index, match[1], match[2] or "0", _decimal_mark(match[1]) if not match[2] else _exponent_mark(match[1]))
        )

    marks = {mark for *_, mark in found} - {"", "?"}
    column_mark = marks.pop() if len(marks) == 1 else "" if marks else None
    values = np.full(len(cells), np.nan)
    for index, digits, exponent, mark in found:
        if mark == "?":
            own = "," if "," in digits else "."
            # The column's other cells decide. If none shows its mark, this one must match the file's decimal mark.
            mark = column_mark or (own if column_mark is None and (hint or ".") == own else "")
            if not mark:
                raise InputError(
                    f"{place(index)}: {digits!r} could be {digits.replace(own, '.')} or {digits.replace(own, '')}. "
                    "Save the file with decimal points and without thousands separators."
                )
        values[index] = _value(digits, exponent, mark or ".", place, index)
    return values, unit


def _exponent_mark(digits: str) -> str:
    return "," if "," in digits else "." if "." in digits else ""


def _value(digits: str, exponent: str, mark: str, place: Place, index: int) -> float:
    whole, _, fraction = digits.partition(mark)
    group = "," if mark == "." else "."
    if (fraction and not fraction.isdecimal()) or (group in whole and not _GROUPED[group].fullmatch(whole)):
        raise InputError(f"{place(index)}: {digits[:40]!r} is not a number. Correct it, or empty the cell.")
    return float(f"{whole.replace(group, '')}.{fraction or 0}e{exponent}")
