"""JAX's persistent compilation cache, which the command turns on so that a repeated run compiles nothing."""

import os
from pathlib import Path

import platformdirs


def use_persistent_cache() -> None:
    """Call it before JAX is imported. JAX_COMPILATION_CACHE_DIR moves the cache; an unwritable one is skipped."""
    folder = Path(os.environ.get("JAX_COMPILATION_CACHE_DIR") or platformdirs.user_cache_path("jhomog") / "xla")
    if "://" not in os.environ.get("JAX_COMPILATION_CACHE_DIR", ""):
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError:
            return
        if not os.access(folder, os.W_OK):
            return
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
