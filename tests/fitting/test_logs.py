"""Fits to readings over time."""

import json
import re

import numpy as np
import pytest
from conftest import RADIAL, error, theis
from scipy import optimize, signal

import jhomog
from benchmarks import trials
from jhomog import Experiment, InputError, JhomogWarning, Problem, recipes
from jhomog.fem.meshing import fitting_mesh
from jhomog.fem.model import MeshModel
from jhomog.numerics.grid import Grid
from jhomog.problem.parameters import ParameterLayout
from jhomog.problem.problem import restated

RADII, WELL = np.array([30.0, 90.0]), [{"at": [0], "rate": 788}]


def holds(entry, value):
    return entry["lo"] <= value <= entry["hi"]


def pumping(count=30, noise=0.005, domain=RADIAL, more=0.0, **keys):
    t = np.geomspace(1e-4, 0.6, count)
    table = theis(RADII, t[:, None]) + noise * np.random.default_rng(0).normal(size=(count, 2)) + more
    return Problem(
        domain, Experiment(RADII, table, **{"times": t, "wells": WELL} | keys), varies_with=[], storage="unknown"
    )


def half_band(fit, at=30.0):
    return np.log(np.divide(*fit.coefficient_band(at)[::-1])) / 2


def test_independent_errors_give_plain_least_squares():
    problem = pumping(errors="independent")
    setup, fit = problem.setups[0], jhomog.fit(problem)
    best, covariance = optimize.curve_fit(lambda at, *p: theis(*at.T, *p), setup.places, setup.readings, [400, 1e-4])
    assert [fit.coefficient(30), fit.parameters["storage"]["value"]] == pytest.approx(best, rel=3e-4)
    assert half_band(fit) == pytest.approx(2 * covariance[0, 0] ** 0.5 / best[0], rel=0.05)


def test_the_jacobian_in_time_against_differences():
    random = np.random.default_rng(0)
    faces = {"x_min": {"flux": "power * sin(3 * t)"}, "x_max": "unknown"}
    logs = [
        Experiment([0.2, 0.7], random.normal(size=(6, 2)), times=np.linspace(0, 1, 6), boundary=faces, initial=initial)
        for initial in ("x", "steady")
    ]
    problem = Problem((0, 1), logs, storage="unknown", parameters={"power": 2})
    layout = ParameterLayout(problem, Grid(problem.domain.axes(5), 3))
    model, (at, direction) = MeshModel(layout, fitting_mesh(problem)), 0.3 * random.normal(size=(2, layout.size))
    for k, rows in enumerate(model.solve(at).linearize()):
        ahead, behind = (model.solve(at + step * direction).residuals(k) for step in (1e-4, -1e-4))
        change = (behind - ahead) / 2e-4 / problem.setups[k].variation
        assert rows[:, :-1] @ direction[layout.columns(k)] == pytest.approx(change, abs=1e-5)


