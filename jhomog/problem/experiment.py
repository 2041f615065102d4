"""One experiment as the user states it, and its readings as checked arrays."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from jhomog.errors import InputError, located
from jhomog.geometry.box import Box
from jhomog.numerics.arrays import finite_number, real_array
from jhomog.problem.boundary import Condition
from jhomog.problem.named_sensors import Assigned, NamedSensors


class Unstated(int):
    """The default of `boundary` and of `initial`. It is 0, but a fit can tell that nobody said so."""


@dataclass(frozen=True, eq=False)
class Experiment:
    """Readings of u, with the source and the boundary that produced them.

    Args:
        points: The sensors, (n, d), or (n,) in 1D. A forward problem needs none. Or sensors by name, which may
            read other things than u at a point: `{"T1": [0.1], "q": {"at": [0.1], "flux": "x"}, "q_in": {"inflow":
            "x_min"}, "mass": {"mean": True}, "V": {"at": [1], "minus": [2]}}`. Each may have an "offset" and a "noise".
        readings: What the sensors read, (n,) or (n, 1), in their order.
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
        times: Of the readings, from the start. The problem then needs a `storage`. A sensor's place is given again for
            each time, or the readings are a table (time, sensor).
        initial: u at the start: a number, a formula, a callable, "unknown" or "steady". Measured values are
            `{"points": ..., "values": ...}`, or "first" for what the sensors and the faces' series read at t = 0.
        window: The first and the last time to use. Without a `storage`, these readings are repeats of a steady state.
        time_unit: For reports. Nothing is converted.
        advection: The flow b in a term b . grad u on the equation's left side. In 1D it is a number, a formula or
            "unknown", and otherwise a list with one of these for each axis.
        term: A JAX function `lambda x, u, slope: ...` of one point (d,), of u and of grad u, which is added to f.
            Only the networks can fit it, and only in a steady state.

    A source, a flux, an h, an ambient and a rate may be "unknown", and a formula may use the problem's parameters.
    All but h may vary in time, and so may a face's value: as a formula in t, a callable whose last argument is named t,
    or a measured series, `{"times": ..., "values": ...}`. A series is linear between its times and jumps at a repeated
    one. It may also have "scale", which multiplies the values, "steps", with which each value holds until the next,
    and "before", the value before the first time.
    """

    points: Any = None
    readings: Any = None
    _: KW_ONLY
    source: Any = 0
    boundary: Any = Unstated(0)
    wells: Sequence[Mapping[str, Any]] = ()
    noise: Any = None
    offset: float | str = 0
    name: str = ""
    unit: str = ""
    exchange: Any = None
    errors: str = "auto"
    times: Any = None
    initial: Any = Unstated(0)
    window: Sequence[float] | None = None
    time_unit: str = ""
    advection: Any = None
    term: Any = None


def column_of(what: str, values: Any, count: int) -> np.ndarray:
    column = real_array(what, values)
    if column.shape not in ((count,), (count, 1)):
        raise InputError(f"{what} has shape {column.shape} for {count} points. Give ({count},) or ({count}, 1).")
    column = column.reshape(count)
    if not np.isfinite(column).all():
        raise InputError(f"{what} is not finite at index {np.argmin(np.isfinite(column))}. Leave that reading out.")
    return column


class Readings(NamedTuple):
    """`times` is None in a steady state. Without any readings, it may have times that a forward solve is to reach.

    `sensors` is None if all the readings are of u at their `points`. Otherwise `sigma` may be NaN for some of them.
    """

    points: np.ndarray
    values: np.ndarray
    sigma: np.ndarray | None
    times: np.ndarray | None
    sensors: NamedSensors | None = None

    @classmethod
    def of(cls, experiment: Experiment, domain: Box, has_time: bool, faces: Sequence[Condition]) -> "Readings":
        if (experiment.points is None) != (experiment.readings is None):
            raise InputError("give both points and readings, or neither.")
        times = None if experiment.times is None else real_array("the times", experiment.times).ravel()
        (places, numbers, named), values, noise = (
            _sensors(experiment.points, domain, faces),
            np.zeros(0),
            experiment.noise,
        )
        if experiment.points is not None:
            values = real_array("readings", experiment.readings)
            values = values[:, None] if len(numbers) == 1 == values.ndim else values
            if times is not None and values.shape == (len(times), len(numbers)):
                noise = np.tile(noise, len(times)) if np.shape(noise) == (len(numbers),) else noise
                numbers, times, values = np.tile(numbers, len(times)), np.repeat(times, len(numbers)), values.ravel()
            values = column_of("readings", values, len(numbers))
        sigma = _sigma(noise, len(values))
        if times is None and experiment.window is not None and len(values):
            raise InputError("there is a window, but the readings have no times. Give them, or drop the window.")
        if times is not None:
            times = column_of("times", times, len(values) or len(times))
            kept = _in_window(times, experiment.window, has_time)
            times = times[kept] if has_time else None
            if len(values):
                numbers, values, sigma = numbers[kept], values[kept], None if sigma is None else sigma[kept]
        if named is None or named.are_plain:
            return cls(places[numbers], values, sigma, times)
        named = replace(named, numbers=numbers)
        return cls(places[numbers], values, named.sigma(sigma), times, named)


def _sensors(given: Any, domain: Box, faces: Sequence[Condition]) -> tuple[np.ndarray, np.ndarray, NamedSensors | None]:
    """Some places, the numbers of those that were given in turn, and the sensors there if they have names."""
    if isinstance(given, Mapping | Assigned):
        with located("sensors"):
            named = NamedSensors.of(given.sensors if isinstance(given, Assigned) else given, domain, faces)
        return named.places, given.numbers if isinstance(given, Assigned) else named.numbers, named
    places = np.zeros((0, domain.dimension)) if given is None else domain.rows(given, "sensor")[0]
    return places, np.arange(len(places)), None


def _in_window(times: np.ndarray, window: Any, has_time: bool) -> np.ndarray:
    if window is None and not has_time:
        raise InputError(
            'the readings have times, and the problem has no storage. Give one under [coefficient], be it "unknown", '
            "or give a `window` in which the readings are steady."
        )
    ends = real_array("the window", (-np.inf, np.inf) if window is None else window)
    if ends.shape != (2,) or not ends[0] <= ends[1]:
        raise InputError(f"the window is the first and the last time to use, as in [600, 900], not {window!r}.")
    kept = (times >= ends[0]) & (times <= ends[1])
    if len(times) and not kept.any():
        raise InputError(f"the window holds none of the times, which run from {times.min():g} to {times.max():g}.")
    if has_time and (early := times[kept] < 0).any():
        raise InputError(
            f"{early.sum()} time(s) lie before the start, the earliest at t = {times[kept].min():g}. Correct `start`, "
            "or leave them out with window = [0, inf]."
        )
    return kept


def _sigma(noise: Any, count: int) -> np.ndarray | None:
    if noise is None:
        return None
    sigma = np.atleast_1d(finite_number("noise", noise)) if np.ndim(noise) == 0 else column_of("noise", noise, count)
    if (sigma <= 0).any():
        raise InputError(f"noise must be positive, not {sigma.min():g}. Leave it out to have it estimated.")
    return np.broadcast_to(sigma, count).copy() if count else None
