"""What the evidence has chosen in one round, and what follows from it."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jhomog import defaults
from jhomog.inference.bounds import into_bounds
from jhomog.inference.component import Sizes
from jhomog.inference.error_model import ErrorModel
from jhomog.inference.evidence import Peak, Point
from jhomog.inference.hypotheses import Hypotheses
from jhomog.inference.outliers import outlier_odds
from jhomog.inference.posterior import Posterior
from jhomog.inference.prior import Process
from jhomog.numerics.arrays import Array, namespace, positive, rms, scipy_for
from jhomog.numerics.control import worth_keeping
from jhomog.problem.parameters import ParameterLayout


class Memory(NamedTuple):
    """All that one round passes to the next, as plain arrays that a checkpoint or a traced loop can hold.

    Attributes:
        outliers: The variance that each sensor group has for being an outlier.
        mode, log_det: The estimate of the parameters, and the log of the determinant of the errors' covariance.
        peaks: A row for each hypothesis, with the maximum of its evidence. It has no sizes before the first round.
        leader: The index of the hypothesis that was reported.
        floor: The lower bound on the noise in that round.
        tau, drift: The strength of the grains, and the size of the logs' drift.
    """

    outliers: Array
    mode: Array
    log_det: Array = np.inf
    peaks: Peak = Peak.untried(np.zeros(0))
    leader: Array = 0
    floor: Array = np.inf
    tau: Array = 0.0
    drift: Array = 0.0

    @classmethod
    def first(cls, layout: ParameterLayout, targets: list[Array] | None = None) -> "Memory":
        """Return the memory for the first round, in which groups far outside the range of the rest are outliers.

        `targets` has the means of each experiment's groups in variations, if the readings are not the problem's own.
        """
        means = targets or [setup.groups.mean(setup.targets) / setup.variation for setup in layout.problem.setups]
        xp, pairs = namespace(*means), zip(means, (setup.groups for setup in layout.problem.setups), strict=True)
        outliers = xp.concatenate([(each != own.clipped(each)) * (each - xp.median(each)) ** 2 for each, own in pairs])
        return cls(outliers * ~layout.independent, layout.start)


@dataclass(eq=False)
class Choice:
    """What follows for the `hypotheses` from the peaks and the outliers that were `given`.

    If it `is_rough`, the posterior averages over few draws of the sizes, as that of a large problem does.
    """

    hypotheses: Hypotheses
    given: Memory
    is_rough: bool = False

    def __post_init__(self) -> None:
        hypotheses, self.peaks = self.hypotheses, self.given.peaks
        self.model, self.prior, self.drift = hypotheses.model, hypotheses.prior, hypotheses.size_of_drift
        self._xp, self._masses = hypotheses.evidence.xp, self.peaks.mass + hypotheses.log_odds

    @functools.cached_property
    def leader(self) -> Array:
        """The engines fit under the hypothesis with this index. A later one leads only if it is decisively likelier."""
        keeps_lead = (np.arange(len(self._masses)) == self.given.leader) & (self.given.leader > 0)
        leader, masses = 0, self._masses + defaults.KEEPING_THE_LEAD * keeps_lead
        for k in range(1, len(masses)):
            leader = self._xp.where(masses[k] > masses[leader] + np.log(defaults.DECISIVE_ODDS), k, leader)
        return leader

    @property
    def chances(self) -> Array:
        """The posterior probability of each hypothesis."""
        return scipy_for(self._xp).special.softmax(self._masses)

    @property
    def log_evidence(self) -> Array:
        """The log evidence of all the hypotheses together, with the odds of the prior and of the outliers."""
        odds = self.prior.log_odds + outlier_odds(self.given.outliers)
        return scipy_for(self._xp).special.logsumexp(self._masses) + odds

    @functools.cached_property
    def peak(self) -> Point:
        """The model under the leading hypothesis, at its most probable sizes."""
        return self.hypotheses.point(self.leader, self.peaks.logs[self.leader], self.given.outliers)

    @functools.cached_property
    def sizes(self) -> Sizes:
        return self.hypotheses.evidence.sizes(self.peak.logs, self.peak.present)

    @property
    def process(self) -> Process:
        return self.prior.process_at(self.sizes)

    @property
    def grain_strength(self) -> Array:
        """The standard deviation that the grains give to the mean of log A over the observed region."""
        return self.sizes.get("grains", 0.0)

    @property
    def tau(self) -> Array:
        """The strength of the white noise that stands for the grains."""
        return self.grain_strength * self.prior.volume**0.5

    @property
    def corrector(self) -> Array:
        """The corrector, as a length."""
        return self.sizes.get("corrector", 0.0)

    @property
    def corrector_variances(self) -> Array:
        return self.corrector**2 * self.model.slopes if "corrector" in self.sizes else 0 * self.given.outliers

    @property
    def boundary_layer(self) -> float:
        """The prior standard deviation of the shift in the boundary values."""
        return float(np.linalg.norm(self.root[self.model.layout.in_layer], axis=1).max(initial=0))

    @functools.cached_property
    def _is_error(self) -> np.ndarray:
        """Whether each of the peak's modes belongs to an error."""
        return self.hypotheses.evidence.is_error[self.peak.seen]

    @functools.cached_property
    def errors(self) -> ErrorModel:
        peak, count = self.peak, len(self.given.outliers)
        return ErrorModel(peak.gaussian.variances[:count], peak.modes[self._is_error, :count], self.given.outliers)

    @functools.cached_property
    def root(self) -> Array:
        """A root (parameter, mode) of the prior's covariance, without the modes that are lost in rounding."""
        evidence = self.hypotheses.evidence
        effects, variances = evidence.effects[~evidence.is_error], self.peak.variances[~evidence.is_error]
        kept = worth_keeping(variances > defaults.LEAST_VARIANCE)
        return effects[kept].T * self._xp.sqrt(positive(variances[kept]))[None]

    @functools.cached_property
    def seen_root(self) -> Array:
        """The columns of `root` that have a noticeable effect on the readings."""
        return self.peak.scaled(self.hypotheses.evidence.effects)[~self._is_error].T

    @functools.cached_property
    def mode(self) -> Array:
        """The posterior mean of the parameters under the leading hypothesis, at its most probable sizes."""
        return self.model.layout.centre + self.peak.shift()

    @functools.cached_property
    def memory(self) -> Memory:
        found = {"mode": self.mode, "log_det": self.errors.gaussian.log_det, "leader": self.leader}
        return self.given._replace(**found, tau=self.tau, drift=self.drift)

    @functools.cached_property
    def posterior(self) -> Posterior:
        hypotheses, is_large = self.hypotheses, max(self.model.rows.shape) > defaults.LARGE
        count = defaults.DRAWS[self.is_rough or is_large]
        each, outliers = (self.peaks, hypotheses.present, self.chances), hypotheses.padded(self.given.outliers)
        return Posterior(hypotheses.evidence, self.model.layout.centre, *each, outliers, count)

    @functools.cached_property
    def _into_bounds(self) -> tuple[Array, float]:
        layout, (mean, mode) = self.model.layout, (self.posterior.mean, self.mode)
        average, own = (each @ self.errors.gaussian.solve(each) for each in map(self.model.residual_at, (mean, mode)))
        centre = self._xp.where(average < own + self.slack, mean, mode)
        if not layout.problem.structure.is_bounded:
            return centre, 0.0
        root = self.posterior.error_root(mean)
        shift = into_bounds(layout, centre, root)
        return centre + root @ shift, float(np.linalg.norm(shift))

    @property
    def mean(self) -> Array:
        """The parameters to report, moved as little as will keep A within its bounds.

        They are the posterior's mean, unless that fits the readings badly under the leader's errors. Then they are the
        `mode`.
        """
        return self._into_bounds[0]

    @property
    def bounds_distance(self) -> float:
        """How many standard deviations the bounds have moved the `mean`."""
        return self._into_bounds[1]

    @property
    def slack(self) -> float:
        """The largest rise of the misfit that chance could explain."""
        return defaults.BY_CHANCE * float(np.sqrt(2 * len(self.given.outliers)))

    @functools.cached_property
    def scatter(self) -> Array:
        """Each experiment's independent error at a typical sensor group that is no outlier."""
        variances = self.peak.independent[: len(self.given.outliers)] * self.model.layout.group_weights**2
        return self._xp.sqrt(self._xp.maximum(self.model.means(variances), defaults.NOISE_FLOOR**2))

    @property
    def sensor_variances(self) -> np.ndarray:
        """Each group's independent variance without the corrector and the mesh's error, which are not the sensors'."""
        others = self.corrector_variances + (0 if self.model.mesh_errors is None else self.model.mesh_errors**2)
        return np.maximum(self.peak.independent[: len(others)] - others, 0)

    @property
    def noise(self) -> np.ndarray:
        """The part of the `scatter` that is the sensors' own."""
        return np.sqrt(self.model.means(self.sensor_variances * self.model.layout.group_weights**2))

    @property
    def explained(self) -> Array:
        """What to take off the groups' readings, so that independent errors of size `scatter` give the same fit."""
        plain, errors = (self.model.each(self.scatter) / self.model.layout.group_weights) ** 2, self.errors
        correlated = self.peak.weights[self._is_error] @ errors.modes
        return correlated + (errors.variances - plain) * self.peak.pull[: len(plain)]

    def confirms(self, earlier: Memory) -> Array:
        """Whether this round has found nearly the same errors and nearly the same A as an earlier one."""
        shared, peak = self.model.layout.shared, self.peak
        change = (self.memory.log_det - earlier.log_det) / (2 * len(earlier.outliers))
        deviation = peak.gaussian.variances_of(peak.scaled(self.hypotheses.evidence.effects)[:, shared]).mean() ** 0.5
        allowed = self._xp.maximum(defaults.SAME_ESTIMATE * deviation, 2 * defaults.NOISE_FLOOR)
        return (abs(change) < defaults.SAME_ERRORS) & (rms((self.mode - earlier.mode)[shared]) < allowed)
