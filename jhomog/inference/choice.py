"""What the evidence has chosen in one round, and what follows from it."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from jhomog.inference import defaults
from jhomog.inference.bounds import into_bounds
from jhomog.inference.error_model import ErrorModel
from jhomog.inference.evidence import Point
from jhomog.inference.gaussian import marginals, most_probable
from jhomog.inference.hypotheses import NAMES
from jhomog.inference.linearization import Linearization
from jhomog.inference.outliers import outlier_odds
from jhomog.inference.posterior import Posterior, averaged
from jhomog.inference.prior import Prior, Process
from jhomog.numerics.arrays import rms, tamed
from jhomog.problem.parameters import ParameterLayout


class Memory(NamedTuple):
    """All that one round passes to the next, as plain arrays that a checkpoint can hold.

    Attributes:
        logs: The logarithms of the sizes of each hypothesis in `NAMES`. They are empty until it has been tried.
        leader: The index of the hypothesis that was reported.
        outliers: The variance that each sensor group has for being an outlier.
        floor: The least noise that was believed.
        tau, drift: The strength of the grains, and the size of the logs' drift.
    """

    logs: tuple[np.ndarray, ...]
    leader: int
    outliers: np.ndarray
    floor: float = np.inf
    tau: float = 0.0
    drift: float = 0.0

    @classmethod
    def first(cls, layout: ParameterLayout) -> "Memory":
        """Groups far outside the range of the rest count as outliers, until they can be judged."""
        means = [setup.stations.mean(setup.targets) / setup.variation for setup in layout.problem.setups]
        outliers = np.concatenate([(each != tamed(each)) * (each - np.median(each)) ** 2 for each in means])
        return cls((np.zeros(0),) * len(NAMES), 0, outliers * ~layout.independent)


class Peak(NamedTuple):
    """A hypothesis at its most probable sizes. `mass` is the log of its evidence times its prior odds."""

    point: Point
    mass: float


@dataclass(frozen=True, eq=False)
class Choice:
    """The `peaks` of the hypotheses around one linearized `model`, for the outliers and the drift that were `given`."""

    model: Linearization
    prior: Prior
    peaks: dict[str, Peak]
    given: Memory

    @functools.cached_property
    def leader(self) -> str:
        """The engines fit under this hypothesis. A later one takes the lead only if it is decisively more probable."""
        leader = NAMES[0]
        for name, (_, mass) in self.peaks.items():
            if mass > self.peaks[leader].mass + np.log(defaults.DECISIVE_ODDS):
                leader = name
        return leader

    @property
    def chances(self) -> dict[str, float]:
        """The posterior probability of each hypothesis."""
        return dict(zip(self.peaks, special.softmax([mass for _, mass in self.peaks.values()]).tolist(), strict=True))

    @property
    def log_evidence(self) -> float:
        """The log evidence of all the hypotheses together, with the odds of the prior and of the outliers."""
        odds = self.prior.log_odds + outlier_odds(self.given.outliers)
        return float(special.logsumexp([each.mass for each in self.peaks.values()]) + odds)

    @property
    def peak(self) -> Point:
        return self.peaks[self.leader].point

    @property
    def process(self) -> Process:
        return self.prior.process_at(self.peak.sizes)

    @property
    def grain_strength(self) -> float:
        """The standard deviation that the grains give to the mean of log A over the observed region."""
        return float(self.peak.sizes.get("grains", 0.0))

    @property
    def tau(self) -> float:
        """The strength of the white noise that stands for the grains."""
        return self.grain_strength * self.prior.volume**0.5

    @property
    def corrector(self) -> float:
        return float(self.peak.sizes.get("corrector", 0.0))

    @property
    def drift(self) -> float:
        return float(self.given.drift)

    @property
    def boundary_layer(self) -> float:
        """The prior standard deviation of the shift in the boundary values."""
        return float(np.linalg.norm(self.root[self.model.layout.in_layer], axis=1).max(initial=0))

    @functools.cached_property
    def errors(self) -> ErrorModel:
        peak, count = self.peak, len(self.given.outliers)
        modes = [peak.scaled(each, each.modes)[:, :count] for each in peak.seen if each.effects is None]
        stacked = np.vstack([np.zeros((0, count)), *modes])
        return ErrorModel(peak.gaussian.variances[:count], stacked, self.given.outliers)

    @functools.cached_property
    def root(self) -> np.ndarray:
        """A root (parameter, mode) of the prior's covariance, without the modes that are lost in rounding."""
        parts = [(each.effects, self.peak.variances[each]) for each in self.peak.seen if each.effects is not None]
        kept = [variances > 1e-11 * variances.max(initial=0) for _, variances in parts]
        return np.vstack([rows[k] * np.sqrt(own[k])[:, None] for (rows, own), k in zip(parts, kept, strict=True)]).T

    @functools.cached_property
    def seen_root(self) -> np.ndarray:
        """The columns of that root which the readings can see."""
        peak = self.peak
        return np.vstack([peak.scaled(each, each.effects) for each in peak.seen if each.effects is not None]).T

    @property
    def mode(self) -> np.ndarray:
        """The posterior mean of the parameters under the leading hypothesis, at its most probable sizes."""
        return self.model.layout.centre + self.peak.shift

    @functools.cached_property
    def memory(self) -> Memory:
        logs = tuple(self.peaks[name].point.logs if name in self.peaks else np.zeros(0) for name in NAMES)
        return self.given._replace(logs=logs, leader=NAMES.index(self.leader), tau=self.tau)

    @functools.cached_property
    def posterior(self) -> Posterior:
        peaks, chances = [peak for peak, _ in self.peaks.values()], np.array(list(self.chances.values()))
        is_large = max(self.model.rows.shape) > defaults.LARGE
        return averaged(self.model.layout.centre, peaks, chances, defaults.DRAWS[is_large])

    @functools.cached_property
    def shift_into_bounds(self) -> np.ndarray:
        """How far the bounds move the estimate, in standard deviations along the columns of `_posterior_root`."""
        layout = self.prior.layout
        if not layout.problem.structure.is_bounded:
            return np.zeros(0)
        return into_bounds(layout, self._centre, self._posterior_root)

    @functools.cached_property
    def _posterior_root(self) -> np.ndarray:
        return self.posterior.error_root(self.posterior.mean)

    @property
    def mean(self) -> np.ndarray:
        """The parameters to report: `_centre`, or the nearest that keep A within its bounds."""
        shift = self.shift_into_bounds
        return self._centre + self._posterior_root @ shift if shift.any() else self._centre

    @functools.cached_property
    def _centre(self) -> np.ndarray:
        """The posterior's mean, unless it fits the readings badly under the leader's errors. Then it is the `mode`."""
        residuals = [self.model.residual_at(each) for each in (self.posterior.mean, self.mode)]
        average, own = (each @ self.errors.gaussian.solve(each) for each in residuals)
        return self.posterior.mean if average < own + self.slack else self.mode

    @property
    def slack(self) -> float:
        """A rise of the misfit that chance could explain."""
        return defaults.BY_CHANCE * float(np.sqrt(2 * len(self.errors.variances)))

    @functools.cached_property
    def scatter(self) -> np.ndarray:
        """Each experiment's independent error at a typical sensor group that is no outlier."""
        layout = self.model.layout
        variances = (self.errors.variances - self.errors.outliers) * layout.station_weights**2
        return np.sqrt(np.maximum(self.model.sums(variances) / layout.station_counts, defaults.NOISE_FLOOR**2))

    @property
    def noise(self) -> np.ndarray:
        """The `scatter` without the corrector and the mesh's error, which are not the sensors' own."""
        model = self.model
        others = self.corrector**2 * model.slopes + (0 if model.mesh_errors is None else model.mesh_errors**2)
        typical = model.sums(others * model.layout.station_weights**2) / model.layout.station_counts
        return np.sqrt(np.maximum(self.scatter**2 - typical, 0))

    @functools.cached_property
    def explained(self) -> np.ndarray:
        """What to take off the groups' readings, so that independent errors of size `scatter` give the same fit."""
        plain = (self.model.each(self.scatter) / self.model.layout.station_weights) ** 2
        if not len(self.errors.modes) and np.allclose(plain, self.errors.variances, rtol=1e-9, atol=0):
            return np.zeros(len(plain))
        return self.model.residual_at(self.mode) - plain * self.peak.pull[: len(plain)]

    def confirms(self, earlier: "Choice | None") -> bool:
        """Whether two rounds found nearly the same errors and, under one prior, nearly the same A."""
        if earlier is None:
            return False
        change = (self.errors.gaussian.log_det - earlier.errors.gaussian.log_det) / (2 * len(self.errors.variances))
        if abs(change) > defaults.SAME_ERRORS:
            return False
        shared, root = self.model.layout.shared, self.root
        jacobian, data = self.errors.rows(earlier.model)
        before = root @ most_probable(jacobian @ root, data)
        after, variances = marginals(*self.errors.rows(self.model), root)
        allowed = max(defaults.SAME_ESTIMATE * np.mean(variances[shared]) ** 0.5, 2 * defaults.NOISE_FLOOR)
        return bool(rms((after - before)[shared]) < allowed)
