"""Readings from a known fine-scale medium."""

import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jhomog.errors import InputError, JhomogWarning, located, whole_number
from jhomog.numerics.arrays import finite_number, generator, real_array, rms, tensor_points
from jhomog.prediction.forward import readings_of, solve_for
from jhomog.problem.named_sensors import NamedSensors
from jhomog.problem.problem import Problem, restated

LEAST_CELLS_PER_PERIOD = 10
_DEFAULT_CELLS = {1: (256, 100_000), 2: (32, 256), 3: (12, 32)}
"""By the dimension: the cells across eps, and the fewest along an axis."""


def synthesize(
    problem: Problem,
    medium: Any = None,
    *,
    sensors: Any,
    eps: float | None = None,
    noise: float = 0.0,
    seed: Any = 0,
    resolution: int | Sequence[int] | None = None,
    times: Any = None,
) -> Problem:
    """The problem with readings of the fine-scale solution in each of its experiments.

    Args:
        problem: The domain and the experiments. Its parameters count as their guesses.
        medium: The coefficient, as `solve` takes it. With `eps`, a formula may use the name eps, and a callable gets
            it as its last argument.
        sensors: Points, or a count n for the points i / (n + 1) of each axis, as far as they lie in the domain. Or
            sensors by name, as an Experiment takes them. In time, their readings are a table (time, sensor).
        eps: The size of the fine scale. It sets the default resolution.
        noise: The standard deviation of Gaussian noise, as a share of the root mean square of the exact readings
            of the same kind of sensor.
        seed: A whole number or a JAX key.
        resolution: The cells along each axis.
        times: With a storage: when each sensor is read. The default is each experiment's own.

    Warns:
        JhomogWarning: `under_resolved`, if fewer than 10 cells span eps, or if a second mesh suggests that
            u or the readings are off by more than 1% of their variation.

    >>> import jhomog
    >>> rod = jhomog.Problem((0, 1), jhomog.Experiment(source=1))
    >>> jhomog.synthesize(rod, "2 + sin(2*pi*x/eps)", eps=0.01, sensors=50, noise=0.01)
    Problem(x in [0, 1]; scalar coefficient; readings [50])
    """
    domain, random = problem.domain, generator(seed)
    _check_noise(noise)
    if not isinstance(sensors, Mapping) and np.ndim(sensors) == 0:
        sensors = tensor_points([axis[1:-1] for axis in domain.axes(whole_number("sensors", sensors) + 2)])
        sensors = sensors[domain.holds(sensors)]
    sensors = sensors if isinstance(sensors, Mapping) else domain.rows(sensors, "sensor")[0]
    if eps is not None:
        medium, resolution = _at_scale(medium, finite_number("eps", eps), domain.widths, resolution)

    degree = 2 if domain.dimension == 1 else None
    experiments = []
    for index, experiment in enumerate(problem.experiments):
        own = problem.setups[index].times if times is None else real_array("the times", times)
        own = None if own is None else np.unique(own)
        setup, offset = problem.setups[index], problem.setups[index].offset or 0.0
        with located("sensors"):
            named = NamedSensors.of(sensors, domain, setup.faces) if isinstance(sensors, Mapping) else None
        u = solve_for(named or sensors, problem, medium, index, resolution, degree, times=own)
        numbers = np.repeat(np.arange(len(sensors)), 1 if own is None else len(own))
        t = None if own is None else np.tile(own, len(sensors))
        if named:
            points, readings = sensors, readings_of(u, numbers, t)
            for kind in np.unique(named.kinds):
                is_own = named.kinds[numbers] == kind
                readings[is_own] = noisy(readings[is_own], noise, random)
            readings += offset * named.gains[numbers]
            readings, t = (readings, t) if own is None else (readings.reshape(len(sensors), -1).T, own)
        else:
            points, readings = sensors[numbers], noisy(u(sensors[numbers], t), noise, random) + offset
        experiments.append(replace(experiment, points=points, readings=readings, times=t, window=None))
    return restated(problem, experiments)


def noisy(exact: np.ndarray, noise: float, random: np.random.Generator) -> np.ndarray:
    """With Gaussian noise of `noise` times their root mean square."""
    _check_noise(noise)
    return exact + noise * rms(exact) * random.normal(size=len(exact))


def _check_noise(noise: float) -> None:
    if finite_number("noise", noise) < 0:
        raise InputError(f"the noise level must be 0 or more, not {noise}.")


def _at_scale(medium: Any, eps: float, widths: np.ndarray, resolution: Any) -> tuple[Any, Any]:
    if eps <= 0:
        raise InputError(f"eps must be positive, not {eps}.")
    if resolution is None:
        per_period, least = _DEFAULT_CELLS[len(widths)]
        resolution = [max(least, round(per_period * width / eps)) for width in widths]
    spanned = (
        np.min(resolution) * eps / widths.max()
        if np.size(resolution) != len(widths)
        else np.min(resolution * (eps / widths))
    )
    if spanned < LEAST_CELLS_PER_PERIOD:
        message = (
            f"Only {spanned:.3g} cells span eps = {eps:g}, so the readings show the mesh more than the medium. "
            f"Raise the resolution to {int(np.ceil(LEAST_CELLS_PER_PERIOD * widths.max() / eps))} or more."
        )
        warnings.warn(JhomogWarning("under_resolved", message), stacklevel=3)
    if isinstance(medium, str):
        return re.sub(r"\beps\b", f"({eps!r})", medium), resolution
    return ((lambda *x: medium(*x, eps)) if callable(medium) else medium), resolution
