"""The one fitting loop. Each round weighs the evidence around an engine's fields, and then improves them under it.

    repeat([weigh each engine, improve each engine], engines, rounds)

The mesh engine runs exactly that, and so do the recipe stages `repeat([choose_prior(), gauss_newton()], rounds)`. The
steps take lists, so that the networks of all the problems of a sweep can train on the devices together.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Protocol, TypeVar

from jhomog.inference.choice import Choice, Memory
from jhomog.inference.linearization import Linearization
from jhomog.inference.prior import Prior
from jhomog.inference.weighing import weigh
from jhomog.numerics.arrays import Array
from jhomog.runtime.progress import Reporter


class Engine(Protocol):
    """One problem's fields at one moment of a fit, as the statistical model sees them."""

    @property
    def prior(self) -> Prior: ...

    def linearize(self, tau: Array) -> Linearization:
        """The readings as a linear function of the parameters, and their response to grains of about this strength."""


class Running(Protocol):
    """A frozen dataclass with an engine's state. A step of the loop returns a changed copy."""

    __dataclass_fields__: ClassVar[dict[str, Any]]

    @property
    def finished(self) -> bool: ...

    @property
    def report(self) -> Reporter: ...


Run = TypeVar("Run", bound=Running)
Step = Callable[[list[Run]], list[Run]]


def next_choice(engine: Engine, memory: Memory, layer: bool = True) -> Choice:
    """The prior and the errors that the evidence favours around the engine's present fields."""
    return weigh(engine.linearize(memory.tau), engine.prior, memory, layer)


def repeat(steps: Sequence[Step[Run]], runs: list[Run], rounds: int) -> list[Run]:
    """Apply the steps in turn, for so many rounds. A run drops out as soon as a step finds it `finished`."""
    runs, steps = [replace(run, finished=False) for run in runs], list(steps) * rounds
    for position, step in enumerate(steps):
        if not (active := [k for k, run in enumerate(runs) if not run.finished]):
            break
        for k, run in zip(active, with_progress(step, [runs[k] for k in active], position, len(steps)), strict=True):
            runs[k] = run
    return runs


def with_progress(step: Step[Run], runs: list[Run], position: int, count: int) -> list[Run]:
    """Apply one of `count` steps, which reports its progress as a share of the whole."""
    results = step([replace(run, report=run.report.part(position, count)) for run in runs])
    return [replace(result, report=run.report) for run, result in zip(runs, results, strict=True)]
