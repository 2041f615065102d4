"""Sources and boundary data: a number, a formula, a Python callable or a series, all as functions of points."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jhomog.errors import InputError
from jhomog.geometry.box import AXES, describe
from jhomog.numerics.arrays import Array, finite_number, real_array
from jhomog.problem.formula import TIME, Formula
from jhomog.problem.measured import Profile, TimeSeries


@dataclass(frozen=True)
class PythonFunction:
    """A user's callable of the coordinates, such as `lambda x, y: x * y`. It may use NumPy, JAX or `math`.

    If `time` is not None, it is passed as the last argument. `is_constant` means that the time is the only argument, so
    that the function is constant in space.
    """

    function: Callable[..., Any]
    time: Any = None
    is_constant: bool = False
    text = "(a Python function)"

    @property
    def parameters(self) -> tuple[tuple[str, Any], ...]:
        return () if self.time is None else ((TIME, self.time),)

    def bound(self, values: Mapping[str, Any]) -> "PythonFunction":
        return self if self.time is None else replace(self, time=values.get(TIME, self.time))

    def __call__(self, points: np.ndarray) -> np.ndarray:
        arguments = points[:, :0] if self.is_constant else points
        times = [] if self.time is None else [np.broadcast_to(self.time, len(points))]
        values = self.raw(np.column_stack([arguments, *times]))
        if values.shape not in ((), (len(points),), (len(points), 1)):
            raise InputError(f"the function gave shape {values.shape} for {len(points)} points. Give one value each.")
        return np.broadcast_to(values.reshape(-1), len(points)).copy()

    def raw(self, points: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            try:
                values = self.function(*points.T)
            except (TypeError, ValueError):
                values = self._point_by_point(points)
        return real_array("the function's values", values)

    def _point_by_point(self, points: np.ndarray) -> list[Any]:
        try:
            return [self.function(*point) for point in points]
        except (TypeError, ValueError, IndexError) as error:
            arguments = ", ".join(AXES[: points.shape[1]])
            raise InputError(f"the function failed ({error}). Write it as `lambda {arguments}: ...`.") from error


Function = Formula | PythonFunction | TimeSeries | Profile
"""A function that maps points (n, d) to values (n,)."""


def varies_in_time(function: Function) -> bool:
    return any(name == TIME for name, _ in function.parameters)


def number_of(function: Function) -> float:
    """Return the value of a function that is constant in space."""
    return float(function(np.zeros((1, 1)))[0])


def as_function(value: Any, axes: Sequence[str], parameters: Mapping[str, float] | None = None) -> Function:
    """Turn a number, formula, callable or series into a Function. It may vary in time if t is in `parameters`."""
    if isinstance(value, Function):
        return value
    if isinstance(value, str):
        return Formula.parse(value, axes, parameters)
    names = _argument_names(value)
    timed = isinstance(value, Mapping) or (names[-1:] == [TIME] and len(names) != len(axes))
    if TIME in (parameters or {}) and (timed or names == [TIME]):
        return TimeSeries.of(value) if isinstance(value, Mapping) else PythonFunction(value, 0.0, len(names) == 1)
    if timed:
        raise InputError(
            "a series, or a function of t, is allowed only for a source, a rate, an ambient or a face's value or flux, "
            "and only in a problem with a storage."
        )
    return PythonFunction(value) if callable(value) else constant(value)


def _argument_names(value: Any) -> list[str]:
    try:
        return [name for name, each in inspect.signature(value).parameters.items() if each.default is each.empty]
    except (TypeError, ValueError):
        return []


def constant(value: Any) -> Formula:
    number = finite_number("the value", value)
    return Formula(repr(number), (("number", number),))


def sample(what: str, function: Callable[[Array], Array], points: np.ndarray) -> np.ndarray:
    """Return the function's values at the points. If one is not finite, raise an InputError that names `what`."""
    values = np.asarray(function(points), dtype=float)
    bad = ~np.isfinite(values)
    if bad.any():
        raise InputError(
            f"{what} is not finite at {describe(points[np.argmax(bad)])}. "
            "Look for a division by zero, or a root or logarithm of a negative number."
        )
    return values
