"""Mini-batch Adam on the two-term loss, for one restart.

An epoch is a pass over the points in shuffled batches. After each block of epochs the NTK weights are refreshed, and
the rate is halved if the loss has been flat for a while.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from jhomog.arrays import Array
from jhomog.pinn import ntk
from jhomog.pinn.loss import Samples, terms
from jhomog.pinn.model import Model, Weights

MAX_BLOCKS = 32
"""The most blocks in one call."""

_ADAM = optax.scale_by_adam()
_PLATEAU = optax.contrib.reduce_on_plateau(factor=0.5, patience=10, rtol=1e-3, min_scale=1e-3)


class Schedule(NamedTuple):
    samples: Samples
    rate: Array
    epochs: Array
    """The epochs of each block, and zero past the last."""


class State(NamedTuple):
    weights: Weights
    moments: Any
    plateau: Any
    key: Array
    balance: Array
    terms: Array
    history: Array


def init(_: Any, __: Any, start: tuple[Weights, Array, Array]) -> State:
    """From the weights, the words of a key, and the share of the rate that earlier stages have left."""
    weights, key, scale = start
    plateau = _PLATEAU.init(weights)._replace(scale=scale)
    pair = jnp.ones(2, scale.dtype)
    return State(weights, _ADAM.init(weights), plateau, key, pair, pair, jnp.zeros(MAX_BLOCKS, scale.dtype))


def batches_per_epoch(samples: Samples, batch_size: int) -> int:
    return -(-max(samples.sites.point.shape[1], samples.readings.point.shape[1]) // batch_size)


def run(static: tuple[Model, int], schedule: Schedule, state: State) -> State:
    model, batch_size = static
    samples = schedule.samples
    count = batches_per_epoch(samples, batch_size)

    def shuffled(key: Array, size: int) -> jax.Array:
        return jnp.resize(jax.random.permutation(key, size), (count, min(batch_size, size)))

    def step(state: State, batch: tuple[Array, Array]) -> tuple[State, None]:
        gradient = jax.grad(lambda w: state.balance @ terms(model, w, samples.subset(*batch)))(state.weights)
        direction, moments = _ADAM.update(gradient, state.moments)
        weights = jax.tree.map(lambda w, d: w - schedule.rate * state.plateau.scale * d, state.weights, direction)
        return state._replace(weights=weights, moments=moments), None

    def epoch(_: Array, state: State) -> State:
        key, *keys = jax.random.split(jax.random.wrap_key_data(state.key, impl="threefry2x32"), 3)
        batches = shuffled(keys[0], samples.sites.point.shape[1]), shuffled(keys[1], samples.readings.point.shape[1])
        return jax.lax.scan(step, state._replace(key=jax.random.key_data(key)), batches)[0]

    def block(index: Array, state: State) -> State:
        state = state._replace(balance=ntk.balance(model, state.weights, samples))
        state = jax.lax.fori_loop(0, schedule.epochs[index], epoch, state)
        values = terms(model, state.weights, samples)
        total = state.balance @ values
        plateau = _PLATEAU.update(total, state.plateau, value=total)[1]
        plateau = jax.tree.map(lambda new, old: new.astype(old.dtype), plateau, state.plateau)
        return state._replace(plateau=plateau, terms=values, history=state.history.at[index].set(total))

    return jax.lax.fori_loop(0, jnp.count_nonzero(schedule.epochs), block, state)
