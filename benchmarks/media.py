"""The paper's four examples, with the errors that it claims and the readings for each eps and number of sensors."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

import jhomog
from benchmarks.workspace import Workspace, with_noise
from jhomog.numerics.arrays import tensor_points


@dataclass(frozen=True)
class Example:
    """One of the paper's examples, with the settings at which it is studied.

    `stated` maps (quantity, noise level) to the error that the paper claims, in its words and as an upper bound.
    `cells` is the number of cells along each axis in the fine-scale solve.
    """

    name: str
    section: str
    stated: dict[tuple[str, float], tuple[str, float]]
    powers: tuple[int, ...] = (3, 4, 5, 6, 7)
    """The powers p of the grain sizes eps = 2^-p. The last is the paper's main case."""
    counts: tuple[int, ...] = (20, 40, 80, 320, 160)
    """The numbers of sensors along each axis. The last is the paper's main case."""
    cells: int = 100_000

    @functools.cached_property
    def known(self) -> Any:
        """The example as the package ships it."""
        return getattr(jhomog.examples, self.name)()

    @property
    def domain(self) -> tuple[tuple[float, float], ...]:
        return self.known.problem.domain.bounds

    @property
    def source(self) -> str:
        return str(self.known.problem.experiments[0].source)

    @property
    def form(self) -> dict[str, Any]:
        problem = self.known.problem
        varying = [problem.domain.names[axis] for axis in problem.structure.varying]
        return {"kind": problem.structure.kind, "varies_with": varying}

    def problem(self, points: Any = None, readings: Any = None) -> jhomog.Problem:
        return jhomog.Problem(self.domain, jhomog.Experiment(points, readings, source=self.source), **self.form)

    def sensors(self, count: int) -> np.ndarray:
        return tensor_points([np.linspace(*pair, count + 2)[1:-1] for pair in self.domain])

    @property
    def grid(self) -> np.ndarray:
        """The points at which errors are measured."""
        return tensor_points([np.linspace(*pair, 2001 if len(self.domain) == 1 else 129) for pair in self.domain])

    def readings(self, space: Workspace, power: int, count: int) -> np.ndarray:
        """Return noise-free readings of the fine-scale solution. One cached solve serves every number of sensors."""
        cells = min(self.cells, 2048) if space.quick and len(self.domain) > 1 else self.cells
        degree = 2 if len(self.domain) == 1 else 1

        def compute() -> dict[str, np.ndarray]:
            solution = jhomog.solve(
                self.problem(), lambda *x: self.known.medium(*x, 2.0**-power), resolution=cells, degree=degree
            )
            return {str(each): solution(self.sensors(each)) for each in self.counts}

        return np.array(space.cached(["readings", self.name, power, cells, self.counts], compute)[str(count)])

    def noisy(self, space: Workspace, level: float, draw: int, power: int = 0, count: int = 0) -> jhomog.Problem:
        count = count or self.counts[-1]
        return self.problem(
            self.sensors(count), with_noise(self.readings(space, power or self.powers[-1], count), level, draw)
        )

    def truth(self, space: Workspace) -> tuple[np.ndarray, np.ndarray]:
        """Return the true A* and u0 at the points of `grid`."""

        def compute() -> list[np.ndarray]:
            return [self.known.coefficient(self.grid), self.known.solution(self.grid)]

        coefficient, solution = space.cached(["truth", self.name], compute)
        return np.array(coefficient), np.array(solution)


_E3 = ("O(1e-3)", 1e-2)
EXAMPLES = {
    example.name: example
    for example in (
        Example(
            "locally_periodic",
            "4.1",
            {
                ("A", 0): _E3,
                ("u", 0): ("O(1e-4)", 1e-3),
                ("A", 0.05): ("about 4e-2", 4e-2),
                ("u", 0.05): ("about 1e-2", 1e-2),
            },
        ),
        Example("oscillatory", "4.2", {("A", 0): _E3, ("u", 0): _E3}),
        Example(
            "nonperiodic_2d",
            "4.3",
            {(name, 0): ("under 1e-3", 1e-3) for name in "Au"} | {(name, 0.05): ("under 1e-2", 1e-2) for name in "Au"},
            powers=(3, 5, 7),
            counts=(10, 20, 30, 40),
            cells=8000,
        ),
        Example(
            "ergodic",
            "4.4",
            {("A", 0): _E3, ("u", 0): _E3} | {(name, 0.05): ("under 5e-2", 5e-2) for name in "Au"},
            powers=(4, 6, 8, 10),
        ),
    )
}
