"""Adaptive loss weights from the neural tangent kernel (Wang, Yu and Perdikaris)."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jhomog.numerics.arrays import Array

_BATCH = 64
"""Points whose gradients are held at once."""


def ntk_weights(parameters: Any, terms: Sequence[tuple[Callable[[Any, Any], Array], Any]]) -> jax.Array:
    """A weight for each term: the sum of the kernel's traces over the term's own.

    A term is (row, points), where `row(parameters, point)` is the number that the loss squares. Its trace is the mean
    over the points of the squared gradient of the row by the parameters. The points may be any pytree of arrays.
    """

    def trace(row: Callable[[Any, Any], Array], points: Any) -> jax.Array:
        def square(point: Any) -> Array:
            return sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(jax.grad(row)(parameters, point)))

        return jnp.mean(jax.lax.map(square, points, batch_size=_BATCH))

    traces = jnp.stack([trace(row, points) for row, points in terms])
    return jnp.sum(traces) / traces
