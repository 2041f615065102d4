"""The unknowns of a fit as one vector."""

import functools
import itertools
from typing import NamedTuple

import numpy as np

from jhomog.numerics.arrays import Array, namespace
from jhomog.numerics.grid import Interpolation
from jhomog.problem.nuisance import Nuisance
from jhomog.problem.problem import Problem
from jhomog.problem.unknowns import Unknown
from jhomog.problem.zones import Zones


class FirstGuess(NamedTuple):
    """The constant coefficient that explains the readings best, or one for each zone.

    Attributes:
        log_scale: The typical log A.
        nuisances, signals: Each experiment's parameters, and how much its u varies over the sensors, in variations.
        unknowns, constants: The problem's unknowns in units that suit this A, and their standard values.
        zones: The components of each zone, in the layout's order.
        curves: Each experiment's u at its stations, less its level.
    """

    log_scale: float
    nuisances: list[np.ndarray] | None = None
    signals: np.ndarray | None = None
    unknowns: tuple[Unknown, ...] | None = None
    constants: np.ndarray | None = None
    zones: np.ndarray | None = None
    curves: list[np.ndarray] | None = None


class ParameterLayout:
    """Each component of A at the nodes of `grid`, then each experiment's nuisance parameters, then the unknowns.

    `centre` is the prior's mean: the stated one, or else the first guess. `start` is the first guess throughout.
    """

    def __init__(self, problem: Problem, grid: Interpolation, guess: FirstGuess | None = None) -> None:
        self.problem, self.grid = problem, grid
        self.guess = guess = guess or FirstGuess(0.0)
        self.nuisances = [Nuisance.of(setup) for setup in problem.setups]
        self.log_scale, self.unknowns = guess.log_scale, guess.unknowns or problem.unknowns
        self.signals = np.ones(len(self.nuisances)) if guess.signals is None else guess.signals
        self.field_size = grid.size * problem.structure.size
        ends = list(itertools.accumulate((each.size for each in self.nuisances), initial=self.field_size))
        self.slices = [slice(*pair) for pair in itertools.pairwise(ends)]
        self.size = ends[-1] + len(self.unknowns)
        self.constants = np.arange(ends[-1], self.size)
        self.shared = np.r_[: self.field_size, self.constants]
        """The parameters that all experiments depend on."""
        self.in_layer = np.zeros(self.size, bool)
        self.in_layer[self.field_size : ends[-1]] = np.concatenate([each.in_layer for each in self.nuisances])

        self.start = np.zeros(self.size)
        self.start[: self.field_size] = np.repeat(problem.structure.isotropic(guess.log_scale), grid.size)
        self.is_stated = np.zeros(self.field_size, bool)
        """The components that zones give."""
        if isinstance(grid, Zones):
            stated = grid.values.T.ravel()
            self.is_stated = ~np.isnan(stated)
            others = self.start[: self.field_size] if guess.zones is None else guess.zones
            self.start[: self.field_size] = np.where(self.is_stated, stated, others)
        if guess.nuisances:
            self.start[self.field_size :] = np.concatenate([*guess.nuisances, np.zeros(len(self.unknowns))])
        if guess.constants is not None:
            self.start[self.constants] = guess.constants
        self.centre = self.start.copy()
        if problem.prior.mean is not None:
            mean = np.repeat(problem.structure.isotropic(np.log(problem.prior.mean)), grid.size)
            self.centre[: self.field_size] = np.where(self.is_stated, self.start[: self.field_size], mean)
        self.centre[self.constants] *= [not each.is_informed for each in self.unknowns]
        self.counts = np.array([len(setup.readings) for setup in problem.setups])

        # What is known of the stations' errors, in variations of the readings.
        groups = [setup.groups for setup in problem.setups]
        known = [setup.groups.known / setup.variation**2 for setup in problem.setups]
        self.group_counts = np.array(list(map(len, groups)))
        self.group_weights = np.concatenate([each.weights for each in groups])
        self.estimated = np.array([each.estimated for each in groups])
        self.noise_groups = np.concatenate([each.noise_groups for each in groups])
        self.independent = np.repeat([setup.independent for setup in problem.setups], self.group_counts)
        self.group_experiments = np.repeat(np.arange(len(groups)), self.group_counts)
        is_steady = np.array([not setup.is_transient for setup in problem.setups])
        self.has_corrector = ~self.independent & is_steady[self.group_experiments]
        """A log keeps its corrector throughout, so there it counts as drift."""
        self.known_variances = np.concatenate(known)
        self.known_noise = np.sqrt([np.median(each) if len(each) else 0.0 for each in known])
        self.own_variances = np.concatenate([each.own / np.median(each.own) if len(each) else [] for each in groups])
        self.spare = (
            int(self.group_counts.sum()) - sum(each.free for each in self.nuisances) - problem.unknown_constants
        )
        """The stations beyond the unknowns of a constant A."""

    def components(self, parameters: np.ndarray) -> np.ndarray:
        """The coefficient's part of a parameter vector, as (node, component)."""
        return parameters[: self.field_size].reshape(-1, self.grid.size).T

    def conductivity(self, parameters: np.ndarray) -> float:
        """A typical value of A."""
        return float(np.exp(self.components(parameters)[:, : self.problem.structure.diagonals].mean()))

    def group_readings(self, readings: tuple[Array, ...] | None = None) -> Array:
        """The mean of each sensor group, in variations, for the problem's readings or for these."""
        setups = self.problem.setups
        pairs = zip(setups, readings or [setup.readings for setup in setups], strict=True)
        means = [setup.groups.mean(own / setup.scales) / setup.variation for setup, own in pairs]
        return namespace(*means).concatenate(means)

    def label(self, unknown: Unknown) -> str:
        """The name that the user sees. It has the experiment's number only if there are several."""
        return unknown.key if len(self.problem.setups) > 1 else unknown.name

    def columns(self, experiment: int) -> np.ndarray:
        """The parameters that one experiment's readings depend on."""
        return np.r_[: self.field_size, self.slices[experiment], self.constants]

    def values(self, parameters: np.ndarray) -> dict[str, float]:
        """Of the unknowns, as formulas take them."""
        return {each.key: each.value(z) for each, z in zip(self.unknowns, parameters[self.constants], strict=True)}

    @functools.cached_property
    def measured_rows(self) -> np.ndarray:
        """[G, y] for the measured values of A, such that y = G (parameters - centre) + standard normal noise."""
        points, values, shares = self.problem.measured
        rows = np.zeros((len(values), self.size + 1))
        if len(values):
            rows[:, : self.field_size] = self.grid.matrix(points).toarray()
            rows[:, -1] = np.log(values) - rows[:, :-1] @ self.centre
        return rows / shares[:, None]

    def measured_misfits(self, parameters: np.ndarray) -> np.ndarray:
        """In standard deviations."""
        return self.measured_rows @ np.append(self.centre - parameters, 1)
