"""Find the points and curves at which formulas and regions jump, so that a mesh can follow them.

An edge of a formula is the difference between the two sides of a comparison in it. A jump lies where an edge is zero.
"""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from jhomog.geometry.box import Box
from jhomog.geometry.curves import Circle, Polygon
from jhomog.numerics.arrays import tensor_points
from jhomog.problem.formula import Formula

_LINE_PROBES, _PLANE_PROBES, _FAR_PROBES = 50_001, 801, 100


def crossings(test: Callable[[np.ndarray], np.ndarray], starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Bisect between starts and ends (n, d) at which a test differs, and return the points where it changes."""
    first = test(starts)
    for _ in range(55 if len(starts) else 0):
        middles = (starts + ends) / 2
        same = (test(middles) == first)[:, None]
        starts, ends = np.where(same, middles, starts), np.where(same, ends, middles)
    return ends


def is_negative(formula: Formula, points: np.ndarray) -> np.ndarray:
    return formula(points) < 0


def _edges(regions: Iterable[Any]) -> list[tuple[Formula, set[int]]]:
    """Return each edge of the formulas among the regions, with the axes that it depends on."""
    edges = (edge for region in regions if isinstance(region, Formula) for edge in region.edges)
    return [(edge, {int(index) for name, index in edge.program if name == "axis"}) for edge in edges]


def oblique_edges(regions: Iterable[Any]) -> list[Formula]:
    """Return the edges that depend on several coordinates, whose jumps are not perpendicular to an axis."""
    return [edge for edge, axes in _edges(regions) if len(axes) > 1]


def _probes(domain: Box, axis: int, count: int) -> np.ndarray:
    """Return coordinates at which to look for jumps: even within the bounds, and ever sparser beyond them."""
    (lower, upper), (start, end), margin = domain.bounds[axis], domain.reach.bounds[axis], 0.01 * domain.widths[axis]
    before = lower - np.geomspace(margin, lower - start + margin, _FAR_PROBES)
    after = upper + np.geomspace(margin, end - upper + margin, _FAR_PROBES)
    return np.unique(np.concatenate([before, np.linspace(lower, upper, count), after]))


def axis_breaks(regions: Iterable[Any], domain: Box, axis: int) -> np.ndarray:
    """Return the coordinates of the jumps inside the domain that are perpendicular to this axis."""
    found = [np.zeros(0)]
    for edge, axes in _edges(regions):
        if axes == {axis}:
            points = np.tile(_probes(domain, axis, _LINE_PROBES)[:, None], domain.dimension)
            changes = np.flatnonzero(np.diff(edge(points) < 0))
            found.append(crossings(functools.partial(is_negative, edge), points[changes], points[changes + 1])[:, 0])
    (start, end), slack = domain.reach.bounds[axis], 1e-8 * domain.widths[axis]
    places = np.sort(np.concatenate(found))
    return places[(places > start + slack) & (places < end - slack) & (np.diff(places, prepend=-np.inf) > slack)]


def plane_edges(regions: Iterable[Any], domain: Box, sides: int) -> list[np.ndarray]:
    """Return the jumps as polylines (point, 2), which may leave the domain. A circle gets at least `sides` sides."""
    import contourpy

    regions, axes = list(regions), [_probes(domain, axis, _PLANE_PROBES) for axis in range(2)]
    rings = [region.ring(sides) for region in regions if isinstance(region, Circle | Polygon)]
    lines = [np.vstack([ring, ring[:1]]) for ring in rings]
    for axis in range(2):
        for place in axis_breaks(regions, domain, axis):
            lines.append(np.insert(axes[1 - axis][[0, -1], None], axis, place, axis=1))
    for edge, used in _edges(regions):
        if len(used) == 2:
            values = np.ma.masked_invalid(edge(tensor_points(axes)).reshape(len(axes[0]), -1).T)
            lines += [np.asarray(line) for line in contourpy.contour_generator(axes[0], axes[1], values).lines(0.0)]
    return [line for line in lines if len(line) > 1]
