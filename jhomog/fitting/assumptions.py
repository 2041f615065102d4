"""Warnings where the answer rests on something that the user has not stated, or conflicts with something that was."""

from dataclasses import replace

import numpy as np

from jhomog.errors import JhomogWarning
from jhomog.fem.grains import GrainProbe
from jhomog.fitting.estimate import Estimate
from jhomog.inference.error_model import Whitening
from jhomog.inference.posterior import condition
from jhomog.inference.prior import FREE_SPREAD
from jhomog.problem.parameters import ParameterLayout
from jhomog.problem.problem import with_setups
from jhomog.problem.setup import ExperimentSetup

_NEAR_ZERO = 0.3
"""Readings that fall to this share of their greatest bear a boundary value of 0 out."""
_TOO_FAR = 4.0
"""In standard deviations."""


def _is_unchecked(setup: ExperimentSetup) -> bool:
    if setup.boundary_stated or setup.domain.open_faces:
        return False
    sizes = np.abs(setup.stations.mean(setup.targets))
    far = setup.offset is not None and np.ptp(np.sign(setup.targets)) == 0 and sizes.min() > _NEAR_ZERO * sizes.max()
    return bool(setup.is_transient or far)


def _is_felt(estimate: Estimate, k: int) -> bool:
    """Whether a log would be another one with the boundary sealed."""
    problem, scatter = estimate.layout.problem, estimate.choice.scatter[k] ** 2 + estimate.choice.errors.drift**2
    own = problem.setups[k]
    if not own.initial:
        return True
    sealed = replace(own, faces=tuple(replace(each, kind="flux") for each in own.faces))
    layouts = (
        ParameterLayout(
            with_setups(problem, [each]), estimate.layout.grid, estimate.layout.guess._replace(nuisances=None)
        )
        for each in (own, sealed)
    )
    at = estimate.parameters[estimate.layout.columns(k)]
    held, free = (GrainProbe(layout).model.solve(at).at_stations(0) for layout in layouts)
    return bool(np.mean((held - free) ** 2) > scatter * own.variation**2)


def assumed_boundary(estimate: Estimate) -> list[JhomogWarning]:
    layout = estimate.layout
    unchecked = [k for k, setup in enumerate(layout.problem.setups) if _is_unchecked(setup)]
    steady = [k for k in unchecked if not layout.problem.setups[k].is_transient]
    resting = [k for k in unchecked if k not in steady and _is_felt(estimate, k)]
    if not (resting := resting or (steady if steady and _offset_matters(estimate, steady) else [])):
        return []
    message = (
        f"The answer rests on u = 0 on the boundary ({layout.problem.domain}), which experiment {resting[0]} does not "
        "state, and which the readings do not check. Other bounds would give another A. If the medium goes on beyond "
        "them, set open = true under [domain]. If u really is 0 there, state boundary = 0."
    )
    return [JhomogWarning("assumed_boundary", message)]


def _offset_matters(estimate: Estimate, unchecked: list[int]) -> bool:
    """To move a far boundary is to add a constant to u. So see what A would do if the readings had such an offset."""
    layout, choice, model = estimate.layout, estimate.choice, estimate.linearization
    offsets = FREE_SPREAD * model.each(np.eye(len(layout.slices))[unchecked]).T
    rows = np.column_stack([model.rows[:, :-1] @ choice.root, offsets, model.rows[:, -1]])
    weights = np.mean(choice.root[: layout.grid.size], axis=0)
    (before, narrow), (after, wide) = (
        _estimate(choice.whitening, rows[:, np.r_[:count, -1]], weights) for count in (len(weights), rows.shape[1] - 1)
    )
    return wide > 1.5 * narrow or abs(after - before) > 2 * narrow


def _estimate(whitening: Whitening, rows: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """The mean and the spread of `weights @ z`, from rows [G, y] over the stations for standard normal z."""
    variances, vectors = np.linalg.eigh(rows.T @ whitening.solve(rows))
    white = (vectors * np.sqrt(np.maximum(variances, 0))).T
    mean, root = condition(white[:, :-1], white[:, -1], np.eye(rows.shape[1] - 1))
    return float(weights @ mean[: len(weights)]), float(np.linalg.norm(weights @ root[: len(weights)]))


def conflicts(estimate: Estimate) -> list[JhomogWarning]:
    """Between the readings and the bounds, the measured values of A, or a parameter's stated prior."""
    layout, found = estimate.layout, []
    problem = layout.problem
    if np.linalg.norm(estimate.choice.shift_into_bounds) > _TOO_FAR:
        least, most = problem.structure.bounds
        found.append(
            f"The readings put A outside its bounds, {least:g} to {most:g}, and it is held there. Check the bounds"
        )
    misfits = layout.measured_misfits(estimate.parameters)
    if len(misfits) and np.abs(misfits).max() > _TOO_FAR:
        k = np.argmax(np.abs(misfits))
        value = problem.measured.values[k]
        found.append(
            f"A was measured as {value:.3g} at {problem.domain.describe(problem.measured.points[k])}, and the fit has "
            f"{value * np.exp(-misfits[k] * problem.measured.shares[k]):.3g}. Check that value and its sigma"
        )
    for each, z in zip(layout.unknowns, estimate.parameters[layout.constants], strict=True):
        if each.is_informed and abs(z) > _TOO_FAR:
            found.append(f"The readings put {each.name} {abs(z):.2g} spreads from its guess. Check the guess")
    return [JhomogWarning("poor_fit", f"{cause}, and the units of the sources and fluxes.") for cause in found]
