"""What a state means for its problem. A Trainer has these methods, and a user's stage is handed them."""

import jax

from jhomog.errors import InputError
from jhomog.numerics.arrays import Array
from jhomog.pinn.samples import two_terms
from jhomog.pinn.state import TrainingState
from jhomog.pinn.training import Fields
from jhomog.runtime.devices import cast
from jhomog.training.setup import TrainingSetup


class TrainingView:
    """Pure JAX functions of one restart's state. Use `jax.vmap` for a batch."""

    def __init__(self, setup: TrainingSetup) -> None:
        self.setup = setup

    def fields(self, state: TrainingState) -> Fields:
        """`coefficient(x)` and `solution(x, experiment=0)` in the problem's units, for one point (d,)."""
        return self.setup.training.fields(_one(state))

    def losses(self, state: TrainingState) -> dict[str, Array]:
        """The mean square "residual" and "misfit" in scaled units, without their weights, and each extra term."""
        state, training = _one(state), self.setup.training
        residual, misfit = two_terms(training.model, state, self._samples(state))
        return {"residual": residual, "misfit": misfit, **training.extra_losses(state)}

    def loss(self, state: TrainingState) -> jax.Array:
        """What Adam and L-BFGS minimize: `losses`, with the first two under `state.loss_weights`."""
        state = _one(state)
        return self.setup.training.loss(state, self._samples(state))

    def _samples(self, state: TrainingState) -> Array:
        return cast(self.setup.training.samples(state.readings), state.damping.dtype, jax.numpy)


def _one(state: TrainingState) -> TrainingState:
    if not isinstance(state, TrainingState):
        raise InputError(f"this takes a training state, not {type(state).__name__}. Use state.replace(params=...).")
    if state.status.ndim:
        raise InputError(f"this takes one state, not a batch of shape {state.status.shape}. Use jax.vmap.")
    return cast(state, jax.dtypes.canonicalize_dtype(state.damping.dtype), jax.numpy)
