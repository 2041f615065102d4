"""Sites, which are points that carry what the hard constraint u = g + l N needs there.

The lifting g takes the boundary values, and the envelope l vanishes where those are stated. Neither changes in
training, so a site holds their Taylor terms in place of their code. One compiled program then serves every boundary,
and training needs to know nothing of the domain's shape.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jhomog.numerics.arrays import Array, namespace
from jhomog.pinn.constraint import hard_constraint
from jhomog.pinn.nonlinear import Nonlinearity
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

    When a site is built, `lifting`, `terms` and the factor's parameters have several rows. The first is their value,
    and the others are their derivatives by each nuisance parameter and each unknown constant. `mixed` combines those
    rows. The last four attributes are None if the problem does not need them.

    Attributes:
        normal: The outward normal on a face with a flux condition, and zero inside.
        terms: (q, h) or (q, h, *b). The source inside, or the inflow on a face, has q - h u - b . grad u added to it.
            In time, the storage is the component of b along t.
        drift: The vector whose product with the flux is the extra term of the divergence in a radial coordinate.
    """

    point: Array
    lifting: Jet
    envelope: Jet
    normal: Array = None
    terms: Array = None
    drift: Array = None
    nonlinear: Nonlinearity | None = None

    def mixed(self, mix: Array) -> "Site":
        """Evaluate one site, or an array of them, at one experiment's row of `Reference.mixes`."""
        mix, axis = jnp.concatenate([jnp.ones(1, mix.dtype), mix]), self.point.ndim - 1
        parts = self.lifting, self.terms, self.nonlinear and self.nonlinear.parameters
        lifting, terms, parameters = jax.tree.map(lambda part: jnp.tensordot(mix, part, (0, axis)), parts)
        nonlinear = self.nonlinear and replace(self.nonlinear, parameters=parameters)
        return self._replace(lifting=lifting, terms=terms, nonlinear=nonlinear)

    def with_factor(self, coefficient: PointFunction, solution: PointFunction) -> PointFunction:
        """Return the conductivity A m(u) as a function near this site."""
        if (nonlinear := self.nonlinear) is None:
            return coefficient
        return lambda x: coefficient(x) * nonlinear.factor(solution(x))

    def constrained(self, network: PointFunction) -> PointFunction:
        """u = g + l N near this site."""
        return hard_constraint(self.envelope.around(self.point), self.lifting.around(self.point), network)


class Reference(NamedTuple):
    """The values of the unknown constants at which the sites were built, and around which they are linearized.

    A constant with `is_log` is trained as a logarithm, but the sites are linear in the constant itself. Its shift from
    the reference is therefore a relative change, while that of any other constant is a difference.
    """

    constants: Array
    is_log: Array

    def rates(self, constants: Array) -> Array:
        """The derivative of each constant's shift by that constant."""
        return namespace(constants).exp(self.is_log * (constants - self.constants))

    def mixes(self, nuisance: Array, constants: Array | None) -> Array:
        """The nuisance parameters (..., n), followed by the constants' shifts if there are any."""
        if not len(self.constants):
            return nuisance
        xp, gaps = namespace(nuisance, constants, *self), constants - self.constants
        shifts = xp.where(self.is_log, xp.expm1(self.is_log * gaps), gaps)
        return xp.concatenate([nuisance, xp.broadcast_to(shifts, (*nuisance.shape[:-1], len(gaps)))], axis=-1)
