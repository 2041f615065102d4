"""Readings from a known fine-scale medium."""

import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jhomog.errors import InputError, JhomogWarning, located, whole_number
from jhomog.numerics.arrays import finite_number, generator, real_array, rms, tensor_points
from jhomog.prediction.forward import solve_for
from jhomog.prediction.solution import readings_of
from jhomog.problem.named_sensors import NamedSensors
from jhomog.problem.problem import Problem, restated

LEAST_CELLS_PER_PERIOD = 10
"""The fewest cells across eps that raise no `under_resolved` warning."""
_DEFAULT_CELLS = {1: (256, 100_000), 2: (32, 256), 3: (12, 32)}
"""The default number of cells across eps, and the fewest cells along an axis, by the dimension."""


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
    r"""Make synthetic readings from a known fine-scale medium, for every experiment of a problem.

    The equation is solved with the medium's own A, grains included, and Gaussian noise is added at the sensors:

    $$
    y_i = u(x_i) + \eta \, \operatorname{rms}(u) \, z_i, \qquad z_i \sim N(0, 1).
    $$

    Here η is `noise`, and rms(u) is the root mean square of the experiment's exact readings. Each kind of named sensor
    has its own root mean square. A stated offset is added afterwards.

    Args:
        problem: The domain and the experiments. Each of its parameters takes the value of its guess.
        medium: The coefficient, in any form that `solve` takes. With `eps`, a formula may use the name eps, and a
            callable gets it as its last argument.
        sensors: The points (n, d) at which u is read. A whole number n stands for a grid with the points i / (n + 1) of
            the way along each axis, less those outside the domain. Named sensors may be given as an `Experiment` takes
            them, and in time their readings are a table (time, sensor).
        eps: The size of the grains, in the units of the coordinates. It sets the default resolution.
        noise: The standard deviation of the noise, as a share of the root mean square of the exact readings.
        seed: A whole number or a JAX key, which fixes the noise.
        resolution: The number of cells along each axis of the mesh.
        times: For a problem with a storage, the times at which every sensor is read. The default is each experiment's
            own times.

    Returns:
        A copy of the problem in which the synthetic readings replace any earlier ones.

    Warns:
        JhomogWarning: `under_resolved`, if fewer than 10 cells span eps, or if a second mesh suggests that u or the
            readings are off by more than 1% of their variation.

    Examples:
        The G-limit of this medium is 1/2, so the readings lie close to u0 = x (1 - x).

        >>> import jhomog
        >>> rod = jhomog.Problem((0, 1), jhomog.Experiment(source=1))
        >>> made = jhomog.synthesize(rod, "1 / (2 + cos(2*pi*x/eps))", eps=0.01, sensors=4, resolution=2000)
        >>> made
        Problem(x in [0, 1]; scalar coefficient; readings [4])
        >>> made.experiments[0].readings.round(3).tolist()
        [0.16, 0.24, 0.24, 0.16]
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
    """Add Gaussian noise, whose standard deviation is `noise` times the root mean square of the exact readings."""
    _check_noise(noise)
    return exact + noise * rms(exact) * random.normal(size=len(exact))


def _check_noise(noise: float) -> None:
    if finite_number("noise", noise) < 0:
        raise InputError(f"the noise level must be 0 or more, not {noise}.")


def _at_scale(medium: Any, eps: float, widths: np.ndarray, resolution: Any) -> tuple[Any, Any]:
    """Put eps into the medium, and return it with the resolution. Warn if too few cells span eps."""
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
