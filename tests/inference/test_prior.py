"""The Matern prior, and what the user may state of it."""

import re

import numpy as np
import pytest
from conftest import ROOT, rod
from scipy.spatial.distance import cdist

import jhomog
from benchmarks import matern, trials
from jhomog import defaults
from jhomog.inference.matern import MaternModes
from jhomog.inference.prior import Prior
from jhomog.numerics.arrays import tensor_points
from jhomog.numerics.grid import Grid
from jhomog.problem.parameters import ParameterLayout
from jhomog.problem.problem import restated

X = np.linspace(0.02, 0.98, 25)


@pytest.mark.parametrize(("nodes", "dimension"), [(49, 1), (21, 2), (10, 3)])
@pytest.mark.parametrize(("length", "smoothness"), [(0.2, 1.5), (0.5, 0.5), (0.7, 2.5), (0.3, np.inf)])
def test_the_modes_give_the_bessel_form_of_the_covariance(nodes, dimension, length, smoothness):
    axes = [np.linspace(0, 1, nodes)] * dimension
    modes, points = MaternModes(axes, 0.5), tensor_points(axes)
    found = modes.values.T * modes.variances(2.0, length, smoothness) @ modes.values
    exact = matern.Process(0, 2.0, length, smoothness).covariance(cdist(points, points))
    assert np.sqrt(np.mean((found - exact) ** 2)) < 0.05 * 2.0**2
    rows = np.random.default_rng(0).normal(size=(3, len(points)))
    np.testing.assert_allclose(modes.times(rows), rows @ modes.values.T, atol=1e-10)


def test_nodes_far_apart_keep_their_variance():
    nodes = np.append(np.linspace(0, 1, 20), np.geomspace(1.1, 1e4, 20))
    modes = MaternModes([nodes], 0.5)
    np.testing.assert_allclose(modes.variances(1.0, 0.3, 2.5) @ modes.values**2, 1, rtol=0.2)


@pytest.mark.parametrize("method", ["auto", "fem"])
@pytest.mark.parametrize("draw", [0, 1, 2])
def test_told_the_process_and_the_noise_a_fit_is_the_oracles(method, draw):
    drawn = matern.medium(1, draw)
    fit = jhomog.fit(drawn.told, method=method)
    low, high = np.log(fit.coefficient_band(drawn.nodes))
    gaps = (np.log(fit.coefficient(drawn.nodes)) - drawn.estimate) / drawn.deviation
    assert np.sqrt(np.mean(gaps**2)) < 0.4
    assert np.median((high - low) / 2 / 1.96 / drawn.deviation) == pytest.approx(1, abs=0.15)


def test_a_covariance_function_is_the_same_prior():
    numbers = restated(rod(), prior={"spread": 0.3, "length": 0.4, "smoothness": np.inf})
    function = restated(rod(), prior=lambda x, y: 0.09 * np.exp(-np.sum((x - y) ** 2) / (2 * 0.4**2)))
    one, other = (jhomog.fit(each, method="fem") for each in (numbers, function))
    half = np.ptp(one.coefficient_band(X), axis=0) / 2
    np.testing.assert_allclose(other.coefficient_band(X) / half, one.coefficient_band(X) / half, atol=0.1)
    assert (one.summary["prior"]["length"], other.summary["prior"]["kernel"]) == (0.4, "stated")


@pytest.mark.filterwarnings("ignore::jhomog.JhomogWarning")
def test_far_from_the_sensors_a_is_its_stated_prior():
    """Under a known flux, readings in the last fifth of the rod say nothing of A before it. The length is in metres."""
    x = np.linspace(80, 99, 12)
    test = jhomog.Experiment(x, (100 - x) / 2.5, noise=0.01, boundary={"x_min": {"flux": 1}, "x_max": 0})
    fit = jhomog.fit(
        jhomog.Problem((0, 100), test, prior={"mean": 2.0, "spread": 0.5, "length": 10, "smoothness": 2.5})
    )
    assert fit.coefficient([10, 90]) == pytest.approx([2.0, 2.5], rel=0.01)
    assert np.log(np.ravel(fit.coefficient_band(10)) / 2) == pytest.approx([-0.98, 0.98], rel=0.1)


