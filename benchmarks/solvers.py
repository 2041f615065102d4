"""Time and memory of the forward and homogenization solvers."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import ndimage

import jhomog
from benchmarks import isolated
from benchmarks.media import EXAMPLES
from benchmarks.workspace import Workspace


def _fine(cells: int) -> Callable[[], Any]:
    example = EXAMPLES["nonperiodic_2d"]
    return lambda: jhomog.solve(example.problem(), lambda x, y: example.known.medium(x, y, 2.0**-7), resolution=cells)


def _grains(cells: int) -> Callable[[], Any]:
    field = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(cells,) * 3), 2, mode="wrap")
    return lambda: jhomog.homogenize(np.where(field > 0, 100.0, 1.0), bc="permeameter", axes=["x"])


def run(space: Workspace) -> None:
    """Each pair of sizes differs tenfold in cells."""
    jobs = [("example 4.3, matrix-free", _fine, cells, 2) for cells in (2560, 8000)]
    jobs += [("random grains, contrast 100, one axis", _grains, cells, 3) for cells in (65, 140)]
    rows = [
        {"solver": name, "cells": f"{cells}^{d}"}
        | space.cached(["solvers", name, cells], functools.partial(isolated.measure, prepare, cells))
        for name, prepare, cells, d in jobs[:: 2 if space.quick else 1]
    ]
    space.publish("solvers", rows)
