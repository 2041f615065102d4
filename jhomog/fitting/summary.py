"""What summary.json says of an estimate."""

import functools
import importlib.metadata
import platform
from typing import Any

import numpy as np

from jhomog._version import __version__
from jhomog.errors import JhomogWarning, merged_notes
from jhomog.fitting import constants, grains
from jhomog.fitting.estimate import Estimate
from jhomog.geometry.box import Box
from jhomog.inference.bands import Z95
from jhomog.inference.hypotheses import NAMES
from jhomog.numerics.arrays import rms
from jhomog.problem.boundary import Condition
from jhomog.problem.functions import number_of, varies_in_time
from jhomog.problem.setup import ExperimentSetup
from jhomog.problem.sources import Exchange
from jhomog.results.result import FittedReadings


def summarize(
    estimate: Estimate,
    root: np.ndarray,
    records: list[FittedReadings],
    outliers: list[np.ndarray],
    found: list[JhomogWarning],
    has_grains: bool,
) -> dict[str, Any]:
    """`root` is a square root of the parameters' covariance. `outliers` has the indices of each experiment's."""
    problem = estimate.layout.problem
    sizes = [_rms_without(record.residuals, own) for record, own in zip(records, outliers, strict=True)]
    noise = [_reading_noise(estimate, k, size) for k, size in enumerate(sizes)]
    # Where grains add to the noise, the residuals are expected to be as large as they are.
    choice = estimate.choice
    has_more = choice.tau or choice.drift or choice.corrector
    scatter = np.maximum(noise, sizes).tolist() if has_more else noise
    sensor_notes = [(f"experiment {k}", _sensor_notes(setup, noise[k])) for k, setup in enumerate(problem.setups)]
    return {
        "seconds": 0.0,
        "noise": noise,
        "parameters": constants.summary(estimate, root),
        "grains": grains.summary(estimate) | {"borne_out": has_grains},
        "warnings": [{"code": warning.code, "message": warning.message} for warning in found],
        "notes": [*problem.notes, *merged_notes("experiments", sensor_notes), *estimate.notes],
        "domain": {name: list(pair) for name, pair in zip(problem.domain.names, problem.domain.bounds, strict=True)},
        "shape": str(problem.domain),
        "length_unit": problem.unit,
        "coefficient": {
            "kind": problem.structure.kind,
            "varies_with": [problem.domain.names[axis] for axis in problem.structure.varying],
            "zones": list(problem.zones.names) if problem.zones else [],
            "contacts": [each.at for each in problem.contacts],
        },
        "experiments": [_describe(estimate, k, root, records[k], outliers[k], scatter[k]) for k in range(len(records))],
        "prior": choice.prior.describe(choice.sizes) | {"boundary_layer": choice.boundary_layer},
        "evidence": {
            "reported": NAMES[choice.leader],
            "chances": {NAMES[k]: float(choice.chances[k]) for k in choice.hypotheses.possible},
            "effective_draws": float(choice.posterior.effective_draws),
        },
        "discretization": estimate.discretization
        and {key: [getattr(each, key) for each in estimate.discretization] for key in ("at_sensors", "in_solution")},
        "best_restart": estimate.best,
        "restarts": [
            {"status": each.status, "objective": each.objective if np.isfinite(each.objective) else None}
            for each in estimate.restarts
        ],
        "versions": dict(_versions()),
    }


@functools.cache
def _versions() -> dict[str, str]:
    libraries = {name: importlib.metadata.version(name) for name in ("jax", "flax", "numpy", "scipy")}
    return {"jhomog": __version__, "python": platform.python_version(), **libraries}


def _rms_without(residuals: np.ndarray, outliers: np.ndarray) -> float:
    kept = np.delete(residuals, outliers)
    return rms(kept) if len(kept) else 0.0


