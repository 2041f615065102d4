"""Functions of position that a fit returns. They run in float64 on NumPy, and under `jax.grad`, `vmap` and `jit`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from jhomog.arrays import Array, in_blocks, namespace
from jhomog.grid import Grid
from jhomog.layers import forward, unpack
from jhomog.problem.domain import Domain
from jhomog.problem.lifting import Lifting, envelope


def evaluate(domain: Domain, function: Callable[[Array], Array], points: Any) -> Array:
    """A function of rows (n, d), at points as users give them: (n, d), (n,) in 1D, or one point."""
    rows, single = domain.rows(points)
    values = in_blocks(function, rows)
    return values[0] if single else values


@dataclass(frozen=True, eq=False)
class NodalField:
    """Values (node, ...) on a grid."""

    grid: Grid
    values: np.ndarray

    def __call__(self, points: Array) -> Array:
        return self.grid.interpolate(self.values, points)


@dataclass(frozen=True, eq=False)
class NetworkField:
    """`base` plus a network of the coordinates `inputs`, scaled to [-1, 1]. With none, `weights` is its value."""

    domain: Domain
    inputs: tuple[int, ...]
    sizes: tuple[int, ...]
    activation: str
    weights: np.ndarray
    base: np.ndarray

    def __call__(self, points: Array) -> Array:
        if not self.inputs:
            return (self.base + self.weights)[None] + namespace(points).zeros_like(points[:, :1])
        unit = self.domain.to_unit(points)[:, np.array(self.inputs)]
        with np.errstate(all="ignore"):  # A diverged restart's weights are not finite.
            return self.base[None] + forward(unpack(self.weights, self.sizes), self.activation, unit)


@dataclass(frozen=True, eq=False)
class ConstrainedField:
    """u = g + l N, where `scale` turns N into the units of u."""

    lifting: Lifting
    network: NetworkField
    scale: float

    def __call__(self, points: Array) -> Array:
        inside = envelope(self.lifting.domain.to_unit(points), self.lifting.fixed) * self.network(points)[:, 0]
        return self.lifting.level + (self.lifting(points) + self.scale * inside)
