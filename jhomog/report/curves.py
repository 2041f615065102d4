"""Each sensor's log, with the fit."""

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
"""On one curve."""


def _logs(fit: Result, k: int, among: np.ndarray) -> list[tuple[np.ndarray, tuple[float, float, float, float]]]:
    """For each sensor `among` the readings: some of its readings' indices in the order of time, and its colour."""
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
    """It suits readings that were taken so, and a well at a constant rate."""
    times, wells = np.asarray(fit.records[k].times), fit.facts["experiments"][k]["wells"]
    constant = bool(wells) and not any(isinstance(well["rate"], str) for well in wells)
    return bool(times.max() > 30 * times[times > 0].min() and (constant or times.max() > 6 * np.median(times)))


def _frame(fit: Result, k: int, axes: Axes, title: str, quantity: str, strays: np.ndarray, among: np.ndarray) -> None:
    described, record = fit.facts["experiments"][k], fit.records[k]
    if index := [each["index"] for each in described["strays"] if among[each["index"]]]:
        axes.plot(np.asarray(record.times)[index], strays[index], "x", color="k", markeredgewidth=1.5, label="stray")
    if _is_logarithmic(fit, k):
        axes.set_xscale("log", nonpositive="mask")
    axes.set(xlabel=axis_label("t", described["time_unit"]), ylabel=quantity)
    axes.set_title(title + (f", experiment {k}" if len(fit.records) > 1 else ""), fontsize=11, y=1.05)


def curves(fit: Result, k: int, kind: str, axes: Axes) -> None:
    """The logs of one kind of sensor. Those of u at a point have the band of u0."""
    record, times, among = fit.records[k], np.asarray(fit.records[k].times), of_kind(fit, k, kind)
    logs, names = _logs(fit, k, among), by_reading(fit, k, "name", "")
    spaced = (
        np.geomspace(times[times > 0].min(), times.max(), 300)
        if _is_logarithmic(fit, k)
        else np.linspace(0, times.max(), 1000)
    )
    if isinstance(field := fit.chosen.solutions[k], History):  # Its own times leave out what is not resolved.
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
    """`scaled` has the residuals over their scatter."""
    axes.axhspan(-2, 2, color="0.5", alpha=0.12, linewidth=0)
    for rows, colour in _logs(fit, k, among := np.ones(len(scaled), bool)):
        axes.plot(np.asarray(fit.records[k].times)[rows], scaled[rows], ".-", color=colour, markersize=2, linewidth=0.4)
    _frame(fit, k, axes, "Residual / scatter", "residual / scatter", scaled, among)