def _reading_noise(estimate: Estimate, k: int, residual_size: float) -> float:
    """The standard deviation of one reading: as stated or as its repeats show, with its sensor's own error."""
    setup, layout = estimate.layout.problem.setups[k], estimate.layout
    stations = setup.stations
    known = max(
        stations.repeat_noise if setup.sigma is None else float(np.median(setup.sigma)), stations.step / 12**0.5
    )
    if not stations.estimated:
        return known
    if setup.is_transient:
        return max(known, residual_size)
    own = max(estimate.choice.noise[k] ** 2 - layout.known_noise[k] ** 2, 0) / np.median(stations.own)
    return float(np.sqrt(known**2 + own * setup.variation**2))


def _sensor_notes(setup: ExperimentSetup, noise: float) -> list[str]:
    stations, notes = setup.stations, []
    if stations.logs and len(stations) < len(setup.readings):
        notes.append(
            f"every reading is used: they are averaged over {len(stations):,} stretches of time, and so is the model"
        )
    if stations.step / 12**0.5 > 0.8 * noise:
        notes.append(f"the readings are rounded to {stations.step:g}, which sets the noise")
    if stations.repeat_noise and noise > 1.5 * stations.repeat_noise:
        notes.append(
            "a sensor's repeats differ by less than the noise. The rest is each sensor's own error, which they do not "
            "average away"
        )
    return notes


def _describe(
    estimate: Estimate, k: int, root: np.ndarray, record: FittedReadings, outliers: np.ndarray, scatter: float
) -> dict[str, Any]:
    layout = estimate.layout
    experiment, setup, nuisance = layout.problem.experiments[k], layout.problem.setups[k], layout.nuisances[k]
    parameters = estimate.parameters[layout.slices[k]]
    halves = Z95 * nuisance.variation * np.linalg.norm(root[layout.slices[k]], axis=1)
    values, numbers = nuisance.boundary_values(parameters), layout.values(estimate.parameters)
    own = {each.name: band for each, band in constants.unknown_bands(estimate, root).items() if each.experiment == k}
    if setup.offset is None and not setup.has_free_level:
        values["offset"] = nuisance.offset(parameters)
    return {
        "name": experiment.name,
        "unit": experiment.unit,
        "readings": len(setup.readings),
        "noise_stated": not setup.stations.estimated,
        "rms_residual": rms(record.residuals),
        "scatter": scatter,
        "strays": [
            {"index": int(i), "at": setup.points[i].tolist(), "residual": float(record.residuals[i])} for i in outliers
        ],
        **_course(estimate, k),
        "source": _text(setup.source),
        "boundary": {each.face.name: _condition(each, setup.domain) for each in setup.faces},
        "exchange": [_exchange(each) for each in setup.exchanges],
        "wells": [
            {"at": at.tolist(), "rate": rate.text if varies_in_time(rate) else number_of(rate.bound(numbers))}
            for at, rate in zip(setup.well_points, setup.rates, strict=True)
        ],
        "estimates": {
            name: {"value": value, "lo": float(value - half), "hi": float(value + half)}
            for (name, value), half in zip(values.items(), halves, strict=False)
        }
        | own,
    }


def _course(estimate: Estimate, k: int) -> dict[str, Any]:
    problem = estimate.layout.problem
    if not (setup := problem.setups[k]).is_transient:
        return {}
    return {
        "initial": setup.initial.text if setup.initial else "steady",
        "duration": setup.duration,
        "time_unit": problem.experiments[k].time_unit,
        "drift": float(estimate.choice.drift * setup.variation * (not setup.independent)),
    }


def _text(function: Any) -> str:
    return function.text


def _exchange(exchange: Exchange) -> str:
    return f"h = {_text(exchange.transfer)}, ambient = {_text(exchange.ambient)}" + (
        "" if exchange.along is None else ", along a line"
    )


def _condition(face: Condition, domain: Box) -> str:
    if domain.is_axis(face.face) or (face.face.name in domain.open_faces and face.kind == "flux"):
        return "the axis" if domain.is_axis(face.face) else "open"
    where = f", where {face.where.text}" if face.where else " far away" if face.face.name in domain.open_faces else ""
    if face.kind == "robin":
        return f"robin: h = {_text(face.transfer)}, ambient = {_text(face.data)}{where}"
    return f"{face.kind} = {'unknown' if face.unknown else _text(face.data)}{where}"
