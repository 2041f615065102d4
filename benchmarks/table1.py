"""The paper's recipe at the settings of its Table 1, on noise-free readings."""

import functools

import jhomog
from benchmarks.media import EXAMPLES, Example
from benchmarks.workspace import Row, Workspace, relative_error

ROWS = [
    ("locally_periodic", 1, 2),
    ("oscillatory", 1, 2),
    ("nonperiodic_2d", 1, 2),
    ("ergodic", 1, 2),
    ("nonperiodic_2d", 10, 1),
]
"""(example, what its epochs are divided by, restarts)."""


def measure(space: Workspace, example: Example, divisor: int, restarts: int) -> Row:
    known, grid = example.known, example.grid
    settings = known.settings | {"epochs": 200 if space.quick else known.settings["epochs"] // divisor}
    precision = "float64" if len(example.domain) == 1 else "float32"  # Example 4.3 takes 800,000 steps a restart.
    recipe = jhomog.recipes.paper(**settings)
    fit = jhomog.fit(
        known.problem,
        recipe=recipe,
        restarts=restarts,
        precision=precision,
        progress=True,
        checkpoint=space.folder / "cache",
    )
    return {
        "example": example.name,
        "epochs": settings["epochs"],
        "restarts": restarts,
        "precision": precision,
        "error of A*": relative_error(fit.coefficient(grid), known.coefficient(grid)),
        "error of u0": relative_error(fit.solution(grid), known.solution(grid)),
        "A*, each restart": " ".join(
            f"{relative_error(each.coefficient(grid), known.coefficient(grid)):.2e}" for each in fit.restarts
        ),
        "seconds since the last resume": round(fit.summary["seconds"]),
        "warnings": " ".join(warning.code for warning in fit.warnings) or "none",
    }


def run(space: Workspace) -> None:
    rows = [
        space.cached(["table1", row, space.quick], functools.partial(measure, space, EXAMPLES[row[0]], *row[1:]))
        for row in ROWS
    ]
    space.publish("table1", rows)
