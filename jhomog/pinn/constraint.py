"""The hard constraint for networks of your own."""

from typing import Any

import jax
import jax.numpy as jnp

from jhomog.errors import InputError
from jhomog.pinn.residual import PointFunction
from jhomog.problem.boundary import parse_boundary
from jhomog.problem.domain import Domain
from jhomog.problem.lifting import Lifting, envelope


def hard_constraint(domain: Any, boundary: Any, network: PointFunction) -> PointFunction:
    """u(x) = g(x) + l(x) N(x), which takes the boundary's values exactly, whatever N is.

    `domain` and `boundary` are as in Problem and Experiment; flux and Robin faces are left free. `network` and the
    result take one point (d,).

    >>> u = hard_constraint((0, 1), {"x_min": {"value": 2}, "x_max": {"value": 5}}, lambda x: 7.0)
    >>> float(u(jnp.array([1.0])))
    5.0
    """
    box = Domain.of(domain)
    faces = parse_boundary(boundary, box)
    if any(face.unknown for face in faces):
        raise InputError('hard_constraint needs every boundary value; "unknown" ones are estimated by fit.')
    lifting = Lifting.of(box, faces, 0.0, 1.0)

    def solution(x: jax.Array) -> jax.Array:
        point = jnp.reshape(x, (1, box.dimension))
        return lifting(point)[0] + envelope(box.to_unit(point)[0], lifting.fixed) * jnp.reshape(network(point[0]), ())

    return solution
