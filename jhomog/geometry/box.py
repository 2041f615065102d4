"""The box, its faces, and points in it."""

import math
import sys
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jhomog.errors import InputError, one_of
from jhomog.numerics.arrays import Array, is_traced, namespace, real_array, tensor_points

AXES = ("x", "y", "z")
SLACK = 1e-6
"""How far outside the box a point may lie, as a share of its width: rounded coordinates land there."""


class Face(NamedTuple):
    """One end of an axis. `sign` is the outward normal along it, and so also the face's place in [-1, 1]^d."""

    axis: int
    sign: int

    @property
    def name(self) -> str:
        return f"{AXES[self.axis]}_{'max' if self.sign > 0 else 'min'}"

    @property
    def end(self) -> int:
        """The face's index among values that rise along its axis."""
        return -1 if self.sign > 0 else 0

    def with_axis(self, axes: Sequence[Any], own: Any) -> list[Any]:
        """An entry for each axis, with `own` in place of the one across this face."""
        return [own if axis == self.axis else entry for axis, entry in enumerate(axes)]

    def unit_axes(self, axes: Sequence[np.ndarray]) -> list[np.ndarray]:
        """The axes of a grid in [-1, 1]^d, moved onto this face."""
        return self.with_axis(axes, np.array([float(self.sign)]))

    def last_layer(self, axes: Sequence[np.ndarray]) -> list[np.ndarray]:
        """The axes of the part of a grid that is nearest this face."""
        return self.with_axis(axes, axes[self.axis][[self.end]])

    def distance(self, unit_points: Array) -> Array:
        """From points (..., d) of [-1, 1]^d."""
        return 1 - self.sign * unit_points[..., self.axis]

    def meets(self, other: "Face") -> bool:
        return self.axis != other.axis


@dataclass(frozen=True)
class Box:
    """An interval, a rectangle or a cuboid."""

    bounds: tuple[tuple[float, float], ...]

    @classmethod
    def of(cls, box: Any) -> "Box":
        """From `(a, b)`, a list of such pairs, or a mapping of axis names to pairs."""
        if isinstance(box, Box):
            return box
        if isinstance(box, Mapping):
            names = sorted(one_of("axis", name, AXES) for name in box)
            if names != list(AXES[: len(names)]):
                raise InputError(f"the domain has {' and '.join(names)}. Give x; x and y; or x, y and z.")
            box = [box[name] for name in names]
        pairs = np.atleast_2d(real_array("the domain's bounds", box))
        if pairs.ndim != 2 or pairs.shape[1] != 2 or not 1 <= len(pairs) <= 3:
            raise InputError("the domain must be one, two or three pairs [lower, upper], such as x = [0, 1].")
        for name, (lower, upper) in zip(AXES, pairs, strict=False):
            if not (np.isfinite([lower, upper]).all() and lower < upper):
                raise InputError(f"the domain has {name} = [{lower:g}, {upper:g}]. Give finite bounds, lower first.")
        return cls(tuple((float(lower), float(upper)) for lower, upper in pairs))

    @property
    def dimension(self) -> int:
        return len(self.bounds)

    @property
    def names(self) -> tuple[str, ...]:
        return AXES[: self.dimension]

    @property
    def faces(self) -> tuple[Face, ...]:
        return tuple(Face(axis, sign) for axis in range(self.dimension) for sign in (-1, 1))

    @property
    def face_names(self) -> tuple[str, ...]:
        return tuple(face.name for face in self.faces)

    @property
    def lower(self) -> np.ndarray:
        return np.array(self.bounds)[:, 0]

    @property
    def upper(self) -> np.ndarray:
        return np.array(self.bounds)[:, 1]

    @property
    def widths(self) -> np.ndarray:
        return self.upper - self.lower

    def to_unit(self, points: Array) -> Array:
        """Points (n, d) mapped to [-1, 1]^d."""
        return 2 * (points - self.lower[None]) / self.widths[None] - 1

    def from_unit(self, points: Array) -> Array:
        return ((1 - points) * self.lower[None] + (1 + points) * self.upper[None]) / 2

    def axes(self, count: int) -> tuple[np.ndarray, ...]:
        """`count` equally spaced values along each axis, the ends included."""
        return tuple(np.linspace(lower, upper, count) for lower, upper in self.bounds)

    def midpoints(self, count: int) -> np.ndarray:
        return tensor_points([(axis[1:] + axis[:-1]) / 2 for axis in self.axes(count + 1)])

    def face_points(self, face: Face, count: int = 33) -> np.ndarray:
        return tensor_points(face.last_layer(self.axes(count)))

    def onto_face(self, points: Array, face: Face) -> Array:
        """Points (n, d) moved straight onto a face."""
        across = np.arange(self.dimension)[None] == face.axis
        return namespace(points).where(across, self.bounds[face.axis][face.end], points)

    def envelope(self, points: Array, faces: Iterable[Face]) -> Array:
        """A smooth function of points (n, d) that is zero on the given faces, and positive inside."""
        unit = self.to_unit(points)
        return math.prod((face.distance(unit) for face in faces), start=namespace(unit).ones_like(unit[:, 0]))

    def outside(self, points: np.ndarray) -> np.ndarray:
        return ~np.all(np.abs(self.to_unit(points)) <= 1 + 2 * SLACK, axis=1)

    def rows(self, points: Any, what: str = "point", traceable: bool = False) -> tuple[Array, bool]:
        """Points as rows (n, d), and whether a single point was given. They must lie in the box.

        A `traceable` caller also takes points that JAX is tracing, whose place cannot be checked.
        """
        traced = traceable and is_traced(points)
        values = sys.modules["jax"].numpy.asarray(points) if traced else real_array(f"the {what}s", points)
        d = self.dimension
        single = values.shape == (d,) or (d == 1 and values.ndim == 0)
        if not (single or (d == 1 and values.ndim == 1) or (values.ndim == 2 and values.shape[1] == d)):
            expected = "(n,) or (n, 1)" if d == 1 else f"(n, {d}), or ({d},) for one"
            raise InputError(f"the {what}s have shape {values.shape}. In {d}D give shape {expected}.")
        values = values.reshape(-1, d)
        if traced:
            return values, single
        outside = self.outside(values)
        if outside.any():
            raise InputError(self.complaint(values, outside, f"{what} {np.argmax(outside)}"))
        return np.clip(values, self.lower, self.upper), single

    def complaint(self, points: np.ndarray, outside: np.ndarray, subject: str) -> str:
        more = f", as do {outside.sum() - 1} more" if outside.sum() > 1 else ""
        return (
            f"{subject} at {describe(points[np.argmax(outside)])} lies outside the domain ({self}){more}. "
            "Check the units of the coordinates, or widen the domain."
        )

    def __str__(self) -> str:
        return ", ".join(f"{name} in [{a:.8g}, {b:.8g}]" for name, (a, b) in zip(AXES, self.bounds, strict=False))


def describe(point: np.ndarray) -> str:
    return ", ".join(f"{name} = {value:.8g}" for name, value in zip(AXES, point, strict=False))
