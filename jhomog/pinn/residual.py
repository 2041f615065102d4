"""The homogenized equation at one point. Lift it over points with `jax.vmap`."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from jhomog.errors import InputError
from jhomog.numerics.arrays import Array

PointFunction = Callable[[jax.Array], Array]


def flux(coefficient: PointFunction, solution: PointFunction, x: jax.Array) -> jax.Array:
    """A grad u, where A(x) is a number, a diagonal (d,) or a tensor (d, d)."""
    a, slope = jnp.asarray(coefficient(x)), jax.grad(lambda y: jnp.reshape(solution(y), ()))(x)
    return jnp.sum(a * slope[None, :], axis=1) if a.ndim == 2 else a * slope


def residual(coefficient: PointFunction, solution: PointFunction, source: PointFunction | Array, x: Array) -> jax.Array:
    """div(A grad u) + f at one point x of shape (d,). `source` is a function of x or its value there.

    >>> import jax.numpy as jnp
    >>> float(residual(lambda x: 2.0, lambda x: x[0] * (1 - x[0]), 4.0, jnp.array([0.3])))
    0.0
    """
    x = jnp.atleast_1d(jnp.asarray(x, dtype=jnp.result_type(x, 1.0)))
    if x.ndim != 1 or len(x) > 3:
        raise InputError(f"the residual takes one point, not shape {x.shape}. Use jax.vmap for many.")
    divergence = jnp.trace(jax.jacfwd(lambda y: flux(coefficient, solution, y))(x))
    return divergence + jnp.reshape(source(x) if callable(source) else source, ())
