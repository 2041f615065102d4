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
    """The default of `boundary` and of `initial`. It equals 0, but its type shows that the user did not state it."""


@dataclass(frozen=True, eq=False)
class Experiment:
    r"""One way of driving the medium, together with the readings that were taken.

    In the simplest experiment, the readings are values of u at points, and u solves

    $$
    -\nabla \cdot (A\, \nabla u) = f
    $$

    with stated values on the boundary. `Problem` gives the whole equation, and checks the experiment against the
    domain. The experiment itself only keeps its arguments, as attributes with the same names.

    A source, a face's value or flux, an h, an ambient and a well's rate may each be "unknown", and are then estimated
    as constants. Any formula may use the problem's parameters.

    If the problem has a `storage`, all of these but h may vary in time. Give a formula in t, a callable whose last
    argument is named t, or a measured series, `{"times": ..., "values": ...}`. A series is linear between its times,
    and jumps where a time is repeated. It has three optional keys: "scale" multiplies the values, "steps" makes each
    value hold until the next, and "before" is the value before the first time.

    Args:
        points: The sensors' positions, with the shape (n, d), or (n,) in 1D. `solve` needs none. A mapping gives
            named sensors instead, which may also read a flux, an inflow, a mean or a difference, as in
            `{"T1": [0.1], "q": {"at": [0.1], "flux": "x"}, "q_in": {"inflow": "x_min"}, "mass": {"mean": True},
            "V": {"at": [1], "minus": [2]}}`. A named sensor may have its own "offset" and "noise".
        readings: The sensors' readings, in the order of `points`, with the shape (n,) or (n, 1).
        source: The source f: a number, a formula, or a callable such as `lambda x, y: x * y`.
        boundary: The value of u on the whole boundary, in the same forms as `source`. The default is 0. A mapping
            gives a condition for each face instead, as in `{"x_min": {"value": "unknown"},
            "x_max": {"robin": {"h": 25, "ambient": 293}}, "default": {"flux": 0}}`. A positive flux is an inflow.
        wells: Point sources, as in `[{"at": [3.0, 4.5], "rate": 0.006}]`. A positive rate injects.
        noise: The standard deviation of a reading, in the unit of the readings. Give one number, or one for each
            reading. By default it is estimated.
        offset: A constant that is added to u in every reading: a number, or "unknown".
        name: The experiment's label in the reports.
        unit: The name of the readings' unit, which only labels the reports.
        exchange: An inflow h (ambient - u) throughout the domain, as in `{"h": 12, "ambient": 20}`, or a list of such
            mappings. With the key `"along": points`, the inflow acts along a line in 2D.
        errors: The model of the readings' errors. With "auto" the evidence chooses it, and "independent" gives plain
            least squares.
        times: The times of the readings since the start, with the shape (n,). A sensor's position is then repeated in
            `points` for each of its readings. Alternatively, give each time and each sensor once, and `readings` as a
            table (times, sensors). The problem needs a `storage`, or the experiment a `window`.
        initial: The value of u at t = 0: a number, a formula, a callable, "unknown", or "steady" for the steady state.
            The default is 0. Give measured values as `{"points": ..., "values": ...}`, or write "first" to take what
            the sensors and the faces' series read at t = 0.
        window: The first and the last time whose readings are used. If the problem has no `storage`, the readings in
            the window count as repeats of a steady state.
        time_unit: The name of the unit of time, which only labels the reports.
        advection: The flow b of a term b · grad u on the equation's left side. In 1D it is a number, a formula or
            "unknown". In 2D and 3D it is a list with one of these for each axis.
        term: A further term that is added to f, as a JAX function `lambda x, u, slope: ...` of one point (d,), of u
            and of grad u (d,). Only the networks can fit such a function, and only in a steady state.

    Examples:
        A rod with A = 2 is held at u = 10 at its left end, and has an inflow of 4 at its right end. So u = 10 + 2 x.

        >>> import jhomog
        >>> heated = jhomog.Experiment(boundary={"x_min": {"value": 10}, "x_max": {"flux": 4}})
        >>> u = jhomog.solve(jhomog.Problem((0, 1), heated), 2.0)
        >>> u([0.5, 1.0]).round(3).tolist()
        [11.0, 12.0]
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
    """The readings of one experiment, as checked arrays.

    Attributes:
        sigma: Each reading's stated noise, or None. With named `sensors`, it is NaN where no noise is stated.
        times: Each reading's time, or None in a steady state. If there are no readings, it may hold the times that a
            forward solve is to reach.
        sensors: The named sensors, or None if every reading is the value of u at its point.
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
    """Return the sensors' positions, an index into them for each entry that was given, and any named sensors."""
    if isinstance(given, Mapping | Assigned):
        with located("sensors"):
            named = NamedSensors.of(given.sensors if isinstance(given, Assigned) else given, domain, faces)
        return named.places, given.numbers if isinstance(given, Assigned) else named.numbers, named
    places = np.zeros((0, domain.dimension)) if given is None else domain.rows(given, "sensor")[0]
    return places, np.arange(len(places)), None


def _in_window(times: np.ndarray, window: Any, has_time: bool) -> np.ndarray:
    if window is None and not has_time:
        raise InputError(
            "the readings have times, but the problem has no storage. Give a `storage` under [coefficient], which may "
            'be "unknown", or give a `window` in which the readings are steady.'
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
