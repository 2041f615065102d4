"""The class `Problem`, which holds a medium and the experiments that were made in it."""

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
"""The fewest sensors for an A that varies: one each for its level, its slope and its curvature."""
_MOST_LAYERS = 20


class Problem:
    r"""A domain, the form of the conductivity A in it, and one or more experiments in that medium.

    Pass a problem to `fit` to learn the G-limit `A*` from its readings, or to `solve` to compute u for a known A. In
    each experiment, u solves

    $$
    m(u)\, S\, \frac{\partial u}{\partial t} + b \cdot \nabla u - \nabla \cdot \big(A\, m(u)\, \nabla u\big)
    = f + h\, (u_\text{ambient} - u).
    $$

    All experiments share A, the factor m and the storage S. Each has its own source f, flow b, exchange h and boundary
    conditions. By default m is 1 and S, b and h are absent, which leaves the paper's equation -div(A grad u) = f. Any
    consistent units will do, and nothing is converted.

    Args:
        domain: The ranges of up to three coordinates, as in `(0, 1)`, `[(0, 1), (0, 2)]` or
            `{"x": (0, 1), "y": (0, 2)}`. A mapping takes every key of the problem file's `[domain]` table, as in
            `{"circle": {"centre": (0, 0), "radius": 1}}`.
        experiments: One `Experiment`, or a sequence of them.
        kind: The form of A: "scalar", "diagonal" or "full" (a symmetric positive definite tensor).
        varies_with: The names of the coordinates that A depends on. The default is all of them, and `[]` makes A a
            constant.
        smallest_feature: The length below which variation counts as grains, and not as a feature of `A*`. By default
            the readings decide. At 0 there are no grains, so the fit maps the medium itself.
        unit: The name of the unit of length, which only labels the reports.
        notes: Remarks to copy into the summary and the report.
        parameters: Named constants to estimate, which any formula may use, as in `{"loss": {"guess": 2000}}`. A
            parameter with a "spread" has a normal prior with that standard deviation. Without one, it keeps the sign
            of its guess.
        zones: Regions in each of which A is constant, as in
            `[{"name": "brick", "where": "x < 0.1"}, {"name": "wool", "value": 0.035}]`. A point belongs to the first
            zone that holds it. A zone's A is estimated unless it has a "value".
        layers: The number of layers of a 1D medium, up to 20. The fit estimates their A and their interfaces.
        contacts: Thin resistances in a 1D medium, as in `[{"at": 0.05, "resistance": "unknown"}]`. Across each, u
            jumps by the resistance times the flux.
        known: Measured values of a scalar A, as in `{"points": ..., "values": ..., "sigma": 0.05}`, with points (n, d)
            and values (n,). "sigma" is their standard deviation as a share of A, and is 0.05 by default.
        bounds: The least and the greatest value of A, or of each diagonal entry of a tensor.
        storage: The storage S, which experiments in time need: a number, a formula or "unknown". A zone may have a
            "storage" of its own.
        prior: What is known of log A beforehand. A mapping with any of the keys in
            `{"mean": 2.0, "spread": 0.5, "length": 30, "smoothness": 1.5}` states a Matérn process about log(mean),
            whose standard deviation is "spread". A function of two points states the covariance of log A. The
            readings decide whatever is not stated.
        factor: The factor m(u), as a formula in u and the parameters, such as `"1 + slope * (u - 20)"`. A is then the
            conductivity where m = 1.

    Attributes:
        experiments: The experiments, as a tuple.

    Raises:
        InputError: If an argument or an experiment is invalid, or if they contradict each other.

    Examples:
        With f = 1 and u = 0 at both ends, a rod with a constant A has u = x (1 - x) / (2 A). These readings have A = 2.

        >>> import numpy as np
        >>> import jhomog
        >>> x = np.linspace(0.1, 0.9, 9)
        >>> heated = jhomog.Experiment(x, x * (1 - x) / 4, source=1, boundary=0, noise=1e-4)
        >>> problem = jhomog.Problem((0, 1), heated, varies_with=[])
        >>> round(jhomog.fit(problem, method="fem").coefficient([0.5]).item(), 2)
        2.0
    """

    prior = StatedPrior()  # This default serves a pickled problem that lacks the attribute.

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
        """The arguments other than `experiments`, from which `restated` builds a changed problem."""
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
                f"bounds: a zone or a measured value has A = {values[beyond][0]:g}, which lies outside them. "
                "Widen the bounds."
            )

    @property
    def fixes_scale(self) -> bool:
        """Whether anything in the problem distinguishes A from a constant multiple of A."""
        stated = len(self.measured.values) or (self.zones and self.zones.known.any())
        resists = any(not each.resistance.parameters for each in self.contacts)
        stores = self.storage and any(not each.parameters for each in self.storage.functions)
        return bool(stated or resists or stores or any(setup.fixes_scale for setup in self.setups))

    @property
    def is_transient(self) -> bool:
        return any(setup.is_transient for setup in self.setups)

    @property
    def unknown_constants(self) -> int:
        """The number of unknowns that the readings must determine even if A is constant, or constant in each zone.

        The experiments' nuisance parameters are not counted.
        """
        pieces = np.count_nonzero(~self.zones.known) if self.zones else self.layers or 1
        others = sum(not each.is_informed for each in self.unknowns) + (self.layers or 1) - 1
        return int(max(pieces * self.structure.size - len(self.measured.values), 0) + others)

    def __repr__(self) -> str:
        counts = [len(setup.readings) for setup in self.setups]
        return f"Problem({self.domain}; {self.structure.kind} coefficient; readings {counts})"


def _named_faces(experiments: tuple[Experiment, ...], domain: Box) -> set[str]:
    """Return the faces of an open domain that the experiments name. These are real faces, and not far ones."""
    given = [each.boundary if isinstance(each.boundary, Mapping) else {} for each in experiments]
    named = [set(each) & set(domain.open_faces) for each in given]
    if differing := set.union(*named) - set.intersection(*named):
        raise InputError(
            f"in an open domain, a face that one experiment names is a real face for all of them. "
            f"Give {min(differing)} a condition in every experiment."
        )
    return named[0]


def restated(problem: Problem, experiments: Sequence[Experiment] | None = None, **changes: Any) -> Problem:
    return Problem(experiments=experiments or problem.experiments, **problem.statement | changes)


def with_parameters(problem: Problem, values: Mapping[str, float]) -> Problem:
    """Return a copy of the problem in whose formulas the parameters have these values."""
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
    structure, degrees_of_freedom = problem.structure, 0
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
        degrees_of_freedom += len(setup.groups) - unknowns
    if degrees_of_freedom < needed:
        raise _too_few(
            problem.setups, sum(len(setup.groups) for setup in problem.setups) - degrees_of_freedom + needed, is_field
        )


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
    """Return a copy of the problem with `setups` in place of its checked experiments."""
    result = copy.copy(problem)
    result.setups = tuple(setups)
    return result


def observed_box(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """Return the lower and the upper corner of a box around the sensors and the wells.

    Along an axis of a bounded domain, a box that covers more than half of the width is widened to all of it. A reading
    of a flux, a mean or a difference depends on A everywhere, so with such a sensor the box is the whole domain.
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
