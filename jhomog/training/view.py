"""The fields and the losses of a state. A Trainer has these methods, and a user's stage is handed them."""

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
        """Return one restart's networks as functions of one point, in the problem's units.

        Args:
            state: The state of one restart.

        Returns:
            A named tuple with the JAX functions `coefficient(x)` and `solution(x, experiment=0)` of a point of shape
                (d,). It also has the state's `params`, and the problem's unknown `parameters` by name.
        """
        return self.setup.training.fields(_one(state))

    def losses(self, state: TrainingState) -> dict[str, Array]:
        """Return each term of the loss by name, without its weight.

        Args:
            state: The state of one restart.

        Returns:
            A dictionary with the mean square "residual" and the mean square "misfit", both in scaled units, and with
                each of the recipe's extra terms.
        """
        state, training = _one(state), self.setup.training
        residual, misfit = two_terms(training.model, state, self._samples(state))
        return {"residual": residual, "misfit": misfit, **training.extra_losses(state)}

    def loss(self, state: TrainingState) -> jax.Array:
        """Return the loss that Adam and L-BFGS minimize.

        It is the sum of the terms of `losses`, with the residual and the misfit multiplied by `state.loss_weights`.

        Args:
            state: The state of one restart.

        Returns:
            The loss, as a scalar array.
        """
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
