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
    r"""Build the boundary values into a network, so that they hold exactly whatever its weights are.

    The result is

    $$
    u(x) = g(x) + l(x)\, N(x),
    $$

    where N is the network, g takes the stated values on the boundary, and l is zero there and positive inside. For a
    box, g and l are built from the boundary conditions, and faces with a flux or a Robin condition are left free. For
    any other shape, give the two functions yourself.

    Args:
        domain: A box, in the form that `Problem` takes, or the function l of one point (d,).
        boundary: For a box, the boundary conditions in the form that `Experiment` takes. With a function l, it is the
            function g of one point (d,), or a number.
        network: The function N from one point (d,) to one number.

    Returns:
        The function u from one point (d,) to a scalar, which JAX can differentiate.

    Raises:
        InputError: If a condition covers only a part of a face, or has an unknown value.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jhomog
        >>> u = jhomog.hard_constraint((0, 1), {"x_min": {"value": 2}, "x_max": {"value": 5}}, lambda x: 7.0)
        >>> float(u(jnp.array([1.0])))
        5.0
        >>> on_disc = jhomog.hard_constraint(lambda x: 1 - x @ x, lambda x: 3 * x[1], lambda x: 7.0)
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
