"""The paper's two-term loss (equation 3.8): the mean square residual and the mean square misfit."""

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
    r"""Return the weighted sum of the mean square residual and the mean square misfit.

    For m collocation points z, and n readings y at the points x, the loss is

    $$
    \mathcal{L} = \frac{\lambda_r}{m} \sum_{i=1}^{m} \big( \operatorname{div}(A \nabla u)(z_i) + f(z_i) \big)^2
    + \frac{\lambda_d}{n} \sum_{i=1}^{n} \big( u(x_i) - y_i \big)^2.
    $$

    It has no term for the boundary, so the solution should come from `hard_constraint`.

    Args:
        coefficient: The function A from one point (d,) to a number, a diagonal (d,) or a tensor (d, d).
        solution: The function u from one point (d,) to a number.
        source: The source f, as a function of one point, as a number, or as its values (m,) at the collocation points.
        collocation: The points at which the residual is evaluated, of shape (m, d), or (m,) in 1D.
        points: The sensors' positions, of shape (n, d), or (n,) in 1D.
        readings: The readings of u, of shape (n,) or (n, 1).
        weights: The weight of the residual and the weight of the misfit, such as `ntk_weights` returns.

    Returns:
        The loss, as a scalar array.

    Examples:
        Here the residual is -4 + 5 = 1 everywhere, and the one reading is 0.5 above u.

        >>> import numpy as np
        >>> import jhomog
        >>> a, u = lambda x: 2.0, lambda x: x[0] * (1 - x[0])
        >>> float(jhomog.loss(a, u, 5.0, np.array([0.25, 0.75]), np.array([0.5]), np.array([0.75])))
        1.25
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
    """Wrap plain points as Sites with g = 0 and l = 1, which leave u as it is. A fit passes Sites of its own."""
    if isinstance(points, Site):
        return points
    rows = jnp.asarray(points, dtype=jnp.result_type(jnp.asarray(points), 1.0)).reshape(len(points), -1)
    return Site(rows, Jet(jnp.zeros_like(rows[:, 0])), Jet(jnp.ones_like(rows[:, 0])))


def imbalance(coefficient: PointFunction, network: PointFunction, source: Array, site: Site) -> jax.Array:
    """Return the residual of the equation at a site inside the domain, or that of the flux condition on a face."""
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
    """Return the value of u = g + l N at a sensor."""
    return sensor.constrained(network)(sensor.point)
