"""Adaptive loss weights from the neural tangent kernel (Wang, Yu and Perdikaris)."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jhomog.arrays import Array
from jhomog.pinn.loss import Samples, each_term
from jhomog.pinn.model import Model, Weights

_MOST_POINTS = 512


def _gradient_square(row: Callable[[Any], Array], parameters: Any) -> jax.Array:
    return jnp.asarray(sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(jax.grad(row)(parameters))))


def ntk_weights(parameters: Any, terms: Sequence[tuple[Callable[[Any, Array], Array], Array]]) -> jax.Array:
    """A weight for each term: the sum of the kernel's traces over the term's own.

    A term is (row, points), where `row(parameters, point)` is the number that the loss squares. Its trace is the mean
    over the points of the squared gradient of the row by the parameters.
    """

    def trace(row: Callable[[Any, Array], Array], points: Array) -> jax.Array:
        return jnp.mean(jax.vmap(lambda x: _gradient_square(lambda p: row(p, x), parameters))(points))

    traces = jnp.stack([trace(row, points) for row, points in terms])
    return jnp.sum(traces) / traces


def balance(model: Model, weights: Weights, samples: Samples) -> jax.Array:
    """The same weights for a fit's two terms, from an even spread of the points."""
    counts = samples.sites.point.shape[1], samples.readings.point.shape[1]
    some = samples.subset(*(jnp.linspace(0, n - 1, min(n, _MOST_POINTS)).astype(int) for n in counts))
    traces = each_term(_gradient_square, model, weights, some)
    return jnp.sum(traces) / traces
