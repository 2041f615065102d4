"""Do the 95% bands cover the truth, and do sound fits raise no warning?"""

import functools
from collections.abc import Callable

import numpy as np
from tqdm import tqdm

import jhomog
from benchmarks.media import EXAMPLES
from benchmarks.workspace import Row, Workspace

_LEVELS = (0.01, 0.03, 0.05)


def _random_medium(draw: int, dimension: int) -> Callable[..., np.ndarray]:
    """A few long waves in log A: smooth, but no draw from the prior."""
    random = np.random.default_rng([dimension, draw])
    waves, phases = random.uniform(-7, 7, (4, dimension)) / dimension, random.uniform(0, 2 * np.pi, 4)
    amounts, unit = random.uniform(0.05, 0.35, 4), 10 ** random.uniform(-6, 3)
    return lambda *x: unit * np.exp(np.cos(np.stack(x, axis=1) @ waves.T + phases) @ amounts)


def _measure(space: Workspace, family: str, draw: int, method: str) -> Row:
    noise = _LEVELS[draw % 3]
    if family in EXAMPLES:
        example = EXAMPLES[family]
        # Draws from 100 on are not those of the accuracy studies.
        problem, grid, (coefficient, solution) = (
            example.noisy(space, noise, 100 + draw),
            example.grid,
            example.truth(space),
        )
    else:
        d = int(family[-2])
        medium, forward = _random_medium(draw, d), jhomog.Problem([(0, 1)] * d, jhomog.Experiment(source=1))
        sensors = np.random.default_rng(draw).uniform(size=(120 if d == 1 else 500, d))
        problem = jhomog.synthesize(forward, medium, sensors=sensors, noise=noise, seed=draw)
        grid = forward.domain.midpoints(200 if d == 1 else 30)
        coefficient, solution = medium(*grid.T), jhomog.solve(forward, medium)(grid)
    fit = jhomog.fit(problem, method=method)
    inside = np.abs(problem.domain.to_unit(grid)).max(axis=1) < 1  # On the boundary u0 is exact and has no band.
    (low, high), (bottom, top) = fit.coefficient_band(grid), fit.solution_band(grid)
    return {
        "media": family,
        "method": method,
        "draw": draw,
        "A": np.mean((low <= coefficient) & (coefficient <= high)),
        "u": np.mean(((bottom <= solution) & (solution <= top))[inside]),
        "warnings": " ".join(warning.code for warning in fit.warnings),
    }


def run(space: Workspace) -> None:
    counts = {name: 30 if len(each.domain) == 1 else 6 for name, each in EXAMPLES.items()} | {
        "random 1D": 60,
        "random 2D": 6,
    }
    jobs = [(family, draw) for family, count in counts.items() for draw in range(count // 6 if space.quick else count)]
    rows = [
        space.cached(
            ["calibration", space.quick, *job, method], functools.partial(_measure, space, job[0], job[1], method)
        )
        for job in tqdm(jobs, "calibration")
        for method in ("auto", "fem")
    ]
    space.write_rows("calibration_fits", rows)
    table = []
    for family in (*counts, "all"):
        line: Row = {"media": family}
        for method in ("auto", "fem"):
            chosen = [row for row in rows if row["method"] == method and family in ("all", row["media"])]
            line["fits"] = len(chosen)
            line[f"A* covered, {method}"] = f"{np.mean([row['A'] for row in chosen]):.1%}"
            line[f"u0 covered, {method}"] = f"{np.mean([row['u'] for row in chosen]):.1%}"
            line[f"warned, {method}"] = sum(bool(row["warnings"]) for row in chosen)
        table.append(line)
    space.publish("calibration", table)