@pytest.mark.parametrize("drift", [0, 0.01])
def test_ten_times_the_rate_narrows_the_band_little(drift):
    slow = drift * signal.lfilter([0.1], [1, -0.995], np.random.default_rng(1).normal(size=(2000, 2)), axis=0)
    sparse, dense = (jhomog.fit(pumping(2000 // step, more=slow[::step])) for step in (10, 1))
    assert 0.7 < half_band(sparse) / half_band(dense) < (1.5 if drift else 2.7)
    assert abs(np.log(dense.coefficient(30) / 460)) < half_band(dense)
    assert "every reading is used" in dense.summary["notes"][0]


@pytest.mark.sweep
def test_bands_hold_on_drifting_logs():
    draws = [trials.logs(draw, drifting=True) for draw in range(10)]
    fits = jhomog.fit_many([each.problem for each in draws])
    scores = [
        np.log(fit.coefficient(0.5) / each.limit([0])[0]) / half_band(fit, 0.5)
        for fit, each in zip(fits, draws, strict=True)
    ]
    assert 0.6 < 1.96 * np.sqrt(np.mean(np.square(scores))) < 1.5


def test_a_spike_in_a_log_is_named():
    with pytest.warns(JhomogWarning, match=r"stray_readings.*1 reading.*r = 90, t = 0.6 "):
        fit = jhomog.fit(pumping(more=-0.4 * np.eye(30, 2, -28) * [0, 1]))
    assert fit.coefficient(30) == pytest.approx(460, rel=0.005)
    with pytest.warns(JhomogWarning, match="stray_readings.*1 reading"):
        fit = jhomog.fit(pumping(1000, more=0.4 * np.eye(1000, 2, -500) * [1, 0]))
    assert [each["index"] for each in fit.summary["experiments"][0]["strays"]] == [1000]


def test_without_a_flux_only_the_diffusivity_is_determined():
    t, x = np.linspace(0, 12, 200), np.array([0.5, 1, 2])
    table = np.exp(-x / 2**0.5) * np.sin(t[:, None] - x / 2**0.5) + np.random.default_rng(0).normal(0, 0.003, (200, 3))
    faces = {"x_min": {"value": {"times": t, "values": np.sin(t)}}}
    wave = Experiment(x, table, times=t, boundary=faces, initial="-exp(-x / sqrt(2)) * sin(x / sqrt(2))")
    with pytest.warns(JhomogWarning, match="Only the diffusivity A / storage is determined"):
        fit = jhomog.fit(Problem({"x": [0, 2], "open": True}, wave, varies_with=[], storage="unknown"))
    found = fit.parameters["diffusivity"]
    assert len(fit.warnings) == 1 and 0.995 < found["lo"] < found["hi"] < 1.005
    assert jhomog.fit(Problem({"x": [0, 2], "open": True}, wave, varies_with=[], storage=5)).coefficient(
        1
    ) == pytest.approx(5, rel=0.005)


def test_a_laser_flash_from_one_sensor():
    """Parker's series, for A = 20 and S = 2e6."""
    t, modes = np.linspace(0.001, 0.5, 500), np.arange(1, 200)[:, None]
    rise = 1 + 2 * np.sum((-1.0) ** modes * np.exp(-2.5 * (np.pi * modes) ** 2 * t), axis=0)
    faces = {"x_min": {"flux": "4e9 * (t < 1e-6)"}, "x_max": {"flux": 0}}
    flash = Experiment([0.002], rise + np.random.default_rng(0).normal(0, 0.01, 500), times=t, boundary=faces)
    found = jhomog.fit(Problem((0, 0.002), flash, varies_with=[], storage="unknown")).parameters
    assert [found[name]["value"] for name in ("diffusivity", "storage")] == pytest.approx([1e-5, 2e6], rel=0.005)


def test_the_time_at_which_a_pump_stopped_is_estimated():
    t = np.linspace(0.002, 1, 500)
    table = theis(RADII, t[:, None]) - theis(RADII, t[:, None] - 0.3713)
    test = Experiment(RADII, table.round(3), times=t, wells=[{"at": [0], "rate": "788 * (t < off)"}])
    fit = jhomog.fit(Problem(RADIAL, test, varies_with=[], storage="unknown", parameters={"off": 0.9}))
    assert fit.parameters["off"]["value"] == pytest.approx(0.3713, rel=1e-4)
    assert fit.solution(30, t=0.3716) == pytest.approx(theis(30, 0.3716) - theis(30, 0.0003), rel=0.01)


def test_zones_have_their_own_storage_and_share_a_steady_experiment():
    zones = [
        {"name": "core", "where": "x < 0.4", "value": 2, "storage": 3},
        {"name": "skin", "value": 0.5, "storage": 1},
    ]
    heated = Experiment(boundary={"x_min": {"flux": 1}, "x_max": 0})
    forward = Problem((0, 1), heated, zones=zones)
    experiments = [
        jhomog.synthesize(forward, sensors=4, noise=0.002, times=times).experiments[0]
        for times in (np.linspace(0.1, 3, 30), None)
    ]
    fit = jhomog.fit(
        Problem((0, 1), experiments, zones=[each | {"value": "unknown", "storage": "unknown"} for each in zones])
    )
    found = [fit.parameters[name]["value"] for name in ("core", "skin", "core.storage", "skin.storage")]
    assert found == pytest.approx([2, 0.5, 3, 1], rel=0.02)
    assert fit.solution(0.4, experiment=1) == pytest.approx(1.2, rel=0.003)


def test_the_networks_take_t_as_an_input(tmp_path):
    forward = Problem((0, 1), Experiment(boundary={"x_min": {"flux": "1 - exp(-5 * t)"}, "x_max": 0}), storage=1)
    made = jhomog.synthesize(forward, "1 + x", sensors=8, times=np.linspace(0.02, 1, 50), noise=0.005)
    fit, x = jhomog.fit(restated(made, storage="unknown"), method="pinn", restarts=1), np.linspace(0, 1, 11)
    assert error(fit.coefficient(x), 1 + x) < 0.01 and holds(fit.parameters["storage"], 1)
    fit.save(tmp_path)
    assert error(jhomog.load(tmp_path).solution(x, t=x), jhomog.solve(made, "1 + x")(x, x)) < 0.003
    assert fit.solution(x, t=0) == pytest.approx(0, abs=1e-12)
    with pytest.raises(InputError, match="a well is a point source"):
        jhomog.fit(pumping(), recipe=recipes.paper())


def test_a_varying_transmissivity_on_a_shape():
    wells = [Experiment(wells=[{"at": [x, 0.0], "rate": 1}], boundary=0) for x in (-0.5, 0.5)]
    forward = Problem({"circle": {"centre": [0, 0], "radius": 1}}, wells, storage=1, varies_with=["x"])
    times, x = np.geomspace(0.05, 1, 8), np.linspace(-0.7, 0.7, 8)
    u = [jhomog.solve(forward, "exp(x)", experiment=k, times=times, resolution=16, degree=2) for k in range(2)]
    points = np.column_stack([x, 0.3 * (-1) ** np.arange(8)])
    tables = [np.array([each(points, t) for t in times]).round(4) for each in u]
    logs = [
        Experiment(points, table, times=times, wells=each.wells, boundary=0)
        for each, table in zip(wells, tables, strict=True)
    ]
    assert error(jhomog.fit(restated(forward, logs)).coefficient(points), np.exp(x)) < 0.01


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"domain": {"r": [0, 150]}}, "assumed_boundary.*open = true"),
        ({"more": 21.0}, "poor_fit.*misses the curves.*`initial`"),
    ],
)
def test_a_misstated_log_warns(keys, message):
    with pytest.warns(JhomogWarning) as caught:
        jhomog.fit(pumping(**keys))
    assert any(re.search(message, str(each.message)) for each in caught)


