"""The rows of the least-squares problem, on a Gauss-Legendre grid.

The equation's residual is weighed in a dual norm, by roughly the error in u that it causes. That puts it in the units
of the misfit, and keeps the corners of the box, where no smooth u can satisfy the equation, from pulling on A.

The readings enter through N's interpolant on the same grid. A QR factorization then folds any number of them into as
many rows as the grid has points, so that training costs the same, and compiles once, for any count.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from numpy.polynomial import legendre
from scipy import linalg

from jhomog.numerics.arrays import Array, namespace, tensor_points
from jhomog.numerics.grid import row_products
from jhomog.numerics.least_squares import compress
from jhomog.pinn.scaled import ScaledProblem
from jhomog.pinn.sites import Site
from jhomog.runtime.memory import require_memory

_DECAY = 0.75
"""A mode's residual is divided by this power of its eigenvalue. At 1 the norm would be that of the error in u, but the
networks could then hide ripples between the points."""


class Quadrature(NamedTuple):
    """For each experiment: equation rows = tests . imbalances, and misfit rows = readings . [N, nuisance, 1]."""

    sites: Site
    sources: Array
    stretch: Array
    points: Array
    tests: Array
    readings: Array
    nodes: Array
    """Where the prior sees the coefficient."""


def build(scaled: ScaledProblem, count: int) -> Quadrature:
    d = scaled.domain.dimension
    nodes = _rule(count)[0]
    inside = tensor_points([nodes] * d)
    experiments = range(len(scaled.liftings))
    tests = np.stack([_tests(scaled, k, count) for k in experiments])
    readings = _stacked([_fold(scaled, k, count) for k in experiments], d)
    prior_nodes = scaled.domain.to_unit(scaled.layout.grid.points)
    return Quadrature(*scaled.sites(inside, nodes), scaled.stretch, inside, tests, readings, prior_nodes)


def fold_traced(scaled: ScaledProblem, count: int, readings: Sequence[Array]) -> Array:
    """`Quadrature.readings` for readings that JAX traces. Unlike `build`, it holds a row for each reading at once."""
    folded = []
    for k, setup in enumerate(scaled.problem.setups):
        require_memory(32.0 * len(setup.points) * count**scaled.domain.dimension, "traced readings", "Use fewer.")
        design, lifting = _design(scaled, k, count, slice(None))
        basis, triangle = np.linalg.qr(design)
        rest = lifting - setup.weights * scaled.targets(k, readings[k])
        inside = rest @ basis
        outside = jnp.linalg.norm(rest - inside @ basis.T, keepdims=True)
        folded.append(jnp.column_stack([np.pad(triangle, [(0, 1), (0, 0)]), jnp.concatenate([inside, outside])]))
    return _stacked(folded, scaled.domain.dimension)


def _stacked(folded: list[Array], dimension: int) -> Array:
    """In 1D rows are cheap, so there are always as many as there can be, and any count of readings is one shape."""
    xp, rows = namespace(*folded), folded[0].shape[1] if dimension == 1 else max(map(len, folded))
    return xp.stack([xp.pad(part, [(0, rows - len(part)), (0, 0)]) for part in folded])


@functools.cache
def _rule(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Nodes, weights, and the map from nodal values to Legendre coefficients."""
    nodes, weights = legendre.leggauss(count)
    return nodes, weights, np.linalg.inv(legendre.legvander(nodes, count - 1))


def interpolation(unit_points: np.ndarray, count: int, derivatives: tuple[int, ...] = ()) -> np.ndarray:
    """The map from values on the grid to values at the points, differentiated along each axis in `derivatives`."""
    series = [legendre.legder(_rule(count)[2], derivatives.count(axis)) for axis in range(unit_points.shape[1])]
    return row_products([legendre.legvander(z, len(c) - 1) @ c for z, c in zip(unit_points.T, series, strict=True)])


def _design(scaled: ScaledProblem, k: int, count: int, part: slice) -> tuple[np.ndarray, np.ndarray]:
    """(D, g), such that these readings, times their weights, are modelled as D . [N, nuisance] + g."""
    setup = scaled.problem.setups[k]
    sensors = scaled.sensors(k, scaled.domain.to_unit(setup.points[part]))
    free, lifting = sensors.envelope.value[:, None] * interpolation(sensors.point, count), sensors.lifting.value
    return setup.weights[part, None] * np.hstack([free, lifting[:, 1:]]), setup.weights[part] * lifting[:, 0]


def _fold(scaled: ScaledProblem, k: int, count: int) -> np.ndarray:
    targets = scaled.problem.setups[k].weights * scaled.targets(k)

    def rows(part: slice) -> np.ndarray:
        design, lifting = _design(scaled, k, count, part)
        return np.column_stack([design, lifting - targets[part]])

    return compress(rows(slice(start, start + 8000)) for start in range(0, len(targets), 8000))


@functools.cache
def _modes(count: int, fixed: tuple[bool, ...]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Polynomial modes of -d^2/dx^2 that vanish at the fixed ends: eigenvalues, values at the nodes and at the ends."""
    basis = np.eye(count + sum(fixed))
    ends = legendre.legvander(np.array([-1.0, 1.0]), len(basis) - 1)
    if any(fixed):
        basis = linalg.null_space(ends[np.array(fixed)])
    x, w = legendre.leggauss(len(basis) + 1)
    values, slopes = legendre.legval(x, basis), legendre.legval(x, legendre.legder(basis))
    eigenvalues, vectors = linalg.eigh(slopes * w @ slopes.T, values * w @ values.T)
    return eigenvalues, legendre.legval(_rule(count)[0], basis @ vectors), (ends @ basis @ vectors).T


def _tests(scaled: ScaledProblem, k: int, count: int) -> np.ndarray:
    """Rows whose sum of squares is the mean square error in u for the gravest mode, and more for the others."""
    fixed, d = scaled.liftings[k].fixed, scaled.domain.dimension
    modes = [
        _modes(count, tuple(face in fixed for face in scaled.domain.faces if face.axis == axis)) for axis in range(d)
    ]
    inside = [values * _rule(count)[1] for _, values, _ in modes]
    blocks = [functools.reduce(np.kron, inside)]
    for face in scaled.flux_faces:
        blocks.append(functools.reduce(np.kron, face.with_axis(inside, modes[face.axis][2][:, [face.end]])))
    eigenvalues = tensor_points([mode[0] for mode in modes]) @ scaled.stretch**2
    eigenvalues = np.maximum(eigenvalues, 0.5 * scaled.stretch.min() ** 2)
    gains = (eigenvalues / eigenvalues.min()) ** -_DECAY / eigenvalues.min() / 2 ** (d / 2)
    return gains[:, None] * np.hstack(blocks)
