"""Named sensors, which may read more than u at a point, and the common unit of their readings.

The statistical model measures all of an experiment's readings against one variation of u. So each kind of sensor gets a
scale that makes its readings about that large, and a noise of its own.
"""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from jhomog.errors import InputError, located, one_of
from jhomog.geometry.box import Box, Face
from jhomog.numerics.arrays import clipped, rms
from jhomog.problem.boundary import Condition
from jhomog.problem.sensors import Inflow, Probe, Sensor, Value, parse_sensor

_TRIAL_POINTS = 20_000
"""The number of points on which a sensor is first evaluated. The region of a mean must hold at least one of them."""


class Assigned(NamedTuple):
    """Named sensors, and the index of each reading's sensor. It represents a table with one row for each reading."""

    sensors: Mapping[str, Any]
    numbers: np.ndarray


class _EvenRule(NamedTuple):
    """A quadrature rule with equal weights. It shows where a sensor lies, but is too rough to compute a reading."""

    domain: Box

    @property
    def inside(self) -> tuple[np.ndarray, np.ndarray]:
        return (points := self.domain.interior(_TRIAL_POINTS)), np.ones(len(points))

    def on(self, face: Face) -> tuple[np.ndarray, np.ndarray]:
        return (points := self.domain.face_points(face)), np.ones(len(points))


@dataclass(frozen=True, eq=False)
class NamedSensors:
    """The named sensors of one experiment. Each array but `numbers` has one entry for each sensor.

    A reading y enters the model as level + (y - shift) / scale. The model's value for it is level + F(u - level) /
    scale, where F is the sensor's functional.

    Attributes:
        numbers: The index of each reading's sensor.
        places: The point that represents the sensor in maps.
        gains: The sensor's reading if u = 1 everywhere: 1 for a value or a mean, and 0 for a flux or a difference.
        roughness: The variance of the sensor's reading if u had independent errors of variance 1 at all points.
        reads_flux: Whether the sensor reads a flux, which is proportional to A.
    """

    names: tuple[str, ...]
    each: tuple[Sensor, ...]
    numbers: np.ndarray
    places: np.ndarray
    gains: np.ndarray
    roughness: np.ndarray
    reads_flux: np.ndarray
    shifts: np.ndarray
    scales: np.ndarray

    @classmethod
    def of(cls, given: Mapping[str, Any], domain: Box, faces: Sequence[Condition] | None = None) -> "NamedSensors":
        """Parse the sensors, with one reading for each. If `faces` are given, each inflow must name one of them."""
        if not given:
            raise InputError("there are no sensors. Name some, as in { T1 = [0.1] }.")
        sensors, probes = [], []
        for name, entry in given.items():
            with located(name):
                sensors.append(parse_sensor(entry, domain))
                probes.append(_trial(sensors[-1], domain, faces))
        weights = [np.zeros(1) if each.of_value is None else each.of_value for each in probes]
        gains, roughness = np.round([each.sum() for each in weights], 9), np.array([each @ each for each in weights])
        places, zeros = np.array([_middle(each.points) for each in probes]), np.zeros(len(probes))
        reads_flux = np.array([each.of_flux is not None for each in probes])
        names = tuple(map(str, given))
        return cls(names, tuple(sensors), np.arange(len(names)), places, gains, roughness, reads_flux, zeros, zeros + 1)

    @functools.cached_property
    def is_value(self) -> np.ndarray:
        return np.array([isinstance(each, Value) for each in self.each])

    @functools.cached_property
    def has_own_offset(self) -> np.ndarray:
        """Whether each sensor's offset is to be estimated."""
        return np.array([each.offset is None for each in self.each])

    @property
    def by_offsets(self) -> np.ndarray:
        """The derivatives (sensor, offset) of the readings by each sensor's own offset and then the experiment's."""
        is_own = self.has_own_offset
        return np.column_stack([np.eye(len(is_own))[:, is_own], self.gains / self.scales * ~is_own])

    @property
    def stated_offsets(self) -> np.ndarray:
        return np.array([each.offset or 0.0 for each in self.each])

    @property
    def are_plain(self) -> bool:
        """Whether every sensor reads u at a point and has no offset or noise of its own, so that points suffice."""
        return bool(self.is_value.all()) and all(each.offset == 0 and each.noise is None for each in self.each)

    def sigma(self, shared: np.ndarray | None) -> np.ndarray | None:
        """Return each reading's stated noise, or NaN. A uniform `shared` noise applies only to the first kind."""
        own = np.array([each.noise or np.nan for each in self.each])[self.numbers]
        if shared is not None:
            is_meant = (self.kinds == 0)[self.numbers] | (np.ptp(shared) > 0)  # A list has a noise for every reading.
            own = np.where(np.isnan(own) & is_meant, shared, own)
        return None if np.isnan(own).all() else own

    @functools.cached_property
    def kinds(self) -> np.ndarray:
        """The index of each sensor's kind. Sensors of u at a point have the index 0, if there are any."""
        order = dict.fromkeys(each.kind for each in sorted(self.each, key=lambda each: not isinstance(each, Value)))
        return np.array([list(order).index(each.kind) for each in self.each])

    def of_u(self, readings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the readings that are values or means of u, in two arrays.

        The first has those with a stated offset, less that offset. The second has those with an unknown offset, less
        their sensor's mean reading.
        """
        own, rest = self.has_own_offset[self.numbers], readings - self._bases(readings, 0.0)[self.numbers]
        is_like_u = (self.gains == 1)[self.numbers] & ~self.reads_flux[self.numbers]
        return rest[is_like_u & ~own], rest[is_like_u & own]

    def _bases(self, readings: np.ndarray, level: float) -> np.ndarray:
        """Return what each sensor would read if u = level. With an unknown offset, use the sensor's mean reading."""
        means = np.bincount(self.numbers, readings, len(self.each)) / np.bincount(
            self.numbers, None, len(self.each)
        ).clip(1)
        return np.where(self.has_own_offset, means, self.stated_offsets + self.gains * level)

    def in_units(self, readings: np.ndarray, level: float, variation: float) -> "NamedSensors":
        """Return a copy whose shifts and scales suit the readings. `level` includes the experiment's stated offset."""
        shifts, scales = self._bases(readings, level), np.ones(len(self.each))
        rest = readings - shifts[self.numbers]
        for kind in np.unique(self.kinds[self.numbers][~self.is_value[self.numbers]]):
            scales[self.kinds == kind] = rms(clipped(rest[self.kinds[self.numbers] == kind])) / variation or 1.0
        return replace(self, shifts=shifts, scales=scales)


def _trial(sensor: Sensor, domain: Box, faces: Sequence[Condition] | None) -> Probe:
    """Return the sensor's probe under an `_EvenRule`, and check that the sensor lies in the domain."""
    if not isinstance(sensor, Inflow):
        probe = sensor.probe(_EvenRule(domain))
        if probe.of_value is None and probe.of_flux is None:
            raise InputError("its probe reads neither u nor the flux.")
        return probe._replace(points=domain.rows(probe.points, "sensor")[0])
    if faces is None:
        return Probe(points := domain.interior(_TRIAL_POINTS)[:1], of_flux=points)
    real = {c.face.name: c for c in faces if not (domain.is_axis(c.face) or c.face.name in domain.open_faces)}
    points = real[one_of("face", sensor.face, real)].points(domain)
    return Probe(points, of_flux=points)


def _middle(points: np.ndarray) -> np.ndarray:
    return points[np.argmin(np.linalg.norm(points - points.mean(axis=0), axis=1))] if len(points) > 2 else points[0]
