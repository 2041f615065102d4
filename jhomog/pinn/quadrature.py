"""The rows of the least-squares problem, on a Gauss-Legendre grid.

The equation's residual is weighed in a dual norm, by roughly the error in u that it causes. That puts it in the units
of the misfit, and keeps the corners of the box, where no smooth u can satisfy the equation, from pulling on A.

The readings enter through N's interpolant on the same grid. A QR factorization then folds any number of them into as
many rows as the grid has points, so that training costs the same, and compiles once, for any count.
"""

import functools
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy import linalg

from jhomog.arrays import Array, tensor_points
from jhomog.grid import row_products
from jhomog.inference.linearization import compress
from jhomog.pinn.model import Site
from jhomog.pinn.scaled import Scaled

_DECAY = 0.75
"""A mode's residual is divided by this power of its eigenvalue. At 1 the norm would be that of the error in u, but the
networks could then hide ripples between the points."""


class Quadrature(NamedTuple):
    """For each experiment: equation rows = tests . imbalances, and misfit rows = readings . [N, nuisance, 1]."""

    sites: Site
    points: Array
    tests: Array
    readings: Array
    nodes: Array
    """Where the prior sees the coefficient."""


def build(scaled: Scaled, count: int) -> Quadrature:
    d = scaled.domain.dimension
    nodes = _rule(count)[0]
    inside = tensor_points([nodes] * d)
    experiments = range(len(scaled.liftings))
    tests = np.stack([_tests(scaled, k, count) for k in experiments])
    folded = [_fold(scaled, k, count) for k in experiments]
    rows = folded[0].shape[1] if d == 1 else max(map(len, folded))
    readings = np.stack([np.pad(part, [(0, rows - len(part)), (0, 0)]) for part in folded])
    prior_nodes = scaled.domain.to_unit(scaled.space.grid.points)
    return Quadrature(scaled.sites(inside, nodes), inside, tests, readings, prior_nodes)


@functools.cache
def _rule(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Nodes, weights, and the map from nodal values to Legendre coefficients."""
    nodes, weights = legendre.leggauss(count)
    return nodes, weights, np.linalg.inv(legendre.legvander(nodes, count - 1))


def interpolation(unit_points: np.ndarray, count: int, derivatives: tuple[int, ...] = ()) -> np.ndarray:
    """The map from values on the grid to values at the points, differentiated along each axis in `derivatives`."""
    series = [legendre.legder(_rule(count)[2], derivatives.count(axis)) for axis in range(unit_points.shape[1])]
    return row_products([legendre.legvander(z, len(c) - 1) @ c for z, c in zip(unit_points.T, series, strict=True)])


def _fold(scaled: Scaled, k: int, count: int) -> np.ndarray:
    setup, targets = scaled.problem.setups[k], scaled.targets(k)

    def rows(part: slice) -> np.ndarray:
        points = scaled.domain.to_unit(setup.points[part])
        shapes, envelope = scaled.reading_terms(k, points)
        columns = [envelope[:, None] * interpolation(points, count), shapes[:, 1:], shapes[:, 0] - targets[part]]
        return setup.weights[part, None] * np.column_stack(columns)

    return compress(rows(slice(start, start + 8000)) for start in range(0, len(targets), 8000))


@functools.cache
def _modes(count: int, fixed: tuple[float, float]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Polynomial modes of -d^2/dx^2 that vanish at the fixed ends: eigenvalues, values at the nodes and at the ends."""
    basis = np.eye(count + int(sum(fixed)))
    ends = legendre.legvander(np.array([-1.0, 1.0]), len(basis) - 1)
    if any(fixed):
        basis = linalg.null_space(ends[np.array(fixed) > 0])
    x, w = legendre.leggauss(len(basis) + 1)
    values, slopes = legendre.legval(x, basis), legendre.legval(x, legendre.legder(basis))
    eigenvalues, vectors = linalg.eigh(slopes * w @ slopes.T, values * w @ values.T)
    return eigenvalues, legendre.legval(_rule(count)[0], basis @ vectors), (ends @ basis @ vectors).T


def _tests(scaled: Scaled, k: int, count: int) -> np.ndarray:
    """Rows whose sum of squares is the mean square error in u for the gravest mode, and more for the others."""
    fixed, d = scaled.liftings[k].fixed, scaled.domain.dimension
    modes = [_modes(count, (fixed[2 * axis], fixed[2 * axis + 1])) for axis in range(d)]
    inside = [values * _rule(count)[1] for _, values, _ in modes]
    blocks = [functools.reduce(np.kron, inside)]
    for face in scaled.flux_faces:
        factors = list(inside)
        factors[face // 2] = modes[face // 2][2][:, [face % 2]]
        blocks.append(functools.reduce(np.kron, factors))
    eigenvalues = tensor_points([mode[0] for mode in modes]) @ scaled.stretch**2
    eigenvalues = np.maximum(eigenvalues, 0.5 * scaled.stretch.min() ** 2)
    gains = (eigenvalues / eigenvalues.min()) ** -_DECAY / eigenvalues.min() / 2 ** (d / 2)
    return gains[:, None] * np.hstack(blocks)
