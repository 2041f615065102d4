"""Points that carry the boundary with them.

The lifting g and the envelope l do not change in training, so a site holds their Taylor terms in place of their code.
One compiled program then serves every boundary, and training needs to know nothing of the domain's shape.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jhomog.numerics.arrays import Array
from jhomog.pinn.constraint import hard_constraint
from jhomog.pinn.residual import PointFunction


class Jet(NamedTuple):
    """A function's value at a point, with its slope and curvature where they are needed."""

    value: Array
    slope: Array = None
    curvature: Array = None

    def around(self, point: Array) -> PointFunction:
        def taylor(x: jax.Array) -> jax.Array:
            step = x - point
            return self.value + jnp.sum(step * (self.slope + jnp.sum(self.curvature * step[None, :], axis=1) / 2))

        return (lambda x: self.value) if self.slope is None else taylor


class Site(NamedTuple):
    """A residual point or a sensor.

    As built, `lifting` has a leading row for g proper and one for its change with each nuisance parameter; `mixed`
    sums them. `normal` is None unless some face has a flux condition. It is then the outward normal on such a face,
    where the inflow is the source less `transfer` times u, and zero inside.
    """

    point: Array
    lifting: Jet
    envelope: Jet
    normal: Array = None
    transfer: Array = None

    def mixed(self, nuisance: Array) -> "Site":
        """One site, or a row of them, for these nuisance parameters."""
        mix, axis = jnp.concatenate([jnp.ones(1, nuisance.dtype), nuisance]), self.point.ndim - 1
        return self._replace(lifting=jax.tree.map(lambda part: jnp.tensordot(mix, part, (0, axis)), self.lifting))

    def constrained(self, network: PointFunction) -> PointFunction:
        """u = g + l N near this site."""
        return hard_constraint(self.envelope.around(self.point), self.lifting.around(self.point), network)
