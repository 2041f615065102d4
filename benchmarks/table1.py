"""Run the recipe `paper` with the settings of the paper's Table 1, on noise-free readings."""

import functools
import itertools
import math
import time

import numpy as np

import jhomog
from benchmarks.media import EXAMPLES, Example
from benchmarks.workspace import Row, Workspace, relative_error

_RESTARTS = 2


def _piece_seconds(reports: list[tuple[str, float]], stage: str) -> float:
    """Return the median time in seconds between two successive progress reports of a stage."""
    gaps = [end - start for (a, start), (b, end) in itertools.pairwise(reports) if a == b == stage]
    return float(np.median(gaps)) if gaps else math.nan


def measure(space: Workspace, example: Example) -> Row:
    from jhomog.pinn.optimizers.lbfgs import PIECE

    known, grid = example.known, example.grid
    settings = known.settings | {"epochs": 200 if space.quick else known.settings["epochs"]}
    precision = "float64" if len(example.domain) == 1 else "float32"  # Example 4.3 takes 800,000 steps a restart.
    recipe = jhomog.recipes.paper(**settings)
    reports: list[tuple[str, float]] = []
    fit = jhomog.fit(
        known.problem,
        recipe=recipe,
        restarts=_RESTARTS,
        precision=precision,
        progress=lambda record: reports.append((record.stage, time.perf_counter())),
        checkpoint=space.folder / "cache",
    )
    batches = math.ceil(settings["points"] / settings["batch_size"])
    return {
        "example": example.name,
        "epochs": settings["epochs"],
        "restarts": _RESTARTS,
        "precision": precision,
        "error of A*": relative_error(fit.coefficient(grid), known.coefficient(grid)),
        "error of u0": relative_error(fit.solution(grid), known.solution(grid)),
        "A*, each restart": " ".join(
            f"{relative_error(each.coefficient(grid), known.coefficient(grid)):.2e}" for each in fit.restarts
        ),
        "seconds since the last resume": round(fit.summary["seconds"]),
        "an epoch, ms": 1e3 * _piece_seconds(reports, "Adam") / (recipe.stages[0].refresh // batches),
        "a step of L-BFGS, ms": 1e3 * _piece_seconds(reports, "L-BFGS") / PIECE,
        "warnings": " ".join(warning.code for warning in fit.warnings) or "none",
    }


def run(space: Workspace) -> None:
    rows = [
        space.cached(["table1", name, space.quick], functools.partial(measure, space, example))
        for name, example in EXAMPLES.items()
    ]
    space.publish("table1", rows)
