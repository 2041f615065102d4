"""The separate explanations of the readings that the evidence weighs against each other.

All of them share one list of components. A hypothesis says which sizes it has, and its other sizes are zero.
"""

from typing import NamedTuple

import numpy as np

from jhomog import defaults
from jhomog.inference import error_model
from jhomog.inference.component import Component
from jhomog.inference.drift import drift, logs_of
from jhomog.inference.evidence import Evidence, Peak, Point
from jhomog.inference.linearization import Linearization
from jhomog.inference.prior import Prior
from jhomog.numerics.arrays import Array, namespace


class Hypothesis(NamedTuple):
    """A hypothesis, with its prior odds against plain noise and the sizes that it `adds` and `drops`.

    It is possible only if the model has the first size that it adds.
    """

    name: str
    odds: float
    adds: tuple[str, ...] = ()
    drops: tuple[str, ...] = ()


HYPOTHESES = (
    Hypothesis("noise", 1.0),
    Hypothesis("understated noise", defaults.UNDERSTATED_ODDS, ("further noise",)),
    Hypothesis("proportional noise", defaults.PROPORTIONAL_ODDS, ("proportional",)),
    Hypothesis("periodic grains", defaults.PERIODIC_ODDS, ("corrector", "boundary layer")),
    Hypothesis("random grains", defaults.GRAIN_ODDS, ("grains", "corrector", "boundary layer"), ("roughness",)),
    Hypothesis("wrong boundary", defaults.WRONG_BOUNDARY_ODDS, ("wrong boundary",)),
)
"""The hypotheses, simplest first. Random grains explain the rough part of the medium, so they drop `roughness`."""
NAMES = tuple(each.name for each in HYPOTHESES)
GRAINS = NAMES.index("random grains")
ALWAYS = [
    error_model.sensor_error,
    error_model.other_instruments,
    error_model.ripple_layer,
    error_model.discretization,
    error_model.left_out,
]
"""The errors that every hypothesis has. A new kind of error is a function from the model to its components."""


def _further_errors(model: Linearization, prior: Prior, layer: bool) -> list[Component]:
    """The errors that only some hypotheses have, as far as the problem allows them."""
    layout = model.layout
    if layout.spare < defaults.LEAST_SPARE:
        return []
    errors = error_model.understated_noise(model) + error_model.proportional_noise(model)
    if layout.problem.smallest_feature != 0 and model.slopes is not None:
        errors += error_model.corrector(model, prior.extent * layout.problem.domain.widths.max())
        errors += error_model.boundary_shift(model, "boundary layer", defaults.BOUNDARY_LAYER)
        if prior.varies or not 0 < len(logs_of(layout)) < defaults.FEW_LOGS:
            errors += error_model.grains(model, prior.volume)
    if layout.spare > layout.in_layer.sum() + defaults.LEAST_SPARE:
        errors += error_model.boundary_shift(model, "wrong boundary", defaults.WRONG_BOUNDARY)
    if layer:
        return errors
    # The boundary layer's sizes stay in the model without effect, so that they keep their indices in later rounds.
    return [each if each.effects is None else Component(lambda _: 0 * model.readings, each.priors) for each in errors]


class Hypotheses:
    """The hypotheses around one linearized model. Its readings are the sensor groups', then the measured values of A.

    Args:
        floor: The lower bound on the noise.
        size_of_drift: The size of the logs' drift.
        layer: Whether the fit may shift the boundary values.

    Attributes:
        present: Whether each hypothesis has each of the sizes of the `evidence`.
        possible: The indices of the hypotheses that the problem allows.
        log_odds: The log of each one's prior odds, which is minus infinity for the others.
        known: The part of each reading's variance that no size governs.
    """

    def __init__(self, model: Linearization, prior: Prior, floor: Array, size_of_drift: float, layer: bool) -> None:
        self.model, self.prior, self.size_of_drift, layout = model, prior, size_of_drift, model.layout
        rows = namespace(model.rows).vstack([model.rows, layout.measured_rows])
        self.known = self.padded(error_model.known_variances(model, floor), 1.0)
        errors = [each for make in ALWAYS for each in make(model)] + drift(layout, size_of_drift)
        errors = [self._extended(each) for each in errors + _further_errors(model, prior, layer)]
        components = [*prior.components(rows[:, :-1]), Component(lambda _: self.known), *errors]
        self.evidence = Evidence(components, rows[:, -1])

        names, optional = self.evidence.names, [name for each in HYPOTHESES for name in each.adds]
        self.present = np.array(
            [np.isin(names, each.adds) | ~np.isin(names, [*optional, *each.drops]) for each in HYPOTHESES]
        )
        is_possible = [set(each.adds[:1]) <= set(names) for each in HYPOTHESES]
        is_possible[NAMES.index("wrong boundary")] &= layer
        self.log_odds = np.where(is_possible, np.log([each.odds for each in HYPOTHESES]), -np.inf)
        self.possible = np.flatnonzero(is_possible)
        self.log_odds[GRAINS] += prior.is_described * np.log(defaults.GRAIN_ODDS_IF_DESCRIBED / defaults.GRAIN_ODDS)

    @property
    def untried(self) -> Peak:
        """A row for each hypothesis, with its sizes at their medians and no evidence yet."""
        return Peak(*(np.array([each] * len(NAMES)) for each in Peak.untried(self.evidence.centre)))

    def padded(self, values: Array, fill: float = 0.0) -> Array:
        """Values for the sensor groups along the last axis, followed by `fill` for each measured value of A."""
        widths = [(0, 0)] * (values.ndim - 1) + [(0, count := len(self.model.layout.measured_rows))]
        return namespace(values).pad(values, widths, constant_values=fill) if count else values

    def _extended(self, error: Component) -> Component:
        """The same error, as a term that leaves the measured values of A alone."""
        if error.modes is None:
            return error._replace(variances=lambda sizes: self.padded(error.variances(sizes)))
        return error._replace(modes=self.padded(error.modes))

    def point(self, hypothesis: Array, logs: Array, outliers: Array) -> Point:
        """The model under the hypothesis with this index."""
        return Point(self.evidence, logs, self.evidence.xp.asarray(self.present)[hypothesis], self.padded(outliers))
