"""Reasons to distrust a fit, each with what to do about it."""

import numpy as np
from scipy.spatial import KDTree

from jhomog.errors import JhomogWarning
from jhomog.fitting.estimate import Estimate
from jhomog.geometry.box import AXES, describe
from jhomog.inference.bands import LEFT_TO_PRIOR
from jhomog.inference.evidence import apparent_noise
from jhomog.inference.posterior import condition
from jhomog.inference.prior import FREE_SPREAD, PriorSetting
from jhomog.numerics.arrays import rms, tensor_points
from jhomog.numerics.grid import Grid
from jhomog.problem.experiment import ExperimentSetup
from jhomog.problem.problem import Problem

REFERENCE_AMPLITUDE = 0.5
UNWATCHED = 0.6
"""LEFT_TO_PRIOR for a point an eighth of the box from every sensor, which only the prior's smoothness can reach."""
LARGE_SHARE = 0.15
"""The share of the box that may be left to the prior without a warning."""
LARGEST_LAYER = 0.1
"""The largest shift of a boundary value, in variations of the readings, that passes for a boundary layer."""
_SHARE_POINTS = {1: 200, 2: 40, 3: 14}
"""Along each axis, by the dimension: where shares of the box are counted."""


def narrowing(estimate: Estimate) -> np.ndarray:
    """1 - posterior spread / prior spread, (node, component), under one fixed prior.

    The prior that the evidence chose would not do: a very smooth one narrows the bands where there are no data.
    """
    layout = estimate.linearization.layout
    root = estimate.prior.root(PriorSetting("matern", 0.35 * estimate.prior.extent, REFERENCE_AMPLITUDE))
    _, posterior = condition(*estimate.linearization.whitened(estimate.choice.noise), root)
    return np.clip(1 - layout.components(np.linalg.norm(posterior, axis=1)) / REFERENCE_AMPLITUDE, 0, 1)


def _far_from_sensors(problem: Problem, points: np.ndarray) -> np.ndarray:
    """Measured along the coordinates that A varies with."""
    varies = np.isin(np.arange(problem.domain.dimension), problem.structure.varying) / problem.domain.widths
    sensors = np.unique(np.concatenate([setup.points for setup in problem.setups]) * varies, axis=0)
    return KDTree(sensors).query(points * varies, p=np.inf)[0] > 0.125


def not_identifiable(estimate: Estimate, narrowed: np.ndarray) -> list[JhomogWarning]:
    layout = estimate.linearization.layout
    problem = layout.problem
    if not any(setup.fixes_scale for setup in problem.setups):
        message = (
            "Nothing fixes the scale of A: with no source, flux or well, any multiple of A gives the same readings. "
            "Only its shape has meaning. Add a measured flux on a face, a source or a well."
        )
        return [JhomogWarning("not_identifiable", message)]
    points = problem.domain.midpoints(_SHARE_POINTS[problem.domain.dimension])
    least = np.where(_far_from_sensors(problem, points), UNWATCHED, LEFT_TO_PRIOR)
    weak = Grid(layout.grid.axes, 1).interpolate(narrowed, points) < least[:, None]
    entries = [
        (name, flags) for name, flags in zip(problem.structure.names, weak.T, strict=True) if flags.mean() > LARGE_SHARE
    ]
    if not entries:
        return []
    where = points[np.any([flags for _, flags in entries], axis=0)]
    ranges = [f"{AXES[k]} from {where[:, k].min():.3g} to {where[:, k].max():.3g}" for k in problem.structure.varying]
    shares = ", ".join(f"{name} over {flags.mean():.0%}" for name, flags in entries)
    within = f" (within {', '.join(ranges)})" if ranges else ""
    message = (
        f"The readings leave {shares} of the domain to the prior{within}. "
        "Values there are assumptions, not measurements; see the map in the report. Add sensors there, "
        "measure a flux, add an experiment that drives the flow another way, or give A fewer unknowns with `kind` or "
        "`varies_with`."
    )
    return [JhomogWarning("not_identifiable", message)]


def confounded(estimate: Estimate) -> list[JhomogWarning]:
    layout = estimate.linearization.layout
    loose = np.sqrt(np.diag(estimate.posterior.covariance)) > 0.2 * FREE_SPREAD
    message = (
        "the readings do not determine the unknown boundary values, or cannot tell them from the offset. State one."
    )
    return [
        JhomogWarning("not_identifiable", f"In experiment {k}, {message}")
        for k, part in enumerate(layout.slices)
        if loose[part].any()
    ]


