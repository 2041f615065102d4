"""The box, its faces, and points in it. Every other domain is a part of a box, and extends this class."""

import math
import sys
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from jhomog.errors import InputError, one_of
from jhomog.numerics.arrays import Array, is_traced, namespace, real_array, tensor_points

AXES = ("x", "y", "z")
SLACK = 1e-6
"""How far outside the box a point may lie, as a share of its width. This allows for rounded coordinates."""
FAR = 1e4
"""How far an open domain is meshed beyond its bounds, as a multiple of its largest width."""
_FAR_IN_3D = 1000.0
"""The value of `FAR` in 3D. It is smaller because cells cost more there, and u decays faster."""


class Face(NamedTuple):
    """A side of the box. `sign` is its outward normal along the `axis`, and also its coordinate in [-1, 1]^d."""

    axis: int
    sign: int
    coordinate: str

    @property
    def name(self) -> str:
        return f"{self.coordinate}_{'max' if self.sign > 0 else 'min'}"

    @property
    def end(self) -> int:
        """The index of the face in an array that ascends along its axis: 0 or -1."""
        return -1 if self.sign > 0 else 0

    def with_axis(self, axes: Sequence[Any], own: Any) -> list[Any]:
        """Return one entry for each axis, with `own` in place of the entry for this face's axis."""
        return [own if axis == self.axis else entry for axis, entry in enumerate(axes)]

    def unit_axes(self, axes: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Project the axes of a grid in [-1, 1]^d onto this face."""
        return self.with_axis(axes, np.array([float(self.sign)]))

    def last_layer(self, axes: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Return the axes of the slice of a grid that is nearest to this face."""
        return self.with_axis(axes, axes[self.axis][[self.end]])

    def distance(self, unit_points: Array) -> Array:
        """Return the distance from this face of points (..., d) in [-1, 1]^d."""
        return 1 - self.sign * unit_points[..., self.axis]

    def meets(self, other: "Face") -> bool:
        return self.axis != other.axis


class NamedFace(NamedTuple):
    """A face that is not a side of the box, such as the rim of a hole."""

    name: str


AnyFace = Face | NamedFace


@dataclass(frozen=True)
class Box:
    """An interval, a rectangle or a cuboid.

    With a `symmetry`, "cylindrical" or "spherical", the first coordinate is r. The medium continues without end beyond
    the `open_faces`.
    """

    bounds: tuple[tuple[float, float], ...]
    symmetry: str = ""
    open_faces: tuple[str, ...] = ()
    is_box: ClassVar[bool] = True

    @classmethod
    def of(cls, box: Any) -> "Box":
        """Build a box from `(a, b)`, a list of such pairs, or a mapping of axis names to pairs."""
        if isinstance(box, Box):
            return box
        if isinstance(box, Mapping):
            names = sorted(one_of("axis", name, AXES) for name in box)
            if names != list(AXES[: len(names)]):
                raise InputError(f"the domain has {' and '.join(names)}. Give x; x and y; or x, y and z.")
            box = [box[name] for name in names]
        return cls.with_bounds(box)

    @classmethod
    def with_bounds(cls, bounds: Any, symmetry: str = "") -> "Box":
        pairs = np.atleast_2d(real_array("the domain's bounds", bounds))
        if pairs.ndim != 2 or pairs.shape[1] != 2 or not 1 <= len(pairs) <= 3:
            raise InputError("the domain must be one, two or three pairs [lower, upper], such as x = [0, 1].")
        box = cls(tuple((float(lower), float(upper)) for lower, upper in pairs), symmetry)
        for name, (lower, upper) in zip(box.names, pairs, strict=True):
            if not (np.isfinite([lower, upper]).all() and lower < upper):
                raise InputError(f"the domain has {name} = [{lower:g}, {upper:g}]. Give finite bounds, lower first.")
        return box

    @property
    def dimension(self) -> int:
        return len(self.bounds)

    @property
    def names(self) -> tuple[str, ...]:
        return (("r", "z") if self.symmetry else AXES)[: self.dimension]

    @property
    def sides(self) -> tuple[Face, ...]:
        return tuple(Face(axis, sign, name) for axis, name in enumerate(self.names) for sign in (-1, 1))

    @property
    def faces(self) -> tuple[AnyFace, ...]:
        return self.sides

    @property
    def has_envelope(self) -> bool:
        """Whether `distance` is defined for every face, so that an `envelope` can be built."""
        return True

    @property
    def radial_power(self) -> int:
        """The power of r in the volume element."""
        return {"": 0, "cylindrical": 1, "spherical": 2}[self.symmetry]

    def measure(self, points: np.ndarray) -> np.ndarray:
        """Return the volume element at points (n, d): 2 pi r in a cylinder, 4 pi r^2 in a sphere, and otherwise 1."""
        return max(2 * np.pi * self.radial_power, 1) * points[:, 0] ** self.radial_power

    def is_axis(self, face: AnyFace) -> bool:
        """Whether the face is r = 0, where nothing can flow in."""
        return face.name == "r_min" and self.lower[0] == 0

    def closed_at(self, names: Collection[str]) -> "Box":
        """Return the box with the named faces closed. If r_min stays open, the box is extended to r = 0."""
        still_open = [name for name in self.open_faces if name not in names]
        bounds = ((0.0, self.bounds[0][1]), *self.bounds[1:]) if "r_min" in still_open else self.bounds
        return replace(self, bounds=bounds, open_faces=tuple(name for name in still_open if name != "r_min"))

    def around(self, points: np.ndarray) -> "Box":
        """Return the box with its open faces moved outward far enough to include these points."""
        ends = np.column_stack([points.min(axis=0, initial=np.inf), points.max(axis=0, initial=-np.inf)])
        return self._opened(np.column_stack([np.minimum(ends[:, 0], self.lower), np.maximum(ends[:, 1], self.upper)]))

    def _opened(self, wider: np.ndarray) -> "Box":
        is_open = np.isin([face.name for face in self.sides], self.open_faces).reshape(-1, 2)
        return replace(self, bounds=tuple(map(tuple, np.where(is_open, wider, self.bounds).tolist())))

    @property
    def reach(self) -> "Box":
        """The box on which u is computed. It is this one, with any open faces moved far away."""
        if not self.open_faces:
            return self
        wider = self.bounds + (FAR if self.dimension < 3 else _FAR_IN_3D) * self.widths.max() * np.array([-1, 1])
        wider[0, 0] = 0.0 if self.symmetry else wider[0, 0]
        return replace(self._opened(wider), open_faces=())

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
        """Map points (n, d) to [-1, 1]^d."""
        return 2 * (points - self.lower[None]) / self.widths[None] - 1

    def from_unit(self, points: Array) -> Array:
        return ((1 - points) * self.lower[None] + (1 + points) * self.upper[None]) / 2

    def axes(self, count: int) -> tuple[np.ndarray, ...]:
        """Return `count` equally spaced values along each axis, the ends included."""
        return tuple(np.linspace(lower, upper, count) for lower, upper in self.bounds)

    def midpoints(self, count: int) -> np.ndarray:
        """Return the cell centres of a grid with `count` cells along each axis, less any outside the domain."""
        points = tensor_points([(axis[1:] + axis[:-1]) / 2 for axis in self.axes(count + 1)])
        return points[self.holds(points)]

    def interior(self, count: int) -> np.ndarray:
        """Scatter about `count` points over the box, and return those in the domain.

        The points form no grid, so that even a thin layer contains some.
        """
        steps = np.sqrt([2.0, 3.0, 5.0])[None, : self.dimension]
        points = self.from_unit(2 * (np.arange(1, count)[:, None] * steps % 1) - 1)
        return points[self.holds(points)]

    def face_points(self, face: AnyFace, count: int = 33) -> np.ndarray:
        assert isinstance(face, Face)
        return tensor_points(face.last_layer(self.axes(count)))

    def onto_face(self, points: Array, face: AnyFace) -> Array:
        """Project points (n, d) onto a face if it is a side of the box, and otherwise return them unchanged."""
        if not isinstance(face, Face):
            return points
        across = np.arange(self.dimension)[None] == face.axis
        return namespace(points).where(across, self.bounds[face.axis][face.end], points)

    def distance(self, face: AnyFace, points: Array) -> Array:
        """Return a smooth measure of the distance of points (n, d) from a face. It is about 1 in the middle."""
        assert isinstance(face, Face)
        return face.distance(self.to_unit(points))

    def envelope(self, points: Array, faces: Iterable[AnyFace]) -> Array:
        """Evaluate at points (n, d) a smooth function that is zero on the given faces and positive inside."""
        ones = namespace(points).ones_like(points[:, 0])
        return math.prod((self.distance(face, points) for face in faces), start=ones)

    def outside(self, points: np.ndarray) -> np.ndarray:
        """Return a mask of the points that lie outside the domain by more than rounding explains."""
        return ~self._within(points, SLACK * self.widths)

    def holds(self, points: np.ndarray) -> np.ndarray:
        return self._within(points, 1e-12 * self.widths)

    def _within(self, points: np.ndarray, slack: np.ndarray) -> np.ndarray:
        reach = self.reach
        return np.all((points >= reach.lower - slack) & (points <= reach.upper + slack), axis=1)

    def rows(self, points: Any, what: str = "point", traceable: bool = False) -> tuple[Array, bool]:
        """Check that points lie in the domain. Return them as rows (n, d), and whether a single one was given.

        If `traceable` is set, points that JAX is tracing are accepted too, and only their shape is checked.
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
        return np.clip(values, self.reach.lower, self.reach.upper) if self.is_box else values, single

    def complaint(self, points: np.ndarray, outside: np.ndarray, subject: str) -> str:
        more = f", as do {outside.sum() - 1} more" if outside.sum() > 1 else ""
        point = points[np.argmax(outside)]
        return (
            f"{subject} at {self.describe(point)} lies {self.where_outside(point)} ({self}){more}. "
            "Check the coordinates and their units, or widen the domain."
        )

    def where_outside(self, point: np.ndarray) -> str:
        return "outside the domain"

    def describe(self, point: np.ndarray) -> str:
        return describe(point, self.names)

    def __str__(self) -> str:
        ranges = [f"{name} in [{a:.8g}, {b:.8g}]" for name, (a, b) in zip(self.names, self.bounds, strict=True)]
        return ", ".join(filter(None, [*ranges, self.symmetry, "open" if self.open_faces else ""]))


def describe(point: np.ndarray, names: Sequence[str] = AXES) -> str:
    return ", ".join(f"{name} = {value:.8g}" for name, value in zip(names, point, strict=False))
