"""Measure how the time and the memory of a compiled fit grow with the numbers of readings and of restarts."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

import jhomog
from benchmarks import isolated
from benchmarks.media import EXAMPLES
from benchmarks.workspace import Workspace


def _fit(name: str, readings: int, restarts: int) -> Callable[[], Any]:
    example = EXAMPLES[name]
    forward = example.problem()
    sensors = forward.domain.from_unit(np.random.default_rng(0).uniform(-1, 1, (readings, len(example.domain))))
    problem = jhomog.synthesize(forward, example.known.limit, sensors=sensors, noise=0.05)
    return lambda: jhomog.fit(problem, restarts=restarts, method="pinn")


def run(space: Workspace) -> None:
    jobs = [("locally_periodic", count, 4) for count in (160, 1000, 10_000, 100_000)]
    jobs += [("locally_periodic", 160, restarts) for restarts in (16, 64)]
    jobs += [("nonperiodic_2d", count, 4) for count in (1600, 100_000)]
    rows = [
        dict(zip(("example", "readings", "restarts"), job, strict=True))
        | space.cached(
            ["scaling", job], functools.partial(isolated.measure, _fit, *job, repeats=3 if "2d" not in job[0] else 2)
        )
        for job in jobs[: 2 if space.quick else None]
    ]
    space.publish("scaling", rows)
