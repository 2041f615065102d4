"""One experiment: as the user states it, and as it stands once checked against the box."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import numpy as np

from jhomog.arrays import real_array, rms, tensor_points
from jhomog.errors import InputError, located, one_of
from jhomog.problem.boundary import Face, face_points, parse_boundary, value_faces
from jhomog.problem.domain import Domain
from jhomog.problem.functions import Function, as_function, constant, finite_number, sample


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
class Setup:
    """A checked experiment. `sigma` is None where the noise is to be estimated, and `offset` where it is."""

    domain: Domain
    points: np.ndarray
    readings: np.ndarray
    source: Function
    faces: tuple[Face, ...]
    well_points: np.ndarray
    well_rates: np.ndarray
    sigma: np.ndarray | None = None
    offset: float | None = 0.0
    ripple: np.ndarray | float = 0.0
    """The part of the readings that has been put down to the fine scale."""
    weights: np.ndarray = field(init=False)
    """The precision of each reading relative to a typical one."""

    def __post_init__(self) -> None:
        weights = np.ones(len(self.readings)) if self.sigma is None else np.median(self.sigma) / self.sigma
        object.__setattr__(self, "weights", weights)

    @classmethod
    def of(cls, experiment: Experiment, domain: Domain) -> "Setup":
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
            np.any(face.inflow_terms(face_points(self.domain, index)))
            for index, face in enumerate(self.faces)
            if face.kind != "value"
        )
        return bool(self.well_rates.any() or np.any(self.source(_interior(self.domain))) or any(inflow))

    @property
    def targets(self) -> np.ndarray:
        """The readings less a known offset and the ripple."""
        return self.readings - (self.offset or 0.0) - self.ripple

    @property
    def variation(self) -> float:
        """How much u varies: the unit for the noise, the networks and the boundary layer."""
        if not len(self.readings):
            return 1.0
        size = np.abs(self.readings).max()
        spread = rms(self.readings - self.readings.mean())
        if spread > 1e-12 * size:
            return spread
        return float(np.abs(self.readings[0] - self.level) or size or 1.0)

    @property
    def level(self) -> float:
        """A typical value of u on the boundary. Solvers subtract it, so that 293.15 costs no digits."""
        known = [i for i in value_faces(self.faces) if not self.faces[i].unknown]
        known = known or [i for i, face in enumerate(self.faces) if face.kind == "robin"]
        if known:
            return float(np.mean([self.faces[i].data(face_points(self.domain, i, 9)).mean() for i in known]))
        return float(self.targets.mean()) if len(self.readings) else 0.0

    def with_values(self, values: Mapping[str, float]) -> "Setup":
        """This experiment with its unknown boundary values filled in."""
        faces = tuple(Face("value", constant(values[face.unknown])) if face.unknown else face for face in self.faces)
        return replace(self, faces=faces)


def _interior(domain: Domain) -> np.ndarray:
    return tensor_points([axis[1:-1] for axis in domain.axes((1025, 129, 33)[domain.dimension - 1])])


def _column(what: str, values: Any, count: int) -> np.ndarray:
    column = real_array(what, values)
    if column.shape not in ((count,), (count, 1)):
        raise InputError(f"{what} has shape {column.shape} for {count} points. Give ({count},) or ({count}, 1).")
    column = column.reshape(count)
    if not np.isfinite(column).all():
        raise InputError(f"{what} is not finite at index {np.argmin(np.isfinite(column))}. Leave that reading out.")
    return column


def _readings(experiment: Experiment, domain: Domain) -> tuple[np.ndarray, np.ndarray]:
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


def _wells(wells: Sequence[Mapping[str, Any]], domain: Domain) -> tuple[np.ndarray, np.ndarray]:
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
