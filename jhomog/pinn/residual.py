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
    r"""Return the residual of the homogenized equation at one point.

    The residual is

    $$
    r(x) = \operatorname{div}\big(A(x) \nabla u(x)\big) + f(x),
    $$

    which is zero where u solves the equation. JAX computes the derivatives, so A and u must be JAX functions. Use
    `jax.vmap` for many points.

    Args:
        coefficient: The function A from one point (d,) to a number, a diagonal (d,) or a tensor (d, d).
        solution: The function u from one point (d,) to a number.
        source: The source f, as a function of one point or as its value at x.
        x: The point, of shape (d,) with d at most 3. In 1D it may be a number.

    Returns:
        The residual, as a scalar array.

    Examples:
        The function u = x (1 - x) solves the equation for A = 2 and f = 4.

        >>> import jhomog
        >>> float(jhomog.residual(lambda x: 2.0, lambda x: x[0] * (1 - x[0]), 4.0, 0.3))
        0.0
    """
    x = jnp.atleast_1d(jnp.asarray(x, dtype=jnp.result_type(x, 1.0)))
    if x.ndim != 1 or len(x) > 3:
        raise InputError(f"the residual takes one point, not shape {x.shape}. Use jax.vmap for many.")
    divergence = jnp.trace(jax.jacfwd(lambda y: flux(coefficient, solution, y))(x))
    return divergence + jnp.reshape(source(x) if callable(source) else source, ())
