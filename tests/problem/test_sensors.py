"""Sensors of fluxes, inflows, means and differences, and sensors with offsets of their own."""

import numpy as np
import pytest
from conftest import COARSE, error, jacobian_gap
from scipy import special

import jhomog
from jhomog import Experiment, InputError, Problem

SQUARE = [(0, 1), (0, 1)]
EVERY_KIND = {
    "T": [0.3, 0.4],
    "q": {"at": [0.3, 0.4], "flux": "x"},
    "q_top": {"at": [0.6, 1], "flux": "y"},
    "q_in": {"inflow": "x_min"},
    "q_out": {"inflow": "y_max"},
    "mass": {"mean": True},
    "half": {"mean": "x < 0.5"},
    "V": {"at": [0.8, 0.5], "minus": [0.3, 0.4], "offset": 2},
}
ENDS = {"x_min": {"value": 1}, "x_max": {"value": 0}}


def noisy(exact, size):
    return exact + size * np.random.default_rng(1).normal(size=np.shape(exact))


@COARSE
def test_each_kind_reads_what_a_closed_form_gives():
    """u = exp(x) (1 + y) with A = 2."""
    boundary = {"default": {"value": "exp(x) * (1 + y)"}, "y_max": {"robin": {"h": 2, "ambient": "3 * exp(x)"}}}
    problem = Problem(SQUARE, Experiment(source="-2 * exp(x) * (1 + y)", boundary=boundary))
    at, e = np.exp(0.3) * 1.4, np.e - 1
    truth = [at, -2 * at, -2 * np.exp(0.6), -3, 2 * e, 1.5 * e, 3 * np.expm1(0.5), np.exp(0.8) * 1.5 - at + 2]
    readings = jhomog.synthesize(problem, 2, sensors=EVERY_KIND).experiments[0].readings
    np.testing.assert_allclose(readings, truth, rtol=3e-3)


@pytest.mark.parametrize(("storage", "factor"), [(None, None), (None, "exp(u / 3)"), ("unknown", None)])
def test_the_jacobian_agrees_with_differences(storage, factor):
    sensors = EVERY_KIND | {"P": {"at": [0.5, 0.7], "offset": "unknown"}}
    times, readings = storage and np.linspace(0.02, 0.2, 5), np.sin(np.arange(45 if storage else 9)).reshape(-1, 9)
    boundary = {"x_min": {"value": "unknown"}, "x_max": {"value": 0}, "default": {"flux": "unknown"}}
    experiment = Experiment(sensors, readings.squeeze(), source=2, boundary=boundary, times=times, offset="unknown")
    assert jacobian_gap(Problem(SQUARE, experiment, kind="full", storage=storage, factor=factor)) < 1e-5


@pytest.mark.parametrize("method", ["pinn", "fem"])
def test_one_flux_fixes_the_scale_of_a(method):
    """A = 3 (1 + x) between two values, with no source."""
    x, flux = np.linspace(0.05, 0.95, 19), 3 / np.log(2)
    sensors = {f"T{k}": [each] for k, each in enumerate(x)} | {
        "q": {"at": [0.4], "flux": "x", "noise": 0.01},
        "q_in": {"inflow": "x_min", "noise": 0.01},
        "mass": {"mean": True, "noise": 1e-3},
    }
    readings = [*noisy(1 - np.log2(1 + x), 3e-4), flux + 0.01, flux - 0.01, 1 / np.log(2) - 1]
    fit = jhomog.fit(Problem((0, 1), Experiment(sensors, readings, boundary=ENDS)), method=method)
    lower, upper = fit.coefficient_band(x)
    assert error(fit.coefficient(x), 3 * (1 + x)) < 0.005 and np.all((lower < 3 * (1 + x)) & (3 * (1 + x) < upper))
    assert np.median(upper / lower) < 1.03 and fit.noise[0] == pytest.approx(3e-4, rel=0.5)
    np.testing.assert_allclose(fit.records[0].residuals[-3:], [0.01, -0.01, 0], atol=2e-3)


def test_a_flux_without_a_noise_or_a_second_reading_warns():
    sensors = {f"T{k}": [k / 10] for k in range(1, 10)} | {"q": {"inflow": "x_min"}}
    readings = [*noisy(1 - np.arange(1, 10) / 10, 1e-3), 2]
    with pytest.warns(jhomog.JhomogWarning, match="shows the noise of q.*State that sensor's `noise`"):
        fit = jhomog.fit(Problem((0, 1), Experiment(sensors, readings, boundary=ENDS), varies_with=[]), method="fem")
    assert fit.coefficient(0.5) == pytest.approx(2, rel=0.01)


