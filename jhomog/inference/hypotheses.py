"""The separate explanations of the readings that the evidence weighs against each other."""

from typing import NamedTuple

from jhomog.inference import defaults, error_model
from jhomog.inference.component import Component
from jhomog.inference.drift import logs_of
from jhomog.inference.linearization import Linearization
from jhomog.inference.prior import Prior

NAMES = ("noise", "understated noise", "proportional noise", "periodic grains", "random grains", "wrong boundary")
"""In the order of their simplicity. The first is always possible."""
ALWAYS = [error_model.sensor_error, error_model.ripple_layer, error_model.discretization]
"""The errors that every hypothesis has. A new kind of error is a function from the model to its components."""


class Hypothesis(NamedTuple):
    """The prior odds against plain noise, the errors beside it, and whether A is then smooth to every order."""

    odds: float
    errors: list[Component]
    smooth: bool = False


def hypotheses(model: Linearization, prior: Prior, layer: bool) -> dict[str, Hypothesis]:
    """The hypotheses that the problem allows. `layer` says whether the fit may shift the boundary values."""
    layout = model.layout
    found = {"noise": Hypothesis(1.0, [])}
    if layout.spare < defaults.LEAST_SPARE:
        return found
    if errors := error_model.understated_noise(model):
        found["understated noise"] = Hypothesis(defaults.UNDERSTATED_ODDS, errors)
    if errors := error_model.proportional_noise(model):
        found["proportional noise"] = Hypothesis(defaults.PROPORTIONAL_ODDS, errors)
    if layout.problem.smallest_feature != 0:
        width = prior.extent * layout.problem.domain.widths.max()
        ripples = error_model.corrector(model, width) + error_model.boundary_layer(model, defaults.BOUNDARY_LAYER)
        if ripples := [each for each in ripples if layer or each.effects is None]:
            found["periodic grains"] = Hypothesis(defaults.PERIODIC_ODDS, ripples)
        errors = error_model.grains(model, prior.volume)
        if errors and (prior.varies or not 0 < len(logs_of(layout)) < defaults.FEW_LOGS):
            odds = defaults.GRAIN_ODDS_IF_DESCRIBED if prior.is_described else defaults.GRAIN_ODDS
            found["random grains"] = Hypothesis(odds, ripples + errors, smooth=True)
    errors = error_model.boundary_layer(model, defaults.WRONG_BOUNDARY)
    if errors and layer and layout.spare > layout.in_layer.sum() + defaults.LEAST_SPARE:
        found["wrong boundary"] = Hypothesis(defaults.WRONG_BOUNDARY_ODDS, errors)
    return found
