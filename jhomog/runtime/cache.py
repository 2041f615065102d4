"""JAX's persistent compilation cache, which the command turns on so that a repeated run compiles nothing."""

import contextlib
import glob
import os
import re
from pathlib import Path

import platformdirs


def use_persistent_cache() -> None:
    """Turn the cache on, unless its folder cannot be written. This must be called before JAX is imported.

    The environment variable JAX_COMPILATION_CACHE_DIR chooses another folder.
    """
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
    # On some CPUs with AVX-512, XLA logs a long and false warning of SIGILL for each program that it loads from the
    # cache. This hides XLA's log; its errors still arrive as exceptions.
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")


def replace_torn_entry(warning: str) -> str:
    """If this is JAX's warning of a cache entry that it cannot read, delete that entry and return a note on it.

    JAX never overwrites an entry. It warns just before it compiles the program again, and then stores the new one.
    """
    match = re.match(r"Error reading persistent compilation cache entry for '(.+?)'", warning)
    if not match:
        return ""
    folder = os.environ.get("JAX_COMPILATION_CACHE_DIR", "")
    for path in Path(folder).glob(f"{glob.escape(match[1])}-*-cache"):  # The warning does not say which of these it is.
        with contextlib.suppress(OSError):
            path.unlink()
    return f"a compiled program in the cache was damaged, and is compiled again. If this recurs, delete {folder}"
