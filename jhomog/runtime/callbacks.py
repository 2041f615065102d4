"""Solvers that run on the host, as functions that JAX can trace."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jhomog.numerics.arrays import Array
from jhomog.runtime.threads import single_blas_thread


def host_call(function: Callable[..., Any], shapes: list[tuple[int, ...]], *arrays: Array) -> list[Array]:
    """Call a function of float64 NumPy arrays, which returns arrays of these shapes. A batch takes one call each."""
    dtype = jax.numpy.result_type(float, *arrays)

    def call(*values: Any) -> list[np.ndarray]:
        with single_blas_thread():
            return [np.asarray(each, dtype) for each in function(*(np.asarray(each, float) for each in values))]

    results = [jax.ShapeDtypeStruct(shape, dtype) for shape in shapes]
    return jax.pure_callback(call, results, *arrays, vmap_method="sequential")


def least_energy_call(
    solve: Callable[[np.ndarray, bool], list[np.ndarray]],
    shapes: list[tuple[int, ...]],
    change: Callable[[Array, Array], Array],
    coefficient: Array,
) -> Array:
    """An effective tensor, which JAX can differentiate once by the coefficient, in either mode.

    The tensor is a least energy, so a change of the minimizer does not change it to first order. Its derivative
    therefore follows from the minimizer alone, without a further solve.

    Args:
        solve: From the coefficient to [tensor], or if its second argument is true to [tensor, fields].
        shapes: Those of the tensor and of the fields.
        change: From the fields and a change of the coefficient to the change of the tensor.
    """

    @jax.custom_jvp
    def tensor(values: Array) -> Array:
        return host_call(lambda each: solve(each, False), shapes[:1], values)[0]

    @tensor.defjvp
    def with_change(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        result, fields = host_call(lambda each: solve(each, True), shapes, *primals)
        with jax.default_matmul_precision("highest"):
            return result, change(fields, *tangents)

    return tensor(jax.numpy.asarray(coefficient, jax.numpy.result_type(float, coefficient)))
