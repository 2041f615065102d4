"""Progress reports, and the bar that draws them."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from jhomog.numerics.arrays import is_traced


class Progress(NamedTuple):
    """A report on the progress of a fit or a solve, with which a `progress` function is called.

    During the networks' training, a report comes after about 300 steps of Adam, 50 steps of L-BFGS, or any other whole
    stage. Under a JAX trace, each restart sends its own reports.

    Attributes:
        stage: The name of the work that is under way, such as "Adam".
        share: The share of the work that is done, from 0 to 1.
        problem: The index of the problem in a sweep, counted from 0.
        loss: The latest loss of each restart, or None outside the networks' training.
        state: The training state of the restarts, or None outside the networks' training.
    """

    stage: str
    share: float
    problem: int
    loss: Any
    state: Any


@dataclass(frozen=True)
class Reporter:
    """A sender of reports on one part of a problem's work, which covers the shares from `start` to `start + width`."""

    callback: Callable[[Progress], Any] | None = None
    problem: int = 0
    start: Any = 0.0
    width: float = 1.0

    def part(self, index: Any, count: int) -> "Reporter":
        return replace(self, start=self.start + self.width * index / count, width=self.width / count)

    def __call__(self, stage: str, share: Any, state: Any = None) -> None:
        callback = self.callback
        if callback is None:
            return

        def send(done: Any, state: Any) -> None:
            callback(Progress(stage, min(float(done), 1.0), self.problem, None if state is None else state.loss, state))

        if is_traced(state):
            jax = sys.modules["jax"]
            jax.debug.callback(lambda *values: send(*jax.device_get(values)), self.start + self.width * share, state)
        else:
            send(self.start + self.width * share, state)


@contextlib.contextmanager
def progress_callback(progress: Any) -> Iterator[Callable[[Progress], Any] | None]:
    """Yield the function that receives the reports.

    That is `progress` itself if it is callable, a function that draws a bar on standard error if it is true, and
    otherwise None.
    """
    if callable(progress) or not progress:
        yield progress if callable(progress) else None
        return
    from tqdm import tqdm

    with tqdm(
        total=1.0, file=sys.stderr, leave=False, bar_format="{desc:<14}{percentage:3.0f}%|{bar}| {elapsed}"
    ) as bar:

        def draw(event: Progress) -> None:
            bar.n = event.share
            bar.set_description_str(event.stage)

        yield draw
