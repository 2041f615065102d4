"""One problem's restarts between stages, on the host."""

import functools
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np

from jhomog.errors import ConvergenceError
from jhomog.inference.choice import Memory
from jhomog.numerics.arrays import Array, namespace
from jhomog.numerics.control import branch
from jhomog.pinn.samples import Samples
from jhomog.pinn.state import Status, TrainingState, finite_restarts
from jhomog.pinn.training import Loss, total
from jhomog.runtime.devices import cast, spread, take
from jhomog.runtime.progress import Reporter
from jhomog.training.checkpoint import Checkpoint, Position
from jhomog.training.linearized import RoundInputs, WeighedRestart
from jhomog.training.setup import TrainingSetup


@dataclass(frozen=True, eq=False)
class Run:
    """One problem's restarts and their progress through the recipe. Each stage returns a changed copy.

    Attributes:
        state: The restarts as NumPy arrays, along axis 0.
        evidence: The latest result of maximizing the evidence, which sets the noise level and the prior.
        finished: A flag that a stage sets in order to leave the `repeat` around it.
        position: How far the recipe has come.
        skip: An entry for each coming stage that was done before the checkpoint, with the `finished` that it left.
    """

    setup: TrainingSetup
    state: TrainingState
    report: Reporter
    checkpoint: Checkpoint
    evidence: WeighedRestart | None = None
    finished: bool = False
    position: Position = field(default_factory=Position)
    skip: tuple[bool, ...] = ()

    @property
    def dtype(self) -> np.dtype:
        return self.state.damping.dtype

    @functools.cached_property
    def scores(self) -> np.ndarray:
        return scores_of(self.setup, self.state)

    @property
    def diverged(self) -> bool:
        """Whether every restart has diverged. The evidence stages then skip this run, so that a sweep can go on."""
        return not np.isfinite(self.scores).any()

    @property
    def best(self) -> int:
        return int(best_of(self.scores))

    def restart(self, index: int) -> TrainingState:
        """Return one restart in float64, without its readings, which the setup holds."""
        return cast(take(self.state.replace(readings=None), index), float)

    def weighed(self, layer: bool, cautious: bool = False) -> "Run":
        """Return the run with the evidence maximized around its best restart, unless that is up to date already.

        `layer` says whether the model has a boundary layer. A `cautious` round keeps the floor on the noise that allows
        for a poor linearization. Otherwise the networks are taken to have converged, and the floor is zero.
        """
        if self.evidence and self.state.inferred.all():
            return self
        memory = self.evidence.choice.memory if self.evidence else Memory.first(self.setup.layout)
        inputs = RoundInputs(
            self.restart(self.best), memory if cautious else memory._replace(floor=0.0), np.array(layer)
        )
        return self._with_evidence(inputs)

    def _with_evidence(self, inputs: RoundInputs) -> "Run":
        setup = self.setup.around(inputs.state)
        return replace(self, setup=setup, evidence=WeighedRestart(setup, inputs))

    def reached(self, **changes: Any) -> "Run":
        """Return a copy with these changes, and hand it to the checkpoint."""
        run = replace(self, **changes)
        run.checkpoint.note(run.state, run.evidence.inputs if run.evidence else None, run.position)
        return run

    def resumed(self) -> "Run":
        """Return the run as its checkpoint saved it, or unchanged if there is no checkpoint."""
        if not self.checkpoint.exists:
            return self
        template = RoundInputs(self.restart(0), Memory.first(self.setup.layout), np.ones(1))
        state, inputs, position = self.checkpoint.read(self.state, template)
        return replace(
            self._with_evidence(inputs) if inputs else self, state=state, position=position, skip=position.done
        )


def scores_of(setup: TrainingSetup, batch: TrainingState) -> Array:
    """Return the numbers by which restarts are ranked, of which the lowest is best.

    They are the restarts' `objective`. If any restart lacks one, they are the losses under the median loss weights.
    """
    xp, training, alive = namespace(batch.status), setup.training, finite_restarts(batch)

    def losses() -> Array:
        if xp is np:
            parts = spread(_parts, [(training.loss, training.samples(), batch)], batch.damping.dtype, True)[0]
        else:
            samples = cast(training.samples(take(batch.readings, 0)), batch.damping.dtype, xp)
            parts = jax.vmap(_parts, (None, None, 0))(training.loss, samples, batch)
        counts = alive & xp.isfinite(batch.loss_weights).all(axis=1)
        weights = xp.where(counts[:, None], batch.loss_weights, xp.where(counts.any(), np.nan, 1))
        with np.errstate(all="ignore"):
            return total(xp.nanmedian(weights, axis=0), parts).astype(batch.objective.dtype)

    lacks_objective = xp.isnan(batch.objective) & alive & (batch.status != Status.DIVERGED.value)
    scores = branch(lacks_objective.any(), losses, lambda: batch.objective)
    return xp.where(alive & xp.isfinite(scores), scores, np.inf)


def best_of(scores: Array) -> Array:
    if namespace(scores) is np and not np.isfinite(scores).any():
        raise ConvergenceError("every restart diverged. Lower the learning rate, or use the recipe 'fast'.")
    return scores.argmin()


def _parts(loss: Loss, samples: Samples, state: TrainingState) -> jax.Array:
    return loss.parts(state, samples)
