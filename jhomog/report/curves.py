"""Plots of each sensor's log over time, with the fitted curves and their residuals."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from jhomog.numerics.arrays import distinct_rows
from jhomog.numerics.grid import History
from jhomog.report.text import axis_label, label_text
from jhomog.report.views import by_reading, of_kind
from jhomog.results.result import Result

_MOST_CURVES = 24
_MOST_DOTS = 400
"""The number of evenly spaced readings that are drawn for one log. A quarter as many are added, mostly early ones."""


def _logs(fit: Result, k: int, among: np.ndarray) -> list[tuple[np.ndarray, tuple[float, float, float, float]]]:
    """Choose the logs to draw, from the sensors whose readings the mask `among` selects.

    Return for each log the indices of some of its readings, in the order of time, and its colour.
    """
    record, found = fit.records[k], []
    assert record.times is not None
    sensors = distinct_rows(record.points)[1] if record.sensors is None else record.sensors
    numbers = np.unique(sensors[among])
    shown = numbers[:: -(-len(numbers) // _MOST_CURVES)]
    for index, sensor in enumerate(shown):
        rows = np.flatnonzero(sensors == sensor)
        rows = rows[np.argsort(record.times[rows], kind="stable")]
        some = np.union1d(np.linspace(1, len(rows), _MOST_DOTS), np.geomspace(1, len(rows), _MOST_DOTS // 4))
        colour = colormaps["tab10"](index) if len(shown) <= 10 else colormaps["turbo"]((index + 0.5) / len(shown))
        found.append((rows[np.unique(some.round().astype(int)) - 1], colour))
    return found


def _is_logarithmic(fit: Result, k: int) -> bool:
    """Say whether the time axis should be logarithmic.

    The times must span more than a factor of 30. Besides, either all wells have constant rates, or most of the readings
    were taken early.
    """
    times, wells = np.asarray(fit.records[k].times), fit.facts["experiments"][k]["wells"]
    constant = bool(wells) and not any(isinstance(well["rate"], str) for well in wells)
    return bool(times.max() > 30 * times[times > 0].min() and (constant or times.max() > 6 * np.median(times)))


def _frame(fit: Result, k: int, axes: Axes, title: str, quantity: str, heights: np.ndarray, among: np.ndarray) -> None:
    """Label the axes, and mark the outliers among the selected readings at their `heights`."""
    described, record = fit.facts["experiments"][k], fit.records[k]
    if index := [each["index"] for each in described["strays"] if among[each["index"]]]:
        axes.plot(np.asarray(record.times)[index], heights[index], "x", color="k", markeredgewidth=1.5, label="outlier")
    if _is_logarithmic(fit, k):
        axes.set_xscale("log", nonpositive="mask")
    axes.set(xlabel=axis_label("t", described["time_unit"]), ylabel=quantity)
    axes.set_title(title + (f", experiment {k}" if len(fit.records) > 1 else ""), fontsize=11, y=1.05)


def curves(fit: Result, k: int, kind: str, axes: Axes) -> None:
    """Draw the logs of one kind of sensor with the fit. Sensors that read u at a point also get the band of u0."""
    record, times, among = fit.records[k], np.asarray(fit.records[k].times), of_kind(fit, k, kind)
    logs, names = _logs(fit, k, among), by_reading(fit, k, "name", "")
    spaced = (
        np.geomspace(times[times > 0].min(), times.max(), 300)
        if _is_logarithmic(fit, k)
        else np.linspace(0, times.max(), 1000)
    )
    if isinstance(field := fit.chosen.solutions[k], History):  # Draw only at the times that the solver resolved.
        spaced = np.unique(field.times[np.minimum(np.searchsorted(field.times, spaced), len(field.times) - 1)])
    for rows, colour in logs:
        place = record.points[rows[0]]
        where = ", ".join(f"{name} = {value:.4g}" for name, value in zip(fit.chosen.domain.names, place, strict=True))
        axes.plot(
            times[rows], record.readings[rows], ".", color=colour, markersize=4 if len(rows) < 100 else 2, alpha=0.6
        )
        style: Any = {"color": colour, "linewidth": 1.2, "label": label_text(str(names[rows[0]])) or where}
        if kind == "value":
            axes.fill_between(spaced, *fit.solution_band(place, k, spaced), color=colour, alpha=0.2, linewidth=0)
            axes.plot(spaced, fit.solution(place, k, spaced), **style)
        else:
            axes.plot(times[rows], (record.readings - record.residuals)[rows], **style)
    quantity = axis_label("u", fit.facts["experiments"][k]["unit"]) if kind == "value" else kind
    _frame(fit, k, axes, "The logs and the fit", quantity, record.readings, among)
    if len(logs) <= 8:
        axes.legend(edgecolor="none", fontsize=7)


def residual_curves(fit: Result, k: int, scaled: np.ndarray, axes: Axes) -> None:
    """Draw the residuals of each log over time. `scaled` holds them in units of their standard deviation."""
    axes.axhspan(-2, 2, color="0.5", alpha=0.12, linewidth=0)
    for rows, colour in _logs(fit, k, among := np.ones(len(scaled), bool)):
        axes.plot(np.asarray(fit.records[k].times)[rows], scaled[rows], ".-", color=colour, markersize=2, linewidth=0.4)
    _frame(fit, k, axes, "Residuals", "residual / its std. dev.", scaled, among)
