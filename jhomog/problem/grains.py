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

from jhomog.numerics.arrays import Array, namespace, scipy_for
from jhomog.numerics.control import branch, held_constant, worth_keeping
from jhomog.problem.coefficient import CoefficientForm
from jhomog.problem.parameters import ParameterLayout
from jhomog.problem.setup import ExperimentSetup

CELL_COUNTS = (96, 20, 9)
"""The cells of the white noise along each axis, by the dimension. What a cell hides is local to a sensor, and counts as
its corrector."""
_MOST_MODES = 300
"""The evidence costs the square of their number, and the weaker ones are local to a sensor, like its corrector."""
_CONTRAST = 1.0
"""The standard deviation of log A among the grains. The readings do not tell it, and only corrections depend on it."""


def traceless(d: int) -> np.ndarray:
    """An orthogonal basis (kind, d, d) of the symmetric tensors without a trace. Each has a squared norm of 2."""
    shears = [np.outer(a, b) + np.outer(b, a) for a, b in itertools.combinations(np.eye(d), 2)]
    return np.array([*shears, *(np.diag(2**0.5 * row) for row in linalg.helmert(d))])


def tensor_changes(structure: CoefficientForm, components: Array, is_directional: Array) -> Array:
    """The change of A (kind, point, d, d) under a unit of each kind of white noise.

    The first kind scales A. The others are traceless, and have the size that they would have for Gaussian grains.
    """
    xp, d = namespace(components, is_directional), structure.dimension
    kinds, size = np.array([np.eye(d), *traceless(d)]), _CONTRAST * np.sqrt(2 ** (1 - d / 2) / (d * (d + 2)))
    amounts = xp.where(np.arange(len(kinds)) == 0, 1.0, size * is_directional)
    kinds, root = (amounts[:, None, None] * kinds)[worth_keeping(amounts)], structure.root(components)[None]
    return root @ kinds[:, None] @ root.swapaxes(2, 3)


def corrector_shape(slope_squares: Array) -> Array:
    """|grad u|^2, plus half of its median: grains around a flat spot, and terms of second order, still move u there."""
    return slope_squares + namespace(slope_squares).median(slope_squares, axis=0, keepdims=True) / 2


def grain_terms(
    layout: ParameterLayout, rows: list[Array], shapes: list[Array], edges: Sequence[np.ndarray], tau: Array
) -> tuple[Array, Array]:
    """The `grain_modes` and the `slopes` of a Linearization, for grains of about the strength `tau`.

    Args:
        rows: The response of each experiment's sensor groups to a unit of noise of each kind in each cell.
        shapes: The `corrector_shape` at those groups. Like the rows, it is in variations of the readings.
        edges: The ends of the cells along each axis, or nothing if the cells are no grid.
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
    """Rows over any grid of cells as rows over the even one of `CELL_COUNTS`, with that grid's edges."""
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
    """Rows over the cells, for noise whose correlation is a Gaussian with the grains' volume."""
    xp, maps = namespace(rows, tau), []
    for ends in edges:
        sizes, width = np.diff(ends), (tau / _CONTRAST) ** (2 / len(edges)) / np.sqrt(2 * np.pi)
        width = xp.minimum(width, 2 * np.median(sizes))
        gaps = np.abs(ends[:, None] - ends[None, :]) / width
        tails = gaps * scipy_for(xp).special.ndtr(-gaps)
        twice_integrated = width * (xp.exp(-(gaps**2) / 2) / np.sqrt(2 * np.pi) - tails)
        covariance = np.eye(len(sizes)) - xp.diff(xp.diff(twice_integrated), axis=0) / np.sqrt(np.outer(sizes, sizes))
        maps.append(_root(covariance))
    return _along_axes(rows, maps) if maps else rows


def _leading(rows: Array) -> Array:
    """Few columns with nearly the same B B'."""
    if rows.shape[1] <= _MOST_MODES:
        return rows
    if len(rows) > rows.shape[1]:
        return rows @ namespace(rows).linalg.eigh(rows.T @ rows)[1][:, -_MOST_MODES:]
    return _root(rows @ rows.T)[:, -_MOST_MODES:]


def _root(covariance: Array) -> Array:
    """A square root whose columns are the eigenvectors, with the strongest last."""
    xp = namespace(covariance)
    variances, vectors = xp.linalg.eigh(covariance)
    return vectors * xp.sqrt(xp.maximum(variances, 0))[None]
