"""Warnings that the answer rests on something that the user has not stated, or conflicts with what was stated."""

from dataclasses import replace

import numpy as np

from jhomog.defaults import FREE_SPREAD
from jhomog.diagnostics.fitted import FittedErrors, FittedModel
from jhomog.errors import JhomogWarning
from jhomog.fem.grains import GrainProbe
from jhomog.inference.gaussian import condition
from jhomog.problem.parameters import ParameterLayout
from jhomog.problem.problem import with_setups
from jhomog.problem.setup import ExperimentSetup

_NEAR_ZERO = 0.3
"""A boundary value of 0 counts as confirmed if some reading is at most this share of the largest one."""
_TOO_FAR = 4.0
"""The readings conflict with a stated value if they put it more than this many standard deviations away."""


def _is_unchecked(setup: ExperimentSetup) -> bool:
    """Return whether the boundary has its default value of 0, and no reading confirms that value."""
    if setup.boundary_stated or setup.domain.open_faces:
        return False
    values = setup.sensors.of_u(setup.readings)[0] if setup.sensors else setup.targets
    if not len(values):
        return True
    sizes = np.abs(values if setup.sensors else setup.groups.mean(values))
    far = setup.offset is not None and np.ptp(np.sign(values)) == 0 and sizes.min() > _NEAR_ZERO * sizes.max()
    return bool(setup.is_transient or far)


def _is_felt(fitted: FittedModel, k: int) -> bool:
    """Return whether sealing the boundary would change the logs of experiment k by more than their errors."""
    problem, scatter = fitted.layout.problem, fitted.errors.typical[k] ** 2
    own = problem.setups[k]
    if not own.initial:
        return True
    sealed = replace(own, faces=tuple(replace(each, kind="flux") for each in own.faces))
    layouts = (
        ParameterLayout(with_setups(problem, [each]), fitted.layout.grid, fitted.layout.guess._replace(nuisances=None))
        for each in (own, sealed)
    )
    at = fitted.parameters[fitted.layout.columns(k)]
    held, free = (GrainProbe(layout).model.solve(at).at_groups(0) for layout in layouts)
    return bool(np.mean((held - free) ** 2) > scatter * own.variation**2)


def assumed_boundary(fitted: FittedModel) -> list[JhomogWarning]:
    """Warn if A depends on a boundary value of 0 that the user never stated."""
    layout = fitted.layout
    unchecked = [k for k, setup in enumerate(layout.problem.setups) if _is_unchecked(setup)]
    steady = [k for k in unchecked if not layout.problem.setups[k].is_transient]
    resting = [k for k in unchecked if k not in steady and _is_felt(fitted, k)]
    if not (resting := resting or (steady if steady and _offset_matters(fitted, steady) else [])):
        return []
    message = (
        f"The answer rests on u = 0 on the boundary ({layout.problem.domain}), which experiment {resting[0]} does not "
        "state, and which the readings do not check. A boundary elsewhere would give another A. If the medium goes on "
        "beyond this one, set open = true under [domain]. If u really is 0 there, state boundary = 0."
    )
    return [JhomogWarning("assumed_boundary", message)]


def _offset_matters(fitted: FittedModel, unchecked: list[int]) -> bool:
    """Return whether an unknown offset of the readings would move the mean of log A, or widen its band.

    Moving a distant boundary adds a constant to u, so this shows whether the position of the boundary matters.
    """
    layout, root, model = fitted.layout, fitted.prior_root, fitted.linearization
    offsets = FREE_SPREAD * model.each(np.eye(len(layout.slices))[unchecked]).T
    rows = np.column_stack([model.rows[:, :-1] @ root, offsets, model.rows[:, -1]])
    weights = np.mean(root[: layout.grid.size], axis=0)
    (before, narrow), (after, wide) = (
        _estimate(fitted.errors, rows[:, np.r_[:count, -1]], weights) for count in (len(weights), rows.shape[1] - 1)
    )
    return wide > 1.5 * narrow or abs(after - before) > 2 * narrow


def _estimate(errors: FittedErrors, rows: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """Return the posterior mean and standard deviation of `weights @ z`.

    The `rows` are [G, y] of the model y = G z + errors, in which the prior of z is standard normal.
    """
    variances, vectors = np.linalg.eigh(rows.T @ errors.solve(rows))
    white = (vectors * np.sqrt(np.maximum(variances, 0))).T
    mean, root = condition(white[:, :-1], white[:, -1], np.eye(rows.shape[1] - 1))
    return float(weights @ mean[: len(weights)]), float(np.linalg.norm(weights @ root[: len(weights)]))


def conflicts(fitted: FittedModel) -> list[JhomogWarning]:
    """Warn if the readings contradict the bounds, a measured value of A, or a stated prior."""
    layout, found = fitted.layout, []
    problem = layout.problem
    if fitted.bounds_distance > _TOO_FAR:
        least, most = problem.structure.bounds
        found.append(
            f"The readings put A outside its bounds, {least:g} to {most:g}, so the fit holds it within them. "
            "Check the bounds"
        )
    if fitted.contradicts_prior:
        found.append("The readings contradict the stated prior of A, which pulls the fit away from them. Check `prior`")
    misfits = layout.measured_misfits(fitted.parameters)
    if len(misfits) and np.abs(misfits).max() > _TOO_FAR:
        k = np.argmax(np.abs(misfits))
        value = problem.measured.values[k]
        found.append(
            f"A was measured as {value:.3g} at {problem.domain.describe(problem.measured.points[k])}, and the fit has "
            f"{value * np.exp(-misfits[k] * problem.measured.shares[k]):.3g}. Check that value and its sigma"
        )
    for each, z in zip(layout.unknowns, fitted.parameters[layout.constants], strict=True):
        if each.is_informed and abs(z) > _TOO_FAR:
            found.append(f"The readings put {each.name} {abs(z):.2g} spreads from its guess. Check the guess")
    return [JhomogWarning("poor_fit", f"{cause}, and the units of the sources and fluxes.") for cause in found]
