"""Measure fits to readings over time: a varying transmissivity from several pumping tests, and very long logs."""

import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

import jhomog
from benchmarks import isolated
from benchmarks.workspace import Row, Workspace
from jhomog.numerics.arrays import rms
from jhomog.problem.problem import restated

SITE = {"x": (-50, 50), "y": (-50, 50), "open": True}


def transmissivity(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return the true transmissivity in m2/s. The aquifer has one lens of gravel and one of silt."""
    return 0.01 * 4 ** (
        np.exp(-((x - 12) ** 2 + (y - 8) ** 2) / 18**2) - np.exp(-((x + 18) ** 2 + (y + 15) ** 2) / 20**2)
    )


def cross_well_tests() -> jhomog.Problem:
    """Four wells are pumped in turn for 3 hours, and 12 others are read 60 times each, with 1% noise."""
    pumps = [[-30, -25], [28, -30], [30, 27], [-27, 30]]
    forward = jhomog.Problem(SITE, [jhomog.Experiment(wells=[{"at": at, "rate": 0.02}]) for at in pumps], storage=1e-3)
    sensors = np.array([(x, y) for x in (-36, -12, 12, 36) for y in (-36, 0, 36)]) + np.random.default_rng(0).uniform(
        -6, 6, (12, 2)
    )
    times = np.geomspace(10, 10_800, 60)
    made = jhomog.synthesize(forward, transmissivity, sensors=sensors, times=times, noise=0.01)
    return restated(made, storage="unknown")


def last_readings(problem: jhomog.Problem) -> jhomog.Problem:
    last = [replace(each, window=[each.times.max()] * 2) for each in problem.experiments]
    return restated(problem, last, storage=None)


def _tomography(problem: jhomog.Problem) -> Callable[[], Row]:
    def call() -> Row:
        fit, points = jhomog.fit(problem), np.random.default_rng(1).uniform(-40, 40, (500, 2))
        (lower, upper), truth = fit.coefficient_band(points), transmissivity(*points.T)
        return {
            "error": rms(np.log(fit.coefficient(points) / truth)),
            "covered": np.mean((lower < truth) & (truth < upper)),
        }

    return call


def _long_log(count: int) -> Callable[[], Row]:
    heated = jhomog.Experiment(boundary={"x_min": {"flux": 1}, "x_max": 0})
    forward = jhomog.Problem((0, 1), heated, varies_with=[], storage=1)
    made = jhomog.synthesize(forward, 2, sensors=5, times=np.linspace(0, 1, count // 5), noise=0.01)
    return lambda: {"error": abs(np.log(jhomog.fit(restated(made, storage="unknown")).coefficient(0.5) / 2))}


def _cross_well_rows() -> list[Row]:
    problem = cross_well_tests()
    cases = {"whole logs": problem, "last readings": last_readings(problem)}
    return [{"fit": f"four tests, {name}"} | isolated.measure(_tomography, each) for name, each in cases.items()]


def run(space: Workspace) -> None:
    rows = [] if space.quick else space.cached("cross-well tests", _cross_well_rows)
    for count in (100_000, 1_000_000):
        measured = space.cached(["long log", count], functools.partial(isolated.measure, _long_log, count, repeats=2))
        rows.append({"fit": f"a bar, {count:,} readings"} | measured)
    space.publish("logs", rows)
