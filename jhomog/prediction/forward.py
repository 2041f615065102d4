"""Solve -div(A grad u) = f for a known or a learned coefficient."""

import functools
import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jhomog.errors import InputError, JhomogWarning, located, one_of, whole_number
from jhomog.fem import assembled, matrix_free
from jhomog.geometry.box import Box
from jhomog.inference.bands import Z95
from jhomog.numerics.arrays import Array
from jhomog.numerics.grid import NodalField
from jhomog.prediction.learned import estimated_values, learned_medium, predicted_spread, specimen_spread
from jhomog.problem.medium import Medium
from jhomog.problem.problem import Problem, experiment_index
from jhomog.results.fields import evaluate
from jhomog.results.restart import Restart
from jhomog.results.result import Result

_MATRIX_FREE_FROM = 500_000


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """u as a function of points: (n, d), (n,) in 1D, or one point. It works under JAX's transformations too."""

    _domain: Box
    _field: NodalField
    _spreads: tuple[Callable[[], NodalField], ...] = ()
    """For a fit: that of u0, and that of a specimen about u0."""

    def __call__(self, points: Any) -> Array:
        return evaluate(self._domain, self._field, points)

    def band(self, points: Any) -> tuple[Array, Array]:
        """The ends of the pointwise 95% band that a fit's uncertainty in A* puts on this prediction."""
        return self._band(points, self._spreads[:1])

    def specimen_band(self, points: Any) -> tuple[Array, Array]:
        """The same for u in a real specimen, whose grains put it off u0. It is `band` if the fit found no grains."""
        return self._band(points, self._spreads)

    def _band(self, points: Any, spreads: tuple[Callable[[], NodalField], ...]) -> tuple[Array, Array]:
        if not spreads:
            raise InputError("only a solution for a Fit has a band. This coefficient was given as exact.")
        centre, variance = self(points), sum(evaluate(self._domain, spread(), points) ** 2 for spread in spreads)
        return centre - Z95 * variance**0.5, centre + Z95 * variance**0.5

    def __repr__(self) -> str:
        return f"Solution({self._domain}; {' x '.join(map(str, self._field.grid.shape))} nodes)"


def solve(
    problem: Problem,
    coefficient: Any,
    *,
    experiment: int = 0,
    resolution: int | Sequence[int] | None = None,
    degree: int | None = None,
    solver: str = "auto",
) -> Solution:
    """Solve one experiment of a problem by finite elements. Its readings, if it has any, are not used.

    Args:
        problem: The box, with the experiment's source, boundary and wells.
        coefficient: A Fit; a number; a formula; a callable of the coordinates that gives a number, a diagonal or a
            matrix; or an array of cell values over the box, with axis 0 along x and then (d,) or (d, d) for a tensor.
        experiment: Which experiment, from 0.
        resolution: The cells along each axis, of a uniform mesh. The default mesh follows the cells of an array, is
            graded toward wells, and grows if it does not resolve the coefficient.
        degree: Of the elements, 1 or 2. The default is 1 with a given resolution, and otherwise 2.
        solver: "assembled", "matrix_free", or "auto", which goes matrix-free from 500,000 cells where it can.

    Raises:
        ConvergenceError: If an iterative solver does not converge.

    >>> import jhomog
    >>> u = jhomog.solve(jhomog.Problem((0, 1), jhomog.Experiment(source=8)), 2.0)
    >>> round(float(u(0.5)), 6)
    0.5
    """
    domain, index = problem.domain, experiment_index(experiment, len(problem.setups))
    one_of("solver", solver, ("auto", "assembled", "matrix_free"))
    if degree not in (None, 1, 2):
        raise InputError(f"the degree must be 1 or 2, not {degree!r}.")
    owner = getattr(coefficient, "__self__", coefficient)  # fit.coefficient stands for its fit.
    fit, restart = (owner, owner.chosen) if isinstance(owner, Result) else (None, owner)
    medium = learned_medium(restart, domain) if isinstance(restart, Restart) else Medium.of(coefficient, domain)
    with located(f"experiment {index}"):
        setup = problem.setups[index].with_values(estimated_values(fit, problem.setups[index], index))
    kinds = (predicted_spread, specimen_spread)
    spreads = tuple(functools.cache(functools.partial(kind, fit, problem, index)) for kind in kinds) if fit else ()
    for warning in fit.warnings if fit else []:
        warnings.warn(
            JhomogWarning(warning.code, f"The fit behind this prediction warned: {warning.message}"), stacklevel=2
        )

    cells = None if resolution is None else _cells(resolution, domain.dimension)
    large = cells is not None and domain.dimension > 1 and math.prod(cells) >= _MATRIX_FREE_FROM and not medium.cells
    if solver == "matrix_free" or (solver == "auto" and large and degree != 2 and matrix_free.applies(setup, medium)):
        if cells is None or degree == 2:
            raise InputError("the matrix-free solver needs a resolution, and has degree 1.")
        return Solution(domain, matrix_free.solve_matrix_free(setup, medium, cells), spreads)

    sampled = assembled.sample_medium(setup, medium, cells, degree)
    if sampled.unresolved():
        message = "The coefficient varies strongly inside the mesh's cells, so u may be far off. Raise the resolution."
        warnings.warn(JhomogWarning("under_resolved", message), stacklevel=2)
    return Solution(domain, assembled.solve_assembled(setup, sampled.mesh, sampled.values), spreads)


def _cells(resolution: Any, dimension: int) -> list[int]:
    counts = list(resolution) if np.ndim(resolution) else [resolution]
    if len(counts) not in (1, dimension):
        raise InputError(
            f"the resolution has {len(counts)} numbers. Give one, or one for each of the {dimension} axes."
        )
    return [whole_number("the resolution", count) for count in counts] * (dimension // len(counts))
