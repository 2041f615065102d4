"""A new kind of error is one function. This file adds the bias that all sensors of one batch share."""

import numpy as np
import pytest

import jhomog
from jhomog.defaults import LogNormal
from jhomog.inference import hypotheses
from jhomog.inference.component import Component

X = np.linspace(0.02, 0.98, 30)
BATCHES = np.arange(30) // 5


def batch_bias(model):
    modes = 1.0 * (np.arange(6)[:, None] == BATCHES)
    return [Component(lambda sizes: sizes["bias"] ** 2 * np.ones(6), {"bias": LogNormal(0.02, 1.5)}, modes)]


@pytest.mark.filterwarnings("ignore::jhomog.JhomogWarning")
@pytest.mark.parametrize("method", ["pinn", "fem"])
def test_a_bias_of_each_batch(monkeypatch, method):
    """The biases are far larger than the noise, so the answer is the slope within the batches."""
    monkeypatch.setattr(hypotheses, "ALWAYS", [*hypotheses.ALWAYS, batch_bias])
    random = np.random.default_rng(0)
    readings = (1 - X) / 2 + 0.03 * random.normal(size=6)[BATCHES] + 2e-4 * random.normal(size=30)
    test = jhomog.Experiment(X, readings, noise=2e-4, boundary={"x_min": {"flux": 1}, "x_max": 0})
    fit = jhomog.fit(jhomog.Problem((0, 1), test, varies_with=[]), method=method)
    within = X - np.bincount(BATCHES, X)[BATCHES] / 5
    assert fit.coefficient(0.5) == pytest.approx(-(within @ within) / (within @ readings), rel=5e-4)
    half = 1.96 * 2e-4 / np.linalg.norm(within) * 2
    assert np.ptp(np.log(fit.coefficient_band(0.5))) / 2 == pytest.approx(half, rel=0.15)
