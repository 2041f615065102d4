"""The evidence of the linearized model on a grid of the prior's settings, under one error model."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jhomog.inference import prior as hyper
from jhomog.inference.error_model import Whitening
from jhomog.inference.prior import Prior, PriorSetting
from jhomog.numerics.least_squares import triangle
from jhomog.runtime.threads import in_threads

_HOPELESS = 12.0
"""A fall of the log evidence after which shorter lengths are not tried."""
_FEW_COLUMNS = 30


class Scan:
    """`table` is the log of evidence times odds, by (kernel and length, amplitude, layer size, factor).

    The factor scales the whole covariance of the readings, so one eigendecomposition serves each kernel and length. A
    `coarse` scan takes only every other length of the smooth kernel, down to that one.
    """

    def __init__(
        self,
        whitening: Whitening,
        grains: float,
        prior: Prior,
        sizes: np.ndarray,
        factors: np.ndarray,
        coarse: float | None = None,
    ) -> None:
        self.grains, self.sizes, self.factors, layout = grains, sizes, factors, prior.layout
        jacobian, data = whitening.rows(grains)

        # Integrate out the broad parameters first: their large variances would swamp the rest.
        basis, strengths, _ = np.linalg.svd(jacobian @ prior.broad_root, full_matrices=False)
        shrink = 1 - 1 / np.sqrt(1 + strengths**2)
        jacobian, data = jacobian - (basis * shrink) @ (basis.T @ jacobian), data - (basis * shrink) @ (basis.T @ data)
        count = len(whitening.variances) - np.sum(strengths**2 / (1 + strengths**2))

        self.amplitudes = hyper.AMPLITUDES if prior.varies else hyper.AMPLITUDES[:1]
        common = (
            prior.log_odds - (whitening.log_det(grains) + np.log1p(strengths**2).sum()) / 2 - count * np.log(factors)
        )
        odds = np.log(hyper.LAYER_ODDS[: len(sizes)])[None, :, None] + np.tile(common, (len(self.amplitudes), 1, 1))
        if prior.varies:
            odds += hyper.log_odds_of_amplitude(np.outer(self.amplitudes, factors))[:, None, :]

        field = np.ascontiguousarray(jacobian[:, : layout.field_size]).reshape(-1, layout.grid.size)
        likelihood = _Likelihood(jacobian[:, layout.in_layer & (len(sizes) > 1)], data, self.amplitudes, sizes)

        def scored(kernel: str, lengths: Sequence[float], stride: int) -> dict[tuple[str, float], np.ndarray]:
            scores, peak = {}, -np.inf
            for length in lengths:
                log_det, squares = likelihood.terms(prior.times_root(field, kernel, length).reshape(len(data), -1))
                score = odds - (log_det[..., None] + squares[..., None] / factors**2) / 2
                score += np.log(prior.kernel_odds[kernel] * stride) + hyper.log_odds_of_length(length / prior.extent)
                scores[kernel, float(length)], peak = score, max(peak, score.max())
                if score.max() < peak - _HOPELESS:
                    break
            return scores

        found = in_threads(lambda each: scored(*each), _kernels(prior, bool(grains), coarse), prior.is_large)
        self.candidates = [candidate for scores in found for candidate in scores]
        self.table = np.stack([score for scores in found for score in scores.values()])

    def entry(self, flat: int) -> tuple[PriorSetting, float]:
        """The setting and the factor at a place in the table."""
        candidate, amplitude, size, factor = np.unravel_index(flat, self.table.shape)
        scale = float(self.factors[factor])
        scaled = float(self.amplitudes[amplitude] * scale), float(self.sizes[size] * scale)
        return PriorSetting(*self.candidates[candidate], *scaled), scale


def _kernels(prior: Prior, grains: bool, coarse: float | None) -> list[tuple[str, Sequence[float], int]]:
    """Each kernel with its lengths, and how many of the prior's lengths each stands for."""
    smooth, lengths = prior.kernels[0], prior.lengths.tolist()
    if not prior.varies:
        return [(smooth, lengths[:1], 1)]
    if coarse is not None:
        return [(smooth, [each for each in lengths[2::2] if each > 0.7 * coarse] or lengths[-1:], 2)]
    if grains:  # The rough part of the medium is then theirs.
        return [(smooth, lengths, 1)]
    # Rougher kernels have full rank, which costs, and an evidence that changes slowly with the length.
    strides = [2 if kernel != smooth and prior.layout.field_size > 300 else 1 for kernel in prior.kernels]
    return [
        (kernel, prior.lengths_of(kernel)[::n].tolist(), n) for kernel, n in zip(prior.kernels, strides, strict=True)
    ]


