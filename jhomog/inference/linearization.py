"""What an engine hands to the inference layer: the stations' readings, linear in the parameters around a point."""

import functools
import itertools
from dataclasses import dataclass

import numpy as np

from jhomog.problem.parameters import ParameterLayout


@dataclass(frozen=True, eq=False)
class Linearization:
    """residual = jacobian (parameters - at) + errors, with a row for each station, in variations of its experiment.

    Attributes:
        blocks: Each experiment's [jacobian, residual], over the parameters that it depends on.
        grain_modes: B, such that white noise of strength tau in log A gives the stations the covariance tau^2 B B'.
        slopes: |grad u0|^2 at the stations.
        mesh_errors: A likely error of the engine's own solution at the stations, once that has been measured.
    """

    layout: ParameterLayout
    at: np.ndarray
    blocks: list[np.ndarray]
    grain_modes: np.ndarray
    slopes: np.ndarray
    mesh_errors: np.ndarray | None = None

    @functools.cached_property
    def parts(self) -> list[slice]:
        """Each experiment's rows."""
        return [slice(*pair) for pair in itertools.pairwise(np.cumsum([0, *self.layout.station_counts]))]

    @functools.cached_property
    def residual(self) -> np.ndarray:
        return np.concatenate([block[:, -1] for block in self.blocks])

    @functools.cached_property
    def rows(self) -> np.ndarray:
        """[G, y], such that y = G (parameters - centre) + errors."""
        rows = np.zeros((len(self.residual), self.layout.size + 1))
        for k, (part, block) in enumerate(zip(self.parts, self.blocks, strict=True)):
            rows[part, self.layout.columns(k)] = block[:, :-1]
        rows[:, -1] = self.residual + rows[:, :-1] @ (self.at - self.layout.centre)
        return rows

    def residual_at(self, parameters: np.ndarray) -> np.ndarray:
        return self.rows[:, -1] - self.rows[:, :-1] @ (parameters - self.layout.centre)

    def each(self, values: np.ndarray) -> np.ndarray:
        """One value for each experiment, as one for each station."""
        return np.repeat(values, self.layout.station_counts, axis=-1)

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Over each experiment's stations."""
        return np.add.reduceat(values, [part.start for part in self.parts])
