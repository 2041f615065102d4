"""The warning `stray_readings`, which names the outliers."""

from jhomog.diagnostics.fitted import FittedModel
from jhomog.errors import JhomogWarning
from jhomog.geometry.box import describe
from jhomog.problem.setup import ExperimentSetup

_MOST_NAMED = 20
"""The warning names at most this many outliers, and the summary lists them all."""


def _place(setup: ExperimentSetup, index: int) -> str:
    if not setup.sensors:
        return describe(setup.places[index], (*setup.domain.names, "t"))
    when = "" if setup.times is None else f", t = {setup.times[index]:g}"
    return f"the sensor {setup.sensors.names[setup.sensors.numbers[index]]}{when}"


def stray_readings(fitted: FittedModel, are_weighed_down: bool) -> list[JhomogWarning]:
    """Warn of each experiment's outliers.

    `are_weighed_down` is true if the fields were fitted under the error model, which gives outliers less weight. It is
    false if only the bands come from that model.
    """
    found = []
    for k, setup in enumerate(fitted.layout.problem.setups):
        outliers = fitted.outliers(k)
        if len(outliers):
            residuals = fitted.residuals[k] * setup.scales
            named = [f"{_place(setup, i)} ({residuals[i]:+.3g} off)" for i in outliers[:_MOST_NAMED]]
            more = (
                f"; and {len(outliers) - _MOST_NAMED} more, which summary.json lists"
                if outliers[_MOST_NAMED:].size
                else ""
            )
            treated = (
                "They were weighed down" if are_weighed_down else "This recipe gave them full weight, which biases A"
            )
            message = (
                f"In experiment {k}, {len(outliers)} reading(s) lie far from what the others imply: at "
                f"{'; '.join(named)}{more}. {treated}. Check those sensors. If they work, the medium or the "
                "source has a feature there that the fit lacks."
            )
            found.append(JhomogWarning("stray_readings", message))
    return found
