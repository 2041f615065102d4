"""The objective that sets every size: the log evidence of the linearized model, plus the log prior of the sizes.

For readings y with the covariance C(s), the sum of the components' covariances, the objective is

    -(y' C^-1 y + log det C) / 2 - sum(((log s - log median) / spread)^2) / 2

Its slope and its curvature have closed forms, so these functions run on NumPy arrays, or on JAX's under a trace.
"""

import functools
from collections.abc import Sequence

import numpy as np

from jhomog.inference import defaults
from jhomog.inference.component import Component, Sizes
from jhomog.inference.gaussian import Gaussian
from jhomog.numerics.arrays import Array, namespace

_DIFFERENCE = 1e-6
"""The step in the logarithm of a size by which a component's variances are differentiated."""


class Evidence:
    """The objective as a function of the logarithms of the sizes, in the order of `names`."""

    def __init__(self, components: Sequence[Component], data: Array) -> None:
        self.components, self.data = components, data
        priors = {name: prior for each in components for name, prior in each.priors.items()}
        self.names = list(priors)
        self.centre = np.log([prior.median for prior in priors.values()])
        self.spread = np.array([prior.spread for prior in priors.values()])

    def at(self, logs: Array) -> "Point":
        return Point(self, logs)

    def maximum(self, logs: np.ndarray, rival: float = -np.inf) -> "Point":
        """Take scoring steps from `logs` on the host, until they gain nothing or cannot come near the `rival` mass."""
        point = self.at(logs)
        for _ in range(defaults.MOST_STEPS):
            step, gain = point.step
            if gain < defaults.LEAST_GAIN or point.mass + 3 * gain < rival - defaults.HOPELESS:
                break
            trials = (self.at(point.logs + share * step) for share in (1, 0.3, 0.1))
            if (better := next((each for each in trials if each.value > point.value), None)) is None:
                break
            point = better
        return point


class Point:
    """The model at one choice of the sizes.

    Attributes:
        variances: The variances of each component.
        seen: For each component that has modes, the indices of those that the readings can see.
        gaussian: The distribution of the readings. Its modes are those that are seen, times their standard deviations.
        value: The objective.
        pull: The inverse of C times the readings.
    """

    def __init__(self, evidence: Evidence, logs: Array) -> None:
        self.evidence, self.logs = evidence, logs
        self._xp = xp = namespace(logs, evidence.data, *(each.modes for each in evidence.components))
        self.sizes: Sizes = dict(zip(evidence.names, xp.exp(logs), strict=True))
        self.variances = {each: each.variances(self.sizes) for each in evidence.components}
        diagonal = sum(own for each, own in self.variances.items() if each.modes is None)
        self.seen = {each: self._seen(each, xp.min(diagonal)) for each in self.variances if each.modes is not None}
        self._modes = {each: self.scaled(each, each.modes) for each in self.seen}
        self.gaussian = Gaussian(diagonal, xp.concatenate(list(self._modes.values())))
        self._weights, errors = self.gaussian.split(evidence.data)
        self.pull = errors / xp.sqrt(diagonal)
        standard = (logs - evidence.centre) / evidence.spread
        squares = self._weights @ self._weights + errors @ errors + standard @ standard
        self.value = -(squares + self.gaussian.log_det) / 2

    def _seen(self, component: Component, noise: Array) -> np.ndarray:
        """A trace needs fixed shapes, so it keeps every mode."""
        strengths = self.variances[component] * component.powers
        return (
            np.flatnonzero(strengths > defaults.WEAKEST_MODE * noise) if self._xp is np else np.arange(len(strengths))
        )

    def scaled(self, component: Component, rows: Array) -> Array:
        """Take the rows that belong to a component's seen modes, and multiply them by their standard deviations."""
        seen = self.seen[component]
        return rows[seen] * self._xp.sqrt(self.variances[component][seen] + 1e-300)[:, None]

    def _by_component(self, values: Array) -> dict[Component, Array]:
        ends = np.cumsum([len(each) for each in self.seen.values()])
        return dict(zip(self.seen, self._xp.split(values, ends[:-1]), strict=True))

    @functools.cached_property
    def derivatives(self) -> tuple[Array, Array]:
        """The objective's slope, and the average of its observed and its expected information, as in REML.

        With a = C^-1 y, the slope by one size is (a' dC a - trace(C^-1 dC)) / 2, and the information between two sizes
        is (dC a)' C^-1 (dC a) / 2.
        """
        xp, evidence, gaussian = self._xp, self.evidence, self.gaussian
        weights, shares = self._by_component(self._weights), self._by_component(gaussian.shares[0])
        slope, moved = dict.fromkeys(evidence.names, 0.0), dict.fromkeys(evidence.names, 0.0)
        for each, own in self.variances.items():
            for name in each.priors:
                change = (
                    each.variances({**self.sizes, name: self.sizes[name] * (1 + _DIFFERENCE)}) - own
                ) / _DIFFERENCE
                if each.modes is None:
                    slope[name] += change @ (self.pull**2 - gaussian.shares[1] / gaussian.variances) / 2
                    moved[name] += change * self.pull
                else:
                    relative = (change / (own + 1e-300))[self.seen[each]]
                    slope[name] += relative @ (weights[each] ** 2 - shares[each]) / 2
                    moved[name] += (relative * weights[each]) @ self._modes[each]
        columns = xp.reshape(xp.asarray(list(moved.values())), (len(moved), len(self.pull))).T
        information = columns.T @ gaussian.solve(columns) / 2 + np.diag(evidence.spread**-2.0)
        return xp.asarray(list(slope.values())) - (self.logs - evidence.centre) / evidence.spread**2, information

    @functools.cached_property
    def step(self) -> tuple[Array, Array]:
        """One scoring step, and the gain that it would bring if it were not shortened."""
        xp, (slope, information) = self._xp, self.derivatives
        # A size that is far too large has a slope and hardly any curvature. This damping bounds its step alone.
        damping = xp.diag(xp.abs(slope) / defaults.LONGEST_STEP)
        step = xp.linalg.solve(information + damping, slope)
        longest = xp.max(xp.abs(step), initial=defaults.LONGEST_STEP)
        return step * defaults.LONGEST_STEP / longest, slope @ xp.linalg.solve(information, slope) / 2

    @functools.cached_property
    def mass(self) -> Array:
        """The log evidence with the sizes integrated out, by Laplace's approximation around this point."""
        return self.value - self._xp.linalg.slogdet(self.derivatives[1])[1] / 2 - np.log(self.evidence.spread).sum()

    @property
    def is_stretched(self) -> bool:
        """Whether the readings ask more of the modes than their variances lead one to expect."""
        return bool(self._weights @ self._weights > self.gaussian.shares[0].sum())

    def weights(self, component: Component) -> Array:
        """The posterior mean of the amount of each of a component's modes, whether it is seen or not."""
        amounts = self.variances[component] * (component.modes @ self.pull)
        if self._xp is np:  # For strong modes the product above loses digits.
            seen = self.seen[component]
            amounts[seen] = self._by_component(self._weights)[component] * np.sqrt(self.variances[component][seen])
        return amounts

    @functools.cached_property
    def shift(self) -> Array:
        """The posterior mean of the parameters, less their prior mean."""
        return sum(self.weights(each) @ each.effects for each in self.seen if each.effects is not None)
