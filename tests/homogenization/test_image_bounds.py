"""The two bounds of an image's conductivity, its blocks, and the way from an image to a checked fit."""

import json

import numpy as np
import pytest
from conftest import COARSE
from hypothesis import given, settings
from hypothesis import strategies as st

import jhomog
from jhomog import InputError, JhomogWarning, cell_tensor, homogenize

BOTH = pytest.mark.parametrize("bc", ["periodic", "permeameter"])
CONTRASTS = st.floats(1.5, 1e4)


def board(contrast, pixels):
    return np.kron([[1, contrast], [contrast, 1]], np.ones((pixels, pixels)))


def in_3d(sheet, axis):
    """The sheet drawn out along a further axis, and the order of the axes that puts that one last."""
    return np.repeat(np.expand_dims(sheet, axis), 2, axis), [*(k for k in range(3) if k != axis), axis]


@BOTH
@settings(max_examples=25)
@given(layers=st.lists(st.floats(1e-3, 1e3), min_size=1, max_size=6), d=st.integers(2, 3), axis=st.integers(0, 2))
def test_both_bounds_are_exact_on_a_laminate(bc, layers, d, axis):
    layers, axis = np.array(layers), axis % d
    cells = np.moveaxis(np.broadcast_to(layers, (*[3, 2][: d - 1], len(layers))), -1, axis)
    exact = np.diag(np.where(np.arange(d) == axis, 1 / np.mean(1 / layers), layers.mean()))
    found = homogenize(cells, bc=bc, spacing=[1, 2, 0.5][:d])
    np.testing.assert_allclose([found.tensor, found.upper], [exact, exact], rtol=1e-7, atol=1e-9 * layers.max())


@COARSE
@BOTH
@settings(max_examples=12)
@given(contrast=CONTRASTS, pixels=st.integers(1, 4), axis=st.sampled_from([None, 0, 1, 2]))
def test_the_bounds_hold_a_checkerboard_and_narrow(bc, contrast, pixels, axis):
    """Keller and Dykhne: the geometric mean. Along the columns of a board in 3D it is the arithmetic mean."""
    cells, order = (board(contrast, pixels), [0, 1]) if axis is None else in_3d(board(contrast, pixels), axis)
    results = [homogenize(cells, bc=bc, refine=times) for times in (1, 2, 4)]
    lower, upper = (np.array([np.diag(getattr(each, name))[order] for each in results]) for name in ("tensor", "upper"))
    assert np.all(lower[:, :2] < contrast**0.5) and np.all(upper[:, :2] > contrast**0.5)
    assert np.all(np.diff(lower[:, :2], axis=0) > 0) and np.all(np.diff(upper[:, :2], axis=0) < 0)
    np.testing.assert_allclose(lower[:, :2] * upper[:, :2], contrast, rtol=1e-6)  # The two networks are dual.
    np.testing.assert_allclose([lower[:, 2:], upper[:, 2:]], (1 + contrast) / 2)


@COARSE
@BOTH
@settings(max_examples=10)
@given(contrast=CONTRASTS, seed=st.integers(0, 99))
def test_the_bounds_of_a_board_of_cubes_are_nested(bc, contrast, seed):
    """No closed form is known for it, but every lower bound must lie below every upper one."""
    regular = np.indices((2, 2, 2)).sum(axis=0) % 2
    for pattern in (regular, np.random.default_rng(seed).random((3, 2, 3)) < 0.5):
        results = [homogenize(np.where(pattern, contrast, 1), bc=bc, refine=times) for times in (1, 2, 4)]
        chain = [each.tensor for each in results] + [each.upper for each in reversed(results)]
        assert np.linalg.eigvalsh(np.diff(chain, axis=0)).min() > -1e-7 * contrast


@COARSE
def test_the_bounds_hold_the_finite_element_flow_through_a_block():
    cells = np.exp(np.random.default_rng(0).normal(size=(4, 3)))
    faces = {"x_min": 1, "x_max": 0, "default": {"flux": 0}}
    u = jhomog.solve(jhomog.Problem([(0, 4), (0, 6)], jhomog.Experiment(boundary=faces)), cells)
    found = homogenize(cells, bc="permeameter", spacing=[1, 2], refine=8)
    assert found.tensor[0, 0] < u.flows["x_min"]["value"] * 4 / 6 < found.upper[0, 0] < 1.03 * found.tensor[0, 0]


