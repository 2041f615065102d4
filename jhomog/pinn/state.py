"""The state of one restart: a pytree whose shapes no stage changes."""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jhomog.numerics.arrays import Array, namespace
from jhomog.runtime.compiling import storable

_HISTORY_SIZE = 2048


class Status(enum.IntEnum):
    """Why a restart stopped. It is data, so that one restart's failure is not an exception for the rest."""

    STEP_LIMIT = 0
    CONVERGED = 1
    STALLED = 2
    DIVERGED = 3


@storable
class History(NamedTuple):
    """Every `stride`-th of the `length` losses so far, and the latest. The stride doubles whenever `values` is full."""

    values: Array
    length: Array
    stride: Array

    @classmethod
    def empty(cls) -> "History":
        return cls(np.full(_HISTORY_SIZE, np.nan), np.zeros((), np.int32), np.ones((), np.int32))

    def append(self, loss: Array) -> "History":
        values = jnp.asarray(self.values)
        full = self.length > (len(values) - 1) * self.stride
        values = jnp.where(full, jnp.pad(values[::2], (0, len(values) // 2), constant_values=jnp.nan), values)
        stride = jnp.where(full, 2 * self.stride, self.stride)
        slot = jnp.arange(len(values)) == _slot(self.length, stride)
        return History(jnp.where(slot, jnp.asarray(loss, values.dtype), values), self.length + 1, stride)

    @property
    def losses(self) -> np.ndarray:
        """Those of one restart, on the host."""
        return np.array(self.values[: _slot(self.length - 1, self.stride) + 1 if self.length else 0], dtype=float)


def _slot(index: Array, stride: Array) -> Array:
    """A loss waits in the place of the next one that is kept."""
    return (index + stride - 1) // stride


@storable
class TrainingState(NamedTuple):
    """One restart. A batch of restarts has them along the first axis of every leaf.

    Attributes:
        params: What training changes. "coefficient" is that network's Flax parameter tree. "solution" is the solution
            network's, with the experiments along the first axis of each leaf. "nuisance" has a row for each experiment,
            with its unknown boundary values, its offset and its boundary layer. "parameters", in a problem that has
            any, holds its unknown constants in standard form.
        constants: The two modules' other variable collections, which training leaves alone.
        key: A raw JAX key, for shuffling.
        readings: An array for each experiment, or None for the problem's own.
        loss_weights: Of the residual and the misfit, as the last stage left them.
        history: The losses so far.
        status: Why the last optimizer stopped.
        rate_share: The share of Adam's first rate that the plateau rule has left.
        damping: Of Gauss-Newton.
        objective: That of Gauss-Newton, or NaN if something else has changed `params` since.
        inferred: Whether the evidence has been weighed since the networks were last fitted to the readings.
    """

    params: dict[str, Any]
    constants: dict[str, Any]
    key: Array
    readings: tuple[Array, ...] | None
    loss_weights: Array
    history: History
    status: Array
    rate_share: Array
    damping: Array
    objective: Array
    inferred: Array

    @classmethod
    def first(cls, params: dict[str, Any], constants: dict[str, Any], key: Array) -> "TrainingState":
        return cls(
            params,
            constants,
            key,
            readings=None,
            loss_weights=np.ones(2),
            history=History.empty(),
            status=np.array(Status.STEP_LIMIT, np.int32),
            rate_share=np.ones(()),
            damping=np.array(1e-3),
            objective=np.array(np.nan),
            inferred=np.array(False),
        )

    def replace(self, **changes: Any) -> "TrainingState":
        """A copy with these fields changed."""
        return self._replace(**changes)

    def record(self, loss: Array) -> "TrainingState":
        """A copy with one more loss in its history."""
        return self._replace(history=self.history.append(loss))

    @property
    def loss(self) -> Array:
        """The loss that was recorded last, or NaN."""
        values, length, stride = self.history
        slot = np.arange(values.shape[-1]).reshape(*[1] * length.ndim, -1) == _slot(length - 1, stride)[..., None]
        return values.sum(axis=-1, where=slot | (length == 0)[..., None])


def restarted(state: TrainingState) -> TrainingState:
    """The state at the start of an optimizer: what earlier stages said of its parameters no longer holds."""
    return state._replace(
        status=jnp.full_like(state.status, Status.STEP_LIMIT.value),
        objective=jnp.full_like(state.objective, jnp.nan),
        inferred=jnp.zeros_like(state.inferred),
    )


def finite_restarts(batch: TrainingState) -> Array:
    """Which restarts of a batch have finite parameters."""
    leaves = jax.tree.leaves(batch.params)
    xp = namespace(*leaves)
    return xp.stack([xp.isfinite(leaf).reshape(len(leaf), -1).all(axis=1) for leaf in leaves]).all(axis=0)
