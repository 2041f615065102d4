"""Whether what a fit has put down to grains looks like them: many modes of normal white noise."""

import numpy as np
from scipy import special

from jhomog.inference.leave_out import LeaveOut

_MEDIAN_SQUARE = 0.455
"""Of a standard normal number, ..."""
_SHARE_BELOW_HALF = 0.367
"""... and the chance that its square is less than half of that."""


class GrainSpectrum:
    """The modes of the grains that the readings see.

    Attributes:
        shares: Of each mode's variance, the part that is the grains'.
        squares: Each mode's square in the readings, over its variance. For white noise they are chi-squared.
    """

    def __init__(self, left_out: LeaveOut) -> None:
        modes = left_out.errors.grains * left_out.model.grain_modes
        shares, vectors = np.linalg.eigh(modes.T @ left_out.times(modes))
        seen = shares > 0.01
        self.shares = np.minimum(shares[seen], 1 - 1e-9)
        self.squares = (vectors[:, seen].T @ (modes.T @ left_out.pull)) ** 2 / self.shares
        self._scores = left_out.scores[left_out.testable]

    @property
    def has_lines(self) -> bool:
        """Whether most modes hold less than half of the power that they should, because periodic grains fill a few."""
        squares = self.squares[self.shares > 0.5]
        weak = np.count_nonzero(squares < _MEDIAN_SQUARE / 2)
        return bool(2 * weak > len(squares) and special.bdtrc(weak - 1, len(squares), _SHARE_BELOW_HALF) < 1e-3)

    @property
    def is_white(self) -> bool:
        """A wrong source, or a trend that A lacks, has its power in the first modes. A step is in one place."""
        if self.shares.sum() < 4 or np.median(np.abs(self._scores)) < 0.3:
            return False
        return max(self._likelihood(2), self._likelihood(4)) < self._likelihood(1) + 4

    def _likelihood(self, power: float) -> float:
        """For the best spectrum that falls as this power of the grains' own."""
        ratios = self.shares / (1 - self.shares)
        variances = 1 + np.geomspace(1e-2, 1e4, 40)[:, None] * ratios[-1] * (ratios / ratios[-1]) ** power
        return float(np.max(-np.sum(np.log(variances) + self.squares * (1 + ratios) / variances, axis=1) / 2))
