"""Closed curves in the plane: outlines, holes and zones."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from jhomog.errors import InputError, located, one_of
from jhomog.geometry.box import describe
from jhomog.numerics.arrays import Array, in_blocks, namespace, real_array

_MOST_FACTORS = 5
"""The most sides for which a polygon's `envelope` is the product of the distances from them."""


@dataclass(frozen=True)
class Circle:
    centre: tuple[float, float]
    radius: float
    is_convex = True

    @classmethod
    def of(cls, given: Any) -> "Circle":
        given = (
            {"centre" if key == "center" else key: given[key] for key in given} if isinstance(given, Mapping) else {}
        )
        if len({one_of("key", key, ("centre", "radius")) for key in given}) != 2:
            raise InputError("a circle needs `centre` and `radius`, as in { centre = [0, 0], radius = 0.1 }.")
        centre, radius = (real_array(f"the {key}", given[key]) for key in ("centre", "radius"))
        if centre.shape != (2,) or radius.ndim or not (np.isfinite(centre).all() and 0 < radius < np.inf):
            raise InputError(
                "a circle's centre is two finite numbers, and its radius is a number above 0. Correct them."
            )
        return cls((float(centre[0]), float(centre[1])), float(radius))

    @property
    def bounds(self) -> tuple[tuple[float, float], ...]:
        return tuple((each - self.radius, each + self.radius) for each in self.centre)

    def points(self, count: int) -> np.ndarray:
        angles = 2 * np.pi * np.arange(count) / count
        return np.array(self.centre) + self.radius * np.column_stack([np.cos(angles), np.sin(angles)])

    def ring(self, least: int, step: float = np.inf) -> np.ndarray:
        """Return the corners of a polygon of equal area, with `least` sides or more, none longer than `step`."""
        count = 4 * math.ceil(max(least, 2 * np.pi * self.radius / step) / 4)
        angle = 2 * np.pi / count
        return Circle(self.centre, self.radius * math.sqrt(angle / math.sin(angle))).points(count)

    def squares(self, points: Array) -> Array:
        """Return the squared distances of the points from the centre, divided by the squared radius."""
        return namespace(points).sum((points - np.array([self.centre])) ** 2, axis=1) / self.radius**2

    def depth(self, points: Array) -> Array:
        """Return the signed distance from the curve, which is positive inside."""
        return self.radius * (1 - self.squares(points) ** 0.5)

    def reaches(self, points: Array, margin: float) -> Array:
        """Whether the points lie inside the curve once that is moved outward by the margin, which may be negative."""
        return self.depth(points) >= -margin

    def envelope(self, points: Array) -> Array:
        """Evaluate a smooth function that is zero on the curve and 1 at the centre."""
        return 1 - self.squares(points)

    def __call__(self, points: Array) -> Array:
        return self.squares(points) <= 1 + 1e-9


