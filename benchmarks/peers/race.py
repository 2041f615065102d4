"""Time jhomog, DeepXDE and jinns on the same readings, at 5% noise."""

import functools
import tempfile
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

import jhomog
from benchmarks.commands import Command, time_fits, write_problem
from benchmarks.media import EXAMPLES, Example
from benchmarks.peers.processes import python_with, timed
from benchmarks.workspace import Row, Workspace, relative_error
from jhomog import recipes
from jhomog.runtime.devices import stack

NOISE = 0.05
_TIMED = 5
"""The number of draws, from the first on, over which the median times are taken."""
SLACK = 1.05
"""A peer gets the smallest budget whose error is within this factor of its best error."""


Budget = tuple[float, ...]
_WEIGHTS = {1: [200.0], 2: [2e2, 2e3, 2e4, 2e5, 2e6, 2e7]}
"""The weights of a peer's misfit that are tried, by the dimension. The NTK weight in example 4.1 tends to 200."""
_STAGES = {
    "the default": recipes.fast().stages,
    "one round of the evidence": [recipes.gauss_newton(15), recipes.choose_prior(), recipes.gauss_newton()],
    "Gauss-Newton alone": [recipes.gauss_newton()],
}
"""The lists of stages with which jhomog is timed, by their labels in the results."""


@dataclass(frozen=True)
class Peer:
    """Another library that is timed, with the `packages` that it needs.

    For each dimension, `budgets` lists its script's arguments from the least work to the most, and `meaning` formats
    them for the results. The weight of the misfit is chosen at the second budget.
    """

    name: str
    packages: tuple[str, ...]
    meaning: str
    budgets: dict[int, list[Budget]]


PEERS = (
    Peer(
        "deepxde",
        ("torch==2.13.0", "deepxde==1.15.0"),
        "{} Adam + {} L-BFGS, weight {:g}",
        {1: [(200, steps) for steps in (125, 250, 500, 1000, 2000)], 2: [(200, steps) for steps in (125, 250, 500)]},
    ),
    Peer(
        "jinns",
        ("jinns==1.10.2",),
        "{} natural-gradient steps, ridge {}, weight {:g}",
        {
            1: [(25, 1e-3), (50, 1e-3), (100, 1e-2), (400, 1e-1)],
            2: [(10, 1e-1), (25, 1e-1), (25, 1e-3), (25, 10.0), (100, 1.0), (100, 10.0)],
        },
    ),
)


def _run_peer(space: Workspace, peer: Peer, example: Example, budget: Budget, draw: int) -> Row:
    setup, python = example.noisy(space, NOISE, draw).setups[0], python_with(space, peer.name, peer.packages)
    with tempfile.TemporaryDirectory() as folder:
        np.savez(Path(folder, "in.npz"), points=setup.points, readings=setup.readings, grid=example.grid)
        script = Path(__file__).absolute().with_name(f"{peer.name}_fit.py")
        seconds = timed([python, script, "in.npz", "out.npz", *map(str, budget)], folder).seconds
        with np.load(Path(folder, "out.npz")) as result:
            return {
                "example": example.section,
                "tool": f"{peer.name} {result['version']}",
                "budget": peer.meaning.format(*budget),
                "draw": draw,
                "first command, s": seconds,
                "training, s": float(result["seconds"]),
                "error": relative_error(result["coefficient"], example.truth(space)[0]),
            }


def _run_ours(space: Workspace, example: Example, restarts: int, stages: str, draw: int) -> Row:
    """Time jhomog's training on one draw. With several restarts, the whole command `jhomog fit` is timed too.

    The time of training includes maximizing the evidence, which runs on the host.
    """
    problem, recipe = example.noisy(space, NOISE, draw), replace(recipes.fast(), stages=_STAGES[stages])
    for _ in range(2):  # Only the second run counts, because the first may compile.
        trainer = jhomog.trainer(problem, recipe)
        states = stack([trainer.init(key) for key in range(restarts)])
        started = time.perf_counter()
        states = trainer.train(states)
        seconds = time.perf_counter() - started
    budget = f"{restarts} restart(s), {stages}"
    row: Row = {"example": example.section, "tool": f"jhomog {jhomog.__version__}", "budget": budget}
    if restarts > 1 and draw < _TIMED:
        with tempfile.TemporaryDirectory() as folder:
            row |= time_fits(write_problem(problem, Path(folder)), Command(), rounds=1)[0]
    error = relative_error(trainer.finish(states).coefficient(example.grid), example.truth(space)[0])
    return row | {"training, s": seconds, "error": error}


def _search(space: Workspace, peer: Peer, example: Example) -> tuple[Budget, list[Row]]:
    """Return the peer's smallest budget that is within `SLACK` of its best error, and every run that was tried."""
    every, d = {}, len(example.domain)

    def error(budget: Budget) -> float:
        key = ("race", peer.name, example.name, budget, 0)
        every[key] = space.cached(key, functools.partial(_run_peer, space, peer, example, budget, 0))
        return float(np.nan_to_num(every[key]["error"], nan=np.inf))

    weight = min(_WEIGHTS[d], key=lambda each: error((*peer.budgets[d][1], each)))
    ladder = [(*budget, weight) for budget in peer.budgets[d]]
    return next(each for each in ladder if error(each) <= SLACK * min(map(error, ladder))), list(every.values())


def _medians(runs: Sequence[Row]) -> Row:
    names = {key: runs[0][key] for key in ("example", "tool", "budget")}
    times = {key: float(np.median([each[key] for each in runs[:_TIMED]])) for key in runs[0] if key.endswith(", s")}
    return names | times | {"median error": float(np.median([each["error"] for each in runs])), "draws": len(runs)}


def run(space: Workspace) -> None:
    """Time every tool, and publish the medians.

    Each peer's weight and budget are chosen on draw 0 by comparing with the truth, which jhomog never sees. The tools
    then take turns on each draw, so that a change in the machine's speed affects them all alike.
    """
    rows, every = list[Row](), list[Row]()
    for name in ("locally_periodic", "nonperiodic_2d")[: 1 if space.quick else 2]:
        example, entrants = EXAMPLES[name], dict[tuple[Any, ...], Callable[[int], Row]]()
        for peer in PEERS:
            budget, tried = _search(space, peer, example)
            entrants[peer.name, budget] = functools.partial(_run_peer, space, peer, example, budget)
            every += tried
        for ours in [(4, "the default"), *((1, stages) for stages in _STAGES)]:
            entrants[ours] = functools.partial(_run_ours, space, example, *ours)
        turns = [
            [space.cached(["turn", name, key, draw], functools.partial(one, draw)) for key, one in entrants.items()]
            for draw in range(15 if len(example.domain) == 1 and not space.quick else 1)
        ]
        rows += map(_medians, zip(*turns, strict=True))
    space.write_rows("peer_runs", every)
    space.publish("peers", rows)
