"""Refuse work that cannot fit in memory before any of it starts."""

import os
from pathlib import Path

from jhomog.errors import InputError


def available_bytes() -> float:
    """Physical memory, or the container's limit where that is lower."""
    try:
        total = float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    except (AttributeError, ValueError, OSError):
        total = 16e9  # The platform does not say.
    try:
        return min(total, float(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return total


def require_memory(needed: float, what: str, remedy: str) -> None:
    limit = available_bytes()
    if needed > 0.9 * limit:
        raise InputError(
            f"{what} would need about {needed / 1e9:,.1f} GB of memory, and this machine has {limit / 1e9:.1f} GB. "
            + remedy
        )
