"""Wrappers that let JAX trace solvers which run on the host."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jhomog.numerics.arrays import Array
from jhomog.runtime.threads import single_blas_thread


def host_call(function: Callable[..., Any], shapes: list[tuple[int, ...]], *arrays: Array) -> list[Array]:
    """Call a function of float64 NumPy arrays from JAX. It must return arrays of these `shapes`.

    Under `jax.vmap`, the function is called once for each member of the batch.
    """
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
    """Return an effective tensor, which JAX can differentiate once by the coefficient, in forward or reverse mode.

    The tensor is the minimum of an energy, so a change of the minimizer does not change it to first order. Its
    derivative therefore follows from the minimizing fields alone, without a further solve.

    Args:
        solve: A function of the coefficient and a flag. It returns [tensor], or [tensor, fields] if the flag is true.
        shapes: The shapes of the tensor and of the fields.
        change: A function of the fields and of a change of the coefficient. It returns the change of the tensor.
        coefficient: The values of the coefficient.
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
