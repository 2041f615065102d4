"""Data sets that other people made. They are not part of jhomog; docs/benchmarks.md says where they come from."""

import csv
import time
from pathlib import Path

import numpy as np

import jhomog
from benchmarks.workspace import Row, Workspace
from jhomog.io.arrays import read_array
from jhomog.numerics.arrays import rms

WIDE_BOX = [(-500, 500)] * 2


def pumping_tests(folder: Path) -> list[jhomog.Experiment]:
    """Horkheimer Insel: u is the drawdown, and the pumped well's own reading is left out."""
    with (folder / "horkheim" / "horkheim_late_drawdown.csv").open() as file:
        rows = list(csv.reader(file))[1:]
    tests = []
    for name in dict.fromkeys(row[0] for row in rows):
        rate, x, y, radius, drawdown = np.array(
            [[row[k] for k in (1, 3, 4, 5, 7)] for row in rows if row[0] == name], float
        ).T
        points, away = np.column_stack([x, y]), radius > 0
        well = {"at": points[~away][0], "rate": rate[0]}
        tests.append(jhomog.Experiment(points[away], drawdown[away], wells=[well], offset="unknown", name=name))
    return tests


def aristoff_bangerth(folder: Path) -> tuple[jhomog.Problem, np.ndarray, np.ndarray]:
    """The problem, and the true log A at the middles of 64 x 64 cells."""
    table = np.loadtxt(folder / "aristoff_bangerth" / "z_hat.csv", delimiter=",", skiprows=1)
    problem = jhomog.Problem([(0, 1)] * 2, jhomog.Experiment(table[:, :2], table[:, 2], source=10))
    cells = np.loadtxt(folder / "aristoff_bangerth" / "theta_true_8x8.txt")
    return problem, problem.domain.midpoints(64), np.log(np.kron(cells, np.ones((8, 8)))).ravel()


def _horkheim(folder: Path, varies_with: list[str] | None) -> list[Row]:
    tests, kind = pumping_tests(folder), "constant" if varies_with == [] else "varying"
    fit = jhomog.fit(jhomog.Problem(WIDE_BOX, tests, varies_with=varies_with))
    places = np.array([[0.0, 0.0], [30.0, 0.0], [100.0, 0.0]])[: 1 if varies_with == [] else 3]
    bands = zip(places, fit.coefficient(places), *fit.coefficient_band(places), strict=True)
    rows = [
        {
            "measure": f"Horkheim, {kind}: A at x = {x:g} m, y = 0, in m2/s",
            "value": f"{a:.3g} ({low:.2g} to {high:.2g})",
        }
        for (x, _), a, low, high in bands
    ]
    errors = []
    for test in tests:
        others = jhomog.fit(
            jhomog.Problem(WIDE_BOX, [each for each in tests if each is not test], varies_with=varies_with)
        )
        errors.append(np.std(jhomog.solve(jhomog.Problem(WIDE_BOX, test), others)(test.points) - test.readings))
    listed = ", ".join(f"{test.name} {error:.2f}" for test, error in zip(tests, errors, strict=True))
    return [*rows, {"measure": f"Horkheim, {kind}: rms error of each test from the other three, in m", "value": listed}]


def _blocks(folder: Path) -> list[Row]:
    problem, points, truth = aristoff_bangerth(folder)
    fit = jhomog.fit(problem)
    value = f"{rms(np.log(fit.coefficient(points)) - truth):.3f}, by {fit.method} in {fit.summary['seconds']:.0f} s"
    return [{"measure": "Aristoff and Bangerth: rms error in log A", "value": value}]


def _fiberform(folder: Path) -> list[Row]:
    started = time.perf_counter()
    grey = read_array(folder / "fiberform" / "100_fiberform.tif")
    result = jhomog.homogenize(grey, bc="permeameter", phases={(0, 89): 1, (90, 255): 0}, axes=["x"])
    value = f"{result.tensor[0, 0]:.5f}, in {time.perf_counter() - started:.1f} s"
    return [{"measure": "FiberForm: conductivity along x (PuMA has 0.63415)", "value": value}]


def run(space: Workspace, folder: Path) -> None:
    rows = space.cached("fiberform", lambda: _fiberform(folder)) + space.cached("blocks", lambda: _blocks(folder))
    rows += space.cached("horkheim constant", lambda: _horkheim(folder, []))
    space.publish("public_data", rows + space.cached("horkheim varying", lambda: _horkheim(folder, None)))