def test_wide_bounds_raise_a_warning():
    with pytest.warns(JhomogWarning, match=r"under_resolved: .* between 4.81 \(`tensor`\) and 20.8"):
        homogenize(board(100, 16))
    assert homogenize(board(100, 16), bounds=False).upper is None
    assert homogenize(board(3, 16)).upper[0, 0] == pytest.approx(3**0.5, rel=0.01)


def test_a_cell_problem_checks_its_resolution():
    with pytest.warns(JhomogWarning, match="under_resolved: The tensor changes by"):
        cell_tensor(lambda x, y: np.where((x < 0.5) == (y < 0.5), 100, 1), 2, resolution=64)


def graded_laminate():
    """Layers across y of 1 and 9. The share of the second grows from block to block along x."""
    shares = np.arange(1, 5)[:, None] / 8
    cells = np.where(np.arange(16)[None] % 8 < 8 * shares, 9.0, 1.0).repeat(3, axis=0)
    exact = np.zeros((4, 2, 2, 2))
    exact[..., 0, 0], exact[..., 1, 1] = 1 + 8 * shares, 1 / (1 - shares * 8 / 9)
    return cells, exact


def test_blocks_give_the_local_limit():
    cells, exact = graded_laminate()
    found = homogenize(cells, blocks=(4, 2))
    np.testing.assert_allclose([found.tensor, found.upper], [exact, exact], atol=1e-9)
    assert not found.notes and "evenly" in homogenize(np.ones((5, 4)), blocks=2).notes[0]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"blocks": (1, 2, 3)}, "one for each of the 2 axes"),
        ({"blocks": (5, 1)}, "more blocks"),
        ({"blocks": [[1], 2]}, "whole number"),
        ({"blocks": 0}, "at least 1"),
        ({"refine": 1.5}, "whole number"),
        ({"refine": 10**6}, "GB of memory"),
    ],
)
def test_refusals(options, words):
    with pytest.raises(InputError, match=words):
        homogenize(np.ones((4, 4)), **options)


def test_the_command_writes_blocks_that_solve_takes(command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cells, exact = graded_laminate()
    np.save("image.npy", cells)
    status, output, _ = command("homogenize", "image.npy", "--blocks", 4, 2, "--refine", 2, "--out", "limit.npy")
    assert status == 0
    np.testing.assert_allclose([json.loads(output)["upper"], np.load("limit.npy")], [exact, exact], atol=1e-9)
    (tmp_path / "p.toml").write_text(
        "domain = { x = [0, 1], y = [0, 1] }\n[[experiment]]\nboundary = { x_min = 1, x_max = 0, default.flux = 0 }"
    )
    flows = json.loads(command("solve", "p.toml", "--coefficient", "limit.npy", "--flows")[1])
    assert flows["x_min"]["value"] == pytest.approx(1 / np.mean(1 / exact[:, 0, 0, 0]))
    assert "upper" not in json.loads(command("homogenize", "image.npy", "--no-bounds")[1])
    for bad in ("image.npy", "limit.txt", "nowhere/limit.npy"):
        assert command("homogenize", "image.npy", "--out", bad)[0] == 2
    np.testing.assert_array_equal(np.load("image.npy"), cells)


@pytest.mark.parametrize("truth", ["1 + x", lambda x: 1 + x, 1 + (np.arange(500) + 0.5) / 500])
def test_a_plot_shows_a_known_coefficient(rod_fit, truth):
    (line,) = [each for each in rod_fit.plot(truth=truth).axes[0].lines if each.get_label() == "known"]
    np.testing.assert_allclose(line.get_ydata(), 1 + line.get_xdata(), atol=2e-3)


def test_a_plane_plot_shows_a_known_tensor_and_the_width_of_the_band():
    plate = jhomog.Problem([(0, 1)] * 2, jhomog.Experiment(source=1))
    fit = jhomog.fit(jhomog.synthesize(plate, 2, sensors=6, noise=0.01, resolution=40), method="fem")
    maps = {each.get_title(): each.images[0].get_array() for each in fit.plot(lambda x, y: [1, 4]).axes if each.images}
    np.testing.assert_allclose(maps["Known A"], 2)
    lower, upper = fit.coefficient_band([0.5, 0.5])
    assert maps["Band's width, % of A"][40, 40] == pytest.approx(100 * (upper - lower) / fit.coefficient([0.5, 0.5]))
    with pytest.raises(InputError, match="truth: the array has shape"):
        fit.plot(truth=np.ones(5))
