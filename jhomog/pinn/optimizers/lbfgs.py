"""Full-batch L-BFGS with frozen loss weights, for one restart. No other module uses jaxopt."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from jhomog.numerics.arrays import Array
from jhomog.pinn.state import Status, TrainingState, restarted

with warnings.catch_warnings():
    warnings.simplefilter("ignore", DeprecationWarning)  # jaxopt announces that it is no longer maintained.
    import jaxopt

PIECE = 50
"""The number of steps in a piece, after which the host can report and checkpoint."""
_PATIENCE = 20
"""The number of steps without a lower loss after which the search counts as stalled."""


class Search(NamedTuple):
    points: Any
    steps: Array


class Memory(NamedTuple):
    """The solver's latest iterate, the `first` and the `lowest` loss, and the counts of `idle` steps and all steps.

    The training state holds the best finite iterate instead, because a failed line search can raise the loss.
    """

    iterate: Any
    first: Array
    lowest: Array
    idle: Array
    step: Array


@dataclass(frozen=True)
class LBFGS:
    loss: Callable[[TrainingState, Any], Array]

    def _solver(self, search: Search, state: TrainingState, first: Array) -> Any:
        """Return a solver that works on the flattened parameters, with the loss divided by its `first` value."""
        unravel = ravel_pytree(state.params)[1]
        return jaxopt.LBFGS(
            lambda flat: self.loss(state.replace(params=unravel(flat)), search.points) / first,
            history_size=50,  # jaxopt's default history and tolerance would stop a PINN at once.
            tol=100 * float(jnp.finfo(first.dtype).eps),
            maxls=20,
            implicit_diff=False,
            unroll=False,  # Otherwise the line search is a scan, all of whose turns run under vmap.
        )

    def begin(self, search: Search, state: TrainingState) -> tuple[TrainingState, Memory]:
        flat = ravel_pytree(state.params)[0]
        start = self._solver(search, state, jnp.ones((), flat.dtype)).init_state(flat)
        first = start.value  # A separate evaluation of the loss would have to be compiled too.
        iterate = jaxopt.OptStep(flat, start._replace(value=start.value / first, grad=start.grad / first))
        return restarted(state), Memory(iterate, first, first, jnp.int32(0), jnp.int32(0))

    def advance(
        self, search: Search, piece: Array, state: TrainingState, memory: Memory
    ) -> tuple[TrainingState, Memory]:
        solver, (best, unravel) = self._solver(search, state, memory.first), ravel_pytree(state.params)

        def status(memory: Memory) -> Array:
            reasons = [~jnp.isfinite(memory.lowest), memory.iterate.state.error <= solver.tol, memory.idle >= _PATIENCE]
            codes = [Status.DIVERGED.value, Status.CONVERGED.value, Status.STALLED.value]
            return jnp.select(reasons, codes, Status.STEP_LIMIT.value).astype(jnp.int32)

        def unfinished(carry: Any) -> Array:
            last = jnp.minimum(search.steps, (piece + 1) * PIECE)
            return (carry[2].step < last) & (status(carry[2]) == Status.STEP_LIMIT.value)

        def step(carry: Any) -> Any:
            best, history, memory = carry
            iterate = solver.update(*memory.iterate)
            value = (iterate.state.value * memory.first).astype(memory.first.dtype)
            better = value < memory.lowest
            lowest, idle = jnp.where(better, value, memory.lowest), jnp.where(better, 0, memory.idle + 1)
            memory = Memory(iterate, memory.first, lowest, idle, memory.step + 1)
            return jnp.where(better, iterate.params, best), history.append(lowest), memory

        best, history, memory = jax.lax.while_loop(unfinished, step, (best, state.history, memory))
        return state.replace(params=unravel(best), history=history, status=status(memory)), memory
