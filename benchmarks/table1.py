"""The paper's recipe at the full settings of its Table 1, on noise-free readings."""

import functools

import jhomog
from benchmarks.media import EXAMPLES, Example
from benchmarks.workspace import Row, Workspace, relative_error


def measure(space: Workspace, example: Example) -> Row:
    settings: Row = example.table1 | ({"epochs": 200} if space.quick else {})
    precision = "float64" if len(example.domain) == 1 else "float32"  # Example 4.3 takes 800,000 steps a restart.
    recipe = jhomog.recipes.paper(**settings)
    fit = jhomog.fit(example.noisy(space, 0, 0), recipe=recipe, restarts=2, precision=precision, progress=True)
    coefficient, solution = example.truth(space)
    return {
        "example": example.name,
        "epochs": settings["epochs"],
        "precision": precision,
        "error of A*": relative_error(fit.coefficient(example.grid), coefficient),
        "error of u0": relative_error(fit.solution(example.grid), solution),
        "A*, best restart by the truth": min(
            relative_error(r.coefficient(example.grid), coefficient) for r in fit.restarts
        ),
        "seconds": round(fit.summary["seconds"]),
        "warnings": " ".join(warning.code for warning in fit.warnings) or "none",
    }


def run(space: Workspace) -> None:
    rows = [
        space.cached(["table1", name, space.quick], functools.partial(measure, space, each))
        for name, each in EXAMPLES.items()
    ]
    space.publish("table1", rows)
