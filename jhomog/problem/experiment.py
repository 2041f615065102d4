"""One experiment: as the user states it, and as it stands once checked against the box."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import numpy as np

from jhomog.errors import InputError, located, one_of
from jhomog.geometry.box import Box
from jhomog.numerics.arrays import Array, real_array, rms, tamed, tensor_points
from jhomog.problem.boundary import Condition, inflow_conditions, parse_boundary, value_conditions
from jhomog.problem.functions import Function, as_function, constant, finite_number, sample
from jhomog.problem.smoothness import is_smooth
from jhomog.problem.stations import Stations

_SOURCE_PROBES = {1: 1025, 2: 129, 3: 33}
"""Along each axis, by the dimension: where a source is checked."""


@dataclass(frozen=True, eq=False)
class Experiment:
    """Readings of u, with the source and the boundary that produced them.

    Args:
        points: The sensors, (n, d), or (n,) in 1D. A forward problem needs none.
        readings: u at the sensors, (n,) or (n, 1).
        source: f in -div(A grad u) = f: a number, a formula, or a callable such as `lambda x, y: x * y`.
        boundary: The value of u on the whole boundary, in the same forms. Or face by face, as in the problem file:
            `{"x_min": {"value": "unknown"}, "x_max": {"robin": {"h": 25, "ambient": 293}}, "default": {"flux": 0}}`.
        wells: Point sources, `[{"at": [3.0, 4.5], "rate": 0.006}]`. A positive rate injects.
        noise: The standard deviation of a reading: one number, or one for each reading. Estimated when absent.
        offset: A constant that the readings have on top of u: a number, or "unknown".
        name: A label for reports.
        unit: The unit of the readings, for reports. Nothing is converted.
    """

    points: Any = None
    readings: Any = None
    _: KW_ONLY
    source: Any = 0
    boundary: Any = 0
    wells: Sequence[Mapping[str, Any]] = ()
    noise: Any = None
    offset: float | str = 0
    name: str = ""
    unit: str = ""


@dataclass(frozen=True, eq=False)
class ExperimentSetup:
    """A checked experiment. `sigma` is None where the noise is to be estimated, and `offset` where it is."""

    domain: Box
    points: np.ndarray
    readings: np.ndarray
    source: Function
    faces: tuple[Condition, ...]
    well_points: np.ndarray
    well_rates: np.ndarray
    sigma: np.ndarray | None = None
    offset: float | None = 0.0
    ripple_filter: tuple[np.ndarray, np.ndarray] | None = None
    """(W, F), such that W F readings is the part of them that is put down to the fine scale."""
    units: tuple[float, float] | None = None
    """(level, variation), where they are those of other readings."""
    weights: np.ndarray = field(init=False)
    """The precision of each reading relative to a typical one."""

    def __post_init__(self) -> None:
        weights = np.ones(len(self.readings)) if self.sigma is None else np.median(self.sigma) / self.sigma
        object.__setattr__(self, "weights", weights)

    @classmethod
    def of(cls, experiment: Experiment, domain: Box) -> "ExperimentSetup":
        points, readings = _readings(experiment, domain)
        with located("source"):
            source = as_function(experiment.source, domain.dimension)
            sample("the source", source, _interior(domain))
        offset = experiment.offset
        unknown = isinstance(offset, str) and offset.strip().lower() == "unknown"
        with located("wells"):
            wells = _wells(experiment.wells, domain)
        return cls(
            domain,
            points,
            readings,
            source,
            parse_boundary(experiment.boundary, domain),
            *wells,
            sigma=_sigma(experiment.noise, len(readings)),
            offset=None if unknown else finite_number('offset, unless it is "unknown",', offset),
        )

    @property
    def floating(self) -> bool:
        """Whether fluxes alone bound the problem, so that it fixes u only up to a constant."""
        return all(face.kind == "flux" for face in self.faces)

    @property
    def unknown_values(self) -> list[str]:
        return list(dict.fromkeys(face.unknown for face in self.faces if face.unknown))

    @property
    def fixes_scale(self) -> bool:
        """Whether anything tells A from a multiple of A: a source, a flux, a Robin face or a well."""
        inflow = (
            np.any(each.inflow_terms(self.domain.face_points(each.face))) for each in inflow_conditions(self.faces)
        )
        return bool(self.well_rates.any() or np.any(self.source(_interior(self.domain))) or any(inflow))

    def ripple(self, readings: Array) -> Array:
        if self.ripple_filter is None:
            return 0.0
        waves, amounts = self.ripple_filter
        return ((readings - readings.mean()) @ amounts.T) @ waves.T

    @functools.cached_property
    def ripple_size(self) -> float:
        """In variations."""
        return rms(self.ripple(self.readings)) / self.variation

    def targets_of(self, readings: Array) -> Array:
        """Readings at these sensors, which may be traced, less a known offset and the ripple."""
        return readings - (self.offset or 0.0) - self.ripple(readings)

    @functools.cached_property
    def targets(self) -> np.ndarray:
        return self.targets_of(self.readings)

    @functools.cached_property
    def stations(self) -> Stations:
        return Stations.of(self.points, self.readings, self.sigma, self.domain.widths)

    @functools.cached_property
    def smooth_source(self) -> bool:
        return is_smooth(self.source, self.domain)

    @functools.cached_property
    def variation(self) -> float:
        """How much u varies: the unit for the noise, the networks and the boundary layer."""
        if self.units:
            return self.units[1]
        if not len(self.readings):
            return 1.0
        readings = tamed(self.readings)
        size, spread = np.abs(readings).max(), rms(readings - readings.mean())
        if spread > 1e-12 * size:
            return spread
        return float(np.abs(self.readings[0] - self.level) or size or 1.0)

    @functools.cached_property
    def level(self) -> float:
        """A typical value of u on the boundary. Solvers subtract it, so that 293.15 costs no digits."""
        if self.units:
            return self.units[0]
        known = [each for each in value_conditions(self.faces) if not each.unknown]
        known = known or [each for each in self.faces if each.kind == "robin"]
        if known:
            return float(np.mean([each.data(self.domain.face_points(each.face, 9)).mean() for each in known]))
        return float(tamed(self.targets).mean()) if len(self.readings) else 0.0

    def with_values(self, values: Mapping[str, float]) -> "ExperimentSetup":
        """This experiment with its unknown boundary values filled in."""
        faces = (Condition(c.face, "value", constant(values[c.unknown])) if c.unknown else c for c in self.faces)
        return replace(self, faces=tuple(faces))

    def with_readings(self, readings: Any) -> "ExperimentSetup":
        """This experiment with other readings at the same sensors. It keeps its units."""
        column = _column("readings", readings, len(self.points))
        return replace(self, readings=column, units=(self.level, self.variation))


def _interior(domain: Box) -> np.ndarray:
    return tensor_points([axis[1:-1] for axis in domain.axes(_SOURCE_PROBES[domain.dimension])])


def _column(what: str, values: Any, count: int) -> np.ndarray:
    column = real_array(what, values)
    if column.shape not in ((count,), (count, 1)):
        raise InputError(f"{what} has shape {column.shape} for {count} points. Give ({count},) or ({count}, 1).")
    column = column.reshape(count)
    if not np.isfinite(column).all():
        raise InputError(f"{what} is not finite at index {np.argmin(np.isfinite(column))}. Leave that reading out.")
    return column


def _readings(experiment: Experiment, domain: Box) -> tuple[np.ndarray, np.ndarray]:
    if experiment.points is None and experiment.readings is None:
        return np.zeros((0, domain.dimension)), np.zeros(0)
    if experiment.points is None or experiment.readings is None:
        raise InputError("give both points and readings, or neither.")
    points, _ = domain.rows(experiment.points, "sensor")
    return points, _column("readings", experiment.readings, len(points))


def _sigma(noise: Any, count: int) -> np.ndarray | None:
    if noise is None:
        return None
    sigma = np.atleast_1d(finite_number("noise", noise)) if np.ndim(noise) == 0 else _column("noise", noise, count)
    if (sigma <= 0).any():
        raise InputError(f"noise must be positive, not {sigma.min():g}. Leave it out to have it estimated.")
    return np.broadcast_to(sigma, count).copy() if count else None


def _wells(wells: Sequence[Mapping[str, Any]], domain: Box) -> tuple[np.ndarray, np.ndarray]:
    places, rates = [], []
    for well in wells:
        if not isinstance(well, Mapping) or len({one_of("key", key, ("at", "rate")) for key in well}) != 2:
            raise InputError("each well needs `at` and `rate`, as in { at = [3.0, 4.5], rate = 0.006 }.")
        place = np.atleast_1d(real_array("a well's coordinates", well["at"]))
        if place.shape != (domain.dimension,):
            raise InputError(f"a well is at {place.tolist()}. Give {domain.dimension} coordinate(s).")
        places.append(place)
        rates.append(finite_number("a well's rate", well["rate"]))
    active = np.array(rates) != 0
    return domain.rows(np.reshape(places, (-1, domain.dimension)), "well")[0][active], np.array(rates)[active]
