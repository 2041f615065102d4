"""The page report.html, which needs no other file, and the card that a notebook shows. All their text is escaped."""

import base64
import functools
from collections.abc import Callable
from pathlib import Path

import jinja2

from jhomog.report import plots
from jhomog.report.digits import with_band
from jhomog.report.specimen import specimen
from jhomog.report.text import ENGINES, coefficient_ranges, describe, describe_grains, estimates, sensor_lines
from jhomog.results.result import Result

Drawing = Callable[[], bytes]


@functools.cache
def _template(name: str) -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("jhomog.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    environment.filters["inline"] = lambda image: "data:image/png;base64," + base64.b64encode(image).decode()
    environment.globals.update(with_band=with_band, sensor_lines=sensor_lines)
    return environment.get_template(name)


def write(fit: Result, folder: Path, begin: Callable[[Drawing], Drawing] = lambda drawing: drawing) -> None:
    """Write fit.png and report.html into the folder.

    `begin` takes the function that draws the largest figure. It may start that drawing in another process, and returns
    a function that waits for the PNG.
    """
    overview = functools.cache(begin(lambda: plots.png(plots.overview(fit))))
    (folder / "report.html").write_text(report(fit, overview), encoding="utf-8", errors="replace")
    (folder / "fit.png").write_bytes(overview())


def report(fit: Result, overview: Drawing) -> str:
    """Return the text of report.html. `overview` returns the PNG of `plots.overview`, and is called last."""
    drawn = [plots.residuals, plots.histories, *[plots.narrowing] * bool(fit.chosen.structure.varying or fit.warnings)]
    figures = {"narrowing": None} | {draw.__name__: plots.png(draw(fit)) for draw in drawn}
    return _template("report.html").render(
        summary=fit.facts,
        engine=ENGINES[fit.method],
        ranges=coefficient_ranges(fit),
        grains=describe_grains(fit),
        specimen=plots.png(drawing) if (drawing := specimen(fit)) else None,
        estimates=estimates(fit),
        overview=overview(),
        **figures,
    )


def notebook_card(fit: Result) -> str:
    return _template("card.html").render(
        warnings=fit.warnings, text=describe(fit), overview=plots.png(plots.overview(fit))
    )
