"""Run a recipe as one pure function of a restart's state, for `jax.jit`, `jax.vmap` and `jax.grad`."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jhomog.errors import InputError
from jhomog.numerics.arrays import Array
from jhomog.pinn.state import TrainingState
from jhomog.runtime.devices import cast
from jhomog.runtime.progress import Reporter
from jhomog.runtime.transforms import called_in_turn, one_at_a_time, with_gradient, without_gradient
from jhomog.training.guide import Guide, Readings
from jhomog.training.least_squares_stages import Settle
from jhomog.training.own_stages import OwnStage
from jhomog.training.recipe import each_stage
from jhomog.training.setup import TrainingSetup
from jhomog.training.stages import Lane, Repeat, Turn, needs_host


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
            run = functools.partial(_run, setup, report)
            return (called_in_turn(run, Lane(state)) if loops else run(Lane(state))).state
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
    last = setup.recipe.stages[-1]

    def search(readings: Readings, start: TrainingState) -> tuple[dict[str, Any], Lane]:
        guide = cast(Guide.first(setup, readings).with_room_for_sizes(setup), jnp.result_type(float), jnp)
        end = _run(setup, report, Lane(start.replace(readings=readings), guide))
        return end.state.params, end._replace(state=end.state.replace(params={}, readings=None))

    def follow(readings: Readings, _: TrainingState, params: dict[str, Any], end: Lane) -> Any:
        return last.followed(setup, end.state.replace(params=params, readings=readings), end.guide)

    run = with_gradient(search, follow) if isinstance(last, Settle) else one_at_a_time(search)
    params, end = run(state.readings, state.replace(readings=None))
    return end.state.replace(params=params, readings=state.readings)


class _Entry(NamedTuple):
    """One turn in a recipe's schedule, with the part of the progress that it reports.

    Attributes:
        group, member: The turn's group of alike turns, and its index in that group.
        start, width: The turn's part of the progress.
        remaining: How many later turns belong to the innermost `repeat` around it, or -1 outside any.
    """

    group: Array
    member: Array
    start: Array
    width: Array
    remaining: Array


def _schedule(stages: Sequence[Any], places: dict[int, list[tuple[int, int]]], report: Reporter) -> list[_Entry]:
    """List the turns in order, with each `repeat` written out. `places` has each stage's turns, by the stage's id."""
    entries = []
    for position, stage in enumerate(stages):
        part = report.part(position, len(stages))
        if isinstance(stage, Repeat):
            inner = _schedule(stage.stages * stage.times, places, part)
            entries += [e._replace(remaining=len(inner) - k) if e.remaining < 0 else e for k, e in enumerate(inner, 1)]
        else:
            entries += [_Entry(*place, part.start, part.width, -1) for place in places[id(stage)]]
    return entries


def _run(setup: TrainingSetup, report: Reporter, first: Lane) -> Lane:
    """Run the recipe as one loop over its turns, so that the program holds each group of alike turns only once."""
    groups, places = dict[Any, list[Turn]](), dict[int, list[tuple[int, int]]]()
    for stage in each_stage(setup.recipe.stages):
        places[id(stage)] = []
        for turn in stage.turns(setup, first.state.readings):
            kind = turn.function, turn.static, str(jax.tree.map(np.shape, turn.numbers))
            groups.setdefault(kind, []).append(turn)
            places[id(stage)].append((list(groups).index(kind), len(groups[kind]) - 1))

    def apply(alike: list[Turn], entry: _Entry, lane: Lane) -> Lane:
        def chosen(*leaves: Array) -> Array:
            return leaves[0] if all(each is leaves[0] for each in leaves) else jnp.stack(leaves)[entry.member]

        numbers = jax.tree.map(chosen, *(turn.numbers for turn in alike))
        return alike[0].function(*alike[0].static, numbers, lane, replace(report, start=entry.start, width=entry.width))

    def step(carry: tuple[Lane, Array], entry: _Entry) -> tuple[tuple[Lane, Array], None]:
        lane, to_skip = carry
        branches = [functools.partial(apply, alike, entry) for alike in groups.values()]
        turn = functools.partial(jax.lax.switch, entry.group, branches)
        lane = turn(lane) if lane.guide is None else _once_if(to_skip <= 0, turn, lane)
        return (lane._replace(finished=False), jnp.where(lane.finished, entry.remaining, to_skip - 1)), None

    if not groups:  # The recipe is one empty `repeat`.
        return first
    columns = zip(*_schedule(setup.recipe.stages, places, report), strict=True)
    return jax.lax.scan(step, (first, np.zeros((), int)), _Entry(*map(np.array, columns)))[0][0]


def _once_if(is_wanted: Array, turn: Callable[[Lane], Lane], lane: Lane) -> Lane:
    """Apply a turn if it is wanted. Under `vmap` this loop is skipped if no restart wants it, which `cond` is not."""
    return jax.lax.while_loop(lambda carry: carry[0], lambda carry: (False, turn(carry[1])), (is_wanted, lane))[1]
