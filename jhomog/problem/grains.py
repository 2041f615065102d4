"""How random grains act on u, in the terms that both engines share.

To first order, random grains act on u as white noise in log A. So the covariance that they give the readings is
tau^2 J J' / v, where J is the Jacobian by log A in cells of volume v.

The noise is white only at scales above the grains' size, and strong noise needs large grains: tau^2 is the variance of
log A times a grain's volume. Sensors that see down to that size would find too little power there, take tau too low,
and put the rest down to features of A. So the noise is smoothed over the size that tau implies.

To second order, a patch of grains also conducts better in one direction than in another. That is white noise in the
traceless part of log A, and it is what lets experiments along different axes disagree about the same patch.
"""

import itertools
from collections.abc import Sequence

import numpy as np
from scipy import linalg

from jhomog.defaults import GRAIN_CONTRAST
from jhomog.numerics.arrays import Array, namespace, scipy_for
from jhomog.numerics.control import branch, held_constant, worth_keeping
from jhomog.problem.coefficient import CoefficientForm
from jhomog.problem.parameters import ParameterLayout
from jhomog.problem.setup import ExperimentSetup

CELL_COUNTS = (96, 20, 9)
"""The number of cells of the white noise along each axis, in 1D, 2D and 3D.

Grains that are finer than a cell affect only the sensor beside them, and count as that sensor's corrector.
"""
_MOST_MODES = 300
"""The most modes of the grains that are kept.

The cost of the evidence grows as the square of their number. The weaker modes are local to one sensor, like its
corrector.
"""


def traceless(d: int) -> np.ndarray:
    """Return an orthogonal basis (kind, d, d) of the symmetric traceless tensors. Each has a squared norm of 2."""
    shears = [np.outer(a, b) + np.outer(b, a) for a, b in itertools.combinations(np.eye(d), 2)]
    return np.array([*shears, *(np.diag(2**0.5 * row) for row in linalg.helmert(d))])


def tensor_changes(structure: CoefficientForm, components: Array, is_directional: Array) -> Array:
    """The change of A (kind, point, d, d) under a unit of each kind of white noise.

    The first kind scales A. The others are traceless, and have the size that they would have for Gaussian grains.
    """
    xp, d = namespace(components, is_directional), structure.dimension
    kinds, size = np.array([np.eye(d), *traceless(d)]), GRAIN_CONTRAST * np.sqrt(2 ** (1 - d / 2) / (d * (d + 2)))
    amounts = xp.where(np.arange(len(kinds)) == 0, 1.0, size * is_directional)
    kinds, root = (amounts[:, None, None] * kinds)[worth_keeping(amounts)], structure.root(components)[None]
    return root @ kinds[:, None] @ root.swapaxes(2, 3)


def corrector_shape(slope_squares: Array) -> Array:
    """Return |grad u|^2 plus half of its median, to which the corrector's variance is proportional.

    The median is added because surrounding grains and second-order terms still move u where it is flat.
    """
    return slope_squares + namespace(slope_squares).median(slope_squares, axis=0, keepdims=True) / 2


def grain_terms(
    layout: ParameterLayout, rows: list[Array], shapes: list[Array], edges: Sequence[np.ndarray], tau: Array
) -> tuple[Array, Array]:
    """Return the `grain_modes` and the `slopes` of a Linearization, for grains of about the strength `tau`.

    Args:
        rows: The response of each experiment's sensor groups to a unit of noise of each kind in each cell.
        shapes: The `corrector_shape` at those groups. Like the rows, it is scaled by the readings' variation.
        edges: The ends of the cells along each axis. It is empty if the cells do not form a grid.
    """
    xp = namespace(*rows)
    white, tau = xp.vstack(held_constant(rows)) * ~layout.independent[:, None], held_constant(tau)
    is_smoothed = (tau > 0) & (not layout.problem.domain.symmetry)
    modes = branch(is_smoothed, lambda: _smoothed(white, edges, tau), lambda: white)
    shares = np.concatenate([_corrector_shares(setup) for setup in layout.problem.setups])
    return _leading(modes), xp.concatenate(shapes) * (shares * layout.has_corrector)


def _corrector_shares(setup: ExperimentSetup) -> np.ndarray:
    """The corrector's variance at each sensor group, as a multiple of that in a reading of u at one point."""
    sensors = setup.sensors
    return setup.sensor_shares @ (sensors.roughness / sensors.scales**2) if sensors else np.ones(len(setup.groups))


def in_even_cells(rows: Array, edges: Sequence[np.ndarray]) -> tuple[Array, list[np.ndarray]]:
    """Convert responses to the noise in any grid's cells to the even grid of `CELL_COUNTS`, and give its edges."""
    even, maps = [np.linspace(ends[0], ends[-1], CELL_COUNTS[len(edges) - 1] + 1) for ends in edges], []
    for old, new in zip(edges, even, strict=True):
        overlaps = np.diff(np.diff(np.minimum.outer(old, new), axis=0))
        maps.append(overlaps / np.sqrt(np.outer(np.diff(old), np.diff(new))))
    return _along_axes(rows, maps), even


def _along_axes(rows: Array, maps: list[Array]) -> Array:
    """Apply one matrix along each axis of the cells, to rows over (kind, cell)."""
    count, size = len(rows), np.prod([len(each) for each in maps])
    rows = rows.reshape(-1, size)
    for matrix in reversed(maps):
        turned = rows.reshape(-1, len(matrix)) @ matrix
        rows = turned.reshape(len(rows), -1, matrix.shape[1]).swapaxes(1, 2).reshape(len(rows), -1)
    return rows.reshape(count, -1)


def _smoothed(rows: Array, edges: Sequence[np.ndarray], tau: Array) -> Array:
    """Convert responses to white noise into responses to noise with a Gaussian correlation of one grain's volume."""
    xp, maps = namespace(rows, tau), []
    for ends in edges:
        sizes, width = np.diff(ends), (tau / GRAIN_CONTRAST) ** (2 / len(edges)) / np.sqrt(2 * np.pi)
        width = xp.minimum(width, 2 * np.median(sizes))
        gaps = np.abs(ends[:, None] - ends[None, :]) / width
        tails = gaps * scipy_for(xp).special.ndtr(-gaps)
        twice_integrated = width * (xp.exp(-(gaps**2) / 2) / np.sqrt(2 * np.pi) - tails)
        covariance = np.eye(len(sizes)) - xp.diff(xp.diff(twice_integrated), axis=0) / np.sqrt(np.outer(sizes, sizes))
        maps.append(_root(covariance))
    return _along_axes(rows, maps) if maps else rows


def _leading(rows: Array) -> Array:
    """Return a matrix B with at most `_MOST_MODES` columns, such that B B' is nearly `rows @ rows.T`."""
    if rows.shape[1] <= _MOST_MODES:
        return rows
    if len(rows) > rows.shape[1]:
        return rows @ namespace(rows).linalg.eigh(rows.T @ rows)[1][:, -_MOST_MODES:]
    return _root(rows @ rows.T)[:, -_MOST_MODES:]


def _root(covariance: Array) -> Array:
    """Return a square root of the covariance. Its columns are scaled eigenvectors, with the strongest last."""
    xp = namespace(covariance)
    variances, vectors = xp.linalg.eigh(covariance)
    return vectors * xp.sqrt(xp.maximum(variances, 0))[None]
