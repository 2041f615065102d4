"""Turn an experiment as the user states it into a checked one, and refuse whatever cannot be solved."""

from dataclasses import replace

import numpy as np

from jhomog.errors import InputError, located, one_of
from jhomog.geometry.box import Box
from jhomog.numerics.arrays import clipped, finite_number, rms
from jhomog.problem.boundary import parse_boundary, with_far_faces
from jhomog.problem.exchange import Exchange, parse_exchanges
from jhomog.problem.experiment import Experiment, Readings, Unstated
from jhomog.problem.formula import TIME
from jhomog.problem.functions import Function, varies_in_time
from jhomog.problem.initial import parse_initial
from jhomog.problem.measured import TimeSeries
from jhomog.problem.named_sensors import NamedSensors
from jhomog.problem.nonlinear import Factor, parse_nonlinear
from jhomog.problem.setup import ExperimentSetup, interior_points
from jhomog.problem.terms import Source, Term, checked_own_term, parse_advection
from jhomog.problem.unknowns import Scope, is_unknown
from jhomog.problem.wells import parse_wells


def checked(experiment: Experiment, scope: Scope, factor: Factor | None) -> ExperimentSetup:
    domain, interior = scope.domain, interior_points(scope.domain)
    own = replace(scope, unknowns=dict(scope.unknowns))  # The faces' unknowns are listed after those of the terms.
    faces = parse_boundary(experiment.boundary, own)
    points, readings, sigma, times, sensors = Readings.of(experiment, domain, scope.has_time, faces)
    of_u = sensors.of_u(readings)[0] if sensors else readings
    terms = _parse_terms(experiment, scope, interior, float(np.median(of_u)) if len(of_u) else 0.0)
    parts = [each.parts(each.samples(interior[:1])[:1]) for each in terms[1:]]
    with located("wells"):
        wells = parse_wells(experiment.wells, scope)
    scope.unknowns.update(own.unknowns)
    given = experiment.offset
    offset = None if is_unknown(given) else finite_number('offset, unless it is "unknown",', given)
    with located("initial"):
        initial = parse_initial(experiment, scope, interior, faces, offset)
    setup = ExperimentSetup(
        domain,
        points,
        readings,
        terms,
        faces,
        *wells,
        factor,
        boundary_stated=not isinstance(experiment.boundary, Unstated),
        independent=one_of("kind of errors", experiment.errors, ("auto", "independent")) == "independent",
        sigma=sigma,
        offset=offset,
        initial=initial,
        sensors=sensors,
        has_loss=any(each.loss is not None for each in parts),
        has_flow=any(each.flow is not None for each in parts),
    )
    changes = any(map(varies_in_time, setup.functions)) or not isinstance(experiment.initial, Unstated)
    if changes and times is None and len(readings):
        raise InputError("it has an initial state or varies in time, but its readings have no times. Give a column t.")
    setup = replace(setup, times=np.zeros(0) if changes and times is None else times)
    setup = _opened(setup) if domain.open_faces else setup
    _check_course(setup)
    if setup.unsolvable:
        raise InputError(setup.unsolvable)
    return _in_common_units(setup, sensors) if sensors else setup


def _in_common_units(setup: ExperimentSetup, sensors: NamedSensors) -> ExperimentSetup:
    """Set the experiment's level and variation, and scale each kind of named sensor to that variation.

    The variation comes from the readings of u if they vary, and otherwise from the stated values of u.
    """
    values, changes = sensors.of_u(setup.readings)
    plain = replace(setup, sensors=None, readings=values)
    about_mean = np.append(clipped(values) - values.mean() if len(values) > 1 else [], changes)
    differences = setup.readings[((sensors.gains == 0) & ~sensors.reads_flux)[sensors.numbers]]
    distances = np.append(values - (setup.offset or 0.0) - plain.level, differences)
    sizes = (rms(each) for each in (about_mean, _stated_values(setup) - plain.level, distances) if len(each))
    variation = next((size for size in sizes if size > 1e-12 * abs(plain.level)), 1.0)
    sensors = sensors.in_units(setup.readings, plain.level + (setup.offset or 0.0), variation)
    is_shared = np.any(sensors.gains * ~sensors.has_own_offset) or setup.has_free_level
    return replace(setup, sensors=sensors, units=(plain.level, variation), offset=setup.offset if is_shared else 0.0)


