"""The unknowns of a fit as one vector."""

import itertools

import numpy as np

from jhomog.grid import Grid
from jhomog.problem.nuisance import Nuisance
from jhomog.problem.problem import Problem


class Space:
    """First each component of the coefficient at the nodes of `grid`, then each experiment's nuisance parameters.

    `centre` is the prior's mean: the constant coefficient exp(log_scale), and the given nuisance parameters.
    """

    def __init__(self, problem: Problem, grid: Grid, log_scale: float, start: list[np.ndarray] | None = None) -> None:
        self.problem, self.grid, self.log_scale = problem, grid, log_scale
        self.nuisances = [Nuisance.of(setup) for setup in problem.setups]
        self.field_size = grid.size * problem.structure.size
        ends = list(itertools.accumulate((each.size for each in self.nuisances), initial=self.field_size))
        self.slices = [slice(*pair) for pair in itertools.pairwise(ends)]
        self.size = ends[-1]
        self.in_layer = np.concatenate([np.zeros(self.field_size, bool), *(n.in_layer for n in self.nuisances)])
        field = np.repeat(problem.structure.isotropic(log_scale), grid.size)
        self.centre = np.concatenate([field, *(start or [np.zeros(self.size - self.field_size)])])
        self.counts = np.array([len(setup.readings) for setup in problem.setups])
        self.stated_noise = np.array(
            [np.nan if setup.sigma is None else np.median(setup.sigma) / setup.variation for setup in problem.setups]
        )

    def components(self, parameters: np.ndarray) -> np.ndarray:
        """The coefficient's part of a parameter vector, as (node, component)."""
        return parameters[: self.field_size].reshape(-1, self.grid.size).T

    def columns(self, experiment: int) -> np.ndarray:
        """The parameters that one experiment's readings depend on."""
        return np.r_[: self.field_size, self.slices[experiment]]
