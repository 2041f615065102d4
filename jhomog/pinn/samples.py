"""The training points of Adam and L-BFGS, and the loss and the NTK weights of a fit's networks at those points."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jhomog.numerics.arrays import Array, namespace, tensor_points
from jhomog.pinn.loss import imbalance, loss, reading
from jhomog.pinn.model import Model
from jhomog.pinn.ntk import ntk_weights
from jhomog.pinn.probes import Probes, probed
from jhomog.pinn.scaled import ScaledProblem
from jhomog.pinn.sites import Reference, Site
from jhomog.pinn.state import TrainingState
from jhomog.runtime.devices import stack

_MOST_NTK_POINTS = 512


class Samples(NamedTuple):
    """The residual points and the sensors of the two-term loss.

    The first four fields have the shape (experiment, point, ...). A sensor's g, l and target are multiplied by its
    weight, so that its misfit is weighted too.
    """

    sites: Site
    sources: Array
    sensors: Site
    targets: Array
    stretch: Array
    estimated: Array
    """A mask of the nuisance parameters that the loss trains. It omits the boundary layer, which needs a prior."""
    reference: Reference
    probes: Probes | None = None
    """The named sensors. In an experiment that has these, the entries of `sensors` have zero weight."""

    @property
    def counts(self) -> tuple[int, int]:
        """The number of residual points and the number of sensors in each experiment."""
        return self.sources.shape[1], self.targets.shape[1]

    def mixes(self, params: dict[str, Any]) -> Array:
        return self.reference.mixes(jnp.asarray(params["nuisance"]) * self.estimated, params.get("parameters"))

    def subset(self, sites: Array, sensors: Array) -> "Samples":
        def pick(parts: Any, index: Array) -> Any:
            return jax.tree.map(lambda leaf: leaf[:, index], parts)

        inside, read = pick((self.sites, self.sources), sites), pick((self.sensors, self.targets), sensors)
        return self._replace(sites=inside[0], sources=inside[1], sensors=read[0], targets=read[1])


def build(scaled: ScaledProblem, count: int | None) -> Samples:
    """Build the samples with about `count` equally spaced residual points.

    By default there are as many points as readings, and 30 more in 1D as in the paper, but from 8^d to 4,096.
    """
    d, layout = scaled.domain.dimension, scaled.layout
    count = count or int(np.clip(layout.counts.max() + 30 * (d == 1), 8**d, 4096))
    axis = np.linspace(-1, 1, max(1, round(count ** (1 / d))) + 2)[1:-1]
    sensors = []
    for k, setup in enumerate(scaled.problem.setups):
        index, weight = _slots(scaled, k)
        point, lifting, envelope, *_ = scaled.sensors(k, scaled.domain.to_unit(setup.places[index]))
        weighted = lifting._replace(value=weight[:, None] * lifting.value)
        sensors.append(Site(point, weighted, envelope._replace(value=weight * envelope.value)))
    inside = tensor_points([axis] * d)
    sites = scaled.sites(inside[scaled.domain.holds(scaled.domain.from_unit(inside))], axis)
    return Samples(*sites, stack(sensors), targets(scaled), scaled.stretch, scaled.estimated, scaled.reference)


def targets(scaled: ScaledProblem, readings: tuple[Array, ...] | None = None) -> Array:
    """`Samples.targets` for the problem's readings, or for these, which may be traced."""
    rows = []
    for k, column in enumerate(readings or [None] * len(scaled.liftings)):
        index, weight = _slots(scaled, k)
        rows.append(weight * scaled.targets(k, column)[index])
    return namespace(*rows).stack(rows)


def _slots(scaled: ScaledProblem, k: int) -> tuple[np.ndarray, np.ndarray]:
    """Pad experiment k to the length of the longest, and return the index and the weight of each entry's reading.

    The padding repeats readings, and the copies of a reading share its weight.
    """
    counts = scaled.layout.counts
    index = np.arange(counts.max()) % counts[k]
    return index, (scaled.problem.setups[k].weights / np.sqrt(np.bincount(index)))[index]


def two_terms(model: Model, state: TrainingState, samples: Samples) -> jax.Array:
    """Return [mean square residual, mean square misfit], averaged over all the experiments."""
    params = state.params
    coefficient = model.coefficient(params["coefficient"], state.constants, samples.stretch)

    def experiment(solution: Any, nuisance: Array, sites: Site, sources: Array, sensors: Site, targets: Array) -> Array:
        network, apart = model.free_part(solution, state.constants), jnp.eye(2, dtype=targets.dtype)
        return loss(coefficient, network, sources, sites.mixed(nuisance), sensors.mixed(nuisance), targets, apart)

    both = jnp.mean(jax.vmap(experiment)(params["solution"], samples.mixes(params), *samples[:4]), 0)
    return both.at[1].add(jnp.mean(_probe_misfits(model, state, samples) ** 2)) if samples.probes else both


def _probe_misfits(model: Model, state: TrainingState, samples: Samples) -> jax.Array:
    params, probes = state.params, samples.probes
    assert probes is not None
    coefficient = model.coefficient(params["coefficient"], state.constants, samples.stretch)

    def at_site(solution: Any, mix: Array, site: Site, amounts: Array) -> Array:
        return probed(coefficient, model.free_part(solution, state.constants), amounts, site.mixed(mix))

    over_sites = jax.vmap(jax.vmap(at_site, (None, None, 0, 0)))
    read = over_sites(params["solution"], samples.mixes(params), probes.sites, probes.amounts)
    return probes.misfits(read, params["nuisance"])


def kernel_weights(model: Model, state: TrainingState, samples: Samples) -> jax.Array:
    """Return the NTK weights of the two terms, from an evenly spaced subset of the points."""

    def own(params: Any, k: Array, site: Site) -> tuple[Callable[[Array], Array], Site]:
        solution, nuisance = jax.tree.map(lambda leaf: leaf[k], (params["solution"], samples.mixes(params)))
        return model.free_part(solution, state.constants), site.mixed(nuisance)

    def residual_row(params: Any, item: tuple[Array, Site]) -> Array:
        network, site = own(params, *item)
        return imbalance(model.coefficient(params["coefficient"], state.constants, samples.stretch), network, 0.0, site)

    def thinned(sites: Site) -> tuple[Array, Array, Site]:
        shape = sites.point.shape[:2]
        flat = np.linspace(0, shape[0] * shape[1] - 1, min(shape[0] * shape[1], _MOST_NTK_POINTS)).astype(int)
        experiments, points = np.unravel_index(flat, shape)
        return experiments, points, jax.tree.map(lambda leaf: leaf[experiments, points], sites)

    def misfit_row(params: Any, item: tuple[Array, Array, Site]) -> Array:
        row = reading(*own(params, item[0], item[2]))
        if samples.probes is None:
            return row
        named = _probe_misfits(model, state.replace(params=params), samples)[item[0]]
        return row + named[item[1] % len(named)]

    terms: list[Any] = [(residual_row, thinned(samples.sites)[::2]), (misfit_row, thinned(samples.sensors))]
    return ntk_weights(state.params, terms)
