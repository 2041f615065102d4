"""Compare the band from designed sensors with its forecast, and with the bands from a grid and from random layouts."""

import functools
import time
import warnings
from typing import Any

import numpy as np

import jhomog
from benchmarks.trials import smooth_medium
from benchmarks.workspace import Row, Workspace

_NOISE = 3e-4
_PRIOR = {"spread": 0.3, "length": 0.4, "smoothness": 2.5}
_GRID = np.array([(x, y) for x in (0.2, 0.4, 0.6, 0.8) for y in (0.25, 0.5, 0.75)])


def _plate(prior: Any, points: Any = None, readings: Any = None) -> jhomog.Problem:
    return jhomog.Problem([(0, 1)] * 2, jhomog.Experiment(points, readings, source=1, noise=_NOISE), prior=prior)


def _fitted(prior: Any, draw: int, points: np.ndarray) -> tuple[jhomog.Fit, float]:
    """Fit readings at these points, and return the fit and the root mean square of its half band in log A."""
    readings = jhomog.solve(_plate(None), smooth_medium(draw, 2))(points)
    readings += _NOISE * np.random.default_rng([draw, 30]).normal(size=len(points))
    with warnings.catch_warnings(action="ignore"):  # Fits warn that so few sensors cannot determine the corners.
        fit = jhomog.fit(_plate(prior, points, readings), method="fem")
    lower, upper = fit.coefficient_band(fit.chosen.domain.midpoints(21))
    return fit, float(np.sqrt(np.mean(np.log(upper / lower) ** 2)) / 2)


def _measure(prior: Any, earlier: int, draw: int, layouts: int) -> Row:
    random, plate = np.random.default_rng([draw, 31]), _plate(prior)
    old = random.uniform(size=(earlier, 2))
    known, started = _fitted(prior, draw, old)[0] if earlier else 1.0, time.perf_counter()
    found = jhomog.design(plate, known, add=12, candidates=plate.domain.midpoints(20))
    seconds, randoms = time.perf_counter() - started, random.uniform(size=(layouts, 12, 2))
    best = min(randoms, key=lambda each: jhomog.design(plate, known, add=12, candidates=each)["band"][-1])
    new = {"designed": np.column_stack([found["x"], found["y"]]), "grid": _GRID, "best random": best}
    bands = {name: _fitted(prior, draw, np.vstack([old, points]))[1] for name, points in new.items()}
    case = {"prior": "stated" if prior else "estimated", "earlier sensors": earlier}
    return case | {"forecast": found["band"][-1], **bands, "seconds": seconds}


def run(space: Workspace) -> None:
    jobs = [(prior, earlier, 10, 3 if space.quick else 100) for prior in (_PRIOR, None) for earlier in (0, 40)]
    space.publish("design", [space.cached(["design", job], functools.partial(_measure, *job)) for job in jobs])