def test_a_log_that_is_fitted_as_steady_warns():
    setup = pumping().setups[0]
    with pytest.warns(JhomogWarning) as caught:
        jhomog.fit(Problem(RADIAL, Experiment(setup.points, setup.readings, wells=WELL), varies_with=[]))
    assert any("give a `storage`" in str(each.message) for each in caught)


def test_a_log_through_every_command(tmp_path, command):
    setup = pumping().setups[0]
    table = np.column_stack([setup.places, setup.readings])
    np.savetxt(tmp_path / "log.csv", table, delimiter=",", header="r_m,t_day,drawdown_m", comments="")
    (problem := tmp_path / "problem.toml").write_text(
        'domain = { r = [0, 100], open = true }\ncoefficient = { varies_with = [], storage = "unknown" }\n'
        '[[experiment]]\ndata = "log.csv"\nwells = [{ at = [0], rate = 788 }]'
    )
    assert command("fit", problem, "--out", folder := tmp_path / "fit")[0] == 0
    assert holds(json.loads((folder / "summary.json").read_text())["parameters"]["storage"], 2e-4)
    for text, t in (("r\n50", 0.6), ("r,t\n50,0.01", 0.01), ("r,t\n50,5", 5)):
        (at := tmp_path / "at.csv").write_text(text)
        for arguments in (("eval", folder, at), ("solve", problem, "--coefficient", folder, "--at", at)):
            status, output, errors = command(*arguments)
            if t > 0.6 and arguments[0] == "eval":
                assert status == 2 and "For later times, solve forward" in errors
                continue
            row = dict(zip(*(line.split(",") for line in output.splitlines()), strict=True))
            assert float(row["t"]) == t and float(row["u_lo"]) < theis(50, t) < float(row["u_hi"]) < 1.02 * float(
                row["u_lo"]
            )
