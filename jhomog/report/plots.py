"""Figures of a fit. They are drawn without pyplot, so they need no screen and change no global state."""

import functools
import io
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullFormatter

from jhomog.inference.bands import LEFT_TO_PRIOR
from jhomog.problem.medium import Medium, as_tensors
from jhomog.report.curves import curves, residual_curves
from jhomog.report.text import axis_label, label_text
from jhomog.report.views import View, by_reading, of_kind, table_over, views, window
from jhomog.results.result import Result

BLUE, ORANGE, GREY, RED = "#1f5fa8", "#d9730d", "#555555", "#c1121f"
_MOST_DOTS = 3000
_MOST_EXPERIMENTS = 12

Panel = Callable[[Axes], None]


class _Figure(Figure):
    """A figure that a notebook shows even where Matplotlib's inline backend is not active."""

    def _repr_png_(self) -> bytes:
        return png(self)


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100, metadata={"Software": None}, pil_kwargs={"compress_level": 3})
    return buffer.getvalue()


def figure_of(panels: Sequence[Panel], columns: int, legends: bool = False) -> Figure:
    """Draw the panels in a grid with so many columns. `legends` leaves room for a legend beside each panel.

    The margins are fixed in inches, because a layout engine would draw everything twice.
    """
    columns = min(columns, len(panels))
    rows = -(-len(panels) // columns)
    width, height = (5.4 if columns < 3 else 4.6) * columns, 3.7 * rows
    figure = _Figure(figsize=(width, height))
    for index, panel in enumerate(panels):
        row, column = divmod(index, columns)
        box = (
            column / columns + 0.9 / width,
            1 - (row + 1) / rows + 0.6 / height,
            1 / columns - (2.3 if legends else 1.3) / width,
            2.65 / height,
        )
        axes = figure.add_axes(box)
        axes.locator_params(nbins=5)
        panel(axes)
    return figure


def frame(fit: Result, axes: Axes, view: View, title: str, quantity: str = "") -> None:
    names = [axis_label(fit.chosen.domain.names[axis], fit.facts["length_unit"]) for axis in view.axes]
    axes.set_xlabel(names[0])
    axes.set_ylabel(names[1] if len(names) > 1 else quantity)
    if len(view.ticks) == 2 and not fit.chosen.domain.is_box and 1 / 3 < np.divide(*map(np.ptp, view.ticks)) < 3:
        axes.set_aspect("equal")
    axes.set_title(title + view.caption, fontsize=11, y=1.05)


def _band(axes: Axes, view: View, table: dict[str, np.ndarray], name: str, positive: bool = False) -> None:
    lower, upper = table[f"{name}_lo"], table[f"{name}_hi"]
    axes.fill_between(view.ticks[0], lower, upper, color=BLUE, alpha=0.22, linewidth=0, label="95% band")
    axes.plot(view.ticks[0], table[name], color=BLUE, label="estimate")
    if positive and upper.max() > 30 * lower.min():
        axes.set_yscale("log")


def _image(axes: Axes, view: View, values: np.ndarray, norm: Normalize, colours: str = "viridis") -> None:
    picture = values.reshape(len(view.ticks[0]), -1).T
    _colour_bar(axes, axes.imshow(picture, colours, norm, origin="lower", extent=view.extent, aspect="auto"))


def _colour_bar(axes: Axes, artist: Any) -> None:
    bar = axes.figure.colorbar(artist, ax=axes, pad=0.03)
    if isinstance(artist.norm, LogNorm):
        bar.ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        bar.ax.yaxis.set_minor_formatter(NullFormatter())
    else:
        bar.locator = MaxNLocator(5)


def _views(fit: Result, varying: Sequence[int]) -> list[View]:
    """Return the views of a field. A 2D shape gets twice the pixels along each axis, to keep its outline smooth."""
    domain = fit.chosen.domain
    return views(window(fit), varying, 2 if domain.dimension == 2 and not domain.is_box else 1)


def _limits(values: np.ndarray) -> tuple[float, float]:
    values = values[np.isfinite(values)]
    return (values.min(), values.max()) if len(values) else (0, 1)  # A slice may miss the domain.


def _norm(*parts: np.ndarray) -> Normalize:
    least, most = _limits(np.concatenate(parts))
    return LogNorm(least, most) if 0 < 30 * least < most else Normalize(least, most)


def _some(count: int) -> slice:
    """Return a slice that thins `count` points evenly to at most `_MOST_DOTS`."""
    return slice(None, None, -(-count // _MOST_DOTS) or 1)


def _outliers(fit: Result, k: int) -> list[int]:
    return [each["index"] for each in fit.facts["experiments"][k].get("strays", [])]


def _mark_outliers(axes: Axes, view: View, points: np.ndarray, heights: np.ndarray) -> None:
    """Mark the outliers with crosses. In a view along a line, `heights` gives their vertical positions."""
    if len(points):
        second = heights if len(view.axes) == 1 else points[:, view.axes[1]]
        axes.plot(points[:, view.axes[0]], second, "x", color=RED, markersize=9, markeredgewidth=2, label="outlier")


def _known_entries(fit: Result, truth: Medium, view: View) -> dict[str, np.ndarray]:
    """Return the entries of a known A at a view's points.

    If the fit is scalar, a known tensor is shown as the geometric mean of its eigenvalues.
    """
    domain, structure = fit.chosen.domain, fit.chosen.structure
    inside = domain.holds(view.points) | (len(view.axes) == 1)
    tensors, entries = (
        as_tensors(truth(view.points[inside]), domain.dimension),
        np.full((len(inside), structure.size), np.nan),
    )
    if structure.kind == "scalar":
        entries[inside, 0] = np.exp(np.linalg.slogdet(tensors)[1] / domain.dimension)
    else:
        entries[inside] = np.einsum("nab,eab->ne", tensors, structure.layout) / structure.layout.sum(axis=(1, 2))
    return {f"{name}_known": column for name, column in zip(structure.names, entries.T, strict=True)}


def _coefficient_panels(fit: Result, truth: Medium | None) -> list[Panel]:
    structure, views = fit.chosen.structure, _views(fit, fit.chosen.structure.varying)
    tables = [table_over(fit, v, anywhere=True) | (_known_entries(fit, truth, v) if truth else {}) for v in views]

    def line(name: str, positive: bool, axes: Axes) -> None:
        _band(axes, views[0], tables[0], name, positive)
        if truth:
            axes.plot(views[0].ticks[0], tables[0][f"{name}_known"], "--", color=GREY, label="known")
        frame(fit, axes, views[0], f"G-limit {name}", name)
        axes.legend(frameon=False)

    def plane(view: View, values: np.ndarray, norm: Normalize, title: str, colours: str, axes: Axes) -> None:
        _image(axes, view, values, norm, colours)
        frame(fit, axes, view, title)

    def maps(title: str, each: list[np.ndarray], norm: Normalize, colours: str = "viridis") -> list[Panel]:
        return [functools.partial(plane, *pair, norm, title, colours) for pair in zip(views, each, strict=True)]

    if len(structure.varying) < 2:
        return [functools.partial(line, name, k < structure.diagonals) for k, name in enumerate(structure.names)]
    panels, names = list[Panel](), structure.names
    for name, (i, j) in zip(names, [*((k, k) for k in range(structure.diagonals)), *structure.pairs], strict=True):
        fitted, known = [t[name] for t in tables], [t[f"{name}_known"] for t in tables if truth]
        widths = [100 * (t[f"{name}_hi"] - t[f"{name}_lo"]) / t[names[i]] ** 0.5 / t[names[j]] ** 0.5 for t in tables]
        norm = _norm(*fitted, *known)
        panels += maps(f"G-limit {name}", fitted, norm) + (maps(f"Known {name}", known, norm) if truth else [])
        panels += maps(f"Band's width, % of {name if i == j else 'the diagonal'}", widths, _norm(*widths), "Oranges")
    return panels


def _solution_panel(fit: Result, k: int, view: View, axes: Axes) -> None:
    record, table = fit.records[k], table_over(fit, view, k)
    near, end = view.near(record.points, window(fit)) & of_kind(fit, k, "value"), fit.chosen.duration(k)
    near = near if end is None else near & (np.asarray(record.times) >= (1 - 1e-3) * end)
    points, readings = (part[near][_some(near.sum())] for part in (record.points, record.readings))
    quantity = axis_label("u", fit.facts["experiments"][k]["unit"])
    if len(view.axes) == 1:
        axes.plot(points[:, 0], readings, ".", color=ORANGE, markersize=5, label="readings")
        _band(axes, view, table, "u")
    else:
        norm = Normalize(*_limits(table["u"]))
        _image(axes, view, table["u"], norm, "magma")
        size = float(np.clip(6000 / max(len(points), 1), 5, 36))
        axes.scatter(
            points[:, view.axes[0]],
            points[:, view.axes[1]],
            size,
            readings,
            cmap="magma",
            norm=norm,
            edgecolors="w",
            linewidths=0.3,
        )
    outliers = [index for index in _outliers(fit, k) if near[index]]
    _mark_outliers(axes, view, record.points[outliers], record.readings[outliers])
    if len(view.axes) == 1:
        axes.legend(frameon=False)
    which, when = f" {k}" if len(fit.records) > 1 else "", f", at t = {end:.4g}" if end else ""
    frame(fit, axes, view, f"{quantity.replace('u', 'u0', 1)} and readings{which}{when}", quantity)


def _readings_panel(fit: Result, k: int, kind: str, axes: Axes) -> None:
    """Draw side by side the steady readings of one kind of sensor, which the map of u0 cannot show."""
    record, own, names = fit.records[k], of_kind(fit, k, kind), by_reading(fit, k, "name", "")
    labels, first, places = np.unique(names[own], return_index=True, return_inverse=True)
    places = np.argsort(np.argsort(first))[places]
    bars = 2 * by_reading(fit, k, "scatter", 0.0)[own]
    axes.errorbar(
        places, record.readings[own], bars, fmt=".", color=ORANGE, markersize=8, label="readings ± 2 std. dev."
    )
    axes.plot(places, (record.readings - record.residuals)[own], "_", color="k", markersize=12, label="fit")
    shown = np.arange(len(labels))[:: -(-len(labels) // 8)]
    axes.set_xticks(shown, [label_text(each) for each in labels[np.argsort(first)][shown]])
    axes.set(xlabel="sensor", ylabel=kind, xlim=(-0.5, len(labels) - 0.5))
    axes.set_title(f"Readings of the {kind}" + (f", experiment {k}" if fit.records[1:] else ""), fontsize=11, y=1.05)
    axes.legend(frameon=False)


def _experiments(fit: Result) -> range:
    return range(min(len(fit.records), _MOST_EXPERIMENTS))


def overview(fit: Result, truth: Medium | None = None) -> Figure:
    """Draw A* with its bands and any known A*, and each experiment's u0 with its readings."""
    box, structure = window(fit), fit.chosen.structure
    panels = _coefficient_panels(fit, truth)
    for k in _experiments(fit):
        panels += [functools.partial(_solution_panel, fit, k, view) for view in _views(fit, range(len(box)))]
    for k in _experiments(fit):
        kinds = dict.fromkeys(by_reading(fit, k, "kind", "value").tolist())
        if fit.chosen.duration(k):
            panels += [functools.partial(curves, fit, k, kind) for kind in kinds]
        else:
            panels += [functools.partial(_readings_panel, fit, k, kind) for kind in kinds if kind != "value"]
    has_pairs = len(structure.varying) == 2 and structure.size > 1 and not truth  # An entry and its band share a row.
    return figure_of(panels, 2 if has_pairs or len(panels) in (2, 4) else 3)


def residuals(fit: Result) -> Figure:
    """Draw each experiment's residuals at its sensors, and the histogram of all of them.

    Each residual is divided by the summary's `scatter`. That is the noise, or the root mean square of the residuals
    where grains or a drift make that larger.
    """
    box = window(fit)
    scatters = [each.get("scatter", noise) for each, noise in zip(fit.facts["experiments"], fit.noise, strict=True)]
    scaled = [record.residuals / by_reading(fit, k, "scatter", scatters[k]) for k, record in enumerate(fit.records)]

    def over_sensors(k: int, view: View, axes: Axes) -> None:
        some = _some(len(scaled[k]))
        points, values = fit.records[k].points[some], scaled[k][some]
        if len(view.axes) == 1:
            axes.axhspan(-2, 2, color=GREY, alpha=0.12, linewidth=0)
            axes.plot(points[:, 0], values, ".", color=ORANGE, markersize=5)
        else:
            size = float(np.clip(20_000 / len(points), 8, 60))
            dots = axes.scatter(
                points[:, view.axes[0]],
                points[:, view.axes[1]],
                size,
                values,
                cmap="coolwarm",
                vmin=-3,
                vmax=3,
                linewidths=0,
            )
            _colour_bar(axes, dots)
        _mark_outliers(axes, view, fit.records[k].points[_outliers(fit, k)], scaled[k][_outliers(fit, k)])
        frame(
            fit,
            axes,
            View(view.axes, (), points, ""),
            f"Residual / std. dev., experiment {k}",
            "residual / its std. dev.",
        )

    def histogram(axes: Axes) -> None:
        values = np.concatenate([np.delete(each, _outliers(fit, k)) for k, each in enumerate(scaled)])
        reach = max(4.0, np.abs(values).max())
        axes.stairs(*np.histogram(values, 25, (-reach, reach), density=True), fill=True, color=ORANGE, alpha=0.7)
        x = np.linspace(-reach, reach, 200)
        axes.plot(x, np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi), color=GREY)
        axes.set_xlabel("residual / its std. dev.")
        axes.set_title("Residuals without outliers, and a normal distribution", fontsize=11, y=1.05)

    panels: list[Panel] = []
    for k in _experiments(fit):
        if fit.chosen.duration(k):
            panels.append(functools.partial(residual_curves, fit, k, scaled[k]))
        else:
            panels += [functools.partial(over_sensors, k, view) for view in views(box, range(len(box)))]
    return figure_of([*panels, histogram], 2 if len(panels) in (1, 3) else 3)


def narrowing(fit: Result) -> Figure:
    """Draw how much the readings have narrowed each entry of A* from its prior."""
    structure = fit.chosen.structure
    seen = _views(fit, structure.varying)

    def panel(view: View, entry: int | None, axes: Axes) -> None:
        values = fit.uncertainty.at(fit.uncertainty.narrowing, view.points)
        if entry is None:
            axes.axhspan(0, LEFT_TO_PRIOR, color=ORANGE, alpha=0.15, linewidth=0, label="left to the prior")
            for name, column in zip(structure.names, values.T, strict=True):
                axes.plot(view.ticks[0], column, label=name)
            axes.set_ylim(0, 1.03)
            axes.legend(frameon=False, loc="center")
        else:
            _image(
                axes,
                view,
                np.where(fit.chosen.domain.holds(view.points), values[:, entry], np.nan),
                Normalize(0, 1),
                "cividis",
            )
        frame(fit, axes, view, "Narrowing" if entry is None else f"Narrowing of {structure.names[entry]}", "narrowing")

    entries = [None] if len(structure.varying) < 2 else range(structure.size)
    return figure_of([functools.partial(panel, view, entry) for entry in entries for view in seen], 3)


def histories(fit: Result) -> Figure:
    def panel(axes: Axes) -> None:
        for index, restart in enumerate(fit.restarts):
            style = (
                {"color": BLUE, "zorder": 3, "label": "chosen restart"}
                if index == fit.best
                else {"color": GREY, "alpha": 0.4}
            )
            axes.plot(np.log10(np.maximum(restart.history, 1e-300)), **style)  # type: ignore[arg-type]
        axes.set(xlabel="recorded step", ylabel="log10 of the loss")
        axes.set_title("Loss during the fit", fontsize=11, y=1.05)
        axes.legend(frameon=False)

    return figure_of([panel], 1)
