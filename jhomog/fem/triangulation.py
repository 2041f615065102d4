"""Triangles over a plane region, which follow given lines and a wanted size."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pythoncdt
import shapely
from scipy.spatial import KDTree

from jhomog.errors import ConvergenceError
from jhomog.numerics.arrays import tensor_points

_SNAP = 1e-6
"""Points that are closer than this, in units of `step`, are merged."""
_LEAST_ANGLE = np.radians(22)
_MOST_ADDED = 100_000

Spacing = Callable[[np.ndarray], np.ndarray]


def triangulate(
    rings: Sequence[np.ndarray], lines: Sequence[np.ndarray], spacing: Spacing, step: float
) -> tuple[np.ndarray, np.ndarray]:
    """Mesh the region inside the first ring and outside the others. Return corners (n, 2) and triangles (cell, 3).

    `step` is the spacing in most of the region. The region is scaled by it, and moved near the origin, for the work.
    """
    origin = np.clip(0.0, rings[0].min(axis=0), rings[0].max(axis=0))
    region = shapely.Polygon((rings[0] - origin) / step, [(ring - origin) / step for ring in rings[1:]])
    scaled = [shapely.LineString((line - origin) / step) for line in lines]
    inner = [line.simplify(min(0.005, 2e-4 * line.length)).intersection(region) for line in scaled]
    joined = shapely.union_all([region.boundary, *inner], grid_size=_SNAP if inner else None)
    paths = [shapely.get_coordinates(part) for part in shapely.get_parts(joined)]
    segments = np.concatenate([np.stack([path[:-1], path[1:]], axis=1) for path in paths if len(path) > 1])

    def wanted(points: np.ndarray) -> np.ndarray:
        return spacing(origin + step * points) / step

    segments = _divided(segments, wanted)
    on_lines, ends = np.unique(segments.reshape(-1, 2), axis=0, return_inverse=True)
    seeds, sizes = _seeds(region, wanted)
    clear = KDTree(np.vstack([on_lines, segments.mean(axis=1)])).query(seeds)[0] > 0.55 * sizes
    corners, cells = _delaunay(np.vstack([on_lines, seeds[clear]]), ends.reshape(-1, 2), region)
    return origin + step * corners, cells


def _divided(segments: np.ndarray, wanted: Spacing) -> np.ndarray:
    """Halve the segments (n, 2, 2) until each is about as short as the wanted spacing."""
    done = []
    while len(segments):
        middles = segments.mean(axis=1)
        long = np.linalg.norm(segments[:, 1] - segments[:, 0], axis=1) > 1.2 * wanted(middles)
        done.append(segments[~long])
        starts, ends, middles = segments[long, 0], segments[long, 1], middles[long]
        segments = np.concatenate([np.stack([starts, middles], axis=1), np.stack([middles, ends], axis=1)])
    return np.concatenate(done)


def _seeds(region: shapely.Polygon, wanted: Spacing) -> tuple[np.ndarray, np.ndarray]:
    """Build a quadtree with the wanted spacing. Return the centres and the sizes of its squares in the region."""
    lower, upper = np.reshape(region.bounds, (2, 2))
    size = 2.0 ** np.ceil(np.log2(np.max(upper - lower)))
    middles, quarters, found = (lower + upper)[None] / 2, tensor_points([np.array([-0.25, 0.25])] * 2), []
    while len(middles):
        middles = middles[np.all((middles > lower - size / 2) & (middles < upper + size / 2), axis=1)]
        large = size > 1.3 * wanted(middles)
        found.append(np.column_stack([middles[~large], np.full(np.count_nonzero(~large), size)]))
        middles, size = (middles[large, None] + size * quarters).reshape(-1, 2), size / 2
    seeds = np.concatenate(found)
    seeds = seeds[shapely.contains_xy(region, *seeds[:, :2].T)]
    return seeds[:, :2], seeds[:, 2]


def _delaunay(points: np.ndarray, edges: np.ndarray, region: shapely.Polygon) -> tuple[np.ndarray, np.ndarray]:
    mesh: Any = pythoncdt.Triangulation(
        pythoncdt.VertexInsertionOrder.AUTO, pythoncdt.IntersectingConstraintEdges.TRY_RESOLVE, _SNAP / 100
    )

    def arrays() -> tuple[np.ndarray, np.ndarray]:
        vertices = mesh.vertices_array()
        return np.column_stack([vertices["x"], vertices["y"]]), mesh.triangles_array()["vertices"].astype(int)

    try:
        mesh.insert_vertices(np.ascontiguousarray(points))
        mesh.insert_edges(np.ascontiguousarray(edges, dtype=np.uintc))
        corners, cells = arrays()
        inside = shapely.contains_xy(region, *corners[cells].mean(axis=1).T)
        outside = set(np.flatnonzero(~inside).tolist()) | mesh.collect_outer_triangles()
        mesh.refine_triangles(_MOST_ADDED, pythoncdt.RefinementCriterion.SMALLEST_ANGLE, _LEAST_ANGLE, outside, 0.02)
        mesh.finalize_triangulation(outside)
    except RuntimeError as error:
        raise ConvergenceError(f"the domain cannot be meshed ({error}). Look for lines that nearly coincide.") from None
    corners, cells = arrays()
    used, cells = np.unique(cells, return_inverse=True)
    return corners[used], cells.reshape(-1, 3)
