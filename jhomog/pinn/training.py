"""One problem's networks and points, and the pure functions of a state that training is made of."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jhomog.errors import InputError
from jhomog.geometry.box import Box
from jhomog.numerics import random
from jhomog.numerics.arrays import Array, namespace
from jhomog.pinn import probes, quadrature, samples
from jhomog.pinn.architectures import Separable
from jhomog.pinn.loss import reading
from jhomog.pinn.model import Model
from jhomog.pinn.quadrature import Tests
from jhomog.pinn.scaled import ScaledProblem
from jhomog.pinn.state import TrainingState
from jhomog.problem.problem import experiment_index
from jhomog.problem.sensors import Rule
from jhomog.runtime.devices import cast


class Fields(NamedTuple):
    """A restart's fields in the user's units, as JAX functions of one point (d,), and the parameters behind them.

    In time, the point of the solution is (x, t).
    """

    coefficient: Callable[[Array], Array]
    solution: Callable[..., Array]
    params: dict[str, Any]
    parameters: dict[str, Array]
    """The problem's unknown constants, by name."""


Term = Callable[[Fields], Array]


@dataclass(frozen=True)
class Loss:
    """What Adam and L-BFGS minimize: the two terms under the state's weights, plus the user's own."""

    model: Model
    extra: Callable[[TrainingState], dict[str, Array]] | None

    def parts(self, state: TrainingState, points: samples.Samples) -> jax.Array:
        """Return [mean square residual, mean square misfit, the sum of the user's terms]."""
        both = samples.two_terms(self.model, state, points)
        return jnp.append(both, jnp.asarray(sum(self.extra(state).values()) if self.extra else 0, both.dtype))

    def __call__(self, state: TrainingState, points: samples.Samples) -> jax.Array:
        return total(state.loss_weights, self.parts(state, points))


def total(weights: Array, parts: Array) -> Array:
    """The loss from `Loss.parts` and the weights of the first two."""
    return parts[..., :2] @ weights + parts[..., 2]


