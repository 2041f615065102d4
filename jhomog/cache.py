"""JAX's persistent compilation cache, which the command turns on so that a repeated run compiles nothing."""

import os
from pathlib import Path

import platformdirs


def use_persistent_cache() -> None:
    """Call it before JAX is imported. A cache that the user has set up, or that cannot be written, is left alone."""
    folder = Path(os.environ.get("JAX_COMPILATION_CACHE_DIR") or platformdirs.user_cache_path("jhomog") / "xla")
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError:
            return
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
