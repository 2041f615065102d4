"""What the user states of the prior of log A. The evidence sets the rest."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jhomog.errors import InputError, one_of
from jhomog.numerics.arrays import finite_number, real_array

_KEYS = ("mean", "spread", "length", "smoothness")
_WIDEST = 10.0
"""The greatest `spread`. Such a prior already lets A range over 17 decades."""


class StatedPrior(NamedTuple):
    """The stated prior: log A is a Matérn process about log(`mean`), or has a `covariance` of two points (d,)."""

    mean: float | None = None
    spread: float | None = None
    length: float | None = None
    smoothness: float | None = None
    covariance: Callable[[np.ndarray, np.ndarray], Any] | None = None

    def modes(self, points: np.ndarray) -> np.ndarray:
        """Return a matrix M (mode, point), such that M'M is the stated covariance between the points."""
        assert self.covariance is not None
        matrix = np.zeros((len(points), len(points)))
        for k, x in enumerate(points):
            matrix[k, : k + 1] = _covariances(self.covariance, x, points[: k + 1])
        if not np.allclose(_covariances(self.covariance, points[0], points), matrix[:, 0], atol=1e-9 * matrix[0, 0]):
            raise InputError("prior: a covariance must give the same value for (x, y) as for (y, x).")
        if matrix.max() > _WIDEST**2:
            raise InputError(f"prior: this is the covariance of log A, not of A, and may be at most {_WIDEST**2:g}.")
        variances, vectors = np.linalg.eigh(matrix, "L")
        if not variances[-1] > 0 or variances[0] < -1e-5 * variances[-1]:
            raise InputError(
                "prior: this function is no covariance, because its matrix has a negative eigenvalue or is zero. "
                "Use a positive definite kernel, such as exp(-sum((x - y)**2))."
            )
        kept = variances > 1e-11 * variances[-1]
        return (vectors[:, kept] * np.sqrt(variances[kept])).T


def _covariances(function: Callable[..., Any], x: np.ndarray, others: np.ndarray) -> np.ndarray:
    try:
        values = real_array("prior: the covariance", [function(x, y) for y in others])
    except (TypeError, IndexError) as error:
        raise InputError(f"prior: the covariance must be a function of two points, each of shape {x.shape}.") from error
    if values.size != len(others) or not np.isfinite(values).all():
        raise InputError("prior: the covariance must give one finite number for two points.")
    return values.ravel()


def parse_prior(given: Any) -> StatedPrior:
    """Read the prior from a mapping with any of the `_KEYS`, from a covariance function, or from None."""
    if isinstance(given, StatedPrior):
        return given
    if callable(given):
        return StatedPrior(covariance=given)
    if not isinstance(given, Mapping | None):
        raise InputError("give any of mean, spread, length and smoothness, as in { spread = 0.5, length = 30 }.")
    numbers: dict[str, Any] = {}
    for key, value in (given or {}).items():
        is_infinite = (
            one_of("key", key, _KEYS) == "smoothness" and isinstance(value, float | str) and value in (np.inf, "inf")
        )
        numbers[key] = np.inf if is_infinite else finite_number(key, value)
        if numbers[key] <= 0:
            raise InputError(f"{key} must be greater than 0, not {value}.")
    if numbers.get("spread", 0) > _WIDEST:
        raise InputError(f"spread is the standard deviation of log A, not of A, and may be at most {_WIDEST:g}.")
    return StatedPrior(**numbers)
