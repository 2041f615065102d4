"""The sensors of a design, earlier ones and candidates, as linear functions of all that is uncertain."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from jhomog import defaults
from jhomog.errors import InputError
from jhomog.inference.design import Readings
from jhomog.numerics.arrays import distinct_rows
from jhomog.prediction.learned import PredictedSpread
from jhomog.problem.named_sensors import NamedSensors
from jhomog.problem.problem import Problem
from jhomog.results.result import Result

_MOST_EARLIER = 2000
"""An experiment with more sensors than this is thinned, and each sensor that is kept then counts for several."""


class NoisySensors(NamedTuple):
    """Named sensors or points, with the variance of what each reads."""

    sensors: np.ndarray | NamedSensors
    variances: np.ndarray


def earlier_sensors(fit: Result, problem: Problem, k: int) -> NoisySensors | None:
    """Return the sensors of experiment k that have been read, or None. A fit without records stands for a guess."""
    setup = problem.setups[k]
    if fit.records and k >= len(fit.records):
        return None
    if named := setup.sensors:
        counts = np.bincount(named.numbers, minlength=len(named.each))
        variances = _noises(fit, problem, k, named) ** 2 / np.maximum(counts, 1e-12)
        return NoisySensors(replace(named, scales=np.ones(len(counts))), variances)
    if fit.records and fit.records[k].sensors is not None:
        raise InputError("the fit has named sensors, and the problem does not say what they read. Give its readings.")
    places, numbers = distinct_rows(fit.records[k].points if fit.records else setup.points)
    if not len(places):
        return None
    stride = 1 + len(places) // _MOST_EARLIER
    noise = fit.noise[k] if fit.records else _noises(fit, problem, k, places)[0]
    return NoisySensors(places[::stride], noise**2 / (stride * np.bincount(numbers)[::stride]))


def new_sensors(fit: Result, problem: Problem, k: int, sensors: np.ndarray | NamedSensors) -> NoisySensors:
    return NoisySensors(sensors, _noises(fit, problem, k, sensors) ** 2)


def _noises(fit: Result, problem: Problem, k: int, sensors: np.ndarray | NamedSensors) -> np.ndarray:
    """Return each sensor's own noise, or else the noise that the experiment states or the fit found for its kind."""
    known, stated = dict[str, float](), problem.experiments[k].noise
    if k < len(fit.records):
        described = fit.facts["experiments"][k].get("sensors") or [{"kind": "value", "noise": fit.noise[k]}]
        known = {each["kind"]: each["noise"] for each in described if "noise" in each}
    if stated is not None:
        first = problem.setups[k].sensors
        known[first.each[int(np.argmin(first.kinds))].kind if first else "value"] = float(np.median(stated))
    pairs = (
        [(each.kind, each.noise) for each in sensors.each]
        if isinstance(sensors, NamedSensors)
        else [("value", None)] * len(sensors)
    )
    if lacking := [kind for kind, noise in pairs if not (noise or kind in known)]:
        raise InputError(f"the forecast needs the noise of a sensor that reads a {lacking[0]}. State `noise`.")
    return np.array([noise or known[kind] for kind, noise in pairs])


def joint_readings(
    fit: Result, problem: Problem, k: int, spread: PredictedSpread, groups: list[NoisySensors]
) -> tuple[Readings, np.ndarray] | None:
    """Return one experiment's readings with its own errors, and their response to the grains that all share."""
    if not groups:
        return None
    parts = zip(*(spread.at_sensors(each.sensors) for each in groups), strict=True)
    of_parameters, of_boundary, of_grains, ripple = map(np.concatenate, parts)
    setup, variances = problem.setups[k], np.concatenate([each.variances for each in groups])
    variation = (
        0.0 if k >= len(fit.records) else setup.variation if setup.sensors else float(np.std(fit.records[k].readings))
    )
    errors = [of_boundary * variation * fit.facts["prior"].get("boundary_layer", 0.0)]
    gains, is_unknown = np.hstack([_offsets(each) for each in groups])
    free = defaults.FREE_SPREAD * np.maximum(variation, 100 * np.sqrt(variances))
    if setup.offset is None or setup.has_free_level:
        errors.append(gains[:, None] * free[np.argmax(gains)])
    return Readings(of_parameters, np.hstack(errors), variances + ripple + is_unknown * free**2), of_grains


def _offsets(group: NoisySensors) -> np.ndarray:
    """Return how much each sensor reads of a constant u, and whether it has an unknown offset of its own."""
    if isinstance(sensors := group.sensors, NamedSensors):
        return np.array([sensors.gains, sensors.has_own_offset])
    return np.array([np.ones(len(sensors)), np.zeros(len(sensors))])


def joined(parts: list[tuple[Readings, np.ndarray]]) -> Readings:
    own, grains = zip(*parts, strict=True)
    errors = np.hstack([linalg.block_diag(*(each.of_errors for each in own)), np.vstack(grains)])
    return Readings(
        np.vstack([each.of_parameters for each in own]), errors, np.concatenate([each.variances for each in own])
    )
