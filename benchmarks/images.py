"""Compare the time and the peak memory of `jhomog homogenize` with those of TauFactor, on porous volumes."""

import functools
import json
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy import ndimage

from benchmarks import isolated
from benchmarks.commands import CHECKOUT
from benchmarks.peers.processes import python_with, timed
from benchmarks.workspace import Row, Workspace

_TAUFACTOR = ("torch==2.13.0", "taufactor==1.2.1")


def _volume(path: Path, size: int, porosity: float) -> Callable[[], None]:
    """Return a function that saves a porous volume. Its pores lie where white noise, smoothed over 3 cells, is low."""
    noise = np.random.default_rng(0).standard_normal((size,) * 3, np.float32)
    field = ndimage.gaussian_filter(noise, 3, mode="wrap")
    return lambda: np.save(path, (field < np.quantile(field[::4], porosity)).astype(np.uint8))


def _measure(space: Workspace, tool: str, size: int, porosity: float) -> Row:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "volume.npy")
        # The volume is made in another process, because the tools would inherit the peak memory of this one.
        isolated.measure(_volume, path, size, porosity)
        if tool == "TauFactor":
            script = Path(__file__).absolute().with_name("peers") / "taufactor_solve.py"
            done = timed([python_with(space, "taufactor", _TAUFACTOR), script, path], folder)
            value, upper = float(done.output.split()[-1]), ""
        else:
            options = ["--bc", "permeameter", "--axes", "x"]
            done = timed([sys.executable, "-m", "jhomog", "homogenize", path, *options], CHECKOUT)
            value, upper = json.loads(done.output)["tensor"][0][0], f"{json.loads(done.output)['upper'][0][0]:.4f}"
    return {"conductivity": f"{value:.7f}", "upper": upper, "seconds": done.seconds, "peak GB": done.peak_bytes / 1e9}


def run(space: Workspace) -> None:
    size = 64 if space.quick else 256
    jobs = [("jhomog", size, 0.4), ("TauFactor", size, 0.4), ("jhomog", size, 0.8), ("jhomog", 2 * size, 0.4)]
    rows = [
        dict(zip(("tool", "cells along each axis", "porosity"), job, strict=True))
        | space.cached(["images", job], functools.partial(_measure, space, *job))
        for job in jobs
    ]
    space.publish("images", rows)
