"""A numerical inverse Laplace transform, which writes a response in time as a sum of steady solutions.

The solution of y' + rate y = drive(t) with y(0) = 0 is approximated by Re sum_j weight_j(t) / (rate + shift_j), with
complex shifts. The same weights serve every rate of 0 or more. They therefore also give the solution of M u' + K u =
drive(t) b from those of (K + shift_j M) U = b, with no time steps. The weights are fitted by least squares to the exact
y for many rates.
"""

from typing import Any

import numpy as np
from scipy.linalg import lapack

_ANGLE = np.pi / 3
"""The angle, in radians, of the ray on which the shifts lie.

A ray nearer the real axis needs larger weights, and one nearer the imaginary axis gives a larger error.
"""
_SLOWEST, _FASTEST = 0.5, 20.0
"""The shifts run in magnitude from `_SLOWEST` over the longest time to `_FASTEST` over the shortest time."""
_BLOCK = 1_000_000
"""The number of values of the exact responses that are computed at once, which limits the memory."""


class Inversion:
    """The shifts and weights for times from `shortest` to `longest` after any jump of the drive.

    `density` is the number of shifts in a decade. The error, as a share of the late response, is about 4e-3 at a
    density of 1.5, and falls 40-fold for each further shift in a decade. The shifts of one density lie on one lattice,
    so that experiments can share their factorizations.
    """

    def __init__(self, shortest: float, longest: float, density: float) -> None:
        first, last = density * np.log10([_SLOWEST / longest, _FASTEST / shortest])
        sizes = 10 ** (np.arange(np.floor(first), np.ceil(last) + 1) / density)
        self.shifts = sizes * np.exp(1j * _ANGLE)
        self._rates = np.geomspace(sizes[0] / 100, sizes[-1] * 1000, int(2.6 * (len(sizes) + 5 * density)))
        scales = self._rates + 1 / longest
        basis = scales[:, None] / (self._rates[:, None] + self.shifts[None, :])
        self._fit = np.linalg.pinv(np.hstack([basis.real, -basis.imag]), 1e-11) * scales[None, :]

    def weights(self, times: np.ndarray, drives: np.ndarray, rows: Any = slice(None)) -> np.ndarray:
        """Return the complex weights at `times[rows]`, with the shape (row, shift, drive).

        `drives` has the shape (time, drive), and each drive is linear between the `times`. The first time must be 0.
        """
        blocks = np.array_split(self._rates, min(1 + drives.size * len(self._rates) // _BLOCK, len(self._rates)))
        responses = np.concatenate([_responses(rates, times, drives)[:, :, rows] for rates in blocks], axis=1)
        real, imaginary = np.split(self._fit @ responses, 2, axis=1)
        return (real + 1j * imaginary).T


def _responses(rates: np.ndarray, times: np.ndarray, drives: np.ndarray) -> np.ndarray:
    """Return the exact y, with the shape (drive, rate, time)."""
    steps = np.diff(times, prepend=0.0)
    x = np.maximum(np.outer(rates, steps), 1e-300)
    mean = -np.expm1(-x) / x
    later = np.where(x < 1e-4, 0.5 - x / 6, (1 - mean) / x)
    gains = steps * ((mean - later) * np.roll(drives.T, 1, axis=1)[:, None] + later * drives.T[:, None])
    # The recurrences y[n] - exp(-x[n]) y[n - 1] = gains[n] of all the rates are solved as one bidiagonal system.
    band = np.ones((x.size, 2))
    band[:, 1] = np.roll((x * mean - 1) * (steps > 0), -1).ravel()
    return lapack.dtbtrs(band.T, gains.reshape(len(gains), -1).T, uplo="L", diag="U")[0].T.reshape(gains.shape)
