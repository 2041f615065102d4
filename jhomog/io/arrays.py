"""Arrays of cell values: .npy, text, spreadsheets and images. Axis 0 is x."""

import io
from pathlib import Path

import numpy as np

from jhomog.errors import InputError, located
from jhomog.io.header import Label
from jhomog.io.numbers import decimal_hint, is_missing, is_number, parse_numbers
from jhomog.io.rows import Row, Sheet, read_sheets
from jhomog.io.text import MAX_TABLE_BYTES, checked_size, read_bytes
from jhomog.runtime.memory import require_memory

MAX_ARRAY_BYTES = 8_000_000_000


def read_array(path: Path) -> np.ndarray:
    """The content decides the format. Text with one row or one column gives a 1D array."""
    with located(path):
        checked_size(path, MAX_ARRAY_BYTES)
        start = b""
        try:
            if path.is_file():
                with path.open("rb") as file:
                    start = file.read(8)
            if start.startswith(b"\x93NUMPY"):
                return _real(np.load(path, mmap_mode="r", allow_pickle=False))
            if start.startswith(b"\x89PNG"):
                return _png(path)
            if start[:4] in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"):
                return _tiff(path)
        except InputError:
            raise
        except Exception as error:  # Each decoder has its own ways to fail on a damaged file.
            raise InputError(f"cannot be read ({error}). Save it again as a plain array of numbers.") from None
        if path.suffix.lower() in (".jpg", ".jpeg", ".bmp", ".gif", ".npz", ".mat", ".h5", ".raw"):
            raise InputError("this format is not read. Save the array as .npy, text, PNG or TIFF.")
        return _text(read_bytes(path, MAX_TABLE_BYTES))


def _real(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind not in "biuf":
        raise InputError(f"the array holds {values.dtype} values. Save real numbers.")
    return values


def _grey(pixels: np.ndarray) -> np.ndarray:
    """One value for each pixel, from pixels whose last axis holds channels."""
    colours = pixels[..., :3] if pixels.shape[-1] >= 3 else pixels[..., :1]
    if (colours != colours[..., :1]).any():
        raise InputError("the image is in colour, so a pixel has no single value. Save it in grey.")
    return colours[..., 0]


def _png(path: Path) -> np.ndarray:
    from PIL import Image

    with Image.open(path) as image:
        pixels = np.asarray(image.convert("L" if image.mode == "1" else "RGB") if image.mode in "1P" else image)
    return (_grey(pixels) if pixels.ndim == 3 else pixels).T


def _tiff(path: Path) -> np.ndarray:
    """Pages are z, rows y and columns x."""
    import tifffile

    with tifffile.TiffFile(path) as tiff:
        series = tiff.series
        require_memory(8.0 * sum(each.size for each in series), "the image", "Crop it or coarsen it.")
        try:
            parts = [each.asarray() for each in series]
        except (ValueError, ImportError, NotImplementedError):  # tifffile leaves LZW and the like to another package.
            return _compressed_tiff(path)
        if series[0].axes.endswith("S"):
            parts = [_grey(part) for part in parts]
    return _real(parts[0] if len(parts) == 1 else np.stack(parts)).T


def _compressed_tiff(path: Path) -> np.ndarray:
    from PIL import Image, ImageSequence

    with Image.open(io.BytesIO(path.read_bytes())) as image:
        pages = [np.asarray(page) for page in ImageSequence.Iterator(image)]
    pages = [_grey(page) if page.ndim == 3 else page for page in pages]
    return (pages[0] if len(pages) == 1 else np.stack(pages)).T


def _text(data: bytes) -> np.ndarray:
    found = [rows for sheet in read_sheets(data) if (rows := _numeric_rows(sheet))]
    if len(found) != 1:
        raise InputError("several sheets hold numbers. Keep one." if found else "there are no rows of numbers in it.")
    rows = _without_labels(found[0])
    width = len(rows[0][1])
    for line, cells in rows:
        if len(cells) != width:
            raise InputError(
                f"line {line}: the row has {len(cells)} values, and line {rows[0][0]} has {width}. Make them equal."
            )
    flat = [cell for _, cells in rows for cell in cells]

    def place(index: int) -> str:
        return f"line {rows[index // width][0]}, column {index % width + 1}"

    values, _ = parse_numbers(flat, place, decimal_hint(flat[:2000]))
    if np.isnan(values).any():
        raise InputError(
            f"{place(int(np.argmax(np.isnan(values))))}: the value is missing or not finite. Fill every cell."
        )
    return values if 1 in (width, len(rows)) else values.reshape(-1, width)


def _numeric_rows(sheet: Sheet) -> list[Row]:
    """The rows from the first that is all numbers, split in the first way that makes it so."""
    for index in range(min(len(sheet), 2000)):
        for delimiter, cells in sheet.readings_of(index):
            if len(cells) > 1 and Label.of(cells[0]).key == "x" and not sheet.is_comment(index):
                raise InputError(f"line {index + 1}: this is a table with coordinates. Give the cells' values alone.")
            if "".join(cells).strip() and any(map(is_number, cells)) and all(_is_value(cell) for cell in cells):
                delimiter = " " if delimiter == "  " or (delimiter == "," and _spaced(cells)) else delimiter
                rows = list(sheet.rows(index, delimiter))
                if rows and rows[0][0] == index + 1:
                    return rows
        if any(sum(map(is_number, cells)) > max(1, len(cells) / 2) for _, cells in sheet.readings_of(index)):
            delimiter, cells = max(sheet.readings_of(index), key=lambda way: sum(map(is_number, way[1])))
            rows = list(sheet.rows(index, delimiter))
            if rows and rows[0][0] == index + 1:  # A first row with a typing error is reported, not taken for a title.
                return rows
    return []


def _is_value(cell: str) -> bool:
    return is_number(cell) or is_missing(cell) or cell.strip().lower().lstrip("+-") == "inf"


def _spaced(cells: list[str]) -> bool:
    return any(" " in cell.strip() for cell in cells)


def _unlike_labels(cells: list[str]) -> bool:
    """Whether these cells are not phases numbered from 0, as a first row of 0, 1, ... could be."""
    return any(not cell.strip().isdecimal() for cell in cells) or (len(cells) > 4 and not {"0", "1"} & set(cells))


def _without_labels(rows: list[Row]) -> list[Row]:
    """Less the numbered header and index that pandas writes, and less empty columns at either side."""
    first = rows[0][1]
    numbered = [str(k) for k in range(len(first))]
    if len(rows) > 1 and [cell.strip().removesuffix(".0") for cell in first] == ["", *numbered[:-1]]:
        rows = [(line, cells[1:]) for line, cells in rows[1:]]
    elif first == numbered and len(first) > 1 and _unlike_labels([cell for _, cells in rows[1:50] for cell in cells]):
        raise InputError(
            f"line {rows[0][0]}: 0, 1, ... could be values or column numbers. Delete the line, or write 0.0."
        )
    used = [k for k in range(max(len(c) for _, c in rows)) if any(k < len(c) and c[k].strip() for _, c in rows)]
    return [(line, cells[used[0] : used[-1] + 1]) for line, cells in rows]
