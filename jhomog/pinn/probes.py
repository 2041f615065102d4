"""Named sensors as the networks read them. Each is a sum of u and of its flux over a few sites of its own."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jhomog.numerics.arrays import Array, namespace
from jhomog.pinn.residual import PointFunction, flux
from jhomog.pinn.scaled import ScaledProblem
from jhomog.pinn.sites import Site
from jhomog.problem.sensors import Rule
from jhomog.runtime.devices import stack


class Probes(NamedTuple):
    """Every array has the experiments as its first axis. One with fewer named sensors is filled up with zeros.

    Attributes:
        amounts: How much (site, 1 + d) of u and of each component of the scaled flux each site reads.
        sums: The map (sensor group, site) from what the sites read to the sensor groups.
        offsets: What each nuisance parameter adds to each group.
        weights, targets: The precision of each group, and what it has read.
    """

    sites: Site
    amounts: Array
    sums: Array
    offsets: Array
    weights: Array
    targets: Array

    def with_targets(self, targets: Sequence[Array]) -> "Probes":
        """With these readings of the sensor groups, which may be traced."""
        xp, count = namespace(*targets), self.weights.shape[1]
        return self._replace(targets=xp.stack([xp.pad(each, (0, count))[:count] for each in targets]))

    def misfits(self, at_sites: Array, nuisance: Array) -> Array:
        """The weighted misfit of each group, from what the sites read."""
        read = jnp.einsum("egs,es->eg", self.sums, at_sites) + jnp.einsum("egp,ep->eg", self.offsets, nuisance)
        return self.weights * (read - self.targets)


def probed(coefficient: PointFunction, network: PointFunction, amounts: Array, site: Site) -> jax.Array:
    """What one site reads."""
    solution = site.constrained(network)
    flow = flux(site.with_factor(coefficient, solution), solution, site.point)
    return amounts[0] * solution(site.point) + jnp.sum(amounts[1:] * flow)


def build(scaled: ScaledProblem, rule: Rule) -> Probes:
    """The probes without their targets. Sensors that integrate take their points from the `rule`."""
    parts = [_of_experiment(scaled, k, rule) for k in range(len(scaled.liftings))]
    sites, groups = max(len(each[0]) for each in parts), max(len(each[2]) for each in parts)

    def filled(k: int, points: np.ndarray, *arrays: np.ndarray) -> Probes:
        shapes = (sites, 1 + scaled.domain.dimension), (groups, sites), (groups, scaled.nuisance_size), (groups,)
        padded = (
            np.pad(a, [(0, n - m) for n, m in zip(s, a.shape, strict=True)])
            for a, s in zip(arrays, shapes, strict=True)
        )
        amounts, sums, offsets, weights = padded
        own = scaled.with_derivatives(k, scaled.domain.to_unit(points[np.arange(sites) % len(points)]))
        return Probes(own, amounts, sums, offsets, weights, 0 * weights)

    return stack([filled(k, *each) for k, each in enumerate(parts)])


def _of_experiment(scaled: ScaledProblem, k: int, rule: Rule) -> tuple[Any, ...]:
    """The points of one experiment's probes, followed by its own part of the four arrays that come after the sites."""
    setup, domain = scaled.problem.setups[k], scaled.domain
    if (sensors := setup.sensors) is None:
        return domain.interior(100)[:1], *np.zeros((3, 0, 0)), np.zeros(0)
    probes = [each.probe(rule) for each in sensors.each]
    owners = np.repeat(np.arange(len(probes)), [len(each.points) for each in probes])
    amounts = np.zeros((len(owners), 1 + domain.dimension))
    flux_units = scaled.conduction(k) / (scaled.stretch * domain.widths.min() / 2)
    for number, probe in enumerate(probes):
        amounts[owners == number, 0] = 0 if probe.of_value is None else probe.of_value
        amounts[owners == number, 1:] = 0 if probe.of_flux is None else probe.of_flux * flux_units
    sums = (setup.sensor_shares / sensors.scales)[:, owners]
    points = np.vstack([each.points for each in probes])
    return points, amounts, sums, scaled.layout.nuisances[k].offsets, setup.groups.weights
