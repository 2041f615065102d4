"""Fit media that are unlike the paper's, with the default settings."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

import jhomog
from benchmarks.workspace import Row, Workspace, relative_error
from jhomog import Experiment, Problem
from jhomog.numerics.arrays import rms


@dataclass(frozen=True)
class Case:
    """A fine-scale `medium` from which the readings are made, with its G-limit `limit`.

    `sensors` is the number of sensors. They lie at random places if `scattered` is set, and otherwise on a grid.
    """

    problem: Problem
    medium: Any
    limit: Callable[..., np.ndarray]
    sensors: int
    scattered: bool = False
    resolution: int | None = None

    def readings(self, noise: float, draw: int = 0) -> Problem:
        domain = self.problem.domain
        unit = np.random.default_rng(draw).uniform(-1, 1, (self.sensors, domain.dimension))
        sensors = domain.from_unit(unit) if self.scattered else self.sensors
        return jhomog.synthesize(
            self.problem, self.medium, sensors=sensors, noise=noise, seed=draw, resolution=self.resolution
        )


def _steel_share(x: np.ndarray) -> np.ndarray:
    return 0.2 + 30 * x


def _bump(x: np.ndarray) -> np.ndarray:
    return 1 + 2 * np.exp(-(((x - 0.3) / 0.08) ** 2))


def _wave(x: np.ndarray) -> np.ndarray:
    return np.exp(0.6 * np.sin(7 * x))


def _hill(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return 1 + 0.5 * x + 1.5 * np.exp(-((x - 0.4) ** 2 + (y - 0.6) ** 2) / 0.05)


def _ramp(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
    return 1 + x + 0.5 * y * z


def _layered(limit: Callable[..., np.ndarray]) -> Callable[..., np.ndarray]:
    """Return a medium of thin layers whose G-limit, the harmonic mean, is `limit`."""
    return lambda x: limit(x) / (1 + 0.6 * np.cos(2 * np.pi * 500 * x))


_NORMAL = np.array([np.cos(np.pi / 6), np.sin(np.pi / 6)])


def _strength(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return 1 + 0.5 * x + 0.3 * np.sin(2.5 * y)


def _tilted(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return _strength(x, y) * (1 + 0.8 * np.sin(2 * np.pi * 64 * (_NORMAL[0] * x + _NORMAL[1] * y)))


def _tilted_limit(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return the G-limit of `_tilted`. It is `_strength` times 0.6 across the layers, and times 1 along them."""
    return _strength(x, y)[:, None, None] * (np.eye(2) - 0.4 * np.outer(_NORMAL, _NORMAL))


_SQUARE = [(0, 1), (0, 1)]
_DRIVES = [
    Experiment(source=10),
    Experiment(source="40*sin(2*pi*x)", boundary="x - 0.5"),
    Experiment(source="40*sin(2*pi*y)", boundary="y - 0.5"),
]
CASES = {
    "graded laminate, SI units": Case(
        Problem((0, 0.02), Experiment(source=2e6)),
        lambda x: np.where(x / 1e-4 % 1 < _steel_share(x), 15.0, 1.4),
        lambda x: 1 / (_steel_share(x) / 15 + (1 - _steel_share(x)) / 1.4),
        160,
    ),
    "local bump": Case(Problem((0, 1), Experiment(source=1)), _layered(_bump), _bump, 160),
    "random sensors": Case(
        Problem((0, 1), Experiment(source="5*cos(4*x)")), _layered(_wave), _wave, 120, scattered=True
    ),
    "scalar A(x, y)": Case(Problem(_SQUARE, Experiment(source=10)), _hill, _hill, 900, scattered=True),
    "3D box": Case(Problem([(0, 1)] * 3, Experiment(source=10, boundary="x")), _ramp, _ramp, 800, scattered=True),
    "tilted laminate, 3 experiments": Case(
        Problem(_SQUARE, _DRIVES, kind="full"), _tilted, _tilted_limit, 600, True, 2048
    ),
    "tilted laminate, 1 experiment": Case(
        Problem(_SQUARE, _DRIVES[0], kind="full"), _tilted, _tilted_limit, 600, True, 2048
    ),
}


def measure(name: str, noise: float) -> Row:
    case = CASES[name]
    problem = case.readings(noise)
    grid = problem.domain.midpoints((400, 40, 12)[problem.domain.dimension - 1])
    default, truth = jhomog.fit(problem), case.limit(*grid.T)
    networks, mesh = (
        default if default.method == each else jhomog.fit(problem, method=each) for each in ("pinn", "fem")
    )
    lower, upper = mesh.coefficient_band(grid)
    return {
        "medium": name,
        "noise": f"{noise:.0%}",
        "default": default.method,
        "error, networks": relative_error(networks.coefficient(grid), truth),
        "error, mesh": relative_error(mesh.coefficient(grid), truth),
        "gap": rms(networks.coefficient(grid) - mesh.coefficient(grid)) / rms((upper - lower) / 2),
        "warnings": " ".join(warning.code for warning in default.warnings) or "none",
        "the networks' warnings": " ".join(warning.code for warning in networks.warnings) or "none",
    }


def run(space: Workspace) -> None:
    jobs = [(name, noise) for name in CASES for noise in (0.0, 0.01) if noise or "tilted" not in name]
    space.publish(
        "own_media",
        [space.cached(["own", *job], functools.partial(measure, *job)) for job in jobs[: 6 if space.quick else None]],
    )
