"""Functions that interpolate measured values: a series over time, and a profile over the domain."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jhomog.errors import InputError, one_of
from jhomog.numerics.arrays import distinct_rows, finite_number, real_array
from jhomog.problem.formula import TIME

SERIES_OPTIONS = ("scale", "steps", "before")
_MOST_FOR_ONE_SPLINE = 2000
_NEIGHBOURS = 30
"""To save memory, a profile with more than `_MOST_FOR_ONE_SPLINE` points uses only this many nearest points."""


@dataclass(frozen=True, eq=False)
class TimeSeries:
    """Measured values that hold everywhere in space, and are evaluated at `time`.

    They are linear between their `times`, or with `steps` each holds until the next. The series jumps where a time is
    repeated. At the time of a jump it still has the earlier value, as the formula `t > 3` has at t = 3.
    """

    times: np.ndarray
    values: np.ndarray
    steps: bool = False
    before: float | None = None
    time: Any = 0.0
    text = "(a measured series)"
    is_constant = True

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> "TimeSeries":
        if not {"times", "values"} <= set(given):
            raise InputError(
                'a series is { series = "log.csv", column = "TC0" }, or in Python has "times" and "values".'
            )
        for key in given:
            one_of("key", key, ("times", "values", *SERIES_OPTIONS))
        times, values = (real_array(f"the series' {key}", given[key]).ravel() for key in ("times", "values"))
        if len(times) != len(values) or not len(times) or not np.isfinite([times, values]).all():
            raise InputError("a series needs a finite value for each of its times, which must be finite too.")
        scale, steps = finite_number("a series' `scale`", given.get("scale", 1)), given.get("steps", False)
        before = None if given.get("before") is None else finite_number("a series' `before`", given["before"])
        if not isinstance(steps, bool | np.bool_):
            raise InputError(f"a series' `steps` is true or false, not {steps!r}.")
        oldest_first = np.arange(len(times))[:: -1 if times[0] > times[-1] else 1]
        order = oldest_first[np.argsort(times[oldest_first], kind="stable")]
        return cls(times[order], scale * values[order], bool(steps), before)

    @property
    def parameters(self) -> tuple[tuple[str, Any], ...]:
        return ((TIME, self.time),)

    def bound(self, values: Mapping[str, Any]) -> "TimeSeries":
        return replace(self, time=values[TIME]) if TIME in values else self

    @property
    def jumps(self) -> np.ndarray:
        """The times at which the series is discontinuous."""
        times = self.times[1:][(np.diff(self.values) != 0) & (self.steps | (np.diff(self.times) == 0))]
        return np.union1d(times, self.times[: self.before not in (None, self.values[0])])

    def __call__(self, points: np.ndarray) -> np.ndarray:
        count = np.searchsorted(self.times, self.time)  # The number of rows strictly before each time.
        last, following = np.maximum(count - 1, 0), np.minimum(count, len(self.times) - 1)
        gap = np.where(self.steps | (last == following), np.inf, self.times[following] - self.times[last])
        values = self.values[last] + (self.time - self.times[last]) / gap * (self.values[following] - self.values[last])
        return (values if self.before is None else np.where(count, values, self.before)) + np.zeros(len(points))

    def require_span(self, end: float) -> None:
        """Refuse a series that does not cover the times from 0 to `end`. A linear one may lack two rows at each end."""
        distinct = np.unique(self.times)
        if len(distinct) < 2 and not self.steps:
            raise InputError("a series needs two or more different times, unless it has steps = true.")
        slack = 0.0 if self.steps else 2 * np.median(np.diff(distinct))
        if (distinct[0] > slack and self.before is None) or (distinct[-1] < end - slack and not self.steps):
            raise InputError(
                f"a series runs from t = {distinct[0]:g} to {distinct[-1]:g}, and is needed from 0 to {end:g}. Extend "
                "it, give its value `before` the first row, or change `start` or `window`."
            )

    def mean(self, first: float, last: float) -> float:
        """Return the mean of the rows in a window of time. A series with `steps` must be constant in the window."""
        if np.any((self.jumps > first) & (self.jumps < last)) and (self.steps or self.before is not None):
            raise InputError(
                "the series jumps inside the window, so there is no single steady state. Narrow the window."
            )
        if self.steps or (self.before is not None and last <= self.times[0]):
            return float(self.bound({TIME: min(last, self.times[-1] + 1)})(np.zeros((1, 1)))[0])
        inside = (self.times >= first) & (self.times <= last)
        inside[:-1] &= self.times[1:] != first  # At a jump on the window's edge, only the inner value counts.
        inside[1:] &= self.times[:-1] != last
        if not inside.any():
            raise InputError("the window holds none of its times. Widen it.")
        return float(self.values[inside].mean())


def is_first_row(initial: Any) -> bool:
    """Whether the initial values are to be those of the log's first row."""
    return isinstance(initial, str) and initial.strip().lower() == "first"


@dataclass(frozen=True, eq=False)
class Profile:
    """A function that interpolates values of u that were measured at some points.

    In 1D it is linear between the points and constant beyond the outermost. In 2D and 3D it is a fitted plane plus
    linear radial basis functions that interpolate the remainder, and it is clipped to the range of the values.
    """

    points: np.ndarray
    values: np.ndarray
    text = "(measured values)"
    is_constant = False
    parameters = ()

    @classmethod
    def of(cls, points: np.ndarray, values: np.ndarray) -> "Profile":
        """Build the profile, and average any values that were measured at the same point."""
        if not len(points):
            raise InputError("there are no measured values. Give at least one.")
        places, index = distinct_rows(points)
        order = np.argsort(places[:, 0])
        return cls(places[order], (np.bincount(index, values) / np.bincount(index))[order])

    def bound(self, values: Mapping[str, Any]) -> "Profile":
        return self

    @functools.cached_property
    def _plane_and_rest(self) -> tuple[np.ndarray, Any]:
        from scipy.interpolate import RBFInterpolator

        offsets = self.points - self.points.mean(axis=0)
        slope = np.linalg.lstsq(offsets, self.values - self.values.mean(), rcond=1e-6)[0]
        neighbours = _NEIGHBOURS if len(offsets) > _MOST_FOR_ONE_SPLINE else None
        return slope, RBFInterpolator(offsets, self.values - offsets @ slope, neighbours, kernel="linear")

    def __call__(self, points: np.ndarray) -> np.ndarray:
        if self.points.shape[1] == 1 or len(self.points) == 1:
            return np.interp(points[:, 0], self.points[:, 0], self.values)
        (slope, rest), offsets = self._plane_and_rest, points - self.points.mean(axis=0)
        return np.clip(offsets @ slope + rest(offsets), self.values.min(), self.values.max())
