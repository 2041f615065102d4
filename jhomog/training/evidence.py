"""The networks' link to the inference layer: the model linearized around one restart, and what its evidence says."""

from typing import NamedTuple

import numpy as np

from jhomog.inference.error_model import ErrorModel
from jhomog.inference.evidence import choose
from jhomog.inference.linearization import Linearization
from jhomog.inference.posterior import agree
from jhomog.pinn.state import TrainingState
from jhomog.training.setup import TrainingSetup


class EvidenceInputs(NamedTuple):
    """All that the evidence depends on, so that a checkpoint need hold no more. The rest are as in `choose`."""

    state: TrainingState
    errors: ErrorModel
    caution: np.ndarray
    layer: np.ndarray


class Evidence:
    def __init__(self, setup: TrainingSetup, inputs: EvidenceInputs) -> None:
        self.inputs, self.sensitivity = inputs, setup.sensitivity(inputs.state)
        at = setup.parameters(inputs.state)
        noise, corrector, grains, strays, drift = inputs.errors
        errors = ErrorModel(noise, float(corrector), float(grains), strays, float(drift))
        probed = setup.probe.at_stations(at, errors.grains)
        self.linearization = Linearization(setup.layout, at, self.sensitivity.rows, *probed)
        self.choice = choose(self.linearization, setup.prior, errors, bool(inputs.layer), float(inputs.caution))

    def confirms(self, earlier: "Evidence") -> bool:
        return agree(earlier.choice.whitening, self.choice.whitening, self.choice.root)
