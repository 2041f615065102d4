"""The statistical model's algebra, against dense matrices, SciPy's densities and quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

from jhomog import defaults
from jhomog.defaults import LogNormal
from jhomog.inference.component import Component
from jhomog.inference.error_model import ErrorModel
from jhomog.inference.evidence import Evidence, Peak, Point
from jhomog.inference.gaussian import Gaussian, condition, most_probable
from jhomog.inference.outliers import outlier_variances
from jhomog.inference.posterior import Posterior
from jhomog.runtime.devices import enable_x64

SHAPES = pytest.mark.parametrize(("readings", "modes"), [(30, 6), (8, 20)])


def point(evidence, logs):
    return Point(evidence, logs, np.ones(len(logs), bool), 0.0)


def maximum(evidence, start):
    return evidence.maximum(start, np.ones(len(start), bool), 0.0)


def averaged(evidence, peak):
    peaks, centre = Peak(*(evidence.xp.asarray(each)[None] for each in peak)), np.zeros(evidence.effects.shape[1])
    return Posterior(evidence, centre, peaks, np.ones((1, len(peak.logs)), bool), np.ones(1), 0.0, 128)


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
    variances = Gaussian(np.ones(readings), (jacobian @ root).T).variances_of(root.T)
    np.testing.assert_allclose(variances, np.diag(covariance), atol=1e-10)


@SHAPES
def test_the_objective_is_the_normal_density_and_has_its_slope(readings, modes):
    case, logs = Case(readings, modes), np.log([0.7, 1.2, 0.3, 0.4])
    found, (value, mean, _) = point(case.evidence, logs), case.dense(logs)
    assert found.value == pytest.approx(value)
    np.testing.assert_allclose(found.shift(), mean)
    slope = optimize.approx_fprime(logs, lambda each: case.dense(each)[0])
    np.testing.assert_allclose(found.derivatives()[0], slope, atol=1e-4)


@SHAPES
@pytest.mark.parametrize("offset", [-4, 4])
def test_scoring_finds_the_maximum_from_afar(readings, modes, offset):
    case = Case(readings, modes)
    best = optimize.minimize(lambda logs: -case.dense(logs)[0], case.evidence.centre)
    peak = maximum(case.evidence, case.evidence.centre + offset * np.array([1, 0, -1, -1]))
    assert peak.value == pytest.approx(-best.fun, abs=3 * defaults.LEAST_GAIN)


@SHAPES
def test_the_average_over_the_sizes_is_that_of_plain_monte_carlo(readings, modes):
    case = Case(readings, modes)
    draws = stats.norm.ppf(stats.qmc.Sobol(4, seed=0).random(2048)) * case.evidence.spread + case.evidence.centre
    values, means, covariances = map(np.array, zip(*map(case.dense, draws), strict=True))
    weights = np.exp(values) / np.exp(values).sum()
    mean = weights @ means
    deviations = np.sqrt(weights @ (np.einsum("dkk->dk", covariances) + (means - mean) ** 2))
    peak = maximum(case.evidence, case.evidence.centre)
    found = averaged(case.evidence, peak)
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
    evidence = Evidence([level, noise], data)
    found = averaged(evidence, maximum(evidence, np.zeros(1)))
    assert found.mean == pytest.approx(data.mean(), rel=1e-4)
    assert found.covariance == pytest.approx(data.var(ddof=1) / 9 * 8 / 6, rel=0.05)


@SHAPES
def test_the_same_text_runs_under_a_trace(readings, modes):
    """The search for the sizes and the average over them go under jit, and give what NumPy gives."""
    case = Case(readings, modes)

    def moments(data):
        evidence = Evidence(case.components, data)
        found = averaged(evidence, maximum(evidence, evidence.centre))
        root = found.error_root(found.mean)
        return found.mean, root @ root.T

    with enable_x64():
        traced = jax.jit(moments)(jnp.asarray(case.data))
    for found, expected in zip(traced, moments(case.data), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-4)


@pytest.mark.parametrize("failed", [[], [4], [1, 4, 5, 17]])
def test_outliers_are_their_errors_given_the_rest(failed):
    """Several of them do not hide one another, although they have inflated the noise."""
    case = Case(40, 6)
    data = case.data + 30 * np.isin(np.arange(40), failed)
    evidence = Evidence(case.components, data)
    peak = point(evidence, maximum(evidence, evidence.centre).logs)
    found = outlier_variances(peak, np.ones(40, bool), np.zeros(40), peak.gaussian.variances)
    assert np.flatnonzero(found).tolist() == failed
    covariance, rest = np.linalg.inv(peak.gaussian.solve(np.eye(40))), found == 0
    predicted = covariance[~rest][:, rest] @ np.linalg.solve(covariance[rest][:, rest], data[rest])
    np.testing.assert_allclose(found[failed], (data[failed] - predicted) ** 2)
