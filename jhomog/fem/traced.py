"""A steady forward solve for a coefficient that JAX is tracing.

The product with the matrix is written in JAX, and its inverse is the host's solver behind a callback. JAX then
differentiates the equation K(A) u = f itself, so a gradient costs one adjoint solve.
"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from jhomog.errors import InputError
from jhomog.fem.elements import Elements
from jhomog.fem.inverses import inverter
from jhomog.fem.system import System
from jhomog.geometry.box import describe
from jhomog.numerics.arrays import Array
from jhomog.problem.medium import positive_definite
from jhomog.problem.problem import Problem
from jhomog.runtime.callbacks import host_call


def solve_traced(problem: Problem, mesh: Elements, coefficient: Array) -> tuple[Array, dict[str, Array]]:
    """u at the nodes and the flows, for A at the quadrature points. With a free level, u has a mean of zero."""
    (setup,) = problem.setups
    if setup.is_transient or problem.contacts:
        what = "a storage" if setup.is_transient else "contacts"
        raise InputError(f"JAX is tracing the coefficient, and a problem with {what} can only be solved on the host.")
    system, weights = System.of(mesh, setup), mesh.weights.reshape(-1, 1).astype(coefficient.dtype)
    gradients, free = [each.tocoo() for each in mesh.gradients], np.flatnonzero(system.free)

    def apply(nodal: Array) -> Array:
        slopes = jnp.stack([_times(each, nodal) for each in gradients], axis=1)
        if coefficient.ndim == 3:
            fluxes = weights * jnp.sum(coefficient * slopes[:, None, :], axis=2)
        else:
            fluxes = weights * coefficient.reshape(len(slopes), -1) * slopes
        divergence = sum(_times(each.T, flux) for each, flux in zip(gradients, fluxes.T, strict=True))
        return divergence + _times(system.exchange.tocoo(), nodal)

    def inverse(values: np.ndarray, right: np.ndarray) -> list[np.ndarray]:
        matrix = mesh.stiffness(positive_definite(values, lambda row: describe(mesh.points[row]))) + system.exchange
        return [inverter(mesh, problem, system.free, True, values)(matrix[free][:, free])(right[:, None]).ravel()]

    given = jnp.asarray(system.values, coefficient.dtype)
    inner = jax.lax.custom_linear_solve(
        lambda values: apply(jnp.zeros_like(given).at[free].set(values))[free],
        (system.load.astype(given.dtype) - apply(given))[free],
        lambda _, right: host_call(inverse, [right.shape], coefficient, right)[0],
        symmetric=True,
    )
    nodal: Array = given.at[free].set(inner)
    with jax.default_matmul_precision("highest"):
        level = -mesh.mean(nodal) if setup.has_free_level else system.level
        return nodal + level, system.flows(nodal, apply(nodal) - system.load)


def _times(matrix: sparse.coo_array, vector: Array) -> Array:
    return jax.ops.segment_sum(matrix.data.astype(vector.dtype) * vector[matrix.col], matrix.row, matrix.shape[0])
