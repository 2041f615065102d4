"""One experiment: as the user states it, and as it stands once checked against the domain."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import numpy as np

from jhomog.errors import InputError, located, one_of
from jhomog.geometry.box import Box
from jhomog.numerics.arrays import Array, real_array, rms, tamed, tensor_points
from jhomog.problem.boundary import Condition, inflow_conditions, parse_boundary, value_conditions, with_far_faces
from jhomog.problem.formula import Formula
from jhomog.problem.functions import Function, constant, finite_number, sample
from jhomog.problem.smoothness import is_smooth
from jhomog.problem.sources import Exchange, parse_exchanges, parse_wells
from jhomog.problem.stations import Stations
from jhomog.problem.unknowns import Scope, is_unknown

_SOURCE_PROBES = {1: 1025, 2: 129, 3: 33}
"""Along each axis, by the dimension: where a source is checked."""


class _Unstated(int):
    """The default of `boundary`. It is 0, but a fit can tell that nobody said so."""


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
        exchange: An inflow h (ambient - u) throughout, `{"h": 12, "ambient": 20}`, or with `"along": points` along a
            line. Or a list of them.
        errors: "auto" lets the evidence choose the error model, and "independent" is plain least squares.

    A source, a flux, an h, an ambient and a rate may be "unknown", and a formula may use the problem's parameters.
    """

    points: Any = None
    readings: Any = None
    _: KW_ONLY
    source: Any = 0
    boundary: Any = _Unstated(0)
    wells: Sequence[Mapping[str, Any]] = ()
    noise: Any = None
    offset: float | str = 0
    name: str = ""
    unit: str = ""
    exchange: Any = None
    errors: str = "auto"


@dataclass(frozen=True, eq=False)
class ExperimentSetup:
    """A checked experiment. `sigma` is None where the noise is to be estimated, and `offset` where it is."""

    domain: Box
    points: np.ndarray
    readings: np.ndarray
    source: Function
    faces: tuple[Condition, ...]
    well_points: np.ndarray
    rates: tuple[Formula, ...]
    exchanges: tuple[Exchange, ...] = ()
    boundary_stated: bool = True
    independent: bool = False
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
    def of(cls, experiment: Experiment, scope: Scope) -> "ExperimentSetup":
        domain, interior = scope.domain, _interior(scope.domain)
        points, readings = _readings(experiment, domain)
        with located("source"):
            source = scope.function(experiment.source, "source", "source")
            sample("the source", source, interior)
        with located("wells"):
            wells = parse_wells(experiment.wells, scope)
        exchanges = parse_exchanges(experiment.exchange, scope, interior)
        faces = parse_boundary(experiment.boundary, scope)
        given = experiment.offset
        offset = None if is_unknown(given) else finite_number('offset, unless it is "unknown",', given)
        if domain.open_faces:
            faces = with_far_faces(faces, domain, _leaks_far_away(domain, source, exchanges))
            held = any(each.face.name in domain.open_faces for each in value_conditions(faces))
            if held and len(wells[0]) and not exchanges and domain.dimension + domain.radial_power < 3:
                offset = None  # A well's u grows without end, so its level would depend on how far "far" is.
        return cls(
            domain,
            points,
            readings,
            source,
            faces,
            *wells,
            exchanges,
            boundary_stated=not isinstance(experiment.boundary, _Unstated),
            independent=one_of("kind of errors", experiment.errors, ("auto", "independent")) == "independent",
            sigma=_sigma(experiment.noise, len(readings)),
            offset=offset,
        )

    @property
    def well_rates(self) -> np.ndarray:
        return np.array([rate.number for rate in self.rates])

    @property
    def functions(self) -> list[Function]:
        of_faces = [part for each in self.faces for part in (each.data, each.transfer)]
        return [
            self.source,
            *self.rates,
            *of_faces,
            *(part for e in self.exchanges for part in (e.transfer, e.ambient)),
        ]

    @property
    def has_parts(self) -> bool:
        return any(each.where is not None for each in self.faces)

    @property
    def floating(self) -> bool:
        """Whether fluxes alone bound the problem, so that it fixes u only up to a constant."""
        return all(face.kind == "flux" for face in self.faces) and not self.exchanges

    @property
    def unknown_values(self) -> list[str]:
        return list(dict.fromkeys(face.unknown for face in self.faces if face.unknown))

    @property
    def fixes_scale(self) -> bool:
        """Whether a stated source, flux, h or well tells A from a multiple of A."""
        interior = _interior(self.domain)
        terms = [(self.source, interior), *((rate, interior[:1]) for rate in self.rates)]
        terms += [(each.transfer, each.samples(interior)) for each in self.exchanges]
        for each in inflow_conditions(self.faces):
            terms.append((each.transfer if each.kind == "robin" else each.data, each.points(self.domain)))
        return any(function.text != "unknown" and np.any(function(points)) for function, points in terms)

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
        return Stations.of(self.points, self.readings, self.sigma, self.domain.widths, self.independent)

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
        levels = [each.data(each.points(self.domain, 9)).mean() for each in known if each.data.text != "unknown"]
        ambients = [each for each in self.exchanges if each.ambient.text != "unknown"]
        if levels := levels or [each.ambient(each.samples(_interior(self.domain))).mean() for each in ambients]:
            return float(np.mean(levels))
        return float(tamed(self.targets).mean()) if len(self.readings) else 0.0

    def with_values(self, values: Mapping[str, float]) -> "ExperimentSetup":
        """This experiment with its unknown boundary values filled in."""
        faces = (replace(c, data=constant(values[c.unknown]), unknown=None) if c.unknown else c for c in self.faces)
        return replace(self, faces=tuple(faces))

    def with_parameters(self, values: Mapping[str, float]) -> "ExperimentSetup":
        """This experiment with these values in its formulas. It keeps its units, and is the same if it uses none."""
        if not any(function.parameters for function in self.functions):
            return self
        return replace(
            self,
            source=self.source.bound(values),
            faces=tuple(each.with_parameters(values) for each in self.faces),
            rates=tuple(rate.bound(values) for rate in self.rates),
            exchanges=tuple(each.with_parameters(values) for each in self.exchanges),
            units=(self.level, self.variation),
        )

    def with_readings(self, readings: Any) -> "ExperimentSetup":
        """This experiment with other readings at the same sensors. It keeps its units."""
        column = _column("readings", readings, len(self.points))
        return replace(self, readings=column, units=(self.level, self.variation))


def _interior(domain: Box) -> np.ndarray:
    count = _SOURCE_PROBES[domain.dimension]
    if domain.is_box:
        return tensor_points([axis[1:-1] for axis in domain.axes(count)])
    return domain.interior(count**domain.dimension)


def _leaks_far_away(domain: Box, source: Function, exchanges: tuple[Exchange, ...]) -> bool:
    """Whether an open medium has an exchange out there, without which it may have no source there."""
    far = np.concatenate([domain.reach.face_points(f, 3) for f in domain.sides if f.name in domain.open_faces])
    leaks = any(each.along is None and np.any(each.transfer(far)) for each in exchanges)
    sizes = np.abs(np.nan_to_num(source(far))).max(), np.abs(source(_interior(domain))).max()
    if not leaks and sizes[0] > 1e-9 * sizes[1]:
        raise InputError(
            "the source goes on without end in an open domain, so there is no steady state. Confine it, as in "
            'source = "5 * (abs(x) < 10)", or add an exchange.'
        )
    return leaks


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
