"""The interface for interpolation between nodes, and piecewise polynomial interpolation on tensor grids."""

import abc
import math
import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from jhomog.errors import JhomogWarning
from jhomog.numerics.arrays import Array, in_blocks, namespace, tensor_points

if TYPE_CHECKING:
    from scipy import sparse


class Interpolation(abc.ABC):
    """A set of nodes, with a rule for interpolating between them."""

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, ...]: ...

    @property
    @abc.abstractmethod
    def points(self) -> np.ndarray: ...

    @abc.abstractmethod
    def stencil(self, points: Array, derivative: int | None = None) -> tuple[Array, Array]:
        """Return the node numbers and the weights, each (n, k), that interpolate at n points.

        If `derivative` is the index of an axis, the weights give the derivative along that axis.
        """

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def within_range(self) -> "Interpolation":
        """The same nodes with a rule that never overshoots the nodal values, as standard deviations need."""
        return self

    def interpolate(self, values: np.ndarray, points: Array) -> Array:
        """Interpolate nodal `values` (size, ...) at `points` (n, d)."""
        xp = namespace(points, values)

        def block(part: Array) -> Array:
            index, weight = self.stencil(part)
            return xp.einsum("nk,nk...->n...", weight, xp.asarray(values)[index])

        return in_blocks(block, points, max(1, 100_000 // math.prod(values.shape[1:])))

    def matrix(self, points: np.ndarray, derivative: int | None = None) -> "sparse.csr_array":
        """Return the sparse matrix that maps nodal values to the values, or to a derivative, at `points`."""
        return self.matrix_of(*self.stencil(points, derivative))

    def matrix_of(self, index: np.ndarray, weight: np.ndarray) -> "sparse.csr_array":
        from scipy import sparse  # It is imported late, since a stored fit on a box is evaluated without it.

        starts = np.arange(len(index) + 1) * index.shape[1]
        return sparse.csr_array((weight.ravel(), index.ravel(), starts), shape=(len(index), self.size))


@dataclass(frozen=True, eq=False)
class Grid(Interpolation):
    """A tensor grid with piecewise polynomial interpolation. `axes` has the nodes along each axis.

    With `elements`, each run of `degree + 1` nodes is a finite element. Otherwise the stencil is centred on the point.
    Nothing varies along an axis with one node. Beyond the ends of an axis, the values are those at the nearer end.
    """

    axes: tuple[np.ndarray, ...]
    degree: int
    elements: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis) for axis in self.axes)

    @property
    def points(self) -> np.ndarray:
        return tensor_points(self.axes)

    @property
    def within_range(self) -> "Grid":
        return Grid(self.axes, min(self.degree, 1))

    def stencil(self, points: Array, derivative: int | None = None) -> tuple[Array, Array]:
        xp = namespace(points)
        count = len(points)
        index, weight = xp.zeros((count, 1), dtype=int), xp.ones((count, 1))
        for axis, nodes in enumerate(map(xp.asarray, self.axes)):
            width = min(self.degree + 1, len(nodes))
            # The slack keeps the slope at a point that rounding has put just beyond an end.
            x, slack = points[:, axis], 1e-5 * (nodes[-1] - nodes[0])
            x = xp.where(x < nodes[0] - slack, nodes[0], xp.where(x > nodes[-1] + slack, nodes[-1], x))
            cell = xp.searchsorted(nodes, x, side="right") - 1
            first = cell // self.degree * self.degree if self.elements else cell - (width - 1) // 2
            near = xp.clip(first, 0, len(nodes) - width)[:, None] + xp.arange(width)[None, :]
            basis = lagrange(nodes[near], x, slope=axis == derivative)
            shape = (count, index.shape[1] * width)
            index = (index[:, :, None] * len(nodes) + near[:, None, :]).reshape(shape)
            weight = (weight[:, :, None] * basis[:, None, :]).reshape(shape)
        return index, weight


@dataclass(frozen=True, eq=False)
class NodalField:
    """A field that is interpolated from its `values` (node, ...) at the nodes of a grid."""

    grid: Interpolation
    values: np.ndarray

    def __call__(self, points: Array) -> Array:
        return self.grid.interpolate(self.values, points)


def lagrange(nodes: Array, x: Array, slope: bool = False) -> Array:
    """Return the Lagrange polynomials of `nodes` (n, k) at `x` (n,), or their slopes."""
    xp = namespace(x)
    columns = []
    for j in range(nodes.shape[1]):
        value, derivative = xp.ones_like(x), xp.zeros_like(x)
        for other in range(nodes.shape[1]):
            if other != j:
                gap = nodes[:, j] - nodes[:, other]
                factor = (x - nodes[:, other]) / gap
                value, derivative = value * factor, derivative * factor + value / gap
        columns.append(derivative if slope else value)
    return xp.stack(columns, axis=1)


def row_products(factors: list[Array]) -> Array:
    """Return the tensor-product basis (n, k1 k2 ...) from one basis (n, ki) for each axis."""
    result = factors[0]
    for factor in factors[1:]:
        result = (result[:, :, None] * factor[:, None, :]).reshape(len(factor), result.shape[1] * factor.shape[1])
    return result


@dataclass(frozen=True, eq=False)
class OverTime(Interpolation):
    """The nodes of `space` at each of the `times`, with linear interpolation in time. A point's last column is t."""

    space: Interpolation
    times: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.space.shape, len(self.times))

    @property
    def points(self) -> np.ndarray:
        places = self.space.points
        return np.column_stack([np.repeat(places, len(self.times), axis=0), np.tile(self.times, len(places))])

    def stencil(self, points: Array, derivative: int | None = None) -> tuple[Array, Array]:
        nodes, in_space = self.space.stencil(points[:, :-1], derivative)
        moments, in_time = Grid((self.times,), 1).stencil(points[:, -1:])
        index = nodes[:, :, None] * len(self.times) + moments[:, None, :]
        return index.reshape(len(points), 2 * nodes.shape[1]), row_products([in_space, in_time])


def over_time(space: Interpolation, times: np.ndarray | None) -> Interpolation:
    return space if times is None else OverTime(space, times)


@dataclass(frozen=True, eq=False)
class History:
    """A field in space and time, as a sum of `modes` (node, k) times `amplitudes` (time, k).

    `jumps` has the times at which the drives start or jump. The field is not resolved for a time `gap` after each of
    them, and evaluating it there raises a warning.
    """

    grid: Interpolation
    modes: np.ndarray
    times: np.ndarray
    amplitudes: np.ndarray
    jumps: np.ndarray
    gap: float

    def __call__(self, points: Array) -> Array:
        if namespace(points) is np:
            lags = points[:, -1] - self.jumps[np.searchsorted(self.jumps, points[:, -1], side="right") - 1]
            if (early := (lags > 1e-10 * self.times[-1]) & (lags < 0.99 * self.gap)).any():
                message = (
                    f"t = {points[early][0, -1]:.10g} is so soon after the start or a jump that u is only interpolated "
                    "there. Solve forward with that time among the `times`."
                )
                warnings.warn(JhomogWarning("under_resolved", message), stacklevel=2)
        amplitudes = Grid((self.times,), 1).interpolate(self.amplitudes, points[:, -1:])
        return namespace(points).sum(self.grid.interpolate(self.modes, points[:, :-1]) * amplitudes, axis=1)
