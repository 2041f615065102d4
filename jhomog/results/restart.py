"""The outcome of one restart."""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np

from jhomog.geometry.box import Box
from jhomog.numerics.arrays import Array
from jhomog.numerics.grid import History, NodalField
from jhomog.problem.coefficient import CoefficientForm
from jhomog.problem.problem import experiment_index
from jhomog.results.fields import ConstrainedField, LinearField, NetworkField, SeriesField, evaluate


@dataclass(frozen=True, eq=False, repr=False)
class Restart:
    """The fields that one restart learned, with the record of its training.

    A restart is one training of the networks, from its own random weights. `Fit.restarts` holds all of them, and a fit
    on the mesh has just one. The scatter between restarts is not an error band.

    Attributes:
        status: Why the training stopped. It is "converged", "step_limit", "stalled" (no step lowered the loss) or
            "diverged".
        objective: The figure by which the restarts are ranked. Lower is better, and it is infinite if the restart
            diverged.
        history: The loss at each recorded step. Each stage weighs the terms of the loss in its own way, so the loss
            jumps between stages.

    Examples:
        These readings are those of a rod with A = 2.

        >>> import numpy as np
        >>> import jhomog
        >>> x = np.linspace(0.1, 0.9, 9)
        >>> readings = jhomog.Experiment(x, x * (1 - x) / 4, source=1, boundary=0, noise=1e-3)
        >>> fit = jhomog.fit(jhomog.Problem((0, 1), readings, varies_with=[]), method="fem")
        >>> restart = fit.restarts[fit.best]
        >>> restart.status, round(float(restart.coefficient(0.5)), 1), round(float(restart.solution(0.5)), 2)
        ('converged', 2.0, 0.06)
    """

    status: str
    objective: float
    history: np.ndarray
    domain: Box
    structure: CoefficientForm
    components: NetworkField | SeriesField | LinearField | NodalField
    solutions: tuple[ConstrainedField | NodalField | History, ...]
    durations: tuple[float | None, ...] = ()

    def coefficient(self, points: Any) -> Array:
        """Evaluate this restart's G-limit `A*` at some points.

        Args:
            points: The points, as (n, d), as (n,) in 1D, or as one point (d,).

        Returns:
            The values of `A*`, as (n,) for a scalar, (n, d) for a diagonal and (n, d, d) for a full tensor. For one
                point the first axis is dropped.
        """
        structure = self.structure
        return evaluate(
            self.domain, lambda x: structure.natural(structure.bounded(structure.entries(self.components(x)))), points
        )

    def solution(self, points: Any, experiment: int = 0, t: Any = None) -> Array:
        """Evaluate this restart's homogenized solution u0 of one experiment at some points.

        Args:
            points: The points, as (n, d), as (n,) in 1D, or as one point (d,).
            experiment: The index of the experiment, counted from 0.
            t: For an experiment in time, one time, one time for each point, or many times for one point. The default is
                the time of the last reading.

        Returns:
            The values of u0, as (n,). One point at one time gives a single number.
        """
        duration = self.duration(experiment)
        return evaluate(self.domain, self.solutions[experiment], points, t, duration)

    def duration(self, experiment: int) -> float | None:
        """Return the time of the experiment's last reading, or None if the experiment is steady."""
        index = experiment_index(experiment, len(self.solutions))
        return self.durations[index] if self.durations else None

    @property
    def params(self) -> dict[str, Any]:
        """A copy of the networks' Flax parameter trees, under the keys "coefficient" and "solution".

        The trees are those of a training state, so the arrays of "solution" have a first axis over the experiments. A
        fit on the mesh has no networks, and gives an empty dictionary.
        """
        return {role: copy.deepcopy(params) for role, (params, _) in self.variables.items()}

    @property
    def variables(self) -> dict[str, tuple[Any, Any]]:
        """The pair of Flax parameters and other Flax collections of each network, under the same keys as `params`."""
        if isinstance(self.components, NodalField):
            return {}
        each = [field.network.variables for field in self.solutions if isinstance(field, ConstrainedField)]
        return {"coefficient": self.components.variables, "solution": (_stacked([p for p, _ in each]), each[0][1])}

    def __repr__(self) -> str:
        return f"Restart({self.status}, objective={self.objective:.6g})"


def _stacked(trees: list[Any]) -> Any:
    if isinstance(trees[0], dict):
        return {key: _stacked([tree[key] for tree in trees]) for key in trees[0]}
    if isinstance(trees[0], list | tuple):
        return [_stacked(list(parts)) for parts in zip(*trees, strict=True)]
    return np.stack(trees)
