"""report.html: one page that needs no other file. Everything that goes into it is escaped."""

import base64
import functools
from pathlib import Path

import jinja2

from jhomog.report import plots
from jhomog.report.digits import with_band
from jhomog.report.specimen import specimen
from jhomog.report.text import ENGINES, coefficient_ranges, describe, describe_grains, estimates
from jhomog.results.result import Result


@functools.cache
def _template(name: str) -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("jhomog.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    environment.filters["inline"] = lambda image: "data:image/png;base64," + base64.b64encode(image).decode()
    environment.globals["with_band"] = with_band
    return environment.get_template(name)


def write(fit: Result, folder: Path) -> None:
    """fit.png and report.html."""
    overview = plots.png(plots.overview(fit))
    (folder / "fit.png").write_bytes(overview)
    (folder / "report.html").write_text(report(fit, overview), encoding="utf-8", errors="replace")


def report(fit: Result, overview: bytes) -> str:
    """`overview` is the PNG of `plots.overview`, which the folder also holds as a file."""
    drawn = [plots.residuals, plots.histories, *[plots.narrowing] * bool(fit.chosen.structure.varying or fit.warnings)]
    figures = {"narrowing": None} | {draw.__name__: plots.png(draw(fit)) for draw in drawn}
    return _template("report.html").render(
        summary=fit.facts,
        engine=ENGINES[fit.method],
        ranges=coefficient_ranges(fit),
        grains=describe_grains(fit),
        overview=overview,
        specimen=plots.png(drawing) if (drawing := specimen(fit)) else None,
        estimates=estimates(fit),
        **figures,
    )


def notebook_card(fit: Result) -> str:
    return _template("card.html").render(
        warnings=fit.warnings, text=describe(fit), overview=plots.png(plots.overview(fit))
    )
