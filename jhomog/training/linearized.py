"""The networks' link to the inference layer: the model linearized around one restart, and what its evidence says."""

from typing import NamedTuple

import numpy as np

from jhomog.inference.choice import Memory
from jhomog.inference.linearization import Linearization
from jhomog.inference.loop import next_choice
from jhomog.pinn.state import TrainingState
from jhomog.training.setup import TrainingSetup


class RoundInputs(NamedTuple):
    """All that the evidence depends on, so that a checkpoint need hold no more."""

    state: TrainingState
    memory: Memory
    layer: np.ndarray


class LinearizedRestart:
    """One restart as an engine of the fitting loop, with the `choice` that the evidence makes around it."""

    def __init__(self, setup: TrainingSetup, inputs: RoundInputs) -> None:
        self._setup, self.inputs, self.prior = setup, inputs, setup.prior
        self.sensitivity = setup.sensitivity(inputs.state)
        self.choice = next_choice(self, inputs.memory, bool(inputs.layer))

    def linearize(self, tau: float) -> Linearization:
        setup, at = self._setup, self._setup.parameters(self.inputs.state)
        return Linearization(
            setup.layout, at, self.sensitivity.rows, setup.layout.station_readings(), *setup.probe.at_stations(at, tau)
        )
