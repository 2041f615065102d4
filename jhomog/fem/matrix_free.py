"""A matrix-free solver for very fine uniform grids: conjugate gradients, preconditioned by sine transforms.

The scheme is that of linear elements with one sample of A at the middle of each edge. Its stencil has three, five or
seven points. It needs a scalar coefficient and values on every face. The number of iterations grows with the square
root of A's contrast, and not with the size of the grid.
"""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from scipy import fft

from jhomog.errors import InputError
from jhomog.fem.linear import conjugate_gradients
from jhomog.numerics.arrays import tensor_points
from jhomog.numerics.grid import Grid, NodalField
from jhomog.problem.functions import sample
from jhomog.problem.medium import Medium
from jhomog.problem.setup import ExperimentSetup
from jhomog.runtime.memory import require_memory

_BLOCK = 65_536
"""The number of grid points that are processed at once. So few stay in the cache, and keep temporaries small."""


def applies(setup: ExperimentSetup, medium: Medium) -> bool:
    scalar = medium(setup.domain.midpoints(5)).ndim == 1
    return scalar and all(face.kind == "value" for face in setup.faces) and not len(setup.well_rates)


def _slabs(shape: Sequence[int]) -> Iterator[slice]:
    rows = max(1, _BLOCK // math.prod(shape[1:]))
    return (slice(start, min(start + rows, shape[0])) for start in range(0, shape[0], rows))


def _tabulate(function: Callable[[np.ndarray], np.ndarray], axes: Sequence[np.ndarray]) -> np.ndarray:
    table = np.empty([len(axis) for axis in axes])
    for rows in _slabs(table.shape):
        table[rows] = function(tensor_points([axes[0][rows], *axes[1:]])).reshape(-1, *table.shape[1:])
    return table


def solve_matrix_free(setup: ExperimentSetup, medium: Medium, cells: Sequence[int]) -> NodalField:
    if not applies(setup, medium) or min(cells) < 2:
        raise InputError(
            "the matrix-free solver needs a scalar coefficient, a value on every face, no wells, "
            "and at least 2 cells along each axis."
        )
    domain, d, level = setup.domain, len(cells), setup.level
    require_memory(
        8.0 * (d + 7) * math.prod(cells), f"a grid of {' x '.join(map(str, cells))} cells", "Lower the resolution."
    )
    nodes = [np.linspace(*bounds, count + 1) for bounds, count in zip(domain.bounds, cells, strict=True)]
    inner, steps = [axis[1:-1] for axis in nodes], domain.widths / cells
    unit = float(np.mean(medium(domain.midpoints(5)))) / steps.min() ** 2
    conductances = []
    for k in range(d):
        conductances.append(_tabulate(medium, [*inner[:k], (nodes[k][1:] + nodes[k][:-1]) / 2, *inner[k + 1 :]]))
        conductances[k] /= steps[k] ** 2 * unit

    # The iterate is padded with the boundary nodes. They hold their values while the load is built, and then zeros.
    padded, inside = np.zeros([len(axis) for axis in nodes]), (slice(1, -1),) * d

    def fill_boundary(zero: bool) -> None:
        for condition in setup.faces:
            face = condition.side
            view, points = np.moveaxis(padded, face.axis, 0), tensor_points(face.last_layer(nodes))
            values = np.zeros(len(points)) if zero else sample("the boundary value", condition.data, points) - level
            view[face.end] = values.reshape(view.shape[1:])

    def apply(values: np.ndarray | float) -> np.ndarray:
        padded[inside] = values
        result = np.zeros([len(axis) for axis in inner])
        for rows in _slabs(result.shape):
            for k in range(d):
                window = [slice(rows.start + 1, rows.stop + 1), *inside[1:]]
                window[k] = slice(rows.start, rows.stop + 2) if k == 0 else slice(None)
                flux = np.diff(padded[tuple(window)], axis=k)
                flux *= conductances[k][rows.start : rows.stop + (k == 0)]
                result[rows] -= np.diff(flux, axis=k)
        return result

    fill_boundary(zero=False)
    right = _tabulate(lambda points: sample("the source", setup.source, points) / unit, inner)
    right -= apply(0.0)
    fill_boundary(zero=True)
    size = float(np.abs(right).max()) or 1.0
    right /= size
    large = d > 1 and right.size > 1e7  # There the transforms take most of the time, and single precision halves it.
    precondition = _inverse_laplacian(cells, steps / steps.min(), np.float32 if large else np.float64)
    padded[inside] = conjugate_gradients(apply, precondition, right, 1e-6 if large else 1e-9)
    padded *= size
    fill_boundary(zero=False)
    padded += level
    return NodalField(Grid(tuple(nodes), 1, elements=True), padded.ravel())


def _inverse_laplacian(cells: Sequence[int], steps: np.ndarray, dtype: type) -> Callable[[np.ndarray], np.ndarray]:
    waves = [(2 * np.sin(np.pi * np.arange(1, n) / (2 * n)) / h) ** 2 for n, h in zip(cells, steps, strict=True)]
    eigenvalues = np.asarray(sum(np.meshgrid(*(w.astype(dtype) for w in waves), indexing="ij", sparse=True)))

    def precondition(residual: np.ndarray) -> np.ndarray:
        modes = fft.dstn(residual.astype(dtype), type=1, workers=-1, overwrite_x=True)
        modes /= eigenvalues
        return fft.idstn(modes, type=1, workers=-1, overwrite_x=True).astype(float, copy=False)

    return precondition
