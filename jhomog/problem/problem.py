"""A medium, and the experiments made in it."""

import copy
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jhomog.errors import InputError, located, whole_number
from jhomog.geometry.box import Box
from jhomog.geometry.domains import domain_of
from jhomog.numerics.arrays import finite_number
from jhomog.problem.checking import checked
from jhomog.problem.coefficient import CoefficientForm
from jhomog.problem.experiment import Experiment
from jhomog.problem.knowledge import parse_bounds, parse_contacts, parse_measured
from jhomog.problem.nonlinear import parse_factor
from jhomog.problem.nuisance import Nuisance
from jhomog.problem.setup import ExperimentSetup
from jhomog.problem.stated_prior import StatedPrior, parse_prior
from jhomog.problem.storage import has_storage, parse_storage
from jhomog.problem.unknowns import Scope
from jhomog.problem.zones import parse_zones

_LEAST_FOR_VARYING = 3
"""Sensors for an A that varies: for its level, a slope and a bend."""
_MOST_LAYERS = 20


class Problem:
    """A domain, and experiments in it that share the coefficient A, its factor m and the storage S.

    The whole equation is m(u) S du/dt + b . grad u - div(A m(u) grad u) = f + h (ambient - u).

    Args:
        domain: `(0, 1)`, `[(0, 1), (0, 2)]` or `{"x": (0, 1), "y": (0, 2)}`, in up to three dimensions. A mapping
            takes every key of the problem file's [domain]: `{"circle": {"centre": (0, 0), "radius": 1}}`.
        experiments: An Experiment, or several.
        kind: "scalar", "diagonal" or "full" (symmetric positive definite).
        varies_with: The coordinates that A depends on. The default is all of them; `[]` is a constant.
        smallest_feature: A length. Finer variation is grain, and no part of A*. By default the readings decide, and at
            0 there are no grains, so that the medium itself is mapped.
        unit: The unit of length, for reports. Nothing is converted.
        notes: Remarks to carry into the summary and the report.
        parameters: Constants to estimate, which formulas may use: `{"loss": {"guess": 2000}}`.
        zones: Regions with a constant A: `[{"name": "brick", "where": "x < 0.1"}, {"name": "wool", "value": 0.035}]`.
        layers: In 1D, so many zones, with interfaces that are estimated.
        contacts: In 1D, resistances at points: `[{"at": 0.05, "resistance": "unknown"}]`.
        known: Measured values of A: `{"points": ..., "values": ..., "sigma": 0.05}`, with sigma as a share of A.
        bounds: The least and the greatest A.
        storage: S, for experiments in time: a number, a formula or "unknown". A zone may have a "storage" of its own.
        prior: What is known of log A: any of `{"mean": 2.0, "spread": 0.5, "length": 30, "smoothness": 1.5}` for a
            Matern process about log(mean), or its covariance as a function of two points. The evidence sets the rest.
        factor: m(u), as a formula in u and the parameters: "1 + slope * (u - 20)". A is then the value where m = 1.
    """

    prior = StatedPrior()  # A problem that an earlier release has pickled has none of its own.

    def __init__(
        self,
        domain: Any,
        experiments: Experiment | Sequence[Experiment],
        *,
        kind: str = "scalar",
        varies_with: Sequence[str] | None = None,
        smallest_feature: float | None = None,
        unit: str = "",
        notes: Sequence[str] = (),
        parameters: Mapping[str, Any] | None = None,
        zones: Sequence[Mapping[str, Any]] | None = None,
        layers: int | None = None,
        contacts: Sequence[Mapping[str, Any]] = (),
        known: Mapping[str, Any] | None = None,
        bounds: Sequence[float] | None = None,
        storage: Any = None,
        prior: Any = None,
        factor: str | None = None,
    ) -> None:
        self.statement = {name: value for name, value in locals().items() if name not in ("self", "experiments")}
        """The other arguments, as they were given."""
        self.experiments = tuple(experiments) if isinstance(experiments, Sequence) else (experiments,)
        if not self.experiments or not all(isinstance(each, Experiment) for each in self.experiments):
            raise InputError("a problem needs an Experiment, or a list of them.")
        self.domain = self.statement["domain"] = domain_of(domain)
        if self.domain.open_faces:
            self.domain = self.domain.closed_at(_named_faces(self.experiments, self.domain))
        with located("bounds"):
            limits = parse_bounds(bounds)
        self.structure = replace(CoefficientForm.of(kind, varies_with, self.domain.names), bounds=limits)
        self.smallest_feature = (
            None if smallest_feature is None else finite_number("smallest_feature", smallest_feature)
        )
        if (self.smallest_feature or 0) < 0:
            raise InputError(f"smallest_feature is a length, and must be 0 or more, not {smallest_feature}.")
        with located("prior"):
            self.prior = parse_prior(prior)
        self.unit = unit
        self.notes = tuple(notes)
        scope = Scope(self.domain, has_time=has_storage(storage, zones))
        with located("parameters"):
            scope.declare(parameters or {})
        with located("known"):
            self.measured = parse_measured(known, self.domain)
        with located("factor"):
            own_factor = parse_factor(factor, scope)
        setups = []
        for index, experiment in enumerate(self.experiments):
            with located(f"experiment {index}"):
                setups.append(checked(experiment, replace(scope, experiment=index), own_factor))
        if self.domain.open_faces:
            places = [self.measured.points, *(part for each in setups for part in (each.points, each.well_points))]
            self.domain = scope.domain = self.domain.around(np.concatenate(places))
        self.setups = tuple(replace(setup, domain=self.domain) for setup in setups)
        with located("contacts"):
            self.contacts = parse_contacts(contacts, scope)
        with located("zones"):
            self.zones = parse_zones(zones, self.structure, scope) if zones else None
        with located("storage"):
            self.storage = parse_storage(storage, zones or [], self.zones, scope) if scope.has_time else None
        self.layers = None if layers is None else whole_number("layers", layers)
        self.unknowns = tuple(scope.unknowns.values())
        if unused := [each.name for each in self.unknowns if not each.kind and each.name not in scope.used]:
            raise InputError(f"parameters: no formula uses {unused[0]}. Use it, or remove it.")
        self._check_knowledge(varies_with)

    def _check_knowledge(self, varies_with: Sequence[str] | None) -> None:
        if self.layers and (self.zones or self.domain.dimension > 1):
            raise InputError("layers are for a domain in 1D, in place of zones. Give zones alone.")
        if (self.layers or 0) > _MOST_LAYERS:
            raise InputError(
                f"layers may be at most {_MOST_LAYERS}. Leave it out, and the fit finds any number itself."
            )
        if (self.layers or self.zones) and varies_with is not None:
            if not varies_with:
                raise InputError("varies_with = [] makes A one constant, and zones or layers make several. Drop one.")
            self.structure = replace(self.structure, varying=tuple(range(self.domain.dimension)))
        prior, is_field = self.prior, self.structure.varying and not (self.layers or self.zones)
        if not is_field and (prior.length or prior.smoothness or prior.covariance or (prior.spread and not prior.mean)):
            raise InputError("prior: A is a constant or zones here, so give only its mean, or its mean and its spread.")
        if len(self.measured.values) and self.structure.size > 1:
            raise InputError("known: measured values are for a scalar A. For a tensor, state zones with values.")
        stated = np.exp(self.zones.values[self.zones.known, : self.structure.diagonals]) if self.zones else []
        values, (least, most) = np.append(self.measured.values, stated), self.structure.bounds
        if (beyond := (values < least * (1 - 1e-12)) | (values > most * (1 + 1e-12))).any():
            raise InputError(
                f"bounds: A is also said to be {values[beyond][0]:g}, which lies outside them. Widen them."
            )

    @property
    def fixes_scale(self) -> bool:
        """Whether anything tells A from a multiple of A."""
        stated = len(self.measured.values) or (self.zones and self.zones.known.any())
        resists = any(not each.resistance.parameters for each in self.contacts)
        stores = self.storage and any(not each.parameters for each in self.storage.functions)
        return bool(stated or resists or stores or any(setup.fixes_scale for setup in self.setups))

    @property
    def is_transient(self) -> bool:
        return any(setup.is_transient for setup in self.setups)

    @property
    def unknown_constants(self) -> int:
        """How many numbers, beside each experiment's own, the readings must fix even if A is as plain as it may be."""
        pieces = np.count_nonzero(~self.zones.known) if self.zones else self.layers or 1
        others = sum(not each.is_informed for each in self.unknowns) + (self.layers or 1) - 1
        return int(max(pieces * self.structure.size - len(self.measured.values), 0) + others)

    def __repr__(self) -> str:
        counts = [len(setup.readings) for setup in self.setups]
        return f"Problem({self.domain}; {self.structure.kind} coefficient; readings {counts})"


