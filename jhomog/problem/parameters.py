"""The unknowns of a fit as one vector."""

import itertools
from typing import NamedTuple

import numpy as np

from jhomog.numerics.grid import Grid
from jhomog.problem.nuisance import Nuisance
from jhomog.problem.problem import Problem


class FirstGuess(NamedTuple):
    """The constant coefficient that explains the readings best.

    For each experiment it has the nuisance parameters, and how much its u varies over the sensors, in variations.
    """

    log_scale: float
    nuisances: list[np.ndarray]
    signals: np.ndarray


class ParameterLayout:
    """First each component of the coefficient at the nodes of `grid`, then each experiment's nuisance parameters.

    `centre` is the prior's mean: the first guess, or A = 1 without one.
    """

    def __init__(self, problem: Problem, grid: Grid, guess: FirstGuess | None = None) -> None:
        self.problem, self.grid = problem, grid
        self.nuisances = [Nuisance.of(setup) for setup in problem.setups]
        guess = guess or FirstGuess(0.0, [np.zeros(each.size) for each in self.nuisances], np.ones(len(self.nuisances)))
        self.log_scale, self.signals = guess.log_scale, guess.signals
        self.field_size = grid.size * problem.structure.size
        ends = list(itertools.accumulate((each.size for each in self.nuisances), initial=self.field_size))
        self.slices = [slice(*pair) for pair in itertools.pairwise(ends)]
        self.size = ends[-1]
        self.in_layer = np.concatenate([np.zeros(self.field_size, bool), *(n.in_layer for n in self.nuisances)])
        field = np.repeat(problem.structure.isotropic(guess.log_scale), grid.size)
        self.centre = np.concatenate([field, *guess.nuisances])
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
