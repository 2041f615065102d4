"""Small array helpers. Code that takes its functions from `namespace` runs on NumPy and under JAX alike."""

import importlib
import sys
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jhomog.errors import InputError, whole_number

Array = Any
"""A NumPy or a JAX array."""


def namespace(*values: Any) -> Any:
    """Return `jax.numpy` if JAX traces any of the values, or else NumPy, which compiles nothing and keeps float64."""
    jax = sys.modules.get("jax")
    if jax is not None and any(isinstance(value, jax.core.Tracer) for value in values):
        return jax.numpy
    return np


def scipy_for(xp: Any) -> Any:
    """Return SciPy, or JAX's version of it if the namespace `xp` is `jax.numpy`."""
    return importlib.import_module("scipy" if xp is np else "jax.scipy")


def is_traced(tree: Any) -> bool:
    """Return whether JAX is tracing the value, or anything in a list or another tree of values."""
    jax = sys.modules.get("jax")
    return jax is not None and namespace(*jax.tree.leaves(tree)) is not np


def refuse_tracers(what: str, values: Any) -> None:
    if is_traced(values):
        raise InputError(
            f"JAX is tracing {what}, and this step needs the numbers on the host. Call it outside jit, vmap and grad. "
            "To train over traced readings, use jhomog.trainer(problem).train(state, readings=...)."
        )


def real_array(what: str, values: Any) -> np.ndarray:
    """Return a float64 copy, or raise an InputError that names `what` if the values are not real numbers."""
    try:
        if np.iscomplexobj(values):
            raise TypeError
        return np.array(values, dtype=float)
    except (TypeError, ValueError, OverflowError):
        refuse_tracers(what, values)
        raise InputError(f"{what} must be real numbers in a rectangular array.") from None


def finite_number(what: str, value: Any) -> float:
    try:
        if not isinstance(value, bool | str) and np.ndim(value) == 0 and np.isfinite(float(value)):
            return float(value)
    except (TypeError, ValueError, OverflowError):
        pass
    refuse_tracers(what, value)
    raise InputError(f"{what} must be a finite number, not {str(value)[:60]!r}.")


def counts_along_axes(what: str, given: Any, dimension: int) -> list[int]:
    """Return a whole number for each axis. The user may have given one for all the axes, or one for each."""
    counts = list(given) if isinstance(given, list | tuple) or np.ndim(given) else [given]
    if len(counts) not in (1, dimension):
        raise InputError(f"{what} has {len(counts)} numbers. Give one, or one for each of the {dimension} axes.")
    return [whole_number(what, count) for count in counts] * (dimension // len(counts))


def tensor_points(axes: Sequence[np.ndarray]) -> np.ndarray:
    """Return every combination of the axes' values as a row, with the last axis running fastest."""
    if not axes:
        return np.zeros((1, 0))
    return np.stack([grid.ravel() for grid in np.meshgrid(*axes, indexing="ij")], axis=-1)


def in_blocks(function: Callable[[Array], Array], points: Array, size: int = 20_000) -> Array:
    """Apply `function` to the rows of `points` a block at a time, which limits the size of its temporary arrays."""
    if namespace(points) is not np or len(points) <= size:
        return function(points)
    parts = [function(points[start : start + size]) for start in range(0, len(points), size)]
    return namespace(*parts).concatenate(parts)


def rms(values: Array) -> Array:
    """Return the root mean square, which is a float unless it is traced."""
    xp = namespace(values)
    size = xp.sqrt(xp.mean(xp.square(values)))
    return float(size) if xp is np else size


def row_norms(rows: Array) -> Array:
    """Return the Euclidean norms along the last axis. The norm of a row of zeros gets the gradient 0 instead of NaN."""
    xp = namespace(rows)
    squares = xp.einsum("...k,...k->...", rows, rows)
    return xp.sqrt(xp.where(squares == 0, 1, squares)) * (squares != 0)


def positive(values: Array) -> Array:
    """Raise the values to a tiny positive floor, so that their roots and reciprocals have finite derivatives."""
    xp = namespace(values)
    return xp.maximum(values, xp.finfo(xp.result_type(values)).tiny ** 0.4)


def generator(key: Any) -> np.random.Generator:
    """Return a NumPy generator that is seeded with a whole number or a JAX key."""
    return np.random.default_rng(seed_number(key))


def seed_number(key: Any) -> int:
    """Return the whole number that stands for a seed or a JAX key."""
    refuse_tracers("the seed", key)
    high, low = map(int, key_words(key))
    return high << 32 | low


def key_words(key: Any) -> Array:
    """Return the two 32-bit words of a seed or a JAX key. Seed n and `jax.random.key(n)` give the same words."""
    jax = sys.modules.get("jax")
    if jax is not None and isinstance(key, jax.Array) and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key):
        words = jax.random.key_data(key)
        key = words if key.ndim or len(words) == 2 else jax.random.bits(key, (2,), np.uint32)
    xp = namespace(key)
    value = xp.asarray(key)
    if value.shape == (2,) and value.dtype == np.uint32:
        return value
    if value.shape == () and value.dtype.kind in "iu":
        if jax is not None and xp is not np:
            return jax.random.key_data(jax.random.key(value, impl="threefry2x32"))
        if value >= 0:
            return np.array([int(value) >> 32, int(value) & 0xFFFFFFFF], dtype=np.uint32)
    raise InputError(
        f"the seed must be a whole number from 0 to 2^64 - 1 or one JAX key, not {key!r}. For many keys, use jax.vmap."
    )


def clipped(values: Array) -> Array:
    """Clip extreme values, so that a failed sensor cannot set a scale or a starting value.

    The bulk of the values is what remains without the lowest and the highest tenth. A value may lie beyond the bulk by
    three times its width.
    """
    xp = namespace(values)
    if len(values) < 5:
        return values
    ordered, skipped = xp.sort(values), max(1, len(values) // 10)
    low, high = ordered[skipped], ordered[-1 - skipped]
    return xp.where(high > low, xp.clip(values, low - 3 * (high - low), high + 3 * (high - low)), values)


def distinct_rows(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct rows in the order in which they first appear, and the index of every row among them."""
    codes = np.zeros(len(points), dtype=int)
    for column in points.T:  # This is many times faster than np.unique over rows.
        values, own = np.unique(column, return_inverse=True)
        _, first, codes = np.unique(codes * len(values) + own, return_index=True, return_inverse=True)
    return points[np.sort(first)], np.argsort(np.argsort(first))[codes]
