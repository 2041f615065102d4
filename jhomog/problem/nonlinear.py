"""The parts of the equation that are not linear in u: a function that the user adds to f, and a factor m(u) on A.

The networks take both as they are. The mesh solves only linear equations, so it solves for Kirchhoff's transform,

    U = level + the integral of m from the level to u,

which obeys the equation without the factor. Whatever is still not linear in U is linearized around a given u. That is
good enough for a first guess, and for checking the networks' solution, but not for a fit on the mesh.
"""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jhomog.errors import InputError
from jhomog.numerics.arrays import Array
from jhomog.numerics.grid import Grid
from jhomog.problem.formula import Formula
from jhomog.problem.terms import Parts, Term
from jhomog.problem.unknowns import Scope

Around = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""A function from points (n, d) to u and grad u there."""
_STEPS = np.append(0, np.logspace(-12, 12, 24 * 150))
"""The distances from the level at which the transform is tabulated. They grow by 1.5%, and so suit any unit of u."""
_RANGE = (1e-3, 1e12)
"""The table ends where m leaves this range, as a multiple of its value at the level."""


def flat(value: float, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return u and grad u at the points, for a u that has this value everywhere."""
    return np.full(len(points), value), np.zeros(points.shape)


def with_slope(field: Callable[[np.ndarray], Any], widths: np.ndarray, points: np.ndarray) -> tuple[Any, np.ndarray]:
    """A smooth field and its gradient at the points, by central differences in a domain of these widths."""
    steps = 1e-6 * np.diag(widths)
    return field(points), np.column_stack([(field(points + h) - field(points - h)) / (2 * h.sum()) for h in steps])


@dataclass(frozen=True, eq=False)
class Nonlinear(Term):
    """A term that is added to f, as a JAX `function` of one point (d,), of u and of grad u.

    `parts` linearizes it around the u that `around` gives.
    """

    function: Callable[[Array, Array, Array], Array]
    around: Around
    text = "(a JAX function)"

    def parts(self, points: np.ndarray) -> Parts:
        import jax

        from jhomog.runtime.devices import on_host

        u, slope = self.around(points)
        tangent = jax.vmap(jax.value_and_grad(lambda *arguments: one_number(self.function, *arguments), (1, 2)))
        with on_host(), jax.core.eval_context():
            value, (by_u, by_slope) = jax.device_get(tangent(points, u, slope))
        with np.errstate(invalid="ignore"):
            return Parts(value - by_u * u - np.sum(by_slope * slope, axis=1), -by_u, -by_slope)


def one_number(function: Callable[..., Array], x: Array, u: Array, slope: Array) -> Array:
    """Return the function's value as a scalar with the dtype of u. It may give an integer or an array of one entry."""
    import jax.numpy as jnp

    return jnp.reshape(jnp.asarray(function(x, u, slope), u.dtype), ())


