"""The warning `poor_fit`, for residuals that the error model does not explain.

Sizes are in units of each experiment's variation, which is the standard deviation of its readings.
"""

import numpy as np
from scipy import special
from scipy.spatial import KDTree

from jhomog.defaults import NOISE_FLOOR
from jhomog.diagnostics.fitted import FittedModel
from jhomog.errors import JhomogWarning
from jhomog.numerics.arrays import rms, tensor_points
from jhomog.problem.setup import ExperimentSetup

_LARGEST_SHIFT = 0.1
"""The largest shift of a boundary value that can pass for a boundary layer, which is of the order of the grain size."""
_WIDEST_SHIFT_PRIOR = 0.45
"""If the evidence gives that shift a larger prior standard deviation, the stated boundary value counts as wrong."""
_LEAST_PATTERN = 0.01
"""The smallest pattern in the residuals that raises a warning. A smaller one has too little effect on A."""
_LEAST_NOISE = 1e-3
"""The smallest stated noise with which residuals are compared, because the model itself is hardly more accurate."""
_MOST_DRIFT = 0.25
"""The largest slowly varying misfit of a log that raises no warning, because the error model allows for a drift."""


def _neighbours(unit: np.ndarray, count: int) -> np.ndarray:
    return KDTree(unit).query(unit, count + 1)[1][:, 1:]


def _shared_part(unit: np.ndarray, residuals: np.ndarray) -> float:
    """Return the size of the part of the residuals that neighbouring sensors share, or 0 if it could be chance.

    `unit` has the positions of the sensors in the unit box.
    """
    count = len(residuals)
    if count < 8:
        return 0.0
    near = min(2 * unit.shape[1], count - 1)
    shared = float(np.mean(residuals[:, None] * residuals[_neighbours(unit, near)]))
    chance = np.mean(residuals**2) * np.sqrt(2 / (count * near))
    return float(np.sqrt(shared)) if shared > max(3.5 * chance, 0.02 * np.mean(residuals**2)) else 0.0


def _is_sawtooth(unit: np.ndarray, residuals: np.ndarray, least: float) -> bool:
    """Return whether most residuals lie far closer to the plane through their neighbours than noise would.

    A step in u that the model lacks leaves such residuals, and `_shared_part` misses it because its two sides cancel. A
    distance from a plane that is smaller than `least` is raised to it.
    """
    count, d = unit.shape
    if count < d + 4:
        return False
    # The last singular vector is the one combination of a sensor and its neighbours that is zero on every plane.
    groups = np.unique(np.sort(np.column_stack([np.arange(count), _neighbours(unit, d + 1)]), axis=1), axis=0)
    planes = np.concatenate([np.ones((*groups.shape, 1)), unit[groups] - unit[groups[:, :1]]], axis=2)
    gaps = np.abs(np.sum(np.linalg.svd(planes)[0][:, :, -1] * residuals[groups], axis=1))
    chances = special.erf(np.sort(np.maximum(gaps, least)) / (2**0.5 * rms(residuals)))
    ranks = np.arange(1, len(gaps) + 1)
    tails = special.betainc(ranks, len(gaps) + 1 - ranks, chances)  # The chance that noise gives so many small gaps.
    return bool(np.any((2 * ranks >= len(gaps)) & (chances < 0.12) & (tails < 1e-3)))


def _height(setup: ExperimentSetup) -> float:
    """Return how far the readings lie from the level of u on the boundary, or 0 if that level is not known.

    A model that explains this distance explains something, even if it misses the differences between the readings.
    """
    anchored = setup.offset is not None and not setup.floating and not setup.unknown_values
    return rms(setup.targets - setup.level) / setup.variation if anchored else 0.0


def poor_fit(fitted: FittedModel) -> list[JhomogWarning]:
    """Return at most one warning for each experiment, with the first cause that is found."""
    layout, found = fitted.layout, []
    for k, setup in enumerate(layout.problem.setups):
        check = "Check the sign and units of the source, the boundary conditions and the sensors' positions"
        if len(setup.well_rates):
            check += " (a pumped well's rate is negative for heads, positive for drawdowns)"
        if setup.is_transient:
            cause = _missed_curves(setup, fitted.residuals[k], fitted.outliers(k), check)
        else:
            # Correlated residuals raise no warning if random grains explain them.
            cause = _trend(setup) or ("" if fitted.errors.has_grains else _pattern(fitted, k, check))
        if cause := cause or _wrong_boundary(fitted, k, check):
            found.append(JhomogWarning("poor_fit", f"In experiment {k}, {cause}"))
    return found


