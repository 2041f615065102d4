"""Fits of real specimens: shapes, losses, unknown constants, and what is known beforehand."""

import json

import meshio
import numpy as np
import pytest
from conftest import error
from scipy import special

import jhomog
from benchmarks.workspace import with_noise
from jhomog import Experiment, InputError, JhomogWarning, Problem

HOLE = {"circle": {"centre": [0.5, 0.5], "radius": 0.2}}
SHAPES = {
    "disc": Problem({"circle": {"centre": [0, 0], "radius": 1}}, Experiment(source=4)),
    "plate": Problem(
        {"x": [0, 1], "y": [0, 1], "holes": [HOLE]},
        Experiment(boundary={"hole_0": {"flux": 5}, "x_max": {"robin": {"h": 4, "ambient": 0}}, "default": 0}),
    ),
}
WALL = {"x_min": {"flux": 12}, "x_max": {"value": "unknown"}}
ENDS, VALUES = np.array([0, 0.015, 0.115, 0.195, 0.295]), np.array([0.5, 1.1, 0.035, 0.8])


def holds(entry, value):
    return entry["lo"] <= value <= entry["hi"]


def graded(x, y):
    return np.exp(0.5 * x - 0.3 * y**2)


@pytest.mark.parametrize("name", SHAPES)
def test_both_engines_recover_a_graded_shape(name):
    problem = jhomog.synthesize(SHAPES[name], graded, sensors=16, noise=0.003)
    points = problem.domain.midpoints(15)
    networks, mesh = jhomog.fit(problem, restarts=1), jhomog.fit(problem, method="fem")
    assert networks.method == "pinn"
    for fit, other in ((networks, mesh), (mesh, networks)):
        assert error(fit.coefficient(points), graded(*points.T)) < 0.02
        lower, upper = fit.coefficient_band(points)
        assert np.all((lower < other.coefficient(points)) & (other.coefficient(points) < upper))
    if name == "disc":
        assert networks.solution([[0.6, 0.8], [-1, 0]]) == pytest.approx(0, abs=1e-12)


def test_auto_says_why_a_shape_needs_the_mesh(tmp_path):
    corner = Problem(
        {"polygon": [[0, 0], [2, 0], [2, 1], [1, 1], [1, 2], [0, 2]]}, Experiment(source=1), varies_with=[]
    )
    problem = jhomog.synthesize(corner, 3, sensors=5, noise=0.002)
    fit = jhomog.fit(problem)
    assert "convex polygon" in fit.summary["reason"] and fit.coefficient([0.5, 0.5]) == pytest.approx(3, rel=0.003)
    with pytest.raises(InputError, match="convex polygon.*Use the method 'fem'"):
        jhomog.fit(problem, method="pinn")
    fit.save(tmp_path)
    saved = meshio.read(tmp_path / "fields.vtu")
    assert saved.point_data["u_hi"] == pytest.approx(jhomog.load(tmp_path).solution_band(saved.points[:, :2])[1])


@pytest.mark.parametrize("method", ["pinn", "fem"])
def test_pipe_lagging_in_r(method):
    r = np.linspace(0.052, 0.148, 13)
    readings = 20 + 100 * 0.05 / 0.04 * np.log(0.15 / r) + np.random.default_rng(0).normal(0, 0.05, 13)
    problem = Problem({"r": [0.05, 0.15]}, Experiment(r, readings, boundary={"r_min": {"flux": 100}, "r_max": 20}))
    fit = jhomog.fit(problem, method=method)
    assert fit.coefficient(r) == pytest.approx(0.04, rel=0.01)
    assert list(fit.table(r))[:3] == ["r", "u", "A"]


def test_a_contact_and_its_resistance():
    x = np.arange(0.005, 0.1, 0.01)
    readings = with_noise(20 + 5e4 * ((0.1 - x) / 167 + 2e-4 * (x < 0.05)), 0.001, 0)
    experiment = Experiment(x, readings, boundary=WALL | {"x_min": {"flux": 5e4}})
    fit = jhomog.fit(Problem((0, 0.1), experiment, varies_with=[], contacts=[{"at": 0.05, "resistance": "unknown"}]))
    assert fit.coefficient(0.02) == pytest.approx(167, rel=0.01) and holds(fit.parameters["contact_0.resistance"], 2e-4)


def _fin(h, flux=3000, **keys):
    """k = 200 and h = 5000, with an insulated tip."""
    x = np.linspace(0.01, 0.29, 29)
    readings = 20 + 3 * np.cosh(5 * (0.3 - x)) / np.sinh(1.5) + np.random.default_rng(1).normal(0, 0.003, 29)
    faces = {"x_min": {"flux": flux}, "x_max": {"flux": 0}}
    return Problem((0, 0.3), Experiment(x, readings, boundary=faces, exchange={"h": h, "ambient": 20}), **keys)


