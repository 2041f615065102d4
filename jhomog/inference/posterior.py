"""The posterior of the linearized model, for one setting of the prior and averaged over them."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from jhomog.inference.linearization import Linearization
from jhomog.inference.prior import Prior, PriorSetting
from jhomog.numerics.least_squares import triangle


def precision_factor(design: np.ndarray) -> np.ndarray:
    """Upper triangular R with R'R = I + design' design."""
    try:
        return linalg.cholesky(np.eye(design.shape[1]) + design.T @ design, check_finite=False)
    except linalg.LinAlgError:  # Very exact readings: squaring the design has lost the identity.
        return triangle(np.vstack([design, np.eye(design.shape[1])]))


def condition(jacobian: np.ndarray, data: np.ndarray, prior_root: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The posterior's mean and a root of its covariance, for data = jacobian p + standard normal noise."""
    design = jacobian @ prior_root
    right = np.column_stack([prior_root.T, design.T @ data])
    solved = linalg.solve_triangular(precision_factor(design), right, trans="T", check_finite=False)
    root = solved[:, :-1].T
    return root @ solved[:, -1], root


def agree(models: tuple[Linearization, Linearization], noises: tuple[np.ndarray, np.ndarray], root: np.ndarray) -> bool:
    """Whether two rounds found nearly the same noise and, under one prior, nearly the same A for its uncertainty."""
    if np.abs(np.log(noises[1] / noises[0])).max() > 0.15:
        return False
    size = models[0].layout.field_size
    (before, _), (after, spread) = (condition(*model.whitened(noises[1]), root) for model in models)
    return bool(np.sum((after - before)[:size] ** 2) < max(0.3**2 * np.sum(spread[:size] ** 2), size * 2e-4**2))


@dataclass(frozen=True, eq=False)
class Posterior:
    """The first two moments of the mixture over the prior's settings."""

    mean: np.ndarray
    covariance: np.ndarray

    @classmethod
    def of(
        cls, model: Linearization, prior: Prior, noise: np.ndarray, mixture: Iterable[tuple[float, PriorSetting, float]]
    ) -> "Posterior":
        jacobian, data = model.whitened(noise)
        weights, means, covariance = [], [], np.zeros((model.layout.size,) * 2)
        for weight, setting, factor in mixture:
            mean, root = condition(jacobian / factor, data / factor, prior.root(setting))
            covariance += weight * (root @ root.T)
            weights.append(weight)
            means.append(mean)
        mean = np.array(weights) @ np.array(means)
        between = np.sqrt(weights)[:, None] * (np.array(means) - mean)
        return cls(model.layout.centre + mean, covariance + between.T @ between)

    def error_root(self, estimate: np.ndarray) -> np.ndarray:
        """F with F F' the expected square of (truth - estimate). An estimate off the mean gets wider bands."""
        miss = self.mean - estimate
        moment = self.covariance + np.outer(miss, miss)
        scales = np.sqrt(np.diag(moment))
        safe = np.where(scales > 0, scales, 1.0)
        variances, vectors = np.linalg.eigh(moment / np.outer(safe, safe))
        kept = variances > 1e-10 * variances[-1]
        return (scales[:, None] * vectors[:, kept] * np.sqrt(variances[kept]))[:, ::-1]
