"""Against an independent solver's cases and other people's data, where those lie beside the checkout."""

import numpy as np
import pytest
from conftest import COARSE, error

import jhomog
from benchmarks import public_data, public_logs
from jhomog import defaults
from jhomog.io.arrays import read_array
from jhomog.numerics.arrays import rms, tensor_points

NOISE_FREE = {"locally_periodic": 1.5e-3, "oscillatory": 2e-3, "ergodic": 2e-3, "nonperiodic_2d": 1.3e-3}


def case(shared, name):
    problem = jhomog.read_problem(shared / "cases" / name / "problem.toml")
    truth, d = np.loadtxt(shared / "cases" / name / "truth.csv", delimiter=",", skiprows=1), problem.domain.dimension
    return problem, truth[:, :d], truth[:, d], truth[:, d + 1 :].squeeze()


@pytest.mark.parametrize("name", NOISE_FREE)
@pytest.mark.sweep
def test_both_engines_on_the_papers_cases(shared, name):
    problem, points, _, coefficient = case(shared, name)
    networks, mesh = jhomog.fit(problem, restarts=4 if "2d" not in name else 1), jhomog.fit(problem, method="fem")
    assert networks.method == "pinn"
    assert max(error(fit.coefficient(points), coefficient) for fit in (networks, mesh)) < NOISE_FREE[name]
    lower, upper = mesh.coefficient_band(points)
    assert np.all((lower < networks.coefficient(points)) & (networks.coefficient(points) < upper))


@pytest.mark.parametrize("name", NOISE_FREE)
def test_solvers_reproduce_the_cases(shared, name):
    (problem, points, solution, coefficient), example = case(shared, name), getattr(jhomog.examples, name)()
    assert error(example.coefficient(points), coefficient) < 1e-5
    assert error(example.solution(points), solution) < 1e-5
    ours, theirs = example.problem.experiments[0], problem.experiments[0]
    np.testing.assert_allclose(ours.points, theirs.points, atol=1e-9)
    assert error(ours.readings, theirs.readings) < 1e-5


@COARSE
def test_aristoff_and_bangerth_forward(shared):
    folder = shared / "data" / "aristoff_bangerth"
    problem, sensors = public_data.aristoff_bangerth(shared / "data")[0], tensor_points([np.arange(1, 14) / 14] * 2)
    for k in range(10):
        cells = np.loadtxt(folder / "testing" / f"input.{k}.txt").reshape(8, 8).T
        expected = np.loadtxt(folder / "testing" / f"output.{k}.z.txt")
        assert error(jhomog.solve(problem, cells, resolution=32)(sensors), expected) < 1e-9
    setup = problem.setups[0]
    assert error(jhomog.solve(problem, read_array(folder / "theta_true_8x8.txt"))(setup.points), setup.readings) < 2e-3


def test_aristoff_and_bangerth_inverse(shared):
    problem, points, truth = public_data.aristoff_bangerth(shared / "data")
    assert rms(np.log(jhomog.fit(problem, method="fem").coefficient(points)) - truth) < 0.42


@pytest.mark.parametrize(
    ("name", "spacing", "expected"),
    [
        ("spe10_model1/perm_mD_20x100.txt", (25, 2.5), (119.646, 2.85001)),
        ("spe10_model2/layer01_kx_mD.txt", (20, 10), (22.4926, 1.39006)),
        ("spe10_model2/layer85_kx_mD.txt", (20, 10), (79.9992, 96.8244)),
    ],
)
@COARSE
def test_spe10(shared, name, spacing, expected):
    found = jhomog.homogenize(read_array(shared / "data" / name).T, spacing=spacing, bc="permeameter")
    np.testing.assert_allclose(np.diag(found.tensor), expected, rtol=1e-4)


def test_fiberform(shared):
    grey = read_array(shared / "data" / "fiberform" / "100_fiberform.tif")
    found = jhomog.homogenize(grey, bc="permeameter", phases={(0, 89): 1, (90, 255): 0}, axes=["x"])
    assert found.tensor[0, 0] == pytest.approx(0.63415, rel=1e-3)


