"""The rows of the least-squares problem, on a Gauss-Legendre grid.

The equation's residual is projected on test functions, the modes of the Laplacian. Each projection is weighted by
roughly the error in u that it causes, which makes a dual norm. That puts the residual in the units of the misfit, and
keeps the corners of the box, where no smooth u can satisfy the equation, from biasing A.

The readings enter through the interpolant of the network N on the same grid. A QR factorization then folds any number
of them into as many rows as the grid has points, so that training costs the same, and compiles once, for any count.

On a shape other than a box, a Cubature gives the sites, the modes and the nodes of the interpolant.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy import linalg

from jhomog.geometry.box import Face
from jhomog.numerics.arrays import Array, namespace, tensor_points
from jhomog.numerics.grid import row_products
from jhomog.numerics.perceptron import forward
from jhomog.numerics.separable import axis_layers
from jhomog.pinn.architectures import Separable
from jhomog.pinn.probes import Probes
from jhomog.pinn.scaled import ScaledProblem
from jhomog.pinn.sites import Reference, Site
from jhomog.runtime.devices import stack

_DECAY = 0.75
"""The power of a mode's eigenvalue by which its residual is divided.

At 1 the norm would be that of the error in u, but the networks could then hide oscillations between the points.
"""


class Tests(NamedTuple):
    """The test functions, as a map from the residuals at one experiment's sites to one row for each mode.

    The sites form grids: one inside the domain, and then one on each face with a flux. Each grid has a matrix (mode,
    node) for each axis, because applying these `factors` in turn costs far less than applying their Kronecker product.
    `gains` has the weight of each mode.
    """

    factors: tuple[tuple[Array, ...], ...]
    gains: Array

    def __call__(self, values: Array) -> Array:
        """Map values of shape (site, ...) to rows of shape (mode, ...)."""
        total, start = 0, 0
        for factors in self.factors:
            counts = [factor.shape[1] for factor in factors]
            block, start = values[start : start + math.prod(counts)], start + math.prod(counts)
            for axis, factor in enumerate(factors):
                block = _along(factor, block.reshape(len(factor) ** axis, counts[axis], -1))
            total = total + block.reshape(len(self.gains), -1)
        return (self.gains[:, None] * total).reshape(-1, *values.shape[1:])

    def transposed(self, columns: Array) -> Array:
        """The transposed map, from (mode, k) to the sites inside the domain. Its factors must be square."""
        return Tests((tuple(each.T for each in self.factors[0]),), np.ones_like(self.gains))(
            self.gains[:, None] * columns
        )


def _along(factor: Array, blocks: Array) -> Array:
    return namespace(factor, blocks).broadcast_to(factor, (len(blocks), *factor.shape)) @ blocks


class Quadrature(NamedTuple):
    """For each experiment: equation rows = tests(imbalances), and misfit rows = readings . [N, mix, 1].

    N is the network at the `points`, or the weights of a separable one.
    """

    sites: Site
    sources: Array
    stretch: Array
    points: Array
    tests: Tests
    readings: Array
    nodes: Array
    """The prior's nodes, at which the network for A is evaluated."""
    reference: Reference
    probes: Probes | None = None
    """The named sensors, whose rows take the place of their experiments' `readings`."""


