"""Whether what a fit has put down to grains looks like them: many modes of normal white noise."""

import numpy as np

from jhomog.inference.gaussian import Gaussian

_STRONGEST = 0.15
"""The most that grains may move a specimen's mean of log A, for it to count as homogenized."""
_LEAST_MODES = 4
"""So many modes must be the grains' own. Fewer could be any smooth misfit."""
_DECISIVE = 4.0
"""The log likelihood by which a steeper spectrum must win, for the grains to be rejected."""


def are_grains(strength: float, modes: np.ndarray, readings: Gaussian, pull: np.ndarray) -> bool:
    """A wrong source, or a trend that A lacks, has its power in the first modes. A step in u is in one place.

    Args:
        strength: How far the grains move a specimen's mean of log A.
        modes: A root (reading, mode) of the covariance that they give the readings.
        readings: The distribution of the readings under the whole model.
        pull: The inverse of its covariance times the readings.
    """
    if not 0 < strength < _STRONGEST:
        return False
    shares, vectors = np.linalg.eigh(modes.T @ readings.solve(modes))
    vectors, shares = vectors[:, shares > 0.01], np.minimum(shares[shares > 0.01], 1 - 1e-9)
    # Each group's distance from what the others predict, in standard deviations. For a step nearly all are small.
    scores = pull * np.sqrt(readings.variances / np.maximum(readings.shares[1], 1e-12))
    if shares.sum() < _LEAST_MODES or np.median(np.abs(scores)) < 0.3:
        return False
    ratios, squares = shares / (1 - shares), (vectors.T @ (modes.T @ pull)) ** 2 / shares

    def likelihood(power: float) -> float:
        """Of the best spectrum that falls as this power of the grains' own."""
        variances = 1 + np.geomspace(1e-2, 1e4, 40)[:, None] * ratios[-1] * (ratios / ratios[-1]) ** power
        return float(np.max(-np.sum(np.log(variances) + squares * (1 + ratios) / variances, axis=1) / 2))

    return max(likelihood(2), likelihood(4)) < likelihood(1) + _DECISIVE
