"""Functions of position that a fit returns. They run in float64 on NumPy, and under `jax.grad`, `vmap` and `jit`."""

import contextlib
import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from jhomog.errors import InputError
from jhomog.geometry.box import Box
from jhomog.geometry.series import Series
from jhomog.numerics.arrays import Array, in_blocks, is_traced, namespace, real_array
from jhomog.numerics.perceptron import Layers, forward, to_params, unpack
from jhomog.numerics.separable import separable
from jhomog.problem.coefficient import linear_components
from jhomog.problem.lifting import Lifting


def rows_of(domain: Box, points: Any, t: Any = None, duration: float | None = None) -> tuple[Array, bool]:
    """Turn points as users give them into rows (n, d), and say whether they were one point at one time.

    The points may be (n, d), (n,) in 1D, or one point. With a `duration`, the rows gain t as a last column. `t` may be
    one time, one time for each point, or many times for one point, and its default is `duration`.
    """
    rows, single = domain.rows(points, traceable=True)
    if duration is None:
        return rows, single
    times = duration if t is None else t if is_traced(t) else real_array("t", t)
    xp, count = namespace(rows, times), np.size(times)
    if np.ndim(times) > 1 or (np.ndim(times) and len(rows) not in (1, count) and count != 1):
        raise InputError(f"t has shape {np.shape(times)} for {len(rows)} points. Give one time, or one for each point.")
    if (
        not is_traced(times)
        and (beyond := ~((np.ravel(times) >= 0) & (np.ravel(times) <= duration * (1 + 1e-9)))).any()
    ):
        raise InputError(
            f"t = {np.ravel(times)[beyond][0]:g} lies outside the experiment, which runs from 0 to {duration:g}. For "
            "later times, solve forward."
        )
    count = count if len(rows) == 1 else len(rows)
    columns = xp.broadcast_to(rows, (count, rows.shape[1])), xp.broadcast_to(xp.reshape(times, (-1, 1)), (count, 1))
    return xp.concatenate(columns, axis=1), single and not np.ndim(times)


def evaluate(
    domain: Box, function: Callable[[Array], Array], points: Any, t: Any = None, duration: float | None = None
) -> Array:
    """Apply a function of rows to points as users give them. For a single point, the result loses its first axis."""
    rows, single = rows_of(domain, points, t, duration)
    # By default, matrix products are accurate to only three digits on a TPU, and to few more on a GPU.
    with sys.modules["jax"].default_matmul_precision("highest") if "jax" in sys.modules else contextlib.nullcontext():
        values = in_blocks(function, rows)
    return values[0] if single else values


@dataclass(frozen=True, eq=False)
class NetworkField:
    """The constant `base` plus a perceptron of the coordinates `inputs`, which are scaled to [-1, 1].

    If there are no inputs, the field is the constant `base + weights`.
    """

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
class SeparableField:
    """A separable network of all the coordinates, scaled to [-1, 1]. `layers` has the hidden layers of each axis."""

    domain: Box
    layers: Layers
    kernel: np.ndarray

    def __call__(self, points: Array) -> Array:
        with np.errstate(all="ignore"):  # A diverged restart's weights are not finite.
            return separable(self.layers, self.kernel, self.domain.to_unit(points))

    @property
    def variables(self) -> tuple[Any, Any]:
        return {"Dense_0": {"kernel": self.kernel}}, {}


@dataclass(frozen=True, eq=False)
class SeriesField:
    """The constant `base` plus a series that approximates a user's Flax module, whose variables are kept beside it."""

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
    """The logarithm of A = exp(base) (1 + N) for a network N, which is the form `coefficient_form="linear"`."""

    network: NetworkField | SeriesField
    base: np.ndarray

    def __call__(self, points: Array) -> Array:
        return self.base[None] + linear_components(self.network(points))

    @property
    def variables(self) -> tuple[Any, Any]:
        return self.network.variables


@dataclass(frozen=True, eq=False)
class ConstrainedField:
    """The solution u = g + l N, which has the stated boundary values for any network N.

    `lifting` gives g and l, and `scale` turns the network's output into the units of u.
    """

    lifting: Lifting
    network: NetworkField | SeparableField | SeriesField
    scale: float

    def __call__(self, points: Array) -> Array:
        inside = self.lifting.envelope(points) * self.network(points)[:, 0]
        return self.lifting.level + (self.lifting(points) + self.scale * inside)
