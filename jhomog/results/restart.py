"""The outcome of training from one start."""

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
    """One restart's fields and record.

    Attributes:
        status: Why it stopped: "converged", "step_limit", "stalled" (no step lowered the loss) or "diverged".
        objective: The figure that restarts are ranked by. Lower is better, and it is infinite after divergence.
        history: The loss along the way. Each stage has its own weights, so the loss jumps between stages.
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
        """A* at the points: (n,) if scalar, (n, d) if diagonal, (n, d, d) if full. One point drops the first axis."""
        structure = self.structure
        return evaluate(
            self.domain, lambda x: structure.natural(structure.bounded(structure.entries(self.components(x)))), points
        )

    def solution(self, points: Any, experiment: int = 0, t: Any = None) -> Array:
        """u0 of one experiment at the points, as (n,). In time, it is that of the last reading unless `t` is given."""
        duration = self.duration(experiment)
        return evaluate(self.domain, self.solutions[experiment], points, t, duration)

    def duration(self, experiment: int) -> float | None:
        """The time of the experiment's last reading, or None if it is steady."""
        index = experiment_index(experiment, len(self.solutions))
        return self.durations[index] if self.durations else None

    @property
    def params(self) -> dict[str, Any]:
        """The Flax parameter trees of "coefficient" and "solution", as in a training state. A mesh fit has none."""
        return {role: copy.deepcopy(params) for role, (params, _) in self.variables.items()}

    @property
    def variables(self) -> dict[str, tuple[Any, Any]]:
        """Each network's (params, constants)."""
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
