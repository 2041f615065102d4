"""Build a problem's mesh of triangles or tetrahedra: choose the cells' sizes, and the lines that they follow."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import shapely
from scipy.spatial import KDTree

from jhomog.fem.edges import plane_edges
from jhomog.fem.outline import rings
from jhomog.fem.simplex_mesh import SimplexMesh, simplices
from jhomog.fem.skin import Skin
from jhomog.fem.triangulation import Spacing, triangulate
from jhomog.geometry.curves import Circle, Polygon
from jhomog.geometry.meshed import MeshedDomain
from jhomog.geometry.shape import Shape
from jhomog.problem.problem import Problem, observed_box
from jhomog.runtime.memory import require_memory

_CELL_BYTES = {2: 6_000, 3: 40_000}
_THINNEST_SKIN = 12
"""The largest factor by which triangles shrink in a skin. Unlike bricks, they must shrink along the face too."""
_MOST_TETRAHEDRA = 8
"""Grading stops once it has added this many tetrahedra for each of the count^3 cells that were asked for."""
_LEAST_SIDES = 32
"""The fewest sides of the polygon for a circle. With fewer, its corners would count as outside the domain."""
_MOST_QUADRATIC = {2: 60, 3: 12}
"""A given mesh gets linear elements if it has more than this many cells for each that was asked for."""


def simplex_mesh(
    problem: Problem, count: int, degree: int, clearances: np.ndarray, regions: Sequence[Any], skin: Skin, coarser: int
) -> SimplexMesh:
    """Build the mesh of simplices that `shaped_mesh` describes, with all cells larger by the factor `coarser`."""
    domain, d = problem.domain, problem.domain.dimension
    require_memory(_CELL_BYTES[d] * count**d, f"a mesh with {count} cells along each axis", "Lower the resolution.")
    has_readings = any(len(setup.points) for setup in problem.setups)
    lower, upper = observed_box(problem) if has_readings else (domain.lower, domain.upper)
    step = max(float(np.prod(upper - lower) ** (1 / d)), 0.2 * float(np.max(upper - lower))) / count
    wells = np.concatenate([setup.well_points for setup in problem.setups])
    foci = [(wells, 0.15 * clearances)]
    if d == 2 and (size := max(1.5 * skin.depth, step / min(count / 5, _THINNEST_SKIN))) < step:
        along = skin.points(domain, int(2 * domain.widths.max() / size))
        foci.append((along, np.full(len(along), size)))
    if isinstance(domain, MeshedDomain):
        degree = degree if len(domain.grid.cells) <= _MOST_QUADRATIC[d] * count**d else 1
        return _refined(domain, _spacing(problem, lower, upper, step, count, foci, coarser), count // coarser, degree)

    sides = max(_LEAST_SIDES, 8 + 2 * count)
    outline = rings(domain, problem.setups, sides, coarser * step if not domain.open_faces else np.inf)
    singular = np.concatenate([ring.singular for ring in outline])
    # A finer mesh needs deeper grading toward singular points. If there are many of them, each gets less.
    halvings = np.clip(math.log2(count / 4) * 12 / max(len(singular), 8), 1, 8)
    foci.append((singular, np.full(len(singular), step / 2**halvings)))
    for ring in (each.ring(sides) for each in regions if isinstance(each, Circle | Polygon)):
        if (size := np.ptp(ring, axis=0).max() / 6) < step:  # A small zone gets about six cells across it.
            foci.append((ring, np.full(len(ring), size)))
    circles = (
        [curve for curve in domain.curves.values() if isinstance(curve, Circle)] if isinstance(domain, Shape) else []
    )
    lines = [line for setup in problem.setups for line in setup.lines]
    lines += [
        line
        for line in plane_edges(regions, domain, sides)
        if not any(np.abs(circle.depth(line)).max() < 0.01 * circle.radius for circle in circles)
    ]
    spacing = _spacing(problem, lower, upper, step, count, foci, coarser)
    corners, cells = triangulate([ring.corners for ring in outline], lines, spacing, step)

    ends = np.concatenate([np.stack([each.corners, np.roll(each.corners, -1, axis=0)], axis=1) for each in outline])
    faces, probes = np.concatenate([each.faces for each in outline]), np.vstack([each.probes for each in outline])

    def label(middles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        nearest = shapely.STRtree(shapely.linestrings(ends)).nearest(shapely.points(middles))
        return faces[nearest], probes[nearest]

    return SimplexMesh(domain, simplices(corners, cells), degree, label)


def _spacing(
    problem: Problem,
    lower: np.ndarray,
    upper: np.ndarray,
    step: float,
    count: int,
    foci: list[tuple[Any, Any]],
    coarser: int,
) -> Spacing:
    """Return the function that gives the wanted cell size at points.

    The size is `step` in the box from `lower` to `upper`, and grows with the distance from it. The `foci` are points
    with sizes of their own, which grow in the same way. Around an axis or a round hole, u varies with the logarithm of
    the distance, so the size is proportional to that distance.
    """
    domain, growth = problem.domain, float(np.clip(8 / count, 0.25, 0.8))
    places, sizes = np.concatenate([each for each, _ in foci]), np.concatenate([each for _, each in foci])
    tree = KDTree(places) if len(places) else None
    holes = [hole for hole in domain.holes if isinstance(hole, Circle)] if isinstance(domain, Shape) else []

    def spacing(points: np.ndarray) -> np.ndarray:
        beyond = np.linalg.norm(np.maximum(0, np.maximum(lower - points, points - upper)), axis=1)
        wanted = [step + growth * beyond]
        if tree is not None:
            gaps, nearest = tree.query(points, list(range(1, min(len(places), 4) + 1)))
            wanted.append(np.min(sizes[nearest] + growth * gaps, axis=1))
        wanted += [min(growth, 6 / count) * h.radius * np.sqrt(np.maximum(h.squares(points), 1)) for h in holes]
        if domain.symmetry and domain.lower[0] > 0:
            wanted.append(growth * np.maximum(points[:, 0], domain.lower[0]))
        return coarser * np.min(wanted, axis=0)

    return spacing


def _refined(domain: MeshedDomain, spacing: Spacing, count: int, degree: int) -> SimplexMesh:
    """Split the cells of the user's mesh that are too large. A mesh of few tetrahedra is first refined uniformly."""
    mesh, d = simplices(domain.grid.nodes, domain.grid.cells), domain.dimension
    while d == 3 and 8 * mesh.nelements <= 6 * count**3:
        mesh = mesh.refined()
    most = mesh.nelements + _MOST_TETRAHEDRA * count**3 if d == 3 else np.inf
    while mesh.nelements < most:
        corners = mesh.p.T[mesh.t.T]
        large = np.ptp(corners, axis=1).max(axis=1) > (1.6 if d == 2 else 2.2) * spacing(corners.mean(axis=1))
        if not large.any():
            break
        mesh = mesh.refined(np.flatnonzero(large))
    require_memory(_CELL_BYTES[d] / 2 * mesh.nelements, f"a mesh of {mesh.nelements:,} cells", "Use a coarser one.")
    return SimplexMesh(domain, mesh, degree, lambda middles: (domain.face_numbers(middles), middles))
