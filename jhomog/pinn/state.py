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
    """A record of fixed size, with every `stride`-th of the `length` losses so far and with the latest one.

    The stride doubles whenever `values` is full.
    """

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
        """The recorded losses of one restart, as a NumPy array."""
        return np.array(self.values[: _slot(self.length - 1, self.stride) + 1 if self.length else 0], dtype=float)


def _slot(index: Array, stride: Array) -> Array:
    """Return the position of a loss in `values`. A loss between strides goes where the next kept one will go."""
    return (index + stride - 1) // stride


@storable
class TrainingState(NamedTuple):
    """The state of one restart's training, as a named tuple and a pytree.

    A trainer's `init` makes a state, and each stage returns a changed copy with the same shapes. A batch of restarts
    has them along the first axis of every leaf.

    Attributes:
        params: A dictionary of everything that training changes. "coefficient" is the Flax parameter tree of the
            network for A. "solution" is that of the network for u, with the experiments along the first axis of each
            leaf. "nuisance" has a row for each experiment, with its unknown boundary values, its offset and its
            boundary layer. If the problem has unknown constants, "parameters" holds them, each as the logarithm of its
            ratio to its guess or as its scaled difference from it.
        constants: The two modules' other variable collections, which are not trained.
        key: A raw JAX key, with which Adam shuffles the points. A stage that draws from it should store a new one.
        readings: An array of readings for each experiment, or None for the problem's own readings.
        loss_weights: The weights (2,) of the residual and of the misfit. They start at 1, and Adam sets them.
        history: The losses so far. Beyond 2,048 entries they are thinned evenly.
        status: Why the last optimizer stopped: 0 at its step limit, 1 if it converged, 2 if it stalled, and 3 if it
            diverged.
        rate_share: Adam's present learning rate divided by its first. It halves on each plateau of the loss.
        damping: The Levenberg-Marquardt damping of the Gauss-Newton steps.
        objective: The value by which restarts are ranked, which is usually Gauss-Newton's objective. It is NaN at
            first, and after another optimizer or a stage of your own has changed `params`.
        inferred: Whether the evidence has been maximized since the networks were last fitted to the readings.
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
        """Return a copy of the state with some fields changed.

        Args:
            **changes: The new value of each field to change, by its name.

        Returns:
            The changed copy.
        """
        return self._replace(**changes)

    def record(self, loss: Array) -> "TrainingState":
        """Return a copy of the state with one more loss in its history.

        Args:
            loss: The loss to record, as a scalar.

        Returns:
            The copy, whose property `loss` gives that value.
        """
        return self._replace(history=self.history.append(loss))

    @property
    def loss(self) -> Array:
        """The loss that was recorded last, or NaN if none has been recorded."""
        values, length, stride = self.history
        slot = np.arange(values.shape[-1]).reshape(*[1] * length.ndim, -1) == _slot(length - 1, stride)[..., None]
        return values.sum(axis=-1, where=slot | (length == 0)[..., None])


def restarted(state: TrainingState) -> TrainingState:
    """Reset the status, the objective and `inferred`, because an optimizer is about to change the parameters."""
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
