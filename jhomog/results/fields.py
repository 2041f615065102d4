"""Functions of position that a fit returns. They run in float64 on NumPy, and under `jax.grad`, `vmap` and `jit`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from jhomog.geometry.box import Box
from jhomog.geometry.series import Series
from jhomog.numerics.arrays import Array, in_blocks, namespace
from jhomog.numerics.perceptron import forward, to_params, unpack
from jhomog.problem.coefficient import linear_components
from jhomog.problem.lifting import Lifting


def evaluate(domain: Box, function: Callable[[Array], Array], points: Any) -> Array:
    """A function of rows (n, d), at points as users give them: (n, d), (n,) in 1D, or one point."""
    rows, single = domain.rows(points, traceable=True)
    values = in_blocks(function, rows)
    return values[0] if single else values


@dataclass(frozen=True, eq=False)
class NetworkField:
    """`base` plus a network of the coordinates `inputs`, scaled to [-1, 1]. With none, `weights` is its value."""

    domain: Box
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

    @property
    def variables(self) -> tuple[Any, Any]:
        """The network's parameter tree, and its other Flax collections."""
        return to_params(unpack(self.weights, self.sizes)) if self.inputs else {"value": self.weights}, {}


@dataclass(frozen=True, eq=False)
class SeriesField:
    """`base` plus a series that stands in for a Flax module of the user's, with that module's variables."""

    series: Series
    base: np.ndarray
    params: Any
    constants: Any

    def __call__(self, points: Array) -> Array:
        return self.base[None] + self.series(points)

    @property
    def variables(self) -> tuple[Any, Any]:
        return self.params, self.constants


@dataclass(frozen=True, eq=False)
class LinearField:
    """The components of A = exp(base) (1 + N)."""

    network: NetworkField | SeriesField
    base: np.ndarray

    def __call__(self, points: Array) -> Array:
        return self.base[None] + linear_components(self.network(points))

    @property
    def variables(self) -> tuple[Any, Any]:
        return self.network.variables


@dataclass(frozen=True, eq=False)
class ConstrainedField:
    """u = g + l N, where `scale` turns N into the units of u."""

    lifting: Lifting
    network: NetworkField | SeriesField
    scale: float

    def __call__(self, points: Array) -> Array:
        inside = self.lifting.envelope(points) * self.network(points)[:, 0]
        return self.lifting.level + (self.lifting(points) + self.scale * inside)
