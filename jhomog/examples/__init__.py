"""The four examples of Park and Zhu, with their true fields and the recipes of their Table 1.

Each function takes `noise`, the standard deviation of Gaussian noise as a share of the root mean square of the exact
readings, and its `seed`. Nothing that fits imports this package.

>>> example = locally_periodic(noise=0.01)
>>> example.problem
Problem(x in [0, 1]; scalar coefficient; readings [160])
>>> float(example.coefficient(1.0)), example.settings["epochs"]
(1.0, 40000)
"""

from pathlib import Path
from typing import Any

import numpy as np

from jhomog.examples import media
from jhomog.examples.example import Example
from jhomog.problem.experiment import Experiment
from jhomog.problem.problem import Problem

__all__ = ["ergodic", "locally_periodic", "nonperiodic_2d", "oscillatory"]


def locally_periodic(noise: float = 0.0, seed: Any = 0) -> Example:
    """Example 4.1: periodic layers under a slow trend, with 160 readings at eps = 1/128."""
    problem = Problem((0, 1), Experiment(source="cos(pi*x)"))
    settings = _table_1((3, 30), (3, 30), 1e-3, 40_000, 64, 190)
    return Example(media.locally_periodic, media.locally_periodic_limit, 2.0**-7, settings, problem, 160, noise, seed)


def oscillatory(noise: float = 0.0, seed: Any = 0) -> Example:
    """Example 4.2: a heavily oscillating medium with no period, with 160 readings at eps = 1/128."""
    problem = Problem((0, 1), Experiment(source="3 + sin(x)"))
    settings = _table_1((3, 50), (3, 50), 1e-4, 80_000, 64, 190)
    return Example(media.oscillatory, media.oscillatory_limit, 2.0**-7, settings, problem, 160, noise, seed)


def nonperiodic_2d(noise: float = 0.0, seed: Any = 0) -> Example:
    """Example 4.3: cells that get thinner with height, with 40 x 40 readings at eps = 1/128."""
    problem = Problem([(1, 2), (1, 2)], Experiment(source=1), kind="diagonal", varies_with=["y"])
    settings = _table_1((2, 40), (4, 45), 1e-3, 100_000, 200, 1600)
    return Example(media.nonperiodic, media.nonperiodic_limit, 2.0**-7, settings, problem, 40, noise, seed, _stored_2d)


def ergodic(noise: float = 0.0, seed: Any = 0) -> Example:
    """Example 4.4: one realization of a random medium, with 160 readings at eps = 1/1024."""
    problem = Problem((0, 1), Experiment(source=1))
    settings = _table_1((2, 10), (3, 30), 1e-3, 60_000, 64, 180)
    return Example(media.random, media.random_limit, 2.0**-10, settings, problem, 160, noise, seed)


def _stored_2d() -> np.ndarray:
    """The solve on 8000 x 8000 cells takes a minute and 4 GB. The project's examples/make.py writes this file."""
    return np.load(Path(__file__).with_name("nonperiodic_2d.npy"), allow_pickle=False)


def _table_1(
    coefficient: tuple[int, int], solution: tuple[int, int], rate: float, epochs: int, batch: int, points: int
) -> dict[str, Any]:
    sizes = dict(zip(("coefficient_depth", "coefficient_width", "depth", "width"), coefficient + solution, strict=True))
    return {**sizes, "rate": rate, "epochs": epochs, "batch_size": batch, "points": points}
