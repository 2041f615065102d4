"""The format of stored fits and checkpoints: one .npz file of plain arrays, one of which holds a JSON manifest."""

import contextlib
import json
import os
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jhomog.errors import InputError

_DAMAGE = (OSError, EOFError, ValueError, LookupError, TypeError, AttributeError, RuntimeError)


def write_archive(path: Path, manifest: Any, arrays: Mapping[str, Any]) -> None:
    with path.open("wb") as file:
        np.savez(file, manifest=np.frombuffer(json.dumps(manifest).encode(), np.uint8), **arrays)
        file.flush()
        os.fsync(file.fileno())


@contextlib.contextmanager
def opened_archive(path: Path, complaint: str) -> Iterator[tuple[Any, Mapping[str, np.ndarray]]]:
    """Yield the manifest and the arrays of an archive.

    If the file cannot be read, or the `with` block fails on its contents, an InputError with the `complaint` is raised.
    """
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
            yield json.loads(arrays["manifest"].tobytes()), arrays
    except InputError:
        raise
    except (*_DAMAGE, zipfile.BadZipFile, zlib.error):
        raise InputError(complaint) from None
