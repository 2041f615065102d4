"""What separates the readings from u0. Over the stations, in variations of the readings, its covariance is

    C = diag(noise + corrector^2 |grad u0|^2 + strays) + drift + grains^2 B B'

The drift has a block for each log. The last term is the response to white noise in log A, which is what random grains
are to first order. All experiments share it. The corrector is the ripple of the grains at the sensor itself, and its
size is a length.
"""

import functools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jhomog.inference.drift import logs_of
from jhomog.inference.linearization import Linearization
from jhomog.numerics.arrays import tamed
from jhomog.numerics.least_squares import compress, triangle
from jhomog.problem.parameters import ParameterLayout

NOISE_FLOOR = 1e-4
"""The least noise assumed, in variations of the readings. Neither engine solves the equation much more closely."""


class ErrorModel(NamedTuple):
    """`noise` is the standard deviation of a typical station in each experiment, and `strays` a variance for each.

    `drift` is a standard deviation, which all logs share.
    """

    noise: np.ndarray
    corrector: float
    grains: float
    strays: np.ndarray
    drift: float = 0.0

    @classmethod
    def unknown(cls, layout: ParameterLayout) -> "ErrorModel":
        """Before a fit. Stations far outside the range of the rest count as strays, until they can be judged."""
        means = [setup.stations.mean(setup.targets) / setup.variation for setup in layout.problem.setups]
        strays = np.concatenate([(each != tamed(each)) * (each - np.median(each)) ** 2 for each in means])
        return cls(np.full(len(means), np.inf), 0.0, 0.0, strays * ~layout.independent)

    @property
    def is_correlated(self) -> bool:
        return bool(self.grains or self.drift)

    def scaled(self, factor: float) -> "ErrorModel":
        return ErrorModel(
            factor * self.noise, factor * self.corrector, factor * self.grains, self.strays, factor * self.drift
        )

    def variances(self, model: Linearization) -> np.ndarray:
        """The diagonal part."""
        return noise_variances(model, self.noise) + self.corrector**2 * model.slopes + self.strays


def noise_variances(model: Linearization, noise: np.ndarray) -> np.ndarray:
    """What is known of each station's variance, plus its share of the rest. `noise` may have leading axes."""
    layout = model.layout
    return layout.known_variances + model.each(np.maximum(noise**2 - layout.known_noise**2, 0)) * layout.own_variances


class Whitening:
    """The linearized model under the rest of C, for any strength of the grains."""

    def __init__(self, model: Linearization, errors: ErrorModel) -> None:
        self.model, self.errors = model, errors
        self.variances = errors.variances(model)
        self._scale = 1 / np.sqrt(self.variances)[:, None]

    @functools.cached_property
    def _drifts(self) -> list[tuple[slice, np.ndarray, np.ndarray]]:
        """For each log: its rows, and the eigenvalues and vectors of its drift in units of the diagonal part."""
        found = []
        for rows, kernel, _ in logs_of(self.model.layout) if self.errors.drift else []:
            block = self.errors.drift**2 * kernel * self._scale[rows] * self._scale[rows].T
            strengths, vectors = np.linalg.eigh(block)
            found.append((rows, strengths[strengths > 1e-3], vectors[:, strengths > 1e-3]))
        return found

    def _without_drift(self, matrix: np.ndarray) -> np.ndarray:
        """The symmetric inverse root of I + drift, times a matrix, which is overwritten."""
        for rows, strengths, vectors in self._drifts:
            matrix[rows] -= (vectors * (1 - (1 + strengths) ** -0.5)) @ (vectors.T @ matrix[rows])
        return matrix

    def whitened(self, matrix: np.ndarray) -> np.ndarray:
        """Rows over the stations, such that all errors but the grains' become standard normal."""
        return self._without_drift(self._scale * matrix)

    def around(self, at: np.ndarray, blocks: list[np.ndarray]) -> "Whitening":
        """The same errors, for the model linearized at other parameters."""
        other = Whitening(replace(self.model, at=at, blocks=blocks), self.errors)
        other._drifts = self._drifts
        if self.errors.grains:
            other._modes = self._modes
        return other

    @functools.cached_property
    def _plain(self) -> np.ndarray:
        return compress([self.whitened(self.model.rows)])

    @functools.cached_property
    def _modes(self) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvalues and vectors of B B' in units of the other errors, the weakest first."""
        modes = self.whitened(self.model.grain_modes)
        tall = len(modes) > modes.shape[1]
        strengths, vectors = np.linalg.eigh(modes.T @ modes if tall else modes @ modes.T)
        kept = strengths > 1e-10 * strengths[-1]
        strengths, vectors = strengths[kept], vectors[:, kept]
        return strengths, modes @ (vectors / np.sqrt(strengths)) if tall else vectors

    @property
    def strengths(self) -> np.ndarray:
        return self._modes[0]

    @functools.cached_property
    def _split(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows along the grains' modes, and what is left of them."""
        rows, vectors = self.whitened(self.model.rows), self._modes[1]
        inside = vectors.T @ rows
        rest = rows - vectors @ inside
        return inside, rest[:0] if len(inside) == len(rows) else triangle(rest)

    def rows(self, grains: float | None = None) -> tuple[np.ndarray, np.ndarray]:
        """(G, y), such that y = G (parameters - centre) + standard normal noise: few rows, with those of measured A."""
        grains = self.errors.grains if grains is None else grains
        if grains:
            inside, rest = self._split
            rows = compress([np.vstack([inside / np.sqrt(1 + grains**2 * self.strengths)[:, None], rest])])
        else:
            rows = self._plain
        rows = np.vstack([rows, self.model.layout.measured_rows])
        return rows[:, :-1], rows[:, -1]

    def log_det(self, grains: float | None = None) -> float:
        grains = self.errors.grains if grains is None else grains
        drifts = sum(np.log1p(strengths).sum() for _, strengths, _ in self._drifts)
        return float(
            np.log(self.variances).sum() + drifts + (np.log1p(grains**2 * self.strengths).sum() if grains else 0)
        )

    @functools.cached_property
    def shared_root(self) -> np.ndarray:
        """F, such that the inverse of C is that of its diagonal part less F F'."""
        parts = [np.zeros((len(self.variances), 0))]
        for rows, strengths, vectors in self._drifts:
            parts.append(np.zeros((len(self.variances), len(strengths))))
            parts[-1][rows] = vectors * np.sqrt(strengths / (1 + strengths))
        if self.errors.grains:
            ratios = self.errors.grains**2 * self.strengths
            parts.append(self._without_drift(self._modes[1] * np.sqrt(ratios / (1 + ratios))))
        return self._scale * np.hstack(parts)

    def solve(self, values: np.ndarray) -> np.ndarray:
        """The inverse of C times a vector or a matrix."""
        return (values.T / self.variances).T - self.shared_root @ (self.shared_root.T @ values)
