import numpy as np
import pytest
from conftest import error

import jhomog
from jhomog import Experiment, Problem
from jhomog.fem import linear
from jhomog.fem import model as mesh_model
from jhomog.fem.mesh import Mesh
from jhomog.fitting.method import needs_mesh
from jhomog.numerics.grid import Grid
from jhomog.problem.parameters import ParameterLayout

SQUARE = [(0, 1), (0, 1)]
WALLS = {"y_min": {"flux": 0}, "y_max": {"flux": 0}}


def small_model(experiments):
    problem = Problem(SQUARE, experiments, kind="full")
    return mesh_model.MeshModel(
        ParameterLayout(problem, Grid(problem.domain.axes(3), 3)), Mesh(problem.domain.axes(5), 2)
    )


@pytest.mark.parametrize("count", [10, 60], ids=["adjoint", "forward"])
def test_jacobian_against_differences(count):
    random = np.random.default_rng(0)
    boundary = {"x_min": "unknown", "x_max": {"robin": {"h": 2, "ambient": 1}}, "y_min": "x", "y_max": {"flux": 1}}
    model = small_model(
        Experiment(
            random.uniform(size=(count, 2)), random.normal(size=count), source=3, boundary=boundary, offset="unknown"
        )
    )
    at, direction = 0.3 * random.normal(size=(2, model.layout.size))
    ahead, behind = (model.solve(at + step * direction).residuals(0) for step in (1e-5, -1e-5))
    change = (behind - ahead) / 2e-5 / model.layout.nuisances[0].variation
    rows = model.solve(at).linearize()[0]
    assert np.linalg.norm(rows[:, :-1] @ direction) == pytest.approx(np.linalg.norm(change), rel=1e-7)
    assert rows[:, -1] @ rows[:, :-1] @ direction == pytest.approx(
        change @ (ahead + behind) / 2 / model.layout.nuisances[0].variation, rel=1e-6
    )


@pytest.mark.parametrize("count", [10, 40, 60], ids=["few sensors", "adjoint", "forward"])
def test_experiments_that_share_some_of_their_sensors_and_faces(count):
    random = np.random.default_rng(1)
    here, there = random.uniform(size=(2, count, 2))
    cases = [(here, "unknown"), (there, "unknown"), (here, {"flux": 1}), (here, "unknown")]
    model = small_model(
        [
            Experiment(points, random.normal(size=count), source=k, boundary={"x_min": face, "x_max": k, **WALLS})
            for k, (points, face) in enumerate(cases)
        ]
    )
    at, direction = 0.3 * random.normal(size=(2, model.layout.size))
    ahead, behind = (model.solve(at + step * direction) for step in (1e-5, -1e-5))
    for k, rows in enumerate(model.solve(at).linearize()):
        change = (behind.residuals(k) - ahead.residuals(k)) / 2e-5 / model.layout.nuisances[k].variation
        assert rows[:, :-1] @ direction[model.layout.columns(k)] == pytest.approx(change, abs=1e-7)


def test_one_factorization_serves_all_experiments(monkeypatch):
    calls, splu = [], linear.linalg.splu
    monkeypatch.setattr(linear.linalg, "splu", lambda *given, **options: calls.append(1) or splu(*given, **options))
    model = small_model([Experiment([[0.3, 0.4]], [1.0], source=k, boundary=k) for k in range(3)])
    model.solve(model.layout.centre).linearize()
    assert len(calls) == 1


def test_thiem_in_a_wide_box():
    radii, angles = np.array([0.5, 1, 2, 5, 10, 20]), np.arange(6.0)
    points = np.column_stack([3 + radii * np.cos(angles), radii * np.sin(angles)])
    test = Experiment(
        points, 4 - 0.1 / (2 * np.pi * 0.03) * np.log(radii), wells=[{"at": [3, 0], "rate": 0.1}], offset="unknown"
    )
    problem = Problem([(-2000, 2000)] * 2, test, varies_with=[])
    fit = jhomog.fit(problem)
    assert (fit.method, "well" in fit.summary["reason"]) == ("fem", True)
    assert fit.coefficient([0, 0]) == pytest.approx(0.03, rel=2e-3)
    with pytest.raises(jhomog.InputError, match="a well is a point source"):
        jhomog.fit(problem, method="pinn")
    with pytest.raises(jhomog.InputError, match="lies in the well"):
        jhomog.fit(Problem([(-30, 30)] * 2, Experiment(points, radii, wells=[{"at": points[0], "rate": 1}])))


def test_a_jump_goes_to_the_mesh_and_the_prior_for_layers():
    forward = Problem((0, 1), Experiment(boundary={"x_min": 0, "x_max": {"flux": 1}}))
    fit = jhomog.fit(jhomog.synthesize(forward, "where(x < 0.4, 1, 8)", sensors=100, noise=0.001))
    assert (fit.method, fit.summary["prior"]["kernel"]) == ("fem", "layers")
    x = np.r_[np.linspace(0.05, 0.3, 10), np.linspace(0.5, 0.95, 10)]
    assert error(fit.coefficient(x), np.where(x < 0.4, 1.0, 8.0)) < 0.05


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"boundary": {"x_min": 1, "default": 0}}, "boundary values jump"),
        ({"boundary": "x > 0.5"}, "boundary values jump"),
        ({"boundary": {"x_min": "unknown", "default": 0}}, "boundary values jump"),
        ({"source": "x < 0.3"}, "source jumps"),
        ({"source": "sin(9*x)", "boundary": "exp(x)*y"}, None),
        ({"boundary": {"x_min": 1, "x_max": "unknown", "default": {"flux": 0}}}, None),
    ],
)
def test_what_needs_the_mesh(changes, words):
    points = np.random.default_rng(0).uniform(size=(20, 2))
    reason = needs_mesh(Problem(SQUARE, Experiment(points, points[:, 0], **changes)))
    assert words in reason if words else reason == ""


@pytest.fixture(scope="module")
def blocks():
    plate, cells = Problem(SQUARE, Experiment(source=10)), np.ones((8, 8))
    cells[1:3, 4:6], cells[5:7, 1:3] = 0.1, 10
    return jhomog.synthesize(plate, cells, sensors=plate.domain.midpoints(12), noise=0.002)


def test_auto_compiles_no_network_for_blocks(blocks):
    events = []
    fit = jhomog.fit(blocks, progress=lambda event: events.append(event.stage))
    assert fit.method == "fem" and "too sharp" in fit.summary["reason"]
    assert set(events) == {"mesh fit", "bands"}


def test_a_false_alarm_from_the_first_look_still_trains_the_networks(monkeypatch):
    """The networks then leave for the mesh too, and the mesh fit that was set aside is not made again."""
    reasons = iter(["", "a first look", "", "a late reason"])
    monkeypatch.setattr("jhomog.fitting.api.mesh_reason", lambda *known: next(reasons))
    plate = jhomog.synthesize(Problem(SQUARE, Experiment(source=10), varies_with=["x"]), "1 + x", sensors=8, noise=0.01)
    stages = []
    fit = jhomog.fit(plate, restarts=1, progress=lambda event: stages.append(event.stage))
    assert (fit.method, fit.summary["reason"], stages[0]) == ("fem", "a late reason", "mesh fit")
    assert "mesh fit" not in stages[stages.index("compiling") :]
