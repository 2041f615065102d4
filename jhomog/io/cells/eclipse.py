"""Reads Eclipse keyword files, such as a reservoir model's PERMX."""

import itertools
import math
import re
from collections.abc import Iterator

import numpy as np

from jhomog.errors import InputError, located
from jhomog.homogenization.cells import Cells
from jhomog.io.cells.raw import shaped
from jhomog.io.cells.text_grid import numbers_in
from jhomog.io.rows import Row
from jhomog.runtime.memory import require_memory

_KEYWORD = re.compile(r"[A-Z][A-Z0-9_-]{1,7}")
_MARK = re.compile(r"/|\d+\*\S*")
_PERMEABILITIES = ("PERMX", "PERMY", "PERMZ")
_SIZES = ("DX", "DY", "DZ")
_GEOMETRY = ("SPECGRID", "DIMENS", "ACTNUM", "COORD", "ZCORN", "TOPS", *_SIZES, "DXV", "DYV", "DZV")
_EDITS = re.compile(r"ADD|BOX|COPY|EQUAL|INCLUDE|IMPORT|M[AI][XN]VALUE|MULTI|OPERATE")
"""Matches the keywords that edit arrays or show that the file has only a part of them. Such files are refused."""


def is_eclipse(lines: list[str]) -> bool:
    """Whether the text starts with a keyword, and has a closing slash or a repeated value such as 6*100."""
    first = next(filter(None, map(_words, lines)), [""])[0]
    marked = (_words(line) for line in lines if "/" in line or "*" in line)
    return bool(_KEYWORD.fullmatch(first)) and any(map(_MARK.fullmatch, itertools.chain.from_iterable(marked)))


def _words(line: str) -> list[str]:
    text, slash, _ = line.partition("--")[0].partition("/")
    return f"{text} {slash}".split()


def _records(lines: list[str]) -> Iterator[tuple[str, list[Row]]]:
    """Yield each keyword that has values, with its lines up to the closing slash."""
    name, rows = "", list[Row]()
    for number, line in enumerate(lines, 1):
        words = _words(line)
        if words and not rows and _KEYWORD.fullmatch(words[0]):
            name, words = words[0], words[1:]
            if _EDITS.match(name):
                raise InputError(f"line {number}: {name} is not applied. Export the finished arrays, without it.")
        if words and name:
            rows.append((number, words[:-1] if words[-1] == "/" else words))
            if words[-1] == "/":
                yield name, rows
                name, rows = "", []
    if rows:
        raise InputError(f"line {rows[-1][0]}: {name} does not end with a slash. Is the file cut short?")


def _values(rows: list[Row]) -> np.ndarray:
    counts, plain = [], []
    for number, words in rows:
        parts = [word.rpartition("*") for word in words]
        for (count, star, value), word in zip(parts, words, strict=True):
            if star and not (count.isdecimal() and value):
                raise InputError(f"line {number}: {word[:40]!r} is not a count times a value. Write it as 6*100.")
            counts.append(int(count or 1))
        plain.append((number, [value for _, _, value in parts]))
    require_memory(8.0 * sum(counts), f"{sum(counts):,} values", "Check the counts.")
    return np.repeat(numbers_in(plain), counts)


def read_eclipse(lines: list[str], shape: tuple[int, ...] | None) -> Cells:
    """Read the permeabilities as conductivities. Eclipse's axes I, J and K become x, y and z."""
    records: dict[str, list[Row]] = {}
    for name, rows in _records(lines):
        if name in records and name in _PERMEABILITIES:
            raise InputError(f"line {rows[0][0]}: {name} is given twice. Keep one.")
        records[name] = rows
    shape = _shape(records, shape)

    def array(name: str) -> np.ndarray:
        with located(name):
            return shaped(_values(records[name]), shape, "it")

    others = [name for name in records if name not in _GEOMETRY and name not in _PERMEABILITIES]
    used = [name for name in _PERMEABILITIES if name in records] or others
    if not used or (used == others and len(used) > 1):
        raise InputError(f"there is no PERMX among {', '.join(records) or 'its keywords'}. Keep just one array.")
    arrays, notes = list(map(array, used)), []
    if differ := any((each != arrays[0]).any() for each in arrays[1:]):
        if used[: len(shape)] != list(_PERMEABILITIES[: len(shape)]):
            raise InputError(f"{' and '.join(used)} differ. Give one for each axis in turn, or keep only one.")
        used, arrays = used[: len(shape)], arrays[: len(shape)]
    elif len(used) < len(shape):
        notes.append(f"{used[0]} is taken as the conductivity along every axis")
    notes += [f"{name} is not used" for name in records if name not in used and name not in _GEOMETRY]
    if "ZCORN" in records:
        notes.append("the corner points are not used, so all cells count as equal boxes")
    inactive = array("ACTNUM") == 0 if "ACTNUM" in records else None
    if inactive is not None and inactive.any():
        notes.append(f"{np.count_nonzero(inactive):,} inactive cell(s) are taken to insulate")
    values, kind = (np.stack(arrays, axis=-1), "diagonal") if differ else (arrays[0], "values")
    return Cells(values, kind, _spacing(records, len(shape)), inactive, notes=tuple(notes))


def _shape(records: dict[str, list[Row]], given: tuple[int, ...] | None) -> tuple[int, ...]:
    rows = records.get("SPECGRID") or records.get("DIMENS")
    if not rows:
        if given is None:
            raise InputError("this Eclipse file does not state its grid's size. Give it, as in --shape 60 220 85.")
        return given
    words = [word for _, each in rows for word in each][:3]
    if len(words) < 3 or not all(word.isdecimal() and int(word) for word in words):
        raise InputError(f"line {rows[0][0]}: the grid's size must be three whole numbers. Correct it.")
    stated = tuple(map(int, words))
    if given and (given != stated[: len(given)] or math.prod(given) != math.prod(stated)):
        raise InputError(f"line {rows[0][0]}: the file's grid is {' x '.join(words)}. Drop --shape.")
    return given or stated


def _spacing(records: dict[str, list[Row]], dimension: int) -> tuple[float, ...] | None:
    sizes = []
    for name in _SIZES[:dimension]:
        if rows := records.get(name) or records.get(f"{name}V"):
            values = _values(rows)
            if not values.size or np.ptp(values) > 1e-6 * values.max():
                raise InputError(f"line {rows[0][0]}: the cells differ in {name}. Resample the grid to equal cells.")
            sizes.append(float(values[0]))
    if 0 < len(sizes) < dimension:
        raise InputError(
            f"only some of {', '.join(_SIZES[:dimension])} are given. Give them all, or remove them and use --spacing."
        )
    return tuple(sizes) or None
