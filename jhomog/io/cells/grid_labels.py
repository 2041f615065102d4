"""Separates a grid's values from the labels around them, such as a header, row names, an index or a depth."""

import re

import numpy as np

from jhomog.errors import InputError
from jhomog.io.header import Label
from jhomog.io.numbers import decimal_hint, is_missing, is_number, parse_numbers
from jhomog.io.rows import Row

_COUNTERS = {"", "index", "idx", "id", "i", "j", "n", "no", "nr", "row", "rows", "cell", "layer", "sample", "unnamed0"}
_POSITIONS = re.compile(r"depth|dept|md|tvd|tvdss|elevation|height|position|distance|top|bottom|base|from|to|[yz]")
_THICKNESSES = re.compile(r"thickness|width|d[xyz]")
_CONDUCTIVITIES = re.compile(r"a|k|k[xyzhv]|ksat|lambda|λ|sigma|perm\w*|\w*conductivity|transmissivity")


def without_labels(rows: list[Row], header: list[str] | None) -> tuple[list[Row], list[str]]:
    """Return the rows of values, and notes on what was left out. `header` has the cells of the line above the rows."""
    rows, header = _without_margins(rows, header)
    first = rows[0][1]
    if len(rows) > 1 and len(first) > 1 and not first[0].strip() and all(cells[0].strip() for _, cells in rows[1:]):
        edges = _numbers(first[1:]), _column(rows[1:], 0)
        if any(len(edge) > 1 and not _is_monotonic(edge) for edge in edges):
            return rows, []  # Labels would run in order, so the corner is a missing value.
        return _columns(rows[1:], range(1, len(first))), ["the first row and the first column are taken as labels"]
    if all(cells[0].strip() and not (is_number(cells[0]) or is_missing(cells[0])) for _, cells in rows) and first[1:]:
        rows, notes = without_labels(_columns(rows, range(1, len(first))), header and header[1 - len(first) :])
        return rows, ["the first column is taken as the rows' names", *notes]
    labels = list(map(Label.of, header or []))
    # R's write.table puts no name above the column of row names.
    if len(labels) == len(first) - 1 and _is_series(labels) and _is_even(_column(rows, 0)):
        return _columns(rows, range(1, len(first))), ["the first column is taken as the rows' names"]
    if len(labels) == len(first) > 1 and any(label.text for label in labels[1:]):  # A title has only a first cell.
        return _named_columns(rows, labels)
    return rows, _unnamed_labels(rows)


def _without_margins(rows: list[Row], header: list[str] | None) -> tuple[list[Row], list[str] | None]:
    """Remove the empty columns at the left and at the right."""
    used = [k for k in range(max(len(c) for _, c in rows)) if any(k < len(c) and c[k].strip() for _, c in rows)]
    kept = slice(used[0], used[-1] + 1)
    fits = header is not None and not "".join(header[kept.stop :]).strip()
    return [(line, cells[kept]) for line, cells in rows], header[kept] if header and fits else None


def _columns(rows: list[Row], kept: range | list[int]) -> list[Row]:
    """Keep only these columns. A row that is too long or too short stays so, and is reported later."""
    dropped = set(range(len(rows[0][1]))) - set(kept)
    return [(line, [cell for k, cell in enumerate(cells) if k not in dropped]) for line, cells in rows]


def _numbers(cells: list[str]) -> np.ndarray:
    """Parse the cells, or return an empty array if any is not a number. The error comes when the values are read."""
    try:
        return parse_numbers(cells, str, decimal_hint(cells[:2000]))[0]
    except InputError:
        return np.zeros(0)


def _column(rows: list[Row], k: int) -> np.ndarray:
    return _numbers([cells[k] if k < len(cells) else "" for _, cells in rows])


def _is_monotonic(values: np.ndarray) -> bool:
    return bool(len(values) > 1 and ((np.diff(values) > 0).all() or (np.diff(values) < 0).all()))


def _is_even(values: np.ndarray) -> bool:
    """Whether the values rise or fall in equal steps, to within 2%, which allows for a table's rounding."""
    return _is_monotonic(values) and bool(np.ptp(np.diff(values)) < 0.02 * np.abs(np.diff(values)).max())


