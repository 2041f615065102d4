"""Write fields and their mesh to a file for ParaView."""

import os
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from jhomog.errors import InputError, explained
from jhomog.geometry.box import Box
from jhomog.numerics.arrays import tensor_points
from jhomog.numerics.grid import Grid, Interpolation
from jhomog.numerics.simplices import SimplexGrid

_SIMPLICES = {3: "triangle", 6: "triangle6", 4: "tetra", 10: "tetra10"}
_BRICKS = {1: ("line", [0, 1]), 2: ("quad", [0, 2, 3, 1]), 3: ("hexahedron", [0, 4, 6, 2, 1, 5, 7, 3])}
"""VTK's name for a brick in each dimension, and the order in which VTK lists its corners."""


def within_bounds(grid: Interpolation, domain: Box) -> Grid | SimplexGrid:
    """Drop the far cells of an open domain, beside which the other cells would be too small to see."""
    if isinstance(grid, Grid):
        return Grid(
            tuple(
                x[np.abs(x - (a + b) / 2) <= (b - a) * (0.5 + 1e-9)]
                for x, (a, b) in zip(grid.axes, domain.bounds, strict=True)
            ),
            1,
        )
    assert isinstance(grid, SimplexGrid)
    cells = grid.cells[Box(domain.bounds).holds(grid.corners.mean(axis=1))]
    used, renumbered = np.unique(cells, return_inverse=True)
    return SimplexGrid(grid.nodes[used], renumbered.reshape(cells.shape))


def write_vtk(path: str | os.PathLike[str], grid: Grid | SimplexGrid, fields: Mapping[str, np.ndarray]) -> None:
    """Write a .vtu or .vtk file. Each of the `fields` has a value at each of the grid's points."""
    import meshio

    if Path(path).suffix.lower() not in (".vtu", ".vtk"):
        raise InputError(f"{path}: a file for ParaView ends in .vtu or .vtk. Rename it.")
    if isinstance(grid, SimplexGrid):
        kind, cells = _SIMPLICES[grid.cells.shape[1]], grid.cells
    else:
        (kind, order), numbers = _BRICKS[len(grid.axes)], np.arange(grid.size).reshape(grid.shape)
        corners = tensor_points([np.arange(2)] * numbers.ndim)[order]
        cells = np.column_stack([numbers[tuple(slice(k, k - 1 or None) for k in each)].ravel() for each in corners])
    points = np.pad(grid.points, [(0, 0), (0, 3 - grid.points.shape[1])])
    try:
        meshio.Mesh(points, [(kind, cells)], point_data=dict(fields)).write(os.fspath(path))
    except OSError as error:
        raise InputError(explained(error, f"{path}: cannot be written")) from error
