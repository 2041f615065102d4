"""A plane region inside an outline and outside its holes."""

import itertools
from dataclasses import dataclass

import numpy as np

from jhomog.errors import InputError
from jhomog.geometry.box import AnyFace, Box, Face, NamedFace
from jhomog.geometry.curves import Circle, Curve
from jhomog.numerics.arrays import Array, namespace

_SLACK = 2e-3
"""How far beyond a curve a point may lie, as a share of the curve's size. This allows for rounded coordinates."""


@dataclass(frozen=True)
class Shape(Box):
    """A plane domain whose `bounds` enclose its `outline`. Without an outline, it is a rectangle with `holes`."""

    outline: Curve | None = None
    holes: tuple[Curve, ...] = ()
    is_box = False

    def checked(self) -> "Shape":
        import shapely

        outline = shapely.Polygon(self.outline.ring(2048)) if self.outline else shapely.box(*self.lower, *self.upper)
        holes = [shapely.Polygon(hole.ring(2048)) for hole in self.holes]
        for k, hole in enumerate(holes):
            if not outline.contains_properly(hole):
                fault = "reaches or crosses the outline" if outline.intersects(hole) else "lies outside the domain"
                raise InputError(f"hole_{k} {fault}. Move it inside, or make it a notch of the outline.")
        for (j, first), (k, second) in itertools.combinations(enumerate(holes), 2):
            if first.intersects(second):
                raise InputError(f"hole_{j} and hole_{k} overlap or touch. Move them apart, or make one hole of them.")
        return self

    @property
    def curves(self) -> dict[AnyFace, Curve]:
        outer: dict[AnyFace, Curve] = {NamedFace("outer"): self.outline} if self.outline else {}
        return {**outer, **{NamedFace(f"hole_{k}"): hole for k, hole in enumerate(self.holes)}}

    @property
    def faces(self) -> tuple[AnyFace, ...]:
        return (*(() if self.outline else self.sides), *self.curves)

    @property
    def has_envelope(self) -> bool:
        return (self.outline is None or self.outline.is_convex) and all(isinstance(h, Circle) for h in self.holes)

    def face_points(self, face: AnyFace, count: int = 33) -> np.ndarray:
        return super().face_points(face, count) if isinstance(face, Face) else self.curves[face].points(4 * count)

    def distance(self, face: AnyFace, points: Array) -> Array:
        """For a hole, the measure is log(distance from the centre / radius), which is how u varies there."""
        if isinstance(face, Face):
            return super().distance(face, points)
        curve = self.curves[face]
        if curve is self.outline:
            return curve.envelope(points)
        assert isinstance(curve, Circle)
        return namespace(points).log(curve.squares(points)) / (2 * np.log(self.widths.max() / curve.radius))

    def _beyond(self, curve: Curve, points: np.ndarray) -> np.ndarray:
        slack = _SLACK * np.ptp(curve.bounds, axis=1).max()
        return ~curve.reaches(points, slack) if curve is self.outline else curve.reaches(points, -slack)

    def outside(self, points: np.ndarray) -> np.ndarray:
        beyond = [self._beyond(curve, points) for curve in self.curves.values()]
        return np.any(beyond if self.outline else [*beyond, super().outside(points)], axis=0)

    def holds(self, points: np.ndarray) -> np.ndarray:
        inside = [curve(points) == (curve is self.outline) for curve in self.curves.values()]
        return np.all([*inside, super().holds(points)], axis=0)

    def where_outside(self, point: np.ndarray) -> str:
        for k, hole in enumerate(self.holes):
            if self._beyond(hole, point[None])[0]:
                return f"in hole_{k}, outside the domain"
        return super().where_outside(point)

    def __str__(self) -> str:
        kind = "a box" if not self.outline else "a disc" if isinstance(self.outline, Circle) else "a polygon"
        return f"{kind}{f' with {len(self.holes)} hole(s)' if self.holes else ''}, with {super().__str__()}"
