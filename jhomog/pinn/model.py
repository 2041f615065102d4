"""The two networks and the equation that ties them, in scaled units, as pure functions of one site.

Coordinates run over [-1, 1], u is measured from its level in variations of the readings, and A in units of the first
guess. Everything about a problem but its shape is data, so that one compiled program serves many.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jhomog.arrays import Array
from jhomog.layers import Architecture
from jhomog.pinn.compiling import storable
from jhomog.pinn.residual import PointFunction, flux, residual
from jhomog.problem.coefficient import Structure
from jhomog.problem.lifting import envelope


@storable
class Weights(NamedTuple):
    """What training changes. The last two have a row for each experiment."""

    coefficient: Array
    solution: Array
    nuisance: Array


class Site(NamedTuple):
    """A residual point of one experiment.

    The lifting g does not change in training, so a site carries g's value, slope and curvature in place of g itself.
    Their first row is g proper, and the others are its changes with each nuisance parameter.
    """

    point: Array
    value: Array
    slope: Array
    curvature: Array
    forcing: Array
    """The source inside the box, and the inflow at u = 0 on a face."""
    interior: Array
    normal: Array
    transfer: Array
    fixed: Array
    stretch: Array
    """What scaling each axis to [-1, 1] does to derivatives along it."""


@dataclass(frozen=True)
class Model:
    """The static half of a fit: the form of A, the networks, and whether any face has a flux condition."""

    structure: Structure
    coefficient_network: Architecture
    solution_network: Architecture
    has_flux: bool

    def components(self, weights: Array, x: jax.Array) -> jax.Array:
        inputs = [x[axis] for axis in self.structure.varying]
        return _apply(self.coefficient_network, weights, jnp.stack(inputs)) if inputs else weights

    def free_part(self, weights: Array, x: jax.Array) -> jax.Array:
        """N in u = g + l N."""
        return _apply(self.solution_network, weights, x)[0]

    def imbalance(self, components: PointFunction, free_part: PointFunction, nuisance: Array, site: Site) -> jax.Array:
        """The equation's residual at a site inside the box, or the inflow's on a face."""
        mix = jnp.concatenate([jnp.ones(1, nuisance.dtype), nuisance])
        value, slope, curvature = (jnp.tensordot(mix, part, 1) for part in (site.value, site.slope, site.curvature))

        def solution(x: jax.Array) -> jax.Array:
            return taylor(value, slope, curvature, x - site.point) + envelope(x, site.fixed) * free_part(x)

        def coefficient(x: jax.Array) -> jax.Array:
            if self.structure.kind == "full":
                return self.structure.tensor(components(x)).astype(x.dtype) * jnp.outer(site.stretch, site.stretch)
            return jnp.exp(components(x)) * site.stretch**2

        inside = residual(coefficient, solution, site.forcing, site.point)
        if not self.has_flux:
            return inside
        inflow = site.forcing - site.transfer * solution(site.point)
        return jnp.where(site.interior, inside, inflow - jnp.sum(flux(coefficient, solution, site.point) * site.normal))

    def relative_imbalance(
        self, components: PointFunction, free_part: PointFunction, nuisance: Array, site: Site
    ) -> jax.Array:
        """The imbalance over the local size of A, so that shrinking A cannot hide an error in u."""
        size = jnp.mean(components(site.point)[: self.structure.diagonals])
        return self.imbalance(components, free_part, nuisance, site) * jnp.exp(-size)

    def bind(self, coefficient: Array, solution: Array) -> tuple[PointFunction, PointFunction]:
        """The two networks with these weights, as functions of a point."""
        return functools.partial(self.components, coefficient), functools.partial(self.free_part, solution)


def _apply(architecture: Architecture, weights: Array, x: jax.Array) -> jax.Array:
    from jhomog.pinn.networks import apply  # A run from stored traces does without importing Flax.

    return apply(architecture, weights, x)


def taylor(value: Array, slope: Array, curvature: Array, step: Array) -> jax.Array:
    return value + jnp.sum(step * (slope + jnp.sum(curvature * step[None, :], axis=1) / 2))
