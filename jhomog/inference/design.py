"""Choose the readings that narrow a target most, in a linear Gaussian model.

Everything is a row over the same standard normal vector z. A candidate reads h z plus independent noise of variance v,
and the target is T z. That reading lowers the target's total variance by |T h'|^2 / (|h|^2 + v), whatever value it
gives. The best candidates are taken one after another, and each is then exchanged for a better one while there is any.
This is A-optimal design, by Fedorov's exchange algorithm.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from jhomog.inference.gaussian import left_divided, precision_factor

_MOST_PASSES = 10
"""The most times that all the chosen readings are reconsidered. Nearly all the gain comes in the first two."""


class Readings(NamedTuple):
    """Readings = of_parameters a + of_errors w + noise with these `variances`, where a and w are standard normal.

    The parameters are those of the fit. The errors are shared between sensors, as those of grains or an offset are.
    """

    of_parameters: np.ndarray
    of_errors: np.ndarray
    variances: np.ndarray

    @property
    def rows(self) -> np.ndarray:
        return np.hstack([self.of_parameters, self.of_errors])

    def part(self, chosen: np.ndarray) -> "Readings":
        return Readings(*(each[chosen] for each in self))


def best_readings(
    target: np.ndarray, earlier: Readings, are_fitted: bool, candidates: Readings, count: int
) -> tuple[list[int], list[float]]:
    """Return the best candidates in order, and the target's standard deviation before them and after each.

    Args:
        target: Rows over the parameters.
        earlier: The readings that are there already.
        are_fitted: Whether the parameters are already those of the posterior under the earlier readings.
    """
    if len(target) > target.shape[1]:
        target = linalg.qr(target, mode="r")[0][: target.shape[1]]
    target = np.pad(target, [(0, 0), (0, candidates.of_errors.shape[1])])
    if are_fitted:
        rows = _given_shared_errors(candidates, earlier)
    else:
        factor = precision_factor(earlier.rows / np.sqrt(earlier.variances)[:, None])
        rows, target = (left_divided(factor, each.T).T for each in (candidates.rows, target))
    model, chosen = _Model(rows, candidates.variances, target), list[int]()
    for _ in range(count):
        chosen.append(int(np.argmax(model.given(chosen)[1])))
    for _ in range(_MOST_PASSES):
        before = set(chosen)
        for _ in range(count):
            chosen = [*chosen[1:], int(np.argmax(model.given(chosen[1:])[1]))]
        if set(chosen) == before:
            break
    ordered = list[int]()
    for _ in range(count):
        ordered.append(chosen[int(np.argmax(model.given(ordered)[1][chosen]))])
    return ordered, [model.given(ordered[:k])[0] ** 0.5 for k in range(count + 1)]


class _Model:
    def __init__(self, rows: np.ndarray, variances: np.ndarray, target: np.ndarray) -> None:
        self._rows, self._variances, self._target = rows, variances, target
        self._covariances, self._signals = rows @ target.T, np.sum(rows**2, axis=1)

    def given(self, taken: list[int]) -> tuple[float, np.ndarray]:
        """The target's variance after these readings, and by how much each other candidate would then lower it."""
        with_noise = np.hstack([self._rows[taken], np.diag(np.sqrt(self._variances[taken]))])
        learned = np.linalg.qr(with_noise.T)[0][: self._rows.shape[1]]  # The covariance of z is I - learned learned'.
        of_rows, of_target = self._rows @ learned, self._target @ learned
        totals = np.maximum(self._signals - np.sum(of_rows**2, axis=1), 0) + self._variances
        gains = np.sum((self._covariances - of_rows @ of_target.T) ** 2, axis=1) / totals
        gains[taken] = -1
        return max(float(np.sum(self._target**2) - np.sum(of_target**2)), 0.0), gains


def _given_shared_errors(candidates: Readings, earlier: Readings) -> np.ndarray:
    """Return the candidates' rows, with the shared errors conditioned on the earlier readings and the parameters.

    A new sensor would otherwise seem to average out the grains of a specimen that the earlier ones have seen already.
    """
    deviations = np.sqrt(earlier.variances)[:, None]
    factor = precision_factor(earlier.of_errors / deviations)
    new, old = (left_divided(factor, each.T).T for each in (candidates.of_errors, earlier.of_errors / deviations))
    return np.hstack([candidates.of_parameters - new @ (old.T @ (earlier.of_parameters / deviations)), new])
