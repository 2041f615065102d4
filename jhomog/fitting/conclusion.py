"""From an engine's estimate to a Fit: bands, warnings and the summary."""

import functools
import importlib.metadata
import platform
import time
import warnings
from typing import Any

import numpy as np

from jhomog._version import __version__
from jhomog.fitting import diagnostics
from jhomog.fitting.estimate import Estimate
from jhomog.fitting.fit import Fit
from jhomog.inference.bands import Z95, SolutionError, Uncertainty
from jhomog.numerics.arrays import rms
from jhomog.problem.boundary import Condition
from jhomog.results.result import FittedReadings


def conclude(estimate: Estimate, method: str, reason: str, settings: dict[str, Any]) -> Fit:
    layout = estimate.linearization.layout
    problem = layout.problem
    root = estimate.posterior.error_root(estimate.parameters)
    narrowed = diagnostics.narrowing(estimate)
    records = [_record(estimate, k) for k in range(len(problem.setups))]
    found = [
        *diagnostics.poor_fit(estimate, [record.residuals for record in records]),
        *diagnostics.not_identifiable(estimate, narrowed),
        *diagnostics.confounded(estimate),
        *diagnostics.not_converged(estimate),
    ]
    setting = estimate.choice.setting
    summary = {
        "method": method,
        "reason": reason,
        "seconds": 0.0,
        "noise": [
            float(level * setup.variation if setup.sigma is None else np.median(setup.sigma))
            for level, setup in zip(estimate.choice.noise, problem.setups, strict=True)
        ],
        "warnings": [{"code": warning.code, "message": warning.message} for warning in found],
        "notes": [*problem.notes, *estimate.notes],
        "domain": {name: list(pair) for name, pair in zip(problem.domain.names, problem.domain.bounds, strict=True)},
        "length_unit": problem.unit,
        "coefficient": {
            "kind": problem.structure.kind,
            "varies_with": [problem.domain.names[axis] for axis in problem.structure.varying],
        },
        "experiments": [_describe(estimate, k, root, record) for k, record in enumerate(records)],
        "prior": {
            "kernel": setting.kernel,
            "length": setting.length / 2,
            "amplitude": float(setting.amplitude),
            "boundary_layer": float(setting.layer),
        },
        "best_restart": estimate.best,
        "restarts": [
            {"status": each.status, "objective": each.objective if np.isfinite(each.objective) else None}
            for each in estimate.restarts
        ],
        "settings": settings | estimate.settings,
        "versions": dict(_versions()),
    }
    return Fit(tuple(estimate.restarts), estimate.best, _uncertainty(estimate, root, narrowed), tuple(records), summary)


def deliver(fits: list[Fit], started: float, depth: int = 1) -> list[Fit]:
    """Note the time since `started`, and raise the warnings at the user's call, `depth` frames above the caller."""
    for fit in fits:
        fit.facts["seconds"] = (time.perf_counter() - started) / len(fits)
        for warning in fit.warnings:
            warnings.warn(warning, stacklevel=depth + 2)
    return fits


@functools.cache
def _versions() -> dict[str, str]:
    libraries = {name: importlib.metadata.version(name) for name in ("jax", "flax", "numpy", "scipy")}
    return {"jhomog": __version__, "python": platform.python_version(), **libraries}


def _uncertainty(estimate: Estimate, root: np.ndarray, narrowed: np.ndarray) -> Uncertainty:
    layout = estimate.linearization.layout
    structure = layout.problem.structure
    field = root[: layout.field_size].reshape(structure.size, layout.grid.size, -1).swapaxes(0, 1)
    components = layout.components(estimate.parameters)
    entries = structure.entries(components)
    roots = np.sqrt(entries[:, : structure.diagonals])
    units = np.column_stack([roots**2, *(roots[:, i] * roots[:, j] for i, j in structure.pairs)])
    spread = np.linalg.norm((structure.entry_slopes(components) / units[:, :, None]) @ field, axis=-1)
    errors = []
    for k, (setup, nuisance) in enumerate(zip(layout.problem.setups, layout.nuisances, strict=True)):
        columns = layout.columns(k)
        change = estimate.response(k, root[columns] * ~layout.in_layer[columns, None])
        own = nuisance.variation * root[layout.slices[k]]
        if setup.floating:
            change += own[nuisance.is_offset]
        errors.append(SolutionError.of(change, own[: len(nuisance.values)]))
    return Uncertainty(layout.grid, field.astype(np.float32), spread, narrowed, estimate.response_grid, tuple(errors))


def _record(estimate: Estimate, k: int) -> FittedReadings:
    layout = estimate.linearization.layout
    setup, nuisance = layout.problem.setups[k], layout.nuisances[k]
    readings = setup.targets - (not setup.floating) * nuisance.offset(estimate.parameters[layout.slices[k]])
    residuals = readings - estimate.restarts[estimate.best].solution(setup.points, k)
    layer = estimate.response(k, estimate.layer[layout.columns(k), None])[:, 0]
    residuals -= estimate.response_grid.interpolate(layer, setup.points)
    return FittedReadings(setup.points, readings + setup.ripple(setup.readings), residuals)


def _describe(estimate: Estimate, k: int, root: np.ndarray, record: FittedReadings) -> dict[str, Any]:
    layout = estimate.linearization.layout
    experiment, setup, nuisance = layout.problem.experiments[k], layout.problem.setups[k], layout.nuisances[k]
    parameters = estimate.parameters[layout.slices[k]]
    halves = Z95 * nuisance.variation * np.linalg.norm(root[layout.slices[k]], axis=1)
    values = nuisance.boundary_values(parameters)
    if setup.offset is None and not setup.floating:
        values["offset"] = nuisance.offset(parameters)
    return {
        "name": experiment.name,
        "unit": experiment.unit,
        "readings": len(setup.readings),
        "noise_stated": setup.sigma is not None,
        "rms_residual": rms(record.residuals),
        "source": _text(setup.source),
        "boundary": {each.face.name: _condition(each) for each in setup.faces},
        "wells": [
            {"at": at.tolist(), "rate": float(rate)}
            for at, rate in zip(setup.well_points, setup.well_rates, strict=True)
        ],
        "estimates": {
            name: {"value": value, "lo": float(value - half), "hi": float(value + half)}
            for (name, value), half in zip(values.items(), halves, strict=False)
        },
    }


def _text(function: Any) -> str:
    return function.text


def _condition(face: Condition) -> str:
    if face.kind == "robin":
        return f"robin: h = {_text(face.transfer)}, ambient = {_text(face.data)}"
    return f"{face.kind} = {'unknown' if face.unknown else _text(face.data)}"
