"""The posterior of the linearized model, for one setting of the prior and averaged over them."""

import functools
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from jhomog.inference.error_model import Whitening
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


def agree(earlier: Whitening, later: Whitening, root: np.ndarray) -> bool:
    """Whether two rounds found nearly the same errors and, under one prior, nearly the same A for its uncertainty."""
    if abs(later.log_det() - earlier.log_det()) / (2 * len(later.variances)) > 0.15:
        return False
    shared = later.model.layout.shared
    (before, _), (after, spread) = (
        condition(*each.rows(), root) for each in (Whitening(earlier.model, later.errors), later)
    )
    return bool(
        np.sum((after - before)[shared] ** 2) < max(0.3**2 * np.sum(spread[shared] ** 2), len(shared) * 2e-4**2)
    )


class Member(NamedTuple):
    """One part of a mixture. Its errors are `factor` times the chosen ones, but with these grains."""

    weight: float
    setting: PriorSetting
    factor: float
    grains: float


@dataclass(frozen=True, eq=False)
class Posterior:
    """The first two moments of the mixture over the prior's settings and the errors."""

    mean: np.ndarray
    covariance: np.ndarray

    @classmethod
    def of(cls, whitening: Whitening, prior: Prior, mixture: Iterable[Member]) -> "Posterior":
        layout, rows = prior.layout, functools.cache(whitening.rows)
        weights, means, covariance = [], [], np.zeros((layout.size,) * 2)
        for weight, setting, factor, grains in mixture:
            jacobian, data = rows(grains)
            mean, root = condition(jacobian / factor, data / factor, prior.root(setting))
            covariance += weight * (root @ root.T)
            weights.append(weight)
            means.append(mean)
        mean = np.array(weights) @ np.array(means)
        between = np.sqrt(weights)[:, None] * (np.array(means) - mean)
        return cls(layout.centre + mean, covariance + between.T @ between)

    def error_root(self, estimate: np.ndarray) -> np.ndarray:
        """F with F F' the expected square of (truth - estimate). An estimate off the mean gets wider bands."""
        miss = self.mean - estimate
        moment = self.covariance + np.outer(miss, miss)
        scales = np.sqrt(np.diag(moment))
        safe = np.where(scales > 0, scales, 1.0)
        variances, vectors = np.linalg.eigh(moment / np.outer(safe, safe))
        kept = variances > 1e-10 * variances[-1]
        return (scales[:, None] * vectors[:, kept] * np.sqrt(variances[kept]))[:, ::-1]
