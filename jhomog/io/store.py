"""The stored fit: one .npz file of plain arrays, one of which is a JSON manifest. docs/files.md has the format."""

import json
import os
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jhomog.errors import InputError, located
from jhomog.fields import ConstrainedField, NetworkField, NodalField
from jhomog.grid import Grid
from jhomog.inference.bands import SolutionError, Uncertainty
from jhomog.problem.coefficient import Structure
from jhomog.problem.domain import Domain
from jhomog.problem.formula import Formula
from jhomog.problem.lifting import Lifting, Series
from jhomog.restart import Restart
from jhomog.result import Fit, Record

FORMAT_VERSION = 1
FILE_NAME = "fit.npz"

# The format: each kind of object, with the keys that its constructor takes in order. A change here needs a new
# version, and a migration of the older manifests in `load`.
_KINDS: dict[str, tuple[Any, tuple[str, ...]]] = {
    "fit": (Fit, ("restarts", "best", "uncertainty", "records", "summary")),
    "restart": (Restart, ("status", "objective", "history", "domain", "structure", "components", "solutions")),
    "record": (Record, ("points", "readings", "residuals")),
    "domain": (Domain, ("bounds",)),
    "structure": (Structure, ("kind", "dimension", "varying")),
    "grid": (Grid, ("axes", "degree", "elements")),
    "nodal": (NodalField, ("grid", "values")),
    "network": (NetworkField, ("domain", "inputs", "sizes", "activation", "weights", "base")),
    "constrained": (ConstrainedField, ("lifting", "network", "scale")),
    "lifting": (Lifting, ("domain", "values", "level", "jumps")),
    "series": (Series, ("domain", "coefficients")),
    "uncertainty": (Uncertainty, ("grid", "root", "spread", "narrowing", "solution_grid", "solutions")),
    "solution_error": (SolutionError, ("spread", "modes", "mixing", "values")),
}
_NAMES = {cls: name for name, (cls, _) in _KINDS.items()}


def write(fit: Fit, path: Path) -> None:
    arrays: dict[str, Any] = {}

    def encode(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            arrays[name := f"array_{len(arrays)}"] = value
            return {"array": name}
        if isinstance(value, Formula):
            return {"formula": value.text}
        if isinstance(value, dict):
            return {"json": value}
        if isinstance(value, tuple):
            return [encode(item) for item in value]
        if type(value) in _NAMES:
            kind = _NAMES[type(value)]
            fields = {key: getattr(value, "_" + key if hasattr(value, "_" + key) else key) for key in _KINDS[kind][1]}
            return {"object": kind, "fields": {key: encode(item) for key, item in fields.items()}}
        if isinstance(value, float) and not np.isfinite(value):
            return {"float": str(value)}
        return value.item() if isinstance(value, np.generic) else value

    manifest = json.dumps({"format": "jhomog fit", "format_version": FORMAT_VERSION, "fit": encode(fit)})
    np.savez(path, manifest=np.frombuffer(manifest.encode(), dtype=np.uint8), **arrays)


def _decode(value: Any, arrays: Mapping[str, np.ndarray]) -> Any:
    match value:
        case list():
            return tuple(_decode(item, arrays) for item in value)
        case {"array": name}:
            return arrays[name]
        case {"formula": text}:
            return Formula.parse(text, 3)
        case {"json": content}:
            return content
        case {"float": text}:
            return float(text)
        case {"object": kind, "fields": fields}:
            cls, keys = _KINDS[kind]
            return cls(*(_decode(fields[key], arrays) for key in keys))
    return value


def load(folder: str | os.PathLike[str]) -> Fit:
    """The fit that `Fit.save` or `jhomog fit` stored in a folder. It needs none of the original files."""
    folder = Path(folder)
    path = folder if folder.suffix == ".npz" and folder.is_file() else folder / FILE_NAME
    with located(folder):
        if not path.is_file():
            cause = f"there is no {FILE_NAME} in it" if folder.is_dir() else "there is no such folder"
            raise InputError(f"this is not a stored fit: {cause}. Name the folder that `jhomog fit --out` wrote.")
    with located(path):
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
                manifest = json.loads(arrays["manifest"].tobytes())
                if manifest["format_version"] != FORMAT_VERSION:
                    raise InputError(
                        f"the fit has format version {manifest['format_version']}, and this jhomog reads up to "
                        f"{FORMAT_VERSION}. Upgrade jhomog."
                    )
                fit = _decode(manifest["fit"], arrays)
            for experiment in range(len(fit._records)):  # Parts that do not belong together fail here, not later.
                fit.table(fit._chosen._domain.midpoints(2), experiment)
            return fit
        except InputError:
            raise
        except (
            OSError,
            EOFError,
            ValueError,
            LookupError,
            TypeError,
            AttributeError,
            RuntimeError,
            zipfile.BadZipFile,
            zlib.error,
        ):
            raise InputError("the stored fit is damaged. Restore it from a copy, or run the fit again.") from None
