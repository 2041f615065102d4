import numpy as np
import pytest
from conftest import rod, rod_solution
from scipy import stats

import jhomog
from jhomog.inference.bands import SolutionError
from jhomog.inference.error_model import ErrorModel, Whitening
from jhomog.inference.leave_out import LeaveOut
from jhomog.inference.linearization import Linearization
from jhomog.inference.posterior import Member, Posterior, condition, marginals, most_probable
from jhomog.inference.prior import Prior, PriorSetting
from jhomog.inference.ripple import without_ripples
from jhomog.inference.scan import _Likelihood
from jhomog.numerics.grid import Grid
from jhomog.numerics.least_squares import compress
from jhomog.problem.parameters import ParameterLayout

X = np.linspace(0.02, 0.98, 25)


@pytest.mark.parametrize(("count", "layers"), [(4, 2), (30, 2), (4, 40)])
def test_evidence_is_the_gaussian_density(count, layers):
    random = np.random.default_rng(0)
    modes, layer, data = random.normal(size=(12, count)), random.normal(size=(12, layers)), random.normal(size=12)
    log_det, squares = _Likelihood(layer, data, np.array([0.1, 2, 3]), np.array([0, 0.7])).terms(modes)
    density = stats.multivariate_normal(cov=np.eye(12) + 4 * modes @ modes.T + 0.49 * layer @ layer.T).logpdf(data)
    assert -(log_det[1, 1] + squares[1, 1] + 12 * np.log(2 * np.pi)) / 2 == pytest.approx(density)


def test_posterior_is_the_kalman_update():
    random = np.random.default_rng(0)
    jacobian, root, data = random.normal(size=(40, 6)), random.normal(size=(6, 4)), random.normal(size=40)
    prior = root @ root.T
    gain = prior @ jacobian.T @ np.linalg.inv(np.eye(40) + jacobian @ prior @ jacobian.T)
    rows = compress(np.split(np.column_stack([jacobian, data]), 4))
    mean, factor = condition(rows[:, :-1], rows[:, -1], root)
    np.testing.assert_allclose(mean, gain @ data)
    np.testing.assert_allclose(factor @ factor.T, prior - gain @ jacobian @ prior, atol=1e-12)


def test_few_readings_under_a_large_prior():
    """The short cuts for that case, against the Kalman update of each member of a mixture."""
    random = np.random.default_rng(0)
    layout = ParameterLayout(rod(count=6), Grid((np.linspace(0, 1, 40),), 3))
    rows = random.normal(size=(6, layout.size + 1))
    model = Linearization(layout, layout.centre, [rows], np.zeros((6, 1)), np.zeros(6))
    whitening, prior = Whitening(model, ErrorModel(np.ones(1), 0.0, 0.0, np.zeros(6))), Prior(layout, ("rough",))
    members = [Member(w, PriorSetting("rough", n, a), 1, 0) for w, n, a in [(0.2, 1, 0.3), (0.3, 1, 2), (0.5, 0.2, 1)]]
    mean, moment, jacobian, data = 0, 0, rows[:, :-1], rows[:, -1]
    for member in members:
        root = prior.root(member.setting)
        gain = root @ root.T @ jacobian.T @ np.linalg.inv(np.eye(6) + jacobian @ root @ root.T @ jacobian.T)
        own, covariance = gain @ data, (root - gain @ jacobian @ root) @ root.T
        np.testing.assert_allclose(marginals(jacobian, data, root), [own, np.diag(covariance)], atol=1e-9)
        np.testing.assert_allclose(root @ most_probable(jacobian @ root, data), own, atol=1e-9)
        mean, moment = mean + member.weight * own, moment + member.weight * (covariance + np.outer(own, own))
    found = Posterior.of(whitening, prior, members)
    np.testing.assert_allclose(found.mean - layout.centre, mean, atol=1e-9)
    np.testing.assert_allclose(found.covariance, moment - np.outer(mean, mean), atol=1e-9)
    root = found.error_root(layout.centre)
    np.testing.assert_allclose(root @ root.T, moment, atol=1e-8)


@pytest.mark.parametrize(("decay", "solves"), [(1.0, 96), (0.1, 600)])
def test_the_error_of_u_follows_few_directions_only_where_they_suffice(decay, solves):
    random, asked = np.random.default_rng(0), []
    turn = np.linalg.qr(random.normal(size=(600, 600)))[0]
    exact = (random.normal(size=(900, 600)) * np.arange(1, 601) ** -decay) @ turn
    rough = exact[::2] * (1 + 0.03 * random.normal(size=(450, 600)))

    def response(z):
        change = exact if z is None else exact @ z
        asked.append(change.shape[1])
        return change

    found = SolutionError.of(response, lambda z: rough, np.zeros((0, 600)), None)
    assert asked == [solves]
    np.testing.assert_allclose(found.spread, np.linalg.norm(exact, axis=1), rtol=0.02)


