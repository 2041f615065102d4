"""Grains, sensors and layers. The media and readings come from the benchmarks' seeded families."""

import json

import numpy as np
import pytest
from conftest import error, rod, rod_solution
from scipy import special

import jhomog
from benchmarks import trials
from jhomog import Experiment, Problem
from jhomog.numerics.arrays import rms
from jhomog.problem.sensor_groups import SensorGroups, rounding_step

X = np.linspace(0.01, 0.99, 99)
ENGINES = pytest.mark.parametrize("method", ["pinn", "fem"])
PUMPED = {"wells": [{"at": [0, 0], "rate": 800}], "offset": "unknown"}


def judged(fit, limit, points=X):
    """The rms error of log A*, and the share of the truth in the band."""
    truth, (lower, upper) = limit(*np.reshape(points, (len(points), -1)).T), fit.coefficient_band(points)
    return rms(np.log(fit.coefficient(points) / truth)), np.mean((lower < truth) & (truth < upper))


def restated(problem, **options):
    return Problem(problem.domain, problem.experiments, **options)


@ENGINES
@pytest.mark.sweep
def test_random_grains_in_1d(method):
    """With resistivities of 0.4 and 1.6, n grains put the mean of a specimen off by 0.6 / sqrt(n)."""
    draws = [trials.grains_1d(draw, 1000) for draw in range(6)]
    fits = jhomog.fit_many([each.problem for each in draws], method=method)
    errors, covered = np.transpose([judged(fit, each.limit) for fit, each in zip(fits, draws, strict=True)])
    assert np.median(errors) < 0.047
    assert covered.mean() > 0.88
    assert np.median([fit.summary["grains"]["strength"] for fit in fits]) == pytest.approx(0.6 / 1000**0.5, rel=0.25)
    assert "grains: they put" in repr(fits[0])


def test_random_grains_in_2d():
    """exp(0.8 Z), with Z smoothed over s, is white noise of strength 0.8 sqrt(4 pi) s."""
    problem, limit, *_ = trials.grains_2d(0, 1 / 32)
    fit = jhomog.fit(problem, method="fem")
    found, covered = judged(fit, limit, problem.domain.midpoints(15))
    assert (found < 0.18, covered > 0.8) == (True, True)
    assert fit.summary["grains"]["tau"] == pytest.approx(0.8 * (4 * np.pi) ** 0.5 / 64, rel=0.25)


def test_a_lens_survives_among_grains():
    def limit(x):
        return 1 + 2 * np.exp(-(((x - 0.4) / 0.06) ** 2))

    cells = limit((np.arange(4000) + 0.5) / 4000) / np.random.default_rng(0).choice([0.4, 1.6], 4000)
    fit = jhomog.fit(jhomog.synthesize(trials.driven(1), cells, sensors=100, noise=1e-4, resolution=4000))
    assert fit.coefficient(0.4) == pytest.approx(3, rel=0.12)
    assert (fit.method, fit.summary["grains"]["borne_out"]) == ("fem", True)


@pytest.mark.filterwarnings("ignore::jhomog.JhomogWarning")
def test_smallest_feature(rod_file):
    problem = trials.grains_1d(0, 100).problem
    medium, default, coarse = (jhomog.fit(restated(problem, smallest_feature=s), method="fem") for s in (0, None, 0.9))
    assert medium.summary["grains"]["tau"] == 0
    roughness = [np.abs(np.diff(np.log(fit.coefficient(X)), 2)).sum() for fit in (medium, default, coarse)]
    assert roughness[0] > 5 * roughness[1] > 5 * roughness[2]
    assert coarse.summary["prior"]["length"] >= 0.45
    rod_file.write_text(rod_file.read_text() + "[coefficient]\nsmallest_feature = -1\n")
    with pytest.raises(jhomog.InputError, match="must be 0 or more"):
        jhomog.read_problem(rod_file)


def test_a_specimen_scatters_about_u0_as_a_random_walk(tmp_path, command):
    """Under a unit flux, u(x) sums the resistivity from x to 1, so its variance goes as tau^2 (1 - x)."""
    forward = trials.driven(1, varies_with=[])
    cells = 1 / np.random.default_rng(1).choice([0.4, 1.6], 2000)
    fit = jhomog.fit(jhomog.synthesize(forward, cells, sensors=90, noise=1e-4, resolution=2000))
    solution, grains = jhomog.solve(forward, fit, resolution=10), fit.summary["grains"]
    widths = [np.ptp(band(X[:50]), axis=0) / 2 / 1.96 for band in (solution.band, solution.specimen_band)]
    walk = grains["tau"] * np.sqrt(1 - X[:50]) / fit.coefficient(0.5)
    np.testing.assert_allclose(np.sqrt(widths[1] ** 2 - widths[0] ** 2), walk, rtol=0.02)
    assert grains["tau"] == pytest.approx(0.6 / 2000**0.5, rel=0.25)

    fit.save(tmp_path / "fit")
    (tmp_path / "p.toml").write_text("[domain]\nx = [0, 1]\n[[experiment]]\nsource = 1\n")
    (tmp_path / "at.csv").write_text("x\n0.5\n")
    output = command("solve", tmp_path / "p.toml", "--coefficient", tmp_path / "fit", "--at", tmp_path / "at.csv")[1]
    assert output.startswith("x,u,u_lo,u_hi,u_specimen_lo,u_specimen_hi\n")
    assert "Grains: they put" in (tmp_path / "fit" / "report.html").read_text(encoding="utf-8")