def prior_at(sensors, **form):
    problem = jhomog.Problem((2, 6), jhomog.Experiment(sensors, np.sin(sensors), source=1), **form)
    return Prior(ParameterLayout(problem, Grid((np.linspace(2, 6, 41),), 3)))


def hidden_variation(prior):
    return [each for each in prior.components(np.eye(prior.layout.size)) if "hidden" in each.priors]


def test_the_hidden_variation_has_the_covariance_that_the_manual_gives():
    prior = prior_at(np.array([2.0, 2.4, 6.0]), prior={"length": 0.8})
    (hidden,), x = hidden_variation(prior), np.linspace(2, 6, 41)
    found = (hidden.effects.T * hidden.variances({"hidden": 3.0}) @ hidden.effects)[:41, :41]
    distances = np.abs(x[:, None] - [2.0, 2.4, 6.0]) + 1e-12
    deviation = 3.0 * (1 - np.exp(-(np.average(distances**2, axis=1, weights=distances**-4) ** 1.5) / 2**3))
    exact = np.outer(deviation, deviation) * np.exp(-((x[:, None] - x) ** 2) / (2 * 0.8**2))
    np.testing.assert_allclose(found, exact, atol=0.03 * exact.max())
    np.testing.assert_allclose(found[[0, 4, 40]], 0, atol=1e-12)


def test_dense_sensors_or_a_stated_spread_leave_no_hidden_variation():
    assert hidden_variation(prior_at(np.array([2.0, 6.0, 3.0])))
    assert not hidden_variation(prior_at(np.linspace(2, 6, 60)))
    assert not hidden_variation(prior_at(np.array([2.0, 6.0, 3.0]), prior={"spread": 0.3}))


@pytest.mark.parametrize("contrast", [0.1, 10.0])
def test_the_bands_hold_a_lens_that_is_read_from_the_faces_alone(contrast):
    def lens(x, y):
        return contrast ** np.exp(-((x - 0.55) ** 2 + (y - 0.45) ** 2) / 0.04)

    faces = trials.read_on_faces(0, has_lens=False).problem.setups[0].points
    problem = jhomog.synthesize(trials.driven(2), lens, sensors=faces, noise=0.005, seed=1, resolution=100)
    with pytest.warns(jhomog.JhomogWarning, match="to the prior"):
        fit = jhomog.fit(problem, method="fem")
    grid = problem.domain.midpoints(15)
    lower, upper = fit.coefficient_band(grid)
    assert np.mean((lower < lens(*grid.T)) & (lens(*grid.T) < upper)) > 0.9
    assert np.log(fit.coefficient([0.55, 0.45])) / np.log(contrast) > 0.5
    assert fit.summary["prior"]["hidden"] > 3 * fit.summary["prior"]["amplitude"]


def test_a_stated_mean_and_spread_weigh_against_the_readings_of_a_constant():
    problem = trials.few_sensors(2).problem
    problem = restated(problem, [jhomog.Experiment(**vars(problem.experiments[0]) | {"noise": 0.1})])
    free = jhomog.fit(problem, method="fem")
    value, spread = float(free.coefficient(0.5)), float(np.ptp(np.log(free.coefficient_band(0.5)))) / 2 / 1.96
    held = jhomog.fit(restated(problem, prior={"mean": value * 1.02, "spread": spread}), method="fem")
    assert held.coefficient(0.5) / value == pytest.approx(1.01, abs=0.001)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("{ lenght = 3 }", "length"),
        ("{ mean = -1 }", "mean must be greater than 0"),
        ("{ spread = 50 }", "of log A, not of A"),
        ("{ length = inf }", "length"),
        ('{ smoothness = "very" }', "smoothness"),
        ("3", "prior"),
        ("{ length = 3 }\nvaries_with = []", "give only its mean"),
    ],
)
def test_a_bad_prior_in_a_file(rod_file, text, message):
    rod_file.write_text(rod_file.read_text() + f"[coefficient]\nprior = {text}\n")
    with pytest.raises(jhomog.InputError, match=message):
        jhomog.read_problem(rod_file)


