"""The paper's two-term loss (equation 3.7): the mean square residual and the mean square misfit."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jhomog.arrays import Array, tensor_points
from jhomog.errors import InputError
from jhomog.pinn.model import Model, Site, Weights
from jhomog.pinn.residual import PointFunction, residual
from jhomog.pinn.scaled import Scaled


def loss(
    coefficient: PointFunction,
    solution: PointFunction,
    source: PointFunction | float,
    collocation: Array,
    points: Array,
    readings: Array,
    weights: tuple[Array, Array] = (1.0, 1.0),
) -> jax.Array:
    """weights[0] mean(residual^2) over `collocation`, plus weights[1] mean((u - readings)^2) over `points`.

    Points are (n, d), or (n,) in 1D. Readings are (n,) or (n, 1).
    """
    collocation, points = (jnp.reshape(jnp.asarray(x), (len(x), -1)) for x in (collocation, points))
    readings = jnp.asarray(readings)
    if readings.shape not in ((len(points),), (len(points), 1)):
        raise InputError(f"readings has shape {readings.shape} for {len(points)} points. Give one for each point.")
    residuals = jax.vmap(lambda x: residual(coefficient, solution, source, x))(collocation)
    misfits = jax.vmap(lambda x: jnp.reshape(solution(x), ()))(points) - readings.reshape(-1)
    return weights[0] * jnp.mean(residuals**2) + weights[1] * jnp.mean(misfits**2)


class Reading(NamedTuple):
    """misfit = weight (shapes . [1, nuisance] + envelope N(point)); the first shape is g less the reading."""

    point: Array
    shapes: Array
    envelope: Array
    weight: Array


class Samples(NamedTuple):
    """The same loss in a fit's scaled units. Sites and readings are (experiment, point, ...)."""

    sites: Site
    readings: Reading
    estimated: Array
    """Which nuisance parameters the loss sees. It has no prior, so the boundary layer is not among them."""

    def subset(self, sites: Array, readings: Array) -> "Samples":
        return self._replace(
            sites=jax.tree.map(lambda leaf: leaf[:, sites], self.sites),
            readings=jax.tree.map(lambda leaf: leaf[:, readings], self.readings),
        )


def build(scaled: Scaled, count: int | None) -> Samples:
    """With about `count` equally spaced residual points. The default is the paper's: 30 more than readings in 1D."""
    d, space = scaled.domain.dimension, scaled.space
    most = int(space.counts.max())
    count = count or int(np.clip(most + 30 * (d == 1), 8**d, 4096))
    axis = np.linspace(-1, 1, max(1, round(count ** (1 / d))) + 2)[1:-1]
    readings = []
    for k, setup in enumerate(scaled.problem.setups):
        points = scaled.domain.to_unit(setup.points)
        shapes, envelope = scaled.reading_terms(k, points)
        shapes[:, 0] -= scaled.targets(k)
        index = np.arange(most) % len(points)  # Shorter experiments repeat, and each copy weighs less.
        weight = setup.weights / np.sqrt(np.bincount(index))
        readings.append(Reading(points[index], shapes[index], envelope[index], weight[index]))
    sites = scaled.sites(tensor_points([axis] * d), axis)
    return Samples(sites, Reading(*map(np.stack, zip(*readings, strict=True))), scaled.padded(1.0 * ~space.in_layer))


def imbalance(model: Model, weights: Weights, site: Site) -> jax.Array:
    return model.imbalance(*model.bind(weights.coefficient, weights.solution), weights.nuisance, site)


def misfit(model: Model, weights: Weights, reading: Reading) -> jax.Array:
    lifting = reading.shapes[0] + reading.shapes[1:] @ weights.nuisance
    return reading.weight * (lifting + reading.envelope * model.free_part(weights.solution, reading.point))


def each_term(function: Callable[..., Array], model: Model, weights: Weights, samples: Samples) -> jax.Array:
    """The mean of `function(row, weights, sample)` over the sites, and over the readings."""
    weights = weights._replace(nuisance=weights.nuisance * samples.estimated)

    def mean(row: Callable[..., Array], items: Site | Reading) -> jax.Array:
        per_point = jax.vmap(lambda own, item: function(lambda w: row(model, w, item), own), (None, 0))
        return jnp.mean(jax.vmap(per_point, (Weights(None, 0, 0), 0))(weights, items))

    return jnp.stack([mean(imbalance, samples.sites), mean(misfit, samples.readings)])


def terms(model: Model, weights: Weights, samples: Samples) -> jax.Array:
    """[mean square residual, mean square misfit]."""
    return each_term(lambda row, own: row(own) ** 2, model, weights, samples)