@dataclass(frozen=True)
class Polygon:
    """A polygon whose corners run anticlockwise. The first corner is not repeated at the end."""

    corners: tuple[tuple[float, float], ...]

    @classmethod
    def of(cls, given: Any) -> "Polygon":
        import shapely

        corners = real_array("a polygon's corners", given)
        if corners.ndim != 2 or corners.shape[1] != 2 or not np.isfinite(corners).all():
            raise InputError("a polygon is a list of corners with finite x and y, as in [[0, 0], [2, 0], [0, 1]].")
        corners = corners[(corners != np.roll(corners, -1, axis=0)).any(axis=1)]
        if len(corners) < 3 or not shapely.MultiPoint(corners).convex_hull.area:
            raise InputError("the polygon has no area. Give at least three corners that are not on one line.")
        if not (shape := shapely.Polygon(corners)).is_valid:
            place = shapely.is_valid_reason(shape).rpartition("[")[2].strip("]").split()
            raise InputError(
                f"the polygon crosses or touches itself at {describe(np.array(place, float))}. List its corners in "
                "order along the outline."
            )
        return cls(tuple(map(tuple, (corners if shape.exterior.is_ccw else corners[::-1]).tolist())))

    @property
    def bounds(self) -> tuple[tuple[float, float], ...]:
        return tuple((min(values), max(values)) for values in zip(*self.corners, strict=True))

    @property
    def sides(self) -> np.ndarray:
        return np.roll(self.corners, -1, axis=0) - np.array(self.corners)

    @property
    def is_convex(self) -> bool:
        (x, y), (next_x, next_y) = self.sides.T, np.roll(self.sides, -1, axis=0).T
        return bool(np.all(x * next_y - y * next_x >= -1e-9 * np.hypot(x, y) * np.hypot(next_x, next_y)))

    def points(self, count: int) -> np.ndarray:
        """Return about `count` points on the outline, which include the middle of every side."""
        lengths = np.linalg.norm(self.sides, axis=1)
        counts = 2 * (count * lengths / lengths.sum() // 2).astype(int) + 1
        shares = np.concatenate([(np.arange(each) + 0.5) / each for each in counts])
        return np.repeat(self.corners, counts, axis=0) + shares[:, None] * np.repeat(self.sides, counts, axis=0)

    def ring(self, least: int, step: float = np.inf) -> np.ndarray:
        return np.array(self.corners)

    def depth(self, points: Array) -> Array:
        """Return the signed distance from the curve, which is positive inside."""
        xp, sides, corners = namespace(points), self.sides[None], np.array(self.corners)[None]

        def block(part: Array) -> Array:
            gaps = part[:, None] - corners
            along = xp.clip(xp.sum(gaps * sides, axis=2) / np.sum(sides**2, axis=2), 0, 1)
            distance = xp.min(xp.sum((gaps - along[..., None] * sides) ** 2, axis=2), axis=1) ** 0.5
            spans = (gaps[..., 1] >= 0) != xp.roll(gaps[..., 1] >= 0, -1, axis=1)
            on_left = (sides[..., 0] * gaps[..., 1] > sides[..., 1] * gaps[..., 0]) == (sides[..., 1] > 0)
            return xp.where(xp.sum(spans & on_left, axis=1) % 2 == 1, distance, -distance)

        return in_blocks(block, points, max(1, 500_000 // len(self.corners)))

    def envelope(self, points: Array) -> Array:
        """Evaluate a function that is smooth inside a convex polygon, zero on its outline and 1 in the middle.

        It is the product of the distances from the sides. With many sides that product would be nearly zero even far
        inside, so their harmonic mean is used instead.
        """
        xp, corners, normals = namespace(points), np.array(self.corners), self.sides[:, ::-1] * [-1, 1]
        normals /= np.sum((corners.mean(axis=0) - corners) * normals, axis=1, keepdims=True)
        distances = xp.sum((points[:, None] - corners[None]) * normals[None], axis=2)
        if len(corners) <= _MOST_FACTORS:
            return xp.prod(distances, axis=1)
        return 1 / xp.mean(1 / (xp.abs(distances) + 1e-15), axis=1)

    def reaches(self, points: Array, margin: float) -> Array:
        """Whether the points lie inside the curve once that is moved outward by the margin, which may be negative."""
        if namespace(points) is not np:
            return self.depth(points) >= -margin
        import shapely  # Its spatial index avoids comparing each point with every side.

        grown = shapely.Polygon(self.corners).buffer(margin)
        (x, y), (left, bottom, right, top) = points.T, grown.bounds
        found = (x >= left) & (x <= right) & (y >= bottom) & (y <= top)
        shapely.prepare(grown)
        found[found] = shapely.intersects_xy(grown, x[found], y[found])
        return found

    def __call__(self, points: Array) -> Array:
        return self.reaches(points, 1e-9 * np.ptp(self.bounds, axis=1).max())


Curve = Circle | Polygon


def curve_of(given: Any) -> Curve:
    """Build a curve from `{"circle": ...}`, `{"polygon": ...}`, or a list of a polygon's corners."""
    if not isinstance(given, Mapping):
        return Polygon.of(given)
    kinds = [one_of("key", key, ("circle", "polygon")) for key in given]
    if len(kinds) != 1:
        raise InputError("give either a circle or a polygon.")
    with located(kinds[0]):
        return Circle.of(given["circle"]) if kinds == ["circle"] else Polygon.of(given["polygon"])
