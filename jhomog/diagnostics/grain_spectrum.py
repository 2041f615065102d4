"""A test of whether the misfit that a fit attributes to random grains looks like the effect of white noise in log A."""

import numpy as np

from jhomog.inference.gaussian import Gaussian

_STRONGEST = 0.15
"""The largest standard deviation that grains may give to the mean of log A in a specimen that counts as homogenized."""
_LEAST_MODES = 4
"""The readings must determine at least this many of the grains' modes. Fewer could stand for any smooth misfit."""
_DECISIVE = 4.0
"""The grains are rejected if a spectrum that falls faster than theirs has a log likelihood that is higher by this."""


def are_grains(strength: float, modes: np.ndarray, readings: Gaussian, pull: np.ndarray) -> bool:
    """Return whether the misfit that was attributed to grains is distributed as theirs would be.

    Grains excite many modes, and disturb every sensor. A wrong source, or a trend that A lacks, has its power in the
    first few modes instead, and a step in u disturbs only the sensors beside it.

    Args:
        strength: The standard deviation that the grains give to a specimen's mean of log A.
        modes: A square root of the covariance that the grains give to the readings, of shape (reading, mode).
        readings: The distribution of the readings under the whole model.
        pull: The inverse of that distribution's covariance, times the readings.
    """
    if not 0 < strength < _STRONGEST:
        return False
    shares, vectors = np.linalg.eigh(modes.T @ readings.solve(modes))
    vectors, shares = vectors[:, shares > 0.01], np.minimum(shares[shares > 0.01], 1 - 1e-9)
    # A score is a sensor group's distance from what the others predict, in standard deviations. If the misfit is a
    # step in u, nearly all the scores are small.
    scores = pull * np.sqrt(readings.variances / np.maximum(readings.shares[1], 1e-12))
    if shares.sum() < _LEAST_MODES or np.median(np.abs(scores)) < 0.3:
        return False
    ratios, squares = shares / (1 - shares), (vectors.T @ (modes.T @ pull)) ** 2 / shares

    def likelihood(power: float) -> float:
        """Return the log likelihood of the grains' spectrum raised to this power, at its best amplitude."""
        variances = 1 + np.geomspace(1e-2, 1e4, 40)[:, None] * ratios[-1] * (ratios / ratios[-1]) ** power
        return float(np.max(-np.sum(np.log(variances) + squares * (1 + ratios) / variances, axis=1) / 2))

    return max(likelihood(2), likelihood(4)) < likelihood(1) + _DECISIVE