class _Spectrum(NamedTuple):
    """The `variances` of M M', other columns `along` its eigenvectors, and the Gram matrix of the rest of those."""

    variances: np.ndarray
    along: np.ndarray
    outside: np.ndarray

    @classmethod
    def of(cls, modes: np.ndarray, others: np.ndarray) -> "_Spectrum":
        outside = np.zeros((others.shape[1],) * 2)
        if (count := modes.shape[1]) < len(modes):
            folded = triangle(np.hstack([modes, others]))
            modes, others, rest = folded[:count, :count], folded[:count, count:], folded[count:, count:]
            outside = rest.T @ rest
        variances, vectors = np.linalg.eigh(modes @ modes.T)
        return cls(np.maximum(variances, 0), vectors.T @ others, outside)

    def terms(self, scales: np.ndarray, other_scales: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """log det C and y' C^-1 y, each (a, s), for C = I + a^2 M M' + s^2 B B', where the other columns are [B y]."""
        gain = 1 + np.outer(scales**2, self.variances)
        gram = self.outside + (self.along.T[None] / gain[:, None, :]) @ self.along
        variances, vectors = np.linalg.eigh(gram[:, :-1, :-1])
        overlap = np.einsum("akl,ak->al", vectors, gram[:, :-1, -1])
        other_gain = 1 + other_scales[None, :, None] ** 2 * np.maximum(variances, 0)[:, None, :]
        explained = np.sum(other_scales[None, :, None] ** 2 * overlap[:, None, :] ** 2 / other_gain, axis=-1)
        log_det = np.log(gain).sum(axis=1)[:, None] + np.log(other_gain).sum(axis=-1)
        return log_det, np.maximum(gram[:, -1, -1][:, None] - explained, 0)


class _Likelihood:
    """Of the data, under a process with any modes at each amplitude, and the boundary `layer` at each size."""

    def __init__(self, layer: np.ndarray, data: np.ndarray, amplitudes: np.ndarray, sizes: np.ndarray) -> None:
        self._layer, self._data, self._amplitudes, self._sizes = layer, data, amplitudes, sizes

    @functools.cached_property
    def _layer_basis(self) -> tuple[np.ndarray, np.ndarray]:
        vectors, strengths, _ = np.linalg.svd(self._layer, full_matrices=False)
        return strengths**2, vectors

    def terms(self, modes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As in `_Spectrum`, by (amplitude, size). Of the two parts, the one with more columns is decomposed first."""
        strengths = np.sum(modes**2, axis=0)
        weakest = np.argsort(strengths)
        modes = modes[:, weakest[np.cumsum(strengths[weakest]) > 0.02]]  # The rest would not show above the noise.
        if self._layer.shape[1] <= max(modes.shape[1], _FEW_COLUMNS):
            return _Spectrum.of(modes, np.column_stack([self._layer, self._data])).terms(self._amplitudes, self._sizes)
        (variances, vectors), others = self._layer_basis, np.column_stack([modes, self._data])
        along = vectors.T @ others
        rest = others - vectors @ along
        log_det, squares = _Spectrum(variances, along, rest.T @ rest).terms(self._sizes, self._amplitudes)
        return log_det.T, squares.T
