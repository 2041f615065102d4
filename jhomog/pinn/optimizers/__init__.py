"""The optimizers. Each has a file of its own, and consists of pure functions of one restart."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from jhomog.numerics.arrays import Array
from jhomog.pinn.state import TrainingState


class Optimizer(Protocol):
    """The part of a stage that JAX treats as static. Equal optimizers share compiled programs.

    A stage runs in pieces, so that the host can report, checkpoint and stop between them. `begin(data, state)` returns
    the state and the optimizer's memory for the first piece. An optimizer without memory sets `begin` to None.
    """

    @property
    def begin(self) -> Callable[[Any, TrainingState], tuple[TrainingState, Any]] | None: ...

    def advance(self, data: Any, piece: Array, state: TrainingState, memory: Any) -> tuple[TrainingState, Any]: ...


class Plan(NamedTuple):
    """The work of one stage on one problem. `data` holds the arrays that the restarts share."""

    optimizer: Optimizer
    data: Any
    pieces: int = 1