class GroupRows:
    """The model of one experiment's sensor groups, which read design . [N, mix] + lifting for values N on the grid.

    For a separable network, `features` maps its weights to those values. The folded rows then act on the weights.
    """

    def __init__(self, scaled: ScaledProblem, k: int, count: int, features: np.ndarray | None) -> None:
        setup, total = scaled.problem.setups[k], 0.0
        places = setup.places
        for start in range(0, len(setup.points), 8000):
            part = slice(start, start + 8000)
            sensors = scaled.sensors(k, scaled.domain.to_unit(places[part]))
            on_shape = scaled.cubature and scaled.cubature.grid.matrix(setup.points[part]).toarray()
            values = interpolation(sensors.point, count) if on_shape is None else on_shape
            free, lifting = sensors.envelope.value[:, None] * values, sensors.lifting.value
            total = total + setup.groups.matrix[:, part] @ np.hstack([free, lifting[:, 1:], lifting[:, :1]])
        rows = np.asarray(total)
        self.design = rows[:, :-1]
        self.lifting = rows[:, -1]
        self._weights = setup.groups.weights * (not setup.sensors)
        design = self.design
        if features is not None:
            design = np.hstack([design[:, : len(features)] @ features, design[:, len(features) :]])
        self._basis, self._triangle = np.linalg.qr(self._weights[:, None] * design)

    def folded(self, targets: Array) -> Array:
        """Return a few rows with the same sum of squares as the sensor groups' weighted misfits from these targets."""
        rest, xp = self._weights * (self.lifting - targets), namespace(targets)
        inside = rest @ self._basis
        outside = xp.linalg.norm(rest - inside @ self._basis.T, keepdims=True)
        return xp.column_stack([np.pad(self._triangle, [(0, 1), (0, 0)]), xp.concatenate([inside, outside])])


def build(scaled: ScaledProblem, count: int) -> Quadrature:
    """Build the quadrature without its `readings`, which `fold` gives."""
    nodes = _rule(count)[0]
    if scaled.cubature:
        inside, points = scaled.cubature.inside, scaled.domain.to_unit(scaled.cubature.grid.points)
        tests = stack([Tests(((each,),), np.ones(len(each))) for each in scaled.cubature.tests])
    else:
        inside = points = tensor_points([nodes] * scaled.domain.dimension)
        tests = box_tests(scaled, count, None)
    prior_nodes = scaled.in_unit_box(scaled.layout.grid.points)
    return Quadrature(*scaled.sites(inside, nodes), scaled.stretch, points, tests, None, prior_nodes, scaled.reference)


def grid_features(network: Separable, count: int) -> np.ndarray:
    """The map from a separable network's weights to its values on the grid."""
    along_axis = forward(axis_layers(network.width), "tanh", _rule(count)[0][:, None])
    return functools.reduce(np.kron, [along_axis] * network.dimension)


def fold(groups: Sequence[GroupRows], targets: Sequence[Array], dimension: int) -> Array:
    """Stack the folded rows of all the experiments, padded with zeros to one length.

    Rows are cheap in 1D, so there they are padded to the greatest length possible, and one compiled program serves any
    number of readings.
    """
    folded = [each.folded(own) for each, own in zip(groups, targets, strict=True)]
    xp, rows = namespace(*folded), folded[0].shape[1] if dimension == 1 else max(map(len, folded))
    return xp.stack([xp.pad(part, [(0, rows - len(part)), (0, 0)]) for part in folded])