def structured_part(setup: ExperimentSetup, residuals: np.ndarray) -> float:
    """The size of the part of the residuals that neighbouring sensors share, or 0 where chance could explain it."""
    count = len(residuals)
    if count < 8:
        return 0.0
    unit, near = setup.domain.to_unit(setup.points), min(2 * setup.domain.dimension, count - 1)
    found = KDTree(unit).query(unit, near + 1)[1]
    # Repeated sensors tie with the point itself, so it need not come first.
    others = np.take_along_axis(found, np.argsort(found == np.arange(count)[:, None], axis=1, kind="stable"), 1)[
        :, :near
    ]
    shared = float(np.mean(residuals[:, None] * residuals[others]))
    chance = np.mean(residuals**2) * np.sqrt(2 / (count * near))
    return float(np.sqrt(shared)) if shared > max(3.5 * chance, 0.02 * np.mean(residuals**2)) else 0.0


def _height(setup: ExperimentSetup) -> float:
    """How far the readings lie from the boundary's level, in variations. Explaining that counts too."""
    anchored = setup.offset is not None and not setup.floating and not setup.unknown_values
    return anchored * rms(setup.targets - setup.level) / setup.variation


def poor_fit(estimate: Estimate, residuals: list[np.ndarray]) -> list[JhomogWarning]:
    """`residuals` are the readings less the whole model, with offsets and the boundary layer."""
    layout, found = estimate.linearization.layout, []
    stated = not np.isnan(layout.stated_noise).all()
    apparent = apparent_noise(estimate.linearization, estimate.prior) if stated else estimate.choice.noise
    deviation = np.sqrt(np.diag(estimate.posterior.covariance))
    for k, (setup, nuisance) in enumerate(zip(layout.problem.setups, layout.nuisances, strict=True)):
        scaled = residuals[k] * setup.weights / setup.variation
        excess = rms(scaled) / max(layout.stated_noise[k], 1e-3) if setup.sigma is not None else 0.0
        if apparent[k] > 2.5 * max(layout.stated_noise[k], 1e-4) and len(scaled) >= 10 and setup.sigma is not None:
            excess = max(excess, apparent[k] / layout.stated_noise[k])
        structured, distances = structured_part(setup, scaled), np.abs(scaled - np.median(scaled))
        shift = estimate.posterior.mean[layout.slices[k]] * nuisance.in_layer
        wrong = np.abs(shift) - 2 * deviation[layout.slices[k]] > LARGEST_LAYER
        check = "Check the sign and units of the source, the boundary conditions and the sensors' positions"
        if len(setup.well_rates):
            check += " (a pumped well's rate is negative for heads, positive for drawdowns)"
        if structured > 0.01:
            cause = (
                f"neighbouring sensors share errors of about {structured * setup.variation:.2g}, which noise "
                f"would not do. {check}. Grains that are not small against the sensors' spacing do this too."
            )
        elif len(scaled) >= 20 and distances.max() > max(12 * np.median(distances), 0.2):
            stray = np.argmax(distances)
            cause = (
                f"the reading at {describe(setup.points[stray])} is {residuals[k][stray]:+.3g} off, far more than the "
                "rest. If that sensor failed, leave it out; if it is less exact, add a sigma column."
            )
        elif excess > max(1.25, 1 + 3.2 / np.sqrt(2 * len(scaled))):
            cause = f"the scatter is {excess:.3g} times the stated noise. {check}, or leave the noise to be estimated."
        elif setup.sigma is None and rms(scaled) > 0.9 * max(1, _height(setup)):
            cause = f"the model explains almost none of the readings' variation. {check}."
        elif wrong.any():
            worst = np.argmax(np.abs(shift) * wrong)
            nodes = tensor_points(setup.domain.axes(3))[nuisance.layer_nodes[worst - nuisance.free]]
            cause = (
                f"the readings point to a boundary value {shift[worst] * setup.variation:+.3g} away from the stated "
                f"one, near {describe(nodes)}. {check}. If that value or the sensors' zero is in doubt, make it "
                '"unknown". Grains of a tenth of the box or more do this too.'
            )
        else:
            continue
        found.append(JhomogWarning("poor_fit", f"In experiment {k}, {cause}"))
    return found


def not_converged(estimate: Estimate) -> list[JhomogWarning]:
    layout, cause = estimate.linearization.layout, estimate.unfinished
    size = layout.field_size
    miss = rms((estimate.parameters - estimate.posterior.mean)[:size])
    if not cause and miss > max(0.02, 3 * np.sqrt(np.diag(estimate.posterior.covariance)[:size].mean())):
        cause = f"A is still about {miss:.0%} from where the readings put it"
    if not cause:
        return []
    remedy = (
        "Train for longer or with more restarts, or use the method 'fem'."
        if "recipe" in estimate.settings
        else "Check the problem's statement, state the noise, or give A fewer unknowns with `kind` or `varies_with`."
    )
    return [JhomogWarning("not_converged", f"The fit did not converge: {cause}. {remedy}")]
