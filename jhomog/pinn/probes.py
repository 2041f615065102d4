"""Named sensors as the networks read them. Each is a weighted sum of u and of its flux over a few sites of its own."""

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
    """The named sensors of all experiments, which lie along the first axis of each array and are padded with zeros.

    Attributes:
        amounts: The weights (site, 1 + d) with which each site reads u and each component of the scaled flux.
        sums: The matrix (sensor group, site) that sums the sites' values into the sensor groups.
        offsets: The matrix of what each nuisance parameter adds to each group.
        weights, targets: The weight of each group's misfit, and the group's mean reading.
    """

    sites: Site
    amounts: Array
    sums: Array
    offsets: Array
    weights: Array
    targets: Array

    def with_targets(self, targets: Sequence[Array]) -> "Probes":
        """Return a copy with these readings of the sensor groups, which may be traced."""
        xp, count = namespace(*targets), self.weights.shape[1]
        return self._replace(targets=xp.stack([xp.pad(each, (0, count))[:count] for each in targets]))

    def misfits(self, at_sites: Array, nuisance: Array) -> Array:
        """The weighted misfit of each group, from what the sites read."""
        read = jnp.einsum("egs,es->eg", self.sums, at_sites) + jnp.einsum("egp,ep->eg", self.offsets, nuisance)
        return self.weights * (read - self.targets)


def probed(coefficient: PointFunction, network: PointFunction, amounts: Array, site: Site) -> jax.Array:
    """Return the weighted sum of u and of its flux at one site."""
    solution = site.constrained(network)
    flow = flux(site.with_factor(coefficient, solution), solution, site.point)
    return amounts[0] * solution(site.point) + jnp.sum(amounts[1:] * flow)


def build(scaled: ScaledProblem, rule: Rule) -> Probes:
    """Build the probes, with zeros for their targets. Sensors that integrate take their points from the `rule`."""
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
    """Return the points of one experiment's probes, followed by its `amounts`, `sums`, `offsets` and `weights`."""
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
