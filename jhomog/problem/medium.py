"""A known coefficient, as the forward solvers take it: a number, a formula, a callable or an array of cells."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from jhomog.errors import InputError
from jhomog.geometry.box import Box, describe
from jhomog.numerics.arrays import in_blocks, real_array
from jhomog.problem.coefficient import CoefficientForm
from jhomog.problem.functions import PythonFunction, as_function
from jhomog.problem.zones import Region, Zones


@dataclass(frozen=True, eq=False)
class Medium:
    """A at points (n, d): (n,) if scalar, (n, d) if diagonal, (n, d, d) if full. `cells` counts an array's cells."""

    function: Callable[[np.ndarray], np.ndarray]
    cells: tuple[int, ...] | None = None
    smooth: bool = False
    """Whether A is known to hide nothing between the points of a mesh."""
    regions: tuple[Region, ...] = ()
    """At whose edges A may jump."""

    @classmethod
    def of(cls, given: Any, domain: Box) -> "Medium":
        d = domain.dimension
        if isinstance(given, str) or (not callable(given) and real_array("the coefficient", given).ndim == 0):
            function = as_function(given, domain.names)
            return cls(function, smooth=function.is_constant, regions=() if function.is_constant else (function,))
        if callable(given):
            return cls(lambda points: tensor_values(given, points, d))
        values = real_array("the coefficient", given)
        if values.ndim < d or values.shape[d:] not in ((), (d,), (d, d)) or not values.size:
            raise InputError(
                f"the array has shape {values.shape}, but the domain is {d}D. Give one axis for each coordinate, "
                f"with x first, and then none (scalar), ({d},) (diagonal) or ({d}, {d}) (full)."
            )
        cells = np.array(values.shape[:d])

        def lookup(points: np.ndarray) -> np.ndarray:
            index = np.clip(((points - domain.lower) / domain.widths * cells).astype(int), 0, cells - 1)
            return values[tuple(index.T)]

        return cls(lookup, values.shape[:d])

    @classmethod
    def of_field(cls, structure: CoefficientForm, components: Callable[[np.ndarray], np.ndarray]) -> "Medium":
        """From the components of a fit, or of zones."""
        grid = getattr(components, "grid", None)

        def function(points: np.ndarray) -> np.ndarray:
            return structure.natural(structure.bounded(structure.entries(in_blocks(components, points))))

        return cls(function, smooth=True, regions=grid.regions if isinstance(grid, Zones) else ())

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return positive_definite(self.function(points), lambda row: describe(points[row]))


def as_tensors(values: np.ndarray, dimension: int) -> np.ndarray:
    """A medium's values as (n, d, d)."""
    return values if values.ndim == 3 else values.reshape(len(values), -1, 1) * np.eye(dimension)[None]


def tensor_values(function: Callable[..., Any], arguments: np.ndarray, dimension: int) -> np.ndarray:
    """A callable's values for rows of arguments. It may give a number, a diagonal or a matrix, also as nested lists."""
    count, d = len(arguments), dimension

    def stacked(value: Any) -> Any:
        if not isinstance(value, list | tuple):
            return value
        parts = [np.asarray(stacked(part)) for part in value]
        return np.stack([np.broadcast_to(p, count) if p.ndim == 0 else p for p in parts], axis=1)

    values = PythonFunction(lambda *x: stacked(function(*x)) if np.ndim(x[0]) else function(*x)).raw(arguments)
    if values.shape == (count, 1):
        return values[:, 0]
    for shape in ((), (d,), (d, d)):
        if values.shape in (shape, (count, *shape)):
            return np.broadcast_to(values, (count, *shape))
        if values.shape == (*shape, count):
            return np.moveaxis(values, -1, 0)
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
