"""Quadrature for sources and fluxes that jump or peak inside a cell. An error in their total is an error in A."""

import functools
import itertools
import math

import numpy as np

from jhomog.fem.elements import Elements
from jhomog.fem.mesh import Mesh
from jhomog.geometry.box import Box, Face
from jhomog.numerics.arrays import in_blocks, tensor_points
from jhomog.problem.functions import Function

_FIRST_BOXES = (4096, 256, 40)
_MOST_BOXES = 60_000
_LEVELS = 14
_LINE_PIECES = 400


def adaptive_rule(mesh: Elements, function: Function, face: Face | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Return points and weights for the domain or one face. Cells are halved where the function is far from linear."""
    points, weights = _on_bricks(mesh, function, face) if isinstance(mesh, Mesh) else _on_simplices(mesh, function)
    return points, weights * mesh.measure(points)


def line_rule(mesh: Elements, line: np.ndarray, domain: Box) -> tuple[np.ndarray, np.ndarray]:
    """Return points and weights along the part of a polyline (point, d) that lies in the domain."""
    return _line_rule(mesh, tuple(map(tuple, line.tolist())), domain)


@functools.lru_cache(8)
def _line_rule(mesh: Elements, corners: tuple[tuple[float, ...], ...], domain: Box) -> tuple[np.ndarray, np.ndarray]:
    """The line is cut evenly, at its corners, and beside each nearby node. Each piece gets two Gauss points."""
    import shapely
    from scipy.spatial import KDTree

    line, path, nodes = np.array(corners), shapely.LineString(corners), shapely.points(mesh.grid.points)
    near = shapely.distance(path, nodes) < KDTree(mesh.grid.points).query(mesh.grid.points, [2])[0][:, 0]
    lengths = np.append(0, np.cumsum(np.linalg.norm(np.diff(line, axis=0), axis=1)))
    even = np.linspace(0, lengths[-1], _LINE_PIECES + 1)
    ends = np.unique(np.concatenate([lengths, even, shapely.line_locate_point(path, nodes[near])]))
    places = (ends[:-1, None] + np.diff(ends)[:, None] * (0.5 + np.array([-1, 1]) * 12**-0.5)).ravel()
    points = np.column_stack([np.interp(places, lengths, axis) for axis in line.T])
    inside = (
        domain.holds(points) | domain.holds(points + 1e-9 * domain.widths) | domain.holds(points - 1e-9 * domain.widths)
    )
    return points[inside], (np.repeat(np.diff(ends) / 2, 2) * mesh.measure(points))[inside]


def _on_simplices(mesh: Elements, function: Function) -> tuple[np.ndarray, np.ndarray]:
    """Simplices are halved across their longest edge. At first all are halved, so that a small source is found."""
    corners, d = mesh.grid.corners, mesh.dimension
    volumes = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / math.factorial(d)
    pairs = np.array(list(itertools.combinations(range(d + 1), 2)))
    points, weights, scale = list[np.ndarray](), [], 0.0
    for level in range(d * _LEVELS):
        middles = corners.mean(axis=1, keepdims=True)
        gauss, near_corners = (middles + share * (corners - middles) for share in ((d + 2) ** -0.5, 0.999))
        inner, outer = (in_blocks(function, each.reshape(-1, d)).reshape(-1, d + 1) for each in (gauss, near_corners))
        scale, mean = max(scale, np.abs(inner).max()), inner.mean(axis=1, keepdims=True)
        split = np.abs(mean + (d + 2) ** 0.5 * (inner - mean) - outer).max(axis=1) > 2e-3 * scale
        split |= not points and 2 * len(corners) <= _MOST_BOXES / 2
        split &= level < d * _LEVELS - 1 and 2 * split.sum() <= _MOST_BOXES / 2
        if not split.all():
            points.append(gauss[~split].reshape(-1, d))
            weights.append(np.repeat(volumes[~split] / (d + 1), d + 1))
        if not split.any():
            break
        corners, cells = corners[split], np.arange(np.count_nonzero(split))
        first, second = pairs[np.argmax(np.linalg.norm(np.diff(corners[:, pairs], axis=2), axis=(2, 3)), axis=1)].T
        halves = np.stack([corners, corners])
        halves[0, cells, first] = halves[1, cells, second] = (corners[cells, first] + corners[cells, second]) / 2
        corners, volumes = halves.reshape(-1, d + 1, d), np.tile(volumes[split] / 2, 2)
    return np.concatenate(points), np.concatenate(weights)


def _on_bricks(mesh: Mesh, function: Function, face: Face | None) -> tuple[np.ndarray, np.ndarray]:
    d = mesh.dimension
    spanned = np.array([face is None or axis != face.axis for axis in range(d)])
    starts, widths = [], []
    for edges in mesh.edges:
        parts = -(-_FIRST_BOXES[d - 1] // (len(edges) - 1))
        fine = np.interp(np.arange((len(edges) - 1) * parts + 1) / parts, np.arange(len(edges)), edges)
        starts.append(fine[:-1])
        widths.append(np.diff(fine))
    if face is not None:
        starts, widths = face.with_axis(starts, mesh.edges[face.axis][[face.end]]), face.with_axis(widths, np.zeros(1))
    lower, size = tensor_points(starts), tensor_points(widths)

    def pattern(*places: float) -> np.ndarray:
        return tensor_points([np.array(places) if along else np.zeros(1) for along in spanned])

    def in_boxes(offsets: np.ndarray) -> np.ndarray:
        return lower[:, None] + size[:, None] * offsets[None]

    gauss, corners, halves = pattern(0.5 - 12**-0.5, 0.5 + 12**-0.5), pattern(1e-3, 1 - 1e-3), pattern(0, 0.5)
    points, weights, scale = [], [], 0.0
    for level in range(_LEVELS):
        inner, outer = (
            in_blocks(function, in_boxes(offsets).reshape(-1, d)).reshape(len(lower), -1)
            for offsets in (gauss, corners)
        )
        scale = max(scale, np.abs(inner).max())
        mean = inner.mean(axis=1, keepdims=True)
        split = np.abs(mean + 3**0.5 * (inner - mean) - outer).max(axis=1) > 2e-3 * scale
        split &= level < _LEVELS - 1 and split.sum() * len(halves) <= _MOST_BOXES
        points.append(in_boxes(gauss)[~split].reshape(-1, d))
        weights.append(np.repeat(size[~split][:, spanned].prod(axis=1) / len(gauss), len(gauss)))
        if not split.any():
            break
        lower, size = in_boxes(halves)[split].reshape(-1, d), np.repeat(size[split] / 2, len(halves), axis=0)
    return np.concatenate(points), np.concatenate(weights)
