"""The stages of the recipe `fast`: Gauss-Newton, the evidence, and the last move to the posterior mean."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jhomog import defaults
from jhomog.inference.loop import next_choice
from jhomog.inference.weighing import differentiable
from jhomog.numerics.arrays import Array, namespace
from jhomog.numerics.control import branch, held_constant
from jhomog.pinn.objective import Objective
from jhomog.pinn.optimizers import Plan
from jhomog.pinn.optimizers.gauss_newton import GaussNewton
from jhomog.pinn.state import Status, TrainingState
from jhomog.runtime.devices import cast, cast_like
from jhomog.runtime.progress import Reporter
from jhomog.training.guide import Guide, Readings
from jhomog.training.linearized import RestartEngine
from jhomog.training.run import Run
from jhomog.training.setup import TrainingSetup
from jhomog.training.stages import DeviceStage, Lane, Stage, Turn, in_pieces

_STEPS_OF_GRADIENT = 2
"""The number of Gauss-Newton steps that a gradient goes back through. Each removes most of the remaining error."""


class _Steps(NamedTuple):
    """Up to `most` Gauss-Newton steps, which fit the readings, or move to the posterior mean if `settles` is set."""

    most: Array
    tightness: Array
    settles: Array


def _fitting(setup: TrainingSetup, guide: Guide, tightness: Array) -> tuple[Array, Array, dict[str, Array]]:
    """The prior's centre and the weights for steps that fit the readings, under the guide's prior and noise."""
    weights = {
        "misfit_weight": 1 / guide.noise,
        "equation_weight": tightness * np.sqrt(setup.layout.group_counts) / guide.noise,
        "nuisance_weight": setup.training.scaled.padded(guide.pull, fill=1.0),
        "whitening": guide.whitening,
    }
    return guide.centre, np.zeros(setup.layout.size), weights


def _settling(setup: TrainingSetup, guide: Guide) -> tuple[Array, Array, dict[str, Array]]:
    """The same for steps that make the guide's `change`, remove the boundary layer, and solve the equation anew."""
    xp, layout = namespace(guide.noise), setup.layout
    standard_error = xp.min(guide.noise / np.sqrt(layout.group_counts))
    weight = 1 / xp.maximum(defaults.NOISE_FLOOR, defaults.SETTLED * standard_error)
    floating = np.array([each.floating for each in setup.problem.setups])
    weights = {
        "misfit_weight": weight * floating * defaults.LEVEL_WEIGHT / np.sqrt(layout.group_counts),
        "equation_weight": weight * np.ones(len(floating)),
        "nuisance_weight": weight * np.ones(setup.training.scaled.estimated.shape),
        "whitening": weight * np.diag(np.where(layout.shared < layout.field_size, layout.field_size**-0.5, 1)),
    }
    return guide.change * ~layout.in_layer, 1.0 * ~layout.in_layer, weights


def _plan(setup: TrainingSetup, guide: Guide, steps: _Steps) -> Plan:
    """Plan Gauss-Newton steps. Their prior is centred on `shift` plus `keep` times the present parameters."""
    training, shared = setup.training, setup.layout.shared
    shift, keep, weights = branch(
        steps.settles, lambda: _settling(setup, guide), lambda: _fitting(setup, guide, steps.tightness)
    )
    objective = Objective(
        training.quadrature(guide.targets),
        component_shift=shift[shared],
        component_keep=keep[shared],
        nuisance_shift=training.scaled.padded(shift),
        nuisance_keep=training.scaled.padded(keep),
        steps=steps.most,
        tolerance=defaults.LEAST_NETWORK_GAIN,
        **weights,
    )
    return Plan(GaussNewton(training.model), objective)


def _stepped(setup: TrainingSetup, steps: _Steps, lane: Lane, report: Reporter) -> Lane:
    """Take Gauss-Newton steps under a trace. `gauss_newton` and `settle` share this turn, so it is compiled once."""
    optimizer, *numbers = _plan(setup, lane.guide or Guide.first(setup, lane.state.readings), steps)
    end = in_pieces("", optimizer, numbers, lane, Reporter()).state
    branch(steps.settles, lambda: report(Settle.label, 1.0, end), lambda: report(GaussNewtonStage.label, 1.0, end))
    return Lane(branch(steps.settles, lambda: lane.state.replace(params=end.params), lambda: end), lane.guide)


def _weighed(setup: TrainingSetup, layer: bool, settles: Array, lane: Lane, report: Reporter) -> Lane:
    """Maximize the evidence under a trace. `choose_prior` and `settle` share this turn, so it is compiled once.

    A traced restart cannot see the others, so it estimates its own noise level. Their Gauss-Newton objectives then
    cannot be compared, and the restarts are ranked by their mean square misfit instead. Each restart also takes its own
    average over the sizes, so that has few draws. The posterior refines it later.
    """
    assert lane.guide is not None
    before, state = lane.guide.memory, lane.state
    memory = before._replace(floor=jnp.where(settles, 0.0, before.floor))
    choice = replace(next_choice(RestartEngine(setup, state), memory, layer), is_rough=True)
    guide, finished = Guide.after(setup, state.readings, choice), jnp.logical_not(settles) & choice.confirms(before)
    status = jnp.where(finished, np.int32(Status.CONVERGED), state.status)
    state = state.replace(objective=jnp.mean(choice.model.residual**2), inferred=True, status=status)
    guide = guide._replace(change=branch(settles, lambda: choice.mean - choice.model.at, lambda: guide.change))
    state, guide = cast_like((state, guide), (lane.state, lane.guide))
    branch(settles, lambda: None, lambda: report(ChoosePrior.label, 1.0, state))
    return Lane(state, guide, finished)


