"""Learned fields with their bands and their random draws. A fit has these methods, and so has a traced posterior."""

import functools
import sys
from typing import Any

from jhomog.errors import whole_number
from jhomog.inference.bands import Z95, SolutionError, Uncertainty
from jhomog.numerics.arrays import Array, generator, in_blocks, is_traced, key_words, namespace
from jhomog.numerics.grid import NodalField
from jhomog.problem.problem import experiment_index
from jhomog.results.fields import evaluate, rows_of
from jhomog.results.restart import Restart


class FieldsWithBands:
    """A subclass provides the fields as its `chosen` restart, and their `uncertainty`."""

    uncertainty: Uncertainty

    @property
    def chosen(self) -> Restart:
        raise NotImplementedError

    def coefficient(self, points: Any) -> Array:
        """A* at the points: (n,) if scalar, (n, d) if diagonal, (n, d, d) if full."""
        return self.chosen.coefficient(points)

    def solution(self, points: Any, experiment: int = 0, t: Any = None) -> Array:
        """u0 at the points. It has the stated boundary values, and no offset.

        In time, `t` is one time, one for each point, or many for one point. The default is the last reading's.
        """
        return self.chosen.solution(points, experiment, t)

    def coefficient_band(self, points: Any) -> tuple[Array, Array]:
        """The lower and upper ends of the pointwise 95% band of each entry of A*."""
        lower, upper = (self._shaped(functools.partial(self._entries, z=z), points) for z in (-Z95, Z95))
        return lower, upper

    def solution_band(self, points: Any, experiment: int = 0, t: Any = None) -> tuple[Array, Array]:
        """The lower and upper ends of the pointwise 95% band of u0."""
        error, centre = self._error(experiment), self.solution(points, experiment, t)
        spread = NodalField(self.uncertainty.grid_of(error), error.spread)
        half = Z95 * abs(evaluate(self.chosen.domain, spread, points, t, self.chosen.duration(experiment)))
        return centre - half, centre + half

    def sample(self, points: Any, count: int, seed: Any = 0, experiment: int = 0, t: Any = None) -> tuple[Array, Array]:
        """`count` joint draws of (A*, u0) from the posterior, along a new first axis.

        The same seed and count give the same draws at any points, so they can be evaluated piece by piece.
        """
        uncertainty, chosen, error = self.uncertainty, self.chosen, self._error(experiment)
        places, single = rows_of(chosen.domain, points, t, chosen.duration(experiment))
        rows = places[:, : chosen.domain.dimension]
        draws = _standard_normal(seed, (whole_number("count", count), uncertainty.root.shape[-1])).T
        change = uncertainty.grid.interpolate(uncertainty.root @ draws, rows).transpose(2, 0, 1)
        structure = chosen.structure
        coefficients = structure.natural(structure.bounded(structure.entries(chosen.components(rows)[None] + change)))
        change = uncertainty.grid_of(error).interpolate(error.modes @ (error.mixing @ draws), places).T
        solutions = in_blocks(chosen.solutions[experiment], places)[None] + change
        return (coefficients[:, 0], solutions[:, 0]) if single else (coefficients, solutions)

    def _error(self, experiment: int) -> SolutionError:
        return self.uncertainty.solutions[experiment_index(experiment, len(self.uncertainty.solutions))]

    def _shaped(self, entries: Any, points: Any) -> Array:
        return evaluate(self.chosen.domain, lambda x: self.chosen.structure.natural(entries(x)), points)

    def _entries(self, rows: Array, z: float) -> Array:
        """The entries of A*, moved by z standard deviations."""
        structure = self.chosen.structure
        entries = structure.entries(self.chosen.components(rows))
        move = z * self.uncertainty.at(self.uncertainty.spread, rows)
        xp = namespace(rows, move)
        moved = [entries[:, k] * xp.exp(move[:, k]) for k in range(structure.diagonals)]
        for k, (i, j) in enumerate(structure.pairs, start=structure.diagonals):
            moved.append(entries[:, k] + move[:, k] * xp.sqrt(entries[:, i]) * xp.sqrt(entries[:, j]))
        return structure.bounded(xp.stack(moved, axis=1))


def _standard_normal(seed: Any, shape: tuple[int, int]) -> Array:
    if is_traced(seed):
        random = sys.modules["jax"].random
        return random.normal(random.wrap_key_data(key_words(seed), impl="threefry2x32"), shape)
    return generator(seed).normal(size=shape)
