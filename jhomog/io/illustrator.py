"""Draws the report of `jhomog fit` in a second process, which loads Matplotlib on an idle core while the fit runs."""

import contextlib
import os
import subprocess
import sys
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path


class Illustrator:
    """A child process that draws one report. It exits by itself when this process does."""

    def __init__(self) -> None:
        self.succeeded = False
        """Whether the report was drawn. If not, the caller draws it, and so sees the error or the warning itself."""
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "OPENBLAS_NUM_THREADS": "1"},
        )

    @contextlib.contextmanager
    def drawing(self, folder: Path) -> Iterator[None]:
        """Draw the report of the fit in this folder while the `with` block runs, and then stop the child process."""
        assert self._process.stdin is not None and self._process.stdout is not None
        try:
            with contextlib.suppress(OSError), self._process.stdin as pipe:
                pipe.write(os.fsencode(folder))
            yield
            self.succeeded = any(line.strip() == b"drawn" for line in self._process.stdout)
        finally:
            self.stop()

    def stop(self) -> None:
        with self._process:
            self._process.kill()


@contextlib.contextmanager
def illustrator(wanted: bool) -> Iterator[Illustrator | None]:
    started = None
    with contextlib.suppress(OSError):  # The system may allow no more processes.
        started = Illustrator() if wanted else None
    try:
        yield started
    finally:
        if started:
            started.stop()


def _in_fork(draw: Callable[[], bytes]) -> Callable[[], bytes]:
    """Start `draw` in a fork of this single-threaded process, and return a function that waits for its picture.

    The libraries allow a fork only on Linux. Elsewhere `draw` itself is returned.
    """
    if sys.platform != "linux":
        return draw
    reader, writer = os.pipe()
    if not (child := os.fork()):
        try:
            os.close(reader)
            with open(writer, "wb") as pipe:
                pipe.write(draw())
            os._exit(0)
        finally:
            os._exit(1)
    os.close(writer)

    def finish() -> bytes:
        with open(reader, "rb") as pipe:
            picture = pipe.read()
        return draw() if os.waitpid(child, 0)[1] else picture

    return finish


def _serve() -> None:
    """Run the child process: load Matplotlib, wait for a folder's name on standard input, and draw its report."""
    import gc

    gc.disable()
    from jhomog.io import store
    from jhomog.report import page, plots

    plots.png(plots.figure_of([lambda axes: None], 1))  # The first figure loads the fonts.
    if folder := os.fsdecode(sys.stdin.buffer.read()):
        for category in (UserWarning, RuntimeWarning):
            warnings.simplefilter("error", category)
        page.write(store.read(folder), Path(folder), _in_fork)
        print("drawn", flush=True)


if __name__ == "__main__":
    _serve()
