"""Outlines and lines, from a table of x and y or from GeoJSON."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from jhomog.errors import InputError, located
from jhomog.io.columns import read_columns
from jhomog.io.header import Request
from jhomog.io.text import MAX_TABLE_BYTES, decode, read_bytes


def read_paths(path: Path, notes: list[str]) -> list[np.ndarray]:
    """The points (n, 2) of each ring or line in a file. A table tells them apart by a column `ring`."""
    with located(path):
        data = read_bytes(path, MAX_TABLE_BYTES)
        if path.suffix.lower() in (".json", ".geojson") or data.lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"{"):
            return _geojson(decode(data), notes)
    columns = read_columns(path, Request(("x", "y"), False, {}, optional=("ring",)))
    values, lines = columns.values, columns.lines
    notes += columns.notes
    table = np.column_stack(list(values.values()))
    if np.isnan(table).any():
        raise InputError(f"{path}: line {lines[np.isnan(table).any(axis=1)][0]}: a value is missing. Fill it in.")
    return np.split(table[:, :2], 1 + np.flatnonzero(np.diff(values.get("ring", np.zeros(len(table))))))


def _geojson(text: str, notes: list[str]) -> list[np.ndarray]:
    try:
        content = json.loads(text)
        shapes = _shapes(content)
        paths = [np.array(ring, float)[:, :2] for ring in shapes[0]] if len(shapes) == 1 else []
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(f"this is not valid GeoJSON ({error}). Export it again.") from None
    if not paths:
        raise InputError(f"the file has {len(shapes)} polygons or lines. Keep exactly one.")
    if "crs" not in content and np.all(np.abs(paths[0]) <= [180, 90]):
        notes.append("the coordinates are taken as lengths. If they are degrees, project them first")
    return paths


def _shapes(node: Any) -> list[list[Any]]:
    """Each polygon as its rings, and each line as a list of itself."""
    match node["type"]:
        case "FeatureCollection" | "GeometryCollection":
            return [shape for each in node.get("features") or node.get("geometries", []) for shape in _shapes(each)]
        case "Feature":
            return _shapes(node["geometry"]) if node["geometry"] else []
        case "Polygon":
            return [node["coordinates"]]
        case "MultiPolygon":
            return node["coordinates"]
        case "LineString":
            return [[node["coordinates"]]]
        case "MultiLineString":
            return [[line] for line in node["coordinates"]]
    return []
