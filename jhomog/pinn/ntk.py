"""Adaptive loss weights from the neural tangent kernel (Wang, Yu and Perdikaris)."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jhomog.numerics.arrays import Array

_BATCH = 64
"""The largest number of points whose gradients are held in memory at once."""


def ntk_weights(parameters: Any, terms: Sequence[tuple[Callable[[Any, Any], Array], Any]]) -> jax.Array:
    r"""Return weights that balance the terms of a loss, from the neural tangent kernel (NTK).

    Term i is the mean square of a function r of the parameters θ over n points x. Its weight is

    $$
    \lambda_i = \frac{\sum_j T_j}{T_i}, \qquad
    T_i = \frac{1}{n_i} \sum_{k=1}^{n_i} \lVert \nabla_\theta\, r_i(\theta, x_{ik}) \rVert^2,
    $$

    where T is the trace of that term's kernel, divided by its number of points. A term that responds weakly to the
    parameters thus gets a large weight, so that all the terms converge at similar rates (Wang, Yu and Perdikaris).

    Args:
        parameters: The trained parameters θ, as any pytree of arrays.
        terms: A pair (row, points) for each term. `row(parameters, point)` returns the number r that the loss squares.
            `points` is an array, or any pytree of arrays, with the points along the first axis.

    Returns:
        An array with one weight for each term.

    Examples:
        These two terms have the traces 1 and 4.

        >>> import jax.numpy as jnp
        >>> import jhomog
        >>> points = jnp.ones(3)
        >>> terms = [(lambda theta, x: theta * x, points), (lambda theta, x: 2 * theta * x, points)]
        >>> [round(float(weight), 3) for weight in jhomog.ntk_weights(1.0, terms)]
        [5.0, 1.25]
    """

    def trace(row: Callable[[Any, Any], Array], points: Any) -> jax.Array:
        def square(point: Any) -> Array:
            return sum(jnp.sum(leaf**2) for leaf in jax.tree.leaves(jax.grad(row)(parameters, point)))

        # A shorter last batch would be compiled separately, so it is padded with copies, which are then dropped.
        count = len(jax.tree.leaves(points)[0])
        size = math.ceil(count / math.ceil(count / _BATCH))
        filled = jax.tree.map(lambda leaf: leaf[np.arange(math.ceil(count / size) * size) % count], points)
        return jnp.mean(jax.lax.map(square, filled, batch_size=size)[:count])

    traces = jnp.stack([trace(row, points) for row, points in terms])
    return jnp.sum(traces) / traces
