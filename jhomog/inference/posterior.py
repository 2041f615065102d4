"""The posterior of the linearized model, for one setting of the prior and averaged over them."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from jhomog.inference.error_model import Whitening
from jhomog.inference.prior import Prior, PriorSetting
from jhomog.numerics.least_squares import triangle
from jhomog.runtime.threads import in_threads


def precision_factor(design: np.ndarray) -> np.ndarray:
    """Upper triangular R with R'R = I + design' design."""
    try:
        return linalg.cholesky(np.eye(design.shape[1]) + design.T @ design, check_finite=False)
    except linalg.LinAlgError:  # Very exact readings: squaring the design has lost the identity.
        return triangle(np.vstack([design, np.eye(design.shape[1])]))


def most_probable(design: np.ndarray, data: np.ndarray) -> np.ndarray:
    """The w that minimizes |design w - data|^2 + |w|^2, by the smaller of the two systems."""
    if len(design) < design.shape[1]:
        return design.T @ linalg.cho_solve((precision_factor(design.T), False), data, check_finite=False)
    return linalg.cho_solve((precision_factor(design), False), design.T @ data, check_finite=False)


def seen_part(jacobian: np.ndarray, prior_root: np.ndarray) -> np.ndarray:
    """The root of the part of a prior that few rows can see. The rest is independent of it, and stays as it was."""
    if 1.5 * len(jacobian) > prior_root.shape[1]:
        return prior_root
    return prior_root @ np.linalg.qr((jacobian @ prior_root).T)[0]


def condition(jacobian: np.ndarray, data: np.ndarray, prior_root: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The posterior's mean and a root of its covariance, for data = jacobian p + standard normal noise."""
    design = jacobian @ prior_root
    right = np.column_stack([prior_root.T, design.T @ data])
    solved = linalg.solve_triangular(precision_factor(design), right, trans="T", check_finite=False)
    root = solved[:, :-1].T
    return root @ solved[:, -1], root


def marginals(jacobian: np.ndarray, data: np.ndarray, prior_root: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `condition`, but with each parameter's variance in place of the root."""
    seen = seen_part(jacobian, prior_root)
    mean, root = condition(jacobian, data, seen)
    whole, before, after = (np.einsum("pk,pk->p", each, each) for each in (prior_root, seen, root))
    return mean, after + np.maximum(whole - before, 0)


def agree(earlier: Whitening, later: Whitening, root: np.ndarray) -> bool:
    """Whether two rounds found nearly the same errors and, under one prior, nearly the same A for its uncertainty."""
    if abs(later.log_det() - earlier.log_det()) / (2 * len(later.variances)) > 0.15:
        return False
    shared = later.model.layout.shared
    jacobian, data = Whitening(earlier.model, later.errors).rows()
    before, (after, variances) = root @ most_probable(jacobian @ root, data), marginals(*later.rows(), root)
    return bool(np.sum((after - before)[shared] ** 2) < max(0.3**2 * np.sum(variances[shared]), len(shared) * 2e-4**2))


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
        groups: dict[tuple[str, float, float], list[Member]] = {}
        for member in mixture:
            groups.setdefault((member.setting.kernel, member.setting.length, member.grains), []).append(member)
        rows = {grains: whitening.rows(grains) for grains in dict.fromkeys(key[2] for key in groups)}

        def moments(members: list[Member]) -> tuple[list[np.ndarray], np.ndarray]:
            """Their means, and their weighted covariance. They differ in amplitude, and so share what is seen."""
            jacobian, data = rows[members[0].grains]
            process = prior.process(members[0].setting.kernel, members[0].setting.length)
            seen = seen_part(jacobian, process)
            means, roots = zip(
                *(condition(jacobian / m.factor, data / m.factor, prior.root(m.setting, seen)) for m in members),
                strict=True,
            )
            root = np.hstack([each * member.weight**0.5 for each, member in zip(roots, members, strict=True)])
            covariance = root @ root.T
            if seen is not process:
                covariance += sum(m.weight * m.setting.amplitude**2 for m in members) * (
                    process @ process.T - seen @ seen.T
                )
            return list(means), covariance

        found = in_threads(moments, groups.values(), prior.is_large)
        weights = np.array([member.weight for members in groups.values() for member in members])
        means = np.array([mean for own, _ in found for mean in own])
        between = np.sqrt(weights)[:, None] * (means - weights @ means)
        return cls(prior.layout.centre + weights @ means, sum((own for _, own in found), between.T @ between))

    def error_root(self, estimate: np.ndarray) -> np.ndarray:
        """F with F F' the expected square of (truth - estimate). An estimate off the mean gets wider bands."""
        miss = self.mean - estimate
        moment = np.asarray_chkfinite(self.covariance + np.outer(miss, miss))  # LAPACK would give a root of no columns.
        scales = np.sqrt(np.maximum(np.diag(moment), 0))
        safe = np.where(scales > 0, scales, 1.0)
        factor, pivots, rank, _ = linalg.lapack.dpstrf(moment / np.outer(safe, safe), tol=1e-10, lower=True)
        return scales[:, None] * np.tril(factor)[np.argsort(pivots), :rank]
