import ast
import gc
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings
from scipy import special

import jhomog
from jhomog.cli import main
from jhomog.fem.mesh import Mesh
from jhomog.fem.model import MeshModel
from jhomog.numerics.grid import Grid
from jhomog.problem.parameters import ParameterLayout


def quick_flags():
    """XLA's flags for the least optimization, since the tests train for far less time than they compile.

    Which flags exist depends on the version. XLA reads them only once, so another process has to find that out.
    """
    script = "from jhomog.runtime.compiling import cpu_options; print(cpu_options(quick_compile=True))"
    options = ast.literal_eval(subprocess.check_output([sys.executable, "-c", script], text=True))
    options["xla_backend_optimization_level"] = 0
    return " ".join(f"--{name}={str(value).lower()}" for name, value in options.items())


# The workers, and the commands that they start, inherit these settings and share one compilation cache.
if "PYTEST_XDIST_WORKER" not in os.environ:
    _cache = tempfile.TemporaryDirectory(prefix="jhomog-tests-")
    os.environ["JAX_COMPILATION_CACHE_DIR"] = _cache.name
    os.environ["XLA_FLAGS"] = f"{quick_flags()} {os.environ.get('XLA_FLAGS', '')}"
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
os.environ["JAX_NUMPY_RANK_PROMOTION"] = "raise"
os.environ["OPENBLAS_NUM_THREADS"] = "1"
# Many tests start Python again, and each would otherwise compile all of JAX's source.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
# With these, glibc reuses the memory of large arrays instead of asking the system for fresh pages each time.
os.environ["MALLOC_MMAP_THRESHOLD_"], os.environ["MALLOC_TRIM_THRESHOLD_"] = str(2**25), str(2**30)
gc.set_threshold(200_000, 20, 20)  # Tracing makes millions of objects, and hardly any of them is garbage.

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=100, database=None)
settings.load_profile("seeded")

SMALL = {"depth": 2, "width": 10, "coefficient_depth": 1, "coefficient_width": 6, "points": 50}
"""Tests that train these networks on `rod()`, with 2 restarts and batches of 32, share their compiled programs."""
COARSE = pytest.mark.filterwarnings("ignore:under_resolved")
"""For tests that choose a coarse mesh or image on purpose."""
RADIAL = {"r": [0, 100], "open": True}
ROOT = Path(__file__).parent.parent


def pytest_collection_modifyitems(items):
    """The longest tests go first, so that no worker is left alone with one at the end."""
    items.sort(key=lambda item: item.path.stem not in ("test_traced_default", "test_trainer", "test_checkpoints"))


def blocks(page, language):
    """The blocks of code in one language on a page of the manual."""
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


def error(estimate, truth):
    assert np.shape(estimate) == np.shape(truth)
    return np.linalg.norm(estimate - truth) / np.linalg.norm(truth)


def jacobian_gap(problem):
    """How far the mesh's Jacobian lies from central differences, along a random direction at a random point."""
    axes = tuple(np.linspace(*pair, 4) for pair in problem.domain.bounds)
    layout, random = ParameterLayout(problem, Grid(axes, 3)), np.random.default_rng(0)
    model = MeshModel(layout, Mesh(problem.domain.axes(7), 2))
    at, direction = layout.start + 0.2 * random.normal(size=layout.size), random.normal(size=layout.size)
    up, down = (model.solve(at + sign * 1e-4 * direction).linearize()[0][:, -1] for sign in (1, -1))
    return error(model.solve(at).linearize()[0][:, :-1] @ direction, (down - up) / 2e-4)


def theis(r, t, transmissivity=460, storage=2e-4, rate=788):
    with np.errstate(divide="ignore"):
        return (
            rate / (4 * np.pi * transmissivity) * special.exp1(r**2 * storage / (4 * transmissivity * np.maximum(t, 0)))
        )


def rod_solution(x):
    """-((1 + x) u')' = 1 with u(0) = u(1) = 0."""
    return np.log1p(x) / np.log(2) - x


def rod(noise=0.01, draw=0, count=80, stated=None, **changes):
    x = np.arange(1, count + 1) / (count + 1)
    readings = rod_solution(x) + noise * 0.06 * np.random.default_rng(draw).normal(size=count)
    return jhomog.Problem((0, 1), jhomog.Experiment(x, readings, **{"source": 1, "noise": stated, **changes}))


@pytest.fixture(scope="session")
def rod_fit():
    return jhomog.fit(rod())


@pytest.fixture
def rod_file(tmp_path):
    setup = rod().setups[0]
    np.savetxt(
        tmp_path / "readings.csv",
        np.column_stack([setup.points, setup.readings]),
        delimiter=",",
        header="x,u",
        comments="",
    )
    (tmp_path / "problem.toml").write_text(
        '[domain]\nx = [0, 1]\n\n[[experiment]]\ndata = "readings.csv"\nsource = 1\n'
    )
    (tmp_path / "points.csv").write_text("x\n0\n0.25\n0.5\n1\n")
    return tmp_path / "problem.toml"


@pytest.fixture
def read_experiment(tmp_path):
    """Write an experiment with these keys and CSV files, and read it as a problem."""

    def problem(keys, storage="storage = 1", **files):
        for name, text in files.items():
            (tmp_path / f"{name}.csv").write_text(text, encoding="utf-8")
        data = "" if "data" in keys else 'data = "log.csv"'
        (tmp_path / "problem.toml").write_text(
            f"domain.x = [0, 1]\n[coefficient]\n{storage}\n[[experiment]]\n{data}\n{keys}"
        )
        return jhomog.read_problem(tmp_path / "problem.toml")

    return problem


@pytest.fixture
def command(capsys):
    """Run `jhomog` in this process, for (status, output, errors)."""

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return (stop.value.code, *capsys.readouterr())

    return run


@pytest.fixture(scope="session")
def shared():
    folder = ROOT.parent / "shared"
    if not (folder / "cases").is_dir():
        pytest.skip("the reference cases and public data are not beside this checkout")
    return folder