def small_whitening(strays):
    random = np.random.default_rng(0)
    layout = ParameterLayout(rod(count=12), Grid((np.linspace(0, 1, 4),), 3))
    blocks = [random.normal(size=(12, layout.size + 1))]
    blocks[0][strays, -1] += 1000
    model = Linearization(layout, layout.centre, blocks, random.normal(size=(12, 5)), random.uniform(size=12))
    errors = ErrorModel(np.array([0.8]), 0.5, 0.3, np.zeros(12))
    covariance = np.diag(0.64 + 0.25 * model.slopes) + 0.09 * model.grain_modes @ model.grain_modes.T
    return Whitening(model, errors), covariance, blocks[0]


def test_whitening_is_the_dense_covariance():
    whitening, covariance, rows = small_whitening([])
    white = np.column_stack(whitening.rows())
    np.testing.assert_allclose(white.T @ white, rows.T @ np.linalg.solve(covariance, rows), atol=1e-10)
    np.testing.assert_allclose(whitening.solve(rows), np.linalg.solve(covariance, rows), atol=1e-10)
    assert whitening.log_det() == pytest.approx(np.linalg.slogdet(covariance)[1])


def test_leaving_out_is_conditioning_on_the_rest():
    whitening, covariance, rows = small_whitening([4])
    root = 0.2 * np.eye(rows.shape[1] - 1)
    covariance += rows[:, :-1] @ root @ root.T @ rows[:, :-1].T
    left_out, rest = LeaveOut(whitening, root), np.arange(12) != 4
    predicted = covariance[4, rest] @ np.linalg.solve(covariance[rest][:, rest], rows[rest, -1])
    np.testing.assert_allclose(left_out.take_out_strays(), ~rest * (rows[4, -1] - predicted) ** 2)
    precision = np.linalg.inv(covariance[rest][:, rest])
    np.testing.assert_allclose(left_out.scores[rest], precision @ rows[rest, -1] / np.sqrt(np.diag(precision)))


def test_bands_cover_the_truth():
    covered, errors, widths = [], [], []
    for fit in jhomog.fit_many([rod(0.03, draw) for draw in range(30)], method="fem"):
        (low, high), (bottom, top) = fit.coefficient_band(X), fit.solution_band(X)
        covered.append([(low < 1 + X) & (high > 1 + X), (bottom < rod_solution(X)) & (rod_solution(X) < top)])
        errors.append(np.log(fit.coefficient(X) / (1 + X)))
        widths.append(np.log(high / low) / 2)
    assert np.all(np.mean(covered, axis=(0, 2)) > 0.9)
    assert np.linalg.norm(widths) < 4 * np.linalg.norm(
        errors
    )  # 2 would be exact, but faint grains cannot be ruled out.


def test_engines_give_the_same_bands(rod_fit):
    mesh = jhomog.fit(rod(), method="fem")
    for band in ("coefficient_band", "solution_band"):
        np.testing.assert_allclose(*(np.ptp(getattr(fit, band)(X), axis=0) for fit in (rod_fit, mesh)), rtol=0.15)


def test_samples_fill_the_bands_and_solve_the_equation(rod_fit):
    coefficients, solutions = rod_fit.sample(X, 4000, seed=1)
    for draws, (lower, upper) in ((coefficients, rod_fit.coefficient_band(X)), (solutions, rod_fit.solution_band(X))):
        np.testing.assert_allclose(np.mean((lower < draws) & (draws < upper), axis=0), 0.95, atol=0.02)
    cells = (np.arange(500) + 0.5) / 500
    solved = jhomog.solve(rod(), rod_fit.sample(cells, 3)[0][2], resolution=500)(X)
    change = rod_fit.sample(X, 3)[1][2] - rod_fit.solution(X)
    np.testing.assert_allclose(solved - rod_fit.solution(X), change, atol=0.1 * np.abs(change).max())


def test_a_prediction_carries_the_band(rod_fit):
    np.testing.assert_allclose(jhomog.solve(rod(), rod_fit).band(X), rod_fit.solution_band(X), atol=5e-6)
    with pytest.raises(jhomog.InputError, match="only a solution for a Fit"):
        jhomog.solve(rod(), 1.0, resolution=10).band(X)


@pytest.mark.parametrize("noise", [0, 0.002])
@pytest.mark.parametrize(
    ("medium", "ripples"),
    [
        ("1 + 5*(sin(70*x) > 0)", True),
        ("where(x < 0.4, 1, 10)", False),
        ("exp(sin(19*x))", False),
        ("1 + 2*exp(-((x - 0.3)/0.03)^2)", False),
    ],
)
def test_only_a_separate_scale_counts_as_a_ripple(medium, ripples, noise):
    problem = jhomog.synthesize(rod(), medium, sensors=160, noise=noise, resolution=2000)
    assert bool(without_ripples(problem).notes) == ripples


def test_a_source_that_oscillates_is_no_ripple():
    problem = jhomog.synthesize(rod(source="1 + 50*sin(20*pi*x)"), 2, sensors=200, noise=0.001, resolution=2000)
    np.testing.assert_allclose(jhomog.fit(problem, method="fem").coefficient(X), 2, rtol=0.01)
