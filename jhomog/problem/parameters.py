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

        # What is known of the stations' errors, in variations of the readings.
        stations = [setup.stations for setup in problem.setups]
        known = [setup.stations.known / setup.variation**2 for setup in problem.setups]
        self.station_counts = np.array(list(map(len, stations)))
        self.station_weights = np.concatenate([each.weights for each in stations])
        self.estimated = np.array([each.estimated for each in stations])
        self.known_variances = np.concatenate(known)
        self.known_noise = np.sqrt([np.median(each) if len(each) else 0.0 for each in known])
        self.own_variances = np.concatenate([each.own / np.median(each.own) if len(each) else [] for each in stations])
        self.spare = int(self.station_counts.sum()) - sum(each.free for each in self.nuisances) - problem.structure.size
        """The stations beyond the unknowns of a constant A."""

    def components(self, parameters: np.ndarray) -> np.ndarray:
        """The coefficient's part of a parameter vector, as (node, component)."""
        return parameters[: self.field_size].reshape(-1, self.grid.size).T

    def columns(self, experiment: int) -> np.ndarray:
        """The parameters that one experiment's readings depend on."""
        return np.r_[: self.field_size, self.slices[experiment]]
