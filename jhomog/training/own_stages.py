"""Stages that users write, as functions of the training state."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jhomog.errors import InputError
from jhomog.numerics.arrays import Array
from jhomog.pinn.optimizers import Plan
from jhomog.pinn.state import TrainingState
from jhomog.runtime.devices import on_host
from jhomog.training.guide import Readings
from jhomog.training.run import Run
from jhomog.training.setup import TrainingSetup
from jhomog.training.stages import DeviceStage
from jhomog.training.view import TrainingView


@dataclass(frozen=True)
class OwnStage(DeviceStage):
    function: Callable[[TrainingState, Any], TrainingState]
    on_host: bool
    label: str  # type: ignore[misc]

    @property
    def host(self) -> bool:
        return self.on_host

    def plan(self, setup: TrainingSetup, readings: Readings) -> Plan:
        setup.training.samples()  # The function may ask for the loss, and points cannot be built under its trace.
        return Plan(_Step(self.function, self.label, setup), ())

    def advance(self, runs: list[Run]) -> list[Run]:
        if not self.on_host:
            return super().advance(runs)
        results = []
        for run in runs:
            with on_host():
                returned = self.function(jax.tree.map(np.array, run.state), TrainingView(run.setup))
            results.append(replace(run, state=_accepted(self.label, run.state, returned, np)))
        return results


@dataclass(frozen=True, eq=False)
class _Step:
    """A user's function as an optimizer with one piece. It compiles once for each function and problem."""

    function: Callable[[TrainingState, Any], TrainingState]
    label: str
    setup: TrainingSetup
    begin = None

    def __hash__(self) -> int:
        return id(self.function)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Step) and self.function is other.function and self.setup is other.setup

    def advance(self, data: Any, piece: Array, state: TrainingState, memory: None) -> tuple[TrainingState, None]:
        copy = jax.tree.map(lambda leaf: leaf, state)  # The function may write into its dictionaries.
        return _accepted(self.label, state, self.function(copy, TrainingView(self.setup)), jnp), None


def _accepted(label: str, before: TrainingState, after: Any, xp: Any) -> TrainingState:
    """Check the state that a user's stage returned. If its parameters changed, reset `objective` and `inferred`."""
    if not isinstance(after, TrainingState):
        raise InputError(f"the stage '{label}' returned {type(after).__name__}. It must return the state.")
    if jax.tree.structure(after) != jax.tree.structure(before):  # type: ignore[operator]
        raise InputError(f"the stage '{label}' changed the structure of the state. It may change only the values.")

    def conformed(path: Any, old: Array, new: Array) -> Array:
        if np.shape(new) != old.shape:
            place = f"state{jax.tree_util.keystr(path)}"
            raise InputError(f"the stage '{label}' changed the shape of {place} from {old.shape} to {np.shape(new)}.")
        return xp.asarray(new, old.dtype)

    after = jax.tree.map_with_path(conformed, before, after)
    pairs = zip(jax.tree.leaves(before.params), jax.tree.leaves(after.params), strict=True)
    changed = xp.any(xp.stack([xp.any((old != new) & (old == old)) for old, new in pairs]))  # NaN is no change.
    return after.replace(objective=xp.where(changed, xp.nan, after.objective), inferred=after.inferred & ~changed)
