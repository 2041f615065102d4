"""The readings as a linear function of the parameters around a point, which an engine hands to the inference."""

import functools
import itertools
from dataclasses import dataclass

import numpy as np

from jhomog.numerics.arrays import Array, namespace
from jhomog.problem.parameters import ParameterLayout


@dataclass(frozen=True, eq=False)
class Linearization:
    """residual = jacobian (parameters - at) + errors. Each sensor group has a row, in variations of its experiment.

    Attributes:
        blocks: Each experiment's [jacobian, residual], over the parameters that it depends on.
        readings: The groups' readings themselves.
        grain_modes: B, such that white noise of strength tau in log A gives the groups the covariance tau^2 B B'.
        slopes: |grad u0|^2 at the groups. It is None, and so is B, if the grains are not to be weighed.
        mesh_errors: A likely error of the engine's own solution at the groups, once that has been measured.
        left_out: The modes of a term that the problem does not state, while that term is being weighed.
    """

    layout: ParameterLayout
    at: Array
    blocks: list[Array]
    readings: Array
    grain_modes: Array = None
    slopes: Array = None
    mesh_errors: np.ndarray | None = None
    left_out: np.ndarray | None = None

    @functools.cached_property
    def parts(self) -> list[slice]:
        """Each experiment's rows."""
        return [slice(*pair) for pair in itertools.pairwise(np.cumsum([0, *self.layout.group_counts]))]

    @property
    def residual(self) -> Array:
        return namespace(*self.blocks).concatenate([block[:, -1] for block in self.blocks])

    @functools.cached_property
    def rows(self) -> Array:
        """The matrix [G, y], such that y = G (parameters - centre) + errors."""
        xp, layout, rows = namespace(*self.blocks), self.layout, []
        for own, block in zip(layout.slices, self.blocks, strict=True):
            field, nuisance, rest = xp.split(block, [layout.field_size, layout.field_size + own.stop - own.start], 1)
            others = own.start - layout.field_size, layout.slices[-1].stop - own.stop
            jacobian = xp.hstack([field, xp.pad(nuisance, [(0, 0), others]), rest[:, :-1]])
            rows.append(xp.column_stack([jacobian, rest[:, -1] + jacobian @ (self.at - layout.centre)]))
        return xp.vstack(rows)

    def residual_at(self, parameters: Array) -> Array:
        return self.rows[:, -1] - self.rows[:, :-1] @ (parameters - self.layout.centre)

    def each(self, values: Array) -> Array:
        """Repeat one value for each experiment, along the last axis, so that each group has one."""
        return values[..., self.layout.group_experiments]

    def means(self, values: Array) -> Array:
        """The mean over each experiment's groups."""
        return namespace(values).stack([values[part].mean() for part in self.parts])
