"""What summary.json says of an estimate."""

import functools
import importlib.metadata
import platform
from typing import Any

import numpy as np

from jhomog._version import __version__
from jhomog.errors import JhomogWarning, merged_notes
from jhomog.fitting import constants, grains, readings
from jhomog.fitting.estimate import Estimate
from jhomog.geometry.box import Box
from jhomog.inference.bands import Z95
from jhomog.inference.hypotheses import NAMES
from jhomog.numerics.arrays import rms
from jhomog.problem.boundary import Condition
from jhomog.problem.functions import number_of, varies_in_time
from jhomog.problem.setup import ExperimentSetup
from jhomog.results.result import FittedReadings


def summarize(
    estimate: Estimate,
    root: np.ndarray,
    records: list[FittedReadings],
    outliers: list[np.ndarray],
    found: list[JhomogWarning],
    has_grains: bool,
) -> dict[str, Any]:
    """Build the summary. `root` is a root of the parameters' covariance, and `outliers` has indices of readings."""
    problem = estimate.layout.problem
    choice = estimate.choice
    noises = [readings.noises(estimate, k, record.residuals, outliers[k]) for k, record in enumerate(records)]
    noise = [each[0]["noise"] for each in noises]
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
            "factor": problem.statement.get("factor"),
        },
        "experiments": [_describe(estimate, k, root, records[k], outliers[k], noises[k]) for k in range(len(records))],
        "prior": choice.prior.describe(choice.sizes)
        | {"hidden": float(choice.sizes.get("hidden", 0.0)), "boundary_layer": choice.boundary_layer},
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


def _sensor_notes(setup: ExperimentSetup, noise: float) -> list[str]:
    groups, notes = setup.groups, []
    first = groups.parts[0] if groups.parts else groups
    if groups.logs and len(groups) < len(setup.readings):
        notes.append(
            f"every reading is used: they are averaged over {len(groups):,} stretches of time, and so is the model"
        )
    if first.step / 12**0.5 > 0.8 * noise:
        notes.append(f"the readings are rounded to {first.step:g}, which sets the noise")
    if first.repeat_noise and noise > 1.5 * first.repeat_noise:
        notes.append(
            "a sensor's repeats differ by less than the noise. The rest is each sensor's own error, which they do not "
            "average away"
        )
    return notes


def _describe(
    estimate: Estimate, k: int, root: np.ndarray, record: FittedReadings, outliers: np.ndarray, noises: list[Any]
) -> dict[str, Any]:
    layout = estimate.layout
    experiment, setup, nuisance = layout.problem.experiments[k], layout.problem.setups[k], layout.nuisances[k]
    parameters = estimate.parameters[layout.slices[k]]
    halves = Z95 * nuisance.variation * np.linalg.norm(root[layout.slices[k]], axis=1)
    values, numbers = nuisance.boundary_values(parameters), layout.values(estimate.parameters)
    own = {each.name: band for each, band in constants.unknown_bands(estimate, root).items() if each.experiment == k}
    own |= readings.own_offsets(estimate, k, root)
    if setup.offset is None and not setup.has_free_level:
        values["offset"], halves = (
            nuisance.offset(parameters),
            np.append(halves[: len(values)], halves[nuisance.is_offset]),
        )
    return {
        "name": experiment.name,
        "unit": experiment.unit,
        "readings": len(setup.readings),
        "noise_stated": noises[0]["noise_stated"],
        "rms_residual": rms(record.residuals[setup.groups.part_numbers[setup.groups.index] == 0]),
        "scatter": noises[0]["scatter"],
        "sensors": readings.named_sensors(setup, noises) if setup.sensors else [],
        "strays": [
            {"index": int(i), "at": setup.points[i].tolist(), "residual": float(record.residuals[i])} for i in outliers
        ],
        **_course(estimate, k),
        "source": setup.source.text,
        "boundary": {each.face.name: _condition(each, setup.domain) for each in setup.faces},
        "exchange": [each.text for each in setup.exchanges],
        "terms": {each.name: each.text for each in setup.terms[1:] if each not in setup.exchanges},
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


def _condition(face: Condition, domain: Box) -> str:
    if domain.is_axis(face.face) or (face.face.name in domain.open_faces and face.kind == "flux"):
        return "the axis" if domain.is_axis(face.face) else "open"
    where = f", where {face.where.text}" if face.where else " far away" if face.face.name in domain.open_faces else ""
    if face.kind == "robin":
        return f"robin: h = {face.transfer.text}, ambient = {face.data.text}{where}"
    return f"{face.kind} = {'unknown' if face.unknown else face.data.text}{where}"
