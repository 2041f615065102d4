"""Every other test runs with these warnings as errors, so each sound fit there is a test that they stay silent."""

import numpy as np
import pytest
from conftest import rod, rod_solution

import jhomog
from jhomog import Experiment, Problem, recipes

X = np.linspace(0.01, 0.99, 80)


def warned(problem, code, words, **options):
    with pytest.warns(jhomog.JhomogWarning) as caught:
        fit = jhomog.fit(problem, **options)
    assert [str(each.message) for each in caught if each.category is jhomog.JhomogWarning] == list(
        map(str, fit.warnings)
    )
    assert any(warning.code == code and words in warning.message for warning in fit.warnings), fit.warnings
    return fit


def test_a_sound_fit_raises_none(rod_fit):
    assert rod_fit.warnings == jhomog.fit(rod(0.05), method="fem").warnings == []
    assert rod_fit.narrowing(X).min() > 0.6


@pytest.mark.parametrize("method", ["pinn", "fem"])
def test_free_scale(method):
    fit = warned(
        Problem((0, 1), Experiment(X, np.log2(1 + X), boundary="x")), "not_identifiable", "scale", method=method
    )
    assert fit.coefficient(0.9) / fit.coefficient(0.1) == pytest.approx(1.9 / 1.1, rel=0.01)
    lower, upper = fit.coefficient_band(0.5)
    assert upper > 100 * lower


def test_a_region_without_sensors():
    x = 0.5 * X
    readings = rod_solution(x) + 1e-3 * np.random.default_rng(0).normal(size=80)
    fit = warned(Problem((0, 1), Experiment(x, readings, source=1)), "not_identifiable", "to the prior")
    assert fit.narrowing(0.2) > 0.7
    assert fit.narrowing(0.95) < 0.5


def test_a_tensor_entry_that_no_flow_tests():
    boundary = {"x_min": 0, "x_max": 0, "default": {"flux": 0}}
    forward = Problem([(0, 1)] * 2, Experiment(source=1, boundary=boundary), kind="diagonal", varies_with=[])
    problem = jhomog.synthesize(forward, 2.0, sensors=8, noise=0.01, resolution=36)
    fit = warned(problem, "not_identifiable", "leave A_yy over 100%", method="fem")
    assert fit.coefficient([0.5, 0.5])[0] == pytest.approx(2, rel=0.01)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"source": -1}, "sign"),
        ({"source": "cos(pi*x)"}, "source"),
        ({"boundary": "0.02*x"}, "boundary"),
        ({"stated": 1e-4}, "times the stated noise"),
    ],
)
def test_poor_fit(changes, words):
    fit = warned(rod(**changes), "poor_fit", words)
    assert (fit.method, fit.summary["reason"]) == ("fem", "the PINN fitted the readings poorly")


@pytest.mark.parametrize(("method", "errors"), [("pinn", "auto"), ("fem", "auto"), ("fem", "independent")])
def test_understated_noise_passes_neither_for_grains_nor_for_a(method, errors):
    fit = warned(rod(stated=1e-4, errors=errors), "poor_fit", "times the stated noise", method=method)
    assert (fit.summary["evidence"]["reported"], fit.summary["grains"]["tau"]) == ("understated noise", 0)


def test_honest_stated_noise_is_no_poor_fit():
    assert jhomog.fit(rod(stated=6e-4)).warnings == []


def test_not_converged():
    warned(rod(), "not_converged", "Train for longer", recipe=recipes.Recipe([recipes.gauss_newton(1)]))


def test_a_prediction_repeats_its_fits_warnings():
    fit = warned(Problem((0, 1), Experiment(X, X, boundary="x")), "not_identifiable", "scale", method="fem")
    with pytest.warns(jhomog.JhomogWarning, match="behind this prediction"):
        jhomog.solve(rod(), fit, resolution=50)


def test_a_failed_sensor_is_named():
    readings = rod_solution(X) + 1e-3 * np.random.default_rng(0).normal(size=80)
    readings[40] += 0.05
    warned(Problem((0, 1), Experiment(X, readings, source=1)), "stray_readings", "x = 0.506", method="fem")


def test_an_offset_that_hides_an_unknown_value():
    experiment = Experiment(X, 20 + X, offset="unknown", boundary={"x_min": "unknown", "x_max": {"flux": 1}})
    warned(Problem((0, 1), experiment, varies_with=[]), "not_identifiable", "from the offset", method="fem")


def test_clustered_sensors():
    x = np.linspace(0.3, 0.305, 10)
    warned(Problem((0, 1), Experiment(x, rod_solution(x), source=1)), "not_identifiable", "to the prior", method="pinn")


def test_a_ring_of_sensors_and_an_idle_well_are_sound():
    ring = 0.2 * np.column_stack([np.cos(np.arange(8) * np.pi / 4), np.sin(np.arange(8) * np.pi / 4)])
    wells = [{"at": [0, 0], "rate": 1}, {"at": ring[0], "rate": 0}]
    problem = jhomog.synthesize(
        Problem([(-1, 1)] * 2, Experiment(wells=wells, boundary=0), varies_with=[]), 2, sensors=ring, noise=0.01
    )
    assert jhomog.fit(problem).coefficient([0, 0]) == pytest.approx(2, rel=0.01)


@pytest.mark.parametrize(
    ("shift", "noise", "words"), [(273.15, None, "boundary value +273"), (0, 0.002, "the stated noise")]
)
def test_faults_that_a_rough_coefficient_could_hide(shift, noise, words):
    x = np.linspace(0.01, 0.49, 25)
    readings = shift + 120 - 200 * x + 0.05 * np.random.default_rng(0).normal(size=25)
    warned(
        Problem((0, 0.5), Experiment(x, readings, noise=noise, boundary={"x_min": {"flux": 400}, "x_max": 20})),
        "poor_fit",
        words,
    )
