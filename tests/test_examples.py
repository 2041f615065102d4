import doctest
import importlib

import nbclient
import nbformat
import numpy as np
import pytest
from conftest import ROOT, error

import jhomog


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
    notebook = nbformat.read(path, 4)
    assert not any(cell.get("outputs") for cell in notebook.cells)
    nbclient.NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    assert any("image/png" in str(output) for cell in notebook.cells for output in cell.get("outputs", []))


@pytest.mark.parametrize(
    "name",
    ["fitting.api", "fitting.trainer", "prediction.forward", "prediction.synthetic", "recipes", "examples"]
    + ["pinn.residual", "pinn.constraint"]
    + [f"homogenization.{name}" for name in ("voxels", "cell_problem", "ergodic")],
)
def test_docstrings(name):
    result = doctest.testmod(importlib.import_module(f"jhomog.{name}"))
    assert result.attempted
    assert not result.failed