@pytest.mark.parametrize("method", ["pinn", "fem"])
def test_a_parameter_in_a_formula(method):
    fit = jhomog.fit(_fin("4 * air / 0.01", varies_with=[], parameters={"air": {"guess": 50}}), method=method)
    air = fit.parameters["air"]
    assert holds(air, 12.5) and air["hi"] / air["lo"] < 1.01 and fit.coefficient(0.1) == pytest.approx(200, rel=0.005)


@pytest.mark.parametrize("method", ["pinn", "fem"])
def test_an_unknown_flux_when_the_loss_fixes_the_scale(method):
    fit = jhomog.fit(_fin(5000, "unknown", varies_with=[]), method=method)
    assert holds(fit.parameters["x_min.flux"], 3000) and fit.coefficient(0.1) == pytest.approx(200, rel=0.01)


def test_adam_trains_a_parameter_too():
    recipe = jhomog.recipes.Recipe([jhomog.recipes.adam(3000, rate=0.01)], depth=2, width=10, points=50)
    fit = jhomog.fit(_fin("loss", varies_with=[], parameters={"loss": 2000}), recipe=recipe, restarts=1)
    assert fit.parameters["loss"]["value"] == pytest.approx(5000, rel=0.02)


@pytest.mark.parametrize(
    ("problem", "names"),
    [
        (_fin("a * b", varies_with=[], parameters={"a": 50, "b": 50}), "cannot tell a from b"),
        (_fin("loss", "unknown", varies_with=[], parameters={"loss": 2000}), "the scale of A from loss or x_min.flux"),
    ],
)
def test_what_cannot_be_told_apart_is_named(problem, names):
    with pytest.warns(JhomogWarning) as caught:
        jhomog.fit(problem, method="fem")
    assert any(each.message.code == "not_identifiable" and names in str(each.message) for each in caught)


def _wall(**keys):
    x = np.arange(0.0025, 0.295, 0.005)
    readings = 25 - 12 * np.interp(x, ENDS, np.append(0, np.cumsum(np.diff(ENDS) / VALUES)))
    return Problem(
        (0, 0.295), Experiment(x, readings + np.random.default_rng(0).normal(0, 0.001, 59), boundary=WALL), **keys
    )


def test_a_wall_with_its_zones_stated(tmp_path):
    zones = [{"name": name, "where": f"x < {end}"} for name, end in zip("abc", ENDS[1:], strict=False)] + [
        {"name": "d"}
    ]
    jhomog.fit(_wall(zones=zones)).save(tmp_path)
    found = json.loads((tmp_path / "summary.json").read_text())["parameters"]
    assert [found[name]["value"] for name in "abcd"] == pytest.approx(VALUES, rel=0.02)
    room = Experiment(boundary={"x_min": 20, "x_max": 0})
    flow = jhomog.solve(Problem((0, 0.295), room), jhomog.load(tmp_path)).flows["x_min"]
    assert holds(flow, 20 / np.sum(np.diff(ENDS) / VALUES)) and flow["hi"] / flow["lo"] < 1.002


def test_a_wall_with_its_layers_counted():
    found = jhomog.fit(_wall(layers=4)).parameters
    assert all(holds(found[f"interface_{k}"], at) for k, at in enumerate(ENDS[1:-1]))
    assert [found[f"layer_{k}"]["value"] for k in range(4)] == pytest.approx(VALUES, rel=0.03)


def _unscaled(**keys):
    """A = 2 (1 + x), between two fixed values."""
    x = np.linspace(0.02, 0.98, 40)
    return Problem(
        (0, 1), Experiment(x, with_noise(np.log2(1 + x), 0.001, 0), boundary={"x_min": 0, "x_max": 1}), **keys
    )


@pytest.mark.parametrize("method", ["pinn", "fem"])
def test_a_measured_value_fixes_the_scale(method):
    fit = jhomog.fit(_unscaled(known={"points": [0.5], "values": [3], "sigma": 0.02}), method=method)
    lower, upper = fit.coefficient_band(0.2)
    assert lower < 2.4 < upper and upper / lower == pytest.approx(np.exp(2 * 1.96 * 0.02), rel=0.02)


