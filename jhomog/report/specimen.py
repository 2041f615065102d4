"""A drawing of the specimen as it was stated: its faces, zones, lines of exchange, sensors and wells."""

import functools

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from jhomog.numerics.arrays import distinct_rows
from jhomog.problem.zones import Zones
from jhomog.report.plots import figure_of, frame
from jhomog.report.text import printable
from jhomog.report.views import View, views
from jhomog.results.result import Result

_MOST_SENSORS = 600
_MOST_EXPERIMENTS = 4
_LINES, _AREAS = colormaps["tab10"], colormaps["Pastel2"]


def specimen(fit: Result) -> Figure | None:
    """Draw the specimen, which in 3D is seen along each axis. Return None in 1D, or if the fit stored no boundary."""
    domain = fit.chosen.domain
    if domain.dimension == 1 or not (domain.open_faces or fit.records[0].boundary):
        return None
    seen = views(np.array(domain.bounds), range(domain.dimension), finer=4 if domain.dimension == 2 else 1)
    experiments = range(min(len(fit.records), _MOST_EXPERIMENTS if len(seen) == 1 else 1))
    panels = [functools.partial(_panel, fit, k, view) for k in experiments for view in seen]
    return figure_of(panels, 2, legends=True)


def _plain(text: str) -> str:
    return " " + printable(text[:22]).replace("$", r"\$")  # A legend skips labels that start with "_".


def _panel(fit: Result, k: int, view: View, axes: Axes) -> None:
    record, domain, along = fit.records[k], fit.chosen.domain, list(view.axes)
    zones = _zones(fit, view, axes) if domain.dimension == 2 else []
    for index, (name, points) in enumerate(record.boundary.items()):
        style = "-" if name not in fit.facts["experiments"][k]["boundary"] else "."
        axes.plot(*points[:, along].T, style, color=_LINES(index % 10), markersize=3, linewidth=2, label=_plain(name))
    sensors = distinct_rows(record.points)[0]
    sensors = sensors[:: 1 + len(sensors) // _MOST_SENSORS]
    axes.plot(*sensors[:, along].T, "o", color="k", markerfacecolor="w", markersize=3.5, label=" sensors")
    if wells := [each["at"] for each in fit.facts["experiments"][k]["wells"]]:
        axes.plot(*np.array(wells)[:, along].T, "v", color="k", markersize=7, label=" wells")
    handles = [*axes.get_legend_handles_labels()[0][-12:], *zones[:8]]
    axes.legend(handles=handles, frameon=False, loc="upper left", bbox_to_anchor=(1, 1), fontsize=9, markerscale=1.5)
    limits = domain.bounds + 0.04 * np.outer(domain.widths, [-1, 1])
    axes.set(xlim=limits[along[0]], ylim=limits[along[1]])
    title = ("Open domain" if domain.open_faces else "Specimen") + (f", experiment {k}" if fit.records[1:] else "")
    frame(fit, axes, View(view.axes, view.ticks, view.points, ""), title)


def _zones(fit: Result, view: View, axes: Axes) -> list[Patch]:
    grid, inside = fit.uncertainty.grid, fit.chosen.domain.holds(view.points)
    colours = np.zeros((len(inside), 4))
    colours[inside] = _AREAS(grid.numbers(view.points[inside]) % 8) if isinstance(grid, Zones) else (0.93,) * 3 + (1,)
    axes.imshow(
        colours.reshape(len(view.ticks[0]), -1, 4).swapaxes(0, 1), origin="lower", extent=view.extent, aspect="auto"
    )
    names = grid.names if isinstance(grid, Zones) else ()
    return [Patch(color=_AREAS(number % 8), label=_plain(name)) for number, name in enumerate(names)]
