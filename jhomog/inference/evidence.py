"""Choose the prior's settings and the error model together, by the evidence of the linearized model."""

import copy
from dataclasses import replace

import numpy as np

from jhomog.inference import prior as hyper
from jhomog.inference.choice import PriorChoice
from jhomog.inference.drift import logs_of
from jhomog.inference.drift_estimate import with_drift
from jhomog.inference.error_model import NOISE_FLOOR, ErrorModel, Whitening
from jhomog.inference.leave_out import LeaveOut, renewed
from jhomog.inference.linearization import Linearization
from jhomog.inference.prior import Prior
from jhomog.inference.weighing import weigh
from jhomog.numerics.arrays import rms
from jhomog.problem.parameters import ParameterLayout

UNSEEN_NOISE = 0.05
"""The noise that is assumed, in variations, where the readings have no freedom left to show their own."""
_SETTLED = 0.15
"""While log A has farther than this to go, a reading may be far off only because the model is not linear."""
_PASSES = 5
_FEW_LOGS = 8
"""With fewer, grains around a constant A cannot be told from each log's own drift, which allows for them."""


def choose(model: Linearization, prior: Prior, errors: ErrorModel, layer: bool, caution: float = 0.0) -> PriorChoice:
    """Weigh the prior's settings and the grains under the independent errors, then renew those, until they stay.

    Args:
        errors: Those of the last round, or `ErrorModel.unknown`.
        layer: Whether to allow for a boundary layer.
        caution: The least noise that is believed, as a share of the misfit. The linearization holds only so far.
    """
    layout = model.layout
    fine_scale = layout.problem.smallest_feature != 0
    misfit = _independent_misfit(model, errors)
    least = np.maximum(max(NOISE_FLOOR, caution * misfit.min()), layout.known_noise)
    if layout.spare < 1:
        least = np.where(layout.estimated, np.maximum(least, UNSEEN_NOISE), least)
    errors = errors._replace(
        noise=np.where(layout.estimated, np.maximum(np.minimum(errors.noise, misfit), least), least)
    )
    if logs_of(layout) and not errors.drift:  # A would otherwise be first to take the drift up.
        errors = errors._replace(drift=rms(misfit))
    sizes = _layer_sizes(layout) if layer else hyper.LAYER_SIZES[:1]
    grains = fine_scale and (prior.varies or not 0 < len(logs_of(layout)) < _FEW_LOGS)
    choice = _in_passes(model, prior, errors, sizes, least, fine_scale, grains)
    if choice.errors.grains and choice.spectrum.has_lines:
        # Periodic grains average out, so they are a corrector alone, unless A would then follow them.
        periodic = _in_passes(model, prior, errors._replace(grains=0.0), sizes, least, True, False)
        if periodic.setting.length > choice.setting.length / 3 and periodic.setting.kernel != "rough":
            return periodic
    return choice


def _independent_misfit(model: Linearization, errors: ErrorModel) -> np.ndarray:
    """Each experiment's root mean square residual, less what grains, drift and strays explain."""
    residual = model.residual * (errors.strays == 0)
    if errors.is_correlated:
        whitening = Whitening(model, errors)
        residual = (whitening.variances - errors.strays) * whitening.solve(model.residual)
    return np.sqrt(model.sums((model.layout.station_weights * residual) ** 2) / model.layout.station_counts)


def _in_passes(
    model: Linearization,
    prior: Prior,
    errors: ErrorModel,
    sizes: np.ndarray,
    least: np.ndarray,
    corrector: bool,
    grains: bool,
) -> PriorChoice:
    for _ in range(_PASSES):
        whitening = Whitening(model, errors)
        choice = weigh(whitening, prior, np.hypot(sizes, _least_layer(model, errors)), least, grains)
        left_out = choice.left_out
        settled = rms((left_out.mean - model.at)[: model.layout.field_size]) < _SETTLED
        if settled and errors.strays.any():  # Each is judged anew.
            left_out = LeaveOut(Whitening(model, choice.errors._replace(strays=0 * errors.strays)), choice.root)
        errors = renewed(copy.copy(left_out), least, corrector, strays=settled)
        errors = with_drift(left_out, errors, choice.root, least) if errors.drift else errors
        before, after = (each.variances(model) + each.drift**2 for each in (whitening.errors, errors))
        change = np.log(after / before) / 2
        if np.array_equal(errors.strays > 0, whitening.errors.strays > 0) and np.sqrt(np.mean(change**2)) < 0.2:
            break
    if np.array_equal(errors.variances(model), choice.whitening.variances) and not errors.drift:
        return choice
    return replace(choice, whitening=Whitening(model, errors))


def apparent_noise(model: Linearization, prior: Prior, strays: np.ndarray) -> np.ndarray:
    """The noise that would be estimated if none were stated. A flexible A can hide an understated one."""
    layout = copy.copy(model.layout)
    layout.estimated = np.ones_like(layout.estimated)
    plain = ErrorModel.unknown(layout)._replace(strays=strays)
    errors = plain._replace(noise=3 * np.maximum(layout.known_noise, _independent_misfit(model, plain)))
    least = np.maximum(NOISE_FLOOR, layout.known_noise)
    return _in_passes(
        replace(model, layout=layout), prior, errors, _layer_sizes(layout), least, False, False
    ).errors.noise


def _layer_sizes(layout: ParameterLayout) -> np.ndarray:
    """A wrong boundary is considered only where the readings are too many for it to explain them all."""
    count = int(layout.in_layer.sum())
    return hyper.LAYER_SIZES[: 1 if not count else None if layout.spare > count + 3 else hyper.TRUE_LAYERS]


def _least_layer(model: Linearization, errors: ErrorModel) -> float:
    """A corrector does not vanish on the boundary, so there is a layer of at least its size."""
    ripple = np.mean([setup.ripple_size**2 for setup in model.layout.problem.setups])
    return float(np.sqrt(errors.corrector**2 * model.slopes.mean() + ripple))
