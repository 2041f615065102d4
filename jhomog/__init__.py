"""Learn the effective conductivity of a fine-grained medium from point readings.

Names load on first use, so that importing the package is quick and touches no JAX setting.
"""

import importlib
from typing import TYPE_CHECKING, Any

from jhomog._version import __version__

if TYPE_CHECKING:
    from jhomog import examples, recipes
    from jhomog.errors import ConvergenceError, InputError, JhomogWarning
    from jhomog.fitting.api import fit, fit_many
    from jhomog.fitting.design import design
    from jhomog.fitting.fit import Fit, load
    from jhomog.fitting.trainer import trainer
    from jhomog.homogenization.cell_problem import cell_tensor
    from jhomog.homogenization.ergodic import ergodic_limit
    from jhomog.homogenization.voxels import homogenize
    from jhomog.io.arrays import read_cells
    from jhomog.io.problem_file import read_problem
    from jhomog.pinn.constraint import hard_constraint
    from jhomog.pinn.loss import loss
    from jhomog.pinn.networks import Network
    from jhomog.pinn.ntk import ntk_weights
    from jhomog.pinn.residual import residual
    from jhomog.prediction.forward import solve
    from jhomog.prediction.solution import Solution
    from jhomog.prediction.synthetic import synthesize
    from jhomog.problem.experiment import Experiment
    from jhomog.problem.problem import Problem

_HOMES = {
    "errors": ["ConvergenceError", "InputError", "JhomogWarning"],
    "fitting.design": ["design"],
    "fitting.trainer": ["trainer"],
    "fitting.api": ["fit", "fit_many"],
    "prediction.forward": ["solve"],
    "prediction.solution": ["Solution"],
    "homogenization.cell_problem": ["cell_tensor"],
    "homogenization.ergodic": ["ergodic_limit"],
    "homogenization.voxels": ["homogenize"],
    "io.arrays": ["read_cells"],
    "io.problem_file": ["read_problem"],
    "pinn.constraint": ["hard_constraint"],
    "pinn.loss": ["loss"],
    "pinn.networks": ["Network"],
    "pinn.ntk": ["ntk_weights"],
    "pinn.residual": ["residual"],
    "problem.experiment": ["Experiment"],
    "problem.problem": ["Problem"],
    "fitting.fit": ["Fit", "load"],
    "prediction.synthetic": ["synthesize"],
}

__all__ = [
    "ConvergenceError", "Experiment", "Fit", "InputError", "JhomogWarning", "Network", "Problem", "Solution",
    "__version__", "cell_tensor", "design", "ergodic_limit", "examples", "fit", "fit_many", "hard_constraint",
    "homogenize", "load", "loss", "ntk_weights", "read_cells", "read_problem", "recipes", "residual", "solve",
    "synthesize", "trainer",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    if name in ("examples", "recipes"):
        return importlib.import_module(f"jhomog.{name}")
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"jhomog.{module}"), name)
    raise AttributeError(f"module 'jhomog' has no attribute '{name}'")


def __dir__() -> list[str]:
    return list(__all__)
