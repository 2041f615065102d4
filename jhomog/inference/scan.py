"""The evidence of the linearized model on a grid of the prior's settings, under one error model."""

from collections.abc import Sequence

import numpy as np

from jhomog.inference import prior as hyper
from jhomog.inference.error_model import Whitening
from jhomog.inference.prior import Prior, PriorSetting
from jhomog.numerics.least_squares import triangle

_HOPELESS = 12.0
"""A fall of the log evidence after which shorter lengths are not tried."""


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

        field = jacobian[:, : layout.field_size].reshape(-1, layout.grid.size)
        others = np.column_stack([jacobian[:, layout.in_layer & (len(sizes) > 1)], data])
        self.candidates: list[tuple[str, float]] = []
        scores = []
        for kernel, lengths, stride in _kernels(prior, bool(grains), coarse):
            peak = -np.inf
            for length in lengths:
                modes = prior.times_root(field, kernel, length).reshape(len(data), -1)
                log_det, squares = _terms(modes, others, self.amplitudes, sizes)
                score = odds - (log_det[..., None] + squares[..., None] / factors**2) / 2
                score += np.log(prior.kernel_odds[kernel] * stride) + hyper.log_odds_of_length(length / prior.extent)
                self.candidates.append((kernel, float(length)))
                scores.append(score)
                peak = max(peak, score.max())
                if score.max() < peak - _HOPELESS:
                    break
        self.table = np.stack(scores)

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


def _terms(
    modes: np.ndarray, others: np.ndarray, amplitudes: np.ndarray, sizes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """log det C and y' C^-1 y, each (amplitude, size), for C = I + a^2 M M' + s^2 B B' and `others` = [B y]."""
    strengths = np.sum(modes**2, axis=0)
    weakest = np.argsort(strengths)
    modes = modes[:, weakest[np.cumsum(strengths[weakest]) > 0.02]]  # The rest would not show above the noise.
    if modes.shape[1] < modes.shape[0]:
        folded = triangle(np.hstack([modes, others]))
        inside, rest = folded[: modes.shape[1]], folded[modes.shape[1] :, modes.shape[1] :]
        modes, others, outside = inside[:, : modes.shape[1]], inside[:, modes.shape[1] :], rest.T @ rest
    else:
        outside = np.zeros((others.shape[1],) * 2)
    variances, vectors = np.linalg.eigh(modes @ modes.T)
    projected = vectors.T @ others
    gain = 1 + np.outer(amplitudes**2, np.maximum(variances, 0))
    gram = outside + (projected.T[None] / gain[:, None, :]) @ projected
    layer_variances, layer_vectors = np.linalg.eigh(gram[:, :-1, :-1])
    overlap = np.einsum("akl,ak->al", layer_vectors, gram[:, :-1, -1])
    layer_gain = 1 + sizes[None, :, None] ** 2 * np.maximum(layer_variances, 0)[:, None, :]
    explained = np.sum(sizes[None, :, None] ** 2 * overlap[:, None, :] ** 2 / layer_gain, axis=-1)
    log_det = np.log(gain).sum(axis=1)[:, None] + np.log(layer_gain).sum(axis=-1)
    return log_det, np.maximum(gram[:, -1, -1][:, None] - explained, 0)
