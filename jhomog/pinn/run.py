"""The state of one problem's restarts between stages."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jhomog.errors import ConvergenceError
from jhomog.fields import NetworkField
from jhomog.inference.estimate import Progress
from jhomog.inference.evidence import NOISE_FLOOR, Choice, choose
from jhomog.inference.posterior import Posterior, agree
from jhomog.inference.prior import Prior, Setting
from jhomog.pinn import loss, quadrature
from jhomog.pinn.devices import take
from jhomog.pinn.model import Model, Weights
from jhomog.pinn.scaled import Scaled
from jhomog.pinn.sensitivity import Sensitivity
from jhomog.pinn.status import Status


@dataclass(eq=False)
class Task:
    """What no stage changes. The two sets of training points are built when a stage first needs them."""

    scaled: Scaled
    model: Model
    dtype: np.dtype
    grid_size: int
    sample_count: int | None

    @functools.cached_property
    def quadrature(self) -> quadrature.Quadrature:
        return quadrature.build(self.scaled, self.grid_size)

    @functools.cached_property
    def samples(self) -> loss.Samples:
        return loss.build(self.scaled, self.sample_count)

    @functools.cached_property
    def prior(self) -> Prior:
        return Prior(self.scaled.space, ("smooth", "matern"))

    def components(self, weights: Weights) -> NetworkField:
        """One restart's coefficient network, in the user's units."""
        structure, network = self.model.structure, self.model.coefficient_network
        base = structure.isotropic(self.scaled.space.log_scale)
        return NetworkField(
            self.scaled.domain, structure.varying, network.sizes, network.activation, weights.coefficient, base
        )

    def parameters(self, weights: Weights) -> np.ndarray:
        """One restart over the Space."""
        space = self.scaled.space
        nuisance = [row[: each.size] for row, each in zip(weights.nuisance, space.nuisances, strict=True)]
        return np.concatenate([self.components(weights)(space.grid.points).T.ravel(), *nuisance])


@dataclass(frozen=True, eq=False)
class Inference:
    """The linearized model around the best restart, and what its evidence says."""

    sensitivity: Sensitivity
    prior: Prior
    choice: Choice

    @functools.cached_property
    def posterior(self) -> Posterior:
        return Posterior.of(self.sensitivity.linearization, self.prior, self.choice.noise, self.choice.mixture)

    def confirms(self, earlier: "Inference") -> bool:
        models = earlier.sensitivity.linearization, self.sensitivity.linearization
        return agree(models, (earlier.choice.noise, self.choice.noise), self.prior.root(self.choice.setting))


@dataclass(frozen=True, eq=False)
class Run:
    """Arrays have the restarts along axis 0. A stage returns a changed copy."""

    task: Task
    progress: Progress
    weights: Weights
    keys: np.ndarray
    scores: np.ndarray
    statuses: np.ndarray
    histories: tuple[np.ndarray, ...]
    setting: Setting
    noise: np.ndarray
    damping: np.ndarray
    balance: np.ndarray
    rate_left: np.ndarray
    inference: Inference | None = None
    trained: bool = True
    """Whether the networks have been fitted to the readings since `inference` was made."""
    finished: bool = False
    """Set by a stage to leave the `repeat` around it."""

    @property
    def best(self) -> int:
        if not np.isfinite(self.scores).any():
            raise ConvergenceError("every restart diverged. Lower the learning rate, or use the recipe 'fast'.")
        return int(np.argmin(self.scores))

    @functools.cached_property
    def parameters(self) -> np.ndarray:
        """Each restart over the Space."""
        return np.stack([self.task.parameters(self.restart(index)) for index in range(len(self.scores))])

    def restart(self, index: int) -> Weights:
        return Weights(*(np.asarray(part, dtype=float) for part in take(self.weights, index)))

    def after_training(
        self, weights: Weights, scores: np.ndarray, statuses: np.ndarray, histories: Sequence[np.ndarray], **more: Any
    ) -> "Run":
        alive = np.isfinite(scores)
        return replace(
            self,
            weights=weights,
            scores=np.where(alive, scores, np.inf),
            statuses=np.where(alive, statuses, Status.DIVERGED),
            histories=tuple(np.concatenate(pair) for pair in zip(self.histories, histories, strict=True)),
            trained=True,
            **more,
        )

    def inferred(self, layer: bool, cautious: bool = False) -> Inference:
        """A fresh Inference. A `cautious` one trusts the linearization only down to a tenth of the present misfit."""
        task = self.task
        if self.inference and not self.trained:
            return self.inference
        weights = self.restart(self.best)
        sensitivity = Sensitivity(task.model, task.scaled, task.quadrature, weights, task.parameters(weights))
        misfit = sensitivity.linearization.misfit
        floor = max(NOISE_FLOOR, 0.1 * cautious * misfit.min())
        guess = np.minimum(self.inference.choice.noise, misfit) if self.inference else misfit
        return Inference(sensitivity, task.prior, choose(sensitivity.linearization, task.prior, guess, layer, floor))


Stage = Callable[[list[Run]], list[Run]]
"""A step of a recipe. It gets one Run for each problem of a sweep."""
