"""The learned fields with their bands and random draws, as methods that a fit and a traced posterior share."""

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
    """The methods that evaluate the fields. A subclass provides the `chosen` restart and its `uncertainty`."""

    uncertainty: Uncertainty

    @property
    def chosen(self) -> Restart:
        raise NotImplementedError

    def coefficient(self, points: Any) -> Array:
        """Evaluate the learned G-limit `A*` at some points.

        Args:
            points: The points, as (n, d), as (n,) in 1D, or as one point (d,).

        Returns:
            The values of `A*`, as (n,) for a scalar, (n, d) for a diagonal and (n, d, d) for a full tensor. For one
                point the first axis is dropped.
        """
        return self.chosen.coefficient(points)

    def solution(self, points: Any, experiment: int = 0, t: Any = None) -> Array:
        """Evaluate the homogenized solution u0 of one experiment at some points.

        The solution has the stated boundary values, and does not include any offset of the readings.

        Args:
            points: The points, as (n, d), as (n,) in 1D, or as one point (d,).
            experiment: The index of the experiment, counted from 0.
            t: For an experiment in time, one time, one time for each point, or many times for one point. The default is
                the time of the last reading.

        Returns:
            The values of u0, as (n,). One point at one time gives a single number.
        """
        return self.chosen.solution(points, experiment, t)

    def coefficient_band(self, points: Any) -> tuple[Array, Array]:
        r"""Return the pointwise 95% band of each entry of `A*`.

        Let s be the posterior standard deviation of log A_ii for a diagonal entry, and that of A_ij / √(A_ii A_jj) for
        any other entry. The ends of the bands are then

        $$
        A_{ii} \, e^{\pm 1.96 \, s} \qquad \text{and} \qquad A_{ij} \pm 1.96 \, s \sqrt{A_{ii} A_{jj}}.
        $$

        They are kept within any bounds on A that the problem states.

        Args:
            points: The points, as (n, d), as (n,) in 1D, or as one point (d,).

        Returns:
            The lower and the upper end of the band, each in the shape that `coefficient` returns.
        """
        lower, upper = (self._shaped(functools.partial(self._entries, z=z), points) for z in (-Z95, Z95))
        return lower, upper

    def solution_band(self, points: Any, experiment: int = 0, t: Any = None) -> tuple[Array, Array]:
        """Return the pointwise 95% band of u0, which reaches 1.96 posterior standard deviations to either side.

        Args:
            points: The points, as (n, d), as (n,) in 1D, or as one point (d,).
            experiment: The index of the experiment, counted from 0.
            t: The time or times, as in `solution`.

        Returns:
            The lower and the upper end of the band, each in the shape that `solution` returns.
        """
        error, centre = self._error(experiment), self.solution(points, experiment, t)
        deviation = NodalField(self.uncertainty.grid_of(error), error.spread)
        half = Z95 * abs(evaluate(self.chosen.domain, deviation, points, t, self.chosen.duration(experiment)))
        return centre - half, centre + half

    def sample(self, points: Any, count: int, seed: Any = 0, experiment: int = 0, t: Any = None) -> tuple[Array, Array]:
        """Draw `A*` and u0 jointly from the posterior.

        A band holds at each point by itself, whereas a draw is a whole field. Use draws for the uncertainty of a
        quantity that depends on several points, such as a mean. The same seed and count give the same fields at any
        points, so the draws can be evaluated piece by piece.

        Args:
            points: The points, as (n, d), as (n,) in 1D, or as one point (d,).
            count: The number of draws.
            seed: A whole number or a JAX key, which fixes the draws.
            experiment: The index of the experiment whose u0 is drawn, counted from 0.
            t: The time or times, as in `solution`.

        Returns:
            The draws of `A*` and those of u0. They have the shapes that `coefficient` and `solution` return, with a new
                first axis of length `count`.

        Examples:
            These readings are those of a rod with A = 2.

            >>> import numpy as np
            >>> import jhomog
            >>> x = np.linspace(0.1, 0.9, 9)
            >>> readings = jhomog.Experiment(x, x * (1 - x) / 4, source=1, boundary=0, noise=1e-3)
            >>> fit = jhomog.fit(jhomog.Problem((0, 1), readings, varies_with=[]), method="fem")
            >>> coefficients, solutions = fit.sample([0.25, 0.5, 0.75], count=200, seed=0)
            >>> coefficients.shape, solutions.shape, round(float(coefficients.mean()), 1)
            ((200, 3), (200, 3), 2.0)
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
        """Evaluate a function that gives A's entries as (n, entry), and shape its result like that of `coefficient`."""
        return evaluate(self.chosen.domain, lambda x: self.chosen.structure.natural(entries(x)), points)

    def _entries(self, rows: Array, z: float) -> Array:
        """Return the entries of A* as (n, entry), each moved by z standard deviations."""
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
