"""Reads values whose file states no shape, such as a raw volume. x runs fastest, then y, then z."""

import math
from pathlib import Path

import numpy as np

from jhomog.errors import InputError
from jhomog.homogenization.cells import Cells

_TYPES = {1: "uint8", 2: "uint16", 8: "float64"}
"""The type to assume for each number of bytes per cell. Four bytes have none: they could be int32 or float32."""


def shaped(values: np.ndarray, shape: tuple[int, ...], what: str = "the file") -> np.ndarray:
    if values.size != math.prod(shape):
        raise InputError(
            f"{what} has {values.size:,} values, and a shape of {' x '.join(map(str, shape))} needs "
            f"{math.prod(shape):,}. Correct the shape."
        )
    return values.reshape(shape[::-1]).T


def read_raw(path: Path, shape: tuple[int, ...] | None, dtype: str | None) -> Cells:
    if shape is None:
        raise InputError("a raw volume does not state its size. Give it, as in --shape 200 200 100.")
    size, count, notes = path.stat().st_size, math.prod(shape), []
    if dtype is None:
        if size == 4 * count:
            raise InputError("a cell has 4 bytes, which could be float32 or int32. Say which with --dtype.")
        dtype = _TYPES.get(size // count, "uint8")
        order = ", low byte first" if dtype != "uint8" else ""
        notes.append(f"the cells are read as {dtype}{order}, with x running fastest")
    try:
        kind = np.dtype(dtype)
    except (TypeError, ValueError, SyntaxError):
        kind = np.dtype(object)
    if kind.kind not in "iuf":
        raise InputError(f"{dtype!r} is no type of number. Use one such as uint8, float32, or '>u2' for big-endian.")
    if size != count * kind.itemsize:
        raise InputError(
            f"the file has {size:,} bytes, and {' x '.join(map(str, shape))} cells of {kind.name} have "
            f"{count * kind.itemsize:,}. Correct --shape or --dtype, or remove the file's header."
        )
    return Cells(shaped(np.memmap(path, kind, "r"), shape), notes=tuple(notes))
