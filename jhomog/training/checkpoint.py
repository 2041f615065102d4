"""Checkpoints, each of which holds a run's arrays in one .npz file that is named by a digest of the run's inputs."""

import contextlib
import time
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jhomog.errors import JhomogWarning
from jhomog.runtime.archive import opened_archive, write_archive
from jhomog.runtime.checkpoint_folder import CHECKPOINT_PREFIX, CheckpointFolder
from jhomog.training.digest import digest

INTERVAL = 5.0
"""The least time between two periodic writes, in seconds."""


class Position(NamedTuple):
    """How far a run has come through its recipe.

    Attributes:
        done: An entry for each finished stage, which says whether that stage ended its `repeat`.
        piece: The number of finished pieces of the stage that is under way.
        memory: The leaves of the memory of that stage's optimizer.
    """

    done: tuple[bool, ...] = ()
    piece: int = 0
    memory: tuple[np.ndarray, ...] = ()


class Checkpoint:
    """The latest state of a run, which is written to `folder` now and then. A digest of `identity` names the file."""

    def __init__(self, folder: CheckpointFolder | None, identity: Any) -> None:
        self.folder, self._name = folder, f"{CHECKPOINT_PREFIX}{digest(identity)}.npz"
        self.latest: tuple[Any, Any, Position] | None = None
        self._written = time.monotonic()

    @property
    def path(self) -> Path:
        assert self.folder is not None
        return self.folder.path / self._name

    def note(self, state: Any, evidence: Any, position: Position) -> None:
        self.latest = state, evidence, position
        if self.folder and time.monotonic() - self._written > INTERVAL:
            self.write()

    def close(self) -> None:
        """Write the final state, unless the run has not been saved yet and its folder keeps no short runs."""
        if self.folder and (self.folder.keeps_short_runs or self.path in self.folder.used):
            self.write()

    def write(self) -> None:
        """Replace the file atomically, so that a kill cannot damage it. A failure to write is only a warning."""
        if self.latest is None or self.folder is None:
            return
        state, evidence, position = self.latest
        groups = {"state": jax.tree.leaves(state), "evidence": jax.tree.leaves(evidence), "memory": position.memory}
        arrays: dict[str, Any] = {f"{name}_{k}": leaf for name, each in groups.items() for k, leaf in enumerate(each)}
        manifest = {"done": position.done, "piece": position.piece} | {name: len(each) for name, each in groups.items()}
        partial = self.path.with_suffix(f".{jax.process_index()}.partial")
        try:
            self.folder.path.mkdir(parents=True, exist_ok=True)
            write_archive(partial, manifest, arrays)
            partial.replace(self.path)
            self.folder.used.add(self.path)
        except OSError as error:
            message = f"The checkpoint {self.path} cannot be written ({error.strerror}). Training goes on without it."
            warnings.warn(JhomogWarning("checkpoint", message), stacklevel=2)
            with contextlib.suppress(OSError):
                partial.unlink()
            self.folder = None
        self._written = time.monotonic()

    @property
    def exists(self) -> bool:
        return self.folder is not None and self.path.is_file()

    def read(self, state: Any, evidence: Any) -> tuple[Any, Any, Position]:
        """Read the saved state, evidence and position. The two arguments give only the structure of the trees."""
        assert self.folder is not None
        complaint = f"the checkpoint {self.path} is damaged. Delete it to train from the start."
        with opened_archive(self.path, complaint) as (manifest, arrays):
            leaves = {n: [arrays[f"{n}_{k}"] for k in range(manifest[n])] for n in ("state", "evidence", "memory")}
            state = jax.tree.unflatten(jax.tree.structure(state), leaves["state"])
            evidence = (
                jax.tree.unflatten(jax.tree.structure(evidence), leaves["evidence"]) if manifest["evidence"] else None
            )
            self.latest = state, evidence, Position(tuple(manifest["done"]), manifest["piece"], tuple(leaves["memory"]))
        self.folder.used.add(self.path)
        self.folder.on_resume(self.path)
        return self.latest
