"""Check that the 95% bands cover the truth without being wide, and that correctly stated problems raise no warning."""

import collections
import functools

import numpy as np
from tqdm import tqdm

import jhomog
from benchmarks import hard_to_mesh
from benchmarks.media import EXAMPLES
from benchmarks.trials import FAMILIES, Trial
from benchmarks.workspace import Row, Workspace, band_scores

_LEVELS = (0.01, 0.03, 0.05)
_POINTS = {1: (200, 4000), 2: (25, 32), 3: (8, 8)}
"""For each dimension, the points at which the bands are checked and the quadratic cells of the true u0, per axis."""


def _example(name: str, draw: int) -> Trial:
    example = getattr(jhomog.examples, name)(_LEVELS[draw % 3], 100 + draw)  # The accuracy studies use other seeds.
    return Trial(example.problem, example.limit)


_ALL = (
    {each.section: (functools.partial(_example, name), 6 if "2d" in name else 30) for name, each in EXAMPLES.items()}
    | FAMILIES
    | hard_to_mesh.FAMILIES
)


def _measure(family: str, draw: int) -> Row:
    problem, limit, constants, stated, exact = _ALL[family][0](draw)
    count, cells = _POINTS[problem.domain.dimension]
    grid = problem.domain.midpoints(count)
    coefficient = limit(*grid.T)
    solution = exact(*grid.T) if exact else jhomog.solve(stated or problem, limit, resolution=cells, degree=2)(grid)
    # `auto` switches to the mesh for grains, but finds faint ones only after a round of training the networks.
    # That round is slow with several experiments, so those problems go to the mesh at once.
    fit = jhomog.fit(problem, method="fem" if len(problem.experiments) > 1 else "auto")
    learned, (low, high), (bottom, top) = fit.coefficient(grid), fit.coefficient_band(grid), fit.solution_band(grid)
    return {
        "media": family,
        "draw": draw,
        "method": fit.method,
        **band_scores(*np.log([coefficient, learned, low, high])),
        "u": np.mean((bottom <= solution) & (solution <= top)),
        "constants": [
            bool(fit.parameters[k]["lo"] <= v <= fit.parameters[k]["hi"]) for k, v in (constants or {}).items()
        ],
        "overshoot": max(learned.max() / coefficient.max(), coefficient.min() / learned.min()),
        "warnings": " ".join(dict.fromkeys(warning.code for warning in fit.warnings)),
    }


def _line(family: str, rows: list[Row]) -> Row:
    warned = collections.Counter(code for row in rows for code in row["warnings"].split())
    constants = [held for row in rows for held in row["constants"]]
    return {
        "media": family,
        "fits": len(rows),
        "by the mesh": sum(row["method"] == "fem" for row in rows),
        **{name: f"{np.median([row[name] for row in rows]):.2g}" for name in ("error", "half band")},
        "score": f"{np.mean([row['score'] for row in rows]):.2g}",
        "A* covered": f"{np.mean([row['covered'] for row in rows]):.1%}",
        "u0 covered": f"{np.mean([row['u'] for row in rows]):.1%}",
        "constants covered": f"{np.mean(constants):.1%}" if constants else "",
        "greatest overshoot": f"{max(row['overshoot'] for row in rows):.2f}",
        "warned": ", ".join(f"{count} {code}" for code, count in warned.items()),
    }


def run(space: Workspace) -> None:
    jobs = [(family, draw) for family, (_, count) in _ALL.items() for draw in range(count)[:: 6 if space.quick else 1]]
    rows = [space.cached(["calibration", *job], functools.partial(_measure, *job)) for job in tqdm(jobs, "calibration")]
    space.write_rows("calibration_fits", rows)
    space.publish("calibration", [_line(family, [row for row in rows if row["media"] == family]) for family in _ALL])
