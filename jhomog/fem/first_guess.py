"""The constant coefficient that best explains the readings: the unit of A, and the start of every fit."""

import functools

import numpy as np

from jhomog.fem.grading import focused_axes
from jhomog.fem.mesh import Mesh
from jhomog.fem.model import MeshModel
from jhomog.numerics.arrays import rms, tamed
from jhomog.numerics.grid import Grid
from jhomog.problem.parameters import FirstGuess, ParameterLayout
from jhomog.problem.problem import Problem

_CELLS = {1: 32, 2: 16, 3: 6}
"""Along each axis, by the dimension. The guess need only be within a few per cent, and takes many solves."""


def first_guess(problem: Problem) -> FirstGuess:
    """Where nothing fixes the scale, A is 1."""
    domain = problem.domain
    constant = Grid(tuple(np.array([centre]) for centre in (domain.lower + domain.upper) / 2), 1)
    layout = ParameterLayout(problem, constant)
    model = MeshModel(layout, Mesh(tuple(focused_axes(problem, _CELLS[domain.dimension])), 1))

    targets = list(map(tamed, model.targets))

    @functools.cache
    def misfit(log_value: float) -> tuple[float, FirstGuess]:
        parameters = np.zeros(layout.size)
        parameters[: layout.field_size] = problem.structure.isotropic(log_value)
        state, total, found, signals = model.solve(parameters), 0.0, [], []
        for k, nuisance in enumerate(layout.nuisances):
            residuals = (state.residuals(k) + targets[k] - model.targets[k]) / nuisance.variation
            values = np.zeros(nuisance.size)
            if nuisance.free:
                directions = np.eye(layout.field_size + nuisance.size)[:, layout.field_size :][:, : nuisance.free]
                shapes = model.sensors[k] @ state.response(k, directions) / nuisance.variation
                shapes += nuisance.is_offset[: nuisance.free]
                values[: nuisance.free] = np.linalg.lstsq(shapes, residuals, rcond=1e-8)[0]
                residuals = residuals - shapes @ values[: nuisance.free]
            total += float(residuals @ residuals)
            found.append(values)
            signals.append(np.std(targets[k] / nuisance.variation - residuals))
        return total, FirstGuess(float(log_value), found, np.array(signals))

    best = 0.0
    if any(setup.fixes_scale for setup in problem.setups):
        best = _by_dimensions(model)
        for step, reach in ((2.0, 3), (0.6, 2), (0.2, 1)):
            best = min(best + step * np.arange(-reach, reach + 1), key=lambda value: misfit(value)[0])
    return misfit(best)[1]


def _by_dimensions(model: MeshModel) -> float:
    """log A from the balance of the total inflow against the variation of the readings."""
    setups, domain = model.layout.problem.setups, model.layout.problem.domain
    conductance = 30 * domain.widths.prod() / domain.widths.min() ** 2
    flows = [
        np.abs(system.load).sum() / setup.variation + 30 * system.exchange.sum()
        for system, setup in zip(model.systems, setups, strict=True)
    ]
    return float(np.log(rms(np.array(flows) / max(flows)) * max(flows) / conductance)) if max(flows) else 0.0
