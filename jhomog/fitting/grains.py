"""What a fit has learned of the grains, and what that adds to its bands."""

from typing import Any

import numpy as np

from jhomog.diagnostics.grain_spectrum import are_grains
from jhomog.fitting.estimate import Estimate
from jhomog.inference.choice import Choice
from jhomog.problem.problem import observed_box


def borne_out(choice: Choice) -> bool:
    """Whether the readings bear grains out. Otherwise what was put down to them may be a fault of the problem."""
    modes = np.pad(choice.tau * choice.model.grain_modes, [(0, len(choice.model.layout.measured_rows)), (0, 0)])
    return are_grains(choice.grain_strength, modes, choice.peak.gaussian, choice.peak.pull)


def corrector_length(estimate: Estimate) -> float:
    """How far along its slope the grains move u at a sensor: the error model's corrector, and any ripple."""
    model, setups = estimate.linearization, estimate.layout.problem.setups
    ripples = sum(len(setup.stations) * setup.ripple_size**2 for setup in setups)
    return float(np.sqrt(estimate.choice.corrector**2 + (ripples / model.slopes.sum() if ripples else 0.0)))


def gap_directions(estimate: Estimate) -> list[np.ndarray]:
    """A further mode of the error in A: finite grains shift a specimen's own conductivity from the limit.

    The shift is of first order in their size, as the corrector is, so it is taken as that length over the specimen's.
    """
    layout = estimate.layout
    lower, upper = observed_box(layout.problem)
    size = corrector_length(estimate) / np.min(upper - lower)
    direction = np.zeros(layout.size)
    direction[: layout.field_size] = np.repeat(layout.problem.structure.isotropic(size), layout.grid.size)
    direction[: layout.field_size] *= ~layout.is_stated
    return [direction] if size else []


def summary(estimate: Estimate) -> dict[str, Any]:
    choice = estimate.choice
    return {
        "tau": float(choice.tau),
        "strength": float(choice.grain_strength),
        "corrector_length": corrector_length(estimate),
    }
