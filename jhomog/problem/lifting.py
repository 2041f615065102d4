"""The functions g and l of the hard constraint u = g + l N (equation 3.6 of the paper), for any value faces."""

import math
from dataclasses import dataclass, replace

from jhomog.geometry.box import AnyFace, Box, Face
from jhomog.geometry.series import Series
from jhomog.numerics.arrays import Array
from jhomog.problem.boundary import Condition, edges_disagree
from jhomog.problem.formula import Formula
from jhomog.problem.functions import constant, sample

_SERIES_SIZES = {1: (1,), 2: (9, 17, 33, 65, 129, 257), 3: (9, 17, 33, 65)}


@dataclass(frozen=True)
class Lifting:
    """The function g, which takes the given values on the value faces, and equals `level` if there are none.

    `values` has an entry for each of the domain's faces. On a box, faces that agree where they meet are blended by
    transfinite interpolation, which is as smooth as their values. If they disagree (`jumps`), or if the domain is not a
    box, they are blended by inverse distance. That blend is singular at the edges, but still exact on each face.
    """

    domain: Box
    values: tuple[Formula | Series | None, ...]
    level: float
    jumps: bool

    @classmethod
    def of(cls, domain: Box, conditions: tuple[Condition, ...], level: float, variation: float) -> "Lifting":
        values = tuple(_traceable(each, domain) if each.kind == "value" else None for each in conditions)
        return cls(domain, values, level, edges_disagree(conditions, domain, 1e-9 * variation + 1e-13 * abs(level)))

    @property
    def fixed(self) -> dict[AnyFace, Formula | Series]:
        """The value faces, with their values."""
        return {face: value for face, value in zip(self.domain.faces, self.values, strict=True) if value is not None}

    def with_constants(self, constants: dict[AnyFace, float]) -> "Lifting":
        pairs = zip(self.domain.faces, self.values, strict=True)
        return replace(self, values=tuple(constant(constants[f]) if f in constants else value for f, value in pairs))

    def envelope(self, points: Array) -> Array:
        """Return l, which vanishes on the value faces, at points (n, d)."""
        return self.domain.envelope(points, self.fixed)

    def __call__(self, points: Array) -> Array:
        """Return g - level at points (n, d)."""
        return (
            self._by_distance(points)
            if self.fixed and (self.jumps or not self.domain.is_box)
            else self._transfinite(points, self.domain.dimension)
        )

    def _transfinite(self, points: Array, axes: int) -> Array:
        """Blend the faces across the first `axes` axes. Each axis corrects the error that the earlier ones leave."""
        if axes == 0:
            return 0 * points[:, 0]
        result, unit = self._transfinite(points, axes - 1), self.domain.to_unit(points)
        ends = {face: value for face, value in self.fixed.items() if isinstance(face, Face) and face.axis == axes - 1}
        for face, value in ends.items():
            foot = self.domain.onto_face(points, face)
            share = 1.0 if len(ends) == 1 else 1 - face.distance(unit) / 2
            result = result + share * (value(foot) - self.level - self._transfinite(foot, axes - 1))
        return result

    def _by_distance(self, points: Array) -> Array:
        ends = self.fixed
        distance = {face: self.domain.distance(face, points) + 1e-15 for face in ends}
        weights = {face: math.prod(distance[other] for other in ends if other != face) for face in ends}
        total = sum(weights[f] * (value(self.domain.onto_face(points, f)) - self.level) for f, value in ends.items())
        return total / sum(weights.values())


def _traceable(condition: Condition, domain: Box) -> Formula | Series:
    """A face's values in a form that JAX can trace and a fit can store."""
    if isinstance(condition.data, Formula):
        return condition.data

    def on_face(points: Array) -> Array:
        return sample("the boundary value", condition.data, domain.onto_face(points, condition.face))

    along = [axis for axis in range(domain.dimension) if axis != getattr(condition.face, "axis", None)]
    return Series.of(on_face, domain, along, _SERIES_SIZES[1 + len(along)])[0]