def test_a_prior_in_a_file(rod_file):
    rod_file.write_text(rod_file.read_text() + "[coefficient]\nprior = { spread = 0.5, smoothness = inf }\n")
    found = jhomog.fit(jhomog.read_problem(rod_file), method="fem").summary["prior"]
    assert (found["amplitude"], found["smoothness"]) == (0.5, None)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x, y: np.abs(x - y), "no covariance"),
        (lambda x, y: np.exp(y - x), "same value"),
        (lambda x, y: 1e6, "not of A"),
        (lambda x, y: [1, 2], "one finite"),
        (lambda x: 1, "two points"),
    ],
)
def test_a_function_that_is_no_covariance(function, message):
    with pytest.raises(jhomog.InputError, match=message):
        jhomog.fit(restated(rod(), prior=function), method="fem")


def test_a_fit_under_a_covariance_function_is_checkpointed_and_stored(tmp_path):
    problem = restated(rod(), prior=lambda x, y: 0.25 * np.exp(-np.sum((x - y) ** 2)))
    fit = jhomog.fit(problem, checkpoint=tmp_path / "work")
    fit.save(tmp_path / "fit")
    assert fit.method == "pinn" and fit.coefficient(X) == pytest.approx(1 + X, rel=0.03)
    np.testing.assert_array_equal(jhomog.load(tmp_path / "fit").coefficient_band(X), fit.coefficient_band(X))


@pytest.mark.filterwarnings("ignore::jhomog.JhomogWarning")
@pytest.mark.parametrize("length", [1e-9, 1e9])
def test_extreme_lengths_give_finite_bands(length):
    assert np.isfinite(jhomog.fit(restated(rod(), prior={"length": length})).coefficient_band(X)).all()


@pytest.mark.parametrize(
    "prior", [{"mean": 10, "spread": 0.2}, {"mean": 15, "spread": 0.1}, {"length": 30, "spread": 1}]
)
def test_a_prior_that_the_readings_contradict(prior):
    with pytest.warns(jhomog.JhomogWarning):
        fit = jhomog.fit(restated(rod(), prior=prior), method="fem")
    assert any("contradict the stated prior" in warning.message for warning in fit.warnings)


def test_a_prior_that_is_far_too_wide_raises_no_warning():
    assert jhomog.fit(restated(rod(), prior={"spread": 3, "length": 0.1}), method="fem").warnings == []


@pytest.mark.filterwarnings("ignore::jhomog.JhomogWarning")
def test_an_entry_of_a_tensor_that_no_reading_sees_keeps_the_stated_prior():
    along_x = trials.driven(2).experiments[0]
    forward = jhomog.Problem([(0, 1)] * 2, along_x, kind="diagonal", varies_with=[], prior={"mean": 2, "spread": 0.1})
    fit = jhomog.fit(jhomog.synthesize(forward, 2.1, sensors=30, noise=0.01), method="fem")
    assert np.log(np.array(fit.coefficient_band([0.5, 0.5]))[:, 1] / 2) == pytest.approx([-0.196, 0.196], abs=0.01)


def test_the_manual_states_the_priors_that_are_used():
    page = (ROOT / "docs" / "method.md").read_text(encoding="utf-8")
    rows = re.findall(r"\| `([A-Z_]+)` \| ([\d.]+) \| ([\d.]+) \|", page)
    used = {name: each for name, each in vars(defaults).items() if isinstance(each, defaults.LogNormal)}
    assert {name: (float(median), float(spread)) for name, median, spread in rows} == used
