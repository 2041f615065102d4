"""Families of random problems with known answers, which have grains or the faults of real sensors.

Each family is a function of `draw`, a whole number that seeds the medium, the sensors and the noise.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage, signal

import jhomog
from benchmarks.workspace import with_noise
from jhomog.problem.problem import restated

Field = Callable[..., np.ndarray]


class Trial(NamedTuple):
    """A problem with readings, and its G-limit as a function of the coordinates.

    Where the problem has unknown constants, `constants` has their true values, and `stated` the problem with those.
    `solution` is the true u0 of the first experiment, where it has a closed form.
    """

    problem: jhomog.Problem
    limit: Field
    constants: dict[str, float] | None = None
    stated: jhomog.Problem | None = None
    solution: Field | None = None


def smooth_medium(draw: int, dimension: int, unit: float = 1.0) -> Field:
    """Return a smooth A whose logarithm is a sum of four long waves. It is not a draw from jhomog's prior."""
    random = np.random.default_rng([dimension, draw])
    waves, phases = random.uniform(-7, 7, (4, dimension)) / dimension, random.uniform(0, 2 * np.pi, 4)
    amounts = random.uniform(0.05, 0.35, 4)
    return lambda *x: unit * np.exp(np.cos(np.stack(x, axis=1) @ waves.T + phases) @ amounts)


def driven(dimension: int, **form: Any) -> jhomog.Problem:
    """Return the unit box with an experiment for each axis: a unit inflow at one end and u = 0 at the other.

    The other sides are sealed.
    """
    faces = [{f"{x}_min": {"flux": 1}, f"{x}_max": 0, "default": {"flux": 0}} for x in "xyz"[:dimension]]
    return jhomog.Problem([(0, 1)] * dimension, [jhomog.Experiment(boundary=each) for each in faces], **form)


def heated(dimension: int, **form: Any) -> jhomog.Problem:
    return jhomog.Problem([(0, 1)] * dimension, jhomog.Experiment(source=1), **form)


def _sensors(draw: int, count: int, dimension: int) -> np.ndarray:
    return np.random.default_rng([draw, count]).uniform(size=(count, dimension))


def _read(forward: jhomog.Problem, medium: Any, draw: int, count: int, noise: float, cells: int) -> jhomog.Problem:
    sensors = _sensors(draw, count, forward.domain.dimension)
    return jhomog.synthesize(forward, medium, sensors=sensors, noise=noise, seed=draw, resolution=cells)


def _with(problem: jhomog.Problem, **changes: Any) -> jhomog.Problem:
    return restated(problem, [replace(problem.experiments[0], **changes)])


def smooth(draw: int, dimension: int) -> Trial:
    limit, noise = smooth_medium(draw, dimension, 10.0 ** (draw % 10 - 6)), (0.01, 0.03, 0.05)[draw % 3]
    count, cells = (120, 4000) if dimension == 1 else (500, 200)
    return Trial(_read(heated(dimension), limit, draw, count, noise, cells), limit)


