"""Loops and branches that are plain Python for NumPy arrays, and JAX's own under a trace.

Code that is written with these and with `namespace` runs on the host without compiling, and also goes under `jax.jit`.
Under a trace, what a loop carries and what the two sides of a branch return must be arrays whose shapes do not change.
"""

import sys
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from jhomog.numerics.arrays import Array, is_traced, namespace

Carry = TypeVar("Carry")

_DIFFERENCE = 1e-6
"""The step of the finite differences that are taken on the host. It suits arguments that are logarithms."""


def branch(condition: Array, if_true: Callable[[], Carry], if_false: Callable[[], Carry]) -> Carry:
    """Call one of two functions."""
    if is_traced(condition):
        return sys.modules["jax"].lax.cond(condition, if_true, if_false)
    return if_true() if condition else if_false()


def loop_while(xp: Any, condition: Callable[[Carry], Array], body: Callable[[Carry], Carry], carry: Carry) -> Carry:
    """Apply `body` for as long as `condition` holds. `xp` is the namespace of the arrays that they use."""
    if xp is not np:
        return sys.modules["jax"].lax.while_loop(condition, body, _typed(carry))
    while condition(carry):
        carry = body(carry)
    return carry


def scan(xp: Any, body: Callable[..., tuple[Carry, Array]], carry: Carry, *columns: Array) -> tuple[Carry, Array]:
    """Call `body(carry, *row)` for each row of the columns, and return the last carry and the stacked outputs.

    `body` returns the next carry and one output. A gradient recomputes each step instead of storing its intermediate
    values, which saves memory.
    """
    if xp is not np:
        jax = sys.modules["jax"]
        return jax.lax.scan(
            jax.checkpoint(lambda carry, row: body(carry, *row), prevent_cse=False), _typed(carry), columns
        )
    outputs = []
    for row in zip(*columns, strict=True):
        carry, output = body(carry, *row)
        outputs.append(output)
    return carry, np.array(outputs)


def _typed(carry: Carry) -> Carry:
    """Give every leaf of the carry a definite dtype. Otherwise a Python number in it makes JAX trace the body twice."""
    jax = sys.modules["jax"]
    return jax.tree.map(lambda leaf: jax.numpy.asarray(leaf, jax.numpy.result_type(leaf)), carry)


def with_row(array: Array, index: Array, row: Array) -> Array:
    """Return a copy of the array with one row replaced."""
    xp = namespace(array, index, row)
    if xp is not np:
        return xp.asarray(array).at[index].set(row)
    array = np.array(array)
    array[index] = row
    return array


def worth_keeping(mask: Array) -> Array:
    """Return an index of the entries that the mask selects, or of all entries under a trace, where shapes are fixed."""
    return slice(None) if is_traced(mask) else np.flatnonzero(mask)


def jacobian(function: Callable[[Array], Array], at: Array, value: Array, wanted: Array) -> Array:
    """Return the transposed Jacobian, with one row for each entry of `at`. `value` must be `function(at)`.

    On the host the rows are forward differences, and those that are not `wanted` are left at zero.
    """
    if is_traced((at, value)):
        return sys.modules["jax"].jacfwd(function)(at).T
    rows = np.zeros((len(at), len(value)))
    for k in np.flatnonzero(wanted):
        rows[k] = (function(at + _DIFFERENCE * (np.arange(len(at)) == k)) - value) / _DIFFERENCE
    return rows


def following_peak(function: Callable[[Array], Array], peak: Array) -> Array:
    """Return `peak`, the position of the maximum of a traced function, in a form that JAX can differentiate.

    The derivative is with respect to whatever else the function depends on, by the implicit function theorem.
    """
    jax = sys.modules["jax"]
    slope, change = jax.linearize(jax.grad(function), peak)
    curvature = held_constant(jax.vmap(change)(np.eye(len(peak), dtype=peak.dtype)))
    return peak - jax.numpy.linalg.solve(curvature, slope - held_constant(slope))


def held_constant(values: Carry) -> Carry:
    """Return the same values, with no gradient passing through them."""
    return sys.modules["jax"].lax.stop_gradient(values) if is_traced(values) else values
