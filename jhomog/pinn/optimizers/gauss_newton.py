"""Levenberg-Marquardt with geodesic acceleration (Transtrum and Sethna), for one restart.

The rows are the misfit, the equation's residual, and the whitened prior. Each experiment's network touches only its
own rows, so the normal equations are solved by a Schur complement on the coefficient's weights, at a cost linear in
the number of experiments.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve, solve_triangular

from jhomog.numerics.arrays import Array
from jhomog.numerics.control import held_constant
from jhomog.pinn.model import Model
from jhomog.pinn.objective import Jacobian, LeastSquares, Objective, Rows, Weights
from jhomog.pinn.state import Status, TrainingState, restarted

_WINDOW = 6
"""The largest number of steps over which the fall of the objective is measured, to judge convergence."""


class Iterate(NamedTuple):
    """`recent` has the objective after each of the last few steps, the latest first."""

    weights: Weights
    state: TrainingState
    recent: Array
    step: Array


def _each(function: Callable[..., Array], *stacks: Array) -> Array:
    """Apply `function` to one experiment after another, and stack the results."""
    if len(stacks[0]) == 1:
        return function(*(stack[0] for stack in stacks))[None]
    return jax.lax.map(lambda parts: function(*parts), stacks)


def _solver(jacobian: Jacobian, damping: Array, split: int) -> Callable[[Rows], Weights]:
    """The map from rows r to the step -(J'J + damping)^-1 J' r.

    On the CPU a batched LAPACK call holds one thread of XLA's pool while it waits for the others, so two at once can
    deadlock. Every call here therefore depends on the one before, and experiments go in turn.
    """
    own, own_gram, shared, prior = jacobian
    equations = shared.shape[1]
    forward = functools.partial(solve_triangular, lower=True)

    def factor(matrix: Array) -> Array:
        return jnp.linalg.cholesky(matrix + damping * jnp.eye(len(matrix), dtype=matrix.dtype), symmetrize_input=False)

    lower = _each(factor, own_gram)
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


def _step(problem: LeastSquares, iterate: Iterate) -> Iterate:
    """Take one step: form and factor one Jacobian, and move to the best of three points along the geodesic."""
    weights, state, objective = iterate.weights, iterate.state, problem.objective
    values, jacobian = problem.linearize(weights)
    own, _, shared, prior = jacobian
    scale = jnp.mean(objective.equation_weight**2)
    solve = _solver(jacobian, state.damping * scale, weights.solution.shape[1])
    velocity = solve(values)

    probe = 0.1
    moved = problem.rows(jax.tree.map(lambda w, v: w + probe * v, weights, velocity))
    change = jnp.einsum("erp,ep->er", own, jnp.concatenate(velocity[1:], axis=1))
    change = change.at[:, : shared.shape[1]].add(shared @ velocity.coefficient)
    linear = Rows(change, prior @ velocity.coefficient)
    acceleration = solve(jax.tree.map(lambda m, r, j: 2 / probe * ((m - r) / probe - j), moved, values, linear))

    def along(t: Array) -> Weights:
        return jax.tree.map(lambda w, v, a: w + t * v + t * t / 2 * a, weights, velocity, acceleration)

    lengths = jnp.array([1.0, 0.5, 0.2], scale.dtype)
    totals = jax.vmap(lambda t: _total(problem.rows(along(t))))(lengths)
    totals = jnp.where(jnp.isfinite(totals), totals, jnp.inf)
    best, before = jnp.argmin(totals), _total(values)
    better = totals[best] < before
    after = jnp.where(better, totals[best], before)
    damping = state.damping * jnp.where(better, jnp.array([0.2, 1.0, 4.0], scale.dtype)[best], 20.0)

    # Rejected steps say nothing about the minimum until the damping has had time to rise.
    window = jnp.where(better, _WINDOW // 2, _WINDOW)
    gain = jnp.where(iterate.step >= window, iterate.recent[window - 1] - after, jnp.inf)
    flat = jnp.minimum(gain, after) < objective.tolerance
    status = jnp.select(
        [~jnp.isfinite(before), flat], [Status.DIVERGED.value, Status.CONVERGED.value], Status.STEP_LIMIT.value
    )
    weights = jax.tree.map(lambda new, old: jnp.where(better, new, old), along(lengths[best]), weights)
    state = state.replace(damping=jnp.clip(damping, 1e-16, 1e6), status=status.astype(jnp.int32), objective=after)
    return Iterate(weights, state.record(after), jnp.append(after, iterate.recent[:-1]), iterate.step + 1)


@dataclass(frozen=True)
class GaussNewton:
    """The optimizer of the least-squares stages. It needs no memory, and takes all its steps in one piece."""

    model: Model
    begin = None

    def advance(self, objective: Objective, piece: Array, state: TrainingState, memory: None) -> Any:
        problem = LeastSquares(self.model, objective, state)
        most = 1e-5 if problem.is_linear else 1e-3  # Where u is linear in its weights, long steps are safe.
        start = restarted(state).replace(params={}, damping=10 * jnp.clip(state.damping, 1e-9, most))
        end = jax.lax.while_loop(
            lambda iterate: (iterate.step < objective.steps) & (iterate.state.status == Status.STEP_LIMIT.value),
            functools.partial(_step, problem),
            Iterate(problem.start, start, jnp.zeros(_WINDOW, state.damping.dtype), jnp.int32(0)),
        )
        return end.state.replace(params=problem.params(end.weights)), None

    def shifted(self, objective: Objective, state: TrainingState) -> dict[str, Any]:
        """Return the parameters of a state at a minimum, made differentiable by the centre of the objective's prior.

        Their values do not change. Their derivative is that of one Gauss-Newton step.
        """
        problem = LeastSquares(self.model, objective, state)
        jacobian = held_constant(LeastSquares(self.model, held_constant(objective), state).linearize(problem.start)[1])
        damping = jnp.finfo(state.damping.dtype).eps ** 0.6 * jnp.mean(objective.equation_weight**2)
        rows = jax.tree.map(lambda each: each - held_constant(each), problem.rows(problem.start))
        step = _solver(jacobian, damping, problem.start.solution.shape[1])(rows)
        return problem.params(jax.tree.map(jnp.add, problem.start, step))
