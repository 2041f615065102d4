"""Check a solution against one on a mesh with every cell halved, and refine the mesh where the two differ.

Let e be the fine solution less the coarse one, and let e' W e be its mean square where it matters. With K the fine
matrix, the adjoint z solves K z = W e. The coarse solution's residual K e is orthogonal to the coarse elements, so

    e' W e = (K e)' (z - I z),

where I interpolates on the coarse mesh. Each cell's part of that sum is the error that it causes, wherever that error
appears. The cells with the largest parts are split. This is the dual-weighted residual method of Becker and Rannacher.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jhomog.errors import ConvergenceError
from jhomog.fem.elements import Elements
from jhomog.fem.expansion import Solved
from jhomog.fem.inverses import by_multigrid
from jhomog.problem.setup import ExperimentSetup

REMAINING = 0.5
"""The standard deviation of the fine solution's error, as a share of e.

Two such deviations cover the error even if it falls only in proportion to the cells' size.
"""
LOOSEST = 0.02
"""The largest acceptable e, as a share of the variation of u. Without it, a bad mesh's error could pass for noise."""
_MOST_NODES = {1: 600_000, 2: 250_000, 3: 450_000}
"""The most nodes of a fine mesh in each dimension. A steady solve then takes several seconds and about 1.5 GB."""
_COST_OF_TIME = 5
"""The divisor of `_MOST_NODES` for a solve in time, which factorizes many matrices."""
_COST_OF_MULTIGRID = 5
"""The divisor of `_MOST_NODES` for algebraic multigrid, which slows down on stretched cells."""
_COST_OF_FLOW = {1: 1, 2: 1, 3: 15}
"""The divisor for a flow, in each dimension. Its matrix is not symmetric and must be factorized, slowly in 3D."""
_LEAST_GROWTH = 1.2
"""A mesh that may grow by less than this factor is not worth two more solves."""
_OVERSIZE = 4
"""The factor by which the halved mesh may exceed these limits, in order to check a mesh that the user has chosen."""
_MOST_LEVELS = 12
"""The most times that a mesh is refined. That resolves a feature 4,000 times thinner than a cell of the first mesh."""
_BULK = 0.9
"""The cells that cause this share of the error are split. Fewer would give a leaner mesh, but take more solves."""
WELL_RADIUS = 0.05
"""u is infinite at a well, so its error is not measured within this share of the domain's width from one."""

Solver = Callable[[Elements], list[Solved]]
"""A function that solves every experiment on a given mesh."""


class Goal(NamedTuple):
    """How accurate one experiment's u should be.

    Attributes:
        tolerance: An e below this share of the variation of u is always small enough.
        sensors: The points at which u counts most, if any are known.
        noise: The standard deviation of their readings. A smaller e hardly matters.
    """

    setup: ExperimentSetup
    tolerance: float
    sensors: np.ndarray | None = None
    noise: float = 0.0


