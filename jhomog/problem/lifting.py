"""The two halves of the hard constraint u = g + l N (equation 3.6 of the paper), for any value faces of a box."""

import math
from dataclasses import dataclass, replace

import numpy as np

from jhomog.arrays import Array, in_blocks, namespace, tensor_points
from jhomog.grid import row_products
from jhomog.problem.boundary import Face, edges_disagree, face_points, value_faces
from jhomog.problem.domain import Domain
from jhomog.problem.formula import Formula
from jhomog.problem.functions import Function, constant, sample

_TABLE_SIZES = {1: (1,), 2: (9, 17, 33, 65, 129, 257), 3: (9, 17, 33, 65)}


def envelope(unit_points: Array, fixed: Array) -> Array:
    """l at points (..., d) of [-1, 1]^d: zero on the faces where `fixed` (2d,) is 1, and positive inside."""
    result = 1.0
    for axis in range(unit_points.shape[-1]):
        z = unit_points[..., axis]
        result = result * (1 + fixed[2 * axis] * z) * (1 - fixed[2 * axis + 1] * z)
    return result


@dataclass(frozen=True, eq=False)
class Series:
    """A Chebyshev series on a face. It stands in for a Python callable, which can be neither traced nor stored."""

    domain: Domain
    coefficients: np.ndarray

    @classmethod
    def of(cls, function: Function, domain: Domain, face: int) -> "Series":
        """The interpolant of the least size that is exact to rounding, or of the largest size."""
        for size in _TABLE_SIZES[domain.dimension]:
            axes = [np.cos(np.linspace(np.pi, 0, size))] * domain.dimension
            axes[face // 2] = np.array([2.0 * (face % 2) - 1])
            values = sample("the boundary value", function, domain.from_unit(tensor_points(axes)))
            coefficients = values.reshape([len(axis) for axis in axes])
            for k, axis in enumerate(axes):
                inverse = np.linalg.inv(_chebyshev(axis, len(axis)))
                coefficients = np.moveaxis(np.tensordot(inverse, coefficients, (1, k)), 0, k)
            series = cls(domain, coefficients)
            if series.gap(function, face) <= 1e-13 * np.abs(values).max():
                break
        return series

    def gap(self, function: Function, face: int) -> float:
        points = face_points(self.domain, face, 200 if self.domain.dimension == 2 else 30)
        return float(np.abs(self(points) - function(points)).max())

    def __call__(self, points: Array) -> Array:
        def block(unit: Array) -> Array:
            factors = [_chebyshev(unit[:, k], size) for k, size in enumerate(self.coefficients.shape)]
            return row_products(factors) @ self.coefficients.ravel()

        return in_blocks(block, self.domain.to_unit(points), 2000)


def _chebyshev(z: Array, count: int) -> Array:
    """T_0 to T_(count - 1) at z, by T_(n + k) = 2 T_n T_k - T_(n - k), which takes few operations to trace."""
    xp = namespace(z)
    table = xp.stack([xp.ones_like(z), z], axis=1)
    while table.shape[1] < count:
        table = xp.concatenate([table, 2 * table[:, -1:] * table[:, 1:] - table[:, -2::-1]], axis=1)
    return table[:, :count]


@dataclass(frozen=True)
class Lifting:
    """g: a function on the box that takes the given values on the value faces, and is `level` if there are none.

    Faces that agree where they meet are blended by transfinite interpolation, which is as smooth as they are. With
    `jumps`, the blend is by inverse distance, which is singular at the edges but still exact on each face.
    """

    domain: Domain
    values: tuple[Formula | Series | None, ...]
    level: float
    jumps: bool

    @classmethod
    def of(cls, domain: Domain, faces: tuple[Face, ...], level: float, variation: float) -> "Lifting":
        values: list[Formula | Series | None] = [None] * len(faces)
        for index in value_faces(faces):
            data = faces[index].data
            values[index] = data if isinstance(data, Formula) else Series.of(data, domain, index)
        return cls(domain, tuple(values), level, edges_disagree(faces, domain, 1e-9 * variation + 1e-13 * abs(level)))

    @property
    def fixed(self) -> np.ndarray:
        return np.array([float(value is not None) for value in self.values])

    def with_constants(self, constants: dict[int, float]) -> "Lifting":
        values = (constant(constants[k]) if k in constants else value for k, value in enumerate(self.values))
        return replace(self, values=tuple(values))

    def __call__(self, points: Array) -> Array:
        """g - level at points (n, d)."""
        return self._by_distance(points) if self.jumps else self._transfinite(points, self.domain.dimension)

    def _transfinite(self, points: Array, axes: int) -> Array:
        """The blend of the faces across the first `axes` axes: each axis corrects what the earlier ones leave."""
        if axes == 0:
            return 0 * points[:, 0]
        result, z = self._transfinite(points, axes - 1), self.domain.to_unit(points)[:, axes - 1]
        ends = [(face, value) for face in (2 * axes - 2, 2 * axes - 1) if (value := self.values[face]) is not None]
        for face, value in ends:
            foot = self.domain.onto_face(points, face)
            share = 1.0 if len(ends) == 1 else (1 + z) / 2 if face % 2 else (1 - z) / 2
            result = result + share * (value(foot) - self.level - self._transfinite(foot, axes - 1))
        return result

    def _by_distance(self, points: Array) -> Array:
        unit = self.domain.to_unit(points)
        ends = {face: value for face, value in enumerate(self.values) if value is not None}
        distance = {face: 1 - (2 * (face % 2) - 1) * unit[:, face // 2] + 1e-15 for face in ends}
        weights = {face: math.prod(distance[other] for other in ends if other != face) for face in ends}
        total = sum(weights[f] * (value(self.domain.onto_face(points, f)) - self.level) for f, value in ends.items())
        return total / sum(weights.values())
