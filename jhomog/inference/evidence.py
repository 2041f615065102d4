"""The evidence of the linearized model for each setting of the prior and each noise level."""

import copy
from dataclasses import dataclass, replace

import numpy as np

from jhomog.inference import prior as hyper
from jhomog.inference.linearization import Linearization
from jhomog.inference.posterior import condition
from jhomog.inference.prior import Prior, PriorSetting
from jhomog.numerics.least_squares import triangle

NOISE_FLOOR = 1e-4
"""The least noise assumed, in variations of the readings. Neither engine solves the equation much more closely."""
_HOPELESS = 12.0


@dataclass(frozen=True, eq=False)
class PriorChoice:
    """The most probable setting and noise, and a few (weight, setting, noise factor) that stand for all of them."""

    setting: PriorSetting
    noise: np.ndarray
    mixture: list[tuple[float, PriorSetting, float]]


def apparent_noise(model: Linearization, prior: Prior) -> np.ndarray:
    """The noise that would be estimated if none were stated. A flexible A can hide an understated one."""
    layout = copy.copy(model.layout)
    layout.stated_noise = np.full(len(layout.counts), np.nan)
    return choose(
        replace(model, layout=layout), prior, 3 * np.fmax(model.layout.stated_noise, model.misfit), True
    ).noise


def choose(
    model: Linearization, prior: Prior, noise: np.ndarray, layer: bool, floor: float = NOISE_FLOOR
) -> PriorChoice:
    """Weigh the settings by their evidence. `noise` is a guess at each experiment's, which this refines."""
    stated = model.layout.stated_noise
    estimated = np.isnan(stated)
    least = np.maximum(floor, np.nan_to_num(stated))
    noise = np.where(estimated, np.maximum(noise, least), least)
    for _ in range(4):
        choice = _scan(model, prior, noise, layer, floor)
        if not estimated.any():
            break
        updated = np.where(estimated, np.maximum(_noise_estimates(model, prior, choice), least), least)
        settled = np.abs(np.log(updated / noise)).max() < 0.2
        if settled:
            factor = np.exp(np.mean(np.log(choice.noise / updated)))
            mixture = [(w, setting, f * factor if estimated.all() else 1.0) for w, setting, f in choice.mixture]
            return PriorChoice(choice.setting, updated, mixture)
        noise = updated
    return choice


def _noise_estimates(model: Linearization, prior: Prior, choice: PriorChoice) -> np.ndarray:
    """Each experiment's squared residuals over its degrees of freedom, drawn a little toward the common estimate."""
    if len(model.blocks) == 1:
        return choice.noise
    layout = model.layout
    mean, root = condition(*model.whitened(choice.noise), prior.root(choice.setting))
    squares = np.array([residual @ residual for residual in model.residuals(layout.centre + mean)])
    used = [np.sum((block.jacobian @ root[layout.columns(k)]) ** 2) for k, block in enumerate(model.blocks)]
    spare = np.maximum(layout.counts - used / choice.noise**2, 1e-3)
    # A handful of readings cannot fix their own noise, and a low estimate by chance would let them outweigh the rest.
    # So they borrow four degrees of freedom at the pooled level, as far as that is within 4 times their own. What a
    # homogenized model leaves over grows with the drive, so the level is pooled relative to the modelled signal.
    signals = np.maximum(layout.signals, 0.1) ** 2
    own = np.maximum(squares / spare, NOISE_FLOOR**2)
    pooled = np.clip(np.average(own / signals, weights=spare) * signals, own / 16, own * 16)
    borrowed = 4.0 / (1 + (spare / 20) ** 4)
    return np.sqrt((squares + borrowed * pooled) / (spare + borrowed))


def _scan(model: Linearization, prior: Prior, noise: np.ndarray, layer: bool, floor: float) -> PriorChoice:
    """Evaluate the evidence on a grid of kernels, lengths, amplitudes, layer sizes and factors on the noise.

    The factor scales the whole covariance of the readings, so one eigendecomposition serves each kernel and length.
    """
    layout = model.layout
    jacobian, data = model.whitened(noise)

    # Integrate out the broad parameters first: their large variances would swamp the rest.
    basis, strengths, _ = np.linalg.svd(jacobian @ prior.broad_root, full_matrices=False)
    shrink = 1 - 1 / np.sqrt(1 + strengths**2)
    jacobian, data = jacobian - (basis * shrink) @ (basis.T @ jacobian), data - (basis * shrink) @ (basis.T @ data)
    count = layout.counts.sum() - np.sum(strengths**2 / (1 + strengths**2))

    factors = np.ones(1)
    if np.isnan(layout.stated_noise).all():
        steps = np.linspace(-1, 1, 41)
        factors = np.unique(np.maximum(np.exp(np.sinh(4 * steps) / np.sinh(4) * 3), floor / noise.max()))
    widths = np.log(np.gradient(np.log(factors))) if len(factors) > 1 else np.zeros(1)
    sizes = hyper.LAYER_SIZES if layer and layout.in_layer.any() else hyper.LAYER_SIZES[:1]
    amplitudes = hyper.AMPLITUDES if prior.varies else hyper.AMPLITUDES[:1]
    odds = np.log(hyper.LAYER_ODDS[: len(sizes)])[None, :, None] + np.zeros((len(amplitudes), 1, len(factors)))
    if prior.varies:
        odds = odds + hyper.log_odds_of_amplitude(np.outer(amplitudes, factors))[:, None, :]

    field = jacobian[:, : layout.field_size].reshape(-1, layout.grid.size)
    others = np.column_stack([jacobian[:, layout.in_layer & (len(sizes) > 1)], data])
    candidates, scores = [], []
    for kernel in prior.kernels if prior.varies else prior.kernels[:1]:
        peak = -np.inf
        # Rougher kernels have full rank, which costs, and an evidence that changes slowly with the length.
        stride = 2 if kernel != "smooth" and layout.field_size > 300 else 1
        for length in prior.lengths[::stride]:
            modes = (field @ prior.process_root(kernel, length)).reshape(len(data), -1)
            log_det, squares = _terms(modes, others, amplitudes, sizes)
            score = odds - (log_det[..., None] + squares[..., None] / factors**2) / 2 - count * np.log(factors)
            score += np.log(hyper.KERNEL_ODDS[kernel] * stride) + hyper.log_odds_of_length(length / prior.extent)
            candidates.append((kernel, float(length)))
            scores.append(score)
            peak = max(peak, score.max())
            if score.max() < peak - _HOPELESS:
                break

    table = np.stack(scores)

    def entry(flat: int) -> tuple[PriorSetting, float]:
        candidate, amplitude, size, factor = np.unravel_index(flat, table.shape)
        scale = float(factors[factor])
        return PriorSetting(*candidates[candidate], amplitudes[amplitude] * scale, sizes[size] * scale), scale

    best, scale = entry(int(np.argmax(table)))
    if np.unravel_index(np.argmax(table), table.shape)[2] < hyper.TRUE_LAYERS:
        table[:, :, hyper.TRUE_LAYERS :] = -np.inf  # The bands take the stated boundary as right.
    total = np.cumsum(np.exp(table + widths - table.max()))
    members = 24 if layout.size > 200 else 96
    quantiles = (np.arange(members) + 0.5) / members
    picks, repeats = np.unique(np.searchsorted(total, quantiles * total[-1]), return_counts=True)
    entries = [entry(pick) for pick in picks]
    mixture = [(n / members, setting, f / scale) for n, (setting, f) in zip(repeats, entries, strict=True)]
    return PriorChoice(best, noise * scale, mixture)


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
