"""Levenberg-Marquardt with geodesic acceleration (Transtrum and Sethna), for one restart.

The rows are the misfit, the equation's residual, and the whitened prior. Each experiment's network touches only its
own rows, so the normal equations are solved by a Schur complement on the coefficient's weights, at a cost linear in
the number of experiments.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve, solve_triangular

from jhomog.arrays import Array
from jhomog.pinn.compiling import storable
from jhomog.pinn.model import Model, Site, Weights
from jhomog.pinn.quadrature import Quadrature
from jhomog.pinn.status import Status

MAX_STEPS = 200
"""The most steps in one call. It sizes the history, so that the count itself can be traced."""


class Objective(NamedTuple):
    """The rows' weights. The first three have an entry for each experiment."""

    quadrature: Quadrature
    misfit_weight: Array
    equation_weight: Array
    nuisance_weight: Array
    whitening: Array
    steps: Array
    tolerance: Array


class Start(NamedTuple):
    """A restart's weights, and where the prior pulls its nodal components and its nuisance parameters."""

    weights: Weights
    components: Array
    nuisance: Array
    damping: Array


class Rows(NamedTuple):
    experiments: Array
    prior: Array


@storable
class State(NamedTuple):
    weights: Weights
    damping: Array
    history: Array
    step: Array
    status: Array


@functools.partial(jax.jit, static_argnums=0)  # Traced once for its three uses.
def _imbalance(model: Model, coefficient: Array, solution: Array, nuisance: Array, site: Site) -> jax.Array:
    return model.relative_imbalance(*model.bind(coefficient, solution), nuisance, site)


def _over_sites(function: Callable[..., Array]) -> Callable[..., Array]:
    return jax.vmap(jax.vmap(function, (None, None, None, 0)), (None, 0, 0, 0))


def _over_grid(function: Callable[..., Array]) -> Callable[..., Array]:
    return jax.vmap(jax.vmap(function, (None, 0)), (0, None))


def _assemble(objective: Objective, start: Start, nuisance: Array, imbalance: Array, free: Array, nodal: Array) -> Rows:
    quadrature = objective.quadrature
    unknowns = jnp.concatenate([free, nuisance, jnp.ones_like(free[:, :1])], axis=1)
    blocks = [
        objective.equation_weight[:, None] * jnp.einsum("erp,ep->er", quadrature.tests, imbalance),
        objective.misfit_weight[:, None] * jnp.einsum("erp,ep->er", quadrature.readings, unknowns),
        objective.nuisance_weight * (nuisance - start.nuisance),
    ]
    return Rows(jnp.concatenate(blocks, axis=1), objective.whitening @ (nodal.T.ravel() - start.components))


def rows(model: Model, objective: Objective, start: Start, weights: Weights) -> Rows:
    quadrature = objective.quadrature
    imbalance = _over_sites(lambda *arguments: _imbalance(model, *arguments))(*weights, quadrature.sites)
    free = _over_grid(model.free_part)(weights.solution, quadrature.points)
    nodal = jax.vmap(model.components, (None, 0))(weights.coefficient, quadrature.nodes)
    return _assemble(objective, start, weights.nuisance, imbalance, free, nodal)


def _linearize(model: Model, objective: Objective, start: Start, weights: Weights) -> tuple[Rows, Array, Array, Array]:
    """The rows, and three Jacobians: each experiment's by its own weights; the equation's and the prior's by A's."""
    quadrature = objective.quadrature
    per_site = jax.value_and_grad(lambda *arguments: _imbalance(model, *arguments), (0, 1, 2))
    imbalance, (by_coefficient, *by_own) = _over_sites(per_site)(*weights, quadrature.sites)
    free, by_solution = _over_grid(jax.value_and_grad(model.free_part))(weights.solution, quadrature.points)
    per_node = jax.jacrev(lambda *arguments: (model.components(*arguments),) * 2, has_aux=True)
    by_node, nodal = jax.vmap(per_node, (None, 0))(weights.coefficient, quadrature.nodes)

    tests = objective.equation_weight[:, None, None] * quadrature.tests
    readings = objective.misfit_weight[:, None, None] * quadrature.readings
    count, size = free.shape[1], weights.nuisance.shape[1]
    pull = objective.nuisance_weight[:, :, None] * jnp.eye(size, dtype=free.dtype)[None]
    blocks = [
        tests @ jnp.concatenate(by_own, axis=2),
        jnp.concatenate([readings[:, :, :count] @ by_solution, readings[:, :, count:-1]], axis=2),
        jnp.pad(pull, [(0, 0), (0, 0), (weights.solution.shape[1], 0)]),
    ]
    prior = objective.whitening @ jnp.swapaxes(by_node, 0, 1).reshape(-1, len(weights.coefficient))
    values = _assemble(objective, start, weights.nuisance, imbalance, free, nodal)
    return values, jnp.concatenate(blocks, axis=1), tests @ by_coefficient, prior


