"""Where to put the next sensors, against closed forms, dense algebra and the fits that follow."""

import itertools
import warnings
from dataclasses import replace

import numpy as np
import pytest
from conftest import rod

import jhomog
from jhomog import Experiment, InputError, Problem
from jhomog.inference.bands import Z95
from jhomog.inference.design import Readings, best_readings
from jhomog.problem.problem import restated

BAR = {"x_min": {"flux": 1}, "x_max": 0}


def dense_deviation(target, readings, taken):
    rows = readings.rows[taken] / np.sqrt(readings.variances[taken])[:, None]
    count = target.shape[1]
    covariance = np.linalg.inv(np.eye(rows.shape[1]) + rows.T @ rows)[:count, :count]
    return np.sqrt(np.trace(target @ covariance @ target.T)), covariance


@pytest.mark.parametrize("seed", range(3))
def test_the_choice_against_dense_algebra_before_and_after_a_fit(seed):
    random, old = np.random.default_rng(seed), [0, 1, 2]
    readings = Readings(random.normal(size=(11, 4)), random.normal(size=(11, 2)), random.uniform(0.1, 1, 11))
    target, is_old = random.normal(size=(6, 4)), np.arange(11) < 3
    chosen, deviations = best_readings(target, readings.part(is_old), False, readings.part(~is_old), 3)
    taken = [3 + each for each in chosen]
    assert deviations == pytest.approx([dense_deviation(target, readings, old + taken[:k])[0] for k in range(4)])
    best = min(dense_deviation(target, readings, old + list(c))[0] for c in itertools.combinations(range(3, 11), 3))
    assert deviations[-1] < 1.03 * best

    root = np.linalg.cholesky(dense_deviation(target, readings, old)[1])
    fitted = readings._replace(of_parameters=readings.of_parameters @ root)
    again = best_readings(target @ root, fitted.part(is_old), True, fitted.part(~is_old), 3)
    assert again[0] == chosen and again[1] == pytest.approx(deviations)


def test_one_sensor_for_a_constant():
    """u = (1 - x) / A, so log A is best seen at x = 0, with a deviation of A times the noise."""
    found = jhomog.design(Problem((0, 1), Experiment(boundary=BAR, noise=0.01), varies_with=[]), 2.0, add=2)
    assert found["x"] == pytest.approx([0, 0.005]) and found["band"][0] == pytest.approx(Z95 * 0.02, rel=1e-3)


def test_an_unknown_offset_needs_both_ends():
    problem = Problem((0, 1), Experiment(boundary=BAR, noise=0.01, offset="unknown"), varies_with=[])
    found = jhomog.design(problem, 2.0, add=2)
    assert sorted(found["x"]) == [0, 1] and found["band"][1] == pytest.approx(Z95 * 0.02 * 2**0.5, rel=1e-3)


def test_targets():
    """The left zone is known, so u at the interface fixes the right one, and with it the flow."""
    zones = [{"name": "left", "where": "x < 0.5", "value": 1}, {"name": "right"}]
    wall = Problem((0, 1), Experiment(boundary={"x_min": 1, "x_max": 0}, noise=0.01), zones=zones)
    for target, slope in (("right", 4), ("x_min", 2)):  # At A = 1, the changes of each with u at the interface.
        found = jhomog.design(wall, 1.0, add=1, target=target)
        assert (found["x"][0], found["band"][0]) == pytest.approx((0.5, Z95 * 0.01 * slope), rel=1e-3)
    known = [{"name": "all", "value": 2}]
    heated = Problem(
        (0, 1), Experiment(boundary=BAR | {"x_min": {"flux": "q"}}, noise=0.01), zones=known, parameters={"q": 3}
    )
    assert jhomog.design(heated, add=1, target="q")["band"][0] == pytest.approx(Z95 * 0.02, rel=1e-3)


def half_band(fit):
    lower, upper = fit.coefficient_band(fit.chosen.domain.midpoints(21))
    return np.sqrt(np.mean(np.log(upper / lower) ** 2)) / 2


