"""Fit data sets that other people made. They are not part of jhomog, and docs/benchmarks.md gives their sources."""

import csv
import time
from pathlib import Path
from typing import Any

import numpy as np

import jhomog
from benchmarks.workspace import Row, Workspace
from jhomog.io.arrays import read_array
from jhomog.numerics.arrays import rms

OPEN_SITE = {"x": (-20, 20), "y": (-20, 20), "open": True}


def pumping_tests(folder: Path) -> list[jhomog.Experiment]:
    """Return the pumping tests of Horkheimer Insel. u is the drawdown, and the pumped well's reading is left out."""
    with (folder / "horkheim" / "horkheim_late_drawdown.csv").open() as file:
        rows = list(csv.reader(file))[1:]
    tests = []
    for name in dict.fromkeys(row[0] for row in rows):
        rate, x, y, radius, drawdown = np.array(
            [[row[k] for k in (1, 3, 4, 5, 7)] for row in rows if row[0] == name], float
        ).T
        points, away = np.column_stack([x, y]), radius > 0
        well = {"at": points[~away][0], "rate": rate[0]}
        tests.append(jhomog.Experiment(points[away], drawdown[away], wells=[well], name=name))
    return tests


def aristoff_bangerth(folder: Path) -> tuple[jhomog.Problem, np.ndarray, np.ndarray]:
    """Return Aristoff and Bangerth's problem, the centres of 64 x 64 cells, and the true log A at those centres."""
    table = np.loadtxt(folder / "aristoff_bangerth" / "z_hat.csv", delimiter=",", skiprows=1)
    problem = jhomog.Problem([(0, 1)] * 2, jhomog.Experiment(table[:, :2], table[:, 2], source=10))
    cells = np.loadtxt(folder / "aristoff_bangerth" / "theta_true_8x8.txt")
    return problem, problem.domain.midpoints(64), np.log(np.kron(cells, np.ones((8, 8)))).ravel()


def dalem(folder: Path, domain: dict[str, Any]) -> jhomog.Problem:
    """Return the Dalem test as a steady problem with an unknown leakage, from each piezometer's last drawdown."""
    table = np.loadtxt(folder / "pumping_tests" / "dalem.csv", delimiter=",", skiprows=1, usecols=(1, 2, 3))
    r, _, drawdown = table[table[:, 1] == table[:, 1].max()].T
    along = [1] if "r" in domain else [1, 0]
    well, leakage = {"at": [0] * len(along), "rate": 761}, {"h": "unknown", "ambient": 0}
    test = jhomog.Experiment(np.outer(r, along), drawdown, wells=[well], exchange=leakage)
    return jhomog.Problem(domain | {"open": True}, test, varies_with=[])


def freyberg(folder: Path, points: np.ndarray, heads: np.ndarray, **form: Any) -> jhomog.Problem:
    """Return the Freyberg aquifer, with its outline, wells and river, and with these `heads` at the `points`.

    The original model fixes the head in ten cells. Here those heads are stated on the boundary just south of them.
    """
    outline, wells, river, cells = (
        np.loadtxt(folder / "freyberg" / f"{name}.csv", delimiter=",", skiprows=1)
        for name in ("outline", "wells", "river", "cells")
    )
    fixed = cells[cells[:, 4] == 1]
    south = {"where": "y < 1", "value": lambda x, y: np.interp(x, fixed[:, 2], fixed[:, 8])}
    stage = np.polynomial.Polynomial.fit(river[:, 1], river[:, 2], 1)
    experiment = jhomog.Experiment(
        points,
        heads,
        source=1.6e-9,
        boundary={"south": south, "default": {"flux": 0}},
        wells=[{"at": well[:2], "rate": well[2]} for well in wells],
        exchange={"h": 0.05 / 250, "ambient": lambda x, y: stage(y), "along": [[3625, 0], [3625, 10_000]]},
    )
    outer, hole = (outline[outline[:, 0] == ring, 1:] for ring in (0, 1))
    return jhomog.Problem({"polygon": outer, "holes": [hole]}, experiment, **form)


def _horkheim(folder: Path, varies_with: list[str] | None) -> list[Row]:
    tests, kind = pumping_tests(folder), "constant" if varies_with == [] else "varying"
    fit = jhomog.fit(jhomog.Problem(OPEN_SITE, tests, varies_with=varies_with))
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
            jhomog.Problem(OPEN_SITE, [each for each in tests if each is not test], varies_with=varies_with)
        )
        errors.append(np.std(jhomog.solve(jhomog.Problem(OPEN_SITE, test), others)(test.points) - test.readings))
    listed = ", ".join(f"{test.name} {error:.2f}" for test, error in zip(tests, errors, strict=True))
    return [*rows, {"measure": f"Horkheim, {kind}: rms error of each test from the other three, in m", "value": listed}]


def _dalem(folder: Path) -> list[Row]:
    table = jhomog.fit(dalem(folder, {"r": (0, 150)})).table(30.0)
    value = "{:.0f} ({:.0f} to {:.0f})".format(*(table[name][0] for name in ("A", "A_lo", "A_hi")))
    return [{"measure": "Dalem, last drawdowns: A in m2/day (De Glee's fit has 1645)", "value": value}]


def freyberg_fit(folder: Path, smallest_feature: float | None) -> tuple[float, float, float]:
    """Fit the heads of 60 cells without a well, with 0.05 m of noise.

    It returns the rms error in log A, the share of the cells whose true A lies in the band, and the seconds.
    """
    cells, random = np.loadtxt(folder / "freyberg" / "cells.csv", delimiter=",", skiprows=1), np.random.default_rng(0)
    points, truth = cells[:, 2:4], cells[:, 9]
    wells = freyberg(folder, cells[:1, 2:4], cells[:1, 8]).setups[0].well_points
    read = random.choice(np.flatnonzero((points[:, None] != wells).any(axis=2).all(axis=1)), 60, replace=False)
    heads = cells[read, 8] + random.normal(0, 0.05, 60)
    fit = jhomog.fit(freyberg(folder, points[read], heads, smallest_feature=smallest_feature))
    lower, upper = fit.coefficient_band(points)
    error, held = rms(np.log(fit.coefficient(points) / truth)), np.mean((lower < truth) & (truth < upper))
    return error, float(held), fit.summary["seconds"]


def _freyberg(folder: Path, smallest_feature: float | None) -> list[Row]:
    error, held, seconds = freyberg_fit(folder, smallest_feature)
    measure = f"Freyberg, smallest_feature = {smallest_feature}: rms error in log A, and the cells in the band"
    return [{"measure": measure, "value": f"{error:.2f}, {held:.0%}, in {seconds:.1f} s"}]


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
    rows += _dalem(folder) + _freyberg(folder, None) + _freyberg(folder, 0)
    rows += space.cached("horkheim constant", lambda: _horkheim(folder, []))
    space.publish("public_data", rows + space.cached("horkheim varying", lambda: _horkheim(folder, None)))
