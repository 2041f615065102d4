"""The studies of the paper's section 4: errors against the number of readings, eps and the noise."""

import functools
from dataclasses import asdict, dataclass

import numpy as np
from tqdm import tqdm

import jhomog
from benchmarks.media import Example
from benchmarks.workspace import Row, Workspace, relative_error

NOISE_LEVELS = (0.0, 0.01, 0.03, 0.05)
_SWEEP = 8
"""The number of fits in one call of `fit_many`. An interruption loses at most that many."""


@dataclass(frozen=True)
class Trial:
    power: int
    count: int
    noise: float
    draw: int


def trials(example: Example, quick: bool) -> list[Trial]:
    """List the fits to make. The main case has 15 draws of the noise, and the others have 7 in 1D and 3 in 2D."""
    line, main = len(example.domain) == 1, (example.powers[-1], example.counts[-1])
    others = [(power, main[1]) for power in example.powers[:-1]] + [(main[0], count) for count in example.counts[:-1]]
    draws = dict.fromkeys(others, 7 if line else 3) | {main: 15}
    if quick:
        draws = dict.fromkeys(others if line else [others[0], others[-2]], 1) | {main: 3 if line else 1}
    return [
        Trial(*setting, noise, draw)
        for setting, count in draws.items()
        for noise in NOISE_LEVELS
        for draw in range(count if noise else 1)
        if line or not quick or setting == main or noise in (0.0, 0.05)
    ]


def _options(example: Example, recipe: str, quick: bool) -> Row:
    """Return the options of `fit_many`.

    The epochs of the paper's Table 1 would take too long for so many fits. The recipe `paper` therefore gets a
    twentieth of them, or a thousandth in a quick run.
    """
    if recipe == "fast":
        return {"restarts": 2 if quick else 4}
    epochs = example.known.settings["epochs"] // (1000 if quick else 20)
    settings: Row = example.known.settings | {"epochs": epochs, "points": None, "lbfgs_steps": 50 if quick else 500}
    return {"recipe": jhomog.recipes.paper(**settings), "restarts": 2}


def _measure(space: Workspace, example: Example, recipe: str, group: list[Trial]) -> list[Row]:
    problems = [example.noisy(space, t.noise, t.draw, t.power, t.count) for t in group]
    grid, (coefficient, solution) = example.grid, example.truth(space)
    networks = jhomog.fit_many(problems, method="pinn", **_options(example, recipe, space.quick))
    rows = []
    for trial, fit, baseline in zip(group, networks, jhomog.fit_many(problems, method="fem"), strict=True):
        learned, (lower, upper) = fit.coefficient(grid), fit.coefficient_band(grid)
        other_lower, other_upper = baseline.coefficient_band(grid)
        gap = np.abs(learned - baseline.coefficient(grid))
        row = asdict(trial) | {
            "A": relative_error(learned, coefficient),
            "u": relative_error(fit.solution(grid), solution),
            "A_best_restart": np.nanmin([relative_error(each.coefficient(grid), coefficient) for each in fit.restarts]),
            "A_fem": relative_error(baseline.coefficient(grid), coefficient),
            "u_fem": relative_error(baseline.solution(grid), solution),
            "engines_agree": np.mean(gap <= np.minimum(upper - lower, other_upper - other_lower) / 2),
            "seconds": fit.summary["seconds"],
            "seconds_fem": baseline.summary["seconds"],
            "warnings": " ".join(warning.code for warning in fit.warnings),
        }
        if trial.draw == 0 and trial.count == example.counts[-1]:
            row["fields"] = {"A": learned, "lower": lower, "upper": upper, "u": fit.solution(grid)}
        rows.append(row)
    return rows


def run(space: Workspace, example: Example, recipe: str) -> list[Row]:
    """Return a row of results for each trial. Those that the figures show also hold the fitted fields."""
    todo = trials(example, space.quick)
    for power in tqdm(sorted({trial.power for trial in todo}), f"{example.name}: fine-scale solves"):
        example.readings(space, power, example.counts[-1])
    rows = []
    with tqdm(total=len(todo), desc=f"{example.name}: fits") as bar:
        for start in range(0, len(todo), _SWEEP):
            group = todo[start : start + _SWEEP]
            key = ["study", example.name, recipe, space.quick, list(map(asdict, group))]
            rows += space.cached(key, functools.partial(_measure, space, example, recipe, group))
            bar.update(len(group))
    space.write_rows(example.name, [{name: value for name, value in row.items() if name != "fields"} for row in rows])
    return rows


def select(rows: list[Row], **wanted: float) -> list[Row]:
    return [row for row in rows if all(row[name] == value for name, value in wanted.items())]
