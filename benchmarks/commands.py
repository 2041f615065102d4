"""Problem files, and the time that `jhomog fit` takes on them."""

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
_PATIENCE = 60.0
"""The seconds after which commands are repeated no more."""


class Command(NamedTuple):
    """`jhomog fit` with these options, from the code in a checkout."""

    options: tuple[str, ...] = ()
    checkout: Path = CHECKOUT


def write_problem(problem: jhomog.Problem, folder: Path) -> Path:
    """For a box with u = 0 around it, and sources that are formulas."""
    names, structure = problem.domain.names, problem.structure
    lines = ["[domain]", *(f"{name} = {list(pair)}" for name, pair in zip(names, problem.domain.bounds, strict=True))]
    lines += ["[coefficient]", f"kind = {structure.kind!r}", f"varies_with = {[names[k] for k in structure.varying]}"]
    for k, (setup, stated) in enumerate(zip(problem.setups, problem.experiments, strict=True)):
        table = np.column_stack([setup.points, setup.readings])
        np.savetxt(folder / f"{k}.csv", table, delimiter=",", header=",".join([*names, "u"]), comments="")
        lines += ["[[experiment]]", f"data = '{k}.csv'", f"source = '{stated.source}'"]
    (folder / "problem.toml").write_text("\n".join(lines))
    return folder / "problem.toml"


def time_fits(problem: Path, *commands: Command, repeats: int = 5) -> list[Row]:
    """With an empty compilation cache, and then the median of the repeats. The bytecode is there, as pip leaves it.

    The commands take turns, so that a change in the machine's speed meets them alike.
    """
    for command in commands:
        compileall.compile_dir(command.checkout / "jhomog", quiet=1)
    times: list[list[float]] = []
    with tempfile.TemporaryDirectory() as folder:
        outputs = [Path(folder, str(k)) for k in range(len(commands))]

        def once(command: Command, out: Path) -> float:
            call: list[str | Path] = [sys.executable, "-m", "jhomog", "fit", problem.absolute(), "--out", out]
            return timed([*call, *command.options], command.checkout, JAX_COMPILATION_CACHE_DIR=f"{out}.cache").seconds

        while len(times) <= repeats and np.sum(times[1:]) < _PATIENCE:
            times.append(list(map(once, commands, outputs)))
        methods = [json.loads((out / "summary.json").read_text())["method"] for out in outputs]
    return [
        {"engine": method, "first command, s": first, "repeated command, s": float(np.median(later))}
        for method, (first, *later) in zip(methods, zip(*times, strict=True), strict=True)
    ]
