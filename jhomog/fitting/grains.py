"""What a fit has learned of the grains, and what that adds to its bands."""

from typing import Any

import numpy as np

from jhomog.diagnostics.grain_spectrum import are_grains
from jhomog.fitting.estimate import Estimate
from jhomog.inference.choice import Choice
from jhomog.numerics.arrays import Array, is_traced, namespace
from jhomog.problem.problem import observed_box


def borne_out(choice: Choice) -> bool:
    """Whether the errors that were attributed to grains look like grains, and not like a misstated problem."""
    modes = np.pad(choice.tau * choice.model.grain_modes, [(0, len(choice.model.layout.measured_rows)), (0, 0)])
    return are_grains(choice.grain_strength, modes, choice.peak.gaussian, choice.peak.pull)


def corrector_length(choice: Choice) -> Array:
    """Return the size of the corrector, including any ripple, as a length that multiplies the slope of u0."""
    ripples = sum(len(setup.groups) * setup.ripple_size**2 for setup in choice.model.layout.problem.setups)
    return (choice.corrector**2 + ripples / choice.model.slopes.sum()) ** 0.5 if ripples else choice.corrector


def error_root(choice: Choice, parameters: Array) -> Array:
    """Return a root of the covariance of an estimate's error: the posterior's columns, and one for the grains.

    Grains of finite size shift a specimen's conductivity from the G-limit. Like the corrector, that shift is of first
    order in their size, so the shift of log A is taken as the corrector's length divided by the specimen's.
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
