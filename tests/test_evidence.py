"""The statistical model's algebra, against dense matrices, SciPy's densities and quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

from jhomog.inference import defaults
from jhomog.inference.component import Component
from jhomog.inference.defaults import LogNormal
from jhomog.inference.error_model import ErrorModel
from jhomog.inference.evidence import Evidence
from jhomog.inference.gaussian import Gaussian, condition, marginals, most_probable
from jhomog.inference.outliers import outlier_variances
from jhomog.inference.posterior import averaged, mixture
from jhomog.runtime.devices import enable_x64

SHAPES = pytest.mark.parametrize(("readings", "modes"), [(30, 6), (8, 20)])


class Case:
    """Readings of parameters with a falling spectrum, under noise and a correlated error."""

    def __init__(self, readings, modes):
        random = np.random.default_rng([readings, modes])
        self.jacobian, self.shared = random.normal(size=(readings, modes)), random.normal(size=(2, readings))
        self.shape, self.order = random.uniform(0.5, 2, readings), np.arange(1.0, modes + 1)
        self.data = self.jacobian @ (random.normal(size=modes) / self.order) + 0.3 * random.normal(size=readings)
        self.components = [
            Component(self.spectrum, {"a": LogNormal(1, 1), "p": LogNormal(1, 0.3)}, self.jacobian.T, np.eye(modes)),
            Component(lambda s: s["b"] ** 2 * np.ones(2), {"b": LogNormal(0.2, 0.5)}, self.shared),
            Component(lambda s: s["n"] ** 2 * self.shape, {"n": LogNormal(0.3, 0.5)}),
        ]
        self.evidence = Evidence(self.components, self.data)

    def spectrum(self, sizes):
        return sizes["a"] ** 2 * self.order ** -sizes["p"]

    def dense(self, logs):
        """The objective, and the Kalman update of the parameters."""
        a, p, b, n = np.exp(logs)
        prior = np.diag(self.spectrum({"a": a, "p": p}))
        total = (
            self.jacobian @ prior @ self.jacobian.T + b**2 * self.shared.T @ self.shared + np.diag(n**2 * self.shape)
        )
        value = stats.multivariate_normal(cov=total).logpdf(self.data) + len(total) * np.log(2 * np.pi) / 2
        value -= np.sum(((logs - self.evidence.centre) / self.evidence.spread) ** 2) / 2
        gain = prior @ self.jacobian.T @ np.linalg.inv(total)
        return value, gain @ self.data, prior - gain @ self.jacobian @ prior


@SHAPES
def test_gaussian_is_the_dense_covariance(readings, modes):
    random = np.random.default_rng(0)
    variances, rows = random.uniform(0.5, 2, readings), random.normal(size=(modes, readings))
    gaussian, dense = Gaussian(variances, rows), np.diag(variances) + rows.T @ rows
    inverse = np.linalg.inv(dense)
    assert gaussian.log_det == pytest.approx(np.linalg.slogdet(dense)[1])
    np.testing.assert_allclose(gaussian.solve(np.eye(readings)), inverse, atol=1e-12)
    np.testing.assert_allclose(gaussian.shares[0], np.diag(rows @ inverse @ rows.T))
    np.testing.assert_allclose(gaussian.shares[1], np.diag(inverse) * variances)
    white = ErrorModel(variances, rows, 0 * variances).whitened(np.eye(readings))
    np.testing.assert_allclose(white.T @ white, inverse, atol=1e-12)


@SHAPES
def test_conditioning_is_the_kalman_update(readings, modes):
    random = np.random.default_rng(0)
    jacobian, root, data = (random.normal(size=size) for size in ((readings, 25), (25, modes), readings))
    gain = root @ root.T @ jacobian.T @ np.linalg.inv(np.eye(readings) + jacobian @ root @ root.T @ jacobian.T)
    covariance, (mean, factor) = (root - gain @ jacobian @ root) @ root.T, condition(jacobian, data, root)
    np.testing.assert_allclose([mean, root @ most_probable(jacobian @ root, data)], [gain @ data] * 2)
    np.testing.assert_allclose(factor @ factor.T, covariance, atol=1e-10)
    np.testing.assert_allclose(marginals(jacobian, data, root), [gain @ data, np.diag(covariance)], atol=1e-10)


@SHAPES
def test_the_objective_is_the_normal_density_and_has_its_slope(readings, modes):
    case, logs = Case(readings, modes), np.log([0.7, 1.2, 0.3, 0.4])
    point, (value, mean, _) = case.evidence.at(logs), case.dense(logs)
    assert point.value == pytest.approx(value)
    np.testing.assert_allclose(point.shift, mean)
    slope = optimize.approx_fprime(logs, lambda each: case.dense(each)[0])
    np.testing.assert_allclose(point.derivatives[0], slope, atol=1e-4)


@SHAPES
@pytest.mark.parametrize("offset", [-4, 4])
def test_scoring_finds_the_maximum_from_afar(readings, modes, offset):
    case = Case(readings, modes)
    best = optimize.minimize(lambda logs: -case.dense(logs)[0], case.evidence.centre)
    peak = case.evidence.maximum(case.evidence.centre + offset * np.array([1, 0, -1, -1]))
    assert peak.value == pytest.approx(-best.fun, abs=3 * defaults.LEAST_GAIN)


@SHAPES
def test_the_average_over_the_sizes_is_that_of_plain_monte_carlo(readings, modes):
    case = Case(readings, modes)
    draws = stats.norm.ppf(stats.qmc.Sobol(4, seed=0).random(2048)) * case.evidence.spread + case.evidence.centre
    values, means, covariances = map(np.array, zip(*map(case.dense, draws), strict=True))
    weights = np.exp(values) / np.exp(values).sum()
    mean = weights @ means
    deviations = np.sqrt(weights @ (np.einsum("dkk->dk", covariances) + (means - mean) ** 2))
    peak = case.evidence.maximum(case.evidence.centre)
    found = averaged(np.zeros(modes), [peak], np.ones(1), 128)
    np.testing.assert_allclose(found.mean / deviations, mean / deviations, atol=0.1)
    np.testing.assert_allclose(np.sqrt(np.diag(found.covariance)), deviations, rtol=0.1)
    assert peak.mass == pytest.approx(
        np.log(
            np.exp(values + np.sum(((draws - case.evidence.centre) / case.evidence.spread) ** 2, axis=1) / 2).mean()
        ),
        abs=0.3,
    )


def test_one_size_gives_students_t():
    """The mean of n readings with unknown noise has the variance s^2 / n (n - 1) / (n - 3), under flat priors."""
    data = np.random.default_rng(0).normal(size=9)
    level = Component(lambda _: np.full(1, 1e6), {}, np.ones((1, 9)), np.ones((1, 1)))
    noise = Component(lambda s: s["noise"] ** 2 * np.ones(9), {"noise": LogNormal(1, 100)})
    found = averaged(np.zeros(1), [Evidence([level, noise], data).maximum(np.zeros(1))], np.ones(1), 128)
    assert found.mean == pytest.approx(data.mean(), rel=1e-4)
    assert found.covariance == pytest.approx(data.var(ddof=1) / 9 * 8 / 6, rel=0.05)


@SHAPES
def test_the_same_text_runs_under_a_trace(readings, modes):
    """Scoring steps and the posterior go under jit and grad, and give what NumPy gives."""
    case = Case(readings, modes)

    def posterior(data):
        evidence = Evidence(case.components, data)
        point = evidence.at(evidence.centre)
        for _ in range(2):
            point = evidence.at(point.logs + point.step[0])
        mean, covariance = mixture(0.0, 1 + 0 * data[:1], [point])
        return mean[0] + covariance[0, 0]

    with enable_x64():
        value, slope = jax.jit(jax.value_and_grad(posterior))(jnp.asarray(case.data))
    assert float(value) == pytest.approx(posterior(case.data), rel=1e-5)
    steps = 1e-3 * np.eye(readings)
    differences = [(posterior(case.data + each) - posterior(case.data - each)) / 2e-3 for each in steps]
    np.testing.assert_allclose(slope, differences, atol=1e-4)


@pytest.mark.parametrize("failed", [[], [4], [1, 4, 5, 17]])
def test_outliers_are_their_errors_given_the_rest(failed):
    """Several of them do not hide one another, although they have inflated the noise."""
    case = Case(40, 6)
    data = case.data + 30 * np.isin(np.arange(40), failed)
    peak = Evidence(case.components, data).maximum(case.evidence.centre)
    found = outlier_variances(peak, np.ones(40, bool), np.zeros(40), peak.gaussian.variances)
    assert np.flatnonzero(found).tolist() == failed
    covariance, rest = np.linalg.inv(peak.gaussian.solve(np.eye(40))), found == 0
    predicted = covariance[~rest][:, rest] @ np.linalg.solve(covariance[rest][:, rest], data[rest])
    np.testing.assert_allclose(found[failed], (data[failed] - predicted) ** 2)
