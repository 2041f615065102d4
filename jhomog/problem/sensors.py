"""What a sensor reads. Each kind is one object, which both engines use in the same way.

A reading is a linear functional of u and of its flux, taken at the same time. A sensor writes that functional as a sum
over points, which is its `Probe`. docs/extending.md shows how to write a new kind.
"""

import abc
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from jhomog.errors import InputError, one_of
from jhomog.geometry.box import Box, Face
from jhomog.numerics.arrays import finite_number
from jhomog.problem.formula import Formula
from jhomog.problem.unknowns import is_unknown

KEYS = ("at", "minus", "flux", "inflow", "mean", "offset", "noise")
"""The keys that describe a sensor."""
_PLACES = "at = [...], inflow = FACE or mean = true"


class Rule(Protocol):
    """The quadrature rules of an engine. Each is a pair of points (n, d) and their weights (n,)."""

    @property
    def inside(self) -> tuple[np.ndarray, np.ndarray]: ...

    def on(self, face: Face) -> tuple[np.ndarray, np.ndarray]: ...


class Probe(NamedTuple):
    """A reading as a weighted sum: that of `of_value` u + `of_flux` . A m grad u over the `points` (n, d).

    The weights `of_value` have the shape (n,), and `of_flux` (n, d). Either is None if the sensor does not use it.
    """

    points: np.ndarray
    of_value: np.ndarray | None = None
    of_flux: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Sensor(abc.ABC):
    """One instrument. Sensors of the same class are taken to have about the same noise.

    Attributes:
        offset: A constant that its readings have on top of the functional, or None if that is to be estimated.
        noise: The standard deviation of one of its readings, or None if that is the experiment's.
    """

    offset: float | None = field(default=0.0, kw_only=True)
    noise: float | None = field(default=None, kw_only=True)

    @abc.abstractmethod
    def probe(self, rule: Rule) -> Probe:
        """Return the sensor's functional as a weighted sum. A sensor that integrates takes its points from `rule`."""

    @property
    def kind(self) -> str:
        return type(self).__name__.lower()

    @property
    def regions(self) -> list[Formula]:
        """The regions whose edges a mesh should follow for this sensor."""
        return []


@dataclass(frozen=True, eq=False)
class Value(Sensor):
    """A sensor of u at a point."""

    at: np.ndarray

    def probe(self, rule: Rule) -> Probe:
        return Probe(self.at[None], of_value=np.ones(1))


@dataclass(frozen=True, eq=False)
class Difference(Sensor):
    """A sensor of u at the point `at` minus u at the point `minus`."""

    at: np.ndarray
    minus: np.ndarray

    def probe(self, rule: Rule) -> Probe:
        return Probe(np.stack([self.at, self.minus]), of_value=np.array([1.0, -1.0]))


@dataclass(frozen=True, eq=False)
class Flux(Sensor):
    """A sensor of the flux -A m grad u at a point, along one axis."""

    at: np.ndarray
    axis: int

    def probe(self, rule: Rule) -> Probe:
        return Probe(self.at[None], of_flux=-np.eye(len(self.at))[[self.axis]])


@dataclass(frozen=True, eq=False)
class Mean(Sensor):
    """A sensor of the mean of u over the domain, or over the part of it in which the formula `where` is nonzero."""

    where: Formula | None

    @property
    def regions(self) -> list[Formula]:
        return [self.where] if self.where else []

    def probe(self, rule: Rule) -> Probe:
        points, weights = rule.inside
        if not (within := (weights > 0) & (self.where is None or self.where(points) != 0)).any():
            raise InputError("the region of its mean holds no part of the domain, or is too small to find. Widen it.")
        return Probe(points[within], of_value=weights[within] / weights[within].sum())


@dataclass(frozen=True, eq=False)
class Inflow(Sensor):
    """A sensor of the total inflow through a face or a named part of the boundary.

    The mesh computes it from the balance of the equation, which is more accurate than a probe. Only the probe needs
    `side`, which is None unless the face is a side of a box.
    """

    face: str
    side: Face | None

    def probe(self, rule: Rule) -> Probe:
        assert self.side is not None
        points, weights = rule.on(self.side)
        return Probe(points, of_flux=np.outer(weights, self.side.sign * np.eye(points.shape[1])[self.side.axis]))


def parse_sensor(given: Any, domain: Box) -> Sensor:
    """Build a sensor from its position, or from a table with some of the `KEYS`. A Sensor is returned unchanged."""
    if isinstance(given, Sensor):
        return given
    keys = given if isinstance(given, Mapping) else {"at": given}
    for key in keys:
        one_of("key", key, KEYS)
    offset, noise = keys.get("offset", 0.0), keys.get("noise")
    offset = None if is_unknown(offset) else finite_number('the offset, unless it is "unknown",', offset)
    if noise is not None and (noise := finite_number("the noise", noise)) <= 0:
        raise InputError(f"the noise must be positive, not {noise:g}. Leave it out to have it estimated.")
    return replace(_of_kind(keys, domain), offset=offset, noise=noise)


def _of_kind(keys: Mapping[str, Any], domain: Box) -> Sensor:
    def place(key: str) -> np.ndarray:
        if len(rows := domain.rows(keys[key], "sensor")[0]) != 1:
            raise InputError(f"give one place, with {domain.dimension} coordinate(s).")
        return rows[0]

    match sorted(set(keys) - {"offset", "noise"}):
        case ["at"]:
            return Value(place("at"))
        case ["at", "flux"]:
            return Flux(place("at"), domain.names.index(one_of("axis", keys["flux"], domain.names)))
        case ["at", "minus"]:
            if np.array_equal(place("at"), place("minus")):
                raise InputError("`at` and `minus` are the same place, so it would read 0. Correct one of them.")
            return Difference(place("at"), place("minus"))
        case ["mean"] if keys["mean"] is True or isinstance(keys["mean"], str):
            return Mean(None if keys["mean"] is True else Formula.parse(keys["mean"], domain.names))
        case ["mean"]:
            raise InputError('a mean is over the whole domain, mean = true, or over a part, as in mean = "x < 0.5".')
        case ["inflow"] if isinstance(keys["inflow"], str):
            side = next((each for each in domain.sides if each.name == keys["inflow"] and domain.is_box), None)
            return Inflow(keys["inflow"], side)
        case ["inflow"]:
            raise InputError('an inflow names a face, as in inflow = "x_min".')
    raise InputError(f"give one place: {_PLACES}. Only `at` may have either `flux` or `minus` beside it.")
