"""Mini-batch Adam, or any optax optimizer, on the loss, for one restart.

An epoch is a pass over the points in shuffled batches, and a piece is a block of epochs. Before each block the NTK
weights are renewed. After it the rate is halved if the loss has been flat for a while.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jhomog.numerics.arrays import Array
from jhomog.pinn.samples import Samples, kernel_weights
from jhomog.pinn.state import Status, TrainingState, restarted
from jhomog.pinn.training import Loss, total

_PATIENCE = 10
"""The number of blocks without a gain of 0.1% in the loss after which the learning rate is halved."""
_LEAST_RATE_SHARE = 1e-3
"""The share of the first learning rate below which halving does not take it."""


class Schedule(NamedTuple):
    """The points and the settings of one Adam stage.

    Attributes:
        block: The number of epochs in a piece.
        hold: The number of epochs at the start in which the network for A stays as it is.
        weights: Fixed weights of the two terms, or None for the NTK weights.
    """

    samples: Samples
    rate: Array
    epochs: Array
    block: Array
    hold: Array
    weights: Array


class Memory(NamedTuple):
    """The optimizer's `moments`, the unweighted parts of the `best` loss so far, and the `idle` blocks since then."""

    moments: Any
    best: Array
    idle: Array


def batches_per_epoch(samples: Samples, batch_size: int) -> int:
    return -(-max(samples.counts) // batch_size)


@dataclass(frozen=True)
class Adam:
    """Adam at a rate that halves on each plateau, or else the user's `optimizer`, which sets its own rate."""

    loss: Loss
    batch_size: int
    optimizer: Any

    @property
    def _transform(self) -> Any:
        return optax.with_extra_args_support(self.optimizer or optax.scale_by_adam())

    def begin(self, schedule: Schedule, state: TrainingState) -> tuple[TrainingState, Memory]:
        best = jnp.full(3, jnp.inf, state.damping.dtype)
        return restarted(state), Memory(_raw_keys(self._transform.init(state.params)), best, jnp.int32(0))

    def advance(self, schedule: Schedule, piece: Array, state: TrainingState, memory: Memory) -> Any:
        samples, weights = schedule.samples, schedule.weights
        state = state.replace(
            loss_weights=kernel_weights(self.loss.model, state, samples) if weights is None else weights
        )
        first = piece * schedule.block
        params, moments, key = jax.lax.fori_loop(
            first,
            jnp.minimum(first + schedule.block, schedule.epochs),
            lambda epoch, carry: self._epoch(schedule, state, epoch >= schedule.hold, *carry),
            (state.params, memory.moments, state.key),
        )
        state = state.replace(params=params, key=key)
        parts = self.loss.parts(state, samples)
        value = total(state.loss_weights, parts)
        state = state.record(value).replace(status=jnp.where(jnp.isfinite(value), state.status, Status.DIVERGED.value))

        # The best loss is recomputed with the present weights, because losses under different ones are not comparable.
        better = (value < (1 - 1e-3) * total(state.loss_weights, memory.best)) | (first < schedule.hold)
        idle = jnp.where(better, 0, memory.idle + 1)
        if self.optimizer is None:
            halved = jnp.maximum(state.rate_share / 2, _LEAST_RATE_SHARE)
            state = state.replace(rate_share=jnp.where(idle == _PATIENCE, halved, state.rate_share))
        return state, Memory(moments, jnp.where(better, parts, memory.best), idle % _PATIENCE)

    def _epoch(
        self, schedule: Schedule, state: TrainingState, free: Array, params: Any, moments: Any, key: Array
    ) -> Any:
        samples, transform = schedule.samples, self._transform
        count, fresh = batches_per_epoch(samples, self.batch_size), jax.eval_shape(transform.init, params)

        def shuffled(key: Array, size: int) -> jax.Array:
            return jnp.resize(jax.random.permutation(key, size), (count, min(self.batch_size, size)))

        def step(carry: tuple[Any, Any], batch: tuple[Array, Array]) -> tuple[tuple[Any, Any], None]:
            def loss(params: Any) -> Array:
                return self.loss(state.replace(params=params), samples.subset(*batch))

            params, moments = carry
            value, grad = jax.value_and_grad(loss)(params)
            updates, moments = transform.update(
                grad, _typed_keys(moments, fresh), params, value=value, grad=grad, value_fn=loss
            )
            if self.optimizer is None:
                updates = jax.tree.map(lambda update: -schedule.rate * state.rate_share * update, updates)
            updates = updates | {"coefficient": jax.tree.map(lambda update: free * update, updates["coefficient"])}
            moved = optax.apply_updates(params, updates), _raw_keys(moments)
            return jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), moved, carry), None

        key, *keys = jax.random.split(jax.random.wrap_key_data(key, impl="threefry2x32"), 3)
        batches = shuffled(keys[0], samples.counts[0]), shuffled(keys[1], samples.counts[1])
        return *jax.lax.scan(step, (params, moments), batches)[0], jax.random.key_data(key)


def _is_key(leaf: Any) -> bool:
    return hasattr(leaf, "dtype") and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _raw_keys(tree: Any) -> Any:
    """Turn any JAX keys in an optimizer's memory into plain arrays, which the host and a checkpoint can hold."""
    return jax.tree.map(lambda leaf: jax.random.key_data(leaf) if _is_key(leaf) else leaf, tree)


def _typed_keys(tree: Any, like: Any) -> Any:
    return jax.tree.map(lambda leaf, model: jax.random.wrap_key_data(leaf) if _is_key(model) else leaf, tree, like)
