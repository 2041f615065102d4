"""Checkpoints: a run's arrays in one .npz file, named by a digest of all that decides how the run goes on."""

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
"""Seconds between writes."""


class Position(NamedTuple):
    """`done` has an entry for each finished stage: whether it ended its `repeat`.

    Of the stage under way, `piece` pieces are finished, and `memory` has the leaves of its optimizer's memory.
    """

    done: tuple[bool, ...] = ()
    piece: int = 0
    memory: tuple[np.ndarray, ...] = ()


class Checkpoint:
    """Keeps the latest of a run, and writes it to `folder` now and then. `identity` is what the run starts from."""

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
        """Write the end of the run, unless it is so short that its folder need not hold it."""
        if self.folder and (self.folder.keeps_short_runs or self.path in self.folder.used):
            self.write()

    def write(self) -> None:
        """A kill at any moment leaves the earlier file or the new one, whole. A full disk does not end the run."""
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
        """What was written, in the structure of these two trees."""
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