def test_bounds_hold_and_a_conflict_with_them_warns():
    with pytest.warns(JhomogWarning, match="poor_fit") as caught:
        fit = jhomog.fit(_unscaled(known={"points": [0.5], "values": [3]}, bounds=[2.5, 3.5]), method="fem")
    assert any("outside its bounds" in str(each.message) for each in caught)
    lower, upper = fit.coefficient_band(np.linspace(0, 1, 50))
    assert lower.min() >= 2.5 and upper.max() <= 3.5


def _leaky(domain, **keys):
    """T = 1700, with a leakage factor of 600 m."""
    r = np.array([30.0, 60, 90, 120])
    readings = np.round(800 / (2 * np.pi * 1700) * special.k0(r / 600), 3)
    points, at = (r, [0]) if "r" in domain else (np.outer(r, [1, 0]), [0, 0])
    return Problem(domain, Experiment(points, readings, wells=[{"at": at, "rate": 800}], **keys), varies_with=[])


def test_an_open_aquifers_answer_does_not_depend_on_its_bounds():
    domains = [{"r": [0, 150]}, {"x": [-5000, 5000], "y": [-5000, 5000]}, {"x": [-20, 20], "y": [-20, 20]}]
    fits = [jhomog.fit(_leaky(each | {"open": True}, exchange={"h": "unknown", "ambient": 0})) for each in domains]
    found = [fit.coefficient(fit.records[0].points)[0] for fit in fits]
    assert found == pytest.approx([found[0]] * 3, rel=1e-3) and found[0] == pytest.approx(1700, rel=0.01)
    assert all(holds(fit.parameters["exchange.h"], 1700 / 600**2) for fit in fits)


def test_the_readings_set_the_level_around_a_well_in_a_regional_flow():
    points = np.random.default_rng(0).uniform(-100, 100, (12, 2))
    heads = 30 + 0.002 * points[:, 0] + 800 / (2 * np.pi * 500) * np.log(np.linalg.norm(points, axis=1))
    test = Experiment(points, heads.round(3), boundary="0.002 * x", wells=[{"at": [0, 0], "rate": -800}])
    fit = jhomog.fit(Problem({"x": [-100, 100], "y": [-100, 100], "open": True}, test, varies_with=[]))
    assert fit.solution(points) == pytest.approx(heads, abs=0.002)


@pytest.mark.parametrize("size", [300, 700, 5000])
def test_an_answer_that_rests_on_an_unstated_boundary_warns(size):
    with pytest.warns(JhomogWarning) as caught:
        jhomog.fit(_leaky({"x": [-size, size], "y": [-size, size]}))
    assert any(each.message.code == "assumed_boundary" and "open = true" in str(each.message) for each in caught)


def test_a_problem_file_with_cores_goes_through_every_command(tmp_path, command):
    setup = _unscaled().setups[0]
    table = np.column_stack([setup.points, setup.readings])
    np.savetxt(tmp_path / "readings.csv", table, delimiter=",", header="x,u", comments="")
    (tmp_path / "cores.csv").write_text("x,A,sigma\n0.5,3,0.01\n")
    (tmp_path / "problem.toml").write_text(
        'domain.x = [0, 1]\ncoefficient.known = "cores.csv"\n'
        '[[experiment]]\ndata = "readings.csv"\nboundary = { x_min.value = 0, x_max.value = 1 }'
    )
    assert command("fit", tmp_path / "problem.toml", "--out", tmp_path / "fit", "--method", "fem")[0] == 0
    status, output, _ = command("solve", tmp_path / "problem.toml", "--coefficient", tmp_path / "fit", "--flows")
    flow = json.loads(output)["x_max"]
    assert status == 0 and holds(flow, 2 / np.log(2)) and flow["hi"] / flow["value"] == pytest.approx(1.02, abs=0.003)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"parameters": {"spare": 1}}, "no formula uses spare"),
        ({"parameters": {"x": 1}}, "could not use this name"),
        ({"parameters": {"a": {"guess": 0}}}, "0 has none"),
        ({"zones": [{"name": "a", "where": "x < 0.5"}]}, "lies in no zone"),
        ({"zones": [{"name": "a"}, {"name": "b", "where": "x < 0.5"}]}, "Earlier zones take all"),
        ({"zones": [{"name": "a", "value": -1}]}, "above 0"),
        ({"contacts": [{"at": 2, "resistance": 1}]}, "not inside the domain"),
        ({"known": {"points": [0.5], "values": [3]}, "bounds": [1, 2]}, "lies outside them"),
        ({"known": {"points": [0.5], "values": [30], "sigma": 3}}, "sigma is a share"),
    ],
)
def test_wrong_knowledge_is_explained(keys, message):
    with pytest.raises(InputError, match=message):
        _unscaled(**keys)
