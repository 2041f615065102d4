"""Sources and boundary data: a number, a formula or a Python callable, all turned into functions of points."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from jhomog.errors import InputError
from jhomog.geometry.box import AXES, describe
from jhomog.numerics.arrays import Array, real_array, refuse_tracers
from jhomog.problem.formula import Formula


@dataclass(frozen=True)
class PythonFunction:
    """A user's callable of the coordinates, such as `lambda x, y: x * y`. It may use NumPy, JAX or `math`."""

    function: Callable[..., Any]
    text = "(a Python function)"
    parameters: ClassVar[tuple[tuple[str, float], ...]] = ()
    is_constant = False

    def bound(self, values: Mapping[str, float]) -> "PythonFunction":
        return self

    def __call__(self, points: np.ndarray) -> np.ndarray:
        values = self.raw(points)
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


Function = Formula | PythonFunction
"""Points (n, d) to values (n,)."""


def as_function(value: Any, axes: Sequence[str], parameters: Mapping[str, float] | None = None) -> Function:
    if isinstance(value, Formula | PythonFunction):
        return value
    if isinstance(value, str):
        return Formula.parse(value, axes, parameters)
    if callable(value):
        return PythonFunction(value)
    return constant(value)


def constant(value: Any) -> Formula:
    number = finite_number("the value", value)
    return Formula(repr(number), (("number", number),))


def finite_number(what: str, value: Any) -> float:
    try:
        if not isinstance(value, bool | str) and np.ndim(value) == 0 and np.isfinite(float(value)):
            return float(value)
    except (TypeError, ValueError, OverflowError):
        pass
    refuse_tracers(what, value)
    raise InputError(f"{what} must be a finite number, not {str(value)[:60]!r}.")


def sample(what: str, function: Callable[[Array], Array], points: np.ndarray) -> np.ndarray:
    """The function's values, all finite."""
    values = np.asarray(function(points), dtype=float)
    bad = ~np.isfinite(values)
    if bad.any():
        raise InputError(
            f"{what} is not finite at {describe(points[np.argmax(bad)])}. "
            "Look for a division by zero, or a root or logarithm of a negative number."
        )
    return values
