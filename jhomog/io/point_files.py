"""Reads outlines and lines from a table of x and y, or from GeoJSON."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from jhomog.errors import InputError, located
from jhomog.io.columns import TableFile
from jhomog.io.header import Request
from jhomog.io.text import MAX_TABLE_BYTES, decode, read_bytes


def read_paths(path: Path, notes: list[str]) -> tuple[list[np.ndarray], list[str]]:
    """Return the points (n, 2) of each ring or line in a file, and the units that the file states for them.

    In a table with a column `ring`, a ring ends where that column changes, or where it returns to its first point.
    """
    with located(path):
        data = read_bytes(path, MAX_TABLE_BYTES)
        if path.suffix.lower() in (".json", ".geojson") or data.lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"{"):
            return _geojson(decode(data), notes), []
    columns = TableFile(path).columns(Request(("x", "y"), False, {}, optional=("ring",)))
    notes += columns.notes
    points, rings = np.column_stack([columns.values[axis] for axis in "xy"]), columns.values.get("ring")
    if (missing := np.isnan(points).any(axis=1) | (rings is not None and np.char.strip(rings) == "")).any():
        raise InputError(f"{path}: line {columns.lines[missing][0]}: a value is missing. Fill it in.")
    paths = [points] if rings is None else np.split(points, _ring_starts(points, np.char.lower(np.char.strip(rings))))
    return paths, [columns.units[axis] for axis in "xy"]


def _ring_starts(points: np.ndarray, rings: np.ndarray) -> list[int]:
    """Return the rows at which the second and later rings begin."""
    starts = [0]
    for k in range(1, len(points)):
        has_returned = k - starts[-1] > 3 and (points[k - 1] == points[starts[-1]]).all()
        if rings[k] != rings[k - 1] or (has_returned and (points[k] != points[k - 1]).any()):
            starts.append(k)
    return starts[1:]


def _geojson(text: str, notes: list[str]) -> list[np.ndarray]:
    try:
        content = json.loads(text)
        shapes = _shapes(content)
        paths = [np.array(ring, float)[:, :2] for ring in shapes[0]] if len(shapes) == 1 else []
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(f"this is not valid GeoJSON ({error}). Export it again.") from None
    if not paths:
        raise InputError(f"the file has {len(shapes)} polygons or lines. Keep exactly one.")
    if np.all(np.abs(paths[0]) <= [180, 90]):
        notes.append("the coordinates are taken as lengths. If they are degrees, project them first")
    return paths


def _shapes(node: Any) -> list[list[Any]]:
    """Return the shapes in a GeoJSON node. A polygon is a list of its rings, and a line is a list of one path."""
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
