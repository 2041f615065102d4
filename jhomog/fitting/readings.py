"""What a fit says of each experiment's readings: their residuals, their noise, and the sensors' own offsets."""

from typing import Any

import numpy as np

from jhomog.fitting.constants import band
from jhomog.fitting.estimate import Estimate
from jhomog.inference.bands import Z95
from jhomog.numerics.arrays import rms
from jhomog.problem.boundary import traces
from jhomog.problem.setup import ExperimentSetup
from jhomog.results.result import FittedReadings


def record(estimate: Estimate, k: int) -> FittedReadings:
    """Return the readings of experiment k without their offsets, and their residuals, in each sensor's own unit."""
    layout = estimate.layout
    setup, nuisance, own = layout.problem.setups[k], layout.nuisances[k], estimate.parameters[layout.slices[k]]
    if sensors := setup.sensors:  # The stored u0 does not give what they read, so the linearized model does.
        model, groups, (fixed, rows) = estimate.linearization, setup.groups, nuisance.sensor_offsets(setup)
        of_groups = model.residual_at(np.where(layout.in_layer, estimate.layer, estimate.parameters))[model.parts[k]]
        residuals = setup.targets + (setup.variation * of_groups - groups.mean(setup.targets))[groups.index]
        residuals = (residuals - estimate.within_groups[k]) * setup.scales
        readings = setup.readings - (fixed + rows @ own)[sensors.numbers]
        return FittedReadings(setup.points, readings, residuals, _drawn(setup), setup.times, sensors.numbers)
    readings = setup.targets - (not setup.has_free_level) * nuisance.offset(own)
    residuals = readings - estimate.restarts[estimate.best].solution(setup.points, k, setup.times)
    if nuisance.in_layer.any():
        layer = estimate.response(k, estimate.layer[layout.columns(k), None])[:, 0]
        residuals -= estimate.response_grid.interpolate(layer, setup.points)
    return FittedReadings(setup.points, readings + setup.ripple(setup.readings), residuals, _drawn(setup), setup.times)


def _drawn(setup: ExperimentSetup) -> dict[str, np.ndarray]:
    """Points of each face and line, for a drawing of the specimen."""
    if setup.domain.dimension == 1:
        return {}
    lines = {f"exchange_{k}": each.along for k, each in enumerate(setup.terms[1:]) if each.along is not None}
    return traces(setup.faces, setup.domain) | lines


def noises(estimate: Estimate, k: int, residuals: np.ndarray, outliers: np.ndarray) -> list[dict[str, Any]]:
    """Return the `noise` of one reading and the `scatter` of the residuals, for each kind of sensor in experiment k.

    The noise is the stated one or that between repeats, together with the sensor's own error. The scatter is larger
    where the grains or a drift add to it.
    """
    setup, choice, rows = estimate.layout.problem.setups[k], estimate.choice, estimate.linearization.parts[k]
    groups, found = setup.groups, []
    variances = choice.sensor_variances[rows] * groups.weights**2 * setup.variation**2
    for number, part in enumerate(groups.parts or [groups]):
        is_own = groups.part_numbers[groups.index] == number
        kept, scale = np.delete(residuals, outliers)[np.delete(is_own, outliers)], np.max(is_own * setup.scales)
        size, stated = (
            rms(kept) if len(kept) else 0.0,
            np.nan if setup.sigma is None else np.median(setup.sigma[is_own]),
        )
        noise = max(part.repeat_noise if np.isnan(stated) else float(stated), part.step / 12**0.5)
        if part.estimated and setup.is_transient:
            noise = max(noise, size)
        elif part.estimated:
            further = variances[groups.part_numbers == number].mean() - np.median(part.known)
            noise = float(np.sqrt(noise**2 + max(further, 0) * scale**2 / np.median(part.own)))
        scatter = max(noise, size) if choice.tau or choice.drift or choice.corrector else noise
        found.append({"noise": noise, "noise_stated": not part.estimated, "scatter": scatter})
    return found


def named_sensors(setup: ExperimentSetup, of_parts: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Return the name, the kind and the noise of each sensor. A sensor without readings has only the first two."""
    assert setup.sensors is not None
    parts = dict(zip(setup.sensors.numbers, setup.groups.part_numbers[setup.groups.index], strict=True))
    found = list[dict[str, Any]]()
    for number, (name, sensor) in enumerate(zip(setup.sensors.names, setup.sensors.each, strict=True)):
        found.append({"name": name, "kind": sensor.kind} | (of_parts[parts[number]] if number in parts else {}))
        if sensor.noise and found[-1].get("noise_stated"):
            share = found[-1]["scatter"] / found[-1]["noise"]
            found[-1] |= {"noise": sensor.noise, "scatter": share * sensor.noise}
    return found


def own_offsets(estimate: Estimate, k: int, root: np.ndarray) -> dict[str, dict[str, float]]:
    """The band of each sensor's offset that was estimated."""
    layout = estimate.layout
    setup, nuisance, part = layout.problem.setups[k], layout.nuisances[k], layout.slices[k]
    if not setup.sensors:
        return {}
    fixed, rows = (each[setup.sensors.has_own_offset] for each in nuisance.sensor_offsets(setup))
    values, halves = fixed + rows @ estimate.parameters[part], Z95 * np.linalg.norm(rows @ root[part], axis=1)
    return {name: band(v, v - h, v + h) for name, v, h in zip(nuisance.own_offsets, values, halves, strict=True)}