def _named_faces(experiments: tuple[Experiment, ...], domain: Box) -> set[str]:
    """Those of an open domain that are real after all."""
    given = [each.boundary if isinstance(each.boundary, Mapping) else {} for each in experiments]
    named = [set(each) & set(domain.open_faces) for each in given]
    if differing := set.union(*named) - set.intersection(*named):
        raise InputError(f"in an open domain a named face is a real one, so name {min(differing)} in every experiment.")
    return named[0]


def restated(problem: Problem, experiments: Sequence[Experiment] | None = None, **changes: Any) -> Problem:
    return Problem(experiments=experiments or problem.experiments, **problem.statement | changes)


def with_parameters(problem: Problem, values: Mapping[str, float]) -> Problem:
    """A copy of the problem with these values in its formulas."""
    result = with_setups(problem, (setup.with_parameters(values) for setup in problem.setups))
    result.contacts = tuple(each._replace(resistance=each.resistance.bound(values)) for each in problem.contacts)
    result.zones = problem.zones and problem.zones.with_parameters(values)
    result.storage = problem.storage and problem.storage.with_parameters(values)
    return result


def experiment_index(index: int, count: int) -> int:
    if whole_number("experiment", index, least=0) >= count:
        raise InputError(f"there is no experiment {index}. They count from 0, and the last is {count - 1}.")
    return int(index)


