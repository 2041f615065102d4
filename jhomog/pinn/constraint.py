"""The hard constraint u = g + l N (equation 3.6 of the paper)."""

from typing import Any

import jax
import jax.numpy as jnp

from jhomog.errors import InputError
from jhomog.geometry.box import Box
from jhomog.pinn.residual import PointFunction
from jhomog.problem.boundary import parse_boundary
from jhomog.problem.lifting import Lifting
from jhomog.problem.unknowns import Scope


def hard_constraint(domain: Any, boundary: Any, network: PointFunction) -> PointFunction:
    """u(x) = g(x) + l(x) N(x), which takes the boundary's values exactly, whatever N is.

    `domain` and `boundary` are as in Problem and Experiment; flux and Robin faces are left free. For any other shape,
    `domain` is the function l, which is zero where u is fixed, and `boundary` is the function g, or a number. These
    functions, `network` and the result take one point (d,).

    >>> u = hard_constraint((0, 1), {"x_min": {"value": 2}, "x_max": {"value": 5}}, lambda x: 7.0)
    >>> float(u(jnp.array([1.0])))
    5.0
    >>> on_disc = hard_constraint(lambda x: 1 - x @ x, lambda x: 3 * x[1], lambda x: 7.0)
    >>> float(on_disc(jnp.array([0.0, 1.0])))
    3.0
    """
    if not callable(domain):
        return _on_box(Box.of(domain), boundary, network)

    def solution(x: jax.Array) -> jax.Array:
        lifting = boundary(x) if callable(boundary) else boundary
        return jnp.reshape(lifting, ()) + jnp.reshape(domain(x), ()) * jnp.reshape(network(x), ())

    return solution


def _on_box(box: Box, boundary: Any, network: PointFunction) -> PointFunction:
    conditions = parse_boundary(boundary, Scope(box))
    if any(condition.where for condition in conditions):
        raise InputError("hard_constraint takes whole faces. For parts of them, give the functions l and g.")
    if any(condition.unknown for condition in conditions):
        raise InputError('hard_constraint needs every boundary value; "unknown" ones are estimated by fit.')
    lifting = Lifting.of(box, conditions, 0.0, 1.0)
    solution = hard_constraint(lambda x: lifting.envelope(x[None]), lambda x: lifting(x[None]), network)
    return lambda x: solution(jnp.reshape(x, box.dimension))
