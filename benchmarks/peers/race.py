"""Time jhomog, DeepXDE and jinns on the same readings, at 5% noise."""

import functools
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import jhomog
from benchmarks.media import EXAMPLES, Example
from benchmarks.peers.processes import python_with, timed
from benchmarks.workspace import Row, Workspace, relative_error

NOISE = 0.05
SLACK = 1.05
"""A peer's lean budget is the least whose error is within this factor of its best."""


@dataclass(frozen=True)
class Peer:
    """`budgets` are the script's arguments, from least to most work, in 1D and in 2D."""

    name: str
    packages: tuple[str, ...]
    meaning: str
    budgets: tuple[list[tuple[float, ...]], list[tuple[float, ...]]]


PEERS = (
    Peer(
        "deepxde",
        ("torch==2.13.0", "deepxde==1.15.0"),
        "{} Adam + {} L-BFGS",
        ([(200, steps) for steps in (125, 250, 500, 1000, 2000)], [(200, steps) for steps in (125, 500)]),
    ),
    Peer(
        "jinns",
        ("jinns==1.10.2",),
        "{} natural-gradient steps, ridge {}",
        ([(25, 1e-3), (50, 1e-3), (100, 1e-2), (400, 1e-1)], [(10, 1e-1), (25, 1e-1), (100, 1.0)]),
    ),
)


def _run_peer(space: Workspace, peer: Peer, example: Example, budget: tuple[float, ...], draw: int) -> Row:
    setup, python = example.noisy(space, NOISE, draw).setups[0], python_with(space, peer.name, peer.packages)
    with tempfile.TemporaryDirectory() as folder:
        np.savez(Path(folder, "in.npz"), points=setup.points, readings=setup.readings, grid=example.grid)
        script = Path(__file__).absolute().with_name(f"{peer.name}_fit.py")
        seconds = timed([python, script, "in.npz", "out.npz", *map(str, budget)], folder)
        with np.load(Path(folder, "out.npz")) as result:
            return {
                "example": example.section,
                "tool": f"{peer.name} {result['version']}",
                "budget": peer.meaning.format(*budget),
                "draw": draw,
                "first command, s": seconds,
                "training or compiled call, s": float(result["seconds"]),
                "error": relative_error(result["coefficient"], example.truth(space)[0]),
            }


def _run_ours(space: Workspace, example: Example, draws: range) -> Row:
    problems = [example.noisy(space, NOISE, draw) for draw in draws]
    setup, names = problems[0].setups[0], problems[0].domain.names
    with tempfile.TemporaryDirectory() as folder:
        table = np.column_stack([setup.points, setup.readings])
        np.savetxt(Path(folder, "readings.csv"), table, delimiter=",", header=",".join([*names, "u"]), comments="")
        lines = ["[domain]", *(f"{name} = {list(pair)}" for name, pair in zip(names, example.domain, strict=True))]
        lines += ["[coefficient]", *(f"{key} = {value!r}" for key, value in example.form.items())]
        lines += ["[[experiment]]", "data = 'readings.csv'", f"source = '{example.source}'"]
        Path(folder, "problem.toml").write_text("\n".join(lines))
        command: list[str | Path] = [sys.executable, "-m", "jhomog", "fit", "problem.toml", "--out", "fit"]
        commands = [
            timed(command, folder, JAX_COMPILATION_CACHE_DIR=f"{folder}/cache")
            for _ in range(4 if len(names) == 1 else 2)
        ]
    jhomog.fit(problems[0])
    fits = [jhomog.fit(problem) for problem in problems]
    errors = [relative_error(fit.coefficient(example.grid), example.truth(space)[0]) for fit in fits]
    return {
        "example": example.section,
        "tool": f"jhomog {jhomog.__version__}",
        "budget": "defaults, 4 restarts",
        "first command, s": commands[0],
        "repeated command, s": float(np.median(commands[1:])),
        "training or compiled call, s": float(np.median([fit.summary["seconds"] for fit in fits])),
        "error, draw 0": errors[0],
        "median error": float(np.median(errors)),
        "draws": len(draws),
    }


def run(space: Workspace) -> None:
    """Each peer's budget is chosen on draw 0 with the truth in hand, which jhomog never has."""
    rows, every = [], []
    for name in ("locally_periodic", "nonperiodic_2d")[: 1 if space.quick else 2]:
        example = EXAMPLES[name]
        draws = range(7 if len(example.domain) == 1 and not space.quick else 1)
        rows.append(space.cached(["race", name, len(draws)], functools.partial(_run_ours, space, example, draws)))
        for peer in PEERS:

            def attempt(budget: tuple[float, ...], draw: int, peer: Peer = peer, example: Example = example) -> Row:
                key = ["race", peer.name, example.name, budget, draw]
                return space.cached(key, functools.partial(_run_peer, space, peer, example, budget, draw))

            ladder = {budget: attempt(budget, 0) for budget in peer.budgets[len(example.domain) - 1]}
            least = np.nanmin([row["error"] for row in ladder.values()])
            lean = next(budget for budget, row in ladder.items() if row["error"] <= SLACK * least)
            runs = [attempt(lean, draw) for draw in draws]
            every += [*ladder.values(), *runs[1:]]
            times = {key: float(np.median([each[key] for each in runs])) for key in runs[0] if key.endswith(", s")}
            errors = {
                "error, draw 0": runs[0]["error"],
                "median error": float(np.median([each["error"] for each in runs])),
            }
            rows.append(
                {key: runs[0][key] for key in ("example", "tool", "budget")} | times | errors | {"draws": len(draws)}
            )
    space.write_rows("peer_runs", every)
    space.publish("peers", rows)
