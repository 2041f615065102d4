"""The box, its faces, and points in it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from jhomog.arrays import Array, namespace, real_array, tensor_points
from jhomog.errors import InputError, one_of

AXES = ("x", "y", "z")
SLACK = 1e-6
"""How far outside the box a point may lie, as a share of its width: rounded coordinates land there."""


@dataclass(frozen=True)
class Domain:
    """A box. Face `2 * axis + side` is the lower (side 0) or upper (side 1) end of an axis."""

    bounds: tuple[tuple[float, float], ...]

    @classmethod
    def of(cls, box: Any) -> "Domain":
        """From `(a, b)`, a list of such pairs, or a mapping of axis names to pairs."""
        if isinstance(box, Domain):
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
    def face_names(self) -> tuple[str, ...]:
        return tuple(f"{name}_{end}" for name in self.names for end in ("min", "max"))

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

    def onto_face(self, points: Array, face: int) -> Array:
        """Points (n, d) moved straight onto a face."""
        axis, side = divmod(face, 2)
        return namespace(points).where(np.arange(self.dimension)[None] == axis, self.bounds[axis][side], points)

    def outside(self, points: np.ndarray) -> np.ndarray:
        return ~np.all(np.abs(self.to_unit(points)) <= 1 + 2 * SLACK, axis=1)

    def rows(self, points: Any, what: str = "point") -> tuple[Array, bool]:
        """Points as rows (n, d), and whether a single point was given. Concrete points must lie in the box."""
        traced = namespace(points) is not np
        values = points if traced else real_array(f"the {what}s", points)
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
