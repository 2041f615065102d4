"""What either engine returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jhomog.diagnostics.fitted import Discretization
from jhomog.inference.choice import Choice
from jhomog.inference.linearization import Linearization
from jhomog.numerics.grid import Interpolation
from jhomog.problem.parameters import ParameterLayout
from jhomog.results.restart import Restart

Response = Callable[[int, np.ndarray], np.ndarray]


@dataclass(frozen=True, eq=False)
class Estimate:
    """The fitted fields, with the linearized model that their bands and warnings come from.

    Attributes:
        parameters: The best restart's parameters, in the order of the `layout`.
        layer: The parameters of the boundary layer that was taken out of its u0, with zeros for all the others.
        response: `response(k, directions)` is the change in u0 of experiment k on `response_grid`, for columns of
            changes in the parameters that it depends on.
        unfinished: The reason why the engine doubts that it converged, or "".
    """

    restarts: list[Restart]
    best: int
    parameters: np.ndarray
    layer: np.ndarray
    choice: Choice
    response_grid: Interpolation
    response: Response
    unfinished: str
    settings: dict[str, Any]
    notes: tuple[str, ...] = ()
    robust: bool = True
    """Whether the fields were fitted under the error model, and not only their bands."""
    discretization: list[Discretization] | None = None
    """Each experiment's discretization error, or None if the mesh was too large to compare with a finer one."""
    rough_response: Response | None = None
    """A much cheaper approximation of `response`, which may use another grid."""
    within_groups: dict[int, np.ndarray] = field(default_factory=dict)
    """For each experiment with named sensors: the model at each reading, less its mean over that sensor group."""

    @property
    def linearization(self) -> Linearization:
        return self.choice.model

    @property
    def layout(self) -> ParameterLayout:
        return self.linearization.layout
