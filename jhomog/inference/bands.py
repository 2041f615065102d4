"""A fit's uncertainty in the form that is stored: roots of the error's covariance, on grids."""

from dataclasses import dataclass, field

import numpy as np

from jhomog.numerics.grid import Interpolation, over_time

Z95 = 1.959963984540054
LEFT_TO_PRIOR = 0.25
"""The narrowing below which a point counts as undetermined."""
_SAMPLE_MODES = 40


@dataclass(frozen=True, eq=False)
class SolutionError:
    """The error of one experiment's u0, for the same standard normal z as in Uncertainty.

    `spread` is exact at the nodes. Samples use the leading modes: the error is about `modes @ mixing @ z`.
    `values` is the root for the experiment's unknown boundary values. In time, each node has a row for each of `times`.
    """

    spread: np.ndarray
    modes: np.ndarray
    mixing: np.ndarray
    values: np.ndarray
    times: np.ndarray | None = None

    @classmethod
    def of(cls, root: np.ndarray, values: np.ndarray, times: np.ndarray | None) -> "SolutionError":
        size = np.abs(root).max() or 1.0
        mixing = np.linalg.eigh((root / size).T @ (root / size))[1][:, ::-1][:, :_SAMPLE_MODES].T
        modes = (root / size) @ mixing.T  # Near 1, so that float32 holds them in any units.
        return cls(np.linalg.norm(root, axis=1), modes.astype(np.float32), size * mixing, values, times)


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
