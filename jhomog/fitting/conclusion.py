"""Turn an engine's estimate into a Fit, with its bands, its warnings and its summary."""

import time
import warnings
from typing import Any

import numpy as np

from jhomog.diagnostics.assumptions import assumed_boundary, conflicts
from jhomog.diagnostics.confounding import confounded
from jhomog.diagnostics.convergence import not_converged, strong_flow, under_resolved
from jhomog.diagnostics.fitted import FittedErrors, FittedModel
from jhomog.diagnostics.identifiability import narrowing, not_identifiable, unseen_noise
from jhomog.diagnostics.misfit import poor_fit
from jhomog.diagnostics.missing_term import missing_term
from jhomog.diagnostics.outliers import stray_readings
from jhomog.fitting import grains, readings
from jhomog.fitting.estimate import Estimate
from jhomog.fitting.fit import Fit
from jhomog.fitting.left_out import left_out_terms
from jhomog.fitting.summary import summarize
from jhomog.fitting.uncertainty import uncertainty
from jhomog.inference.weighing import contradicts_stated_prior


def conclude(estimate: Estimate, method: str, reason: str, settings: dict[str, Any]) -> Fit:
    problem, choice = estimate.layout.problem, estimate.choice
    root = grains.error_root(choice, estimate.parameters)
    records = [readings.record(estimate, k) for k in range(len(problem.setups))]
    fitted = _fitted_model(
        estimate, [each.residuals / own.scales for each, own in zip(records, problem.setups, strict=True)]
    )
    narrowed = narrowing(fitted)
    found = [
        *missing_term(fitted, left_out_terms(estimate), root),
        *poor_fit(fitted),
        *stray_readings(fitted, estimate.robust),
        *not_identifiable(fitted, narrowed),
        *confounded(fitted),
        *assumed_boundary(fitted),
        *conflicts(fitted),
        *unseen_noise(fitted),
        *not_converged(fitted, estimate.unfinished, has_networks=method == "pinn"),
        *under_resolved(fitted),
        *strong_flow(fitted),
    ]
    outliers = [fitted.outliers(k) for k in range(len(records))]
    summary: dict[str, Any] = {"method": method, "reason": reason}
    summary |= summarize(estimate, root, records, outliers, found, fitted.errors.has_grains)
    summary["settings"] = settings | estimate.settings
    return Fit(tuple(estimate.restarts), estimate.best, uncertainty(estimate, root, narrowed), tuple(records), summary)


def _fitted_model(estimate: Estimate, residuals: list[np.ndarray]) -> FittedModel:
    """Collect what the diagnostics need, so that they do not depend on the Choice itself."""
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
