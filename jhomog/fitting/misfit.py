"""Warnings from the residuals: a model that does not explain the readings, and readings that have strayed."""

import numpy as np
from scipy import special
from scipy.spatial import KDTree

from jhomog.errors import JhomogWarning
from jhomog.fitting.estimate import Estimate
from jhomog.geometry.box import describe
from jhomog.inference import prior as hyper
from jhomog.inference.error_model import NOISE_FLOOR
from jhomog.inference.evidence import apparent_noise
from jhomog.numerics.arrays import rms, tensor_points
from jhomog.problem.setup import ExperimentSetup

LARGEST_LAYER = 0.1
"""The largest shift of a boundary value, in variations of the readings, that passes for a boundary layer."""
_LEAST_PATTERN = 0.01
"""A pattern in the residuals that is smaller, in the same units, is no cause for a warning."""
_MOST_DRIFT = 0.25
"""In the same units: how far a fit may miss the logs without a warning."""
_MOST_NAMED = 20
"""Strays in a warning. The summary has them all."""


def stray_indices(estimate: Estimate, k: int) -> np.ndarray:
    """The readings of experiment k that were weighed down: within their station, or with it."""
    stations = estimate.layout.problem.setups[k].stations
    whole = estimate.choice.errors.strays[estimate.linearization.parts[k]] > 0
    return np.flatnonzero(whole[stations.index] | (stations.shares == 0))


def stray_readings(estimate: Estimate, residuals: list[np.ndarray]) -> list[JhomogWarning]:
    found = []
    for k, setup in enumerate(estimate.layout.problem.setups):
        strays = stray_indices(estimate, k)
        if len(strays):
            named = [
                f"{describe(setup.places[i], (*setup.domain.names, 't'))} ({residuals[k][i]:+.3g} off)"
                for i in strays[:_MOST_NAMED]
            ]
            more = (
                f"; and {len(strays) - _MOST_NAMED} more, which summary.json lists" if strays[_MOST_NAMED:].size else ""
            )
            treated = (
                "They were weighed down" if estimate.robust else "This recipe trained on them in full, so A is off"
            )
            message = (
                f"In experiment {k}, {len(strays)} reading(s) lie far from what the others imply: at "
                f"{'; '.join(named)}{more}. {treated}. Check those sensors. If they are sound, the medium or the "
                "source has a feature there that the fit lacks."
            )
            found.append(JhomogWarning("stray_readings", message))
    return found


def _neighbours(unit: np.ndarray, count: int) -> np.ndarray:
    return KDTree(unit).query(unit, count + 1)[1][:, 1:]


def shared_part(unit: np.ndarray, residuals: np.ndarray) -> float:
    """The size of the part of the residuals that neighbouring sensors share, or 0 where chance could explain it."""
    count = len(residuals)
    if count < 8:
        return 0.0
    near = min(2 * unit.shape[1], count - 1)
    shared = float(np.mean(residuals[:, None] * residuals[_neighbours(unit, near)]))
    chance = np.mean(residuals**2) * np.sqrt(2 / (count * near))
    return float(np.sqrt(shared)) if shared > max(3.5 * chance, 0.02 * np.mean(residuals**2)) else 0.0


def is_sawtooth(unit: np.ndarray, residuals: np.ndarray, least: float) -> bool:
    """Whether most residuals lie far closer to the plane through their neighbours than noise of their size would.

    A step between straight runs leaves that, although its two sides then cancel in `shared_part`. No gap counts as
    smaller than `least`.
    """
    count, d = unit.shape
    if count < d + 4:
        return False
    # The one combination of a sensor and its d + 1 neighbours that is zero on every plane.
    groups = np.unique(np.sort(np.column_stack([np.arange(count), _neighbours(unit, d + 1)]), axis=1), axis=0)
    planes = np.concatenate([np.ones((*groups.shape, 1)), unit[groups] - unit[groups[:, :1]]], axis=2)
    gaps = np.abs(np.sum(np.linalg.svd(planes)[0][:, :, -1] * residuals[groups], axis=1))
    chances = special.erf(np.sort(np.maximum(gaps, least)) / (2**0.5 * rms(residuals)))
    ranks = np.arange(1, len(gaps) + 1)
    tails = special.betainc(ranks, len(gaps) + 1 - ranks, chances)  # That so many gaps are so small.
    return bool(np.any((2 * ranks >= len(gaps)) & (chances < 0.12) & (tails < 1e-3)))


def _height(setup: ExperimentSetup) -> float:
    """How far the readings lie from the boundary's level, in variations. Explaining that counts too."""
    anchored = setup.offset is not None and not setup.floating and not setup.unknown_values
    return rms(setup.targets - setup.level) / setup.variation if anchored else 0.0


def poor_fit(estimate: Estimate, residuals: list[np.ndarray]) -> list[JhomogWarning]:
    """`residuals` are the readings less the whole model, with offsets and the boundary layer."""
    layout, choice, found = estimate.layout, estimate.choice, []
    hidden = not (choice.grains_shown or layout.estimated.all() or layout.problem.is_transient)
    apparent = (
        apparent_noise(estimate.linearization, choice.prior, choice.errors.strays) if hidden else choice.errors.noise
    )
    for k, setup in enumerate(layout.problem.setups):
        check = "Check the sign and units of the source, the boundary conditions and the sensors' positions"
        if len(setup.well_rates):
            check += " (a pumped well's rate is negative for heads, positive for drawdowns)"
        if setup.is_transient:
            cause = _missed_curves(setup, residuals[k], stray_indices(estimate, k), check)
        else:
            cause = _trend(setup) or (
                "" if choice.grains_shown else _pattern(estimate, k, residuals[k], apparent[k], check)
            )
        if cause := cause or _wrong_boundary(estimate, k, check):
            found.append(JhomogWarning("poor_fit", f"In experiment {k}, {cause}"))
    return found


