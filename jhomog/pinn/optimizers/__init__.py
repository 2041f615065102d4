"""One optimizer to a file, each as pure functions of one restart."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from jhomog.numerics.arrays import Array
from jhomog.pinn.state import TrainingState


class Optimizer(Protocol):
    """The static half of a stage. Equal optimizers share compiled programs.

    A stage runs in pieces, so that the host can report, checkpoint and stop between them. `begin(data, state)` gives
    the state and the memory that the first piece starts from. It is None where there is no memory.
    """

    @property
    def begin(self) -> Callable[[Any, TrainingState], tuple[TrainingState, Any]] | None: ...

    def advance(self, data: Any, piece: Array, state: TrainingState, memory: Any) -> tuple[TrainingState, Any]: ...


class Plan(NamedTuple):
    """A stage for one problem. `data` holds the arrays that its restarts share."""

    optimizer: Optimizer
    data: Any
    pieces: int = 1
