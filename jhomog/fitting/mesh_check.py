"""Check a fit's mesh against a finer one, for the fit's own A and as closely as the noise calls for."""

import functools
from dataclasses import dataclass

import numpy as np

from jhomog.defaults import FINE_ENOUGH
from jhomog.diagnostics.fitted import Discretization
from jhomog.fem.elements import Elements
from jhomog.fem.expansion import Solved
from jhomog.fem.model import Defect, MeshState
from jhomog.fem.refinement import REMAINING, Difference, Goal, refined, room
from jhomog.inference.linearization import Linearization
from jhomog.numerics.arrays import in_blocks, rms
from jhomog.numerics.grid import Interpolation, over_time
from jhomog.results.restart import Restart

_SLOPE_SOLVES = 2
"""The correction of the Jacobian may cost as much as this many solves on the largest mesh that is allowed."""
_STEP = 0.01
"""The finite-difference step for that correction. It is far above the tolerance of the iterative solvers."""


@dataclass(frozen=True, eq=False)
class MeshCheck:
    """The states for the same parameters on a `coarse` mesh and on its halved one."""

    coarse: MeshState
    fine: MeshState
    differences: list[Difference]

    @classmethod
    def of(cls, state: MeshState, noise: np.ndarray, start: Elements | None = None) -> "MeshCheck":
        """Refine from `start`, or from the state's mesh, until the error is below each `noise` (in variations)."""
        model, states = state.model, [state]

        def solve(mesh: Elements) -> list[Solved]:
            found = state.on(mesh, once=True)
            states[:] = *states[-2:], found  # A level that fails half-way leaves the pair before it as the result.
            return found.solved

        goals = []
        for setup, own in zip(model.layout.problem.setups, noise, strict=True):
            sensors = setup.groups.logs.places if setup.groups.logs else setup.groups.points
            goals.append(Goal(setup, FINE_ENOUGH, sensors, float(own * setup.variation)))
        is_own = start is None or start is model.mesh
        differences = refined(start or model.mesh, solve, goals, state.solved if is_own else None)
        coarse, fine = (each for each in states if each.solved[0] in (differences[0].coarse, differences[0].fine))
        return cls(coarse, fine, differences)

    def was_refined(self, state: MeshState) -> bool:
        """Whether the state's own mesh was found too coarse."""
        return self.coarse is not state or not all(each.is_small for each in self.differences)

    def gaps(self, state: MeshState) -> list[np.ndarray]:
        """Return the fine mesh's readings minus a state's predictions, at each experiment's sensor groups."""
        return [self.fine.at_groups(k) - state.predicted(k) for k in range(len(self.differences))]

    @functools.cached_property
    def remaining(self) -> list[np.ndarray]:
        """The error that the fine mesh's readings may still have, without the part that unknown offsets absorb."""
        found = []
        for k, nuisance in enumerate(self.fine.model.layout.nuisances):
            change = self.fine.at_groups(k) - self.coarse.at_groups(k)
            found.append(REMAINING * nuisance.without_offsets(change))
        return found

    def defects(self, state: MeshState, with_slopes: bool) -> list[Defect]:
        """Return each experiment's correction from a state's readings to those of the fine mesh."""
        layout = state.model.layout
        values = self.fine.readings() - state.readings()
        slopes = self._slopes(state) if with_slopes else np.zeros((len(values), layout.size))
        values_of, slopes_of = (np.split(each, np.cumsum(layout.group_counts)[:-1]) for each in (values, slopes))
        return [Defect(*pair, state.parameters) for pair in zip(values_of, slopes_of, strict=True)]

    def _slopes(self, state: MeshState) -> np.ndarray:
        """Return the correction of a state's Jacobian, by a solve for each parameter on the finest affordable mesh."""
        layout, setup = state.model.layout, state.model.problem.setups[0]
        slopes = np.zeros((layout.group_counts.sum(), layout.size))
        free = np.setdiff1d(layout.shared, np.flatnonzero(layout.is_stated))
        for better in (self.fine, self.coarse):
            if len(free) <= _SLOPE_SOLVES * 2**better.model.mesh.dimension * room(better.model.mesh, setup):
                for index in free:
                    moved = state.parameters + _STEP * np.eye(1, layout.size, index)[0]
                    ours, theirs = (each.model.solve(moved).readings() - each.readings() for each in (state, better))
                    slopes[:, index] = (theirs - ours) / _STEP
                break
        return slopes

    def of_own_solution(self, grid: Interpolation, is_fine: bool) -> list[Discretization]:
        """Return the error of the fine solution if `is_fine`, or else of the coarse one, with its size on `grid`."""
        share = REMAINING if is_fine else 1.0
        return [
            _described(difference, share / REMAINING * remaining, share * difference.nodal, grid)
            for difference, remaining in zip(self.differences, self.remaining, strict=True)
        ]

    def of_networks(self, grid: Interpolation, restart: Restart, linear: Linearization) -> list[Discretization]:
        """The error of a restart's networks, which is their distance from the fine solution.

        The networks' predictions for named sensors come from their own linearization.
        """
        found, mesh = [], self.fine.model.mesh
        for k, difference in enumerate(self.differences):
            setup = difference.goal.setup
            nodal = difference.fine.at(setup.timeline.band_rows if setup.is_transient else 0)
            own = in_blocks(restart.solutions[k], over_time(mesh.grid, setup.band_times).points).reshape(nodal.shape)
            if setup.sensors:
                gaps = (
                    self.fine.residuals(k) - setup.variation * linear.residual_at(self.fine.parameters)[linear.parts[k]]
                )
            else:
                gaps = setup.groups.mean(restart.solution(setup.points, k, setup.times)) - self.fine.at_groups(k)
                gaps -= setup.level
            gaps = linear.layout.nuisances[k].without_offsets(gaps) if setup.floating else gaps
            level = np.mean(own - nodal) if setup.floating else setup.level
            found.append(_described(difference, gaps, own - level - nodal, grid))
        return found


def _described(
    difference: Difference, at_sensors: np.ndarray, nodal: np.ndarray, grid: Interpolation
) -> Discretization:
    """Summarize errors at the sensors and the fine nodes (node, time). Each node of `grid` gets the largest near it."""
    largest, points = np.zeros((grid.size, nodal.shape[1])), difference.fine.expansion.mesh.grid.points
    for neighbours in in_blocks(lambda part: grid.within_range.stencil(part)[0], points, 100_000).T:
        for column, errors in zip(largest.T, np.abs(nodal).T, strict=True):
            np.maximum.at(column, neighbours, errors)
    variations = difference.goal.setup.variation, difference.variation
    return Discretization(rms(at_sensors), difference.size_of(nodal), variations, largest.ravel())
