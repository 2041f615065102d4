"""From an engine's estimate to a Fit: its bands and its warnings."""

import time
import warnings
from typing import Any

import numpy as np

from jhomog.fitting import assumptions, constants, diagnostics, grains, misfit
from jhomog.fitting.estimate import Estimate
from jhomog.fitting.fit import Fit
from jhomog.fitting.summary import summarize
from jhomog.fitting.uncertainty import uncertainty
from jhomog.problem.boundary import traces
from jhomog.problem.setup import ExperimentSetup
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
        *constants.confounded(estimate),
        *assumptions.assumed_boundary(estimate),
        *assumptions.conflicts(estimate),
        *diagnostics.unseen_noise(estimate),
        *diagnostics.not_converged(estimate),
        *estimate.warnings,
    ]
    summary = {"method": method, "reason": reason} | summarize(estimate, root, records, found)
    summary["settings"] = settings | estimate.settings
    return Fit(tuple(estimate.restarts), estimate.best, uncertainty(estimate, root, narrowed), tuple(records), summary)


def deliver(fits: list[Fit], started: float, depth: int = 1) -> list[Fit]:
    """Note the time since `started`, and raise the warnings at the user's call, `depth` frames above the caller."""
    for fit in fits:
        fit.facts["seconds"] = (time.perf_counter() - started) / len(fits)
        for warning in fit.warnings:
            warnings.warn(warning, stacklevel=depth + 2)
    return fits


def _drawn(setup: ExperimentSetup) -> dict[str, np.ndarray]:
    """Points of each face and line, for a drawing of the specimen."""
    if setup.domain.dimension == 1:
        return {}
    lines = {f"exchange_{k}": each.along for k, each in enumerate(setup.exchanges) if each.along is not None}
    return traces(setup.faces, setup.domain) | lines


def _record(estimate: Estimate, k: int) -> FittedReadings:
    layout = estimate.layout
    setup, nuisance = layout.problem.setups[k], layout.nuisances[k]
    readings = setup.targets - (not setup.has_free_level) * nuisance.offset(estimate.parameters[layout.slices[k]])
    residuals = readings - estimate.restarts[estimate.best].solution(setup.points, k, setup.times)
    if nuisance.in_layer.any():
        layer = estimate.response(k, estimate.layer[layout.columns(k), None])[:, 0]
        residuals -= estimate.response_grid.interpolate(layer, setup.points)
    return FittedReadings(setup.points, readings + setup.ripple(setup.readings), residuals, _drawn(setup), setup.times)