def _is_series(labels: list[Label]) -> bool:
    """Whether the names merely number the columns, as V1, V2 or A, B do."""
    keys = [label.key for label in labels]
    if keys == [chr(ord("a") + k) for k in range(len(keys))] and len(keys) > 1:
        return True
    return len({re.sub(r"\d+", "#", key) for key in keys}) == 1 and all(re.search(r"\d", key) for key in keys)


def _named_columns(rows: list[Row], labels: list[Label]) -> tuple[list[Row], list[str]]:
    """Choose the columns of values under a header.

    Indices, positions and thicknesses are dropped. The other columns form a grid if their names merely number them.
    Otherwise one of them must be the conductivity, and it gives a 1D array.
    """
    line, kept = rows[0][0], []
    for k, label in enumerate(labels):
        if label.key in _COUNTERS and (k == 0 or label.key):
            continue
        if _POSITIONS.fullmatch(label.key) or _THICKNESSES.fullmatch(label.key):
            values = _column(rows, k)
            places = np.cumsum(values) if _THICKNESSES.fullmatch(label.key) else values
            if len(rows) > 1 and not _is_even(places):
                raise InputError(
                    f"line {line}: by the column {label.text!r}, the rows are not equal cells in order. Resample them "
                    "to equal cells, and give the values alone."
                )
            continue
        kept.append(k)
    if len(kept) != 1 and not _is_series([labels[k] for k in kept]):
        named = [k for k in kept if _CONDUCTIVITIES.fullmatch(labels[k].key)]
        if len(named) != 1:
            listed = ", ".join(repr(label.text[:30]) for label in labels[:10])
            raise InputError(
                f"line {line}: the columns {listed} look like different quantities. Keep the conductivity alone or, if "
                "they are a grid, delete the header."
            )
        kept = named
    rows = _columns(rows, kept)
    if len(kept) == len(labels):
        return rows, _unnamed_labels(rows)
    names = [f"the column {label.text!r}" if label.text else "the first column" for label in labels]
    return rows, [f"{name} is not taken as conductivity" for k, name in enumerate(names) if k not in kept]


def _unnamed_labels(rows: list[Row]) -> list[str]:
    """Refuse or note a first column or row that could be an index or a depth, as it is ordered and the next is not."""
    first, notes = rows[0][1], list[str]()
    if len(rows) < 2 or len(first) < 2:
        return notes
    below = [cell for _, cells in rows[1:50] for cell in cells]
    if first == [str(k) for k in range(len(first))] and _unlike_phases(below):
        raise InputError(
            f"line {rows[0][0]}: 0, 1, ... could be values or column numbers. Delete the line, or write 0.0."
        )
    for name, edge, inner in (
        ("column", _column(rows, 0), _column(rows, 1)),
        ("row", _numbers(first), _numbers(rows[1][1])),
    ):
        counts = _is_even(edge) and not _is_even(inner)
        if (counts and len(edge) >= 4) or (len(edge) >= 8 and _is_monotonic(edge) and not _is_monotonic(inner)):
            raise InputError(
                f"line {rows[0][0]}: the first {name} ({edge[0]:g}, {edge[1]:g}, ...) could be an index or a depth. "
                "Delete it or, if it holds conductivities, save the array as .npy."
            )
        if _is_monotonic(edge) and (counts or (name == "column" and edge[:2].tolist() == [1, 2])):
            notes.append(f"the first {name} ({edge[0]:g}, {edge[1]:g}, ...) is taken as values, not as labels")
    return notes


def _unlike_phases(cells: list[str]) -> bool:
    """Whether the cells do not look like phases numbered from 0. If they do, a first row of 0, 1, ... may be values."""
    return any(not cell.strip().isdecimal() for cell in cells) or (len(cells) > 4 and not {"0", "1"} & set(cells))


def is_header(words: list[str]) -> bool:
    """Whether the words are the names of columns, and not a title."""
    labels = list(map(Label.of, words))
    first = labels[0].key if labels else "?"
    starts_with_label = first in _COUNTERS or _POSITIONS.fullmatch(first) or _THICKNESSES.fullmatch(first)
    sentence = any(is_number(word) or word in ("of", "in") for word in words)
    return _is_series(labels) or (bool(starts_with_label) and not sentence)
