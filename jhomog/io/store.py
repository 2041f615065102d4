"""Writes and reads the stored fit, an .npz file of plain arrays and a JSON manifest. docs/files.md has the format."""

import dataclasses
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jhomog.errors import InputError, located
from jhomog.geometry.box import AXES, Box
from jhomog.geometry.curves import Circle, Polygon
from jhomog.geometry.meshed import Group, MeshedDomain
from jhomog.geometry.series import Series
from jhomog.geometry.shape import Shape
from jhomog.inference.bands import SolutionError, Uncertainty
from jhomog.numerics.grid import Grid, History, NodalField
from jhomog.numerics.simplices import SimplexGrid
from jhomog.problem.coefficient import CoefficientForm
from jhomog.problem.formula import Formula
from jhomog.problem.lifting import Lifting
from jhomog.problem.zones import Zones
from jhomog.results.fields import ConstrainedField, LinearField, NetworkField, SeparableField, SeriesField
from jhomog.results.restart import Restart
from jhomog.results.result import FittedReadings, Result
from jhomog.runtime.archive import opened_archive, write_archive

FORMAT_VERSION = 5
FILE_NAME = "fit.npz"
_BOX = ("bounds", "symmetry", "open_faces")

# This table defines the format: each kind of object, with the keys of its fields in order. A change here needs a new
# version, and a migration of the older manifests in `read`. Each version has only added kinds, and keys with defaults.
_KINDS: dict[str, tuple[Any, tuple[str, ...]]] = {
    "fit": (Result, ("restarts", "best", "uncertainty", "records", "summary")),
    "restart": (
        Restart,
        ("status", "objective", "history", "domain", "structure", "components", "solutions", "durations"),
    ),
    "record": (FittedReadings, ("points", "readings", "residuals", "boundary", "times", "sensors")),
    "shape": (Shape, (*_BOX, "outline", "holes")),
    "meshed": (MeshedDomain, (*_BOX, "grid", "labels", "faces", "groups")),
    "domain": (Box, _BOX),
    "circle": (Circle, ("centre", "radius")),
    "polygon": (Polygon, ("corners",)),
    "group": (Group, ("grid", "members")),
    "zones": (Zones, ("names", "regions", "nodes", "values")),
    "simplices": (SimplexGrid, ("nodes", "cells")),
    "structure": (CoefficientForm, ("kind", "dimension", "varying", "axes", "bounds")),
    "grid": (Grid, ("axes", "degree", "elements")),
    "nodal": (NodalField, ("grid", "values")),
    "history": (History, ("grid", "modes", "times", "amplitudes", "jumps", "gap")),
    "network": (NetworkField, ("domain", "inputs", "sizes", "activation", "weights", "base")),
    "separable": (SeparableField, ("domain", "layers", "kernel")),
    "series_field": (SeriesField, ("series", "base", "params", "constants")),
    "linear": (LinearField, ("network", "base")),
    "constrained": (ConstrainedField, ("lifting", "network", "scale")),
    "lifting": (Lifting, ("domain", "values", "level", "jumps")),
    "series": (Series, ("domain", "coefficients")),
    "uncertainty": (Uncertainty, ("grid", "root", "spread", "narrowing", "solution_grid", "solutions", "unknowns")),
    "solution_error": (SolutionError, ("spread", "modes", "mixing", "values", "times")),
}


def write(fit: Result, path: Path) -> None:
    arrays: dict[str, Any] = {}
    names: dict[int, str] = {}

    def encode(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            name = names.setdefault(id(value), f"array_{len(arrays)}")
            arrays[name] = value
            return {"array": name}
        if isinstance(value, Formula):
            return {"formula": value.text, "axes": value.axes, "parameters": dict(value.parameters)}
        if value is fit.facts:
            return {"json": value}
        if isinstance(value, Mapping):
            return {"tree": [[key, encode(item)] for key, item in value.items()]}
        if isinstance(value, tuple | list):
            return [encode(item) for item in value]
        for kind, (cls, keys) in _KINDS.items():
            if isinstance(value, cls):
                parts = (getattr(value, field.name) for field in dataclasses.fields(cls))
                return {"object": kind, "fields": {key: encode(part) for key, part in zip(keys, parts, strict=True)}}
        if isinstance(value, float) and not np.isfinite(value):
            return {"float": str(value)}
        return value.item() if isinstance(value, np.generic) else value

    write_archive(path, {"format": "jhomog fit", "format_version": FORMAT_VERSION, "fit": encode(fit)}, arrays)


def _decode(value: Any, arrays: Mapping[str, np.ndarray]) -> Any:
    match value:
        case list():
            return tuple(_decode(item, arrays) for item in value)
        case {"array": name}:
            return arrays[name]
        case {"formula": text}:
            return Formula.parse(text, value.get("axes", AXES), value.get("parameters"))
        case {"json": content}:
            return content
        case {"tree": items}:
            return {key: _decode(item, arrays) for key, item in items}
        case {"float": text}:
            return float(text)
        case {"object": kind, "fields": fields}:
            cls, keys = _KINDS[kind]
            pairs = zip(dataclasses.fields(cls), keys, strict=True)
            return cls(**{field.name: _decode(fields[key], arrays) for field, key in pairs if key in fields})
    return value


def read(folder: str | os.PathLike[str]) -> Result:
    """Read a stored fit, given its folder or its .npz file."""
    folder = Path(folder)
    path = folder if folder.suffix == ".npz" and folder.is_file() else folder / FILE_NAME
    with located(folder):
        if not path.is_file():
            cause = f"there is no {FILE_NAME} in it" if folder.is_dir() else "there is no such folder"
            raise InputError(f"this is not a stored fit: {cause}. Name the folder that `jhomog fit --out` wrote.")
    complaint = "the stored fit is damaged. Restore it from a copy, or run the fit again."
    with located(path), opened_archive(path, complaint) as (manifest, arrays):
        if manifest["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"the fit has format version {manifest['format_version']}, and this jhomog reads up to "
                f"{FORMAT_VERSION}. Upgrade jhomog."
            )
        fit = _decode(manifest["fit"], arrays)
        for experiment in range(len(fit.records)):  # Evaluate the fit once, so that mismatched parts fail here.
            fit.table(fit.records[experiment].points[:4], experiment)
        return fit
