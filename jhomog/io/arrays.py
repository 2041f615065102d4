"""Reads an array of cell values from a file of any supported format. Axis 0 of the array is x."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jhomog.errors import InputError, located, whole_number
from jhomog.homogenization.cells import Cells
from jhomog.io.cells.bitmap import is_bitmap, read_bitmap
from jhomog.io.cells.eclipse import is_eclipse, read_eclipse
from jhomog.io.cells.esri import is_esri, read_esri
from jhomog.io.cells.picture import with_8_bit_greys
from jhomog.io.cells.raw import read_raw
from jhomog.io.cells.slices import read_slices
from jhomog.io.cells.text_grid import read_grid
from jhomog.io.cells.tiff import is_tiff, read_tiff
from jhomog.io.sheets import read_sheets
from jhomog.io.text import MAX_TABLE_BYTES, checked_size, read_bytes
from jhomog.io.workbook import is_workbook

MAX_ARRAY_BYTES = 8_000_000_000
_RAW = (".raw", ".bin", ".vol")
_NOT_READ = (".jpg", ".jpeg", ".webp", ".npz", ".mat", ".h5", ".nii", ".dcm", ".vtk", ".vti", ".nrrd", ".mhd", ".mha")
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x19]")


def read_cells(path: str | os.PathLike[str], *, shape: Sequence[int] | None = None, dtype: str | None = None) -> Cells:
    r"""Read an array of cell values, such as an image of a medium, for `homogenize`.

    The format is recognized from the file's content. Only a raw volume is recognized by its ending (`.raw`, `.bin` or
    `.vol`) or by the arguments `shape` and `dtype`. Axis 0 of the result is x, axis 1 is y and axis 2 is z. In a
    picture, x runs to the right and y downward. In a text grid, each line holds the cells of one x.

    Args:
        path: A `.npy` file, a PNG, TIFF, BMP or GIF picture, a TIFF stack, a folder of numbered slices, a grid in a
            text file or on a worksheet, an ESRI or Eclipse grid, or a raw volume.
        shape: The number of cells along x, y and z, for a file that does not state them. The values are then taken in
            the file's order, with x running fastest.
        dtype: The type of a raw volume's numbers, such as "uint8" or ">u2". By default, cells of 1, 2 or 8 bytes are
            read as uint8, uint16 or float64.

    Returns:
        An object with the cells' `values`, their size along each axis as `spacing` (None if the file does not state
            it), and `notes` on what was assumed. Its method `numbers()` returns the values as a plain array.

    Raises:
        InputError: If the file cannot be read, is ambiguous, or does not have the given `shape`.

    Examples:
        >>> import pathlib, tempfile
        >>> import jhomog
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "layers.csv")
        ...     _ = path.write_text("1,1,1\n4,4,4\n")
        ...     cells = jhomog.read_cells(path)
        >>> cells.shape
        (2, 3)
        >>> cells.numbers().tolist()
        [[1.0, 1.0, 1.0], [4.0, 4.0, 4.0]]
    """
    path, sizes = Path(path), tuple(whole_number("a size in the shape", size) for size in shape or ()) or None
    if len(sizes or ()) > 3:
        raise InputError(f"the shape has {len(sizes or ())} sizes. Give one for each of up to three axes.")
    with located(path):
        cells = _read(path, sizes, dtype)
        if sizes not in (None, cells.shape):
            raise InputError(f"the file's own shape is {' x '.join(map(str, cells.shape))}. Drop --shape.")
        return cells


def read_array(path: Path) -> np.ndarray:
    cells = read_cells(path)
    with located(path):
        return cells.numbers()


def _read(path: Path, shape: tuple[int, ...] | None, dtype: str | None) -> Cells:
    if not path.is_dir():
        checked_size(path, MAX_ARRAY_BYTES)
    try:
        start = _start(path)
        if path.is_dir():
            return with_8_bit_greys(read_slices(path, _image))
        if start.startswith(b"\x93NUMPY"):
            return Cells(_real(np.load(path, mmap_mode="r", allow_pickle=False)))
        if is_tiff(start) or is_bitmap(start):
            return with_8_bit_greys(_image(path))
        if path.suffix.lower() in _NOT_READ:
            raise InputError("this format is not read. Save the array as .npy, text, PNG or TIFF.")
        binary = _CONTROL.search(start) and not is_workbook(start) and not start.startswith((b"\xff\xfe", b"\xfe\xff"))
        if dtype or path.suffix.lower() in _RAW or (shape and binary):
            return read_raw(path, shape, dtype)
    except InputError:
        raise
    except Exception as error:  # Each decoder has its own ways to fail on a damaged file.
        raise InputError(f"cannot be read ({error}). Save it again as a plain array of numbers.") from None
    sheets = read_sheets(read_bytes(path, MAX_TABLE_BYTES))
    lines = (sheets[0].lines if sheets else None) or []
    if is_esri(lines):
        return read_esri(lines)
    return read_eclipse(lines, shape) if is_eclipse(lines) else read_grid(sheets, shape)


def _start(path: Path) -> bytes:
    """Return the first bytes of a file. A pipe can be read only once, so it gives none and is treated as text."""
    if not path.is_file():
        return b""
    with path.open("rb") as file:
        return file.read(65536)


def _image(path: Path) -> Cells:
    try:
        return read_tiff(path) if is_tiff(_start(path)) else read_bitmap(path).cells()
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"cannot be read as a picture ({error}). Save it again as PNG or TIFF.") from None


def _real(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind not in "biuf":
        raise InputError(f"the array holds {values.dtype} values. Save real numbers.")
    return values