def grains_1d(draw: int, grains: int) -> Trial:
    """Draw equal grains that have at random 0.4 or 1.6 times the mean resistivity.

    There are 40 sensors. Their noise is 0.1%, or 0.3% if `grains` is 0.
    """
    limit, cells = smooth_medium(draw, 1), 10_000
    phases = np.random.default_rng([draw, grains]).choice([0.4, 1.6], grains) if grains else np.ones(1)
    medium = limit((np.arange(cells) + 0.5) / cells) / np.repeat(phases, cells // len(phases))
    return Trial(_read(driven(1), medium, draw, 40, 0.001 if grains else 0.003, cells), limit)


def uneven_grains(draw: int) -> Trial:
    """Draw 1,000 grains of random lengths, and read 40 sensors with 0.1% noise.

    Their resistivities are that of the G-limit times log-normal factors with a mean of 1.
    """
    random, limit, x = np.random.default_rng([draw, 8]), smooth_medium(draw, 1), (np.arange(20_000) + 0.5) / 20_000
    resistivities = np.exp(0.8 * random.normal(size=1000) - 0.8**2 / 2)
    medium = limit(x) / resistivities[np.searchsorted(np.sort(random.uniform(size=999)), x)]
    return Trial(_read(driven(1), medium, draw, 40, 0.001, len(x)), limit)


def noisy_2d(draw: int, proportional: bool) -> Trial:
    """Draw 60 sensors whose noise is 30% of the readings' standard deviation, or if `proportional` 5% of each one."""
    limit = smooth_medium(draw, 2)
    exact = _read(heated(2), limit, draw, 60, 0.0, 200)
    readings = exact.setups[0].readings
    noise = 0.05 * readings if proportional else 0.3 * readings.std()
    return Trial(_with(exact, readings=readings + noise * np.random.default_rng([draw, 9]).normal(size=60)), limit)


def read_on_faces(draw: int, has_lens: bool) -> Trial:
    """Draw a square whose only sensors are 15 along each face, with 0.3%, 1% or 3% noise.

    Odd draws have one experiment and three such faces, and even draws have two and four. A lens is an ellipse with a
    soft or a steep edge, somewhere in the middle of a weaker smooth medium. Its A is 3 to 20 times as high or as low.
    """
    random, background = np.random.default_rng([draw, 12]), smooth_medium(draw, 2)
    centre, radii = random.uniform(0.3, 0.7, 2), random.uniform(0.1, 0.22, 2)
    contrast, steepness = random.choice([-1, 1]) * random.uniform(1, 3), random.choice([1, 3])
    weakening = random.uniform(0, 0.5)

    def with_lens(*x: np.ndarray) -> np.ndarray:
        squares = np.sum(((np.stack(x, axis=1) - centre) / radii) ** 2, axis=1)
        return background(*x) ** weakening * np.exp(contrast * np.exp(-(squares**steepness)))

    along = (np.arange(15) + 0.5) / 15
    faces = [np.insert(along[:, None], axis, side, axis=1) for axis, side in ((1, 0), (0, 0), (1, 1), (0, 1))]
    forward, sensors = restated(driven(2), driven(2).experiments[: 2 - draw % 2]), np.vstack(faces[: 4 - draw % 2])
    limit, noise = with_lens if has_lens else background, (0.003, 0.01, 0.03)[draw % 3]
    return Trial(jhomog.synthesize(forward, limit, sensors=sensors, noise=noise, seed=draw, resolution=200), limit)


def _gaussian_field(draw: int, cells: int, dimension: int, eps: float) -> np.ndarray:
    """Return white noise that is smoothed over the length eps / 2 and scaled to a variance of 1."""
    white = np.random.default_rng([draw, cells]).normal(size=(cells,) * dimension)
    field = ndimage.gaussian_filter(white, eps * cells / 2, mode="wrap")
    return field / np.sqrt(np.mean(field**2))


def grains_2d(draw: int, eps: float, two_phase: bool = False) -> Trial:
    """Draw the medium A*(x) exp(0.8 Z) for a Gaussian field Z, or A*(x) exp(0.8 sign Z) if `two_phase` is set.

    By Dykhne's duality the G-limit of both is A*. Each of the two experiments has 150 sensors.
    """
    limit, cells = smooth_medium(draw, 2), max(256, round(3 / eps))
    field = _gaussian_field(draw, cells, 2, eps)
    medium = limit(*driven(2).domain.midpoints(cells).T).reshape(field.shape)
    medium = medium * np.exp(0.8 * (np.sign(field) if two_phase else field))
    return Trial(_read(driven(2), medium, draw, 150, 0.001, cells), limit)


def grains_tensor(draw: int) -> Trial:
    """Draw the grains of `grains_2d` with eps = 1/64, and halve the coordinate y. A_yy is then a quarter of A_xx."""
    scalar, cells = smooth_medium(draw, 1), 256
    field = _gaussian_field(draw, cells, 2, 1 / 64)
    box, shape = [(0, 1), (0, 0.5)], np.array([1.0, 0.25])

    def limit(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return scalar(x)[:, None] * shape

    forward = jhomog.Problem(box, driven(2).experiments, kind="diagonal", varies_with=["x"])
    medium = limit(*forward.domain.midpoints(cells).T).reshape(cells, cells, 2) * np.exp(0.8 * field)[..., None]
    sensors = _sensors(draw, 150, 2) * [1, 0.5]
    return Trial(jhomog.synthesize(forward, medium, sensors=sensors, noise=0.001, seed=draw, resolution=cells), limit)


def grains_3d(draw: int) -> Trial:
    """Draw grains exp(0.8 Z) in 3D, for a Gaussian field Z with eps = 1/12.

    By Landau and Matheron's formula their G-limit is exp(0.8^2 / 6), so the medium is divided by that.
    """
    scalar, cells = smooth_medium(draw, 1), 36
    field = _gaussian_field(draw, cells, 3, 1 / 12)
    medium = scalar(driven(3).domain.midpoints(cells)[:, 2]).reshape(field.shape) * np.exp(0.8 * field - 0.8**2 / 6)
    return Trial(_read(driven(3, varies_with=["z"]), medium, draw, 100, 0.001, cells), lambda x, y, z: scalar(z))


def periodic(draw: int) -> Trial:
    """Draw a periodic medium with 60 to 300 periods, of a random phase and amplitude. The readings have no noise."""
    random, limit = np.random.default_rng([draw, 1]), smooth_medium(draw, 1)
    periods, phase, depth = 60 * 5 ** random.uniform(), random.uniform(0, 2 * np.pi), random.uniform(0.3, 0.9)

    def medium(x: np.ndarray) -> np.ndarray:
        return limit(x) / (1 + depth * np.sin(2 * np.pi * periods * x + phase))

    return Trial(_read(heated(1), medium, draw, 100, 0.0, 30_000), limit)


def repeats(draw: int) -> Trial:
    """Draw 15 sensors that each have a fixed error of about 1%, and read each 6 times with 0.1% noise."""
    limit = smooth_medium(draw, 1)
    once = _read(driven(1), limit, draw, 15, 0.01, 4000)
    points, readings = (np.repeat(part, 6, axis=0) for part in (once.setups[0].points, once.setups[0].readings))
    return Trial(_with(once, points=points, readings=with_noise(readings, 0.001, 1000 + draw)), limit)


def outliers(draw: int, count: int = 2) -> Trial:
    """Draw 40 sensors with 0.5% noise, of which `count` are off by 20 to 60 times that."""
    limit, random = smooth_medium(draw, 1), np.random.default_rng([draw, 2])
    sound = _read(driven(1), limit, draw, 40, 0.005, 4000)
    readings = sound.setups[0].readings.copy()
    sizes = random.choice([-1, 1], count) * random.uniform(0.1, 0.3, count) * np.sqrt(np.mean(readings**2))
    readings[random.choice(40, count, replace=False)] += sizes
    return Trial(_with(sound, readings=readings), limit)


def _constant(draw: int, count: int, noise: float) -> Trial:
    value = np.exp(np.random.default_rng([draw, 3]).normal(0, 0.4))
    forward = jhomog.Problem((0, 1), jhomog.Experiment(boundary={"x_min": {"flux": 1}, "x_max": 0}), varies_with=[])
    sensors = (np.arange(count) + 0.5) / count
    problem = jhomog.synthesize(forward, value, sensors=sensors, noise=noise, seed=draw, resolution=10)
    return Trial(problem, lambda x: np.full(len(x), value))


def rounding(draw: int) -> Trial:
    """Draw a constant A, and 4 to 11 evenly spaced sensors whose only error is rounding to two decimals."""
    problem, limit, *_ = _constant(draw, 4 + draw % 8, 0.0)
    return Trial(_with(problem, readings=problem.setups[0].readings.round(2)), limit)


def few_sensors(draw: int) -> Trial:
    """Draw 3 to 8 sensors with 1% noise that is not stated. A is constant in even draws, and varies in odd ones."""
    count = 3 + draw // 2 % 6
    if draw % 2 == 0:
        return _constant(draw, count, 0.01)
    limit = smooth_medium(draw, 1)
    return Trial(_read(driven(1), limit, draw, count, 0.01, 4000), limit)


def layers(draw: int) -> Trial:
    """Draw three or four layers with a contrast of 50, and 60 evenly spaced sensors with 0.1% noise.

    Odd draws state that noise in the problem.
    """
    random, count = np.random.default_rng([draw, 4]), 3 + draw // 2 % 2
    widths = random.uniform(0.4, 1, count)
    ends = np.cumsum(widths / widths.sum())[:-1].round(3)
    values = random.permutation([1.0, 50.0, *50 ** random.uniform(size=count - 2)])

    def limit(x: np.ndarray) -> np.ndarray:
        return values[np.searchsorted(ends, x)]

    cells = limit((np.arange(1000) + 0.5) / 1000)
    problem = jhomog.synthesize(driven(1), cells, sensors=60, noise=0.001, seed=draw, resolution=1000)
    noise = 0.001 * np.sqrt(np.mean(problem.setups[0].readings ** 2))
    return Trial(_with(problem, noise=noise if draw % 2 else None), limit)


def fin(draw: int) -> Trial:
    """Draw a fin with an unknown loss, and 30 sensors with 0.3% noise. A varies only in odd draws."""
    loss, limit = float(np.exp(np.random.default_rng([draw, 5]).uniform(0, 2.5))), smooth_medium(draw, 1)
    limit = limit if draw % 2 else lambda x: np.ones(len(x))
    known = jhomog.Experiment(boundary={"x_min": {"flux": 1}, "x_max": {"flux": 0}}, exchange={"h": loss, "ambient": 0})
    stated = _read(jhomog.Problem((0, 1), known, varies_with=None if draw % 2 else []), limit, draw, 30, 0.003, 2000)
    return Trial(_with(stated, exchange={"h": "unknown", "ambient": 0}), limit, {"exchange.h": loss}, stated)


def flux_meter(draw: int) -> Trial:
    """Draw a rod with u stated at both ends, 20 sensors of u and two flux meters. Only the meters fix A's scale."""
    limit, random = smooth_medium(draw, 1, 10.0 ** (draw % 5 - 2)), np.random.default_rng([draw, 24])
    sensors: dict[str, Any] = {f"T{k}": at for k, at in enumerate(_sensors(draw, 20, 1))}
    meters: dict[str, Any] = {"q_in": {"inflow": "x_min"}, "q": {"at": [random.uniform()], "flux": "x"}}
    forward = jhomog.Problem((0, 1), jhomog.Experiment(boundary={"x_min": 1, "x_max": 0}))
    exact = jhomog.synthesize(forward, limit, sensors=sensors | meters).experiments[0].readings
    noise = np.append(np.full(20, 0.002), 0.02 * exact[-2:])
    sensors |= {name: meter | {"noise": own} for (name, meter), own in zip(meters.items(), noise[-2:], strict=True)}
    return Trial(_with(forward, points=sensors, readings=exact + noise * random.normal(size=22)), limit)


def unknown_flow(draw: int) -> Trial:
    """Draw a rod with an unknown advection, and two experiments that each have 30 sensors with 0.3% noise.

    A varies only in odd draws.
    """
    flow, limit = np.random.default_rng([draw, 25]).uniform(-5, 5), smooth_medium(draw, 1)
    limit = limit if draw % 2 else lambda x: np.ones(len(x))
    drives: list[Any] = [{"source": 1, "boundary": 0}, {"boundary": {"x_min": 1, "x_max": 0}}]
    experiments = [jhomog.Experiment(advection=flow, **each) for each in drives]
    forward = jhomog.Problem((0, 1), experiments, varies_with=None if draw % 2 else [])
    stated = _read(forward, limit, draw, 30, 0.003, 2000)
    unknown = restated(stated, [replace(each, advection="unknown") for each in stated.experiments])
    return Trial(unknown, limit, {"advection[0]": flow, "advection[1]": flow}, stated)


def zoned_wall(draw: int) -> Trial:
    """Draw the medium of `layers`. Half of the draws state the layers as zones, and the others only their number."""
    (problem, limit, *_), x = layers(draw), (np.arange(1000) + 0.5) / 1000
    ends = (np.flatnonzero(np.diff(limit(x))) + 1) / 1000
    values = {f"layer_{k}": value for k, value in enumerate(limit(np.append(ends, 1) - 1e-4))}
    zones = [{"name": name, "where": f"x < {end}"} for name, end in zip(values, [*ends, 2], strict=True)]
    if draw // 4 % 2:
        return Trial(restated(problem, zones=zones), limit, values)
    interfaces = {f"interface_{k}": end for k, end in enumerate(ends)}
    return Trial(restated(problem, layers=len(values)), limit, values | interfaces, restated(problem, zones=zones))


def shape(draw: int) -> Trial:
    """Draw in turn a disc, a plate with a hole, an L shape and a tube in r and z, with 150 sensors and 1% noise."""
    circle = {"circle": {"centre": [0.5, 0.5], "radius": 0.2 if draw % 4 else 0.5}}
    corner = [[0, 0], [1, 0], [1, 0.5], [0.5, 0.5], [0.5, 1], [0, 1]]
    domains = circle, {"x": [0, 1], "y": [0, 1], "holes": [circle]}, {"polygon": corner}, {"r": [0.2, 1], "z": [0, 1]}
    forward, limit = jhomog.Problem(domains[draw % 4], jhomog.Experiment(source=1, boundary=0)), smooth_medium(draw, 2)
    sensors = _sensors(draw, 400, 2)
    sensors = sensors[forward.domain.holds(sensors)][:150]
    return Trial(jhomog.synthesize(forward, limit, sensors=sensors, noise=0.01, seed=draw), limit)


def logs(draw: int, drifting: bool) -> Trial:
    """Draw in turn a heated bar with 5 thermocouples, and a pumping test with 2 or 3 piezometers.

    Each sensor has 200 readings with 1% noise, and A and the storage are unknown constants. If `drifting` is set, each
    sensor also drifts by 2%, with a correlation time of 3% to 100% of its log.
    """
    random = np.random.default_rng([draw, 6])
    value, storage = np.exp(random.normal(0, 0.4, 2))
    if draw % 2:
        domain, sensors, times = (
            {"r": [0, 1], "open": True},
            [0.1, 0.3, 0.9][draw // 8 % 2 :],
            np.geomspace(0.01, 10, 200),
        )
        times = np.linspace(0.05, 10, 200) if draw // 16 % 2 else times
        experiment = jhomog.Experiment(wells=[{"at": [0], "rate": 1}])
    else:
        domain, sensors, times = {"x": [0, 1]}, [0, 0.2, 0.4, 0.6, 0.8], np.linspace(0.005, 1, 200)
        experiment = jhomog.Experiment(boundary={"x_min": {"flux": 1}, "x_max": 0})
    forward = jhomog.Problem(domain, experiment, varies_with=[], storage=storage)
    stated = jhomog.synthesize(forward, value, sensors=sensors, times=times, resolution=256)
    readings, memory = stated.setups[0].readings, np.exp(-1 / (200 * (0.03, 0.1, 0.3, 1.0)[draw // 2 % 4]))
    steps = random.normal(size=(len(sensors), 200)) * np.append(1, np.full(199, np.sqrt(1 - memory**2)))
    drift = 0.02 * np.sqrt(np.mean(readings**2)) * signal.lfilter([1], [1, -memory], steps).ravel()
    problem = restated(_with(stated, readings=with_noise(readings, 0.01, draw) + drifting * drift), storage="unknown")
    return Trial(problem, lambda x: np.full(len(x), value), {"storage": storage}, stated)


FAMILIES: dict[str, tuple[Callable[[int], Trial], int]] = {
    "smooth, 1D": (functools.partial(smooth, dimension=1), 60),
    "smooth, 2D": (functools.partial(smooth, dimension=2), 6),
    "30% noise, 2D": (functools.partial(noisy_2d, proportional=False), 12),
    "proportional noise, 2D": (functools.partial(noisy_2d, proportional=True), 12),
    "sensors on the faces, a lens": (functools.partial(read_on_faces, has_lens=True), 24),
    "the same without the lens": (functools.partial(read_on_faces, has_lens=False), 12),
    "100 grains, 1D": (functools.partial(grains_1d, grains=100), 24),
    "1,000 grains, 1D": (functools.partial(grains_1d, grains=1000), 24),
    "10,000 grains, 1D": (functools.partial(grains_1d, grains=10_000), 72),
    "1,000 uneven grains, 1D": (uneven_grains, 24),
    "no grains, 1D": (functools.partial(grains_1d, grains=0), 24),
    "grains of 1/32, 2D": (functools.partial(grains_2d, eps=1 / 32), 16),
    "grains of 1/128, 2D": (functools.partial(grains_2d, eps=1 / 128), 8),
    "two phases of 1/64, 2D": (functools.partial(grains_2d, eps=1 / 64, two_phase=True), 4),
    "tensor grains, 2D": (grains_tensor, 8),
    "grains of 1/12, 3D": (grains_3d, 8),
    "periodic grains, no noise": (periodic, 24),
    "repeats": (repeats, 24),
    "outliers": (outliers, 24),
    "the same without outliers": (functools.partial(outliers, count=0), 24),
    "rounding": (rounding, 48),
    "3 to 8 sensors": (few_sensors, 48),
    "layers": (layers, 24),
    "parameters": (fin, 40),
    "flux meters": (flux_meter, 24),
    "an unknown flow": (unknown_flow, 24),
    "zones": (zoned_wall, 48),
    "shapes": (shape, 12),
    "logs, independent errors": (functools.partial(logs, drifting=False), 48),
    "logs, drifting errors": (functools.partial(logs, drifting=True), 96),
}
"""For each family's name, the function that makes a trial from a draw's number, and the number of draws."""
