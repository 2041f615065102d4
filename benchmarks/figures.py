"""Draw the figures of the paper's section 4."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from benchmarks.media import Example
from benchmarks.studies import NOISE_LEVELS, select
from benchmarks.workspace import Row, Workspace
from jhomog.numerics.arrays import tensor_points

COLOURS = ("#1f5fa8", "#2e9e6b", "#d9730d", "#b0305c")


def _grid(rows: int, columns: int, title: str) -> tuple[Figure, Any]:
    figure = Figure(figsize=(3.7 * columns + 0.6, 2.9 * rows + 0.4), layout="constrained")
    figure.suptitle(title)
    return figure, figure.subplots(rows, columns, squeeze=False)


def _errors(example: Example, rows: list[Row], title: str) -> Figure:
    figure, axes = _grid(2, 2, f"{title}: median and quartiles")
    studies = (("count", {"power": example.powers[-1]}), ("power", {"count": example.counts[-1]}))
    for pair, (varied, held) in zip(axes, studies, strict=True):
        for panel, quantity in zip(pair, "Au", strict=True):
            for colour, noise in zip(COLOURS, NOISE_LEVELS, strict=True):
                chosen = select(rows, noise=noise, **held)
                values = sorted({row[varied] for row in chosen})
                low, middle, high = np.transpose(
                    [np.percentile([r[quantity] for r in select(chosen, **{varied: v})], [25, 50, 75]) for v in values]
                )
                x = [v ** len(example.domain) if varied == "count" else 2.0**-v for v in values]
                panel.loglog(x, middle, "o-", color=colour, markersize=4, label=f"{noise:.0%} noise")
                panel.fill_between(x, low, high, color=colour, alpha=0.18, linewidth=0)
            panel.set_xticks(x, [str(v) if varied == "count" else f"1/{round(1 / v)}" for v in x])
            panel.xaxis.set_minor_locator(NullLocator())
            panel.set(
                xlabel="readings" if varied == "count" else "eps",
                ylabel="error of " + ("A*" if quantity == "A" else "u0"),
            )
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    return figure


def _fields(space: Workspace, example: Example, rows: list[Row], title: str) -> Figure:
    """Plot A* and u0, with a column of panels for each fit in `rows`. In 2D the fields are cut along x = 1.25."""
    figure, axes = _grid(2, len(rows), title + " (cut at x = 1.25)" * (len(example.domain) > 1))
    grid, (coefficient, solution) = example.grid, example.truth(space)
    cut = np.isclose(grid[:, 0], 1.25) | (grid.shape[1] == 1)
    x, name = grid[cut, -1], "xy"[grid.shape[1] - 1]
    for (top, bottom), row in zip(axes.T, rows, strict=True):
        fields = {key: np.array(value)[cut].reshape(len(x), -1) for key, value in row["fields"].items()}
        for k, label in enumerate(["learned A*"] if name == "x" else ["learned A_xx", "learned A_yy"]):
            top.fill_between(x, fields["lower"][:, k], fields["upper"][:, k], color=COLOURS[k], alpha=0.2, linewidth=0)
            top.plot(x, fields["A"][:, k], color=COLOURS[k], label=label)
        top.plot(x, coefficient[cut], "k--", linewidth=1)[0].set_label("reference")
        top.set_title(f"eps = 1/{2 ** row['power']}, {row['noise']:.0%} noise", fontsize=11)
        setup = example.noisy(space, row["noise"], 0, row["power"]).setups[0]
        distance = np.abs(setup.points[:, 0] - 1.25) * (name == "y")
        near = distance <= distance.min() + 1e-9
        bottom.plot(setup.points[near, -1], setup.readings[near], ".", color=COLOURS[2], markersize=4, label="readings")
        bottom.plot(x, fields["u"], color=COLOURS[0], label="learned u0")
        bottom.plot(x, solution[cut], "k--", linewidth=1, label="reference")
        bottom.set_xlabel(name)
    for panel, label in zip(axes[:, 0], ("A*, with its 95% band", "u"), strict=True):
        panel.set_ylabel(label)
        panel.legend(frameon=False, fontsize=9)
    return figure


def _map(panel: Any, values: np.ndarray, title: str, colours: str) -> None:
    side = round(np.sqrt(len(values)))
    panel.figure.colorbar(
        panel.imshow(values.reshape(side, side).T, colours, origin="lower", extent=(1, 2, 1, 2)), ax=panel
    )
    panel.set(title=title, xlabel="x", ylabel="y")


def _medium(example: Example, title: str) -> Figure:
    figure, axes = _grid(1, 2, f"{title}: the fine-scale coefficient")
    for panel, power in zip(axes[0], (example.powers[0], example.powers[0] + 2), strict=True):
        points = tensor_points(
            [np.linspace(*pair, 8000 if len(example.domain) == 1 else 800) for pair in example.domain]
        )
        values, caption = example.known.medium(*points.T, 2.0**-power), f"eps = 1/{2**power}"
        if points.shape[1] == 2:
            _map(panel, values, caption, "viridis")
        else:
            panel.plot(points, values, color=COLOURS[0], linewidth=0.6, label="A_eps")
            panel.plot(points, example.known.limit(*points.T), "k", label="G-limit")
            panel.set(title=caption, xlabel="x")
            panel.legend(loc="upper left", fontsize=9)
    return figure


def _maps(space: Workspace, example: Example, rows: list[Row], title: str) -> Figure:
    figure, axes = _grid(len(rows), 3, f"{title}: the homogenized solution")
    truth = example.truth(space)[1]
    for panels, row in zip(axes, rows, strict=True):
        learned = np.array(row["fields"]["u"])
        _map(panels[0], learned, f"learned, {row['noise']:.0%} noise", "magma")
        _map(panels[1], truth, "reference", "magma")
        _map(panels[2], np.abs(learned - truth), "absolute error", "Blues")
    return figure


def draw(space: Workspace, example: Example, rows: list[Row]) -> list[str]:
    """Write the example's figures, and return their file names."""
    title, first = f"{example.section} {example.name}", select(rows, draw=0, count=example.counts[-1])
    main, exact = select(first, power=example.powers[-1]), sorted(select(first, noise=0), key=lambda row: row["power"])
    figures = {
        "medium": _medium(example, title),
        "errors": _errors(example, rows, title),
        "noise": _fields(space, example, main, title),
        "eps": _fields(space, example, exact, title),
    }
    if len(example.domain) == 2:
        figures["maps"] = _maps(space, example, [row for row in main if row["noise"] in (0, 0.03)], title)
    for name, figure in figures.items():
        figure.savefig(space.folder / f"{example.name}_{name}.png", dpi=80, metadata={"Software": None})
    return [f"{example.name}_{name}.png" for name in figures]
