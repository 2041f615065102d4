"""One round of inference: the sizes of every hypothesis by their evidence, and the outliers under the leading one."""

import copy
from dataclasses import replace

import numpy as np

from jhomog.inference import defaults, error_model, hypotheses
from jhomog.inference.choice import Choice, Memory, Peak
from jhomog.inference.component import Component, Sizes
from jhomog.inference.drift import drift, logs_of
from jhomog.inference.drift_estimate import drift_size
from jhomog.inference.evidence import Evidence
from jhomog.inference.linearization import Linearization
from jhomog.inference.outliers import outlier_variances
from jhomog.inference.prior import Prior
from jhomog.numerics.arrays import Array, namespace, rms
from jhomog.problem.parameters import ParameterLayout
from jhomog.problem.stated_prior import StatedPrior


def weigh(model: Linearization, prior: Prior, memory: Memory, layer: bool = True) -> Choice:
    """Maximize the evidence of each hypothesis around one linearization.

    Args:
        memory: Where the last round ended, or `Memory.first`.
        layer: Whether the fit may shift the boundary values.
    """
    misfit = _misfit(model, memory)
    floor = max(defaults.NOISE_FLOOR, defaults.CAUTION * min(misfit.min(), memory.floor))
    memory = memory._replace(floor=floor)
    if logs_of(model.layout) and not memory.drift:  # A would otherwise be first to take the drift up.
        memory = memory._replace(drift=rms(misfit))
    search = _Search(model, prior, floor, hypotheses.hypotheses(model, prior, layer), rms(misfit))
    choice = search.choice(memory)
    for _ in range(defaults.PASSES):
        before = choice
        if choice.drift and abs((size := drift_size(choice)) - choice.drift) > defaults.SAME_DRIFT * size:
            choice = search.choice(choice.memory._replace(drift=size))
        if rms((choice.mode - model.at)[: model.layout.field_size]) < defaults.LINEAR_RANGE:
            outliers = search.outliers(choice)
            if not np.array_equal(outliers > 0, choice.errors.outliers > 0):
                other = search.choice(choice.memory._replace(outliers=outliers))
                choice = max(choice, other, key=lambda each: each.log_evidence)
        if choice is before:
            break
    return choice


def contradicts_stated_prior(choice: Choice) -> bool:
    """Whether the readings are far more probable without the stated prior. One that is only too wide does no harm."""
    layout = choice.model.layout
    if not any(layout.problem.prior) or not choice.peaks["noise"].point.is_stretched:
        return False
    problem = copy.copy(layout.problem)
    problem.prior = StatedPrior()
    free = ParameterLayout(problem, layout.grid, layout.guess)
    other = weigh(replace(choice.model, layout=free), Prior(free), Memory.first(free)._replace(floor=0.0))
    return other.log_evidence > choice.log_evidence + defaults.PRIOR_CONFLICT


def _misfit(model: Linearization, memory: Memory) -> np.ndarray:
    """Each experiment's root mean square residual without its outliers."""
    residual = model.residual * (memory.outliers == 0) * model.layout.station_weights
    return np.sqrt(model.sums(residual**2) / model.layout.station_counts)


class _Search:
    """The components of one linearized model. Its readings are the sensor groups', then the measured values of A."""

    def __init__(
        self, model: Linearization, prior: Prior, floor: float, found: dict[str, hypotheses.Hypothesis], misfit: float
    ) -> None:
        self.model, self.prior, self.misfit = model, prior, max(misfit, floor)
        self.measured = len(model.layout.measured_rows)
        rows = np.vstack([model.rows, model.layout.measured_rows])
        self.data, self.of_prior = rows[:, -1], prior.components(rows[:, :-1])
        self.known = self._padded(error_model.known_variances(model, floor), 1.0)
        self.common = self._extended([each for make in hypotheses.ALWAYS for each in make(model)])
        self.hypotheses = {name: each._replace(errors=self._extended(each.errors)) for name, each in found.items()}

    def _padded(self, values: Array, fill: float = 0.0) -> Array:
        return namespace(values).append(values, np.full(self.measured, fill))

    def _extended(self, errors: list[Component]) -> list[Component]:
        """The same errors, as terms that leave the measured values of A alone."""

        def extended(error: Component) -> Component:
            if error.modes is None:
                return replace(error, variances=lambda sizes: self._padded(error.variances(sizes)))
            return replace(error, modes=np.pad(error.modes, [(0, 0), (0, self.measured)]))

        return list(map(extended, errors)) if self.measured else errors

    def _evidence(self, name: str, outliers: np.ndarray, size_of_drift: float) -> Evidence:
        hypothesis, fixed = self.hypotheses[name], self.known + self._padded(outliers)
        errors = [Component(lambda _: fixed), *self._extended(drift(self.model.layout, size_of_drift)), *self.common]
        return Evidence([*self.of_prior[hypothesis.smooth], *errors, *hypothesis.errors], self.data)

    def choice(self, memory: Memory) -> Choice:
        """The last round's leader goes first, so that the search for hopeless hypotheses can end early."""
        peaks = dict[str, Peak]()

        def climb(name: str, evidence: Evidence, start: np.ndarray) -> None:
            odds = np.log(self.hypotheses[name].odds)
            best = max((each.mass for each in peaks.values()), default=-np.inf)
            point = evidence.maximum(start, best - odds)
            if name not in peaks or point.value > peaks[name].point.value + defaults.SAME_MAXIMUM:
                peaks[name] = Peak(point, float(point.mass + odds))

        for name in sorted(self.hypotheses, key=lambda name: name != hypotheses.NAMES[int(memory.leader)]):
            evidence = self._evidence(name, memory.outliers, memory.drift)
            start = memory.logs[hypotheses.NAMES.index(name)]
            if len(start) != len(evidence.names):
                sizes = next((each.point.sizes for each in peaks.values()), {"noise": self.misfit / 3})
                start = _start(evidence, {key: size for key, size in sizes.items() if key.startswith("noise")})
            climb(name, evidence, start)
        # A lens may be a feature of A or be put down to grains, so the evidence of grains can have two maxima.
        if "length" in (sizes := peaks["noise"].point.sizes) and "random grains" in peaks:
            point, length = peaks["random grains"].point, self.prior.process_at(sizes).feature_size
            if 2 * length < point.sizes["length"]:
                climb("random grains", point.evidence, _start(point.evidence, {**sizes, "length": length}))
        return Choice(self.model, self.prior, {name: peaks[name] for name in self.hypotheses}, memory)

    def outliers(self, choice: Choice) -> np.ndarray:
        """Each sensor group is judged anew, under the leading hypothesis."""
        point, layout = choice.peak, self.model.layout
        if choice.errors.outliers.any():
            point = self._evidence(choice.leader, 0 * choice.errors.outliers, choice.drift).at(point.logs)
        fast = sum(each.variances({}) for each in drift(layout, choice.drift) if each.modes is None)
        noise = point.gaussian.variances - self._padded(choice.corrector**2 * self.model.slopes + fast)
        found = outlier_variances(point, self._padded(~layout.independent) > 0, self.known, noise)
        return found[: len(layout.independent)]


def _start(evidence: Evidence, given: Sizes) -> np.ndarray:
    """The logarithms of these sizes, and of the priors' medians for the rest. Proportional noise shares the noise."""
    sizes = {**dict(zip(evidence.names, np.exp(evidence.centre), strict=True)), **given}
    return np.log([sizes[name] / (sizes.get("proportional", 1) if name == "noise" else 1) for name in evidence.names])
