"""The result of a fit, whichever engine made it."""

import copy
import functools
import os
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jhomog.errors import JhomogWarning
from jhomog.geometry.vtk import within_bounds, write_vtk
from jhomog.inference.bands import Z95, Uncertainty
from jhomog.numerics.arrays import Array, in_blocks
from jhomog.problem.problem import experiment_index
from jhomog.results.bands import FieldsWithBands
from jhomog.results.fields import rows_of
from jhomog.results.restart import Restart


@dataclass(frozen=True, eq=False)
class FittedReadings:
    """The readings of one experiment with any offset subtracted, and their residuals under the fit."""

    points: np.ndarray
    readings: np.ndarray
    residuals: np.ndarray
    boundary: dict[str, np.ndarray] = field(default_factory=dict)
    """Points on each face and on each line of exchange, by name, for the drawing of the specimen."""
    times: np.ndarray | None = None
    sensors: np.ndarray | None = None
    """The index of each reading's sensor in the summary's list of named sensors, or None if there are none."""


@dataclass(frozen=True, eq=False, repr=False)
class Result(FieldsWithBands):
    """The data of a `Fit`, with the methods that need nothing but those data."""

    restarts: tuple[Restart, ...]
    best: int
    uncertainty: Uncertainty
    records: tuple[FittedReadings, ...]
    facts: dict[str, Any]
    """The summary itself, of which `summary` gives a copy."""

    @property
    def summary(self) -> dict[str, Any]:
        """A copy of the contents of summary.json, as a dictionary."""
        return copy.deepcopy(self.facts)

    @property
    def method(self) -> str:
        """The engine that was used: "pinn" or "fem"."""
        return self.facts["method"]

    @property
    def noise(self) -> list[float]:
        """The stated or estimated standard deviation of one reading in each experiment, in the readings' unit."""
        return list(self.facts["noise"])

    @property
    def parameters(self) -> dict[str, dict[str, float]]:
        """The estimate of each zone, each parameter and each number that was stated as "unknown", by name.

        Each entry has the estimate as `value`, and the ends of its 95% band as `lo` and `hi`.
        """
        return copy.deepcopy(self.facts.get("parameters", {}))

    @property
    def warnings(self) -> list[JhomogWarning]:
        """The warnings that the fit raised, each with its `code` and its `message`."""
        return [JhomogWarning(entry["code"], entry["message"]) for entry in self.facts["warnings"]]

    @property
    def chosen(self) -> Restart:
        """The restart whose fields the fit reports, which is `restarts[best]`."""
        return self.restarts[self.best]

    def narrowing(self, points: Any) -> Array:
        r"""Return how much the readings have narrowed each entry of `A*` at some points.

        The narrowing compares the standard deviations of log A under the posterior and under the prior:

        $$
        1 - \frac{s_\text{posterior}}{s_\text{prior}}.
        $$

        It is 0 where the readings say nothing about A, and 1 where they fix it. It is computed under one fixed prior,
        so it describes the experiment and not the smoothness that the fit chose.

        Args:
            points: The points, as (n, d), as (n,) in 1D, or as one point (d,).

        Returns:
            Numbers from 0 to 1, in the shape that `coefficient` returns.
        """
        return self._shaped(lambda x: self.uncertainty.at(self.uncertainty.narrowing, x), points)

    def table(self, points: Any, experiment: int = 0, t: Any = None) -> dict[str, np.ndarray]:
        """Tabulate u0 and `A*` with their 95% bands, in the columns that `jhomog eval` prints.

        Args:
            points: The points, as (n, d), as (n,) in 1D, or as one point (d,).
            experiment: The index of the experiment, counted from 0.
            t: The time or times, as in `solution`.

        Returns:
            The columns by name, each as (n,). They are the coordinates, `t` for an experiment in time, `u`, the entries
                of `A*`, and then the ends of each band, whose names end in `_lo` and `_hi`.

        Examples:
            These readings are those of a rod with A = 2.

            >>> import numpy as np
            >>> import jhomog
            >>> x = np.linspace(0.1, 0.9, 9)
            >>> readings = jhomog.Experiment(x, x * (1 - x) / 4, source=1, boundary=0, noise=1e-3)
            >>> fit = jhomog.fit(jhomog.Problem((0, 1), readings, varies_with=[]), method="fem")
            >>> table = fit.table([0.25, 0.5])
            >>> list(table)
            ['x', 'u', 'A', 'u_lo', 'u_hi', 'A_lo', 'A_hi']
            >>> table["A"].round(1).tolist()
            [2.0, 2.0]
        """
        domain, names = self.chosen.domain, self.chosen.structure.names
        places, _ = rows_of(domain, points, t, self.chosen.duration(experiment))
        rows, columns = places[:, : domain.dimension], dict(zip((*domain.names, "t"), places.T, strict=False))
        entries, t = self.coefficient_table(rows), columns.get("t")
        columns["u"] = self.solution(rows, experiment, t)
        columns |= {name: entries[name] for name in names}
        columns["u_lo"], columns["u_hi"] = self.solution_band(rows, experiment, t)
        return columns | entries

    def coefficient_table(self, rows: Array) -> dict[str, np.ndarray]:
        """Return the columns of `table` for `A*`, without checking that the points (n, d) lie in the domain."""
        middle, lower, upper = (in_blocks(functools.partial(self._entries, z=z), rows) for z in (0, -Z95, Z95))
        columns = dict[str, np.ndarray]()
        for k, name in enumerate(self.chosen.structure.names):
            columns |= {name: middle[:, k], f"{name}_lo": lower[:, k], f"{name}_hi": upper[:, k]}
        return columns

    def save_vtk(self, path: str | os.PathLike[str], experiment: int = 0, t: float | None = None) -> None:
        """Write the columns of `table` at the nodes of a mesh, as a .vtu file for ParaView.

        Args:
            path: The file to write.
            experiment: The index of the experiment whose u0 is written, counted from 0.
            t: The time, for an experiment in time. The default is the time of the last reading.
        """
        field = self.chosen.solutions[experiment_index(experiment, len(self.records))]
        grid = within_bounds(getattr(field, "grid", self.uncertainty.solution_grid), self.chosen.domain)
        table = self.table(grid.points, experiment, t)
        write_vtk(path, grid, {name: table[name] for name in list(table)[self.chosen.domain.dimension :]})
