"""Interpolation between nodes, and its piecewise polynomial kind on tensor grids."""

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
    """Nodes, and the rule that fills in between them."""

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, ...]: ...

    @property
    @abc.abstractmethod
    def points(self) -> np.ndarray: ...

    @abc.abstractmethod
    def stencil(self, points: Array, derivative: int | None = None) -> tuple[Array, Array]:
        """Node numbers and weights, each (n, k), for the value or for the derivative along one axis."""

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def within_range(self) -> "Interpolation":
        """The same nodes, with a rule that keeps values between them within their range, as spreads must stay."""
        return self

    def interpolate(self, values: np.ndarray, points: Array) -> Array:
        """Nodal `values` (size, ...) at `points` (n, d)."""
        xp = namespace(points, values)

        def block(part: Array) -> Array:
            index, weight = self.stencil(part)
            return xp.einsum("nk,nk...->n...", weight, xp.asarray(values)[index])

        return in_blocks(block, points, max(1, 100_000 // math.prod(values.shape[1:])))

    def matrix(self, points: np.ndarray, derivative: int | None = None) -> "sparse.csr_array":
        """The sparse map from nodal values to values, or derivatives, at `points`."""
        return self.matrix_of(*self.stencil(points, derivative))

    def matrix_of(self, index: np.ndarray, weight: np.ndarray) -> "sparse.csr_array":
        from scipy import sparse  # Evaluating a stored fit on a box does without SciPy.

        starts = np.arange(len(index) + 1) * index.shape[1]
        return sparse.csr_array((weight.ravel(), index.ravel(), starts), shape=(len(index), self.size))


@dataclass(frozen=True, eq=False)
class Grid(Interpolation):
    """Nodes along each axis.

    With `elements`, each run of `degree + 1` nodes is a finite element. Otherwise the stencil slides along, centred on
    the point. An axis with one node is an axis along which nothing varies. Beyond the ends, values stay as
    they are there.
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
            x, slack = points[:, axis], 1e-5 * (nodes[-1] - nodes[0])  # Rounding must not cost an end its slope.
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
    """Values (node, ...) on a grid."""

    grid: Interpolation
    values: np.ndarray

    def __call__(self, points: Array) -> Array:
        return self.grid.interpolate(self.values, points)


def lagrange(nodes: Array, x: Array, slope: bool = False) -> Array:
    """The Lagrange polynomials of `nodes` (n, k) at `x` (n,), or their slopes."""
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
    """The tensor-product basis (n, k1 k2 ...) from one basis (n, ki) for each axis."""
    result = factors[0]
    for factor in factors[1:]:
        result = (result[:, :, None] * factor[:, None, :]).reshape(len(factor), result.shape[1] * factor.shape[1])
    return result


@dataclass(frozen=True, eq=False)
class OverTime(Interpolation):
    """Every node of `space` at each of some `times`, linear between them. A point has the time as its last column."""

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
    """A field of place and time, as a sum of `modes` (node, k) times `amplitudes` (time, k).

    It is not resolved for the `gap` after each of the `jumps`.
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
