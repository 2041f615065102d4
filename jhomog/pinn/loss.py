"""The paper's two-term loss (equation 3.7): the mean square residual and the mean square misfit."""

from typing import Any

import jax
import jax.numpy as jnp

from jhomog.errors import InputError
from jhomog.numerics.arrays import Array
from jhomog.pinn.residual import PointFunction, flux, residual
from jhomog.pinn.sites import Jet, Site


def loss(
    coefficient: PointFunction,
    solution: PointFunction,
    source: PointFunction | Array,
    collocation: Array,
    points: Array,
    readings: Array,
    weights: Any = (1.0, 1.0),
) -> jax.Array:
    """weights[0] mean(residual^2) over `collocation`, plus weights[1] mean((u - readings)^2) over `points`.

    Points are (n, d), or (n,) in 1D. Readings are (n,) or (n, 1). `source` is a function of a point, a number, or its
    values at the collocation points.
    """
    sites, sensors = _as_sites(collocation), _as_sites(points)
    readings, count = jnp.asarray(readings), len(sensors.point)
    if readings.shape not in ((count,), (count, 1)):
        raise InputError(f"readings has shape {readings.shape} for {count} points. Give one for each point.")
    sources = jnp.ravel(jax.vmap(source)(sites.point) if callable(source) else jnp.asarray(source))
    if len(sources) not in (1, len(sites.point)):
        raise InputError(f"the source has {len(sources)} values for {len(sites.point)} points. Give one for each.")
    sources = jnp.broadcast_to(sources, len(sites.point))
    residuals = jax.vmap(lambda f, site: imbalance(coefficient, solution, f, site))(sources, sites)
    misfits = jax.vmap(lambda sensor: reading(solution, sensor))(sensors) - readings.reshape(-1)
    return weights[0] * jnp.mean(residuals**2) + weights[1] * jnp.mean(misfits**2)


def _as_sites(points: Array) -> Site:
    """A fit passes Sites, which put the hard constraint on its network. Plain points have g = 0 and l = 1."""
    if isinstance(points, Site):
        return points
    rows = jnp.asarray(points, dtype=jnp.result_type(jnp.asarray(points), 1.0)).reshape(len(points), -1)
    return Site(rows, Jet(jnp.zeros_like(rows[:, 0])), Jet(jnp.ones_like(rows[:, 0])))


def imbalance(coefficient: PointFunction, network: PointFunction, source: Array, site: Site) -> jax.Array:
    """The equation's residual at a site inside the domain, or the inflow's on a face."""
    solution = site.constrained(network)
    if site.terms is not None:
        source = source + site.terms[0] - site.terms[1] * solution(site.point)
    if site.terms is not None and len(site.terms) > 2:
        source = source - jnp.sum(site.terms[2:] * jax.grad(solution)(site.point))
    if site.nonlinear is not None:
        source = source + site.nonlinear.source(solution, site.point)
        coefficient = site.with_factor(coefficient, solution)
    inside = residual(coefficient, solution, source, site.point)
    if site.normal is None and site.drift is None:
        return inside
    flow = flux(coefficient, solution, site.point)
    inside = inside if site.drift is None else inside + jnp.sum(flow * site.drift)
    return inside if site.normal is None else jnp.where(site.normal.any(), source - jnp.sum(flow * site.normal), inside)


def reading(network: PointFunction, sensor: Site) -> jax.Array:
    """What a sensor would read."""
    return sensor.constrained(network)(sensor.point)