@functools.cache
def _rule(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the Gauss-Legendre nodes and weights, and the matrix from nodal values to Legendre coefficients."""
    nodes, weights = legendre.leggauss(count)
    return nodes, weights, np.linalg.inv(legendre.legvander(nodes, count - 1))


def cell_edges(count: int) -> np.ndarray:
    """The ends of cells that divide [-1, 1] among the nodes, so that each is as long as its node's weight."""
    return np.append(0, np.cumsum(_rule(count)[1])) - 1


def interpolation(unit_points: np.ndarray, count: int) -> np.ndarray:
    """The map from values on the grid to values at the points."""
    return row_products(axis_interpolations(unit_points, count, ()))


def axis_interpolations(unit_points: np.ndarray, count: int, derivatives: tuple[int, ...]) -> list[np.ndarray]:
    """Return the factors of `interpolation`, one for each axis, differentiated along each axis in `derivatives`."""
    series = [legendre.legder(_rule(count)[2], derivatives.count(axis)) for axis in range(unit_points.shape[1])]
    return [legendre.legvander(z, len(c) - 1) @ c for z, c in zip(unit_points.T, series, strict=True)]


def _test_space(count: int, width: int | None, fixed: tuple[bool, ...]) -> np.ndarray:
    """Return the Legendre coefficients of test functions that vanish at the `fixed` ends of [-1, 1].

    Without a `width` they are `count` polynomials. Otherwise they are the features of a separable network of that width
    times the envelope (a Galerkin method). The same number of polynomials would miss some of its oscillations.
    """
    if width is None:
        size = count + sum(fixed)
        ends = legendre.legvander(np.array([-1.0, 1.0]), size - 1)
        return linalg.null_space(ends[np.array(fixed)]) if any(fixed) else np.eye(size)
    x, _, to_series = _rule(4 * width)
    envelope = (1 + fixed[0] * x) * (1 - fixed[1] * x)
    return to_series @ (envelope[:, None] * forward(axis_layers(width), "tanh", x[:, None]))


class _Modes(NamedTuple):
    """Each mode's eigenvalue, its values and its slopes times the nodes' weights, and its values at the two ends."""

    eigenvalues: np.ndarray
    values: np.ndarray
    slopes: np.ndarray
    ends: np.ndarray


@functools.cache
def _modes(count: int, width: int | None, fixed: tuple[bool, ...]) -> _Modes:
    """The modes of -d^2/dx^2 in the `_test_space`."""
    basis = _test_space(count, width, fixed)
    ends = legendre.legvander(np.array([-1.0, 1.0]), len(basis) - 1)
    x, w = legendre.leggauss(len(basis) + 1)
    values, slopes = legendre.legval(x, basis), legendre.legval(x, legendre.legder(basis))
    eigenvalues, vectors = linalg.eigh(slopes * w @ slopes.T, values * w @ values.T)
    series, (nodes, weights, _) = basis @ vectors, _rule(count)
    values, slopes = (legendre.legval(nodes, each) * weights for each in (series, legendre.legder(series)))
    return _Modes(eigenvalues, values, slopes, (ends @ series).T)


def _axis_modes(scaled: ScaledProblem, k: int, count: int, width: int | None) -> list[_Modes]:
    fixed, domain = scaled.liftings[k].fixed, scaled.domain
    return [
        _modes(count, width, tuple(face in fixed for face in domain.sides if face.axis == axis))
        for axis in range(domain.dimension)
    ]


def slope_tests(scaled: ScaledProblem, k: int, count: int) -> list[Tests]:
    """Return, for each axis, experiment k's test functions inside the box, differentiated along that axis."""
    modes, gains = _axis_modes(scaled, k, count, None), _tests(scaled, k, count, None).gains
    return [
        Tests((tuple(each.slopes if other == axis else each.values for other, each in enumerate(modes)),), gains)
        for axis in range(len(modes))
    ]


def box_tests(scaled: ScaledProblem, count: int, width: int | None) -> Tests:
    """Return all the experiments' test functions for `count` nodes an axis. `width` is that of a separable network."""
    return stack([_tests(scaled, k, count, width) for k in range(len(scaled.liftings))])


def _tests(scaled: ScaledProblem, k: int, count: int, width: int | None) -> Tests:
    modes, d = _axis_modes(scaled, k, count, width), scaled.domain.dimension
    inside = [mode.values for mode in modes]
    blocks = [tuple(inside)]
    for face in scaled.flux_faces:
        assert isinstance(face, Face)
        blocks.append(tuple(face.with_axis(inside, modes[face.axis].ends[:, [face.end]])))
    each = tensor_points([mode.eigenvalues for mode in modes])
    eigenvalues = each @ scaled.stretch**2 + scaled.pace * np.sqrt(np.abs(each[:, -1]))  # du/dt is of first order.
    return Tests(tuple(blocks), mode_gains(eigenvalues, scaled.stretch[scaled.stretch > 0], 2.0**d))


def mode_gains(eigenvalues: np.ndarray, stretch: np.ndarray, volume: float) -> np.ndarray:
    """Return the weight of each mode's residual.

    With these weights, the rows' sum of squares is the mean square error in u if the residual lies in the lowest mode.
    For higher modes it is larger than that error.
    """
    eigenvalues = np.maximum(eigenvalues, 0.5 * stretch.min() ** 2)
    return (eigenvalues / eigenvalues.min()) ** -_DECAY / eigenvalues.min() / volume**0.5
