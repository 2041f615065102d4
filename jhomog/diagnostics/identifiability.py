"""The warning `not_identifiable`, for the parts of A and the noise that the readings leave to the prior."""

import numpy as np
from scipy.spatial import KDTree

from jhomog.defaults import REFERENCE_SPREAD, UNSEEN_NOISE
from jhomog.diagnostics.fitted import FittedModel
from jhomog.errors import JhomogWarning
from jhomog.inference.bands import LEFT_TO_PRIOR
from jhomog.inference.gaussian import Gaussian
from jhomog.inference.prior import Prior
from jhomog.problem.problem import Problem

_UNWATCHED = 0.6
"""The least narrowing at which a point far from every sensor counts as determined.

It is higher than for other points, because only the prior's smoothness carries the readings there.
"""
_FAR = 0.125
"""The distance beyond which a point is far from a sensor, as a share of the box's width."""
_LARGE_SHARE = 0.15
"""This share of the box may be left to the prior without a warning."""
_SHARE_POINTS = {1: 200, 2: 40, 3: 14}
"""The points along each axis at which that share is counted, by the dimension."""


def narrowing(fitted: FittedModel) -> np.ndarray:
    """Return 1 minus the ratio of the posterior's standard deviation to the prior's, as (node, component) of log A.

    The prior is a fixed one and not the one that the evidence chose, because a very smooth prior narrows the bands even
    where there are no readings.
    """
    root, rows = Prior(fitted.layout).reference_root, fitted.information
    variances = Gaussian(np.ones(len(rows)), (rows @ root).T).variances_of(root.T)
    return np.clip(1 - fitted.layout.components(np.sqrt(variances)) / REFERENCE_SPREAD, 0, 1)


def _far_from_sensors(problem: Problem, points: np.ndarray) -> np.ndarray:
    """Whether each point is far from every sensor, along the coordinates that A varies with."""
    varies = np.isin(np.arange(problem.domain.dimension), problem.structure.varying) / problem.domain.widths
    sensors = np.unique(np.concatenate([setup.groups.points for setup in problem.setups]) * varies, axis=0)
    return KDTree(sensors).query(points * varies, p=np.inf)[0] > _FAR


def not_identifiable(fitted: FittedModel, narrowed: np.ndarray) -> list[JhomogWarning]:
    """Warn if nothing fixes the scale of A, or if a large part of it is hardly `narrowed` by the readings."""
    layout = fitted.layout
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
        return []  # Each zone is a number, and `confounding.py` judges it.
    points = problem.domain.midpoints(_SHARE_POINTS[problem.domain.dimension])
    least = np.where(_far_from_sensors(problem, points), _UNWATCHED, LEFT_TO_PRIOR)
    weak = layout.grid.within_range.interpolate(narrowed, points) < least[:, None]
    entries = [
        (name, flags)
        for name, flags in zip(problem.structure.names, weak.T, strict=True)
        if flags.mean() > _LARGE_SHARE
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
        "`varies_with`. The bands allow for a lens that hides there, but a small or sharp one can still put A outside "
        "them. If you know how the medium varies, state a `prior` with its length and spread."
    )
    return [JhomogWarning("not_identifiable", message)]


def unseen_noise(fitted: FittedModel) -> list[JhomogWarning]:
    """Warn if the noise is to be estimated, and there are no more sensors than unknowns."""
    layout = fitted.layout
    if layout.spare < 1 and layout.estimated.any():
        message = (
            "There are only as many sensors as unknowns, so nothing checks the fit, and the noise cannot be estimated. "
            f"The bands assume {UNSEEN_NOISE:.0%} of the readings' variation. State `noise`, or add a sensor."
        )
        return [JhomogWarning("not_identifiable", message)]
    alone = [
        setup.sensors.names[setup.sensors.numbers[setup.groups.index == group][0]]
        for setup in layout.problem.setups
        for number, part in enumerate(setup.groups.parts)
        for group in np.flatnonzero(setup.groups.part_numbers == number)
        if setup.sensors and part.estimated and len(part) == 1 and not part.repeat_noise
    ]
    message = (
        f"No other reading of the same kind shows the noise of {', '.join(alone)}, so the bands rest on a guess of it. "
        "State that sensor's `noise`."
    )
    return [JhomogWarning("not_identifiable", message)] if alone else []
