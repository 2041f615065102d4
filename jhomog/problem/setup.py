"""One experiment as it stands once checked against the domain."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from jhomog.errors import InputError, located, one_of
from jhomog.geometry.box import Box
from jhomog.numerics.arrays import Array, finite_number, rms, tamed, tensor_points
from jhomog.problem.boundary import ZERO, Condition, inflow_conditions, parse_boundary, value_conditions, with_far_faces
from jhomog.problem.experiment import Experiment, Readings, Unstated, column_of
from jhomog.problem.functions import Function, constant, number_of, sample, varies_in_time
from jhomog.problem.initial import parse_initial
from jhomog.problem.measured import TimeSeries
from jhomog.problem.smoothness import is_smooth
from jhomog.problem.sources import Exchange, parse_exchanges, parse_wells
from jhomog.problem.stations import Stations
from jhomog.problem.timeline import Drives, Timeline
from jhomog.problem.unknowns import Scope, is_unknown

_SOURCE_PROBES = {1: 1025, 2: 129, 3: 33}
"""Along each axis, by the dimension: where a source is checked."""
_DRIVE_PROBES = 600
"""Where the course of a source in time is followed."""


@dataclass(frozen=True, eq=False)
class ExperimentSetup:
    """A checked experiment. `sigma` is None where the noise is to be estimated, and `offset` where it is."""

    domain: Box
    points: np.ndarray
    readings: np.ndarray
    source: Function
    faces: tuple[Condition, ...]
    well_points: np.ndarray
    rates: tuple[Function, ...]
    exchanges: tuple[Exchange, ...] = ()
    boundary_stated: bool = True
    independent: bool = False
    sigma: np.ndarray | None = None
    offset: float | None = 0.0
    times: np.ndarray | None = None
    """None in a steady state."""
    initial: Function | None = ZERO
    """None for a start from the steady state."""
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
        points, readings, sigma, times = Readings.of(experiment, domain, scope.has_time)
        with located("source"):
            source = scope.function(experiment.source, "source", "source")
            sample("the source", source, interior)
        with located("wells"):
            wells = parse_wells(experiment.wells, scope)
        exchanges = parse_exchanges(experiment.exchange, scope, interior)
        faces = parse_boundary(experiment.boundary, scope)
        given = experiment.offset
        offset = None if is_unknown(given) else finite_number('offset, unless it is "unknown",', given)
        with located("initial"):
            initial = parse_initial(experiment, scope, interior, faces, offset)
        setup = cls(
            domain,
            points,
            readings,
            source,
            faces,
            *wells,
            exchanges,
            boundary_stated=not isinstance(experiment.boundary, Unstated),
            independent=one_of("kind of errors", experiment.errors, ("auto", "independent")) == "independent",
            sigma=sigma,
            offset=offset,
            initial=initial,
        )
        changes = any(map(varies_in_time, setup.functions)) or not isinstance(experiment.initial, Unstated)
        if changes and times is None and len(readings):
            raise InputError("it has a start or varies in time, and its readings have no times. Give a column t.")
        setup = replace(setup, times=np.zeros(0) if changes and times is None else times)
        setup = setup._opened() if domain.open_faces else setup
        setup._check_course()
        return setup

    def _opened(self) -> "ExperimentSetup":
        domain = self.domain
        if self.is_transient and self.initial:
            return replace(self, faces=with_far_faces(self.faces, domain, True))
        leaks = _leaks_far_away(domain, self.source, self.exchanges)
        if self.is_transient and not leaks:  # The far values give the steady start its level.
            if not self.boundary_stated:
                raise InputError("a steady start in an open domain needs u far away. State `boundary`, or `initial`.")
            return self
        far = {
            each.data.text for each in self.faces if each.face.name in domain.open_faces and not each.data.is_constant
        }
        if leaks and far - {each.ambient.text for each in self.exchanges}:
            raise InputError(
                "far away the exchange holds u at its ambient, so `boundary` can drive no flow. Put the regional "
                "gradient in `ambient`, and drop `boundary`."
            )
        opened = replace(self, faces=with_far_faces(self.faces, domain, leaks))
        return replace(opened, offset=None) if opened.has_free_level else opened

    def _check_course(self) -> None:
        if self.initial is None and not self.drives.terms:
            raise InputError(
                'initial = "steady" is the steady state at t = 0, and nothing changes after that. Let what is switched '
                'on say so, as in rate = "788 * (t > 0)".'
            )
        if self.initial is None and replace(self, times=None).floating:
            raise InputError("with a flux on every face there is no one steady state. Give the initial values.")
        end = 0.0 if self.times is None else self.times.max(initial=0)
        for series in (each for each in self.functions if isinstance(each, TimeSeries)):
            series.require_span(end)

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
        terms = [(each, inside) for each in (self.source, *self.rates)]
        terms += [(each.data, each.points(domain, 17)) for each in self.faces if varies_in_time(each.data)]
        terms += [(each.ambient, each.samples(inside)) for each in self.exchanges]
        return Drives(
            [(f, at[:1] if f.is_constant else at[:: 1 + len(at) // 2000]) for f, at in terms if varies_in_time(f)]
        )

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
        return [
            self.source,
            self.initial or ZERO,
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
        return all(face.kind == "flux" for face in self.faces) and not (self.exchanges or self.is_transient)

    @property
    def has_free_level(self) -> bool:
        """Whether the readings set the level of u. Around a well in an open plane, u grows without end."""
        domain = self.domain
        only_far = all(each.kind == "flux" or each.face.name in domain.open_faces for each in self.faces)
        grows = self.rates and not (self.exchanges or self.is_transient) and domain.dimension + domain.radial_power < 3
        return self.floating or bool(only_far and grows)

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
        return any(f.text != "unknown" and (varies_in_time(f) or np.any(f(points))) for f, points in terms)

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
        given = self.points, self.readings, self.sigma, self.domain.widths, self.independent
        if self.times is None or not len(self.readings):
            return Stations.of(*given)
        return Stations.of_logs(*given, self.times, self.timeline)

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
        """A typical value of u at the start or on the boundary. Solvers subtract it, so that 293.15 costs no digits."""
        if self.units:
            return self.units[0]
        if self.is_transient and self.initial and self.initial.text != "unknown":
            return float(np.median(self.initial(self.domain.interior(100))))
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
            initial=self.initial and self.initial.bound(values),
            faces=tuple(each.with_parameters(values) for each in self.faces),
            rates=tuple(rate.bound(values) for rate in self.rates),
            exchanges=tuple(each.with_parameters(values) for each in self.exchanges),
            units=(self.level, self.variation),
        )

    @functools.cached_property
    def without_readings(self) -> "ExperimentSetup":
        """It keeps its units and its times."""
        nothing: dict[str, Any] = {"points": self.points[:0], "readings": self.readings[:0], "sigma": None}
        return replace(self, **nothing, ripple_filter=None, units=(self.level, self.variation))

    def with_readings(self, readings: Any) -> "ExperimentSetup":
        """This experiment with other readings at the same sensors. It keeps its units."""
        column = column_of("readings", readings, len(self.points))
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
