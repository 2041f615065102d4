"""A known coefficient, as the forward solvers take it: a number, a formula, a callable or an array of cells."""

import contextlib
import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from jhomog.errors import InputError
from jhomog.geometry.box import Box, describe
from jhomog.numerics.arrays import Array, in_blocks, is_traced, namespace, real_array
from jhomog.problem.coefficient import CoefficientForm
from jhomog.problem.functions import PythonFunction, as_function
from jhomog.problem.zones import Region, Zones


@dataclass(frozen=True, eq=False)
class Medium:
    """A known A, as a function of points (n, d).

    Its values have the shape (n,) if A is scalar, (n, d) if diagonal, and (n, d, d) if full. If A was given as an
    array, `cells` is the number of its cells along each axis.
    """

    function: Callable[[np.ndarray], np.ndarray]
    cells: tuple[int, ...] | None = None
    smooth: bool = False
    """Whether A is known to have no fine features that could lie unseen between the points of a mesh."""
    regions: tuple[Region, ...] = ()
    """The regions at whose edges A may jump."""
    traced: bool = False
    """Whether JAX is tracing the values, so that Python cannot check them."""

    @classmethod
    def of(cls, given: Any, domain: Box) -> "Medium":
        d = domain.dimension
        if callable(given):
            traced = gives_tracers(given, domain.midpoints(2))
            return cls(lambda points: tensor_values(given, points, d, traced), traced=traced)
        if traced := is_traced(given):
            values = sys.modules["jax"].numpy.asarray(given) * 1.0
            if not values.ndim:
                return cls(lambda points: values * np.ones(len(points), values.dtype), smooth=True, traced=True)
        elif isinstance(given, str) or not (values := real_array("the coefficient", given)).ndim:
            function = as_function(given, domain.names)
            return cls(function, smooth=function.is_constant, regions=() if function.is_constant else (function,))
        if values.ndim < d or values.shape[d:] not in ((), (d,), (d, d)) or not values.size:
            raise InputError(
                f"the array has shape {values.shape}, but the domain is {d}D. Give one axis for each coordinate, "
                f"with x first, and then none (scalar), ({d},) (diagonal) or ({d}, {d}) (full)."
            )
        cells = np.array(values.shape[:d])

        def lookup(points: np.ndarray) -> np.ndarray:
            index = np.clip(((points - domain.lower) / domain.widths * cells).astype(int), 0, cells - 1)
            return values[tuple(index.T)]

        return cls(lookup, values.shape[:d], traced=traced)

    @classmethod
    def of_field(cls, structure: CoefficientForm, components: Callable[[np.ndarray], np.ndarray]) -> "Medium":
        """Build the medium from a function that gives the components of A, as a fit or a set of zones does."""
        grid = getattr(components, "grid", None)

        def function(points: np.ndarray) -> np.ndarray:
            return structure.natural(structure.bounded(structure.entries(in_blocks(components, points))))

        return cls(function, smooth=True, regions=grid.regions if isinstance(grid, Zones) else ())

    def __call__(self, points: np.ndarray) -> np.ndarray:
        values = self.function(points)
        return values if self.traced else positive_definite(values, lambda row: describe(points[row]))


def gives_tracers(function: Callable[..., Any], arguments: np.ndarray) -> bool:
    """Return whether a callable closes over values that JAX is tracing. One that fails on arrays counts as untraced."""
    with contextlib.suppress(TypeError, ValueError), np.errstate(all="ignore"):
        return "jax" in sys.modules and is_traced(function(*arguments.T))
    return False


def diagonals_of(values: np.ndarray) -> np.ndarray:
    """The diagonal entries of a medium's values, as (n, d), or as (n, 1) for a scalar."""
    return np.diagonal(values, axis1=1, axis2=2) if values.ndim == 3 else values.reshape(len(values), -1)


def as_tensors(values: np.ndarray, dimension: int) -> np.ndarray:
    """A medium's values as (n, d, d)."""
    return values if values.ndim == 3 else values.reshape(len(values), -1, 1) * np.eye(dimension)[None]


def tensor_values(function: Callable[..., Any], arguments: np.ndarray, dimension: int, traced: bool = False) -> Array:
    """Evaluate a callable on each row of arguments. It may give a number, a diagonal or a matrix, also as lists."""
    count, d = len(arguments), dimension

    def stacked(value: Any) -> Any:
        if not isinstance(value, list | tuple):
            return value
        parts = [stacked(part) for part in value]
        xp = namespace(*parts)
        return xp.stack(
            [xp.broadcast_to(p, (count,)) if xp.ndim(p) == 0 else p for p in map(xp.asarray, parts)], axis=1
        )

    if traced:
        values = stacked(function(*arguments.T)) * 1.0
    else:
        values = PythonFunction(lambda *x: stacked(function(*x)) if np.ndim(x[0]) else function(*x)).raw(arguments)
    if values.shape == (count, 1):
        return values[:, 0]
    for shape in ((), (d,), (d, d)):
        if values.shape in (shape, (count, *shape)):
            return namespace(values).broadcast_to(values, (count, *shape))
        if values.shape == (*shape, count):
            return namespace(values).moveaxis(values, -1, 0)
    raise InputError(
        f"the coefficient has shape {values.shape} at {count} points. Give (n,), (n, {d}) or (n, {d}, {d})."
    )


def positive_definite(values: np.ndarray, place: Callable[[int], str]) -> np.ndarray:
    flat = values.reshape(len(values), -1)
    checks = [("is not finite", lambda: np.isfinite(flat).all(axis=1))]
    if values.ndim == 3:
        skew = np.abs(values - values.swapaxes(1, 2))
        checks.append(("is not symmetric", lambda: skew.max(axis=(1, 2)) <= 1e-6 * np.abs(flat).max(axis=1)))
        checks.append(("is not positive definite", lambda: np.linalg.eigvalsh(values)[:, 0] > 0))
    else:
        checks.append(("is negative or zero", lambda: (flat > 0).all(axis=1)))
    for fault, check in checks:
        if not (good := check()).all():
            raise InputError(
                f"the coefficient {fault} at {place(int(np.argmin(good)))}. It must be finite and positive."
            )
    return values