def parse_nonlinear(function: Any, typical: float, interior: np.ndarray) -> Nonlinear:
    """Check the user's function by evaluating it at u = `typical`, and return it as a term."""
    remedy = "Write it with jax.numpy as `lambda x, u, slope: ...`, which gives one number for one point x."
    if not callable(function):
        raise InputError(f"it is a {type(function).__name__}, and no function. {remedy}")
    term = Nonlinear(function, functools.partial(flat, typical))
    try:
        source = term.parts(interior[:: 1 + len(interior) // 50]).source
    except (TypeError, ValueError, IndexError, AttributeError) as error:
        raise InputError(f"the function failed ({str(error).splitlines()[0]}). {remedy}") from error
    if not np.isfinite(source).all():
        raise InputError(
            f"the function or its derivative is not finite at u = {typical:g} and grad u = 0. Make it smooth there."
        )
    return term


@dataclass(frozen=True, eq=False)
class Factor:
    """The factor m(u), as a `formula` whose one coordinate is u. Its transform starts at an experiment's `level`."""

    formula: Formula
    level: float = 0.0
    around: Around | None = None

    def __call__(self, u: np.ndarray) -> np.ndarray:
        return self.formula(np.reshape(u, (-1, 1))).reshape(np.shape(u))

    def with_parameters(self, values: Mapping[str, float]) -> "Factor":
        return replace(self, formula=self.formula.bound(values))

    @functools.cached_property
    def _table(self) -> np.ndarray:
        """Two rows that tabulate u - level and U - level, as far each way as m stays within `_RANGE`."""
        if not 0 < (size := float(self(np.array(self.level)))) < np.inf:
            raise InputError(f"the factor must be above 0, and is {size:g} at the typical value u = {self.level:g}.")
        halves = []
        for nodes in -_STEPS, _STEPS:
            values = self(self.level + nodes)
            count = np.argmin(np.append((values > _RANGE[0] * size) & (values < _RANGE[1] * size), False))
            nodes, values = nodes[:count], values[:count]
            simpson = np.diff(nodes) * (values[:-1] + 4 * self(self.level + (nodes[:-1] + nodes[1:]) / 2) + values[1:])
            halves.append(np.array([nodes, np.append(0, np.cumsum(simpson / 6))]))
        return np.hstack([halves[0][:, :0:-1], halves[1]])

    def _looked_up(self, values: np.ndarray, known: int, wanted: int) -> np.ndarray:
        """Interpolate the table's row `wanted` by cubics, at these values of its row `known`."""
        grid = Grid((self._table[known],), 3)
        return grid.interpolate(self._table[wanted], np.reshape(values, (-1, 1))).reshape(np.shape(values))

    def potential(self, u: np.ndarray) -> np.ndarray:
        """Return Kirchhoff's transform U of these values of u."""
        least, most = self.level + self._table[0, [0, -1]]
        if (beyond := (u < least) | (u > most)).any():
            raise InputError(
                f"the factor must stay above 0, but it does not between u = {self.level:g} and u = {u[beyond][0]:g}."
            )
        return self.level + self._looked_up(u - self.level, 0, 1)

    def is_beyond(self, change: np.ndarray) -> np.ndarray:
        """Return where no u has this value of U - level, because m falls to zero before U gets there."""
        return (change < self._table[1, 0]) | (change > self._table[1, -1])

    def inverse(self, change: np.ndarray) -> np.ndarray:
        """Return u - level for values of U - level. Where no such u exists, use the u at which m falls to zero."""
        return self._looked_up(np.clip(change, *self._table[1, [0, -1]]), 1, 0)

    def tangent(self, parts: Parts, points: np.ndarray) -> Parts:
        """Convert parts that act on u into parts that act on U, linearized around the u that `around` gives."""
        if not parts.acts_on_u:
            return parts
        u, slope = self.around(points) if self.around else flat(self.level, points)
        u = np.clip(u, *(self.level + self._table[0, [1, -2]]))
        columns, m, potential = parts.columns(points), self(u), self.potential(u)
        source, loss, flow = columns[:, 0], columns[:, 1], columns[:, 2:-1]
        step = 1e-6 * (np.abs(u - self.level).max() or 1.0)
        bend = np.sum(flow * slope, axis=1) * (self(u + step) - self(u - step)) / (2 * step * m**2)
        source = source - loss * (u - potential / m) - bend * potential
        return Parts(source, loss / m - bend, None if parts.flow is None else flow / m[:, None])


def parse_factor(given: Any, scope: Scope) -> Factor | None:
    if given is None:
        return None
    if not isinstance(given, str):
        raise InputError('give a formula in u and the parameters, such as "1 + slope * (u - 20)".')
    if "u" in scope.unknowns:
        raise InputError("u is the solution here, so no parameter may have that name.")
    formula = Formula.parse(given, ["u"], {name: each.guess for name, each in scope.unknowns.items() if not each.kind})
    if formula.is_constant:
        raise InputError("it does not depend on u, so it is a part of A. Drop it.")
    scope.used.update(name for name, _ in formula.parameters)
    return Factor(formula)