def _missed_curves(setup: ExperimentSetup, residuals: np.ndarray, strays: np.ndarray, check: str) -> str:
    """The drift allows for a model that is somewhat off. Beyond that, the problem is likely to be misstated."""
    noise = float(np.median(setup.sigma)) if setup.sigma is not None else 0.0
    order = np.lexsort(setup.places.T[::-1])
    ordered = residuals[order[~np.isin(order, strays)]]
    slow = np.sqrt(max(np.mean(ordered[1:] * ordered[:-1]), 0))
    if slow > _MOST_DRIFT * setup.variation:
        return (
            f"the fit misses the curves by about {slow:.2g}, or {slow / setup.variation:.0%} of the readings' "
            f"variation. {check}; and `initial`, `start` and the unit of time. An exchange or a zone may be lacking."
        )
    if noise and (size := rms(ordered)) > max(2 * noise, _LEAST_PATTERN * setup.variation):
        return f"the scatter is {size / noise:.3g} times the stated noise. {check}, or leave the noise to be estimated."
    return ""


def _trend(setup: ExperimentSetup) -> str:
    """A log that is fitted as steady shows in its repeats."""
    stations = setup.stations
    if stations.repeat_noise < 0.1 * setup.variation or len(setup.readings) < len(stations) + 12:
        return ""
    gaps = (setup.readings - stations.mean(setup.readings)[stations.index])[np.argsort(stations.index, kind="stable")]
    if np.mean(gaps[1:] * gaps[:-1]) < max(0.7, 4 / len(gaps) ** 0.5) * np.mean(gaps**2):
        return ""
    return (
        "each sensor's repeats follow a trend, so they are not of one steady state. If they are a log, give a "
        "`storage` to fit them over time, or a `window` in which they are steady."
    )


def _pattern(estimate: Estimate, k: int, residuals: np.ndarray, apparent: float, check: str) -> str:
    layout, setup = estimate.layout, estimate.layout.problem.setups[k]
    stations, known = setup.stations, layout.known_noise[k]
    sound = estimate.choice.errors.strays[estimate.linearization.parts[k]] == 0
    scaled = (stations.mean(residuals) * stations.weights)[sound] / setup.variation
    if not len(scaled):
        return ""
    unit, size = setup.domain.to_unit(stations.points[sound]), rms(scaled)
    excess = 0.0 if stations.estimated else size / max(known, 1e-3)
    if not stations.estimated and apparent > 2.5 * max(known, NOISE_FLOOR) and len(scaled) >= 10:
        excess = max(excess, apparent / known)
    expected = (np.sqrt(estimate.choice.whitening.variances[estimate.linearization.parts[k]]) * stations.weights)[sound]
    if (shared := shared_part(unit, scaled)) > _LEAST_PATTERN:
        return (
            f"neighbouring sensors share errors of about {shared * setup.variation:.2g}, which neither noise nor "
            f"fine grains would do. {check}. Grains of a tenth of the box or more do this too."
        )
    if size > _LEAST_PATTERN and is_sawtooth(unit, scaled * rms(expected) / expected, max(NOISE_FLOOR, 0.5 * known)):
        return (
            f"the residuals, of about {size * setup.variation:.2g}, run smoothly from sensor to sensor or in a "
            f"sawtooth, which noise would not do. Look for a contact resistance or a layer that A lacks. {check}."
        )
    if excess > max(1.25, 1 + 3.2 / np.sqrt(2 * len(scaled))):
        return f"the scatter is {excess:.3g} times the stated noise. {check}, or leave the noise to be estimated."
    if stations.estimated and size > 0.9 * max(1, _height(setup)):
        return f"the model explains almost none of the readings' variation. {check}."
    return ""


def _wrong_boundary(estimate: Estimate, k: int, check: str) -> str:
    """The boundary layer is a small term. Where the fit has made it a large one, something else is wrong."""
    layout, posterior = estimate.layout, estimate.choice.posterior
    setup, nuisance, part = layout.problem.setups[k], layout.nuisances[k], layout.slices[k]
    shift = posterior.mean[part] * nuisance.in_layer
    wrong = np.abs(shift) - 2 * np.sqrt(np.diag(posterior.covariance)[part]) > LARGEST_LAYER
    if not wrong.any() and estimate.choice.setting.layer > hyper.LAYER_SIZES[hyper.TRUE_LAYERS] * 3:
        wrong = np.abs(shift) > 3 * LARGEST_LAYER
    if not wrong.any():
        return ""
    worst = np.argmax(np.abs(shift) * wrong)
    node = tensor_points(setup.domain.axes(3))[nuisance.layer_nodes[worst - nuisance.free]]
    return (
        f"the readings point to a boundary value {shift[worst] * setup.variation:+.3g} away from the stated "
        f"one, near {setup.domain.describe(node)}. {check}. If that value or the sensors' zero is in doubt, make it "
        '"unknown". Grains of a tenth of the box or more do this too.'
    )
