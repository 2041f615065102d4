"""The objective that sets every size: the log evidence of the linearized model, plus the log prior of the sizes.

For readings y with the covariance C(s), the sum of the components' covariances, the objective is

    -(y' C^-1 y + log det C) / 2 - sum(((log s - log median) / spread)^2) / 2

Its slope and its curvature have closed forms, so these functions run on NumPy arrays, or on JAX's under a trace.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jhomog import defaults
from jhomog.inference.component import Component, Sizes
from jhomog.inference.gaussian import Gaussian
from jhomog.numerics.arrays import Array, namespace, positive
from jhomog.numerics.control import branch, jacobian, loop_while, worth_keeping


class Peak(NamedTuple):
    """The objective near a maximum.

    Attributes:
        logs: The logarithms of the sizes.
        value: The objective there.
        information: Its curvature.
        mass: The log evidence with the sizes integrated out, by Laplace's approximation.
        step, gain: The next scoring step, and what it would add to the objective if it were not shortened.
    """

    logs: Array
    value: Array
    information: Array
    mass: Array
    step: Array
    gain: Array

    @classmethod
    def untried(cls, logs: Array) -> "Peak":
        return cls(logs, -np.inf, np.eye(len(logs)), -np.inf, np.zeros(len(logs)), np.inf)


class Evidence:
    """The objective as a function of the logarithms of the sizes, in the order of `names`.

    Attributes:
        modes, effects: Those of all the components, one below the other. The effects of an error are zero.
        is_error: Whether each mode belongs to an error.
    """

    def __init__(self, components: Sequence[Component], data: Array) -> None:
        self.data, self.xp = data, namespace(data, *(each.modes for each in components))
        priors = {name: prior for each in components for name, prior in each.priors.items()}
        self.names = list(priors)
        self.centre = np.log([prior.median for prior in priors.values()])
        self.spread = np.array([prior.spread for prior in priors.values()])
        self._independent = [each.variances for each in components if each.modes is None]
        self._correlated = [each.variances for each in components if each.modes is not None]
        pairs = [(each.modes, each.effects) for each in components if each.modes is not None]
        size = max(effects.shape[1] for _, effects in pairs if effects is not None)
        self.modes = self.xp.concatenate([modes for modes, _ in pairs])
        self.effects = np.concatenate(
            [np.zeros((len(m), size)) if effects is None else effects for m, effects in pairs]
        )
        self.is_error = np.concatenate([np.full(len(modes), effects is None) for modes, effects in pairs])
        self.powers = self.xp.einsum("mr,mr->m", self.modes, self.modes)

    def sizes(self, logs: Array, present: Array) -> Sizes:
        """The sizes by name. Those that are not `present` are zero."""
        return dict(zip(self.names, namespace(logs, present).exp(logs) * present, strict=True))

    def variances(self, logs: Array, present: Array) -> Array:
        """The independent variance of each reading, followed by the variance of each mode."""
        sizes = self.sizes(logs, present)
        parts = [sum(each(sizes) for each in self._independent), *(each(sizes) for each in self._correlated)]
        return self.xp.concatenate(parts)

    def maximum(
        self,
        logs: Array,
        present: Array,
        outliers: Array,
        rival: Array = -np.inf,
        least_gain: float = defaults.LEAST_GAIN,
    ) -> Peak:
        """Take scoring steps from `logs`, until they gain too little or cannot come near the `rival` mass."""

        def is_promising(carry: tuple[Peak, Array, Array]) -> Array:
            peak, share, count = carry
            has_hope = peak.mass > rival - defaults.HOPELESS - 3 * peak.gain
            can_go_on = (count < defaults.MOST_STEPS) & (share > defaults.LEAST_SHARE_OF_STEP)
            return (count == 0) | ((peak.gain > least_gain) & has_hope & can_go_on)

        def try_step(carry: tuple[Peak, Array, Array]) -> tuple[Peak, Array, Array]:
            peak, share, count = carry
            point = Point(self, peak.logs + share * peak.step, present, outliers)
            return branch(
                point.value > peak.value, lambda: (point.peak(), 1.0, count + 1), lambda: (peak, share / 3, count + 1)
            )

        start = Peak.untried(self.xp.where(present, logs, self.centre))
        return loop_while(self.xp, is_promising, try_step, (start, 1.0, 0))[0]


class Point:
    """The model at one choice of the sizes, where the readings have the further variances `outliers`.

    Attributes:
        independent, variances: The variance of each reading's independent error, and that of each mode.
        seen: An index of the modes that the readings can see. The others are left to their prior.
        gaussian: The distribution of the readings. Its modes are those that are seen, times their standard deviations.
        value: The objective.
        pull: The inverse of C times the readings.
    """

    def __init__(self, evidence: Evidence, logs: Array, present: Array, outliers: Array) -> None:
        self.evidence, self.logs, self.present, xp = evidence, logs, present, evidence.xp
        self._all = evidence.variances(logs, present)
        self.independent, self.variances = self._all[: len(evidence.data)], self._all[len(evidence.data) :]
        diagonal = self.independent + outliers
        self.seen = worth_keeping(self.variances * evidence.powers > defaults.WEAKEST_MODE * diagonal.min())
        self._deviations = xp.sqrt(positive(self.variances[self.seen]))
        self.modes = self.scaled(evidence.modes)
        self.gaussian = Gaussian(diagonal, self.modes)
        self.weights, errors = self.gaussian.split(evidence.data)
        self.pull = errors / xp.sqrt(diagonal)
        standard = (logs - evidence.centre) / evidence.spread
        self.value = -(self.weights @ self.weights + errors @ errors + standard @ standard + self.gaussian.log_det) / 2

    def scaled(self, rows: Array) -> Array:
        """Take the rows of the modes that are seen, and multiply them by those modes' standard deviations."""
        return rows[self.seen] * self._deviations[:, None]

    def derivatives(self) -> tuple[Array, Array]:
        """The objective's slope, and the average of its observed and its expected information, as in REML.

        With a = C^-1 y, the slope by one size is (a' dC a - trace(C^-1 dC)) / 2, and the information between two sizes
        is (dC a)' C^-1 (dC a) / 2.
        """
        evidence, gaussian, count = self.evidence, self.gaussian, len(self.pull)
        changes = jacobian(lambda logs: evidence.variances(logs, self.present), self.logs, self._all, self.present)
        own, relative = changes[:, :count], changes[:, count:][:, self.seen] / self._deviations[None] ** 2
        slope = own @ (self.pull**2 - gaussian.shares[1] / gaussian.variances)
        slope += relative @ (self.weights**2 - gaussian.shares[0])
        moved = own * self.pull[None] + (relative * self.weights[None]) @ self.modes
        squares = sum(each.T @ each for each in gaussian.split(moved.T))  # In this form rounding keeps it positive.
        information = squares / 2 + np.diag(evidence.spread**-2.0)
        return slope / 2 - (self.logs - evidence.centre) / evidence.spread**2, information

    def peak(self) -> Peak:
        """Return the objective here, with the next scoring step."""
        evidence, xp, (slope, information) = self.evidence, self.evidence.xp, self.derivatives()
        # The information leaves out the second derivatives of C. They matter where the readings push a size toward
        # zero and only its prior holds it up. Their curvature is then of the order of that prior's slope, and steps
        # that ignore it jump back and forth across the maximum.
        curvature = information + xp.diag(xp.maximum(evidence.centre - self.logs, 0) / evidence.spread**2)
        # A size that is far too large has a slope and hardly any curvature. This damping bounds its step alone.
        step = xp.linalg.solve(curvature + xp.diag(xp.abs(slope) / defaults.LONGEST_STEP), slope)
        step *= defaults.LONGEST_STEP / xp.max(xp.abs(step), initial=defaults.LONGEST_STEP)
        mass = self.value - xp.linalg.slogdet(information)[1] / 2 - np.log(evidence.spread).sum()
        return Peak(self.logs, self.value, information, mass, step, slope @ xp.linalg.solve(curvature, slope) / 2)

    def shift(self) -> Array:
        """The posterior mean of the parameters, less their prior mean."""
        amounts = self.weights * self._deviations
        if self.evidence.xp is np:  # The modes that are not seen follow from C^-1 y.
            amounts, seen = self.variances * (self.evidence.modes @ self.pull), amounts
            amounts[self.seen] = seen
        return amounts @ self.evidence.effects
