"""From an engine's estimate to a Fit: bands, warnings and the summary."""

import functools
import importlib.metadata
import platform
from typing import Any

import numpy as np

from jhomog._version import __version__
from jhomog.arrays import rms
from jhomog.inference import diagnostics
from jhomog.inference.bands import Z95, SolutionError, Uncertainty
from jhomog.inference.estimate import Estimate
from jhomog.problem.boundary import Face
from jhomog.result import Fit, Record


def conclude(estimate: Estimate, method: str, reason: str, settings: dict[str, Any]) -> Fit:
    space = estimate.linearization.space
    problem = space.problem
    root = estimate.posterior.error_root(estimate.parameters)
    narrowed = diagnostics.narrowing(estimate)
    records = [_record(estimate, k) for k in range(len(problem.setups))]
    warnings = [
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
        "warnings": [{"code": warning.code, "message": warning.message} for warning in warnings],
        "notes": list(problem.notes),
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


@functools.cache
def _versions() -> dict[str, str]:
    libraries = {name: importlib.metadata.version(name) for name in ("jax", "flax", "numpy", "scipy")}
    return {"jhomog": __version__, "python": platform.python_version(), **libraries}


def _uncertainty(estimate: Estimate, root: np.ndarray, narrowed: np.ndarray) -> Uncertainty:
    space = estimate.linearization.space
    structure = space.problem.structure
    field = root[: space.field_size].reshape(structure.size, space.grid.size, -1).swapaxes(0, 1)
    components = space.components(estimate.parameters)
    entries = structure.entries(components)
    roots = np.sqrt(entries[:, : structure.diagonals])
    units = np.column_stack([roots**2, *(roots[:, i] * roots[:, j] for i, j in structure.pairs)])
    spread = np.linalg.norm((structure.entry_slopes(components) / units[:, :, None]) @ field, axis=-1)
    errors = []
    for k, (setup, nuisance) in enumerate(zip(space.problem.setups, space.nuisances, strict=True)):
        columns = space.columns(k)
        change = estimate.response(k, root[columns] * ~space.in_layer[columns, None])
        own = nuisance.variation * root[space.slices[k]]
        if setup.floating:
            change += own[nuisance.is_offset]
        errors.append(SolutionError.of(change, own[: len(nuisance.values)]))
    return Uncertainty(space.grid, field.astype(np.float32), spread, narrowed, estimate.response_grid, tuple(errors))


def _record(estimate: Estimate, k: int) -> Record:
    space = estimate.linearization.space
    setup, nuisance = space.problem.setups[k], space.nuisances[k]
    readings = setup.targets - (not setup.floating) * nuisance.offset(estimate.parameters[space.slices[k]])
    residuals = readings - estimate.restarts[estimate.best].solution(setup.points, k)
    layer = estimate.response(k, estimate.layer[space.columns(k), None])[:, 0]
    residuals -= estimate.response_grid.interpolate(layer, setup.points)
    return Record(setup.points, readings + setup.ripple, residuals)


def _describe(estimate: Estimate, k: int, root: np.ndarray, record: Record) -> dict[str, Any]:
    space = estimate.linearization.space
    experiment, setup, nuisance = space.problem.experiments[k], space.problem.setups[k], space.nuisances[k]
    parameters = estimate.parameters[space.slices[k]]
    halves = Z95 * nuisance.variation * np.linalg.norm(root[space.slices[k]], axis=1)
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
        "boundary": {name: _condition(face) for name, face in zip(setup.domain.face_names, setup.faces, strict=True)},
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


def _condition(face: Face) -> str:
    if face.kind == "robin":
        return f"robin: h = {_text(face.transfer)}, ambient = {_text(face.data)}"
    return f"{face.kind} = {'unknown' if face.unknown else _text(face.data)}"
