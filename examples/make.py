"""Make the examples' readings with jhomog's own solver: `python examples/make.py`."""

import functools
import shutil
import tempfile
import tomllib
from pathlib import Path
from typing import Any

import numpy as np

import jhomog

HERE = Path(__file__).parent
CONSTANTS = {
    "lagged_pipe": {'h = "unknown"': "h = 8"},
    "river_aquifer": {"guess = 0.5": "guess = 1.2"},
    "recovery_test": {'storage = "unknown"': "storage = 3e-4"},
    "heating_curve": {'storage = "unknown"': "storage = 3.2e6", 'h = "unknown"': "h = 5000"},
}


def wall(x: np.ndarray) -> np.ndarray:
    """Return A for layers of 1.4 and 0.2 W/(m K) with a period of 0.25 mm. The latter's share rises from 10% to 60%."""
    return np.where(x / 2.5e-4 % 1 < 0.1 + 2.5 * x, 0.2, 1.4)


def aquifer(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return a transmissivity of 0.01 m2/s, with a gravel lens of three times that."""
    return 0.01 * 3 ** np.exp(-((x - 8) ** 2 + (y - 4) ** 2) / 15**2)


def plate(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return A for layers with a period of 1 mm, whose normal is 30 degrees from x.

    The G-limit is 12 W/(m K) across the layers, and 20 along them.
    """
    return 20 * (1 + 0.8 * np.sin(2 * np.pi * (np.cos(np.pi / 6) * x + np.sin(np.pi / 6) * y) / 1e-3))


def valley(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return a transmissivity of 150 m2/day at the valley's sides, and up to 450 in the gravels along its middle."""
    return 150 * 3 ** np.exp(-(((x - 900 - 0.2 * y) / 600) ** 2))


def stated(name: str) -> jhomog.Problem:
    """Return the example's problem, with the true value in place of each constant that it estimates."""
    text = (HERE / name / "problem.toml").read_text()
    for estimated, true in CONSTANTS.get(name, {}).items():
        text = text.replace(estimated, true)
    with tempfile.TemporaryDirectory() as scratch:
        path = shutil.copytree(HERE / name, Path(scratch) / name) / "problem.toml"
        path.write_text(text)
        return jhomog.read_problem(path, readings=False)


def write(
    name: str, medium: Any, sensors: np.ndarray, noise: float, header: str, resolution: int | None = None
) -> None:
    path, random = HERE / name / "problem.toml", np.random.default_rng(0)
    problem = stated(name)
    sensors = sensors[problem.domain.holds(sensors.reshape(len(sensors), -1))]
    for index, entry in enumerate(tomllib.loads(path.read_text())["experiment"]):
        exact = jhomog.solve(problem, medium, experiment=index, resolution=resolution)(sensors)
        table = np.column_stack([sensors, exact + noise * random.normal(size=len(exact))])
        formats = ["%g"] * table[0, 1:].size + ["%.3f"]
        np.savetxt(path.with_name(entry["data"]), table, formats, ",", header=header, comments="", encoding="utf-8")


def logged(name: str, value: float, places: list[float], times: np.ndarray, noise: float) -> np.ndarray:
    """Return logs as (sensor, time), with noise and a random walk that grows to about the size of that noise."""
    u, random = jhomog.solve(stated(name), value, times=times), np.random.default_rng(0)
    white, steps = random.normal(size=(2, len(places), len(times)))
    return np.array([u(place, times) for place in places]) + noise * (white + steps.cumsum(axis=1) / len(times) ** 0.5)


def write_logs() -> None:
    times = np.arange(120, 16 * 3600 + 1, 120)
    stamps = [str(each).replace("T", " ") for each in np.datetime64("2024-05-14T18:00:00") + times]
    for name, values in zip(("P1", "P2"), logged("recovery_test", 0.005, [25, 80], times, 0.003), strict=True):
        rows = "".join(f"{stamp},{value:.3f}\n" for stamp, value in zip(stamps, values, strict=True))
        (HERE / "recovery_test" / f"{name}.csv").write_text("Timestamp,drawdown [m]\n" + rows, encoding="utf-8")
    times = np.arange(0, 1201, 4)
    table = np.column_stack([times, logged("heating_curve", 110, [0.01, 0.04, 0.08, 0.14], times, 0.05).T])
    header, formats = "time [s]," + ",".join(f"TC{k} [°C]" for k in range(1, 5)), ["%d"] + ["%.2f"] * 4
    np.savetxt(HERE / "heating_curve" / "log.csv", table, formats, ",", header=header, comments="", encoding="utf-8")


def write_paper() -> None:
    """Write the exact readings of the paper's four examples. Those in 2D take a minute and 4 GB."""
    for name in ("locally_periodic", "oscillatory", "ergodic", "nonperiodic_2d"):
        example = getattr(jhomog.examples, name)()
        problem = example.problem
        points, readings = problem.experiments[0].points, problem.experiments[0].readings
        if problem.domain.dimension == 2:
            readings = jhomog.solve(problem, functools.partial(example.medium, eps=example.eps), resolution=8000)(
                points
            )
        header = ",".join([*problem.domain.names, "u"])
        table = np.column_stack([points, readings])
        np.savetxt(HERE / name / "readings.csv", table, "%.17g", ",", header=header, comments="")


if __name__ == "__main__":
    scatter = np.random.default_rng(1)
    write("heated_wall", wall, np.linspace(0, 0.2, 41), 0.05, "x [m],T [°C]")
    write("pumping_test", aquifer, scatter.uniform(-30, 30, (24, 2)).round(1), 0.005, "x [m],y [m],drawdown [m]")
    write("anisotropic_plate", plate, scatter.uniform(0.003, 0.097, (60, 2)).round(4), 0.05, "x [m],y [m],T [K]", 2048)
    write("lagged_pipe", "where(r < 0.09, 0.06, 0.04)", np.linspace(0.05, 0.15, 11), 0.1, "r [m],T [°C]")
    write(
        "river_aquifer",
        valley,
        scatter.uniform([-200, 0], [2100, 2500], (110, 2)).round(),
        0.01,
        "x [m],y [m],head [m]",
    )
    write_logs()
    write_paper()
