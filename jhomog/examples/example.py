"""A problem whose answer is known."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from jhomog.numerics.arrays import generator, tensor_points
from jhomog.prediction.forward import solve
from jhomog.prediction.solution import Solution
from jhomog.prediction.synthetic import noisy
from jhomog.problem.problem import Problem, restated
from jhomog.results.fields import evaluate

if TYPE_CHECKING:
    from jhomog.recipes import Recipe


@dataclass(frozen=True, eq=False)
class Example:
    """One of the paper's examples, with its readings and its true fields.

    Attributes:
        medium: The fine-scale coefficient, as a function of the coordinates and then eps. `synthesize` takes it.
        limit: The G-limit, as a function of the coordinates. `solve` takes it.
        eps: The size of the grains in the medium from which the readings come.
        settings: The example's row of the paper's Table 1, as the arguments of `recipes.paper`.
    """

    medium: Callable[..., np.ndarray]
    limit: Callable[..., np.ndarray]
    eps: float
    settings: dict[str, Any]
    _statement: Problem
    _sensors: int
    _noise: float
    _seed: Any
    _stored: Callable[[], np.ndarray] | None = None
    """Reads exact readings that would take too long to compute."""

    @functools.cached_property
    def problem(self) -> Problem:
        """The problem to fit, with readings of the fine-scale solution at equally spaced points."""
        statement = self._statement
        points = tensor_points([axis[1:-1] for axis in statement.domain.axes(self._sensors + 2)])
        if self._stored:
            exact = self._stored()
        else:
            exact = solve(statement, lambda x: self.medium(x, self.eps), resolution=100_000, degree=2)(points)
        readings = noisy(exact, self._noise, generator(self._seed))
        return restated(statement, [replace(statement.experiments[0], points=points, readings=readings)])

    @property
    def recipe(self) -> "Recipe":
        """The paper's training at Table 1's settings."""
        from jhomog.recipes import paper

        return paper(**self.settings)

    def coefficient(self, points: Any) -> np.ndarray:
        """Return the true G-limit at points (n, d), in the shape that `Fit.coefficient` gives."""
        domain = self._statement.domain
        domain.rows(points)  # It is NumPy code, so traced points are refused.
        return evaluate(domain, lambda rows: self.limit(*rows.T), points)

    @functools.cached_property
    def solution(self) -> Solution:
        """The true homogenized solution, as a function of points."""
        return solve(self._statement, self.limit)
