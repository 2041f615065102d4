"""A second process that draws the command's report. It loads Matplotlib on a spare core while the fit runs."""

import contextlib
import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path


class Illustrator:
    """It draws one report. It ends by itself when this process does."""

    def __init__(self) -> None:
        self.succeeded = False
        """If it has not, the caller draws the report, and so meets the error itself."""
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "OPENBLAS_NUM_THREADS": "1"},
        )

    @contextlib.contextmanager
    def drawing(self, folder: Path) -> Iterator[None]:
        """Draw the fit that is stored in this folder, into it, during the block. Afterwards the process is gone."""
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


def _serve() -> None:
    import gc

    gc.disable()
    from jhomog.io import store
    from jhomog.report import page, plots

    plots.png(plots.figure_of([lambda axes: None], 1))  # The first figure loads the fonts.
    if folder := os.fsdecode(sys.stdin.buffer.read()):
        page.write(store.read(folder), Path(folder))
        print("drawn", flush=True)


if __name__ == "__main__":
    _serve()
