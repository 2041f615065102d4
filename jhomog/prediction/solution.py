"""The result of a forward solve, with its flows and its bands."""

import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from jhomog.defaults import WORTH_A_WARNING
from jhomog.errors import InputError, JhomogWarning
from jhomog.geometry.box import Box, NamedFace
from jhomog.geometry.vtk import within_bounds, write_vtk
from jhomog.inference.bands import Z95
from jhomog.numerics.arrays import Array
from jhomog.numerics.grid import History, NodalField
from jhomog.prediction.learned import (
    PredictedSpread,
)
from jhomog.results.fields import evaluate

ROUGHLY = "or several times that if cells of high and low A meet at their corners"


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """The solution u that `solve` returns, which is called like a function of points.

    It can be evaluated under `jax.grad`, `jax.vmap` and `jax.jit` too. If the coefficient was a `Fit`, the solution
    also has bands, which carry that fit's uncertainty over to this prediction.

    Examples:
        With A = 2 and a source of 8, u is 2 x (1 - x), and half of the source leaves through each end.

        >>> import numpy as np
        >>> import jhomog
        >>> rod = jhomog.Problem((0, 1), jhomog.Experiment(source=8))
        >>> u = jhomog.solve(rod, 2.0)
        >>> u([0.25, 0.5]).round(6).tolist()
        [0.375, 0.5]
        >>> round(u.flows["x_min"]["value"], 6)
        -4.0

        A prediction from a fit has a band.

        >>> x = np.linspace(0.1, 0.9, 9)
        >>> readings = jhomog.Experiment(x, x * (1 - x) / 4, source=1, boundary=0, noise=1e-3)
        >>> fit = jhomog.fit(jhomog.Problem((0, 1), readings, varies_with=[]), method="fem")
        >>> lower, upper = jhomog.solve(rod, fit).band(0.5)
        >>> bool(0.45 < lower < 0.5 < upper < 0.55)
        True
    """

    _domain: Box
    _field: NodalField | History
    _flows: dict[str, float] | None
    _spread: PredictedSpread | None
    _flow_error: float = 0.0
    _read: Callable[[np.ndarray, np.ndarray | None], np.ndarray] | None = None

    def __call__(self, points: Any, t: Any = None) -> Array:
        """Evaluate u at some points.

        Args:
            points: The points, as (n, d), as (n,) in 1D, or as one point (d,).
            t: For a problem in time, one time, one time for each point, or many times for one point. The default is the
                last time that was solved for.

        Returns:
            The values of u, as (n,). One point at one time gives a single number.
        """
        return evaluate(self._domain, self._field, points, t, self.duration)

    @property
    def duration(self) -> float | None:
        """The last time that was solved for, or None in a steady state."""
        return float(self._field.times[-1]) if isinstance(self._field, History) else None

    def band(self, points: Any, t: Any = None) -> tuple[Array, Array]:
        """Return the pointwise 95% band that the fit's uncertainty puts on this prediction.

        The band is u ± 1.96 s. The standard deviation s comes from the fit's posterior, through the equation linearized
        around the learned `A*`.

        Args:
            points: The points, as (n, d), as (n,) in 1D, or as one point (d,).
            t: The time or times, as when the solution is called.

        Returns:
            The lower and the upper end of the band, each in the shape and the units of u.

        Raises:
            InputError: If the coefficient was not a `Fit`.
        """
        return self._band(points, t, self._uncertain.solution)

    def specimen_band(self, points: Any, t: Any = None) -> tuple[Array, Array]:
        """Return the pointwise 95% band of u in a real specimen, whose grains move u away from u0.

        The variance that grains like those of the fitted specimen cause is added to the variance of `band`. The two
        bands are the same if the fit found no grains.

        Args:
            points: The points, as (n, d), as (n,) in 1D, or as one point (d,).
            t: The time or times, as when the solution is called.

        Returns:
            The lower and the upper end of the band, each in the shape and the units of u.

        Raises:
            InputError: If the coefficient was not a `Fit`.
        """
        return self._band(points, t, self._uncertain.solution, self._uncertain.specimen)

    @property
    def flows(self) -> dict[str, dict[str, float]]:
        """The total inflow through each face and from each exchange, by name.

        Each entry has the inflow as `value`, which is negative for an outflow. For a fit it also has the ends `lo` and
        `hi` of the 95% band. The far faces of an open domain count as one face, "far". In time, the flows are those at
        the last time. The matrix-free solver gives no flows, so its solution raises `InputError` here.
        """
        if self._flows is None:
            raise InputError('the matrix-free solver gives no flows. Lower the resolution, or use solver="assembled".')
        if self._flow_error > WORTH_A_WARNING:
            message = (
                f"A second mesh suggests that the flows are off by about {min(self._flow_error, 1):.1%}, {ROUGHLY}. "
                "Raise the resolution. That cannot help if a stated value jumps, which makes the true flows infinite."
            )
            warnings.warn(JhomogWarning("under_resolved", message), stacklevel=2)
        domain, groups = self._domain, dict[str, list[str]]()
        for name in sorted(self._flows, key=lambda name: (*domain.face_names, name).index(name)):
            if not domain.is_axis(NamedFace(name)):
                groups.setdefault("far" if name in domain.open_faces else name, []).append(name)
        found = {name: {"value": sum(self._flows[each] for each in group)} for name, group in groups.items()}
        for name, entry in found.items() if self._spread else []:
            half = Z95 * float(np.linalg.norm(sum(self._uncertain.flows.get(each, 0.0) for each in groups[name])))
            entry |= {"lo": entry["value"] - half, "hi": entry["value"] + half}
        return found

    def save_vtk(self, path: str | os.PathLike[str]) -> None:
        """Write u at the mesh's nodes as a .vtu file for ParaView.

        For a fit, the file also holds the ends `u_lo` and `u_hi` of the band. In time, it holds the last time.

        Args:
            path: The file to write.
        """
        grid = within_bounds(self._field.grid, self._domain)
        fields = {"u": self(grid.points)}
        if self._spread:
            fields["u_lo"], fields["u_hi"] = self.band(grid.points)
        write_vtk(path, grid, fields)

    @property
    def _uncertain(self) -> PredictedSpread:
        if self._spread is None:
            raise InputError("only a solution for a Fit has a band. This coefficient was given as exact.")
        return self._spread

    def _band(self, points: Any, t: Any, *deviations: NodalField) -> tuple[Array, Array]:
        centre, variance = (
            self(points, t),
            sum(evaluate(self._domain, each, points, t, self.duration) ** 2 for each in deviations),
        )
        return centre - Z95 * variance**0.5, centre + Z95 * variance**0.5

    def __repr__(self) -> str:
        return f"Solution({self._domain}; {' x '.join(map(str, self._field.grid.shape))} nodes)"


def readings_of(solution: Solution, numbers: np.ndarray, t: np.ndarray | None) -> np.ndarray:
    """Return the readings of the named sensors with these numbers. `solve_for` must have been given the sensors."""
    assert solution._read is not None
    return solution._read(numbers, t)
