"""Run a recipe on the host, so that neither a kill nor Ctrl-C loses the work."""

import contextlib
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from jhomog._version import __version__
from jhomog.pinn.state import TrainingState
from jhomog.runtime.checkpoint_folder import CheckpointFolder
from jhomog.runtime.devices import cast
from jhomog.runtime.progress import Reporter
from jhomog.training.checkpoint import Checkpoint
from jhomog.training.run import Run
from jhomog.training.setup import TrainingSetup
from jhomog.training.stages import in_turn


def run_recipe(
    starts: Sequence[tuple[TrainingSetup, TrainingState, Reporter]],
    folder: CheckpointFolder | None,
) -> list[Run]:
    """Train a batch of restarts for each problem of a sweep. They all have the same recipe."""
    runs = [
        Run(setup, state, report, Checkpoint(folder, _identity(setup, state))).resumed()
        for setup, state, report in starts
    ]
    with kept_on_interrupt(runs):
        runs = in_turn(runs[0].setup.recipe.stages, runs)
    for run in runs:
        run.checkpoint.close()
    return runs


def _identity(setup: TrainingSetup, state: TrainingState) -> Any:
    """Return everything that decides the course of a run, from which its checkpoint's name is made.

    The recipe's name is left out. The values of the source and of the boundary data are included, because these may be
    Python functions. Computed arrays are rounded to float32, so that a run can be resumed on another machine.
    """
    recipe = {key: value for key, value in vars(setup.recipe).items() if key != "name"}
    stated = [replace(each, ripple_filter=None) for each in setup.problem.setups]
    points = setup.training.quadrature()
    computed = cast((state, points.sources, points.sites.lifting.value[:, :, 0]), np.float32)
    return (
        __version__,
        stated,
        setup.problem.structure,
        setup.problem.unknowns,
        setup.problem.measured,
        setup.problem.storage,
        setup.problem.smallest_feature,
        setup.problem.prior,
        recipe,
        state.damping.dtype,
        computed,
    )


@contextlib.contextmanager
def kept_on_interrupt(runs: Iterable[Run]) -> Iterator[None]:
    """On Ctrl-C, write each run's checkpoint, to a new temporary folder if it has none, and say where."""
    checkpoints = [run.checkpoint for run in runs]
    try:
        yield
    except KeyboardInterrupt as interrupt:
        if begun := [checkpoint for checkpoint in checkpoints if checkpoint.latest]:
            folder = begun[0].folder or CheckpointFolder(Path(tempfile.mkdtemp(prefix="jhomog-")))
            for checkpoint in begun:
                checkpoint.folder = folder
                checkpoint.write()
            if folder.used:
                place = str(folder.path)
                interrupt.add_note(f"The work so far is kept. To go on, repeat the call with checkpoint={place!r}.")
        raise