def test_differences_need_no_level():
    sensors = {f"V{k}": {"at": [k / 10], "minus": [1]} for k in range(6)}
    boundary, readings = {"x_min": {"flux": 1}, "x_max": {"flux": -1}}, noisy((1 - np.arange(6) / 10) / 2, 1e-4)
    problem = Problem((0, 1), Experiment(sensors, readings, boundary=boundary), varies_with=[])
    assert jhomog.fit(problem, method="fem").coefficient(0.5) == pytest.approx(2, rel=1e-3)


def test_the_weight_of_a_slab_gives_its_diffusivity():
    t, rates = np.linspace(0.01, 1, 40), (np.pi * (np.arange(100) + 0.5)) ** 2
    uptake = 1 - np.exp(-0.7 * np.outer(t, rates)) @ (2 / rates)
    boundary = {"x_min": {"value": 1}, "x_max": {"flux": 0}}
    experiment = Experiment({"mass": {"mean": True}}, noisy(uptake, 1e-3), times=t, boundary=boundary)
    lower, upper = jhomog.fit(Problem((0, 1), experiment, varies_with=[], storage=1)).coefficient_band(0.5)
    assert 0.695 < lower < 0.7 < upper < 0.705


def test_each_piezometer_has_a_datum_of_its_own(tmp_path):
    r, t, levels = np.array([15, 40, 90]), np.geomspace(30, 3e4, 30), np.array([12.4, 312.3, -5.5])
    heads = levels - 0.01 / (4 * np.pi * 0.005) * special.exp1(r**2 * 3e-4 / (4 * 0.005 * t[:, None]))
    sensors = {f"P{k}": {"at": [each], "offset": "unknown"} for k, each in enumerate(r)}
    experiment = Experiment(sensors, noisy(heads, 0.002), times=t, wells=[{"at": [0], "rate": -0.01}])
    fit = jhomog.fit(Problem({"r": (0, 100), "open": True}, experiment, varies_with=[], storage="unknown"))
    assert fit.coefficient(1.0) == pytest.approx(0.005, rel=0.005)
    estimates = fit.summary["experiments"][0]["estimates"]
    np.testing.assert_allclose([estimates[f"{name}.offset"]["value"] for name in sensors], levels, atol=0.005)
    record = fit.records[0]
    np.testing.assert_allclose(
        record.readings - record.residuals, fit.solution(record.points, 0, record.times), atol=3e-4
    )


WALL = """
[domain]
x = [0, 0.3]
[coefficient]
varies_with = []
storage = "unknown"
[[experiment]]
data = "{data}"
initial = "steady"
boundary.x_min.value = {{ series = "{data}", column = "{inside}" }}
boundary.x_max.value = {{ series = "{data}", column = "{outside}" }}
[experiment.sensors]
{sensors}
"""


def test_a_wall_is_fitted_from_its_file_and_reported(tmp_path, command):
    """A daily wave outside a wall with A = 0.7 and a storage of 1.3e6. The transient of its start is cut off."""
    t, rate = np.arange(0, 5 * 86400, 1800), np.sqrt(2j * np.pi / 86400 * 1.3e6 / 0.7)
    wave = 5 * np.exp(2j * np.pi * t / 86400) / np.sinh(rate * 0.3)
    q_in, q_out = (0.7 * 15 / 0.3 - 0.7 * np.imag(rate * np.cosh(rate * x) * wave) for x in (0, 0.3))
    t_mid, t_out = (20 - 50 * x + np.imag(np.sinh(rate * x) * wave) for x in (0.15, 0.3))
    table = np.column_stack([t, 20 + 0 * t, t_out, noisy(t_mid, 0.02), *noisy([q_in, q_out], 0.3)])
    header = "t,T_in,T_out,T_mid (C),q_in (W/m2),flux (W/m2)"
    np.savetxt(tmp_path / "wall.csv", table, delimiter=",", header=header, comments="")
    sensors = 'q_in = { inflow = "x_min" }\nq_out = { at = [0.3], flux = "x", column = 6 }\nT_mid = [0.15]'
    text = WALL.format(data="wall.csv", inside="T_in", outside="T_out", sensors=sensors)
    (tmp_path / "wall.toml").write_text(text.replace("initial", "window = [172800, 432000]\ninitial"))
    status, output, errors = command("fit", tmp_path / "wall.toml", "--out", tmp_path / "fit")
    assert not status and "inflow by q_in: noise 0.2" in output and "unlike the readings" not in output + errors
    fit = jhomog.load(tmp_path / "fit")
    assert fit.coefficient(0.1) == pytest.approx(0.7, rel=0.005) and not fit.warnings
    described = fit.summary["experiments"][0]
    assert described["unit"] == "C" and fit.noise[0] == pytest.approx(0.02, rel=0.25)
    assert [each["noise"] for each in described["sensors"]] == pytest.approx([0.3, 0.3, 0.02], rel=0.25)
    assert "flux by q_out" in (tmp_path / "fit" / "report.html").read_text()