def test_periodic_grains_without_noise_are_covered():
    draws = [trials.periodic(draw) for draw in range(6)]
    fits = jhomog.fit_many([each.problem for each in draws], method="fem")
    assert np.mean([judged(fit, each.limit)[1] for fit, each in zip(fits, draws, strict=True)]) > 0.88
    assert all(fit.summary["grains"]["corrector_length"] > 0 for fit in fits)


def test_a_trend_that_a_may_not_follow_is_no_grain():
    with pytest.warns(jhomog.JhomogWarning, match="poor_fit"):
        jhomog.fit(restated(rod(noise=0.001), varies_with=[]), method="fem")


@pytest.mark.parametrize("stated", [None, 0.001])
def test_repeats_share_their_sensors_error(stated):
    """The answer is Thiem's line through the four means, with Student's t for two degrees of freedom."""
    radii, random = np.array([10.0, 30, 90, 200]), np.random.default_rng(3)
    levels = 800 / (2 * np.pi * 500) * np.log(1000 / radii) + 0.02 * random.normal(size=4)
    readings = levels[:, None] + 0.001 * random.normal(size=(4, 5))
    points = np.repeat(np.column_stack([radii, 0 * radii]), 5, axis=0)
    test = Experiment(points, readings.ravel(), noise=stated, **PUMPED)
    fit = jhomog.fit(Problem([(-1000, 1000)] * 2, test, varies_with=[]))
    (slope, _), covariance = np.polyfit(np.log(radii), readings.mean(axis=1), 1, cov=True)
    assert fit.coefficient([0, 0]) == pytest.approx(-800 / (2 * np.pi * slope), rel=0.003)
    lower, upper = fit.coefficient_band([0, 0])
    assert np.log(upper / lower) / 2 == pytest.approx(-4.3 * covariance[0, 0] ** 0.5 / slope, rel=0.3)
    assert "own error" in fit.summary["notes"][0]


@ENGINES
def test_rounding_is_noise(method):
    x = np.linspace(0.01, 0.09, 5)
    test = Experiment(x, (20.02 + 4000 * x / 205).round(1), boundary={"x_min": "unknown", "x_max": {"flux": 4000}})
    fit = jhomog.fit(Problem((0, 0.1), test, varies_with=[]), method=method)
    lower, upper = fit.coefficient_band(0.05)
    assert lower < 205 < upper
    assert np.log(upper / lower) / 2 == pytest.approx(1.96 * 0.1 / 12**0.5 / np.sqrt(5 * np.var(x)) / 20, rel=0.1)
    assert fit.noise == pytest.approx([0.1 / 12**0.5], rel=0.02)


@pytest.mark.parametrize("step", [1e-9, 0.001, 0.0625, 0.1, 0.5, 1, 20, 0])
def test_rounding_step(step):
    values = np.random.default_rng(0).normal(300, 50, 30) * (step or 1)
    assert rounding_step(np.rint(values / step) * step if step else values) == pytest.approx(step, rel=1e-9)


@pytest.mark.parametrize("count", [2, 3, 4])
@pytest.mark.parametrize("stated", [0.002, None])
def test_few_piezometers(count, stated):
    radii = np.array([30.0, 120, 60, 90])[:count]
    drawdowns = 800 / (2 * np.pi * 1700) * special.k0(radii / 600)
    test = Experiment(np.column_stack([radii, 0 * radii]), drawdowns, noise=stated, **PUMPED)
    problem = Problem([(-1000, 1000)] * 2, test, varies_with=[])
    if count == 2 and not stated:
        with pytest.warns(jhomog.JhomogWarning, match="noise cannot be estimated"):
            fit = jhomog.fit(problem)
    else:
        fit = jhomog.fit(problem)
    slope = np.polyfit(np.log(radii), drawdowns, 1)[0]
    assert fit.coefficient([0, 0]) == pytest.approx(-800 / (2 * np.pi * slope), rel=0.003)
    if stated:
        half = 1.96 * stated / np.sqrt(count * np.var(np.log(radii))) / -slope
        assert np.diff(np.log(fit.coefficient_band([0, 0]))) / 2 == pytest.approx(half, rel=0.1)


def test_repeats_are_not_more_sensors():
    test = Experiment([[30.0, 0]] * 6, np.linspace(0.2, 0.21, 6), **PUMPED)
    with pytest.raises(jhomog.InputError, match=r"too few readings \(6\), at 1 place"):
        jhomog.fit(Problem([(-1000, 1000)] * 2, test, varies_with=[]))


