"""From an engine's estimate to a Fit: its bands and its warnings."""

import time
import warnings
from typing import Any

import numpy as np

from jhomog.fitting import diagnostics, grains, misfit
from jhomog.fitting.estimate import Estimate
from jhomog.fitting.fit import Fit
from jhomog.fitting.summary import summarize
from jhomog.inference.bands import Z95, SolutionError, Uncertainty
from jhomog.results.result import FittedReadings


def conclude(estimate: Estimate, method: str, reason: str, settings: dict[str, Any]) -> Fit:
    problem, choice = estimate.layout.problem, estimate.choice
    root = np.column_stack([choice.posterior.error_root(estimate.parameters), *grains.gap_directions(estimate)])
    narrowed = diagnostics.narrowing(estimate)
    records = [_record(estimate, k) for k in range(len(problem.setups))]
    residuals = [record.residuals for record in records]
    found = [
        *misfit.poor_fit(estimate, residuals),
        *misfit.stray_readings(estimate, residuals),
        *diagnostics.not_identifiable(estimate, narrowed),
        *diagnostics.confounded(estimate),
        *diagnostics.unseen_noise(estimate),
        *diagnostics.not_converged(estimate),
    ]
    summary = {"method": method, "reason": reason} | summarize(estimate, root, records, found)
    summary["settings"] = settings | estimate.settings
    return Fit(tuple(estimate.restarts), estimate.best, _uncertainty(estimate, root, narrowed), tuple(records), summary)


def deliver(fits: list[Fit], started: float, depth: int = 1) -> list[Fit]:
    """Note the time since `started`, and raise the warnings at the user's call, `depth` frames above the caller."""
    for fit in fits:
        fit.facts["seconds"] = (time.perf_counter() - started) / len(fits)
        for warning in fit.warnings:
            warnings.warn(warning, stacklevel=depth + 2)
    return fits


def _uncertainty(estimate: Estimate, root: np.ndarray, narrowed: np.ndarray) -> Uncertainty:
    layout = estimate.layout
    structure = layout.problem.structure
    field = root[: layout.field_size].reshape(structure.size, layout.grid.size, -1).swapaxes(0, 1)
    components = layout.components(estimate.parameters)
    entries = structure.entries(components)
    roots = np.sqrt(entries[:, : structure.diagonals])
    units = np.column_stack([roots**2, *(roots[:, i] * roots[:, j] for i, j in structure.pairs)])
    spread = np.linalg.norm((structure.entry_slopes(components) / units[:, :, None]) @ field, axis=-1)
    spread = np.maximum(spread, _interface_spread(estimate))
    errors = []
    for k, (setup, nuisance) in enumerate(zip(layout.problem.setups, layout.nuisances, strict=True)):
        columns = layout.columns(k)
        change = estimate.response(k, root[columns] * ~layout.in_layer[columns, None])
        own = nuisance.variation * root[layout.slices[k]]
        if setup.floating:
            change += own[nuisance.is_offset]
        errors.append(SolutionError.of(change, own[: len(nuisance.values)]))
    return Uncertainty(layout.grid, field.astype(np.float32), spread, narrowed, estimate.response_grid, tuple(errors))


def _interface_spread(estimate: Estimate) -> np.ndarray:
    """A cell that holds an interface has a mean of the two layers, so its band reaches the farther one."""
    components, prior = estimate.layout.components(estimate.parameters), estimate.choice.prior
    spread = np.zeros_like(components)
    for run in prior.interfaces:
        before, after = max(run[0] - 2, 0), min(run[-1] + 1, len(components) - 1)
        gaps = np.abs(components[before:after] - components[[before, after], 0])
        spread[before:after, 0] = np.where(gaps.min(axis=1) > 0.05 * gaps.sum(axis=1), gaps.max(axis=1) / Z95, 0)
    return spread


def _record(estimate: Estimate, k: int) -> FittedReadings:
    layout = estimate.layout
    setup, nuisance = layout.problem.setups[k], layout.nuisances[k]
    readings = setup.targets - (not setup.floating) * nuisance.offset(estimate.parameters[layout.slices[k]])
    residuals = readings - estimate.restarts[estimate.best].solution(setup.points, k)
    layer = estimate.response(k, estimate.layer[layout.columns(k), None])[:, 0]
    residuals -= estimate.response_grid.interpolate(layer, setup.points)
    return FittedReadings(setup.points, readings + setup.ripple(setup.readings), residuals)
