"""Problem files, and the time that `jhomog fit` takes on them."""

import compileall
import json
import sys
import tempfile
from pathlib import Path

import numpy as np

import jhomog
from benchmarks.peers.processes import timed
from benchmarks.workspace import Row

CHECKOUT = Path(jhomog.__file__).parent.parent
_REPEATS, _PATIENCE = 5, 20.0
"""A command is repeated so many times, or until that has taken so many seconds."""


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


def time_fit(problem: Path, *options: str, checkout: Path = CHECKOUT) -> Row:
    """With an empty compilation cache, and then the median of the repeats. The bytecode is there, as pip leaves it."""
    compileall.compile_dir(checkout / "jhomog", quiet=1)
    with tempfile.TemporaryDirectory() as folder:
        command: list[str | Path] = [
            sys.executable,
            "-m",
            "jhomog",
            "fit",
            problem.absolute(),
            "--out",
            f"{folder}/fit",
        ]
        times: list[float] = []
        while len(times) <= _REPEATS and sum(times[1:]) < _PATIENCE:
            times.append(timed([*command, *options], checkout, JAX_COMPILATION_CACHE_DIR=f"{folder}/cache").seconds)
        method = json.loads(Path(folder, "fit", "summary.json").read_text())["method"]
    return {"engine": method, "first command, s": times[0], "repeated command, s": float(np.median(times[1:]))}
