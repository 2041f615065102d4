"""Full-batch L-BFGS on the two-term loss with frozen weights, for one restart. The only user of jaxopt."""

import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jhomog.arrays import Array
from jhomog.pinn.loss import Samples, terms
from jhomog.pinn.model import Model, Weights
from jhomog.pinn.status import Status

with warnings.catch_warnings():
    warnings.simplefilter("ignore", DeprecationWarning)  # jaxopt announces that it is no longer maintained.
    import jaxopt

_PATIENCE = 20


class State(NamedTuple):
    """`weights` is the best finite iterate: a failed line search can raise the loss."""

    weights: Weights
    lowest: Array
    idle: Array
    step: Array
    history: Array


class Result(NamedTuple):
    weights: Weights
    terms: Array
    history: Array
    steps: Array
    status: Array


def minimize(static: tuple[Model, int], samples: Samples, start: tuple[Weights, Array]) -> Result:
    model, steps = static
    weights, balance = start
    first = balance @ terms(model, weights, samples)
    # The loss is scaled to start at 1. jaxopt's default tolerance and history would stop a PINN at once.
    tolerance = 100 * float(jnp.finfo(first.dtype).eps)
    solver = jaxopt.LBFGS(
        lambda w: balance @ terms(model, w, samples) / first,
        history_size=50,
        tol=tolerance,
        maxls=20,
        implicit_diff=False,
    )

    def advance(carry: tuple[State, Any]) -> tuple[State, Any]:
        state, iterate = carry
        iterate = solver.update(*iterate)
        value = (iterate.state.value * first).astype(first.dtype)
        better = value < state.lowest
        best = jax.tree.map(lambda new, old: jnp.where(better, new, old), iterate.params, state.weights)
        lowest = jnp.where(better, value, state.lowest)
        history = state.history.at[state.step].set(lowest)
        return State(best, lowest, jnp.where(better, 0, state.idle + 1), state.step + 1, history), iterate

    def unfinished(carry: tuple[State, Any]) -> Array:
        state, iterate = carry
        return (state.step < steps) & (state.idle < _PATIENCE) & (iterate.state.error > tolerance)

    state = State(weights, first, jnp.int32(0), jnp.int32(0), jnp.zeros(steps, first.dtype))
    state, iterate = jax.lax.while_loop(
        unfinished, advance, (state, jaxopt.OptStep(weights, solver.init_state(weights)))
    )
    reasons = [~jnp.isfinite(state.lowest), iterate.state.error <= tolerance, state.step < steps]
    status = jnp.select(
        reasons, [Status.DIVERGED.value, Status.CONVERGED.value, Status.STALLED.value], Status.STEP_LIMIT.value
    )
    return Result(state.weights, terms(model, state.weights, samples), state.history, state.step, status)
