"""The mesh's own error: how it is found, removed and reported. Every truth here is a closed form or a series."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jhomog
from benchmarks import hard_to_mesh
from jhomog import Experiment, JhomogWarning, Problem
from jhomog.fem import refinement
from jhomog.fem.assembled import Forward
from jhomog.fem.cut_cells import CutCells
from jhomog.fem.mesh import Mesh
from jhomog.problem.medium import Medium
from jhomog.runtime.progress import Reporter

ALONG_X = {"x_min": {"flux": 1}, "x_max": 0, "default": {"flux": 0}}
PLATE = Problem(
    [(0, 1)] * 2, Experiment([[0.2, 0.5], [0.7, 0.1]], [0.4, 0.15], noise=0.01, boundary=ALONG_X), varies_with=[]
)


def holds(band, truth):
    return covered(band, truth) == 1


def covered(band, truth):
    return np.mean((band[0] <= truth) & (truth <= band[1]))


@settings(max_examples=20)
@given(seed=st.integers(0, 999), d=st.integers(1, 3), degree=st.integers(1, 2))
def test_bricks_integrate_a_polynomial_energy_and_stay_nested(seed, d, degree):
    random = np.random.default_rng(seed)
    mesh = Mesh(tuple(np.r_[0, np.sort(random.uniform(size=3)), 1] for _ in range(d)), degree)
    root, slope = random.normal(size=(d, d)), random.normal(size=d)
    tensor = root @ root.T
    u, stiffness = mesh.grid.points @ slope, mesh.stiffness((1 + mesh.points[:, 0])[:, None, None] * tensor)
    assert u @ stiffness @ u == pytest.approx(1.5 * slope @ tensor @ slope)
    finer, rough, points = mesh.split(np.array([0, 2])).halved(), random.normal(size=len(u)), random.random((9, d))
    again = finer.grid.interpolate(finer.taken_from(mesh, rough), points)
    np.testing.assert_allclose(again, mesh.grid.interpolate(rough, points), atol=1e-9)


def test_a_cut_brick_conducts_as_a_laminate():
    """The plane x + y = 1 halves the middle box of the brick."""
    box, mesh = Problem([(0, 1)] * 3, Experiment()).domain, Mesh((np.array([0.0, 1.0]),) * 3, 2)
    medium, normal = Medium.of("where(x + y < 1.001, 1, 4)", box), np.array([1, 1, 0]) / 2**0.5
    tensor = CutCells.of(mesh, medium.regions).laminated(medium(mesh.points), medium)[13]
    share = 2 / 3  # Six of its nine columns of samples lie on or below the plane.
    along, across = share + 4 * (1 - share), 1 / (share + (1 - share) / 4)
    np.testing.assert_allclose(tensor, along * np.eye(3) + (across - along) * np.outer(normal, normal), atol=1e-12)


def test_a_strip_is_refined_along_its_length_alone():
    trial = hard_to_mesh.strip(901)
    medium = Medium.of(float(trial.limit(np.zeros(2))[0]), trial.problem.domain)
    solved, _ = Forward(trial.problem, medium, Reporter()).checked(None, None)
    across, along = solved.expansion.mesh.edges
    assert len(across) == 97 and np.diff(along)[0] < np.diff(along).max() / 4
    points = np.array([[0.5, 0.3], [0.2, 1], [0.5, 3]])
    np.testing.assert_allclose(solved.field(0.0)(points), trial.solution(*points.T), rtol=2e-3)


@pytest.mark.parametrize("case", [hard_to_mesh.strip, hard_to_mesh.anisotropic_well, hard_to_mesh.heater])
def test_a_fit_is_corrected_for_its_mesh(case):
    trial = case(901)
    fit, points = jhomog.fit(trial.problem, method="fem"), trial.problem.setups[0].points
    assert fit.coefficient(points) == pytest.approx(trial.limit(*points.T), rel=0.02)
    assert holds(fit.coefficient_band(points), trial.limit(*points.T))
    assert covered(fit.solution_band(points), trial.solution(*points.T)) >= 0.9
    assert fit.summary["evidence"]["reported"] == "noise"
    assert 0 < fit.summary["discretization"]["at_sensors"][0] < fit.noise[0]


def test_a_ball_that_the_bricks_cannot_follow(monkeypatch):
    monkeypatch.setitem(refinement._MOST_NODES, 3, 60_000)
    trial = hard_to_mesh.inclusion(902, is_ball=True)
    found, truth = jhomog.fit(trial.problem).parameters["inclusion"], trial.constants["inclusion"]
    assert found["lo"] < truth < found["hi"] and found["value"] == pytest.approx(truth, rel=0.1)


def test_at_the_limit_on_size_the_error_is_in_the_band_and_in_a_warning(monkeypatch):
    monkeypatch.setitem(refinement._MOST_NODES, 2, 17_000)
    trial = hard_to_mesh.strip(901)
    with pytest.warns(JhomogWarning, match=r"under_resolved: .* The error is about [\d.]+ at the sensors"):
        fit = jhomog.fit(trial.problem, method="fem")
    points = trial.problem.setups[0].points
    assert holds(fit.coefficient_band(points), trial.limit(*points.T))
    assert covered(fit.solution_band(points), trial.solution(*points.T)) >= 0.9


def test_a_mesh_that_is_too_large_to_check_says_so(monkeypatch):
    monkeypatch.setitem(refinement._MOST_NODES, 2, 1000)
    with pytest.warns(JhomogWarning, match="under_resolved: The mesh is too large to be compared"):
        assert jhomog.fit(PLATE, method="fem").summary["discretization"] is None


def test_a_fit_finds_a_thin_layer_by_itself():
    """Under a strong exchange, u = exp(-x sqrt(h / A)) / sqrt(h A) dies away within a tenth of a first cell."""
    x, faces = np.append(np.linspace(0, 2e-3, 8), [0.5, 0.9]), {"x_min": {"flux": 1}, "x_max": 0}
    readings = np.exp(-x * 2e3) / 4e3 + 2e-7 * np.random.default_rng(0).normal(size=10)
    experiment = Experiment(x, readings, boundary=faces, exchange={"h": 8e6, "ambient": 0})
    fit = jhomog.fit(Problem((0, 1), experiment, varies_with=[]), method="fem")
    assert holds(fit.coefficient_band(0.5), 2) and fit.coefficient(0.5) == pytest.approx(2, rel=0.01)


def test_the_networks_are_checked_too(rod_fit):
    assert rod_fit.method == "pinn" and 0 < rod_fit.summary["discretization"]["in_solution"][0] < rod_fit.noise[0] / 10


@pytest.mark.parametrize("solver", ["assembled", "matrix_free"])
def test_a_coarse_solve_gives_the_size_of_its_error(solver):
    problem, x = Problem((0, 1), Experiment(source="pi^2 * sin(pi * x)")), np.linspace(0, 1, 1001)
    with pytest.warns(JhomogWarning, match="under_resolved: A second mesh") as caught:
        u = jhomog.solve(problem, 1, resolution=6, solver=solver)
    stated = float(caught[0].message.message.split("about ")[1].split("%")[0]) / 100
    exact = np.sin(np.pi * x)
    assert 0.7 < stated / (np.sqrt(np.mean((u(x) - exact) ** 2)) / exact.std()) < 4


def test_infinite_flows_are_not_given_in_silence():
    events = []
    u = jhomog.solve(Problem([(0, 1)] * 2, Experiment(boundary={"x_min": 1, "default": 0})), 1, progress=events.append)
    assert u([0.5, 0.5]) == pytest.approx(0.25, abs=1e-4) and events[-1].share == 1
    with pytest.warns(JhomogWarning, match="under_resolved: .* the flows are off"):
        assert u.flows


def test_readings_of_a_checkerboard_of_pixels_come_with_a_warning():
    cells = np.where(np.random.default_rng(0).random((24, 24)) < 0.5, 100.0, 1.0)
    with pytest.warns(JhomogWarning, match="under_resolved"):
        jhomog.synthesize(Problem([(0, 1)] * 2, Experiment(source=1)), cells, sensors=3, resolution=48)


def test_synthetic_readings_near_a_well_are_refined_for():
    well = Experiment(wells=[{"at": [0, 0], "rate": 2 * np.pi}], boundary="-log(x^2 + y^2) / 2")
    r = np.array([3e-5, 1e-3, 0.5])
    made = jhomog.synthesize(Problem([(-1, 1)] * 2, well), 1, sensors=np.outer(r, [0.6, 0.8]))
    np.testing.assert_allclose(made.setups[0].readings, -np.log(r), rtol=3e-3)


def test_a_laminate_that_only_a_coarser_mesh_misses_raises_no_warning():
    layers = np.tile([1.0, 100.0], 60)[:, None] * np.ones(120)
    u = jhomog.solve(Problem([(0, 1)] * 2, Experiment(boundary=ALONG_X)), layers, resolution=120)
    assert u([0, 0.5]) == pytest.approx(0.505) and u.flows["x_max"]["value"] == pytest.approx(-1)


def test_a_high_contrast_in_3d():
    u = jhomog.solve(
        Problem([(0, 1)] * 3, Experiment(boundary=ALONG_X)), "exp(14 * x)", resolution=(48, 6, 6), degree=2
    )
    assert u([0, 0.5, 0.5]) == pytest.approx(1 / 14, rel=1e-3)


def test_a_thin_metal_wall_keeps_its_digits():
    faces = {"x_min": {"robin": {"h": 8, "ambient": 21}}, "x_max": {"robin": {"h": 25, "ambient": -10}}}
    u = jhomog.solve(Problem((0, 0.002), Experiment(boundary=faces)), 300.0)
    assert u.flows["x_min"]["value"] == pytest.approx(31 / (1 / 8 + 1 / 25 + 0.002 / 300), rel=1e-6)
