"""Reads the outlines, lines and measured values of A that a problem file names, in the forms that a Problem takes."""

import collections
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jhomog.errors import InputError, located
from jhomog.geometry.box import Box
from jhomog.io.columns import TableFile
from jhomog.io.header import Request
from jhomog.io.point_files import read_paths
from jhomog.problem.knowledge import DEFAULT_SHARE


class NamedFiles:
    """Reads files whose names are relative to `folder`.

    Attributes:
        notes: What was assumed, by the file's name.
        length_units: The unit that each file states for its coordinates. They must all agree.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.notes: dict[str, list[str]] = collections.defaultdict(list)
        self.length_units: list[str] = []
        self._tables: dict[tuple[str, str | None], TableFile] = {}

    def path(self, name: str) -> Path:
        return self.folder / name.replace("\\", "/")

    def table(self, name: str, sheet: str | None = None) -> TableFile:
        """Open a table. The last one is cached, because a log often holds the experiment's series too."""
        if (name, sheet) not in self._tables:
            self._tables = {(name, sheet): TableFile(self.path(name), sheet)}
        return self._tables[name, sheet]

    def _paths(self, name: str) -> list[np.ndarray]:
        paths, units = read_paths(self.path(name), self.notes[name])
        self.length_units += units
        return paths

    def domain(self, stated: Mapping[str, Any]) -> dict[str, Any]:
        """Return the [domain] section with its files resolved. A polygon's inner rings are appended to the holes."""
        stated = dict(stated)
        if isinstance(stated.get("holes"), list):
            stated["holes"] = [self.inline(hole, "polygon") for hole in stated["holes"]]
        if isinstance(name := stated.get("polygon"), str):
            stated["polygon"], *inner = self._paths(name)
            if inner and isinstance(stated.setdefault("holes", []), list):
                stated["holes"] += inner
        if isinstance(stated.get("mesh"), str):
            stated["mesh"] = self.path(stated["mesh"])
        return stated

    def inline(self, entry: Any, key: str) -> Any:
        """Replace the file name under `key` by that file's points, in a TOML table or in each of a list of them."""
        if isinstance(entry, list) and all(isinstance(each, Mapping) for each in entry):
            return [self.inline(each, key) for each in entry]
        if not (isinstance(entry, Mapping) and isinstance(name := entry.get(key), str)):
            return entry
        paths = self._paths(name)
        if len(paths) > 1:
            raise InputError(f"{self.path(name)}: the file has {len(paths)} rings, and only one can be used here.")
        return {**entry, key: paths[0]}

    def known(self, name: str, domain: Box) -> dict[str, np.ndarray]:
        """Read a table of measured values of A. The `sigma` that is returned is a share of A."""
        path, request = self.path(name), Request(domain.names, False, {}, wanted=("A",), optional=("sigma",))
        columns = self.table(name).columns(request)
        self.length_units += [columns.units[axis] for axis in domain.names]
        values, units, lines, self.notes[name] = columns.values, columns.units, columns.lines, columns.notes
        with located(path):
            points = np.column_stack([values[axis] for axis in domain.names])
            shares = values.get("sigma", np.full(len(points), np.nan)) / (100 if units.get("sigma") == "%" else 1)
            if (bad := np.isnan(points).any(axis=1) | ~(values["A"] > 0) | (shares <= 0)).any():
                raise InputError(f"line {lines[bad][0]}: a value is missing, or A or sigma is not above 0. Correct it.")
            if (outside := domain.outside(points)).any():
                raise InputError(domain.complaint(points, outside, f"line {lines[outside][0]}: the point"))
        return {"points": points, "values": values["A"], "sigma": np.where(np.isnan(shares), DEFAULT_SHARE, shares)}
