"""A steady forward solve for a coefficient that JAX is tracing. The host does the work, in float64, behind callbacks.

Let a result L depend on u and on the flows. The flow through a value face is s' (K u - f), where s is that face's share
of each node. With the adjoint z that solves K' z = dL/du on the free nodes, the gradient by A at a quadrature point is

    dL/dA = weight grad(s - z) grad(u)'.
"""

import jax
import numpy as np

from jhomog.errors import InputError
from jhomog.fem.elements import Elements
from jhomog.fem.expansion import Expansion, Operators, Solved
from jhomog.fem.inverses import inverter
from jhomog.geometry.box import describe
from jhomog.numerics.arrays import Array
from jhomog.problem.medium import positive_definite
from jhomog.problem.problem import Problem
from jhomog.runtime.callbacks import host_call


def solve_traced(problem: Problem, mesh: Elements, coefficient: Array) -> tuple[Array, dict[str, Array]]:
    """Return u at the nodes and the flows, for A at the quadrature points.

    If the problem fixes u only up to a constant, u is given a mean of zero.
    """
    (setup,) = problem.setups
    if setup.is_transient or problem.contacts or setup.factor:
        what = "a storage" if setup.is_transient else "a factor" if setup.factor else "contacts"
        raise InputError(f"JAX is tracing the coefficient, and a problem with {what} can only be solved on the host.")
    expansion = Expansion.of(mesh, setup, None, 0.0)
    system, names = expansion.system, list({**expansion.system.inflows, **expansion.system.held})

    def solved(values: np.ndarray) -> Solved:
        stiffness = mesh.stiffness(positive_definite(values, lambda row: describe(mesh.points[row])))
        invert = inverter(mesh, problem, system, True, values)
        return expansion.solve(Operators(system, values, stiffness, invert=invert))

    def forward(values: np.ndarray) -> list[np.ndarray]:
        found = solved(values)
        nodal, flows = found.at()[:, 0], found.flows()
        return [nodal + (-mesh.mean(nodal) if setup.has_free_level else system.level), np.array([*flows.values()])]

    def backward(values: np.ndarray, by_nodes: np.ndarray, by_flows: np.ndarray) -> list[np.ndarray]:
        found, amounts = solved(values), dict(zip(names, by_flows, strict=True))
        shares = sum((amounts[name] * each for name, each in system.held.items()), np.zeros(len(by_nodes)))
        loads = by_nodes - setup.has_free_level * mesh.shares * by_nodes.sum()
        loads -= sum(amounts[name] * each.matrix.sum(axis=0) for name, each in system.inflows.items())
        lifted = found.operators.adjoint.solve(0.0, -loads[:, None], shares[:, None])  # This is s - z.
        first, second = (np.hstack([each @ nodal for each in mesh.gradients]) for nodal in (lifted, found.at()))
        products = mesh.weights.reshape(-1, 1, 1) * first[:, :, None] * second[:, None, :]
        if values.ndim == 3:
            return [(products + products.swapaxes(1, 2)) / 2]
        return [np.einsum("qaa->qa" if values.ndim == 2 else "qaa->q", products)]

    @jax.custom_vjp
    def solution(values: Array) -> list[Array]:
        return host_call(forward, [(mesh.grid.size,), (len(names),)], values)

    solution.defvjp(
        lambda values: (solution(values), values),
        lambda values, slopes: tuple(host_call(backward, [values.shape], values, *slopes)),
    )
    nodal, flows = solution(coefficient)
    return nodal, dict(zip(names, flows, strict=True))
