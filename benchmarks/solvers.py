"""Measure the time and the memory of the forward solver on very fine grids."""

import functools
from collections.abc import Callable
from typing import Any

import jhomog
from benchmarks import isolated
from benchmarks.media import EXAMPLES
from benchmarks.workspace import Workspace


def _fine(cells: int) -> Callable[[], Any]:
    example = EXAMPLES["nonperiodic_2d"]
    return lambda: jhomog.solve(example.problem(), lambda x, y: example.known.medium(x, y, 2.0**-7), resolution=cells)


def run(space: Workspace) -> None:
    """Solve example 4.3 on two grids, of which the second has about ten times as many cells."""
    rows = [
        {"solver": "example 4.3, matrix-free", "cells": f"{cells}^2"}
        | space.cached(["solvers", cells], functools.partial(isolated.measure, _fine, cells))
        for cells in (2560, 8000)[: 1 if space.quick else 2]
    ]
    space.publish("solvers", rows)
