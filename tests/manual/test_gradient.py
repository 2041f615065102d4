"""Run the manual's example of a gradient through the whole fit, and compare it with central differences."""

import jax
import numpy as np
import pytest
from conftest import ROOT, blocks

import jhomog
from jhomog.runtime.devices import enable_x64


def test_the_gradient_by_the_readings_agrees_with_differences():
    (example,), names = blocks(ROOT / "docs" / "training.md", "py"), {"jax": jax, "jhomog": jhomog, "np": np}
    with enable_x64(True):
        exec(example, names)
        both, values = names["with_influence"], names["readings"]
        value, slope = jax.device_get([names["value"], names["influence"]])
        for step in 1e-4 * np.stack([slope / np.linalg.norm(slope), np.eye(30)[np.argmax(slope)]]):
            assert slope @ step == pytest.approx(float(both(values + step)[0] - both(values - step)[0]) / 2, rel=0.05)
    # If the readings are scaled up, then A is scaled down in proportion.
    assert slope @ values == pytest.approx(-value, rel=0.05)