@dataclass(frozen=True)
class _LeastSquaresStage(DeviceStage):
    steps: int
    least_squares = suits_separable = True

    def compiling(self, setup: TrainingSetup) -> dict[str, bool]:
        return {"quick_compile": setup.training.scaled.domain.dimension == 1, "stored": setup.training.model.is_own}


@dataclass(frozen=True)
class GaussNewtonStage(_LeastSquaresStage):
    tightness: float
    label = "Gauss-Newton"

    @property
    def _steps(self) -> _Steps:
        return _Steps(np.int32(self.steps), self.tightness, settles=False)

    def plan_for(self, run: Run) -> Plan:
        guide = Guide.after(run.setup, None, run.evidence.choice) if run.evidence else Guide.first(run.setup, None)
        return _plan(run.setup, guide, self._steps)

    def turns(self, setup: TrainingSetup, readings: Readings) -> list[Turn]:
        return [Turn(_stepped, (setup,), self._steps)]


@dataclass(frozen=True)
class ChoosePrior(Stage):
    boundary_layer: bool
    label = "choose_prior"
    suits_separable = weighs = True

    def turns(self, setup: TrainingSetup, readings: Readings) -> list[Turn]:
        return [Turn(_weighed, (setup, self.boundary_layer), False)]

    def advance(self, runs: list[Run]) -> list[Run]:
        return [self._choose(run) for run in runs]

    def _choose(self, before: Run) -> Run:
        if before.diverged:
            return replace(before, finished=True)
        run = before.weighed(self.boundary_layer, cautious=True)
        assert run.evidence is not None
        choice, status = run.evidence.choice, run.state.status
        if finished := run is before or bool(choice.confirms(run.evidence.inputs.memory)):
            status = np.where(_near_best(run, choice.posterior.covariance), np.int32(Status.CONVERGED), status)
        state = run.state.replace(status=status, inferred=np.ones_like(run.state.inferred))
        return replace(run, state=state, finished=finished)


def _near_best(run: Run, covariance: np.ndarray) -> np.ndarray:
    """Return a mask of the restarts whose A differs from the best restart's by less than its uncertainty."""
    size = run.setup.layout.field_size
    fields = np.stack([run.setup.parameters(run.restart(index))[:size] for index in range(len(run.scores))])
    gaps = np.sum((fields - fields[run.best]) ** 2, axis=1)
    return np.isfinite(run.scores) & (gaps <= np.trace(covariance[:size, :size]))


@dataclass(frozen=True)
class Settle(_LeastSquaresStage):
    """The stage `settle`. It changes the parameters, but not the restarts' ranking, status or history."""

    boundary_layer: bool
    label = "settle"
    weighs = True

    @property
    def _steps(self) -> _Steps:
        return _Steps(np.int32(self.steps), 0.0, settles=True)

    def plan_for(self, run: Run) -> Plan:
        assert run.evidence is not None
        choice = run.evidence.choice
        guide = Guide.after(run.setup, None, choice)._replace(change=choice.mean - choice.model.at)
        return _plan(run.setup, guide, self._steps)

    def advance(self, runs: list[Run]) -> list[Run]:
        results = list(runs)
        weighed = {index: run.weighed(self.boundary_layer) for index, run in enumerate(runs) if not run.diverged}
        for (index, run), end in zip(weighed.items(), super().advance(list(weighed.values())), strict=True):
            kept = {"objective": run.scores.astype(run.dtype), "inferred": np.ones_like(run.state.inferred)}
            results[index] = replace(run, state=run.state.replace(params=end.state.params, **kept))
        return results

    def turns(self, setup: TrainingSetup, readings: Readings) -> list[Turn]:
        return [Turn(_weighed, (setup, self.boundary_layer), True), Turn(_stepped, (setup,), self._steps)]

    def followed(self, setup: TrainingSetup, end: TrainingState, guide: Guide) -> dict[str, Any]:
        """Return the parameters of the state `end` as a differentiable function of that state's readings.

        After this stage the parameters do not depend on the path that training took. They are a fixed point of two
        steps: find the posterior mean around the networks, and move the networks to it. The gradient therefore goes
        through those two steps alone.
        """
        fixed = held_constant(end)

        def step(params: dict[str, Any], _: None) -> tuple[dict[str, Any], None]:
            model = RestartEngine(setup, end.replace(params=params)).linearize(guide.memory.tau)
            mean = replace(differentiable(model, setup.prior, guide.memory, self.boundary_layer), is_rough=True).mean
            objective = _plan(setup, guide._replace(change=mean - held_constant(mean)), self._steps).data
            return GaussNewton(setup.training.model).shifted(cast(objective, end.damping.dtype, jnp), fixed), None

        return jax.lax.scan(step, fixed.params, length=_STEPS_OF_GRADIENT)[0]
