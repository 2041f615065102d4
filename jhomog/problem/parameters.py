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
    """The constant A that explains the readings best, or one such constant for each zone.

    Attributes:
        log_scale: The typical log A.
        nuisances: Each experiment's nuisance parameters.
        signals: How much each experiment's u varies over its sensors, in units of the readings' variation.
        unknowns: The problem's unknown constants, with guesses and units that suit this A.
        constants: The standardized value z of each of those unknowns.
        zones: The components of A in each zone, in the layout's order.
        curves: Each experiment's u at its sensor groups, less its level.
    """

    log_scale: float
    nuisances: list[np.ndarray] | None = None
    signals: np.ndarray | None = None
    unknowns: tuple[Unknown, ...] | None = None
    constants: np.ndarray | None = None
    zones: np.ndarray | None = None
    curves: list[np.ndarray] | None = None


class ParameterLayout:
    """The order of a fit's unknowns in one vector, and what is known of the errors of the sensor groups.

    The vector holds each component of A at the nodes of `grid`, then each experiment's nuisance parameters, and then
    the unknown constants. `start` is the first guess of the whole vector. `centre` is the prior's mean, which is the
    stated one where there is one, and otherwise the first guess.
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
        """The indices of the parameters that all experiments depend on."""
        self.in_layer = np.zeros(self.size, bool)
        self.in_layer[self.field_size : ends[-1]] = np.concatenate([each.in_layer for each in self.nuisances])

        self.start = np.zeros(self.size)
        self.start[: self.field_size] = np.repeat(problem.structure.isotropic(guess.log_scale), grid.size)
        self.is_stated = np.zeros(self.field_size, bool)
        """A mask of the components of A that a zone's stated value fixes."""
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

        # The rest describes the sensor groups' errors, in units of the readings' variation.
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
        """A mask of the sensor groups whose error has a corrector. In a log, the corrector counts as drift."""
        self.known_variances = np.concatenate(known)
        self.known_noise = np.sqrt([np.median(each) if len(each) else 0.0 for each in known])
        self.own_variances = np.concatenate([each.own / np.median(each.own) if len(each) else [] for each in groups])
        self.spare = (
            int(self.group_counts.sum()) - sum(each.free for each in self.nuisances) - problem.unknown_constants
        )
        """The degrees of freedom: the number of sensor groups less the number of unknowns if A is constant."""

    def components(self, parameters: np.ndarray) -> np.ndarray:
        """The coefficient's part of a parameter vector, as (node, component)."""
        return parameters[: self.field_size].reshape(-1, self.grid.size).T

    def conductivity(self, parameters: np.ndarray) -> float:
        """A typical value of A."""
        return float(np.exp(self.components(parameters)[:, : self.problem.structure.diagonals].mean()))

    def group_readings(self, readings: tuple[Array, ...] | None = None) -> Array:
        """Return each sensor group's mean over the variation, for these readings or by default the problem's own."""
        setups = self.problem.setups
        pairs = zip(setups, readings or [setup.readings for setup in setups], strict=True)
        means = [setup.groups.mean(own / setup.scales) / setup.variation for setup, own in pairs]
        return namespace(*means).concatenate(means)

    def label(self, unknown: Unknown) -> str:
        """The name that the user sees. It has the experiment's number only if there are several."""
        return unknown.key if len(self.problem.setups) > 1 else unknown.name

    def columns(self, experiment: int) -> np.ndarray:
        """Return the indices of the parameters that one experiment's readings depend on."""
        return np.r_[: self.field_size, self.slices[experiment], self.constants]

    def values(self, parameters: np.ndarray) -> dict[str, float]:
        """Return the values of the unknown constants, by the names that formulas use."""
        return {each.key: each.value(z) for each, z in zip(self.unknowns, parameters[self.constants], strict=True)}

    @functools.cached_property
    def measured_rows(self) -> np.ndarray:
        """The matrix [G, y] of the measured values of A, with y = G (parameters - centre) + standard normal noise."""
        points, values, shares = self.problem.measured
        rows = np.zeros((len(values), self.size + 1))
        if len(values):
            rows[:, : self.field_size] = self.grid.matrix(points).toarray()
            rows[:, -1] = np.log(values) - rows[:, :-1] @ self.centre
        return rows / shares[:, None]

    def measured_misfits(self, parameters: np.ndarray) -> np.ndarray:
        """Return the residual of each measured log A, in units of its standard deviation."""
        return self.measured_rows @ np.append(self.centre - parameters, 1)
