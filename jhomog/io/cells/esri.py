"""Reads ESRI ASCII grids, whose rows run from north to south."""

import re

import numpy as np

from jhomog.errors import InputError
from jhomog.homogenization.cells import Cells
from jhomog.io.cells.raw import shaped
from jhomog.io.cells.text_grid import numbers_in

_ENTRY = re.compile(
    r"\s*(n(?:cols|rows)|[xy]ll(?:corner|center)|cellsize|d[xy]|nodata(?:_value)?)[\s:=]+(\S+)\s*", re.I
)


def is_esri(lines: list[str]) -> bool:
    return {"ncols", "nrows"} <= {match[1].lower() for line in lines[:20] if (match := _ENTRY.fullmatch(line))}


def read_esri(lines: list[str]) -> Cells:
    """Read the grid, with x running east and y running north."""
    entries = {index: match for index, line in enumerate(lines[:20]) if (match := _ENTRY.fullmatch(line))}
    header = {
        match[1].lower().removesuffix("_value"): float(numbers_in([(index + 1, [match[2]])], missing=True)[0])
        for index, match in entries.items()
    }
    if not all(header[key].is_integer() and header[key] > 0 for key in ("ncols", "nrows")):
        raise InputError("ncols and nrows must be whole numbers above 0. Correct them.")
    rows = [(number, line.split()) for number, line in enumerate(lines, 1) if number > max(entries) + 1]
    shape = int(header["ncols"]), int(header["nrows"])
    values = shaped(numbers_in(rows, missing=True), shape, "the grid")[:, ::-1]
    inactive = np.isnan(values) | np.isclose(values, header.get("nodata", -9999), rtol=1e-7, atol=0)
    size = header.get("cellsize", 1.0)
    spacing = header.get("dx", size), header.get("dy", size)
    if not inactive.any():
        return Cells(values, spacing=spacing)
    note = f"{np.count_nonzero(inactive):,} cell(s) have no data, and are taken to insulate"
    return Cells(np.where(inactive, 0.0, values), spacing=spacing, inactive=inactive, notes=(note,))