@dataclass(frozen=True, eq=False)
class Difference:
    """One experiment's solutions on two meshes. Sizes are root mean squares, at the time at which they are largest."""

    goal: Goal
    coarse: Solved
    fine: Solved

    @property
    def _mesh(self) -> Elements:
        return self.fine.expansion.mesh

    @functools.cached_property
    def _rows(self) -> tuple[np.ndarray, np.ndarray]:
        """The indices of the times at which bands are kept, and a mask of those at which u is wanted and resolved."""
        if not (timeline := self.fine.expansion.timeline):
            return np.zeros(1, int), np.ones(1, bool)
        times = timeline.times[timeline.band_rows]
        lags = times - timeline.jumps[np.searchsorted(timeline.jumps, times, side="right") - 1]
        wanted = np.asarray(self.goal.setup.times)
        counts = (lags >= timeline.shortest) & (times >= np.min(wanted, where=wanted > 0, initial=timeline.end))
        return timeline.band_rows, counts if counts.any() else lags == lags.max()

    @functools.cached_property
    def nodal(self) -> np.ndarray:
        """The difference e (node, time) on the fine mesh. If nothing fixes the level of u, its mean is removed."""
        rows = self._rows[0]
        errors = self.fine.at(rows) - self._mesh.taken_from(self.coarse.expansion.mesh, self.coarse.at(rows))
        return errors - self._weights @ errors if self.goal.setup.has_free_level else errors

    @functools.cached_property
    def _weights(self) -> np.ndarray:
        return measuring_weights(self._mesh, self.goal.setup)

    @functools.cached_property
    def variation(self) -> float:
        """The standard deviation of u over the domain and over time. Rounding alone does not count as a variation."""
        values = self.fine.at(self._rows[0])
        size = np.sqrt(np.mean(self._weights @ (values - np.mean(self._weights @ values)) ** 2))
        return float(max(size, 1e-4 * np.abs(values).max(), 1e-12 * abs(self.goal.setup.level), 1e-150))

    def size_of(self, errors: np.ndarray) -> float:
        """Return the root mean square over the domain of errors (node, time) on the fine mesh, at the worst time."""
        return float(np.sqrt(self._weights @ errors[:, self._rows[1]] ** 2).max())

    @property
    def size(self) -> float:
        return self.size_of(self.nodal)

    @property
    def of_flows(self) -> float:
        """The largest difference of a flow, as a share of the largest flow. Rounding alone does not count as a flow."""
        coarse, fine = (np.array(list(each.flows().values()), float) for each in (self.coarse, self.fine))
        rounding = 1e-6 * self.variation * np.median(self.fine.operators.matrix.diagonal())
        return float(np.abs(fine - coarse).max(initial=0) / np.abs(fine).max(initial=rounding))

    @functools.cached_property
    def _at_sensors(self) -> tuple[Any, np.ndarray, float]:
        """The map from the fine nodes to the sensors, e there, and the variation with which it is compared."""
        setup, sensors = self.goal.setup, self._mesh.grid.matrix(self.goal.sensors)
        errors = sensors @ self.nodal * self._rows[1]
        errors -= errors.mean(axis=0) * (setup.offset is None or setup.has_free_level)
        if self.goal.noise:
            return sensors, errors, setup.variation
        return sensors, errors, max(float(np.std(sensors @ self.fine.at(self._rows[0]))), self.variation)

    @property
    def share(self) -> float:
        """The size of e as a share of the variation, over the domain or at the sensors, whichever is larger."""
        if self.goal.sensors is None:
            return self.size / self.variation
        _, errors, variation = self._at_sensors
        return max(self.size / self.variation, float(np.sqrt(np.mean(errors**2, axis=0).max())) / variation)

    @functools.cached_property
    def _weighted(self) -> np.ndarray:
        """The product W e at each time. W is scaled so that e' W e is 1 at the wanted accuracy."""
        noise, tolerance = self.goal.noise, self.goal.tolerance
        allowed = np.clip(noise, tolerance * self.variation, LOOSEST * self.variation)
        weighted = self._weights[:, None] * self.nodal * self._rows[1] / allowed**2
        if self.goal.sensors is None:
            return weighted
        sensors, errors, variation = self._at_sensors
        return weighted + sensors.T @ errors / (len(errors) * max(noise, tolerance * variation) ** 2)

    @functools.cached_property
    def _excesses(self) -> np.ndarray:
        return np.sum(self.nodal * self._weighted, axis=0)

    @property
    def is_small(self) -> bool:
        return bool(self._excesses.max() <= 1)

    def causes(self) -> np.ndarray:
        """Return each coarse piece's part of e' W e. In time, K is the matrix of one implicit Euler step."""
        worst, operators, timeline = int(np.argmax(self._excesses)), self.fine.operators, self.fine.expansion.timeline
        shift = 1 / timeline.times[self._rows[0][worst]] if timeline else 0.0
        loads = self._weighted[:, [worst]]
        adjoint = operators.adjoint.solve(shift, loads, np.zeros_like(loads))[:, 0]
        errors = self.nodal[:, worst] - self.nodal[~operators.free, worst].sum() * self.goal.setup.floating
        return self.coarse.expansion.mesh.causes(self._mesh, operators.apply(shift, errors) * operators.free, adjoint)


def measuring_weights(mesh: Elements, setup: ExperimentSetup) -> np.ndarray:
    """Return the nodes' weights for a mean over the domain that leaves out the surroundings of wells."""
    weights = mesh.volumes.copy()
    for well in setup.well_points if mesh.dimension > 1 or setup.domain.symmetry else ():
        distances = np.linalg.norm(mesh.grid.points - well, axis=1)
        weights *= np.where(distances < WELL_RADIUS * setup.domain.widths.max(), 1e-12, 1)
    return weights / weights.sum()


def room(mesh: Elements, setup: ExperimentSetup) -> float:
    """Return the factor by which the mesh's nodes can multiply before its halved mesh reaches the size limit."""
    most = _MOST_NODES[mesh.dimension] / (_COST_OF_TIME if setup.is_transient else 1)
    most /= _COST_OF_FLOW[mesh.dimension] if setup.has_flow else 1
    return most / (2**mesh.dimension * mesh.grid.size)


def can_check(mesh: Elements, setup: ExperimentSetup) -> bool:
    return _OVERSIZE * room(mesh, setup) >= 1


def refined(
    mesh: Elements, solve: Solver, goals: Sequence[Goal], coarse: list[Solved] | None = None, share: float = 1.0
) -> list[Difference]:
    """Refine a mesh until it meets the goals or a limit. Return each experiment's solutions on it and on it halved.

    Args:
        coarse: The solutions on the given mesh, if they are at hand.
        share: The mesh may grow only to this share of the usual limit.
    """

    def compared(coarse: list[Solved]) -> list[Difference]:
        return list(map(Difference, goals, coarse, solve(coarse[0].expansion.mesh.halved())))

    found = compared(coarse or solve(mesh))
    for _ in range(_MOST_LEVELS):
        mesh, large = found[0].coarse.expansion.mesh, [each for each in found if not each.is_small]
        growth = (
            share
            * room(mesh, goals[0].setup)
            / (_COST_OF_MULTIGRID if found[0].fine.operators.invert is by_multigrid else 1)
        )
        if not large or growth < _LEAST_GROWTH:
            break
        try:
            finer = _split_worst(mesh, np.sum([each.causes() for each in large], axis=0), growth * mesh.grid.size)
            if finer is None:
                break
            found = compared(solve(finer))
        except ConvergenceError:  # The iterative solvers have reached their limit before the mesh has.
            break
    return found


def _split_worst(mesh: Elements, causes: np.ndarray, most: float) -> Elements | None:
    """Split the pieces that cause the bulk of the error, or as many of the worst as `most` nodes allow."""
    order = np.argsort(-causes)
    count = 1 + int(np.searchsorted(np.cumsum(causes[order]), _BULK * causes.sum()))
    while count:
        if (finer := mesh.split(order[:count])).grid.size <= most:
            return finer
        count = 3 * count // 4
    return None