def _missed_curves(setup: ExperimentSetup, residuals: np.ndarray, outliers: np.ndarray, check: str) -> str:
    """Describe a misfit of the logs that is too large for a drift, or over twice the stated noise, or return ""."""
    order = np.lexsort((*setup.places.T[::-1], *([setup.sensors.numbers] if setup.sensors else [])))
    order = order[~np.isin(order, outliers)]
    ordered = residuals[order]
    sigma = np.full(len(order), np.nan) if setup.sigma is None else (setup.sigma / setup.scales)[order]
    slow = np.sqrt(max(np.mean(ordered[1:] * ordered[:-1]), 0))
    if slow > _MOST_DRIFT * setup.variation:
        return (
            f"the fit misses the curves by about {slow / setup.variation:.0%} of the readings' "
            f"variation. {check}. Also check `initial`, `start` and the unit of time. The problem may lack an "
            "exchange or a zone."
        )
    is_stated = ~np.isnan(sigma)
    if (
        is_stated.any()
        and (excess := rms((ordered / sigma)[is_stated])) > 2
        and rms(ordered) > _LEAST_PATTERN * setup.variation
    ):
        return f"the scatter is {excess:.3g} times the stated noise. {check}, or leave the noise to be estimated."
    return ""


def _trend(setup: ExperimentSetup) -> str:
    """Describe a trend in each sensor's repeats, which arises when a log is fitted as steady, or return ""."""
    groups = setup.groups
    if groups.repeat_noise < 0.1 * setup.variation or len(setup.readings) < len(groups) + 12:
        return ""
    gaps = (setup.targets - groups.mean(setup.targets)[groups.index])[np.argsort(groups.index, kind="stable")]
    if np.mean(gaps[1:] * gaps[:-1]) < max(0.7, 4 / len(gaps) ** 0.5) * np.mean(gaps**2):
        return ""
    return (
        "each sensor's repeats follow a trend, so they do not come from one steady state. If they are a log, give "
        "a `storage` to fit them over time, or a `window` in which they are steady."
    )


def _pattern(fitted: FittedModel, k: int, check: str) -> str:
    """Describe steady residuals that are correlated, too smooth or too large without outliers, or return ""."""
    part, apparent = fitted.linearization.parts[k], fitted.errors.apparent_noise[k]
    layout, setup = fitted.layout, fitted.layout.problem.setups[k]
    groups, known = setup.groups, layout.known_noise[k]
    kept = ~fitted.errors.is_outlier[part]
    residuals, is_stated = groups.mean(fitted.residuals[k]) / setup.variation, kept & (groups.noise_groups < 0)
    ratios = residuals[is_stated] / np.sqrt(np.maximum(layout.known_variances[part][is_stated], _LEAST_NOISE**2))
    excess = rms(ratios) if len(ratios) else 0.0
    kept = kept & (groups.part_numbers == 0)  # Only sensors of one kind can be compared with their neighbours.
    if not len(scaled := (residuals * groups.weights)[kept]):
        return ""
    unit, size = setup.domain.to_unit(groups.points[kept]), rms(scaled)
    if not (groups.estimated or groups.parts[1:]) and apparent > 2.5 * max(known, NOISE_FLOOR) and len(scaled) >= 10:
        excess = max(excess, apparent / known)
    expected = (fitted.errors.deviations[part] * groups.weights)[kept]
    in_unit = setup.variation * np.max(setup.scales * (groups.part_numbers[groups.index] == 0))
    if (shared := _shared_part(unit, scaled)) > _LEAST_PATTERN:
        return (
            f"neighbouring sensors share errors of about {shared * in_unit:.2g}, which neither noise nor "
            f"fine grains would explain. {check}. Grains as large as a tenth of the domain can also cause this."
        )
    if size > _LEAST_PATTERN and _is_sawtooth(unit, scaled * rms(expected) / expected, max(NOISE_FLOOR, 0.5 * known)):
        return (
            f"the residuals, of about {size * in_unit:.2g}, run smoothly from sensor to sensor or in a "
            f"sawtooth, which noise would not do. Look for a contact resistance or a layer that A lacks. {check}."
        )
    if excess > max(1.25, 1 + 3.2 / np.sqrt(2 * max(len(ratios), 1))):
        return f"the scatter is {excess:.3g} times the stated noise. {check}, or leave the noise to be estimated."
    if groups.estimated and size > 0.9 * max(1, _height(setup)):
        return f"the model explains almost none of the readings' variation. {check}."
    return ""


def _wrong_boundary(fitted: FittedModel, k: int, check: str) -> str:
    """Describe a shift of a boundary value that is too large for a boundary layer, or return ""."""
    layout, posterior = fitted.layout, fitted.posterior
    setup, nuisance, part = layout.problem.setups[k], layout.nuisances[k], layout.slices[k]
    shift = posterior.mean[part] * nuisance.in_layer
    wrong = np.abs(shift) - 2 * np.sqrt(np.diag(posterior.covariance)[part]) > _LARGEST_SHIFT
    if not wrong.any() and fitted.errors.boundary_layer > _WIDEST_SHIFT_PRIOR:
        wrong = np.abs(shift) > 3 * _LARGEST_SHIFT
    if not wrong.any():
        return ""
    worst = np.argmax(np.abs(shift) * wrong)
    node = tensor_points(setup.domain.axes(3))[nuisance.layer_nodes[worst - nuisance.free]]
    return (
        f"the readings point to a boundary value {shift[worst] * setup.variation:+.3g} away from the stated "
        f"one, near {setup.domain.describe(node)}. {check}. If that value or the sensors' zero is in doubt, make it "
        '"unknown". Grains as large as a tenth of the domain can also cause this.'
    )