def require_readings(problem: Problem) -> None:
    """Refuse a problem that has more unknowns than sensors."""
    structure, spare = problem.structure, 0
    is_field = bool(structure.varying and not (problem.zones or problem.layers))
    needed = problem.unknown_constants + is_field * max(_LEAST_FOR_VARYING - structure.size, 0)
    if problem.zones and problem.zones.known.all() and not problem.unknowns:
        raise InputError("every zone has a value, so there is nothing to fit. Drop a value, or use `solve`.")
    if problem.storage and not problem.is_transient:
        raise InputError("there is a storage, and no readings have times. Give a column t, or drop the storage.")
    for index, setup in enumerate(problem.setups):
        unknowns = Nuisance.of(setup).free
        with located(f"experiment {index}"):
            if len(setup.groups) <= unknowns:
                raise _too_few([setup], unknowns + (needed if len(problem.setups) == 1 else 1), is_field)
            _refuse_readings_in_wells(setup)
            if setup.times is not None and not setup.times.any():
                raise InputError("every reading is at t = 0. Check the column of times.")
        spare += len(setup.groups) - unknowns
    if spare < needed:
        raise _too_few(problem.setups, sum(len(setup.groups) for setup in problem.setups) - spare + needed, is_field)


def _too_few(setups: Sequence[ExperimentSetup], least: int, is_field: bool) -> InputError:
    readings, places = sum(len(each.readings) for each in setups), sum(len(each.groups) for each in setups)
    where = f", at {places} place(s)," if places < readings else ""
    constant = ", or make A a constant with varies_with = []" if is_field else ""
    return InputError(
        f"too few readings ({readings}){where} for the unknowns. Give at least {least} sensors{constant}."
    )


def _refuse_readings_in_wells(setup: ExperimentSetup) -> None:
    domain, sensors = setup.domain, setup.sensors
    points = sensors.places[[hasattr(each, "at") for each in sensors.each]] if sensors else setup.points
    for well in (
        setup.well_points if domain.dimension > 1 else setup.well_points[domain.measure(setup.well_points) == 0]
    ):
        if np.any(np.abs((points - well) / domain.widths).max(axis=1) < 1e-9):
            raise InputError(
                f"a reading lies in the well at {domain.describe(well)}, where u is infinite. "
                "Leave it out, or move it to the well's radius."
            )


def with_setups(problem: Problem, setups: Iterable[ExperimentSetup]) -> Problem:
    """A copy of the problem with these in place of its checked experiments."""
    result = copy.copy(problem)
    result.setups = tuple(setups)
    return result


def observed_box(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """The corners of the region with sensors and wells. An axis that they nearly fill counts whole.

    A flux, a mean or a difference depends on A throughout, so with one of them it is the whole domain.
    """
    domain = problem.domain
    points = np.concatenate([part for setup in problem.setups for part in (setup.points, setup.well_points)])
    if not len(points) or any(each.sensors and not each.sensors.is_value.all() for each in problem.setups):
        return domain.lower, domain.upper
    lower, upper = points.min(axis=0), points.max(axis=0)
    widths = np.full(domain.dimension, domain.widths.max()) if domain.open_faces else domain.widths
    margin = np.maximum(0.1 * ((upper - lower) / widths).max(), 1e-4) * widths
    lower, upper = np.maximum(lower - margin, domain.lower), np.minimum(upper + margin, domain.upper)
    whole = (upper - lower > 0.5 * domain.widths) & (not domain.open_faces)
    return np.where(whole, domain.lower, lower), np.where(whole, domain.upper, upper)
