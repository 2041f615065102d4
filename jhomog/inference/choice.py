"""What the evidence has chosen, and what follows from it."""

import functools
from dataclasses import dataclass

import numpy as np

from jhomog.inference.bounds import into_bounds
from jhomog.inference.error_model import ErrorModel, Whitening
from jhomog.inference.grain_spectrum import GrainSpectrum
from jhomog.inference.leave_out import LeaveOut
from jhomog.inference.posterior import Member, Posterior
from jhomog.inference.prior import Prior, PriorSetting

_PLAUSIBLE_GRAINS = 0.15
"""The most that grains may move a specimen's mean of log A, for it to count as homogenized."""


@dataclass(frozen=True, eq=False)
class PriorChoice:
    """The most probable setting and errors, a few members that stand for all of them, and the log of the evidence."""

    prior: Prior
    setting: PriorSetting
    whitening: Whitening
    mixture: list[Member]
    log_evidence: float

    @property
    def errors(self) -> ErrorModel:
        return self.whitening.errors

    @functools.cached_property
    def root(self) -> np.ndarray:
        return self.prior.root(self.setting)

    @functools.cached_property
    def posterior(self) -> Posterior:
        return Posterior.of(self.whitening, self.prior, self.mixture)

    @functools.cached_property
    def shift_into_bounds(self) -> np.ndarray:
        """From `_centre` to `mean`, in standard deviations along `_posterior_root`."""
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
        """The mixture's mean, unless that leans on grains which the chosen errors lack, and so leaves a pattern."""
        residuals = [self.whitening.model.residual_at(each.mean) for each in (self.posterior, self.left_out)]
        averaged, chosen = (each @ self.whitening.solve(each) for each in residuals)
        return (self.posterior if averaged < chosen + self.slack else self.left_out).mean

    @property
    def slack(self) -> float:
        """A rise of the misfit that chance could explain."""
        return 4 * float(np.sqrt(2 * len(self.whitening.variances)))

    @functools.cached_property
    def left_out(self) -> LeaveOut:
        return LeaveOut(self.whitening, self.root)

    @functools.cached_property
    def scatter(self) -> np.ndarray:
        """Each experiment's independent error at a typical station: its noise and its corrector."""
        model, errors = self.whitening.model, self.errors
        return np.sqrt(errors.noise**2 + errors.corrector**2 * model.sums(model.slopes) / model.layout.station_counts)

    @functools.cached_property
    def explained(self) -> np.ndarray:
        """What to take off the stations' readings, so that independent errors of size `scatter` give the same fit."""
        model = self.whitening.model
        plain = (model.each(self.scatter) / model.layout.station_weights) ** 2
        if not self.errors.is_correlated and np.allclose(plain, self.whitening.variances, rtol=1e-9, atol=0):
            return np.zeros(len(plain))
        return model.residual_at(self.left_out.mean) - plain * self.left_out.pull

    @property
    def grain_strength(self) -> float:
        """The standard deviation that the grains give to the mean of log A over the observed region."""
        return self.errors.grains / np.sqrt(self.prior.volume)

    @functools.cached_property
    def spectrum(self) -> GrainSpectrum:
        return GrainSpectrum(self.left_out)

    @property
    def grains_shown(self) -> bool:
        """Whether the readings bear grains out. Otherwise what was put down to them may be a fault of the problem."""
        return 0 < self.grain_strength < _PLAUSIBLE_GRAINS and self.spectrum.is_white