@ENGINES
def test_outliers_are_named_and_do_little_harm(method):
    errors = []
    for draw in range(4):
        (sound, limit, *_), faulty = trials.outliers(draw, count=0), trials.outliers(draw).problem
        with pytest.warns(jhomog.JhomogWarning, match="stray_readings"):
            fit = jhomog.fit(faulty, method=method)
        changed = np.flatnonzero(faulty.setups[0].readings != sound.setups[0].readings)
        assert [each["index"] for each in fit.summary["experiments"][0]["strays"]] == changed.tolist()
        assert [warning.code for warning in fit.warnings] == ["stray_readings"]
        assert all(f"x = {x:.8g}" in fit.warnings[0].message for x in faulty.setups[0].points[changed, 0])
        errors.append([judged(each, limit)[0] for each in (fit, jhomog.fit(sound, method=method))])
    assert np.mean(errors, axis=0)[0] < 1.5 * np.mean(errors, axis=0)[1]
    (crosses,) = (line for line in fit.plot().axes[1].lines if line.get_label() == "outlier")
    np.testing.assert_array_equal(crosses.get_xdata(), faulty.setups[0].points[changed, 0])
    json.dumps(fit.summary)


@ENGINES
def test_a_failed_sensor_sets_no_scale(method):
    setup = rod().setups[0]
    with pytest.warns(jhomog.JhomogWarning, match="1 reading"):
        fit = jhomog.fit(Problem((0, 1), Experiment(setup.points, [-99, *setup.readings[1:]], source=1)), method=method)
    assert error(fit.coefficient(X), 1 + X) < 0.015


@pytest.mark.parametrize("crowd", ["repeats", "many sensors"])
def test_an_outlier_in_a_crowd(crowd):
    x = np.repeat(np.linspace(0.02, 0.98, 30), 5) if crowd == "repeats" else np.linspace(0, 1, 5000)
    readings = rod_solution(x) + 5e-4 * np.random.default_rng(0).normal(size=len(x))
    readings[77] += 0.05
    with pytest.warns(jhomog.JhomogWarning, match="1 reading"):
        fit = jhomog.fit(Problem((0, 1), Experiment(x, readings, source=1)), method="fem")
    assert [each["index"] for each in fit.summary["experiments"][0]["strays"]] == [77]
    assert error(fit.coefficient(X), 1 + X) < 0.01
    assert fit.noise == pytest.approx([5e-4], rel=0.2)


@pytest.mark.parametrize("d", [1, 2, 3])
def test_groups_of_many_sensors_are_small_and_keep_the_mean(d):
    random = np.random.default_rng(d)
    points, sigma = random.uniform(size=(9000, d)), random.uniform(1, 3, 9000)
    readings = sigma * random.normal(size=9000)
    groups = SensorGroups.of(points, readings, sigma, np.ones(d))
    assert rms(groups.points[groups.index] - points) < 0.5 * len(groups) ** (-1 / d)
    assert np.sum(1 / groups.known) == pytest.approx(np.sum(sigma**-2))
    assert groups.mean(readings) @ (1 / groups.known) == pytest.approx(readings @ sigma**-2)


@pytest.mark.parametrize("count", [6, 10, 40])
def test_a_contact_step_is_a_poor_fit(count):
    x = (np.arange(count) + 0.5) / count / 10
    readings = 60 - 5e4 * x / 167 - 10 * (x > 0.05) + 0.05 * np.random.default_rng(0).normal(size=count)
    test = Experiment(x, readings, boundary={"x_min": {"flux": 5e4}, "x_max": "unknown"})
    with pytest.warns(jhomog.JhomogWarning):
        fit = jhomog.fit(Problem((0, 0.1), test, varies_with=[]))
    assert {warning.code for warning in fit.warnings} - {"stray_readings"} == {"poor_fit"}
    assert all(abs(each["at"][0] - 0.05) < 0.1 / count for each in fit.summary["experiments"][0]["strays"])


@pytest.mark.parametrize("stated", [0.005, None])
def test_a_wall_of_layers(stated):
    ends, values, x = (
        np.array([0.015, 0.115, 0.195, 0.295]),
        np.array([0.5, 1.1, 0.035, 0.8]),
        np.linspace(0, 0.295, 60),
    )
    resistance = np.interp(x, [0, *ends], np.cumsum([0, *(np.diff([0, *ends]) / values)]))
    readings = 20 - 12 * resistance + 0.005 * np.random.default_rng(0).normal(size=60)
    test = Experiment(x, readings, noise=stated, boundary={"x_min": {"flux": 12}, "x_max": "unknown"})
    fit = jhomog.fit(Problem((0, 0.295), test))
    assert fit.summary["prior"]["interfaces"] == pytest.approx(ends[:-1], abs=0.005)
    assert fit.coefficient([0.002, 0.06, 0.15, 0.25]) == pytest.approx(values, rel=0.08)
    everywhere = fit.coefficient(np.linspace(0, 0.295, 1000))
    assert 0.035 / 2 < everywhere.min() < everywhere.max() < 1.1 * 2
    np.testing.assert_allclose(jhomog.solve(Problem((0, 0.295), test), fit)(x), fit.solution(x), atol=0.01)
