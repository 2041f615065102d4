"""The networks' link to the inference layer: the model linearized around one restart, and what its evidence says."""

import functools
from typing import NamedTuple

import numpy as np

from jhomog.inference.evidence import NOISE_FLOOR, PriorChoice, choose
from jhomog.inference.linearization import Linearization
from jhomog.inference.posterior import Posterior, agree
from jhomog.pinn.sensitivity import Sensitivity
from jhomog.pinn.state import TrainingState
from jhomog.training.setup import TrainingSetup


class EvidenceInputs(NamedTuple):
    """All that the evidence depends on, so that a checkpoint need hold no more.

    Attributes:
        state: The restart.
        earlier_noise: The last estimate for each experiment, or infinity.
        caution: The least noise that is believed, as a share of the misfit.
        layer: Whether to allow for a boundary layer.
    """

    state: TrainingState
    earlier_noise: np.ndarray
    caution: np.ndarray
    layer: np.ndarray


class Evidence:
    def __init__(self, setup: TrainingSetup, inputs: EvidenceInputs) -> None:
        self.inputs, self.prior, training = inputs, setup.prior, setup.training
        self.sensitivity = Sensitivity(training.model, training.scaled, training.quadrature(), inputs.state)
        self.linearization = Linearization.of(setup.layout, setup.parameters(inputs.state), self.sensitivity.rows)
        misfit = self.linearization.misfit
        guess, floor = np.minimum(inputs.earlier_noise, misfit), max(NOISE_FLOOR, float(inputs.caution) * misfit.min())
        self.choice: PriorChoice = choose(self.linearization, self.prior, guess, bool(inputs.layer), floor)

    @functools.cached_property
    def posterior(self) -> Posterior:
        return Posterior.of(self.linearization, self.prior, self.choice.noise, self.choice.mixture)

    def confirms(self, earlier: "Evidence") -> bool:
        models, noises = (earlier.linearization, self.linearization), (earlier.choice.noise, self.choice.noise)
        return agree(models, noises, self.prior.root(self.choice.setting))
