"""Linear Gaussian algebra. Each function runs on NumPy arrays, or on JAX's under a trace."""

import functools
from typing import Any

import numpy as np
import scipy.linalg

from jhomog.numerics.arrays import Array, namespace


def _linalg(xp: Any) -> Any:
    if xp is np:
        return scipy.linalg
    import jax.scipy.linalg

    return jax.scipy.linalg


def precision_factor(design: Array) -> Array:
    """The upper triangular R with R'R = I + design' design."""
    xp = namespace(design)
    identity = xp.eye(design.shape[1])
    if xp is np:
        try:
            return scipy.linalg.cholesky(identity + design.T @ design, overwrite_a=True, check_finite=False)
        except scipy.linalg.LinAlgError:  # The readings are so exact that squaring the design has lost the identity.
            pass
    return xp.linalg.qr(xp.vstack([design, identity]), mode="r")


def left_divided(factor: Array, matrix: Array) -> Array:
    """The inverse of R' times a matrix or a vector, for an upper triangular R."""
    if not factor.size:
        return matrix
    return _linalg(namespace(factor, matrix)).solve_triangular(factor, matrix, trans="T", check_finite=False)


class Gaussian:
    """The distribution of data = modes' w + sqrt(variances) e, where w and e are standard normal.

    Its covariance is C = diag(variances) + modes' modes. The smaller of two equivalent systems is factorized: that of
    the weights w if there are few modes, and otherwise that of the data.
    """

    def __init__(self, variances: Array, modes: Array) -> None:
        self.variances, self._xp = variances, namespace(variances, modes)
        self._deviations = self._xp.sqrt(variances)
        self._modes = modes / self._deviations[None]
        self.has_few_modes = len(modes) < len(variances)
        self._factor = precision_factor(self._modes.T if self.has_few_modes else self._modes)

    @property
    def log_det(self) -> Array:
        xp = self._xp
        return xp.log(self.variances).sum() + 2 * xp.log(xp.abs(xp.diagonal(self._factor))).sum()

    def _scaled(self, data: Array) -> Array:
        return data / (self._deviations if data.ndim == 1 else self._deviations[:, None])

    def _divided(self, matrix: Array) -> Array:
        if not self._factor.size:
            return matrix
        return _linalg(namespace(self._factor, matrix)).cho_solve((self._factor, False), matrix, check_finite=False)

    def split(self, data: Array) -> tuple[Array, Array]:
        """The most probable w and e for a vector of data, or for each column of a matrix."""
        white = self._scaled(data)
        if self.has_few_modes:
            weights = self._divided(self._modes @ white)
            return weights, white - self._modes.T @ weights
        errors = self._divided(white)
        return self._modes @ errors, errors

    def solve(self, data: Array) -> Array:
        """The inverse of C times a vector or a matrix."""
        return self._scaled(self.split(data)[1])

    @functools.cached_property
    def _inverse(self) -> Array:
        if self._xp is np and self._factor.size:  # LAPACK's own inverse takes a third of the work.
            return scipy.linalg.lapack.dtrtri(self._factor)[0].T
        return left_divided(self._factor, self._xp.eye(len(self._factor)))

    @functools.cached_property
    def shares(self) -> tuple[Array, Array]:
        """The share of each w's variance, and of each e's, that the data remove. They add up to the count of data."""
        own, other = (
            self._xp.einsum("ij,ij->j", each, each)
            for each in (self._inverse, self._inverse @ (self._modes if self.has_few_modes else self._modes.T))
        )
        return (1 - own, 1 - other) if self.has_few_modes else (other, own)

    def change_root(self, effects: Array) -> Array:
        """A root F for the covariance of effects' w given the data, where `effects` has a row for each mode.

        With few modes that covariance is F'F. Otherwise it is the prior's covariance less F'F.
        """
        return left_divided(self._factor, effects if self.has_few_modes else self._modes.T @ effects)


def most_probable(design: Array, data: Array) -> Array:
    """The w that minimizes |design w - data|^2 + |w|^2."""
    return Gaussian(namespace(design).ones(len(design)), design.T).split(data)[0]


def condition(jacobian: Array, data: Array, prior_root: Array) -> tuple[Array, Array]:
    """The posterior's mean and a root of its covariance, for data = jacobian p + standard normal noise."""
    design = jacobian @ prior_root
    solved = left_divided(precision_factor(design), namespace(design).column_stack([prior_root.T, design.T @ data]))
    return solved[:, :-1].T @ solved[:, -1], solved[:, :-1].T


def marginals(jacobian: Array, data: Array, prior_root: Array) -> tuple[Array, Array]:
    """As `condition`, but with each parameter's variance in place of the root."""
    xp = namespace(jacobian, data, prior_root)
    gaussian = Gaussian(xp.ones(len(data)), (jacobian @ prior_root).T)
    change = xp.sum(gaussian.change_root(prior_root.T) ** 2, axis=0)
    variances = change if gaussian.has_few_modes else xp.maximum(xp.sum(prior_root**2, axis=1) - change, 0)
    return prior_root @ gaussian.split(data)[0], variances
