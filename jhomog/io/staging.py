"""Writes a fit into a temporary folder and moves it into place, so that a killed process never mixes two fits."""

import contextlib
import os
import platform
import re
import shutil
import time
import uuid
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path

import psutil

PREFIX = ".jhomog-partial-"
_ABANDONED = 24 * 3600
"""The age in seconds at which a staging folder counts as abandoned, even if another machine made it."""


def _machine() -> str:
    return f"{zlib.crc32(platform.node().encode()):08x}"


@contextlib.contextmanager
def staging_folder(parent: Path) -> Iterator[Path]:
    """Make a temporary folder whose name identifies this process, so that `clear_abandoned` leaves it alone.

    It is not made by `mkdtemp`, because on Windows the files would keep that folder's owner-only permissions.
    """
    folder = parent / f"{PREFIX}{_machine()}-{os.getpid()}-{uuid.uuid4().hex[:8]}"
    folder.mkdir()
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def clear_abandoned(parent: Path) -> None:
    """Remove the staging folders that killed processes left behind."""
    for folder in parent.glob(f"{PREFIX}*"):
        owner = re.match(r"([0-9a-f]{8})-(\d{1,9})-", folder.name.removeprefix(PREFIX))
        with contextlib.suppress(OSError):
            may_live = owner and (owner[1] != _machine() or psutil.pid_exists(int(owner[2])))
            if not may_live or time.time() - folder.stat().st_mtime > _ABANDONED:
                shutil.rmtree(folder)


def replace_files(ready: Path, folder: Path, main: str, optional: Sequence[str] = ()) -> None:
    """Move the files of `ready` into `folder`, so that the file `main` never lies beside files of another fit.

    The other old files are moved out first, then `main` is replaced, and then the other new files are moved in. If this
    fails before `main` is replaced, the old files are put back. Old files with the `optional` names are removed even if
    no new file replaces them.
    """
    others, old = {*optional, *(path.name for path in ready.iterdir())} - {main}, ready.with_name("old")
    old.mkdir()
    try:
        for name in others:
            with contextlib.suppress(FileNotFoundError):
                (folder / name).replace(old / name)
        (ready / main).replace(folder / main)
    finally:
        source = old if (ready / main).exists() else ready
        for path in list(source.iterdir()):
            path.replace(folder / path.name)
