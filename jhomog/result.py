"""The result of a fit, whichever engine made it."""

import copy
import functools
import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from jhomog.arrays import Array, generator
from jhomog.errors import JhomogWarning, whole_number
from jhomog.fields import evaluate
from jhomog.inference.bands import Z95, SolutionError, Uncertainty
from jhomog.problem.problem import experiment_index
from jhomog.restart import Restart


@dataclass(frozen=True, eq=False)
class Record:
    """One experiment's readings, less any offset, and what the fit leaves unexplained of them."""

    points: np.ndarray
    readings: np.ndarray
    residuals: np.ndarray


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A learned G-limit A* and homogenized solutions u0, with their uncertainty.

    Points are (n, d), (n,) in 1D, or one point (d,). `coefficient` and `solution` work under `jax.grad`, `jax.vmap`
    and `jax.jit`. Outside those they return float64 NumPy arrays, whatever precision JAX is set to.

    Attributes:
        restarts: Every restart, with its own fields, loss history and reason for stopping.
        best: The index of the restart with the lowest objective. The fit's fields are that restart's.
    """

    restarts: tuple[Restart, ...]
    best: int
    _uncertainty: Uncertainty
    _records: tuple[Record, ...]
    _summary: dict[str, Any]

    @property
    def summary(self) -> dict[str, Any]:
        """What summary.json holds."""
        return copy.deepcopy(self._summary)

    @property
    def method(self) -> str:
        """The engine that was used: "pinn" or "fem"."""
        return self._summary["method"]

    @property
    def noise(self) -> list[float]:
        """The standard deviation of a reading in each experiment, as stated or as estimated."""
        return list(self._summary["noise"])

    @property
    def warnings(self) -> list[JhomogWarning]:
        return [JhomogWarning(entry["code"], entry["message"]) for entry in self._summary["warnings"]]

    @property
    def _chosen(self) -> Restart:
        return self.restarts[self.best]

    def coefficient(self, points: Any) -> Array:
        """A* at the points: (n,) if scalar, (n, d) if diagonal, (n, d, d) if full."""
        return self._chosen.coefficient(points)

    def solution(self, points: Any, experiment: int = 0) -> Array:
        """u0 at the points. It has the stated boundary values, and no offset."""
        return self._chosen.solution(points, experiment)

    def coefficient_band(self, points: Any) -> tuple[Array, Array]:
        """The lower and upper ends of the pointwise 95% band of each entry of A*."""
        lower, upper = (self._shaped(functools.partial(self._entries, z=z), points) for z in (-Z95, Z95))
        return lower, upper

    def solution_band(self, points: Any, experiment: int = 0) -> tuple[Array, Array]:
        """The lower and upper ends of the pointwise 95% band of u0."""
        grid, spread = self._uncertainty.solution_grid, self._error(experiment).spread
        half = Z95 * abs(evaluate(self._chosen._domain, lambda x: grid.interpolate(spread, x), points))
        centre = self.solution(points, experiment)
        return centre - half, centre + half

    def narrowing(self, points: Any) -> Array:
        """How much the data narrowed each entry of A*: from 0, left to the prior, to 1, fixed by the data."""
        return self._shaped(lambda x: self._uncertainty.at(self._uncertainty.narrowing, x), points)

    def sample(self, points: Any, count: int, seed: Any = 0, experiment: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """`count` joint draws of (A*, u0) from the posterior, along a new first axis.

        The same seed and count give the same draws at any points, so they can be evaluated piece by piece.
        """
        uncertainty, chosen, error = self._uncertainty, self._chosen, self._error(experiment)
        rows, single = chosen._domain.rows(points)
        draws = generator(seed).normal(size=(whole_number("count", count), uncertainty.root.shape[-1])).T
        change = uncertainty.grid.interpolate(uncertainty.root @ draws, rows).transpose(2, 0, 1)
        coefficients = chosen._structure.natural(chosen._structure.entries(chosen._components(rows) + change))
        change = uncertainty.solution_grid.interpolate(error.modes @ (error.mixing @ draws), rows).T
        solutions = self.solution(rows, experiment) + change
        return (coefficients[:, 0], solutions[:, 0]) if single else (coefficients, solutions)

    def table(self, points: Any, experiment: int = 0) -> dict[str, np.ndarray]:
        """The columns that `jhomog eval` prints."""
        domain, names = self._chosen._domain, self._chosen._structure.names
        rows, _ = domain.rows(points)
        middle, lower, upper = (evaluate(domain, functools.partial(self._entries, z=z), rows) for z in (0, -Z95, Z95))
        columns = dict(zip(domain.names, rows.T, strict=True))
        columns["u"] = self.solution(rows, experiment)
        columns.update(zip(names, middle.T, strict=True))
        columns["u_lo"], columns["u_hi"] = self.solution_band(rows, experiment)
        for k, name in enumerate(names):
            columns[f"{name}_lo"], columns[f"{name}_hi"] = lower[:, k], upper[:, k]
        return columns

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the stored fit, fields.csv, summary.json, fit.png and report.html. An earlier fit there is replaced."""
        from jhomog.io.folder import save

        save(self, folder)

    def plot(self) -> Any:
        """A Matplotlib figure of A* and u0, with their bands and the readings."""
        from jhomog.report.plots import overview

        return overview(self)

    def _error(self, experiment: int) -> SolutionError:
        return self._uncertainty.solutions[experiment_index(experiment, len(self._records))]

    def _shaped(self, entries: Any, points: Any) -> Array:
        return evaluate(self._chosen._domain, lambda x: self._chosen._structure.natural(entries(x)), points)

    def _entries(self, rows: np.ndarray, z: float) -> np.ndarray:
        """The entries of A*, moved by z standard deviations."""
        structure = self._chosen._structure
        entries = structure.entries(self._chosen._components(rows))
        move = z * self._uncertainty.at(self._uncertainty.spread, rows)
        moved = [entries[:, k] * np.exp(move[:, k]) for k in range(structure.diagonals)]
        for k, (i, j) in enumerate(structure.pairs, start=structure.diagonals):
            moved.append(entries[:, k] + move[:, k] * np.sqrt(entries[:, i]) * np.sqrt(entries[:, j]))
        return np.stack(moved, axis=1)

    def __repr__(self) -> str:
        from jhomog.report.text import describe

        return describe(self)

    def _repr_html_(self) -> str:
        from jhomog.report.page import notebook_card

        return notebook_card(self)
