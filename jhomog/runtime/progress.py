"""Progress reports, and the bar that draws them."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from jhomog.numerics.arrays import is_traced


class Progress(NamedTuple):
    """What a `progress` function is called with.

    Attributes:
        stage: What is under way, such as "Adam".
        share: How much of the recipe is done, from 0 to 1.
        problem: Which problem of a sweep.
        loss: The latest loss of each restart, or None outside the networks' training.
        state: The restarts' training state, or None likewise.
    """

    stage: str
    share: float
    problem: int
    loss: Any
    state: Any


@dataclass(frozen=True)
class Reporter:
    """Reports on the part of one problem's work from `start` to `start + width`."""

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
    """The user's function, or one that draws a bar on standard error, or none."""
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
