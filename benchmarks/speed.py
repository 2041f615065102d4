"""Time the whole command `jhomog fit`, and compare it with that of another version of jhomog."""

import functools
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

import jhomog
from benchmarks import public_data
from benchmarks.commands import CHECKOUT, Command, time_fits, write_problem
from benchmarks.workspace import Row, Workspace

_PINN = ("--method", "pinn")


def _many_experiments() -> jhomog.Problem:
    """Return a 1D problem with 100 experiments. Each has its own source, and 30 sensors with 1% noise."""
    random, experiments = np.random.default_rng(0), []
    for _ in range(100):
        source, x = f"1 + {random.uniform(-1, 1):.3f} * sin({random.uniform(1, 6):.3f} * x)", random.uniform(size=30)
        u = jhomog.solve(jhomog.Problem((0, 1), jhomog.Experiment(source=source)), "1 + 0.5 * sin(4 * x)")(x)
        experiments.append(jhomog.Experiment(x, u + 0.01 * u.std() * random.normal(size=len(x)), source=source))
    return jhomog.Problem((0, 1), experiments)


def _compare(make: Callable[[], jhomog.Problem] | str, options: tuple[str, ...], against: Path | None) -> Row:
    """Time a fit against the checkout `against`, or against the mesh engine if that is None.

    `make` is a function that returns the problem, or the name of a folder under examples/.
    """
    with tempfile.TemporaryDirectory() as folder:
        if isinstance(make, str):
            problem = CHECKOUT / "examples" / make / "problem.toml"
        else:
            problem = write_problem(make(), Path(folder))
        other = Command(options, against) if against else Command(("--method", "fem"))
        ours, rival = time_fits(problem, Command(options), other)
    first, repeated = "first command, s", "repeated command, s"
    theirs = {"rival": "the other version" if against else "the mesh", "its first": rival[first]}
    return ours | theirs | {"its repeated": rival[repeated], "ratio": ours[repeated] / rival[repeated]}


def run(space: Workspace, against: Path | None, data: Path | None) -> None:
    """Time each case. `against` is a checkout of the other version, which runs in this Python environment."""
    cases: dict[str, tuple[Callable[[], jhomog.Problem] | str, tuple[str, ...], Path | None]] = {
        "4.1, no noise": (lambda: jhomog.examples.locally_periodic().problem, (), against),
        "4.3, no noise": (lambda: jhomog.examples.nonperiodic_2d().problem, _PINN, against),
        "4.3, 5% noise": (lambda: jhomog.examples.nonperiodic_2d(0.05).problem, _PINN, against),
        "anisotropic_plate": ("anisotropic_plate", _PINN, against),
        "pumping_test": ("pumping_test", (), against),
        "recovery_test": ("recovery_test", (), against),
        "100 experiments in 1D": (_many_experiments, (), None),
    }
    if data:
        cases["Aristoff and Bangerth"] = (lambda: public_data.aristoff_bangerth(data)[0], (), against)
    rows = [
        {"problem": name, "options": " ".join(case[1])}
        | space.cached(["speed", name, str(case[2])], functools.partial(_compare, *case))
        for name, case in list(cases.items())[: 1 if space.quick else None]
    ]
    space.publish("speed", rows)
