"""What a fit has learned of the grains, and what that adds to its bands."""

from typing import Any

import numpy as np

from jhomog.diagnostics.grain_spectrum import are_grains
from jhomog.fitting.estimate import Estimate
from jhomog.inference.choice import Choice
from jhomog.numerics.arrays import Array, is_traced, namespace
from jhomog.problem.problem import observed_box


def borne_out(choice: Choice) -> bool:
    """Whether the readings bear grains out. Otherwise what was put down to them may be a fault of the problem."""
    modes = np.pad(choice.tau * choice.model.grain_modes, [(0, len(choice.model.layout.measured_rows)), (0, 0)])
    return are_grains(choice.grain_strength, modes, choice.peak.gaussian, choice.peak.pull)


def corrector_length(choice: Choice) -> Array:
    """How far along its slope the grains move u at a sensor: the error model's corrector, and any ripple."""
    ripples = sum(len(setup.groups) * setup.ripple_size**2 for setup in choice.model.layout.problem.setups)
    return (choice.corrector**2 + ripples / choice.model.slopes.sum()) ** 0.5 if ripples else choice.corrector


def error_root(choice: Choice, parameters: Array) -> Array:
    """A root of the covariance of an estimate's error. Beside the posterior's columns it has one for the grains.

    Finite grains shift a specimen's own conductivity from the limit. The shift is of first order in their size, as the
    corrector is, so it is taken as that length over the specimen's.
    """
    layout, root = choice.model.layout, choice.posterior.error_root(parameters)
    lower, upper = observed_box(layout.problem)
    level = np.repeat(layout.problem.structure.isotropic(1.0), layout.grid.size) * ~layout.is_stated
    gap = corrector_length(choice) / np.min(upper - lower) * np.pad(level, (0, layout.size - layout.field_size))
    return namespace(root).column_stack([root, gap]) if is_traced(root) or gap.any() else root


def summary(estimate: Estimate) -> dict[str, Any]:
    choice = estimate.choice
    return {
        "tau": float(choice.tau),
        "strength": float(choice.grain_strength),
        "corrector_length": float(corrector_length(choice)),
    }
