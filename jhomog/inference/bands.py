"""A fit's uncertainty in the form that is stored: roots of the error's covariance, on grids."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from jhomog.numerics.grid import Interpolation, over_time

Z95 = 1.959963984540054
LEFT_TO_PRIOR = 0.25
"""The narrowing below which a point counts as undetermined."""
_SAMPLE_MODES = 40
_FOLLOWED_MODES = 80
_PROBES = 16

ErrorMap = Callable[[np.ndarray | None], np.ndarray]
"""From columns of z to the error at some nodes. None stands for the identity."""


@dataclass(frozen=True, eq=False)
class SolutionError:
    """The error of one experiment's u0, for the same standard normal z as in Uncertainty.

    `spread` is its standard deviation at the nodes. Samples take the error as `modes @ mixing @ z`, its leading part.
    `values` is the root for the experiment's unknown boundary values. In time, each node has a row for each of `times`.
    """

    spread: np.ndarray
    modes: np.ndarray
    mixing: np.ndarray
    values: np.ndarray
    times: np.ndarray | None = None

    @classmethod
    def of(
        cls, response: ErrorMap, rough: ErrorMap | None, values: np.ndarray, times: np.ndarray | None
    ) -> "SolutionError":
        """Compute the error from its `response`, of which each column costs a solve.

        If the cheap `rough` response shows that few directions matter, only those are solved for, and the small
        variance of the rest is estimated from random directions.
        """
        count = values.shape[1]
        if rough and count > 3 * (_FOLLOWED_MODES + _PROBES) and (basis := _sufficient(rough(None))) is not None:
            probes = np.random.default_rng(1).choice([-1.0, 1.0], (count, _PROBES)) / _PROBES**0.5
            change = response(np.hstack([basis, probes - basis @ (basis.T @ probes)]))
            root = change[:, :_FOLLOWED_MODES]
        else:
            change = response(None)
            basis = _leading(change)
            root = change @ basis
        size = np.abs(change).max() or 1.0  # The modes are near 1, so that float32 holds them in any units.
        leading = np.linalg.eigh((root / size).T @ (root / size))[1][:, ::-1][:, :_SAMPLE_MODES]
        modes = (root @ leading / size).astype(np.float32)
        return cls(np.linalg.norm(change, axis=1), modes, size * (basis @ leading).T, values, times)


def _leading(rows: np.ndarray) -> np.ndarray:
    """Return orthonormal columns that span most of each row, by subspace iteration."""
    if rows.shape[1] <= 2 * _FOLLOWED_MODES:
        return np.eye(rows.shape[1])
    sizes = np.maximum(rows.max(axis=1), -rows.min(axis=1))[:, None] + 1e-300
    basis = np.random.default_rng(0).normal(size=(rows.shape[1], _FOLLOWED_MODES))
    for _ in range(2):
        basis = np.linalg.qr(rows.T @ (rows @ basis / sizes / sizes))[0]
    return basis


def _sufficient(rows: np.ndarray) -> np.ndarray | None:
    """Return the `_leading` columns if they hold nine tenths of the variance of nearly every row, or else None."""
    basis = _leading(rows)
    held = np.sum((rows @ basis) ** 2, axis=1) >= 0.9 * np.einsum("nk,nk->n", rows, rows)
    return basis if held.mean() > 0.97 else None


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """The error of the coefficient's components at the nodes of `grid` is `root @ z`, for standard normal z.

    `spread` (node, entry) is a standard deviation: of log A_ii, and of A_ij in units of sqrt(A_ii A_jj).
    `narrowing` (node, entry) runs from 0, where the data left the entry to the prior, to 1.
    `unknowns` has each estimated constant with its row of the root, under the key that formulas use.
    """

    grid: Interpolation
    root: np.ndarray
    spread: np.ndarray
    narrowing: np.ndarray
    solution_grid: Interpolation
    solutions: tuple[SolutionError, ...]
    unknowns: dict[str, tuple[float, np.ndarray]] = field(default_factory=dict)

    def grid_of(self, error: SolutionError) -> Interpolation:
        return over_time(self.solution_grid, error.times)

    def at(self, nodal: np.ndarray, points: np.ndarray) -> np.ndarray:
        return self.grid.within_range.interpolate(nodal, points)
