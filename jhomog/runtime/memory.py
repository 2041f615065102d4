"""Refuse work that cannot fit in memory before any of it starts."""

import contextlib
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import psutil

from jhomog.errors import InputError


def available_bytes() -> float:
    """Return the physical memory, or the limit of a container or a batch job if that is lower."""
    return float(min([psutil.virtual_memory().total, *group_limits(Path("/"))]))


def group_limits(root: Path) -> Iterator[int]:
    """Yield the memory limits, in bytes, of this process's Linux control groups (version 1 or 2) and their parents."""
    try:
        groups = [line.split(":", 2) for line in (root / "proc/self/cgroup").read_text().splitlines()]
    except OSError:
        return
    for _, controllers, group in groups:
        if controllers and "memory" not in controllers.split(","):
            continue
        folder, name = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
        own = PurePosixPath(group.lstrip("/"))
        for each in (own, *own.parents):
            with contextlib.suppress(OSError, ValueError):  # A container hides the outer groups, and "max" is no limit.
                yield int((root / "sys/fs/cgroup" / folder / each / name).read_text())


def require_memory(needed: float, what: str, remedy: str) -> None:
    limit = available_bytes()
    if needed > 0.9 * limit:
        raise InputError(
            f"{what} would need about {needed / 1e9:,.1f} GB of memory, and this machine has {limit / 1e9:.1f} GB. "
            + remedy
        )
