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
    """One experiment's readings, less any offset, and what the fit leaves unexplained of them."""

    points: np.ndarray
    readings: np.ndarray
    residuals: np.ndarray
    boundary: dict[str, np.ndarray] = field(default_factory=dict)
    """Points of each face and of each line of exchange, for a drawing."""
    times: np.ndarray | None = None
    sensors: np.ndarray | None = None
    """The place of each reading's sensor in the summary's list of them, or None if all read u at their points."""


@dataclass(frozen=True, eq=False, repr=False)
class Result(FieldsWithBands):
    """The data of a Fit, and all that can be computed from them."""

    restarts: tuple[Restart, ...]
    best: int
    uncertainty: Uncertainty
    records: tuple[FittedReadings, ...]
    facts: dict[str, Any]
    """The summary itself, of which `summary` gives a copy."""

    @property
    def summary(self) -> dict[str, Any]:
        """What summary.json holds."""
        return copy.deepcopy(self.facts)

    @property
    def method(self) -> str:
        """The engine that was used: "pinn" or "fem"."""
        return self.facts["method"]

    @property
    def noise(self) -> list[float]:
        """The standard deviation of a reading in each experiment, as stated or as estimated."""
        return list(self.facts["noise"])

    @property
    def parameters(self) -> dict[str, dict[str, float]]:
        """The `value`, and the 95% band from `lo` to `hi`, of each zone, parameter and "unknown" number."""
        return copy.deepcopy(self.facts.get("parameters", {}))

    @property
    def warnings(self) -> list[JhomogWarning]:
        return [JhomogWarning(entry["code"], entry["message"]) for entry in self.facts["warnings"]]

    @property
    def chosen(self) -> Restart:
        return self.restarts[self.best]

    def narrowing(self, points: Any) -> Array:
        """How much the data narrowed each entry of A*: from 0, left to the prior, to 1, fixed by the data."""
        return self._shaped(lambda x: self.uncertainty.at(self.uncertainty.narrowing, x), points)

    def table(self, points: Any, experiment: int = 0, t: Any = None) -> dict[str, np.ndarray]:
        """The columns that `jhomog eval` prints."""
        domain, names = self.chosen.domain, self.chosen.structure.names
        places, _ = rows_of(domain, points, t, self.chosen.duration(experiment))
        rows, columns = places[:, : domain.dimension], dict(zip((*domain.names, "t"), places.T, strict=False))
        entries, t = self.coefficient_table(rows), columns.get("t")
        columns["u"] = self.solution(rows, experiment, t)
        columns |= {name: entries[name] for name in names}
        columns["u_lo"], columns["u_hi"] = self.solution_band(rows, experiment, t)
        return columns | entries

    def coefficient_table(self, rows: Array) -> dict[str, np.ndarray]:
        """The columns of `table` for A*, at points (n, d) that are not checked."""
        middle, lower, upper = (in_blocks(functools.partial(self._entries, z=z), rows) for z in (0, -Z95, Z95))
        columns = dict[str, np.ndarray]()
        for k, name in enumerate(self.chosen.structure.names):
            columns |= {name: middle[:, k], f"{name}_lo": lower[:, k], f"{name}_hi": upper[:, k]}
        return columns

    def save_vtk(self, path: str | os.PathLike[str], experiment: int = 0, t: float | None = None) -> None:
        """Write the columns of `table` at the nodes of a mesh, as a .vtu file for ParaView."""
        field = self.chosen.solutions[experiment_index(experiment, len(self.records))]
        grid = within_bounds(getattr(field, "grid", self.uncertainty.solution_grid), self.chosen.domain)
        table = self.table(grid.points, experiment, t)
        write_vtk(path, grid, {name: table[name] for name in list(table)[self.chosen.domain.dimension :]})
