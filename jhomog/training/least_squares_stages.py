"""The stages of the recipe `fast`: Gauss-Newton, the evidence, and the last move to the posterior mean."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jhomog import defaults
from jhomog.inference.choice import Choice, Found
from jhomog.inference.loop import next_choice
from jhomog.inference.weighing import differentiable
from jhomog.numerics.arrays import Array, namespace
from jhomog.numerics.control import held_constant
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
from jhomog.training.stages import DeviceStage, Lane, Stage, traced_plan

_TURNS_OF_GRADIENT = 2
"""The number of Gauss-Newton steps that a gradient goes back through. Each removes most of the remaining error."""


@dataclass(frozen=True)
class _LeastSquaresStage(DeviceStage):
    steps: int
    least_squares = suits_separable = True

    def compiling(self, setup: TrainingSetup) -> dict[str, bool]:
        return {"quick_compile": setup.training.scaled.domain.dimension == 1, "stored": setup.training.model.is_own}

    def _plan(self, setup: TrainingSetup, guide: Guide, shift: Array, keep: np.ndarray, **weights: Any) -> Plan:
        """Plan Gauss-Newton steps whose prior is centred on `shift` plus `keep` times the present parameters."""
        training, shared = setup.training, setup.layout.shared
        objective = Objective(
            training.quadrature(guide.targets),
            component_shift=shift[shared],
            component_keep=keep[shared],
            nuisance_shift=training.scaled.padded(shift),
            nuisance_keep=training.scaled.padded(keep),
            steps=np.int32(self.steps),
            tolerance=defaults.LEAST_NETWORK_GAIN,
            **weights,
        )
        return Plan(GaussNewton(training.model), objective)


@dataclass(frozen=True)
class GaussNewtonStage(_LeastSquaresStage):
    tightness: float
    label = "Gauss-Newton"

    def plan_for(self, run: Run) -> Plan:
        return self.plan(run.setup, None, Guide.after(run.setup, None, run.evidence.choice) if run.evidence else None)

    def plan(self, setup: TrainingSetup, readings: Readings, guide: Guide | None) -> Plan:
        guide = guide or Guide.first(setup, readings)
        return self._plan(
            setup,
            guide,
            guide.centre,
            np.zeros(setup.layout.size),
            misfit_weight=1 / guide.noise,
            equation_weight=self.tightness * np.sqrt(setup.layout.group_counts) / guide.noise,
            nuisance_weight=setup.training.scaled.padded(guide.pull, fill=1.0),
            whitening=guide.whitening,
        )


def _after(setup: TrainingSetup, lane: Lane, choice: Choice) -> tuple[TrainingState, Guide]:
    """Return a traced restart's state and guide once its evidence has been maximized.

    A traced restart cannot see the others, so it estimates its own noise level. Their Gauss-Newton objectives then
    cannot be compared, and the restarts are ranked by their mean square misfit instead.
    """
    state = lane.state.replace(objective=jnp.mean(choice.model.residual**2), inferred=True)
    return cast_like((state, Guide.after(setup, state.readings, choice)), (lane.state, lane.guide))


@dataclass(frozen=True)
class ChoosePrior(Stage):
    boundary_layer: bool
    label = "choose_prior"
    suits_separable = weighs = True

    def traced(self, setup: TrainingSetup, lane: Lane, report: Reporter) -> Lane:
        assert lane.guide is not None
        choice = next_choice(RestartEngine(setup, lane.state), lane.guide.memory, self.boundary_layer)
        (state, guide), finished = _after(setup, lane, choice), choice.confirms(lane.guide.memory)
        state = state.replace(status=jnp.where(finished, np.int32(Status.CONVERGED), state.status))
        report(self.label, 1.0, state)
        return Lane(state, guide, finished)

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

    def _towards(self, setup: TrainingSetup, guide: Guide, change: Array) -> Plan:
        """Plan steps that add `change` to the parameters, remove the boundary layer, and solve the equation anew."""
        xp, layout = namespace(guide.noise), setup.layout
        # Errors in u and in log A are measured in units of a tenth of the standard error of the readings' mean.
        weight = 1 / xp.maximum(defaults.NOISE_FLOOR, 0.1 * xp.min(guide.noise / np.sqrt(layout.group_counts)))
        # If only fluxes are stated, nothing but the readings fixes the level of u, so they keep a small weight.
        floating = np.array([each.floating for each in setup.problem.setups])
        return self._plan(
            setup,
            guide,
            change * ~layout.in_layer,
            1.0 * ~layout.in_layer,
            misfit_weight=weight * floating * 0.01 / np.sqrt(layout.group_counts),
            equation_weight=weight * np.ones(len(floating)),
            nuisance_weight=weight * np.ones(setup.training.scaled.estimated.shape),
            whitening=weight * np.diag(np.where(layout.shared < layout.field_size, layout.field_size**-0.5, 1)),
        )

    def plan_for(self, run: Run) -> Plan:
        assert run.evidence is not None
        choice = run.evidence.choice
        return self._towards(run.setup, Guide.after(run.setup, None, choice), choice.mean - choice.model.at)

    def advance(self, runs: list[Run]) -> list[Run]:
        results = list(runs)
        weighed = {index: run.weighed(self.boundary_layer) for index, run in enumerate(runs) if not run.diverged}
        for (index, run), end in zip(weighed.items(), super().advance(list(weighed.values())), strict=True):
            kept = {"objective": run.scores.astype(run.dtype), "inferred": np.ones_like(run.state.inferred)}
            results[index] = replace(run, state=run.state.replace(params=end.state.params, **kept))
        return results

    def traced(self, setup: TrainingSetup, lane: Lane, report: Reporter) -> Lane:
        return self.searched(setup, lane, report)[0]

    def searched(self, setup: TrainingSetup, lane: Lane, report: Reporter) -> tuple[Lane, Found]:
        """Run the stage under a trace, and also return what the search of the evidence has found.

        Each restart computes its own average over the sizes here, so it uses few draws. The posterior refines it later.
        """
        assert lane.guide is not None
        memory = lane.guide.memory._replace(floor=0.0)
        choice = replace(next_choice(RestartEngine(setup, lane.state), memory, self.boundary_layer), is_rough=True)
        state, guide = _after(setup, lane, choice)
        end = traced_plan(self.label, self._towards(setup, guide, choice.mean - choice.model.at), state, report)
        return Lane(state.replace(params=end.params), guide, lane.finished), choice.found

    def followed(self, setup: TrainingSetup, end: TrainingState, guide: Guide, found: Found) -> dict[str, Any]:
        """Return the parameters of the state `end` as a differentiable function of that state's readings.

        After this stage the parameters do not depend on the path that training took. They are a fixed point of two
        steps: find the posterior mean around the networks, and move the networks to it. The gradient therefore goes
        through those two steps alone.
        """
        fixed = held_constant(end)

        def turn(params: dict[str, Any], _: None) -> tuple[dict[str, Any], None]:
            model = RestartEngine(setup, end.replace(params=params)).linearize(found.memory.tau)
            mean = replace(differentiable(model, setup.prior, found, self.boundary_layer), is_rough=True).mean
            objective = self._towards(setup, guide, mean - held_constant(mean)).data
            return GaussNewton(setup.training.model).shifted(cast(objective, end.damping.dtype, jnp), fixed), None

        return jax.lax.scan(turn, fixed.params, length=_TURNS_OF_GRADIENT)[0]
