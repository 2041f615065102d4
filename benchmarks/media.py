"""The paper's four media and their true G-limits. Nothing that fits imports this."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

import jhomog
from benchmarks.workspace import Workspace, with_noise
from jhomog.arrays import tensor_points

TAU = 2 * np.pi


def _oscillatory(x: np.ndarray, eps: float) -> np.ndarray:
    phase = np.sin(np.pi * np.sqrt(2 / eps) * x) / (2 * eps)
    nodes, weights = np.polynomial.legendre.leggauss(96)
    growth = 1 + np.sin(x)
    terms = (
        w / 2 * (1 + np.sin((y + phase) ** 2) / 2) * np.exp(y * growth)
        for y, w in zip((nodes + 1) / 2, weights, strict=True)
    )
    return np.asarray(sum(terms))


def _random(x: Any, first: Any, second: Any) -> np.ndarray:
    return 3.1 + (x + 1) * np.sin(TAU * first) + np.sin(TAU * second)


@functools.cache
def _ergodic_limit() -> CubicSpline:
    nodes = np.linspace(0, 1, 129)
    return CubicSpline(nodes, jhomog.ergodic_limit(_random, nodes, variables=2, method="quadrature")[0])


@functools.cache
def _stretched_limit() -> CubicSpline:
    """Near height y the cell is eps by eps / (2 y), which stretches the second derivative of the cell problem."""
    nodes = np.linspace(1, 2, 129)
    tensors = jhomog.cell_tensor(
        lambda _, a, b: 1 + 0.9 * np.sin(TAU * a) * np.sin(TAU * b),
        2,
        at=nodes,
        stretch=lambda y: (1, 2 * y),
        resolution=64,
    )
    return CubicSpline(nodes, np.diagonal(tensors, axis1=1, axis2=2))


@dataclass(frozen=True)
class Example:
    """`stated` maps (quantity, noise level) to the paper's claim: its words, and the bound that they mean."""

    name: str
    section: str
    source: str
    medium: Callable[..., np.ndarray]
    limit: Callable[..., np.ndarray]
    table1: dict[str, Any]
    stated: dict[tuple[str, float], tuple[str, float]]
    powers: tuple[int, ...] = (3, 4, 5, 6, 7)
    """eps = 2^-power. The last is the paper's main case."""
    counts: tuple[int, ...] = (20, 40, 80, 320, 160)
    """Sensors along each axis. The last is the paper's main case."""
    domain: tuple[tuple[float, float], ...] = ((0.0, 1.0),)
    cells: int = 100_000
    form: dict[str, Any] = field(default_factory=dict)

    def problem(self, points: Any = None, readings: Any = None) -> jhomog.Problem:
        return jhomog.Problem(self.domain, jhomog.Experiment(points, readings, source=self.source), **self.form)

    def sensors(self, count: int) -> np.ndarray:
        return tensor_points([np.linspace(*pair, count + 2)[1:-1] for pair in self.domain])

    @property
    def grid(self) -> np.ndarray:
        """Where errors are measured."""
        return tensor_points([np.linspace(*pair, 2001 if len(self.domain) == 1 else 129) for pair in self.domain])

    def readings(self, space: Workspace, power: int, count: int) -> np.ndarray:
        """Exact readings of the fine-scale solution. One solve serves every count."""
        cells = min(self.cells, 2048) if space.quick and len(self.domain) > 1 else self.cells
        degree = 2 if len(self.domain) == 1 else 1

        def compute() -> dict[str, np.ndarray]:
            solution = jhomog.solve(
                self.problem(), lambda *x: self.medium(*x, 2.0**-power), resolution=cells, degree=degree
            )
            return {str(each): solution(self.sensors(each)) for each in self.counts}

        return np.array(space.cached(["readings", self.name, power, cells, self.counts], compute)[str(count)])

    def noisy(self, space: Workspace, level: float, draw: int, power: int = 0, count: int = 0) -> jhomog.Problem:
        count = count or self.counts[-1]
        return self.problem(
            self.sensors(count), with_noise(self.readings(space, power or self.powers[-1], count), level, draw)
        )

    def truth(self, space: Workspace) -> tuple[np.ndarray, np.ndarray]:
        """A* and u0 on `grid`."""

        def compute() -> list[np.ndarray]:
            return [self.limit(*self.grid.T), jhomog.solve(self.problem(), self.limit)(self.grid)]

        coefficient, solution = space.cached(["truth", self.name], compute)
        return np.array(coefficient), np.array(solution)


def _settings(
    coefficient: tuple[int, int], solution: tuple[int, int], rate: float, epochs: int, batch: int, points: int
) -> dict[str, Any]:
    sizes = dict(zip(("coefficient_depth", "coefficient_width", "depth", "width"), coefficient + solution, strict=True))
    return {**sizes, "rate": rate, "epochs": epochs, "batch_size": batch, "points": points}


_E3 = ("O(1e-3)", 1e-2)
EXAMPLES = {
    example.name: example
    for example in (
        Example(
            "locally_periodic",
            "4.1",
            "cos(pi*x)",
            lambda x, eps: (1 + x**2) / (2 + np.sin(TAU * x / eps)),
            lambda x: (1 + x**2) / 2,
            _settings((3, 30), (3, 30), 1e-3, 40_000, 64, 190),
            {
                ("A", 0): _E3,
                ("u", 0): ("O(1e-4)", 1e-3),
                ("A", 0.05): ("about 4e-2", 4e-2),
                ("u", 0.05): ("about 1e-2", 1e-2),
            },
        ),
        Example(
            "oscillatory",
            "4.2",
            "3 + sin(x)",
            _oscillatory,
            lambda x: np.expm1(1 + np.sin(x)) / (1 + np.sin(x)),
            _settings((3, 50), (3, 50), 1e-4, 80_000, 64, 190),
            {("A", 0): _E3, ("u", 0): _E3},
        ),
        Example(
            "nonperiodic_2d",
            "4.3",
            "1",
            lambda x, y, eps: 1 + 0.9 * np.sin(TAU * x / eps) * np.sin(TAU * y**2 / eps),
            lambda x, y: _stretched_limit()(y),
            _settings((2, 40), (4, 45), 1e-3, 100_000, 200, 1600),
            {(name, 0): ("under 1e-3", 1e-3) for name in "Au"} | {(name, 0.05): ("under 1e-2", 1e-2) for name in "Au"},
            powers=(3, 5, 7),
            counts=(10, 20, 30, 40),
            domain=((1.0, 2.0), (1.0, 2.0)),
            cells=8000,
            form={"kind": "diagonal", "varies_with": ["y"]},
        ),
        Example(
            "ergodic",
            "4.4",
            "1",
            lambda x, eps: _random(x, 0.5 + x / eps, 0.5 + np.sqrt(2) * x / eps),
            lambda x: _ergodic_limit()(x),
            _settings((2, 10), (3, 30), 1e-3, 60_000, 64, 180),
            {("A", 0): _E3, ("u", 0): _E3} | {(name, 0.05): ("under 5e-2", 5e-2) for name in "Au"},
            powers=(4, 6, 8, 10),
        ),
    )
}
