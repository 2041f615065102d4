"""One experiment after it has been checked against the domain, in the form that the engines use."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jhomog.geometry.box import Box
from jhomog.numerics.arrays import Array, clipped, rms, tensor_points
from jhomog.problem.boundary import ZERO, Condition, inflow_conditions, value_conditions
from jhomog.problem.exchange import Exchange
from jhomog.problem.experiment import column_of
from jhomog.problem.functions import Function, constant, number_of, varies_in_time
from jhomog.problem.named_sensors import NamedSensors
from jhomog.problem.nonlinear import Around, Factor, Nonlinear
from jhomog.problem.sensor_groups import SensorGroups
from jhomog.problem.smoothness import is_smooth
from jhomog.problem.terms import Term
from jhomog.problem.timeline import Drive, Drives, Timeline

_SOURCE_PROBES = {1: 1025, 2: 129, 3: 33}
"""The number of points along each axis at which a source is checked, by the dimension."""
_DRIVE_PROBES = 600
"""The number of points in the domain at which a source is followed over time."""


@dataclass(frozen=True, eq=False)
class ExperimentSetup:
    """A checked experiment. `sigma` (the stated noise) and `offset` are None if they are to be estimated."""

    domain: Box
    points: np.ndarray
    readings: np.ndarray
    terms: tuple[Term, ...]
    """The source comes first. The storage is not among them, because all experiments share it."""
    faces: tuple[Condition, ...]
    well_points: np.ndarray
    rates: tuple[Function, ...]
    factor: Factor | None = None
    boundary_stated: bool = True
    independent: bool = False
    sigma: np.ndarray | None = None
    offset: float | None = 0.0
    times: np.ndarray | None = None
    """The time of each reading, or None in a steady state."""
    initial: Function | None = ZERO
    """The value of u at t = 0, or None for a start from the steady state."""
    ripple_filter: tuple[np.ndarray, np.ndarray] | None = None
    """Matrices (W, F), such that W F times the centred readings is the ripple that is subtracted from them."""
    units: tuple[float, float] | None = None
    """A fixed (level, variation), or None if these are to be computed from this experiment."""
    sensors: NamedSensors | None = None
    """The named sensors, or None if every reading is the value of u at its point."""
    has_loss: bool = False
    """Whether a term acts on u itself, which fixes its level."""
    has_flow: bool = False
    """Whether a term acts on grad u, which makes the equation unsymmetric."""

    @property
    def unsolvable(self) -> str:
        """Why neither engine can solve this combination of terms, or an empty string."""
        if self.has_flow and self.domain.open_faces:
            return "a flow or a `term` needs a bounded domain. Drop open = true, and state the faces."
        if self.has_flow and self.floating:
            return "with a flow, fluxes alone do not determine u. Give one face a value or `robin`."
        if self.factor and self.has_free_level:
            return "the factor depends on u, and nothing here fixes the level of u. Give one face a value."
        if self.is_transient and self.beyond_mesh:
            return f"{self.beyond_mesh} can only be solved in a steady state. Drop it, or the storage."
        adds_values = self.sensors and not np.all(self.sensors.is_value | self.sensors.reads_flux)
        if self.factor and self.is_transient and adds_values:
            return "in time, a factor allows sensors of u at a point and of fluxes, but no mean or difference."
        return ""

    @property
    def source(self) -> Function:
        return self.terms[0].functions[0]

    @property
    def exchanges(self) -> list[Exchange]:
        return [each for each in self.terms if isinstance(each, Exchange)]

    @property
    def lines(self) -> list[np.ndarray]:
        """The lines on which any of the terms act."""
        return [each.along for each in self.terms if each.along is not None]

    @property
    def beyond_mesh(self) -> str:
        """The name of whatever keeps the equation from being linear after Kirchhoff's transform, or ""."""
        if any(isinstance(each, Nonlinear) for each in self.terms):
            return "a `term` that is a function of u"
        acts_on_u = self.has_loss or self.has_flow or any(each.kind == "robin" for each in self.faces)
        return "a `factor` beside an exchange, a Robin face or advection" if self.factor and acts_on_u else ""

    def linearized(self, around: Around) -> "ExperimentSetup":
        """Return a copy in which the mesh linearizes the nonlinear terms around the u that `around` gives."""
        terms = tuple(replace(each, around=around) if isinstance(each, Nonlinear) else each for each in self.terms)
        return replace(self, terms=terms, factor=self.factor and replace(self.factor, around=around))

    @functools.cached_property
    def kirchhoff(self) -> Factor | None:
        """The factor, with its transform from this experiment's level."""
        return self.factor and replace(self.factor, level=self.level)

    def potential(self, u: np.ndarray) -> np.ndarray:
        """Return Kirchhoff's transform of u, which the mesh solves for. Without a factor, that is u itself."""
        return self.kirchhoff.potential(u) if self.kirchhoff else u

    @property
    def is_transient(self) -> bool:
        return self.times is not None

    @property
    def places(self) -> np.ndarray:
        """The readings' points, with any times as a last column."""
        return self.points if self.times is None else np.column_stack([self.points, self.times])

    @property
    def drives(self) -> Drives:
        domain, inside = self.domain, self.domain.interior(_DRIVE_PROBES)
        drives = [Drive(f, term.samples(inside)) for term in self.terms for f in term.functions]
        drives += [Drive(rate, inside) for rate in self.rates]
        for each in (face for face in self.faces if varies_in_time(face.data)):
            drives.append(Drive(each.data, each.points(domain, 17), self.potential if each.kind == "value" else None))
        return Drives([each.thinned() for each in drives if varies_in_time(each.function)])

    @property
    def duration(self) -> float | None:
        return self.timeline.end if self.is_transient else None

    @property
    def band_times(self) -> np.ndarray | None:
        return self.timeline.times[self.timeline.band_rows] if self.is_transient else None

    @functools.cached_property
    def timeline(self) -> Timeline:
        assert self.times is not None
        return Timeline.of(self.drives, self.times)

    @property
    def well_rates(self) -> np.ndarray:
        return np.array(list(map(number_of, self.rates)))

    @property
    def functions(self) -> list[Function]:
        of_faces = [part for each in self.faces for part in (each.data, each.transfer)]
        of_terms = [function for each in self.terms for function in each.functions]
        of_factor = [self.factor.formula] if self.factor else []
        return [*of_terms, self.initial or ZERO, *self.rates, *of_faces, *of_factor]

    @property
    def has_parts(self) -> bool:
        return any(each.where is not None for each in self.faces)

    @property
    def floating(self) -> bool:
        """Whether the equation fixes u only up to a constant, as when it is steady, has no loss and only flux faces."""
        return all(face.kind == "flux" for face in self.faces) and not (self.has_loss or self.is_transient)

    @property
    def has_free_level(self) -> bool:
        """Whether only the readings fix the level of u, as when u is `floating` or a well lies in an open plane."""
        domain = self.domain
        only_far = all(each.kind == "flux" or each.face.name in domain.open_faces for each in self.faces)
        grows = self.rates and not (self.has_loss or self.is_transient) and domain.dimension + domain.radial_power < 3
        return self.floating or bool(only_far and grows)

    @property
    def unknown_values(self) -> list[str]:
        return list(dict.fromkeys(face.unknown for face in self.faces if face.unknown))

    @property
    def fixes_scale(self) -> bool:
        """Whether a stated term, flux, h or well, or a measured flux, distinguishes A from a multiple of A."""
        if any(isinstance(each, Nonlinear) for each in self.terms) or (self.sensors and self.sensors.reads_flux.any()):
            return True
        interior = interior_points(self.domain)
        terms = [(function, each.samples(interior)) for each in self.terms for function in each.strengths]
        terms += [(rate, interior[:1]) for rate in self.rates]
        for each in inflow_conditions(self.faces):
            terms.append((each.transfer if each.kind == "robin" else each.data, each.points(self.domain)))
        return any(f.text != "unknown" and (varies_in_time(f) or np.any(f(points))) for f, points in terms)

    def ripple(self, readings: Array) -> Array:
        if self.ripple_filter is None:
            return 0.0
        waves, amounts = self.ripple_filter
        return ((readings - readings.mean()) @ amounts.T) @ waves.T

    @functools.cached_property
    def ripple_size(self) -> float:
        """The root mean square of the ripple, in units of the readings' variation."""
        return rms(self.ripple(self.readings)) / self.variation

    @property
    def scales(self) -> Any:
        """The number by which each reading is divided to bring it to the unit of u."""
        return self.sensors.scales[self.sensors.numbers] if self.sensors else 1.0

    def targets_of(self, readings: Array) -> Array:
        """Convert readings, which may be traced, to the unit of u, and subtract any known offset and the ripple."""
        if self.sensors:
            return self.level + (readings - self.sensors.shifts[self.sensors.numbers]) / self.scales
        return readings - (self.offset or 0.0) - self.ripple(readings)

    @functools.cached_property
    def targets(self) -> np.ndarray:
        return self.targets_of(self.readings)

    @functools.cached_property
    def weights(self) -> np.ndarray:
        """The median noise over each reading's noise, or 1 if none is stated. With named sensors all weights are 0."""
        if self.sensors:
            return np.zeros(len(self.readings))
        return np.ones(len(self.readings)) if self.sigma is None else np.median(self.sigma) / self.sigma

    @functools.cached_property
    def groups(self) -> SensorGroups:
        def gather(mask: Any, points: np.ndarray, readings: np.ndarray, sigma: np.ndarray | None) -> SensorGroups:
            given = points, readings, sigma, self.domain.widths[: points.shape[1]], self.independent
            if self.times is None or not len(readings):
                return SensorGroups.of(*given)
            return SensorGroups.of_logs(*given, self.times[mask], self.timeline)

        if self.sensors:
            return SensorGroups.of_named(self.sensors, self.readings, self.sigma, gather)
        return gather(slice(None), self.points, self.readings, self.sigma)

    @functools.cached_property
    def sensor_shares(self) -> np.ndarray:
        """The weight of each named sensor in each sensor group's mean, as an array (group, sensor)."""
        assert self.sensors is not None
        shares = np.zeros((len(self.groups), len(self.sensors.each)))
        np.add.at(shares, (self.groups.index, self.sensors.numbers), self.groups.shares)
        return shares

    @functools.cached_property
    def rough_functions(self) -> list[Function | None]:
        """For each term, the first of its functions that jumps or is sharply peaked, or None."""
        rough = (
            (f for f in each.functions if each.along is None and not is_smooth(f, self.domain)) for each in self.terms
        )
        return [next(each, None) for each in rough]

    @functools.cached_property
    def variation(self) -> float:
        """The standard deviation of the readings, which is the unit of the noise, networks and boundary layer."""
        if self.units:
            return self.units[1]
        if not len(self.readings):
            return 1.0
        readings = clipped(self.readings)
        size, deviation = np.abs(readings).max(), rms(readings - readings.mean())
        if deviation > 1e-12 * size:
            return deviation
        return float(np.abs(self.readings[0] - self.level) or size or 1.0)

    @functools.cached_property
    def level(self) -> float:
        """A typical value of u at the start or on the boundary. Solvers subtract it, so that 293.15 costs no digits."""
        if self.units:
            return self.units[0]
        if self.is_transient and self.initial and self.initial.text != "unknown":
            return float(np.median(self.initial(self.domain.interior(100))))
        known = [each for each in value_conditions(self.faces) if not each.unknown]
        known = known or [each for each in self.faces if each.kind == "robin"]
        levels = [each.data(each.points(self.domain, 9)).mean() for each in known if each.data.text != "unknown"]
        ambients = [each for each in self.exchanges if each.ambient.text != "unknown"]
        if levels := levels or [each.ambient(each.samples(interior_points(self.domain))).mean() for each in ambients]:
            return float(np.mean(levels))
        return float(clipped(self.targets).mean()) if len(self.readings) else 0.0

    def with_values(self, values: Mapping[str, float]) -> "ExperimentSetup":
        """Return a copy with the unknown boundary values filled in."""
        faces = (replace(c, data=constant(values[c.unknown]), unknown=None) if c.unknown else c for c in self.faces)
        return replace(self, faces=tuple(faces))

    def with_parameters(self, values: Mapping[str, float]) -> "ExperimentSetup":
        """Return the experiment with these parameter values in its formulas, and with the same level and variation."""
        if not any(function.parameters for function in self.functions):
            return self
        return replace(
            self,
            terms=tuple(each.with_parameters(values) for each in self.terms),
            initial=self.initial and self.initial.bound(values),
            faces=tuple(each.with_parameters(values) for each in self.faces),
            rates=tuple(rate.bound(values) for rate in self.rates),
            factor=self.factor and self.factor.with_parameters(values),
            units=(self.level, self.variation),
        )

    @functools.cached_property
    def without_readings(self) -> "ExperimentSetup":
        """A copy that has no readings, but keeps the level, the variation and the times."""
        nothing: dict[str, Any] = {"points": self.points[:0], "readings": self.readings[:0], "sigma": None}
        return replace(self, **nothing, sensors=None, ripple_filter=None, units=(self.level, self.variation))

    def with_readings(self, readings: Any) -> "ExperimentSetup":
        """Return a copy with other readings at the same sensors, and with the same level and variation."""
        column = column_of("readings", readings, len(self.points))
        return replace(self, readings=column, units=(self.level, self.variation))


def interior_points(domain: Box) -> np.ndarray:
    """The points at which a source or another term is checked."""
    count = _SOURCE_PROBES[domain.dimension]
    if domain.is_box:
        return tensor_points([axis[1:-1] for axis in domain.axes(count)])
    return domain.interior(count**domain.dimension)
