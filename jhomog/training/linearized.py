"""The model linearized around one restart of the networks, and what the evidence chooses there."""

from typing import NamedTuple

import jax.numpy as jnp

from jhomog.inference.choice import Memory
from jhomog.inference.linearization import Linearization
from jhomog.inference.loop import next_choice
from jhomog.numerics.arrays import Array, is_traced
from jhomog.pinn.state import TrainingState
from jhomog.runtime.devices import cast
from jhomog.training.setup import TrainingSetup


class RoundInputs(NamedTuple):
    """Everything that one round's evidence depends on. A checkpoint stores this, and not the choice itself."""

    state: TrainingState
    memory: Memory
    layer: Array


class RestartEngine:
    """One restart as an engine of the fitting loop."""

    def __init__(self, setup: TrainingSetup, state: TrainingState) -> None:
        # The evidence uses float64 wherever JAX allows it, even if the networks do not.
        self.state = cast(state, jnp.result_type(float), jnp) if is_traced(state) else state
        self.setup, self.prior, self.sensitivity = setup, setup.prior, setup.sensitivity(self.state)

    def linearize(self, tau: Array) -> Linearization:
        layout, at = self.setup.layout, self.setup.parameters(self.state)
        readings = layout.group_readings(self.state.readings)
        return Linearization(layout, at, self.sensitivity.rows, readings, *self.sensitivity.grains(tau))


class WeighedRestart(RestartEngine):
    """A restart with the `choice` that the evidence makes around it."""

    def __init__(self, setup: TrainingSetup, inputs: RoundInputs) -> None:
        super().__init__(setup, inputs.state)
        self.inputs, self.choice = inputs, next_choice(self, inputs.memory, bool(inputs.layer))
