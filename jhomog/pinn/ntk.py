"""Adaptive loss weights from the neural tangent kernel (Wang, Yu and Perdikaris)."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jhomog.numerics.arrays import Array

_BATCH = 64
"""The most points whose gradients are held at once."""


def ntk_weights(parameters: Any, terms: Sequence[tuple[Callable[[Any, Any], Array], Any]]) -> jax.Array:
    """A weight for each term: the sum of the kernel's traces over the term's own.

    A term is (row, points), where `row(parameters, point)` is the number that the loss squares. Its trace is the mean
    over the points of the squared gradient of the row by the parameters. The points may be any pytree of arrays.
    """

    def trace(row: Callable[[Any, Any], Array], points: Any) -> jax.Array:
        def square(point: Any) -> Array:
            return sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(jax.grad(row)(parameters, point)))

        # A shorter last batch would be compiled apart, so it is filled up with repeats, which are then dropped.
        count = len(jax.tree.leaves(points)[0])
        size = math.ceil(count / math.ceil(count / _BATCH))
        filled = jax.tree.map(lambda leaf: leaf[np.arange(math.ceil(count / size) * size) % count], points)
        return jnp.mean(jax.lax.map(square, filled, batch_size=size)[:count])

    traces = jnp.stack([trace(row, points) for row, points in terms])
    return jnp.sum(traces) / traces