def test_the_measured_wall_has_the_published_resistance(shared, tmp_path):
    sensors = 'Q_in = { at = [0], flux = "x" }\nQ_out = { at = [0.3], flux = "x" }'
    data = (shared / "data" / "wall_ucl" / "DataOWall.csv").resolve()
    (tmp_path / "wall.toml").write_text(WALL.format(data=data, inside="T_int", outside="T_ext", sensors=sensors))
    lower, upper = jhomog.fit(jhomog.read_problem(tmp_path / "wall.toml")).coefficient_band(0.1)
    assert 0.3 / upper < 0.426 < 0.3 / lower < 0.6


def test_a_steady_table_names_its_sensors(read_experiment):
    keys = (
        'boundary.x_min.value = 1\nboundary.x_max.value = 0\n[experiment.sensors]\nT = [0.5]\nq = { inflow = "x_min" }'
    )
    setup = read_experiment(keys, "", log="sensor,u\nq,2.5\nT,0.4\nq,2.6\n").setups[0]
    assert [setup.sensors.names[k] for k in setup.sensors.numbers] == ["q", "T", "q"]
    assert setup.readings.tolist() == [2.5, 0.4, 2.6]


def test_a_design_prefers_the_flux_that_fixes_the_scale():
    x = np.linspace(0.1, 0.9, 9)
    problem = Problem((0, 1), Experiment(x, 1 - x, boundary=ENDS, noise=0.01), varies_with=[])
    candidates = {"T": [0.55], "q": {"at": [0.5], "flux": "x", "noise": 0.04}, "mass": {"mean": True, "noise": 0.01}}
    chosen = jhomog.design(problem, 2.0, add=1, candidates=candidates)
    assert chosen["sensor"].tolist() == ["q"] and chosen["band"][0] == pytest.approx(1.96 * 0.04 / 2, rel=0.01)
    measured = jhomog.synthesize(
        Problem((0, 1), Experiment(boundary=ENDS, noise=0.01), varies_with=[]), 2.0, sensors=candidates
    )
    for known in 2.0, jhomog.fit(measured, method="fem"):
        again = jhomog.design(measured, known, add=1, candidates=candidates)
        assert again["band"][0] == pytest.approx(1.96 * 0.04 / 2 / 2**0.5, rel=0.02)


@pytest.mark.parametrize(
    ("sensor", "complaint"),
    [
        ([0.5, 1.5], "outside"),
        ({"at": [0.5, 0.5], "minus": [2, 0]}, "outside"),
        ({"at": [0.5, 0.5], "minus": [0.5, 0.5]}, "the same place"),
        ({"at": [0.5, 0.5], "flux": "z"}, "unknown axis 'z'"),
        ({"inflow": "x_mn"}, "unknown face 'x_mn'. Did you mean 'x_min'"),
        ({"mean": "x > 2"}, "holds no part of the domain"),
        ({"mean": 1}, "mean = true"),
        ({"mean": True, "at": [0.5, 0.5]}, "give one place"),
        ({"flux": "x"}, "give one place"),
        ({"at": [0.5, 0.5], "noise": 0}, "must be positive"),
        ({"at": [0.5, 0.5], "offset": "none"}, "the offset"),
        ({"at": [0.5, 0.5], "ofset": 1}, "Did you mean 'offset'"),
    ],
)
def test_a_sensor_that_cannot_be_read_is_refused_by_name(sensor, complaint):
    with pytest.raises(InputError, match=f"experiment 0: sensors: S: .*{complaint}"):
        Problem(SQUARE, Experiment({"S": sensor}, [1.0]))
