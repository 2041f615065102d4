"""What a stage is, and the two ways in which a list of them runs.

Under a trace, each stage is one or two Turns, which are pure functions of one restart's Lane. Outside a trace, the host
calls each stage with a Run for every problem of a sweep. An optimizer then runs the same functions on all the devices,
in pieces of a limited number of steps. After each piece the host reports the progress and may write a checkpoint.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jhomog.errors import InputError
from jhomog.inference.loop import Step, repeat, with_progress
from jhomog.numerics.arrays import Array
from jhomog.pinn.optimizers import Optimizer, Plan
from jhomog.pinn.state import Status, TrainingState
from jhomog.runtime.devices import cast, spread
from jhomog.runtime.progress import Reporter
from jhomog.training.checkpoint import Position
from jhomog.training.guide import Guide, Readings
from jhomog.training.recipe import PicklesFunctions
from jhomog.training.run import Run
from jhomog.training.setup import TrainingSetup


class Lane(NamedTuple):
    """What one restart carries from stage to stage under a trace.

    `guide` is None if no stage uses the evidence. One that does sets `finished` to leave the `repeat` around it.
    """

    state: TrainingState
    guide: Guide | None = None
    finished: Array = False


class Turn(NamedTuple):
    """A part of a stage under a trace. `function(*static, numbers, lane, report)` returns the next Lane.

    Turns that differ only in the values of their `numbers` are compiled once, however often a recipe has them.
    """

    function: Callable[..., Lane]
    static: tuple[Any, ...]
    numbers: Any


class Stage(PicklesFunctions):
    """A step of a recipe. `host` says whether it needs the host, and `weighs` whether it maximizes the evidence."""

    label: ClassVar[str]
    weighs: ClassVar[bool] = False

    @property
    def host(self) -> bool:
        return False

    def turns(self, setup: TrainingSetup, readings: Readings) -> list[Turn]:
        raise NotImplementedError

    def advance(self, runs: list[Run]) -> list[Run]:
        raise NotImplementedError

    def __call__(self, runs: list[Run]) -> list[Run]:
        """Apply `advance` to the runs, except those that had finished this stage before their checkpoint."""
        todo = [run for run in runs if not run.skip]
        advanced = iter(self.advance(todo))
        results = []
        for run in runs:
            if run.skip:
                results.append(replace(run, finished=run.skip[0], skip=run.skip[1:]))
            else:
                run = next(advanced)
                results.append(run.reached(position=Position((*run.position.done, run.finished))))
                run.report(self.label, 1.0, run.state)
        return results


class DeviceStage(Stage):
    """A stage that an Optimizer carries out."""

    def plan(self, setup: TrainingSetup, readings: Readings) -> Plan:
        raise NotImplementedError

    def plan_for(self, run: Run) -> Plan:
        """Return the plan to use outside a trace, where the run's setup holds the readings."""
        return self.plan(run.setup, None)

    def turns(self, setup: TrainingSetup, readings: Readings) -> list[Turn]:
        optimizer, *numbers = self.plan(setup, readings)
        return [Turn(in_pieces, (self.label, optimizer), numbers)]

    def compiling(self, setup: TrainingSetup) -> dict[str, bool]:
        """Return the compiler options that `devices.spread` takes for this stage."""
        return {}

    def advance(self, runs: list[Run]) -> list[Run]:
        if not runs:
            return []
        plans, dtype = [self.plan_for(run) for run in runs], runs[0].dtype
        runs, carries = list(runs), _first_carries(plans, runs)
        active = list(range(len(runs)))
        while active:
            jobs = [(plans[i].optimizer, (plans[i].data, np.int32(runs[i].position.piece)), carries[i]) for i in active]
            ends = spread(_advance, jobs, dtype, **self.compiling(runs[0].setup))
            for i, (state, memory) in zip(list(active), ends, strict=True):
                position = Position(runs[i].position.done, runs[i].position.piece + 1, tuple(jax.tree.leaves(memory)))
                if position.piece == plans[i].pieces or np.all(state.status != Status.STEP_LIMIT):
                    active.remove(i)
                    runs[i] = replace(runs[i], state=state)
                else:
                    runs[i], carries[i] = runs[i].reached(state=state, position=position), (state, memory)
                    runs[i].report(self.label, position.piece / plans[i].pieces, state)
        return runs


def in_pieces(label: str, optimizer: Optimizer, numbers: Sequence[Any], lane: Lane, report: Reporter) -> Lane:
    """Run an optimizer under a trace. The `numbers` are the `data` and the `pieces` of its Plan."""
    data, pieces = cast(numbers[0], lane.state.damping.dtype, jnp), numbers[1]

    def piece(index: Array, carry: tuple[TrainingState, Any]) -> tuple[TrainingState, Any]:
        carry = jax.jit(_advance, static_argnums=0)(optimizer, (data, jnp.int32(index)), carry)
        report(label, (index + 1) / pieces, carry[0])
        return carry

    first = optimizer.begin(data, lane.state) if optimizer.begin else (lane.state, None)
    return Lane(jax.lax.fori_loop(0, pieces, piece, first)[0], lane.guide)


def _first_carries(plans: list[Plan], runs: list[Run]) -> list[tuple[TrainingState, Any]]:
    """Return each run's state and optimizer memory, which is fresh unless the run resumes within this stage."""
    if plans[0].optimizer.begin is None:
        return [(run.state, None) for run in runs]
    jobs = [(plan.optimizer, plan.data, run.state) for plan, run in zip(plans, runs, strict=True)]
    return [
        (run.state, jax.tree.unflatten(jax.tree.structure(fresh[1]), run.position.memory))
        if run.position.piece
        else fresh
        for run, fresh in zip(runs, spread(_begin, jobs, runs[0].dtype, quick_compile=True), strict=True)
    ]


def _begin(optimizer: Any, data: Any, state: TrainingState) -> tuple[TrainingState, Any]:
    return optimizer.begin(data, state)


def _advance(optimizer: Optimizer, shared: tuple[Any, Array], carry: tuple[TrainingState, Any]) -> Any:
    return optimizer.advance(*shared, *carry)


@dataclass(frozen=True)
class Repeat(Stage):
    stages: tuple[Any, ...]
    times: int

    @property
    def host(self) -> bool:
        return any(map(needs_host, self.stages))

    def __call__(self, runs: list[Run]) -> list[Run]:
        runs = repeat([_as_step(stage) for stage in self.stages], runs, self.times)
        return [replace(run, finished=False) for run in runs]


def needs_host(stage: Any) -> bool:
    return not isinstance(stage, Stage) or stage.host


def in_turn(stages: Sequence[Any], runs: list[Run]) -> list[Run]:
    """Apply stages one after another, giving each its share of the progress."""
    for position, stage in enumerate(stages):
        runs = with_progress(_as_step(stage), runs, position, len(stages))
    return runs


def _as_step(stage: Any) -> Step[Run]:
    return stage if isinstance(stage, Stage) else functools.partial(_plain, stage)


def _plain(function: Any, runs: list[Run]) -> list[Run]:
    """Call a bare function from a list of stages. It may only pass the runs to other stages, or return them."""
    hint = "A function of the training state becomes a stage through recipes.stage(function)."
    try:
        results = function(runs)
    except (AttributeError, TypeError) as error:
        error.add_note(hint)
        raise
    if not isinstance(results, Sequence) or not all(isinstance(run, Run) for run in results):
        raise InputError(f"{function!r} is not a stage. {hint}")
    return list(results)
