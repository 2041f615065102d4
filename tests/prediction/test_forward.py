import numpy as np
import pytest
import skfem
from conftest import COARSE, error
from skfem.helpers import dot, grad, mul

import jhomog
from jhomog import Experiment, InputError, Problem, solve
from jhomog.fem import linear
from jhomog.homogenization import multigrid

WAVE = np.array([1.0, 2.0, 1.5])
TENSOR = np.array([[2.0, 0.5, 0.2], [0.5, 1.0, -0.3], [0.2, -0.3, 1.5]])


def manufactured(d, kind, tensor):
    """u = sin(k . x) for A = (1 + x) times a constant tensor. The face x_min always has a value."""
    k, a = WAVE[:d], tensor[:d, :d]

    def phase(*x):
        return sum(wave * each for wave, each in zip(k, x, strict=True))

    def exact(*x):
        return np.sin(phase(*x))

    def source(*x):
        return (1 + x[0]) * (k @ a @ k) * exact(*x) - (a @ k)[0] * np.cos(phase(*x))

    def face(index):
        def inflow(*x):
            return (2 * (index % 2) - 1) * (1 + x[0]) * (a @ k)[index // 2] * np.cos(phase(*x))

        robin = {"h": 3, "ambient": lambda *x: exact(*x) + inflow(*x) / 3}
        return {kind: {"value": exact, "flux": inflow, "robin": robin}[kind]} if index else {"value": exact}

    names = ["x_min", "x_max", "y_min", "y_max", "z_min", "z_max"][: 2 * d]
    problem = Problem(
        [(0, 1), (0, 0.7), (-0.5, 0.3)][:d],
        Experiment(source=source, boundary={n: face(i) for i, n in enumerate(names)}),
    )
    points = problem.domain.from_unit(np.random.default_rng(0).uniform(-1, 1, (2000, d)))
    return problem, points, exact(*points.T)


@pytest.mark.parametrize("d", [1, 2, 3])
@pytest.mark.parametrize("kind", ["value", "flux", "robin"])
@pytest.mark.parametrize("degree", [1, 2])
@COARSE
def test_order_of_convergence(d, kind, degree):
    problem, points, exact = manufactured(d, kind, TENSOR)
    solutions = (
        solve(problem, lambda *x: (1 + x[0])[:, None, None] * TENSOR[:d, :d], resolution=n // degree, degree=degree)
        for n in (8, 16)
    )
    coarse, fine = (error(solution(points), exact) for solution in solutions)
    assert np.log2(coarse / fine) == pytest.approx(degree + 1, abs=0.2)


@pytest.mark.parametrize("d", [1, 2, 3])
def test_matrix_free_is_second_order(d):
    problem, points, exact = manufactured(d, "value", np.eye(3))
    coarse, fine = (error(solve(problem, "1 + x", resolution=n, solver="matrix_free")(points), exact) for n in (24, 48))
    assert np.log2(coarse / fine) == pytest.approx(2, abs=0.1)


def test_multigrid_path():
    problem, points, exact = manufactured(3, "robin", np.eye(3))
    assert error(solve(problem, "1 + x")(points), exact) < 1e-4


@COARSE
def test_against_scikit_fem():
    basis = skfem.Basis(skfem.MeshQuad.init_tensor(np.linspace(0, 1, 7), np.linspace(0, 2, 5)), skfem.ElementQuad1())
    form = skfem.BilinearForm(lambda u, v, w: dot(mul(TENSOR[:2, :2, None, None] * (1 + w.x[1]), grad(u)), grad(v)))
    load = skfem.LinearForm(lambda v, w: w.x[0] * v).assemble(basis)
    theirs = skfem.solve(*skfem.condense(form.assemble(basis), load, D=basis.get_dofs()))
    ours = solve(
        Problem([(0, 1), (0, 2)], Experiment(source="x")),
        lambda x, y: [[2 * (1 + y), (1 + y) / 2], [(1 + y) / 2, 1 + y]],
        resolution=(6, 4),
    )
    np.testing.assert_allclose(ours(basis.doflocs.T), theirs, atol=1e-14)


def test_cells_in_series():
    problem = Problem([(0, 3), (0, 1)], Experiment(boundary={"x_min": 0, "x_max": {"flux": 1}, "default": {"flux": 0}}))
    found = solve(problem, np.array([[1.0], [1e-3], [4.0]]))([[1, 0.2], [2, 0.5], [3, 1]])
    np.testing.assert_allclose(found, [1, 1001, 1001.25], rtol=1e-7)


@pytest.mark.parametrize(
    ("d", "green", "tolerance"),
    [
        (1, lambda r: -r / 2, 1e-5),
        (2, lambda r: -np.log(r) / (2 * np.pi), 1e-3),
        (3, lambda r: 1 / (4 * np.pi * r), 1e-2),
    ],
)
def test_wells_give_greens_function(d, green, tolerance):
    at = np.array([0.13, -0.2, 0.05])[:d]

    def exact(*x):
        return 3 / 2 * green(np.linalg.norm(np.stack(x, axis=1) - at, axis=1))

    points = at + np.outer([0.01, 0.1, 0.4][d // 3 :], np.ones(d))
    solution = solve(Problem([(-1, 1)] * d, Experiment(boundary=exact, wells=[{"at": at, "rate": 3}])), 2)
    np.testing.assert_allclose(solution(points), exact(*points.T), rtol=tolerance)


def test_fluxes_alone_must_balance():
    found = solve(Problem((0, 1), Experiment(source=2, boundary={"default": {"flux": -1}})), 1, resolution=4, degree=2)(
        [0, 0.5]
    )
    np.testing.assert_allclose(found, [-1 / 6, 1 / 12])
    with pytest.raises(InputError, match="no steady state"):
        solve(Problem((0, 1), Experiment(source=2, boundary={"default": {"flux": 0}})), 1)


@pytest.mark.parametrize(
    ("coefficient", "options", "words"),
    [
        ("x - 0.5", {}, "negative or zero at x ="),
        (np.array([[1, np.nan]]), {}, "not finite"),
        (lambda x, y: [[1, 2], [2, 1]], {}, "not positive definite"),
        (lambda x, y: [[1, 0.2], [0, 1]], {}, "not symmetric"),
        (np.ones(5), {}, "domain is 2D"),
        (1, {"resolution": 10**6}, "GB of memory"),
        (1, {"resolution": 10**6, "degree": 2}, "GB of memory"),
        (1, {"experiment": 1}, "no experiment 1"),
    ],
)
def test_refusals(coefficient, options, words):
    with pytest.raises(InputError, match=words):
        solve(Problem([(0, 1)] * 2, Experiment(source=1)), coefficient, **options)


def test_no_number_without_convergence(monkeypatch):
    monkeypatch.setattr(linear, "MAX_ITERATIONS", 2)
    with pytest.raises(jhomog.ConvergenceError, match="did not converge"):
        solve(Problem([(0, 1)] * 2, Experiment(source=1)), "exp(5*x)", resolution=30, solver="matrix_free")
    monkeypatch.setattr(multigrid, "MAX_ITERATIONS", 2)
    for spread in (1, 3):  # The solver for a moderate contrast, and that for any.
        with pytest.raises(jhomog.ConvergenceError, match="did not converge"):
            jhomog.homogenize(np.random.default_rng(0).lognormal(0, spread, (24, 24, 24)))


def test_synthetic_readings():
    forward, medium = Problem((0, 1), Experiment(source=1)), "1 / (2 + sin(2*pi*x/eps))"
    exact, noisy = (
        jhomog.synthesize(forward, medium, eps=1e-3, sensors=50, noise=p, seed=7).setups[0] for p in (0, 0.05)
    )
    x = np.arange(1, 51) / 51
    assert error(exact.readings, x * (1 - x)) < 1e-3
    expected = 0.05 * np.sqrt(np.mean(exact.readings**2)) * np.random.default_rng(7).normal(size=50)
    np.testing.assert_allclose(noisy.readings - exact.readings, expected)
    with pytest.warns(jhomog.JhomogWarning) as caught:
        jhomog.synthesize(forward, medium, eps=1e-3, sensors=50, resolution=2000)
    assert "Only 2 cells span eps" in str(caught[0].message)


def test_a_learned_limit_predicts_another_experiment():
    medium, x = "(1 + x^2) / (2 + sin(2*pi*x*128))", np.linspace(0, 1, 101)
    fit = jhomog.fit(jhomog.synthesize(Problem((0, 1), Experiment(source="cos(pi*x)")), medium, sensors=160))
    other = Problem((0, 1), Experiment(source="5*exp(x)", boundary="1 - 2*x"))
    assert error(solve(other, fit)(x), solve(other, medium)(x)) < 0.02
    with pytest.raises(InputError, match="beyond the fit's"):
        solve(Problem((0, 2), Experiment()), fit)


@COARSE
def test_a_small_heater_delivers_its_whole_power():
    """All of it leaves through x = 0, so the mean of u across the strip is known beyond the heater."""
    patch, line = (
        "(abs(x - 0.5) < 0.013) * (abs(y - 0.5) < 0.025)",
        np.column_stack([np.full(200, 0.1), (np.arange(200) + 0.5) / 200]),
    )
    for experiment, power in (
        (Experiment(source=patch, boundary={"x_min": 0, "default": {"flux": 0}}), 0.026 * 0.05),
        (Experiment(boundary={"x_min": 0, "x_max": {"flux": "y < 0.033"}, "default": {"flux": 0}}), 0.033),
    ):
        assert solve(Problem([(0, 1)] * 2, experiment), 2, resolution=10)(line).mean() == pytest.approx(
            power * 0.1 / 2, rel=1e-3
        )


def test_a_thin_layer_is_not_missed_in_silence():
    problem = Problem([(0, 1)] * 2, Experiment(boundary={"x_min": 1, "x_max": 0, "default": {"flux": 0}}))
    with pytest.warns(jhomog.JhomogWarning, match="under_resolved"):
        solve(problem, "where(abs(x - 0.435) < 0.002, 1e-3, 1)", resolution=50)
