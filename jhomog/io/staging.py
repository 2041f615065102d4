"""A place to write a fit aside, and the way from there into its folder, so that a kill leaves no wrong mixture."""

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
"""Seconds after which a folder's writer counts as gone, even if it was on another machine."""


def _machine() -> str:
    return f"{zlib.crc32(platform.node().encode()):08x}"


@contextlib.contextmanager
def staging_folder(parent: Path) -> Iterator[Path]:
    """A new folder whose name says which process it belongs to, so that `clear_abandoned` spares it.

    It is not made by `mkdtemp`, because on Windows the files would keep that folder's owner-only permissions.
    """
    folder = parent / f"{PREFIX}{_machine()}-{os.getpid()}-{uuid.uuid4().hex[:8]}"
    folder.mkdir()
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def clear_abandoned(parent: Path) -> None:
    """Remove what killed runs left."""
    for folder in parent.glob(f"{PREFIX}*"):
        owner = re.match(r"([0-9a-f]{8})-(\d{1,9})-", folder.name.removeprefix(PREFIX))
        with contextlib.suppress(OSError):
            may_live = owner and (owner[1] != _machine() or psutil.pid_exists(int(owner[2])))
            if not may_live or time.time() - folder.stat().st_mtime > _ABANDONED:
                shutil.rmtree(folder)


def replace_files(ready: Path, folder: Path, main: str, optional: Sequence[str] = ()) -> None:
    """Move the files of `ready` into `folder`. At no time does the file `main` lie beside others made from another.

    So the old others go first and the new ones last. If that fails before `main` is replaced, the old ones come back.
    Old files with the `optional` names go too, even if there are no new ones.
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