def test_horkheim(shared):
    fit = jhomog.fit(jhomog.Problem(public_data.OPEN_SITE, public_data.pumping_tests(shared / "data"), varies_with=[]))
    lower, upper = fit.coefficient_band([0, 0])
    assert lower < 0.0307 < upper  # Thiem's fit weighs the four tests alike, and ours by their scatter.
    assert fit.coefficient([0, 0]) == pytest.approx(0.0307, rel=0.2)


@pytest.mark.parametrize(("name", "bound"), [("grains_2d_coarse", 0.126), ("grains_2d_fine", 0.037)])
@pytest.mark.sweep
def test_random_media_of_an_independent_solver(shared, name, bound):
    truth = np.loadtxt(shared / "cases" / name / "truth.csv", delimiter=",", skiprows=1)
    fit = jhomog.fit(jhomog.read_problem(shared / "cases" / name / "problem.toml"), method="fem")
    assert rms(np.log(fit.coefficient(truth[:, :2]) / truth[:, 2])) < bound


@pytest.mark.parametrize("domain", [{"r": [0, 150]}, {"x": [-5000, 5000], "y": [-5000, 5000]}])
def test_dalem_agrees_with_de_glee(shared, domain):
    fit = jhomog.fit(public_data.dalem(shared / "data", domain))
    assert fit.coefficient(fit.records[0].points) == pytest.approx(1645, rel=0.005)


def test_freyberg(shared, monkeypatch):
    """The usual 12 draws of the sizes would move the share that is held by 0.05, which is more than the margin here."""
    monkeypatch.setitem(defaults.DRAWS, True, 200)
    error, held, _ = public_data.freyberg_fit(shared / "data", smallest_feature=0)
    assert held > 0.78 and error < 0.35


def _measured_log(shared, tmp_path, name, errors):
    (tmp_path / "problem.toml").write_text(public_logs.statement(shared / "data", name, errors))
    return jhomog.fit(jhomog.read_problem(tmp_path / "problem.toml"))


@pytest.mark.filterwarnings("ignore:.*hardly determine resistance")
@pytest.mark.parametrize(
    ("name", "value", "others"),
    [
        ("oude_korendijk", 462.6, {"storage": 1.779e-4}),
        ("sioux_flats", 4310, {"storage": 6.41e-2}),
        ("dalem", 1677, {"storage": 1.761e-3, "resistance": 331}),
        ("rod", 146.6, {}),
    ],
)
@pytest.mark.sweep
def test_measured_logs_give_the_published_fits(shared, tmp_path, name, value, others):
    plain, default = (_measured_log(shared, tmp_path, name, errors) for errors in ("independent", "auto"))
    lower, upper = default.coefficient_band(0.1)
    assert plain.coefficient(0.1) == pytest.approx(value, rel=0.01) and lower < value < upper
    for key, published in others.items():
        assert plain.parameters[key]["value"] == pytest.approx(published, rel=0.01)
        assert default.parameters[key]["lo"] < published < default.parameters[key]["hi"]


def test_gridley_from_its_raw_file(shared, tmp_path):
    """Walton's pumping test, for which timflow has T = 123.1 and S = 2.10e-5."""
    (tmp_path / "problem.toml").write_text(
        'domain = { r = [0, 300], open = true }\ncoefficient = { varies_with = [], storage = "unknown" }\n'
        f"[[experiment]]\ndata = '{shared / 'data/gridley/gridley_well_1.txt'}'\nsensors = {{ P1 = [251.16] }}\n"
        "wells = [{ at = [0], rate = -1199.22 }]"
    )
    fit = jhomog.fit(jhomog.read_problem(tmp_path / "problem.toml"))
    assert (fit.coefficient(100), fit.parameters["storage"]["value"]) == pytest.approx((123.1, 2.10e-5), rel=0.01)
