"""Warnings of what the readings leave open, and of a fit that did not finish. Each says what to do about it."""

import numpy as np
from scipy.spatial import KDTree

from jhomog.errors import JhomogWarning
from jhomog.fitting.estimate import Estimate
from jhomog.inference.bands import LEFT_TO_PRIOR
from jhomog.inference.evidence import UNSEEN_NOISE
from jhomog.inference.posterior import marginals
from jhomog.inference.prior import Prior, PriorSetting
from jhomog.numerics.arrays import rms
from jhomog.problem.problem import Problem

REFERENCE_AMPLITUDE = 0.5
UNWATCHED = 0.6
"""LEFT_TO_PRIOR for a point an eighth of the box from every sensor, which only the prior's smoothness can reach."""
LARGE_SHARE = 0.15
"""The share of the box that may be left to the prior without a warning."""
_SHARE_POINTS = {1: 200, 2: 40, 3: 14}
"""Along each axis, by the dimension: where shares of the box are counted."""


def narrowing(estimate: Estimate) -> np.ndarray:
    """1 - posterior spread / prior spread, (node, component), under one fixed prior.

    The prior that the evidence chose would not do: a very smooth one narrows the bands where there are no data.
    """
    layout = estimate.layout
    root = Prior(layout, ()).root(PriorSetting("matern", 0.35 * estimate.choice.prior.extent, REFERENCE_AMPLITUDE))
    _, variances = marginals(*estimate.choice.whitening.rows(), root)
    return np.clip(1 - layout.components(np.sqrt(variances)) / REFERENCE_AMPLITUDE, 0, 1)


def _far_from_sensors(problem: Problem, points: np.ndarray) -> np.ndarray:
    """Measured along the coordinates that A varies with."""
    varies = np.isin(np.arange(problem.domain.dimension), problem.structure.varying) / problem.domain.widths
    sensors = np.unique(np.concatenate([setup.stations.points for setup in problem.setups]) * varies, axis=0)
    return KDTree(sensors).query(points * varies, p=np.inf)[0] > 0.125


def not_identifiable(estimate: Estimate, narrowed: np.ndarray) -> list[JhomogWarning]:
    layout = estimate.layout
    problem = layout.problem
    if not problem.fixes_scale and problem.is_transient:
        message = (
            "Only the diffusivity A / storage is determined: with no stated flux, source or well, any multiple of both "
            "gives the same readings. Their own values are assumptions. State the storage, or measure a flux."
        )
        return [JhomogWarning("not_identifiable", message)]
    if not problem.fixes_scale:
        message = (
            "Nothing fixes the scale of A: with no stated source, flux or well, any multiple of A gives the same "
            "readings. Only its shape has meaning. Add a measured flux on a face, a source, a well or a measured "
            "value of A."
        )
        return [JhomogWarning("not_identifiable", message)]
    if problem.zones:
        return []  # Each zone is a number, and `constants.confounded` judges it.
    points = problem.domain.midpoints(_SHARE_POINTS[problem.domain.dimension])
    least = np.where(_far_from_sensors(problem, points), UNWATCHED, LEFT_TO_PRIOR)
    weak = layout.grid.within_range.interpolate(narrowed, points) < least[:, None]
    entries = [
        (name, flags) for name, flags in zip(problem.structure.names, weak.T, strict=True) if flags.mean() > LARGE_SHARE
    ]
    if not entries:
        return []
    where = points[np.any([flags for _, flags in entries], axis=0)]
    ranges = [
        f"{problem.domain.names[k]} from {where[:, k].min():.3g} to {where[:, k].max():.3g}"
        for k in problem.structure.varying
    ]
    shares = ", ".join(f"{name} over {flags.mean():.0%}" for name, flags in entries)
    within = f" (within {', '.join(ranges)})" if ranges else ""
    message = (
        f"The readings leave {shares} of the domain to the prior{within}. "
        "Values there are assumptions, not measurements; see the map in the report. Add sensors there, "
        "measure a flux, add an experiment that drives the flow another way, or give A fewer unknowns with `kind` or "
        "`varies_with`."
    )
    return [JhomogWarning("not_identifiable", message)]


def unseen_noise(estimate: Estimate) -> list[JhomogWarning]:
    layout = estimate.layout
    if layout.spare >= 1 or not layout.estimated.any():
        return []
    message = (
        "There are only as many sensors as unknowns, so nothing checks the fit, and the noise cannot be estimated. The "
        f"bands assume {UNSEEN_NOISE:.0%} of the readings' variation. State `noise`, or add a sensor."
    )
    return [JhomogWarning("not_identifiable", message)]


def not_converged(estimate: Estimate) -> list[JhomogWarning]:
    layout, cause = estimate.layout, estimate.unfinished
    size = layout.field_size
    miss = rms((estimate.parameters - estimate.choice.mean)[:size])
    if not cause and miss > max(0.02, 3 * np.sqrt(np.diag(estimate.choice.posterior.covariance)[:size].mean())):
        cause = f"A is still about {miss:.0%} from where the readings put it"
    if not cause:
        return []
    remedy = (
        "Train for longer or with more restarts, or use the method 'fem'."
        if "recipe" in estimate.settings
        else "Check the problem's statement, state the noise, or give A fewer unknowns with `kind` or `varies_with`."
    )
    return [JhomogWarning("not_converged", f"The fit did not converge: {cause}. {remedy}")]
