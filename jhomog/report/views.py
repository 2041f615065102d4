"""Where to look at a field: along a line, over a plane, or on three slices through a box."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jhomog.geometry.box import AXES
from jhomog.numerics.arrays import tensor_points
from jhomog.results.result import Result


@dataclass(frozen=True, eq=False)
class View:
    """A line or a plane of points at which a field is drawn.

    The points run along one or two `axes`, at the coordinates `ticks`, and the other coordinates are fixed. For a slice
    through a box, `caption` states the fixed coordinate.
    """

    axes: tuple[int, ...]
    ticks: tuple[np.ndarray, ...]
    points: np.ndarray
    caption: str

    @property
    def extent(self) -> tuple[float, float, float, float]:
        return self.ticks[0][0], self.ticks[0][-1], self.ticks[1][0], self.ticks[1][-1]

    def near(self, points: np.ndarray, window: np.ndarray) -> np.ndarray:
        """Return a mask of the points that lie close enough to this view to be drawn on it."""
        held = [axis for axis in range(points.shape[1]) if axis not in self.axes]
        return np.all(np.abs(points - self.points[0])[:, held] <= 0.08 * np.ptp(window, axis=1)[held], axis=1)


def by_reading(fit: Result, k: int, key: str, otherwise: Any) -> np.ndarray:
    """Return for each reading of experiment k the entry `key` of its sensor in the summary.

    The value is `otherwise` if the sensors have no names, or if a sensor has no such entry.
    """
    record, sensors = fit.records[k], fit.facts["experiments"][k].get("sensors")
    if record.sensors is None:
        return np.full(len(record.readings), otherwise)
    return np.array([each.get(key, otherwise) for each in sensors])[record.sensors]


def of_kind(fit: Result, k: int, kind: str) -> np.ndarray:
    """Return a mask of the readings of experiment k that come from a sensor of this kind."""
    return by_reading(fit, k, "kind", "value") == kind


def window(fit: Result) -> np.ndarray:
    """Return the bounds (d, 2) of the region to plot. It is the whole box, unless the sensors cover little of it."""
    domain, points = fit.chosen.domain, np.concatenate([record.points for record in fit.records])
    share = max(float(np.max(np.ptp(points, axis=0) / domain.widths)), 1e-3)
    if share > 0.25 or not all(of_kind(fit, k, "value").all() for k in range(len(fit.records))):
        return np.array(domain.bounds)
    middle, reach = (points.min(axis=0) + points.max(axis=0)) / 2, 1.2 * share * domain.widths
    return np.column_stack([np.maximum(middle - reach, domain.lower), np.minimum(middle + reach, domain.upper)])


def table_over(fit: Result, view: View, experiment: int = 0, *, anywhere: bool = False) -> dict[str, np.ndarray]:
    """Return the fit's table at the view's points, with NaN outside the domain.

    With `anywhere`, a view along a line gets only the columns of A*, and gets them outside the domain too.
    """
    if anywhere and len(view.axes) == 1:
        return fit.coefficient_table(view.points)
    inside = fit.chosen.domain.holds(view.points)
    columns = fit.table(view.points[inside], experiment)
    table = {name: np.full(len(inside), np.nan) for name in columns}
    for name, values in columns.items():
        table[name][inside] = values
    return table


def views(box: np.ndarray, varying: Sequence[int], finer: int = 1) -> list[View]:
    """Return the views for a field that varies along the given axes. A constant field is drawn along x."""
    found = []
    for axes in itertools.combinations(varying or [0], min(max(len(varying), 1), 2)):
        count = 301 if len(axes) == 1 else 1 + finer * (80 if len(varying) == 2 else 40)
        ticks = [
            np.linspace(pair[0], pair[1], count) if k in axes else pair.mean(keepdims=True)
            for k, pair in enumerate(box)
        ]
        caption = "".join(f", {AXES[k]} = {ticks[k][0]:.3g}" for k in varying if k not in axes)
        found.append(View(axes, tuple(ticks[k] for k in axes), tensor_points(ticks), caption))
    return found
