"""The state of an experiment at t = 0."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from jhomog.errors import InputError
from jhomog.geometry.box import Box
from jhomog.numerics.arrays import distinct_rows, real_array
from jhomog.problem.boundary import Condition, value_conditions
from jhomog.problem.experiment import Experiment, Readings, Unstated, column_of
from jhomog.problem.functions import Function, number_of, sample
from jhomog.problem.measured import Profile, TimeSeries, is_first_row
from jhomog.problem.unknowns import Scope


def parse_initial(
    experiment: Experiment, scope: Scope, interior: np.ndarray, faces: tuple[Condition, ...], offset: float | None
) -> Function | None:
    """The initial value of u, or None for a start from the steady state. It must be finite at the `interior` points."""
    given = experiment.initial
    if not (scope.has_time or isinstance(given, Unstated)):
        raise InputError('a steady problem has no start. Give a storage under [coefficient], which may be "unknown".')
    if isinstance(given, str) and given.strip().lower() == "steady":
        return None
    if is_first_row(given) and given not in scope.unknowns:
        return _first_row(experiment, scope.domain, faces, offset)
    if isinstance(given, Mapping):
        if set(given) != {"points", "values"}:
            raise InputError('measured initial values are given as {"points": ..., "values": ...}.')
        points = scope.domain.rows(given["points"], "point")[0]
        return Profile.of(points, column_of("values", given["values"], len(points)))
    initial = scope.function(given, "initial", "initial value")
    sample("the initial value", initial, interior)
    return initial


def _first_row(experiment: Experiment, domain: Box, faces: tuple[Condition, ...], offset: float | None) -> Profile:
    """Interpolate what the sensors and the faces' series read at t = 0, even if the `window` leaves that time out."""
    if experiment.readings is None or experiment.times is None or offset is None:
        raise InputError('"first" needs a log of readings whose offset is known. Otherwise give the initial values.')
    times = real_array("the times", experiment.times)
    points, readings, _, shifted, named = Readings.of(
        replace(experiment, times=times - times.min(), window=None), domain, True, faces
    )
    assert shifted is not None
    if named:
        if not (kept := (named.is_value & ~named.has_own_offset)[named.numbers]).any():
            raise InputError('"first" needs sensors of u whose offset is known. Otherwise give the initial values.')
        points, readings, shifted = points[kept], (readings - named.stated_offsets[named.numbers])[kept], shifted[kept]
    places, sensors = distinct_rows(points)
    known = []
    for k, place in enumerate(places):
        own, values = shifted[sensors == k] + times.min(), readings[sensors == k] - offset
        steps = np.diff(np.unique(own))
        if own.min() > (1.001 * np.median(steps) if len(steps) else 0):  # A logger may be one row late.
            raise InputError(
                f'"first" needs readings at t = 0, and at {domain.describe(place)} the first is at t = {own.min():g}. '
                "Let `start` be that time, or give the initial values as a table."
            )
        known.append((place[None], np.interp(0, np.sort(own), values[np.argsort(own, kind="stable")])))
    measured = [each for each in value_conditions(faces) if isinstance(each.data, TimeSeries)]
    known += [(each.points(domain, 9), number_of(each.data)) for each in measured]
    return Profile.of(np.vstack([at for at, _ in known]), np.concatenate([np.full(len(at), u) for at, u in known]))
