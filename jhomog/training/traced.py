"""Run a recipe as one pure function of a restart's state, for `jax.jit`, `jax.vmap` and `jax.grad`."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from jhomog.errors import InputError
from jhomog.inference.choice import Found
from jhomog.pinn.state import TrainingState
from jhomog.runtime.devices import cast
from jhomog.runtime.progress import Reporter
from jhomog.runtime.transforms import called_in_turn, one_at_a_time, with_gradient, without_gradient
from jhomog.training.guide import Guide, Readings
from jhomog.training.least_squares_stages import Settle
from jhomog.training.own_stages import OwnStage
from jhomog.training.recipe import each_stage
from jhomog.training.setup import TrainingSetup
from jhomog.training.stages import Lane, needs_host, traced_in_turn


def train_traced(setup: TrainingSetup, state: TrainingState, report: Reporter) -> TrainingState:
    """Return the state after the recipe. What cannot be traced or differentiated is refused before any training."""
    stages = list(each_stage(setup.recipe.stages))
    for stage in filter(needs_host, stages):
        name = getattr(stage, "label", None) or getattr(stage, "__name__", stage)
        raise InputError(
            f"the stage '{name}' needs the host, so it cannot run under jit or vmap. Call train outside them, where it "
            "takes a batch of states too. Or use only stages whose `host` is False, as the built-in ones are."
        )
    loops = [stage.label for stage in stages if not isinstance(stage, OwnStage)]
    if loops and not isinstance(setup.recipe.stages[-1], Settle):
        complaint = (
            f"jax.grad cannot go through the stage '{loops[-1]}', whose number of steps depends on the data. A recipe "
            "that ends with `settle`, as the default one does, has a gradient by the readings."
        )
        state = without_gradient(state, complaint)
    with jax.default_matmul_precision("highest"):
        if not (weighing := [stage.label for stage in stages if stage.weighs]):
            run = functools.partial(traced_in_turn, setup.recipe.stages, setup, report=report)
            return called_in_turn(run, state) if loops else run(state)
        require_traceable_evidence(setup, f"the stage '{weighing[0]}'")
        return _with_evidence(setup, report, state)


def require_traceable_evidence(setup: TrainingSetup, what: str) -> None:
    problem = setup.problem
    obstacles = {
        "in time, where the linearization comes from the mesh": problem.is_transient,
        "on a shape, where the linearization comes from the mesh": not problem.domain.is_box,
        "with bounds on A, which a search on the host enforces": problem.structure.is_bounded,
        "whose formulas are not linear in their parameters": not setup.training.scaled.is_linear_in_constants,
    }
    for obstacle in filter(obstacles.get, obstacles):
        raise InputError(
            f"{what} needs the host for a problem {obstacle}. Use train and finish outside jit, vmap and grad, "
            "or use fit_many."
        )


@functools.partial(jax.jit, static_argnums=(0, 1))
def _with_evidence(setup: TrainingSetup, report: Reporter, state: TrainingState) -> TrainingState:
    *stages, last = setup.recipe.stages

    def search(readings: Readings, start: TrainingState) -> tuple[dict[str, Any], tuple[Lane, Found | None]]:
        guide = cast(Guide.first(setup, readings).with_room_for_sizes(setup), jnp.result_type(float), jnp)
        lane, count = Lane(start.replace(readings=readings), guide, jnp.array(False)), len(stages) + 1
        for position, stage in enumerate(stages):
            lane = stage.traced(setup, lane, report.part(position, count))
        part = report.part(len(stages), count)
        lane, found = last.searched(setup, lane, part) if is_settled else (last.traced(setup, lane, part), None)
        return lane.state.params, (lane._replace(state=lane.state.replace(params={}, readings=None)), found)

    def follow(readings: Readings, _: TrainingState, params: dict[str, Any], others: tuple[Lane, Found]) -> Any:
        (end, guide, _), found = others
        return last.followed(setup, end.replace(params=params, readings=readings), guide, found)

    run = with_gradient(search, follow) if (is_settled := isinstance(last, Settle)) else one_at_a_time(search)
    params, (end, _) = run(state.readings, state.replace(readings=None))
    return end.state.replace(params=params, readings=state.readings)
