import ast
import doctest
import importlib
import subprocess
import sys
import types

import nbclient
import nbformat
import numpy as np
import pytest
from conftest import ROOT, error

import jhomog
from examples import make
from jhomog.runtime.compiling import cpu_options


def example(name):
    return jhomog.read_problem(ROOT / "examples" / name / "problem.toml")


def test_heated_wall_predicts_winter():
    fit, x = jhomog.fit(example("heated_wall")), np.linspace(0, 0.2, 21)
    share = 0.1 + 2.5 * x
    assert error(fit.coefficient(x), 1 / (share / 0.2 + (1 - share) / 1.4)) < 0.01
    resistance = 0.2 * (0.35 / 0.2 + 0.65 / 1.4)
    inner = jhomog.solve(jhomog.read_problem(ROOT / "examples/heated_wall/winter.toml", readings=False), fit)(0.0)
    assert inner == pytest.approx(21 - 31 / (1 / 8 + resistance + 1 / 25) / 8, abs=0.02)


def test_pumping_test_finds_the_lens():
    with pytest.warns(jhomog.JhomogWarning, match="not_identifiable"):
        fit = jhomog.fit(example("pumping_test"))
    places = [[8, 4], [-20, -15], [200, 0]]
    assert fit.coefficient(places)[:2] == pytest.approx([0.03, 0.01], rel=0.2)
    widths = np.diff(np.log(fit.coefficient_band(places)), axis=0)[0]
    assert widths[2] > 3 * widths[0]


def test_lagged_pipe_predicts_its_loss():
    service = jhomog.read_problem(ROOT / "examples/lagged_pipe/service.toml", readings=False)
    flow = jhomog.solve(service, jhomog.fit(example("lagged_pipe"))).flows["r_min"]
    exact = 2 * np.pi * 250 / (np.log(0.09 / 0.05) / 0.06 + np.log(0.15 / 0.09) / 0.04 + 1 / (25 * 0.15))
    assert flow["lo"] < exact < flow["hi"] < 1.01 * flow["lo"]


def test_river_aquifer():
    fit = jhomog.fit(example("river_aquifer"))
    points = fit.records[0].points
    assert error(fit.coefficient(points), make.valley(*points.T)) < 0.07
    assert fit.parameters["bed"]["lo"] < 1.2 < fit.parameters["bed"]["hi"]


@pytest.mark.parametrize(("name", "value", "storage"), [("recovery_test", 0.005, 3e-4), ("heating_curve", 110, 3.2e6)])
def test_the_logs(name, value, storage):
    fit = jhomog.fit(example(name))
    (lower, upper), found = fit.coefficient_band(0.1), fit.parameters["storage"]
    assert lower < value < upper < 1.02 * lower and found["lo"] < storage < found["hi"]


def test_anisotropic_plate():
    normal = np.array([np.cos(np.pi / 6), np.sin(np.pi / 6)])
    assert (
        error(
            jhomog.fit(example("anisotropic_plate"), method="fem").coefficient([0, 0]),
            20 * np.eye(2) - 8 * np.outer(normal, normal),
        )
        < 0.02
    )


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
def test_notebook(path, tmp_path, monkeypatch):
    monkeypatch.setenv("JAX_NUMPY_RANK_PROMOTION", "allow")
    options = cpu_options(quick_compile=True) | {"xla_backend_optimization_level": 0}
    monkeypatch.setenv("XLA_FLAGS", " ".join(f"--{name}={str(value).lower()}" for name, value in options.items()))
    notebook = nbformat.read(path, 4)
    stored = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in stored)
    assert not any(output.output_type == "error" or output.get("name") == "stderr" for output in stored)
    nbclient.NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    assert any("image/png" in str(output) for cell in notebook.cells for output in cell.get("outputs", []))


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("[1-4]*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_trains_in_single_precision_on_a_tpu(path):
    code = ast.parse("\n".join(cell.source for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"))
    (choice,) = (node for node in code.body if ast.unparse(node).startswith("precision ="))
    names = {"jax": types.SimpleNamespace(default_backend=lambda: "tpu")}
    exec(ast.unparse(choice), names)
    calls = [ast.unparse(node) for node in ast.walk(code) if isinstance(node, ast.Call)]
    training = [call for call in calls if call.startswith(("jhomog.fit(", "jhomog.trainer("))]
    assert names["precision"] == "float32" and training and all("precision=precision" in call for call in training)


@pytest.mark.parametrize("uploaded", [["jhomog-1-py3-none-any.whl"], ["project.zip"], []])
def test_the_first_cell_installs_an_upload_on_colab(uploaded, tmp_path, monkeypatch, capsys):
    (cell,) = {nbformat.read(path, 4).cells[1].source for path in (ROOT / "notebooks").glob("*.ipynb")}
    colab, commands = types.SimpleNamespace(files=types.SimpleNamespace(upload=lambda: dict.fromkeys(uploaded))), []
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, "google.colab", colab)
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    monkeypatch.setattr(subprocess, "check_call", commands.append)
    exec(cell, {})
    assert [command[-1] for command in commands] == [str(tmp_path / name) for name in uploaded]
    assert ("not installed yet" in capsys.readouterr().out) == (not uploaded)


def test_the_papers_examples():
    """4.1's u0 follows from its G-limit by quadrature, and each example's readings lie near its u0."""
    x = np.linspace(0, 1, 2001)
    slope = [np.cumsum(np.r_[0, (f[1:] + f[:-1]) / 4000]) for f in (2 / (1 + x**2), 2 * np.sin(np.pi * x) / (1 + x**2))]
    exact = (slope[0] * slope[1][-1] / slope[0][-1] - slope[1]) / np.pi
    assert error(jhomog.examples.locally_periodic().solution(x), exact) < 1e-5
    for name, gap in (
        ("locally_periodic", 0.01),
        ("oscillatory", 0.003),
        ("ergodic", 0.001),
        ("nonperiodic_2d", 0.001),
    ):
        example = getattr(jhomog.examples, name)()
        experiment = example.problem.experiments[0]
        assert error(experiment.readings, example.solution(experiment.points)) < gap
        assert example.recipe.width == example.settings["width"]
    noisy = jhomog.examples.nonperiodic_2d(noise=0.05, seed=3).problem.experiments[0].readings
    assert error(noisy, experiment.readings) == pytest.approx(0.05, rel=0.1)


@pytest.mark.parametrize(
    "name",
    ["fitting.api", "fitting.trainer", "prediction.forward", "prediction.synthetic", "recipes", "examples"]
    + ["pinn.residual", "pinn.constraint", "report.digits"]
    + [f"homogenization.{name}" for name in ("voxels", "cell_problem", "ergodic")],
)
def test_docstrings(name):
    result = doctest.testmod(importlib.import_module(f"jhomog.{name}"))
    assert result.attempted
    assert not result.failed
