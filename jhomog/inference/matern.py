"""A Matern process on the nodes of a grid, as fixed modes whose variances follow its spectrum.

A Matern covariance is a function of the Laplacian, so the Laplacian's eigenfunctions are its modes for every length and
smoothness. They are computed on the grid's own nodes, which may be graded. A few more nodes beyond each end keep the
Laplacian's boundary condition away from the domain.
"""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from jhomog.defaults import MOST_SMOOTHNESS
from jhomog.numerics.arrays import Array, namespace

_GROWTH = 1.7
"""The ratio of neighbouring cells beyond the ends. Faster growth would reflect short waves back into the domain."""


def _axis_modes(nodes: np.ndarray, length: float) -> tuple[np.ndarray, np.ndarray]:
    """The squared wave numbers along one axis, and each mode's values at the nodes, for about this `length`."""
    if len(nodes) == 1:
        return np.zeros(1), np.ones((1, 1))
    # A longer cell would hold the mean of many independent parts, and so too little variance. It is taken as shorter.
    cells = np.minimum(np.diff(nodes), max(length / 2, np.diff(nodes).min()))
    before, after = (
        cell * _GROWTH ** np.arange(1, max(2, np.log(length / cell * 1.5) / np.log(_GROWTH) + 1))
        for cell in cells[[0, -1]]
    )
    cells = np.concatenate([before[::-1], cells, after])
    difference = np.diff(np.eye(len(cells) + 1), axis=0)
    stiffness, masses = difference.T / cells @ difference, np.abs(difference).T @ cells / 2
    # This mean of the lumped and the consistent mass matrix gives the wave numbers to fourth order.
    squares, modes = linalg.eigh(stiffness, np.diag(masses) - difference.T * cells @ difference / 12)
    squares[0] = 0  # The first mode is constant. A very long length would magnify its rounding error.
    return squares, modes[len(before) : len(before) + len(nodes)].T


class MaternModes:
    """`values` has a row over the nodes for each mode. The modes suit lengths within a few times the `length` given."""

    def __init__(self, axes: Sequence[np.ndarray], length: float) -> None:
        self._dimension = sum(len(axis) > 1 for axis in axes)
        self._along = [_axis_modes(axis, length) for axis in axes]
        self._squares, self.values = np.zeros(1), np.ones((1, 1))
        for squares, values in self._along:
            self._squares, self.values = np.add.outer(self._squares, squares).ravel(), np.kron(self.values, values)
        self._powers, self._scatters = np.mean(self.values**2, axis=1), np.var(self.values, axis=1)

    def variances(self, spread: Array, length: Array, smoothness: Array) -> Array:
        """The modes' variances, such that the process has the variance spread^2 on average over the nodes."""
        xp = namespace(spread, length, smoothness)
        order = xp.minimum(smoothness, MOST_SMOOTHNESS)
        spectrum = xp.exp(-(order + self._dimension / 2) * xp.log1p(self._squares * length**2 / (2 * order)))
        return spread**2 * spectrum / (spectrum @ self._powers)

    def share_within(self, length: Array, smoothness: Array) -> Array:
        """The share of the process's variance that is variation about its mean over the nodes."""
        return self.variances(1.0, length, smoothness) @ self._scatters

    def times(self, rows: Array) -> Array:
        """Rows over the nodes times the transpose of `values`. Each mode is a product, so this goes axis by axis."""
        count = len(rows)
        for _, values in reversed(self._along):
            rows = (rows.reshape(-1, values.shape[1]) @ values.T).reshape(count, -1, len(values))
            rows = rows.swapaxes(1, 2).reshape(count, -1)
        return rows
