"""The outcome of training from one start."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jhomog.arrays import Array
from jhomog.fields import ConstrainedField, NetworkField, NodalField, evaluate
from jhomog.problem.coefficient import Structure
from jhomog.problem.domain import Domain
from jhomog.problem.problem import experiment_index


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
    _domain: Domain
    _structure: Structure
    _components: NetworkField | NodalField
    _solutions: tuple[ConstrainedField | NodalField, ...]

    def coefficient(self, points: Any) -> Array:
        """A* at the points: (n,) if scalar, (n, d) if diagonal, (n, d, d) if full. One point drops the first axis."""
        structure = self._structure
        return evaluate(self._domain, lambda x: structure.natural(structure.entries(self._components(x))), points)

    def solution(self, points: Any, experiment: int = 0) -> Array:
        """u0 of one experiment at the points, as (n,)."""
        return evaluate(self._domain, self._solutions[experiment_index(experiment, len(self._solutions))], points)

    def __repr__(self) -> str:
        return f"Restart({self.status}, objective={self.objective:.6g})"
