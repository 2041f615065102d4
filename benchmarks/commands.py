"""Write problem files, and time the command `jhomog fit` on them."""

import compileall
import json
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

import jhomog
from benchmarks.peers.processes import timed
from benchmarks.workspace import Row

CHECKOUT = Path(jhomog.__file__).parent.parent
_PATIENCE = 120.0
"""No further round of commands is timed once the earlier rounds have taken this many seconds in all."""


class Command(NamedTuple):
    """A call of `jhomog fit` with these `options`, which runs the code in the folder `checkout`."""

    options: tuple[str, ...] = ()
    checkout: Path = CHECKOUT


def write_problem(problem: jhomog.Problem, folder: Path) -> Path:
    """Write a problem's files and return the TOML file's path. It must be a box with u = 0 around it.

    Its sources must be formulas.
    """
    names, structure = problem.domain.names, problem.structure
    lines = ["[domain]", *(f"{name} = {list(pair)}" for name, pair in zip(names, problem.domain.bounds, strict=True))]
    lines += ["[coefficient]", f"kind = {structure.kind!r}", f"varies_with = {[names[k] for k in structure.varying]}"]
    for k, (setup, stated) in enumerate(zip(problem.setups, problem.experiments, strict=True)):
        table = np.column_stack([setup.points, setup.readings])
        np.savetxt(folder / f"{k}.csv", table, delimiter=",", header=",".join([*names, "u"]), comments="")
        lines += ["[[experiment]]", f"data = '{k}.csv'", f"source = '{stated.source}'"]
    (folder / "problem.toml").write_text("\n".join(lines))
    return folder / "problem.toml"


def time_fits(problem: Path, *commands: Command, rounds: int = 3) -> list[Row]:
    """Return the median time of each command with an empty compilation cache, and when it is repeated.

    Each round starts with new caches. Python's bytecode is compiled beforehand, as it is after `pip install`. The
    commands take turns, so that a change in the machine's speed affects them all alike.
    """
    for command in commands:
        compileall.compile_dir(command.checkout / "jhomog", quiet=1)

    def once(command: Command, out: Path) -> float:
        call: list[str | Path] = [sys.executable, "-m", "jhomog", "fit", problem.absolute(), "--out", out]
        return timed([*call, *command.options], command.checkout, JAX_COMPILATION_CACHE_DIR=f"{out}.cache").seconds

    times: list[list[list[float]]] = []
    while len(times) < rounds and np.sum(times) < _PATIENCE:
        with tempfile.TemporaryDirectory() as folder:
            outputs = [Path(folder, str(k)) for k in range(len(commands))]
            times.append([list(map(once, commands, outputs)) for _ in ("first", "repeated")])
            methods = [json.loads((out / "summary.json").read_text())["method"] for out in outputs]
    return [
        {"engine": method, "first command, s": float(first), "repeated command, s": float(repeated)}
        for method, (first, repeated) in zip(methods, np.median(times, axis=0).T, strict=True)
    ]
