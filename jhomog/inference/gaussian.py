"""Linear Gaussian algebra. Each function runs on NumPy arrays, or on JAX's under a trace."""

import functools

import numpy as np
import scipy.linalg

from jhomog.numerics.arrays import Array, namespace, scipy_for
from jhomog.numerics.control import branch

_MOST_SQUARES = 1e15
"""Above this sum of squares, rounding would lose the I in I + design' design even in float64, so QR is used."""


def precision_factor(design: Array) -> Array:
    """The upper triangular R with R'R = I + design' design."""
    xp = namespace(design)
    identity = xp.eye(design.shape[1], dtype=design.dtype)

    def by_cholesky() -> Array:
        return scipy_for(xp).linalg.cholesky(identity + design.T @ design, overwrite_a=True, check_finite=False)

    def by_qr() -> Array:
        return xp.linalg.qr(xp.vstack([design, identity]), mode="r")

    if design.dtype == np.float32:
        return by_qr()
    return branch(xp.einsum("ij,ij->", design, design) < _MOST_SQUARES, by_cholesky, by_qr)


def left_divided(factor: Array, matrix: Array) -> Array:
    """The inverse of R' times a matrix or a vector, for an upper triangular R."""
    if not factor.size:
        return matrix
    return scipy_for(namespace(factor, matrix)).linalg.solve_triangular(factor, matrix, trans="T", check_finite=False)


class Gaussian:
    """The distribution of data = modes' w + sqrt(variances) e, where w and e are standard normal.

    Its covariance is C = diag(variances) + modes' modes. The smaller of two equivalent systems is factorized: that of
    the weights w, or that of the data. In float32 the normal equations would lose too many digits, so the first gets a
    step of iterative refinement, and the second keeps the orthogonal `_basis` of its QR factorization.
    """

    def __init__(self, variances: Array, modes: Array) -> None:
        self.variances, self._xp = variances, namespace(variances, modes)
        self._deviations = self._xp.sqrt(variances)
        self._modes = modes / self._deviations[None]
        self._is_coarse = self._modes.dtype == np.float32
        self._by_weights = len(modes) < len(variances)
        if self._is_coarse and not self._by_weights:
            stacked = self._xp.vstack([self._modes, np.eye(len(variances), dtype=np.float32)])
            self._basis, self._factor = self._xp.linalg.qr(stacked)
        else:
            self._basis, self._factor = None, precision_factor(self._modes.T if self._by_weights else self._modes)

    @property
    def log_det(self) -> Array:
        xp = self._xp
        return xp.log(self.variances).sum() + 2 * xp.log(xp.abs(xp.diagonal(self._factor))).sum()

    def _scaled(self, data: Array) -> Array:
        return data / (self._deviations if data.ndim == 1 else self._deviations[:, None])

    def _divided(self, matrix: Array) -> Array:
        if not self._factor.size:
            return matrix
        linalg = scipy_for(namespace(self._factor, matrix)).linalg
        return linalg.cho_solve((self._factor, False), matrix, check_finite=False)

    def split(self, data: Array) -> tuple[Array, Array]:
        """The most probable w and e for a vector of data, or for each column of a matrix."""
        white = self._scaled(data)
        if self._basis is not None:
            return self._xp.split(self._basis @ left_divided(self._factor, white), [len(self._modes)])
        if not self._by_weights:
            errors = self._divided(white)
            return self._modes @ errors, errors
        weights = self._divided(self._modes @ white)
        errors = white - self._modes.T @ weights
        if self._is_coarse:
            correction = self._divided(self._modes @ errors - weights)
            return weights + correction, errors - self._modes.T @ correction
        return weights, errors

    def solve(self, data: Array) -> Array:
        """The inverse of C times a vector or a matrix."""
        return self._scaled(self.split(data)[1])

    @functools.cached_property
    def shares(self) -> tuple[Array, Array]:
        """The share of each w's variance, and of each e's, that the data remove. They add up to the count of data."""
        xp, factor = self._xp, self._factor
        if self._basis is not None:
            return xp.split(xp.sum(self._basis**2, axis=1), [len(self._modes)])
        if xp is np and factor.size:  # LAPACK's own inverse takes a third of the work.
            inverse = scipy.linalg.lapack.dtrtri(factor)[0].T
        else:
            inverse = left_divided(factor, xp.eye(len(factor), dtype=factor.dtype))
        both = inverse, inverse @ (self._modes if self._by_weights else self._modes.T)
        own, other = (xp.einsum("ij,ij->j", each, each) for each in both)
        return (1 - own, 1 - other) if self._by_weights else (other, own)

    def change_root(self, effects: Array) -> tuple[Array, bool]:
        """A root F for the covariance of effects' w given the data, where `effects` has a row for each mode.

        If the flag is set, that covariance is F'F. Otherwise it is the prior's covariance less F'F, which is a
        difference of large numbers that float32 cannot take.
        """
        if self._by_weights:
            return left_divided(self._factor, effects), True
        if self._is_coarse:
            return left_divided(precision_factor(self._modes.T), effects), True
        return left_divided(self._factor, self._modes.T @ effects), False

    def variances_of(self, effects: Array) -> Array:
        """Return the variance of each entry of effects' w, given the data."""
        root, is_whole = self.change_root(effects)
        change = (root**2).sum(axis=0)
        return change if is_whole else self._xp.maximum((effects**2).sum(axis=0) - change, 0)


def most_probable(design: Array, data: Array) -> Array:
    """The w that minimizes |design w - data|^2 + |w|^2."""
    return Gaussian(np.ones(len(design)), design.T).split(data)[0]


def condition(jacobian: Array, data: Array, prior_root: Array) -> tuple[Array, Array]:
    """The posterior's mean and a root of its covariance, for data = jacobian p + standard normal noise."""
    design = jacobian @ prior_root
    solved = left_divided(precision_factor(design), namespace(design).column_stack([prior_root.T, design.T @ data]))
    return solved[:, :-1].T @ solved[:, -1], solved[:, :-1].T