def _stated_values(setup: ExperimentSetup) -> np.ndarray:
    """Return a sample of the values of u that the boundary and the initial state give, at several times."""
    pairs = [
        (each.data, each.points(setup.domain, 9)) for each in setup.faces if each.kind != "flux" and not each.unknown
    ]
    pairs += [(setup.initial, setup.domain.interior(20))] if setup.initial and setup.is_transient else []
    times = np.linspace(0, setup.duration or 0.0, 41)
    known = (
        f.bound({TIME: time})(at[:: 1 + len(at) // 20]) for f, at in pairs if f.text != "unknown" for time in times
    )
    return np.concatenate([np.zeros(0), *known])


def _opened(setup: ExperimentSetup) -> ExperimentSetup:
    domain = setup.domain
    if setup.is_transient and setup.initial:
        return replace(setup, faces=with_far_faces(setup.faces, domain, True))
    leaks = _leaks_far_away(domain, setup.source, setup.exchanges)
    if setup.is_transient and not leaks:  # The far values give the steady start its level.
        if not setup.boundary_stated:
            raise InputError("a steady start in an open domain needs u far away. State `boundary`, or `initial`.")
        return setup
    far = {each.data.text for each in setup.faces if each.face.name in domain.open_faces and not each.data.is_constant}
    if leaks and far - {each.ambient.text for each in setup.exchanges}:
        raise InputError(
            "far away the exchange holds u at its ambient, so `boundary` can drive no flow. Put the regional "
            "gradient in `ambient`, and drop `boundary`."
        )
    opened = replace(setup, faces=with_far_faces(setup.faces, domain, leaks))
    return replace(opened, offset=None) if opened.has_free_level else opened


def _check_course(setup: ExperimentSetup) -> None:
    if setup.initial is None and not setup.drives.terms:
        raise InputError(
            'initial = "steady" is the steady state at t = 0, and nothing changes after that. Write whatever is '
            'switched on at the start as a function of t, as in rate = "788 * (t > 0)".'
        )
    if setup.initial is None and replace(setup, times=None).floating:
        raise InputError("with a flux on every face there is no unique steady state. Give the initial values.")
    end = 0.0 if setup.times is None else setup.times.max(initial=0)
    for series in (each for each in setup.functions if isinstance(each, TimeSeries)):
        series.require_span(end)


def _parse_terms(experiment: Experiment, scope: Scope, interior: np.ndarray, typical: float) -> tuple[Term, ...]:
    """Return the experiment's terms, with the source first. `typical` is a value that u is likely to have."""
    with located("source"):
        terms: list[Term] = [Source(scope.function(experiment.source, "source", "source"))]
        terms[0].parts(interior)
    terms += parse_exchanges(experiment.exchange, scope, interior)
    with located("advection"):
        terms += parse_advection(experiment.advection, scope, interior)
    with located("term"):
        if isinstance(own := experiment.term, Term):
            terms.append(checked_own_term(own, scope, interior))
        elif own is not None:
            terms.append(parse_nonlinear(own, typical, interior))
    return tuple(terms)


def _leaks_far_away(domain: Box, source: Function, exchanges: list[Exchange]) -> bool:
    """Return whether an open medium has an exchange far away. If it has none, refuse a source that reaches so far."""
    far = np.concatenate([domain.reach.face_points(f, 3) for f in domain.sides if f.name in domain.open_faces])
    leaks = any(each.along is None and np.any(each.transfer(far)) for each in exchanges)
    sizes = np.abs(np.nan_to_num(source(far))).max(), np.abs(source(interior_points(domain))).max()
    if not leaks and sizes[0] > 1e-9 * sizes[1]:
        raise InputError(
            "the source goes on without end in an open domain, so there is no steady state. Confine it, as in "
            'source = "5 * (abs(x) < 10)", or add an exchange.'
        )
    return leaks