@dataclass(frozen=True, eq=False)
class Training:
    """The parts of training that no stage changes.

    It has two sets of points, `samples` for Adam and L-BFGS and `quadrature` for Gauss-Newton. Each is built when it is
    first needed.
    """

    scaled: ScaledProblem
    model: Model
    terms: Mapping[str, Term]
    grid_size: int
    sample_count: int | None
    rule: Rule | None = None
    """The points over which named sensors integrate, or None if there are no such sensors."""

    @functools.cached_property
    def _probes(self) -> probes.Probes | None:
        return probes.build(self.scaled, self.rule) if self.rule else None

    @functools.cached_property
    def _quadrature(self) -> quadrature.Quadrature:
        return quadrature.build(self.scaled, self.grid_size)._replace(probes=self._probes)

    @functools.cached_property
    def _samples(self) -> samples.Samples:
        return samples.build(self.scaled, self.sample_count)

    def build_points(self) -> None:
        """Build both sets of points now. That runs programs on the host, which cannot be done within a trace."""
        self.quadrature(self.group_targets())
        self.samples()

    @functools.cached_property
    def groups(self) -> "list[quadrature.GroupRows]":
        network, size = self.model.solution_network, self.grid_size
        features = quadrature.grid_features(network, size) if isinstance(network, Separable) else None
        return [quadrature.GroupRows(self.scaled, k, size, features) for k in range(len(self.scaled.liftings))]

    def group_targets(self, readings: tuple[Array, ...] | None = None) -> list[Array]:
        """Return the scaled means of each experiment's sensor groups, for the problem's readings or for these."""
        pairs = enumerate(zip(self.scaled.problem.setups, readings or [None] * len(self.scaled.liftings), strict=True))
        return [setup.groups.mean(self.scaled.targets(k, column)) for k, (setup, column) in pairs]

    def quadrature(self, targets: list[Array] | None = None) -> quadrature.Quadrature:
        """Return the equation's rows, or with the sensor groups' `targets` Gauss-Newton's, which add the misfit."""
        if targets is None:
            return self._quadrature
        readings = quadrature.fold(self.groups, targets, self.scaled.domain.dimension)
        named = self._probes and self._probes.with_targets(targets)
        return self._quadrature._replace(tests=self._tests, readings=readings, probes=named)

    @functools.cached_property
    def _tests(self) -> Tests:
        """The test functions for Gauss-Newton.

        A separable network gets one for each weight. It could not satisfy more, and A would be biased to make up for
        it.
        """
        if isinstance(network := self.model.solution_network, Separable):
            return quadrature.box_tests(self.scaled, self.grid_size, network.width)
        return self._quadrature.tests

    def samples(self, readings: tuple[Array, ...] | None = None) -> samples.Samples:
        """The points of the two-term loss, for the problem's readings or for these."""
        named = self._probes and self._probes.with_targets(self.group_targets(readings))
        targets = self._samples.targets if readings is None else samples.targets(self.scaled, readings)
        return self._samples._replace(targets=targets, probes=named)

    @property
    def loss(self) -> Loss:
        return Loss(self.model, self.extra_losses if self.terms else None)

    def init(self, key: Array) -> TrainingState:
        """Return the first state of one restart. Every experiment's network starts from the same weights."""
        keys, count, layout = random.split(key, 3), len(self.scaled.liftings), self.scaled.layout
        coefficient, coefficient_constants = self.model.coefficient_network.init(keys[0])
        solution, solution_constants = self.model.solution_network.init(keys[1])
        xp = namespace(*jax.tree.leaves(solution))
        params = {
            "coefficient": coefficient,
            "solution": jax.tree.map(lambda leaf: xp.repeat(xp.asarray(leaf)[None], count, axis=0), solution),
            "nuisance": self.scaled.padded(layout.start),
        }
        if layout.unknowns:
            params["parameters"] = layout.start[layout.constants]
        constants = {"coefficient": coefficient_constants, "solution": solution_constants}
        return TrainingState.first(params, constants, keys[2])

    def fields(self, state: TrainingState) -> Fields:
        scaled, model, params = self.scaled, self.model, state.params
        structure = model.structure
        dtype = jax.dtypes.result_type(params["nuisance"])

        def unit(x: Array, domain: Box) -> jax.Array:
            if np.size(x) != domain.dimension:
                raise InputError(f"the fields take one point, not shape {np.shape(x)}. Use jax.vmap for many.")
            return domain.to_unit(jnp.asarray(x).reshape(1, -1))[0].astype(dtype)

        def coefficient(x: Array) -> Array:
            components = model.components(params["coefficient"], state.constants)(unit(x, scaled.problem.domain))
            return structure.natural(structure.entries(components + structure.isotropic(scaled.layout.log_scale)))

        def solution(x: Array, experiment: int = 0) -> Array:
            k = experiment_index(experiment, len(scaled.liftings))
            setup, estimated = scaled.problem.setups[k], scaled.estimated[k]
            # If only fluxes are stated, the offset is the level of u itself, so it is included.
            sensor = jax.tree.map(
                lambda leaf: leaf[0], scaled.sensors(k, unit(x, scaled.domain)[None], float(setup.floating))
            )
            network = model.free_part(jax.tree.map(lambda leaf: leaf[k], params["solution"]), state.constants)
            reference = cast(scaled.reference, dtype)
            mix = reference.mixes(params["nuisance"][k] * estimated.astype(dtype), params.get("parameters"))
            sensor = cast(sensor, dtype, jnp).mixed(jnp.asarray(mix, dtype))
            return setup.level + setup.variation * reading(network, sensor)

        pairs = zip(scaled.layout.unknowns, params.get("parameters", ()), strict=True)
        return Fields(coefficient, solution, params, {each.key: each.traced_value(z) for each, z in pairs})

    def extra_losses(self, state: TrainingState) -> dict[str, Array]:
        fields = self.fields(state)
        values = {name: jnp.asarray(term(fields)) for name, term in self.terms.items()}
        for name, value in values.items():
            if value.size != 1:
                raise InputError(
                    f"the term '{name}' gives shape {value.shape}. It must give one number, such as a mean."
                )
        return {name: value.reshape(()) for name, value in values.items()}
