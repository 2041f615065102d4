"""Run a recipe on the host, so that neither a kill nor Ctrl-C loses the work."""

import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jhomog._version import __version__
from jhomog.pinn.state import TrainingState
from jhomog.runtime.checkpoint_folder import CheckpointFolder
from jhomog.runtime.progress import Reporter
from jhomog.training.checkpoint import Checkpoint
from jhomog.training.run import Run
from jhomog.training.setup import TrainingSetup
from jhomog.training.stages import in_turn


def run_recipe(
    starts: Sequence[tuple[TrainingSetup, TrainingState, Reporter]], folder: CheckpointFolder | None
) -> list[Run]:
    """Train a batch of restarts for each problem of a sweep. They all have the same recipe."""
    runs = [
        Run(setup, state, report, Checkpoint(folder, _identity(setup, state))).resumed()
        for setup, state, report in starts
    ]
    try:
        ends = in_turn(runs[0].setup.recipe.stages, runs)
    except KeyboardInterrupt as interrupt:
        _rescue([run.checkpoint for run in runs if run.checkpoint.latest], folder, interrupt)
        raise
    for run in ends:
        run.checkpoint.write()
    return ends


def _identity(setup: TrainingSetup, state: TrainingState) -> Any:
    """What decides how a run goes on. The recipe's name does not."""
    recipe = {key: value for key, value in vars(setup.recipe).items() if key != "name"}
    return __version__, setup.problem.setups, setup.problem.structure, recipe, state


def _rescue(checkpoints: list[Checkpoint], folder: CheckpointFolder | None, interrupt: KeyboardInterrupt) -> None:
    if not checkpoints:
        return
    folder = folder or CheckpointFolder(Path(tempfile.mkdtemp(prefix="jhomog-")))
    for checkpoint in checkpoints:
        checkpoint.folder = folder
        checkpoint.write()
    if folder.used:
        interrupt.add_note(f"The work so far is kept. To go on, repeat the call with checkpoint={str(folder.path)!r}.")
