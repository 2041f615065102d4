"""The folder in which training keeps its checkpoints."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from jhomog.errors import InputError

CHECKPOINT_PREFIX = "checkpoint-"


def is_checkpoint(path: Path) -> bool:
    return path.name.startswith(CHECKPOINT_PREFIX) and path.suffix in (".npz", ".partial")


@dataclass
class CheckpointFolder:
    """A folder, and a record of the checkpoints that this call uses in it. Those of other runs are never touched.

    Attributes:
        keeps_short_runs: Whether a run that ends before its first checkpoint is due still writes its final state.
        on_resume: A function that is called with the path of a checkpoint when training goes on from it.
        used: The checkpoints of this call, which `clear` deletes.
    """

    path: Path
    keeps_short_runs: bool = True
    on_resume: Callable[[Path], None] = lambda path: None
    used: set[Path] = field(default_factory=set)

    @classmethod
    def of(cls, given: Any) -> "CheckpointFolder | None":
        if given is None or isinstance(given, cls):
            return given
        if not isinstance(given, str | os.PathLike) or Path(given).is_file():
            raise InputError(f"checkpoint must name a folder, not {given!r}.")
        return cls(Path(given))

    def __fspath__(self) -> str:
        return str(self.path)

    def clear(self) -> None:
        for path in self.used:
            path.unlink(missing_ok=True)
