"""The warning `not_converged`."""

from jhomog.diagnostics.fitted import FittedModel
from jhomog.errors import JhomogWarning
from jhomog.numerics.arrays import rms

_NEGLIGIBLE = 0.02
"""A smaller distance in log A from the target raises no warning, however narrow the band is."""
_DEVIATIONS = 3
"""A larger distance raises it if that is also so many of the posterior's standard deviations."""


def not_converged(fitted: FittedModel, cause: str, has_networks: bool) -> list[JhomogWarning]:
    """`cause` is the engine's own reason to doubt that it converged, and is empty if it has none."""
    size = fitted.layout.field_size
    miss = rms((fitted.parameters - fitted.target)[:size])
    deviation = fitted.posterior.typical_deviation(size)
    if not cause and miss > max(_NEGLIGIBLE, _DEVIATIONS * deviation):
        cause = f"A is still about {miss:.0%} from where the readings put it"
    if not cause:
        return []
    remedy = (
        "Train for longer or with more restarts, or use the method 'fem'."
        if has_networks
        else "Check the problem's statement, state the noise, or give A fewer unknowns with `kind` or `varies_with`."
    )
    return [JhomogWarning("not_converged", f"The fit did not converge: {cause}. {remedy}")]
