"""The warnings `not_converged` and `under_resolved`."""

from jhomog.defaults import WORTH_A_WARNING
from jhomog.diagnostics.fitted import FittedModel
from jhomog.errors import JhomogWarning
from jhomog.numerics.arrays import rms
from jhomog.problem.problem import with_parameters
from jhomog.problem.suitability import sharp_front

_NEGLIGIBLE = 0.02
"""A fit counts as converged if log A is within this root mean square distance of its target, whatever the band."""
_DEVIATIONS = 3
"""A fit also counts as converged if log A is within this many posterior standard deviations of its target."""


def not_converged(fitted: FittedModel, cause: str, has_networks: bool) -> list[JhomogWarning]:
    """Warn if the engine doubts that it converged, or if A is still far from the posterior mean.

    `cause` is the engine's own reason for doubt, and is empty if it has none.
    """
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


def under_resolved(fitted: FittedModel) -> list[JhomogWarning]:
    """Warn if the discretization error exceeds both the noise and the share `WORTH_A_WARNING` of the variation."""
    if (errors := fitted.discretization) is None:
        message = "The mesh is too large to be compared with a finer one, so its own error is not in the bands."
        return [JhomogWarning("under_resolved", f"{message} Compare this fit with one on a coarser mesh.")]
    found = []
    for k, (setup, own) in enumerate(zip(fitted.layout.problem.setups, errors, strict=True)):
        noise = fitted.errors.apparent_noise[k] * setup.variation
        # The apparent noise includes the discretization error at the sensors, which is why it is divided by sqrt(2).
        if excess := own.beyond(noise / 2**0.5, WORTH_A_WARNING):
            found.append(f"{excess} in experiment {k}")
    message = (
        "The equation could not be solved as accurately as the readings were measured. The error is "
        f"{', and '.join(found[:3])}. The bands allow for it. To narrow them, state a smaller domain or use a symmetry "
        "of the problem."
    )
    return [JhomogWarning("under_resolved", message)] if found else []


def strong_flow(fitted: FittedModel) -> list[JhomogWarning]:
    """Warn if a flow carries fronts that are too sharp for the expansion in time."""
    layout, parameters = fitted.layout, fitted.parameters
    message = sharp_front(with_parameters(layout.problem, layout.values(parameters)), layout.conductivity(parameters))
    return [JhomogWarning("under_resolved", message)] if message else []