def test_the_forecast_is_the_band_of_the_fit_that_follows():
    prior, random = {"spread": 0.3, "length": 0.5, "smoothness": np.inf}, np.random.default_rng(0)
    plate = Problem([(0, 1)] * 2, Experiment(source=1, noise=3e-4), prior=prior)
    u, points, readings, known = jhomog.solve(plate, "1 + 0.3 * x * y"), np.zeros((0, 2)), np.zeros(0), 1.0
    for _ in range(2):
        found = jhomog.design(plate, known, add=12)
        new = np.column_stack([found["x"], found["y"]])
        points, readings = np.vstack([points, new]), np.append(readings, u(new) + 3e-4 * random.normal(size=12))
        with warnings.catch_warnings(action="ignore"):  # So few sensors leave the corners to the prior.
            known = jhomog.fit(
                restated(plate, [replace(plate.experiments[0], points=points, readings=readings)]), method="fem"
            )
        assert np.all(np.diff(found["band"]) < 0) and found["band"][-1] == pytest.approx(half_band(known), rel=0.1)


def test_a_second_experiment_fills_the_flat_spot(rod_fit):
    both = restated(rod(), [rod().experiments[0], Experiment(boundary=BAR, noise=6e-4)])
    assert set(jhomog.design(both, rod_fit, add=3)["experiment"]) == {1}
    assert set(jhomog.design(both, rod_fit, add=3, experiment=0)["experiment"]) == {0}


@pytest.mark.parametrize(
    ("problem", "options", "words"),
    [
        (Problem((0, 1), Experiment(source=1)), {}, "State `noise`"),
        (rod(stated=1e-3), {"candidates": [0.5]}, "only 1 candidates"),
        (rod(stated=1e-3), {"candidates": [0.5, 2]}, "outside"),
        (rod(stated=1e-3), {"target": "x_mn"}, "Did you mean 'x_min'"),
        (rod(stated=1e-3, boundary="unknown"), {}, "one of the .parameters."),
        (
            Problem([(0, 1)] * 2, Experiment(wells=[{"at": [0.5, 0.5], "rate": 1}])),
            {"candidates": [[0.5, 0.5]]},
            "in a well",
        ),
        (rod(stated=1e-3), {"experiment": 1}, "no experiment 1"),
        (Problem((0, 1), Experiment(source=1, times=[1]), storage=1), {}, "steady"),
    ],
)
def test_refusals(problem, options, words):
    with pytest.raises(InputError, match=words):
        jhomog.design(problem, 1.0, add=2, **options)


def test_a_design_that_means_nothing_warns():
    with pytest.warns(jhomog.JhomogWarning, match="not_identifiable: No candidate"):
        jhomog.design(Problem((0, 1), Experiment(boundary="x", noise=0.01), varies_with=[]), 1.0, add=2)
    with pytest.warns(jhomog.JhomogWarning, match="under_resolved: The guess has finer features"):
        jhomog.design(rod(stated=1e-3), np.tile([1.0, 100.0], 48), add=2)


def test_better_sensors_than_the_fits_narrow_the_band_more(rod_fit):
    same, better = (jhomog.design(rod(stated=noise), rod_fit.coefficient, add=5)["band"][-1] for noise in (None, 1e-5))
    assert better < same / 2


def test_the_command_counts_the_sensors_that_are_there(command, rod_file):
    rod_file.write_text(rod_file.read_text() + "noise = 0.001\n")
    arguments = (
        "design",
        rod_file,
        "--coefficient",
        "1 + x",
        "--add",
        2,
        "--candidates",
        rod_file.with_name("points.csv"),
    )
    status, output, errors = command(*arguments)
    assert status == 0 and output.startswith("x,experiment,band\n") and "State a `prior`" in errors
    rod_file.with_name("readings.csv").unlink()
    with_data, without = (np.loadtxt(each.splitlines()[1:], delimiter=",") for each in (output, command(*arguments)[1]))
    assert sorted(without[:, 0]) == [0.25, 0.5] and with_data[-1, 2] < without[-1, 2] / 3
