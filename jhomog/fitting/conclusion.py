"""From an engine's estimate to a Fit: its bands and its warnings."""

import time
import warnings
from typing import Any

import numpy as np

from jhomog.diagnostics.assumptions import assumed_boundary, conflicts
from jhomog.diagnostics.confounding import confounded
from jhomog.diagnostics.convergence import not_converged, under_resolved
from jhomog.diagnostics.fitted import FittedErrors, FittedModel
from jhomog.diagnostics.identifiability import narrowing, not_identifiable, unseen_noise
from jhomog.diagnostics.misfit import poor_fit
from jhomog.diagnostics.outliers import stray_readings
from jhomog.fitting import grains
from jhomog.fitting.estimate import Estimate
from jhomog.fitting.fit import Fit
from jhomog.fitting.summary import summarize
from jhomog.fitting.uncertainty import uncertainty
from jhomog.inference.weighing import contradicts_stated_prior
from jhomog.problem.boundary import traces
from jhomog.problem.setup import ExperimentSetup
from jhomog.results.result import FittedReadings


def conclude(estimate: Estimate, method: str, reason: str, settings: dict[str, Any]) -> Fit:
    problem, choice = estimate.layout.problem, estimate.choice
    root = grains.error_root(choice, estimate.parameters)
    records = [_record(estimate, k) for k in range(len(problem.setups))]
    fitted = _fitted_model(estimate, [record.residuals for record in records])
    narrowed = narrowing(fitted)
    found = [
        *poor_fit(fitted),
        *stray_readings(fitted, estimate.robust),
        *not_identifiable(fitted, narrowed),
        *confounded(fitted),
        *assumed_boundary(fitted),
        *conflicts(fitted),
        *unseen_noise(fitted),
        *not_converged(fitted, estimate.unfinished, has_networks=method == "pinn"),
        *under_resolved(fitted),
    ]
    outliers = [fitted.outliers(k) for k in range(len(records))]
    summary: dict[str, Any] = {"method": method, "reason": reason}
    summary |= summarize(estimate, root, records, outliers, found, fitted.errors.has_grains)
    summary["settings"] = settings | estimate.settings
    return Fit(tuple(estimate.restarts), estimate.best, uncertainty(estimate, root, narrowed), tuple(records), summary)


def _fitted_model(estimate: Estimate, residuals: list[np.ndarray]) -> FittedModel:
    """The one place where the evidence's choice is put into the terms of the diagnostics."""
    choice, errors = estimate.choice, estimate.choice.errors
    return FittedModel(
        estimate.linearization,
        choice.posterior,
        FittedErrors(
            solve=errors.gaussian.solve,
            deviations=np.sqrt(errors.variances),
            is_outlier=errors.outliers > 0,
            typical=np.hypot(choice.scatter, choice.drift),
            apparent_noise=choice.scatter,
            boundary_layer=choice.boundary_layer,
            has_grains=grains.borne_out(choice),
        ),
        parameters=estimate.parameters,
        target=choice.mean,
        bounds_distance=choice.bounds_distance,
        contradicts_prior=contradicts_stated_prior(choice),
        prior_root=choice.seen_root,
        information=errors.rows(choice.model)[0],
        residuals=residuals,
        discretization=estimate.discretization,
    )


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
