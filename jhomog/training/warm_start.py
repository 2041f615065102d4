"""Start training from the fields of an earlier fit."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jhomog.errors import InputError
from jhomog.numerics.arrays import Array
from jhomog.pinn.architectures import Separable
from jhomog.pinn.loss import reading
from jhomog.pinn.model import Model
from jhomog.pinn.sites import Site
from jhomog.pinn.state import TrainingState
from jhomog.results.restart import Restart
from jhomog.runtime.devices import cast, on_host, stack
from jhomog.training.setup import TrainingSetup

_PROBES = {1: 129, 2: 25, 3: 9}
"""The number of points along each axis at which the new and the earlier fields are compared, by the dimension."""
_STEPS = 500
_EXACT = 1e-20
"""A mean square difference of the fields, in scaled units, below which only rounding separates them."""


class Target(NamedTuple):
    """The components of A at some points, and each experiment's u there, in scaled units."""

    components: Array
    sensors: Site
    solutions: Array


@dataclass(frozen=True)
class Gap:
    """The mean square distance of a state's fields from a Target."""

    model: Model

    def __call__(self, state: TrainingState, target: Target) -> jax.Array:
        params = state.params

        def values(solution: Any, nuisance: Array, sensors: Site) -> jax.Array:
            network = self.model.free_part(solution, state.constants)
            return jax.vmap(lambda sensor: reading(network, sensor))(sensors.mixed(nuisance))

        components = jax.vmap(self.model.components(params["coefficient"], state.constants))(target.sensors.point[0])
        solutions = jax.vmap(values)(params["solution"], params["nuisance"], target.sensors)
        return jnp.mean((components - target.components) ** 2) + jnp.mean((solutions - target.solutions) ** 2)


def start_from(setup: TrainingSetup, restart: Restart) -> tuple[Any, Any]:
    """Return (params, constants) with which these networks give the fields of an earlier restart.

    The restart's own parameters are copied if they have the right shapes. If they do not, or if they give other fields
    here because the units have changed with the readings, L-BFGS fits the networks to the earlier fields.
    """
    with jax.core.eval_context(), on_host():  # The caller may be under a trace, and this is not part of it.
        state = cast(setup.training.init(np.zeros(2, np.uint32)), float)
        for role, (params, constants) in restart.variables.items():
            own, leaves = (
                jax.tree.flatten((state.params[role], state.constants[role])),
                jax.tree.leaves((params, constants)),
            )
            if list(map(np.shape, leaves)) == list(map(np.shape, own[0])):
                state.params[role], state.constants[role] = jax.tree.unflatten(own[1], leaves)
        state = state.replace(params=state.params | {"nuisance": _nuisance(setup, restart)})
        gap, target = Gap(setup.training.model), _target(setup, restart)
        if not jax.jit(Gap.__call__, static_argnums=0)(gap, state, target) < _EXACT:
            state = _narrowed(gap, state, target)
        return cast((state.params, state.constants), float)


@functools.partial(jax.jit, static_argnums=0)
def _narrowed(gap: Gap, state: TrainingState, target: Target) -> TrainingState:
    from jhomog.pinn.optimizers.lbfgs import LBFGS, PIECE, Search

    optimizer, search = LBFGS(gap), Search(target, np.int32(_STEPS))
    return optimizer.advance(search, np.int32(_STEPS // PIECE), *optimizer.begin(search, state))[0]


def _target(setup: TrainingSetup, restart: Restart) -> Target:
    problem, scaled = setup.problem, setup.training.scaled
    domain, structure = scaled.domain, problem.structure
    points = domain.midpoints(_PROBES[domain.dimension])
    if isinstance(setup.training.model.solution_network, Separable):
        # Evenly spaced points would leave this network undetermined near the faces.
        points = domain.from_unit(np.sin(np.pi / 2 * domain.to_unit(points)))
    sensors, solutions = [], []
    for k, each in enumerate(problem.setups):
        sites = scaled.sensors(k, domain.to_unit(points), float(each.floating))
        estimated = np.append(1.0, scaled.estimated[k])
        sensors.append(
            sites._replace(lifting=sites.lifting._replace(value=sites.lifting.value[:, : len(estimated)] * estimated))
        )
        solutions.append((restart.solutions[k](points) - each.level) / each.variation)
    components = restart.components(points[:, : problem.domain.dimension])
    if restart.structure.kind != structure.kind:  # A scalar's one logarithm serves each entry of the diagonal.
        components = np.broadcast_to(components, (len(points), structure.diagonals))
        components = np.pad(components, [(0, 0), (0, len(structure.pairs))])
    return Target(components - structure.isotropic(setup.layout.log_scale), stack(sensors), np.stack(solutions))


def _nuisance(setup: TrainingSetup, restart: Restart) -> np.ndarray:
    """Return the nuisance parameters: the restart's unknown boundary values, and offsets that fit the readings."""
    rows, guessed = map(setup.training.scaled.padded, (np.zeros(setup.layout.size), setup.layout.start))
    for k, (each, nuisance) in enumerate(zip(setup.problem.setups, setup.layout.nuisances, strict=True)):
        for index, name in enumerate(nuisance.values):
            face = next(condition.face for condition in each.faces if condition.unknown == name)
            rows[k, index] = np.median(restart.solution(each.domain.face_points(face), k)) - each.level
        if each.floating:
            lifting = getattr(restart.solutions[k], "lifting", None)
            rows[k, nuisance.free - 1] = lifting.level - each.level if lifting else 0.0
        elif nuisance.has_offset and not each.sensors:
            rows[k, nuisance.free - 1] = np.mean(each.targets - restart.solution(each.points, k, each.times))
        rows[k] /= each.variation
        if each.sensors and not each.floating:  # The first guess has fitted their offsets.
            rows[k] = np.where(np.arange(len(rows[k])) < len(nuisance.values), rows[k], guessed[k])
    return rows


def check_start(setup: TrainingSetup, restart: Restart) -> None:
    problem = setup.problem
    if not np.isfinite(restart.objective):
        raise InputError("the start is a restart that diverged. Choose another.")
    if restart.domain != problem.domain or len(restart.solutions) != len(problem.setups):
        raise InputError(
            f"the start has {len(restart.solutions)} experiment(s) on {restart.domain}, and the problem has "
            f"{len(problem.setups)} on {problem.domain}. They must match."
        )
    if any(
        (restart.duration(k) or 0) < (each.duration or 0) or (restart.duration(k) and not each.duration)
        for k, each in enumerate(problem.setups)
    ):
        raise InputError(
            "the start does not cover the problem's times. Both must be steady, or the start must run at least as long."
        )
    if restart.structure.size > problem.structure.size:
        raise InputError(
            f"the start's A is {restart.structure.kind}, and cannot start a {problem.structure.kind} one, which has "
            "fewer entries. Leave `start` out, or give a fit with the same kind of A."
        )