def _each(function: Callable[..., Array], *stacks: Array) -> Array:
    """`function` for one experiment after another."""
    if len(stacks[0]) == 1:
        return function(*(stack[0] for stack in stacks))[None]
    return jax.lax.map(lambda parts: function(*parts), stacks)


def _solver(own: Array, shared: Array, prior: Array, damping: Array, split: int) -> Callable[[Rows], Weights]:
    """The map from rows r to the step -(J'J + damping)^-1 J' r.

    On the CPU a batched LAPACK call holds one thread of XLA's pool while it waits for the others, so two at once can
    deadlock. Every call here therefore depends on the one before, and experiments go in turn.
    """
    equations = shared.shape[1]
    forward = functools.partial(solve_triangular, lower=True)

    def factor(matrix: Array) -> Array:
        return jnp.linalg.cholesky(matrix + damping * jnp.eye(len(matrix), dtype=matrix.dtype), symmetrize_input=False)

    lower = _each(factor, jnp.einsum("erp,erq->epq", own, own))
    coupling = _each(forward, lower, jnp.einsum("erp,erq->epq", own[:, :equations], shared))
    gram = jnp.einsum("erp,erq->pq", shared, shared) + prior.T @ prior
    schur = factor(gram - jnp.einsum("erp,erq->pq", coupling, coupling))

    def solve(values: Rows) -> Weights:
        half = _each(forward, lower, jnp.einsum("erp,er->ep", own, values.experiments) + 0 * schur[0, 0])
        gradient = jnp.einsum("erp,er->p", shared, values.experiments[:, :equations]) + values.prior @ prior
        first = cho_solve((schur, True), gradient - jnp.einsum("erp,er->p", coupling, half))
        rest = _each(functools.partial(forward, trans=1), lower, half - coupling @ first)
        return Weights(-first, -rest[:, :split], -rest[:, split:])

    return solve


def _total(values: Rows) -> jax.Array:
    return jnp.sum(values.experiments**2) + jnp.sum(values.prior**2)


def step(model: Model, objective: Objective, start: Start, state: State) -> State:
    """One Jacobian, one factorization, and the best of a few points along the geodesic."""
    weights = state.weights
    values, own, shared, prior = _linearize(model, objective, start, weights)
    scale = jnp.mean(objective.equation_weight**2)
    solve = _solver(own, shared, prior, state.damping * scale, weights.solution.shape[1])
    velocity = solve(values)

    probe = 0.1
    moved = rows(model, objective, start, jax.tree.map(lambda w, v: w + probe * v, weights, velocity))
    change = jnp.einsum("erp,ep->er", own, jnp.concatenate(velocity[1:], axis=1))
    change = change.at[:, : shared.shape[1]].add(shared @ velocity.coefficient)
    linear = Rows(change, prior @ velocity.coefficient)
    acceleration = solve(jax.tree.map(lambda m, r, j: 2 / probe * ((m - r) / probe - j), moved, values, linear))

    def along(t: Array) -> Weights:
        return jax.tree.map(lambda w, v, a: w + t * v + t * t / 2 * a, weights, velocity, acceleration)

    lengths = jnp.array([1.0, 0.5, 0.2], scale.dtype)
    totals = jax.vmap(lambda t: _total(rows(model, objective, start, along(t))))(lengths)
    totals = jnp.where(jnp.isfinite(totals), totals, jnp.inf)
    best, before = jnp.argmin(totals), _total(values)
    better = totals[best] < before
    after = jnp.where(better, totals[best], before)
    damping = state.damping * jnp.where(better, jnp.array([0.2, 1.0, 4.0], scale.dtype)[best], 20.0)

    history = state.history.at[state.step].set(after)
    # Rejected steps say nothing about the minimum until the damping has had time to rise.
    window = jnp.where(better, 3, 6)
    gain = jnp.where(state.step >= window, history[state.step - window] - after, jnp.inf)
    flat = jnp.minimum(gain, after) < objective.tolerance
    status = jnp.select(
        [~jnp.isfinite(before), flat], [Status.DIVERGED.value, Status.CONVERGED.value], Status.STEP_LIMIT.value
    )
    weights = jax.tree.map(lambda new, old: jnp.where(better, new, old), along(lengths[best]), weights)
    return State(weights, jnp.clip(damping, 1e-16, 1e6), history, state.step + 1, status.astype(jnp.int32))


def minimize(model: Model, objective: Objective, start: Start) -> State:
    history = jnp.full(MAX_STEPS, jnp.nan, start.components.dtype)
    state = State(start.weights, start.damping, history, jnp.int32(0), jnp.int32(Status.STEP_LIMIT))
    return jax.lax.while_loop(
        lambda state: (state.step < objective.steps) & (state.status == Status.STEP_LIMIT.value),
        lambda state: step(model, objective, start, state),
        state,
    )
