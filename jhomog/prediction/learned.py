"""Put a learned G-limit to use in another experiment, and carry its uncertainty along (Remark 2.1 of the paper)."""

from dataclasses import replace

import numpy as np

from jhomog.errors import InputError
from jhomog.fem import grains
from jhomog.fem.assembled import refined_at_wells
from jhomog.fem.mesh import Mesh
from jhomog.fem.model import MeshModel, MeshState
from jhomog.geometry.box import SLACK, Box
from jhomog.numerics.arrays import in_blocks
from jhomog.numerics.grid import NodalField
from jhomog.problem.experiment import ExperimentSetup
from jhomog.problem.medium import Medium
from jhomog.problem.parameters import ParameterLayout
from jhomog.problem.problem import Problem, with_setups
from jhomog.results.restart import Restart
from jhomog.results.result import Result

_BAND_EDGES = {1: 257, 2: 33, 3: 8}
"""Along each axis, by the dimension. A band needs few digits, and takes a solve for each mode of the error in A."""
_BAND_WELL_CELLS = {1: 0, 2: 40, 3: 4}
"""What grading toward wells may add."""


def learned_medium(restart: Restart, domain: Box) -> Medium:
    """A* on a box that may differ from the fit's along the coordinates that A* does not vary with."""
    own, structure = restart.domain, restart.structure
    if own.dimension != domain.dimension:
        raise InputError(f"the fit is {own.dimension}D and the problem is {domain.dimension}D. They must match.")
    beyond = np.abs(own.to_unit(np.array(domain.bounds).T)).max(axis=0) > 1 + 2 * SLACK
    if beyond[list(structure.varying)].any():
        raise InputError(f"the problem's domain ({domain}) reaches beyond the fit's ({own}), where A is not known.")
    return Medium(
        lambda points: structure.natural(structure.entries(in_blocks(restart.components, points))), smooth=True
    )


def estimated_values(fit: Result | None, setup: ExperimentSetup, experiment: int) -> dict[str, float]:
    """The fit's estimates of the boundary values that the experiment calls unknown."""
    described = fit.facts["experiments"] if fit else []
    known = described[experiment]["estimates"] if experiment < len(described) else {}
    for name in setup.unknown_values:
        if name not in known:
            raise InputError(
                f'the boundary value of {name} is "unknown". A forward solve needs a number there, or a fit that '
                "estimated it in the same experiment."
            )
    return {name: known[name]["value"] for name in setup.unknown_values}


def _linear_model(fit: Result, problem: Problem, experiment: int) -> tuple[ParameterLayout, np.ndarray, np.ndarray]:
    """One experiment without readings over the fit's nodes, its parameters, and a root of their covariance."""
    uncertainty, domain = fit.uncertainty, problem.domain
    setup = replace(
        problem.setups[experiment], points=np.zeros((0, domain.dimension)), readings=np.zeros(0), sigma=None
    )
    single = with_setups(problem, [setup])
    single.structure = fit.chosen.structure
    layout = ParameterLayout(single, uncertainty.grid)
    parameters, root = np.zeros(layout.size), np.zeros((layout.size, uncertainty.root.shape[-1]))
    parameters[: layout.field_size] = fit.chosen.components(layout.grid.points).T.ravel()
    root[: layout.field_size] = uncertainty.root.swapaxes(0, 1).reshape(layout.field_size, -1)
    for row, (name, value) in enumerate(estimated_values(fit, setup, experiment).items(), start=layout.field_size):
        parameters[row] = value - setup.level
        root[row] = uncertainty.solutions[experiment].values[
            list(fit.facts["experiments"][experiment]["estimates"]).index(name)
        ]
    return layout, parameters, root


def _solved(layout: ParameterLayout, parameters: np.ndarray, edges: dict[int, int], degree: int) -> MeshState:
    domain = layout.problem.domain
    coarse = Mesh(domain.axes(edges[domain.dimension]), degree)
    mesh = refined_at_wells(layout.problem.setups[0], coarse, _BAND_WELL_CELLS[domain.dimension])
    return MeshModel(layout, mesh).solve(parameters)


def predicted_spread(fit: Result, problem: Problem, experiment: int) -> NodalField:
    """The standard deviation of the predicted u0, from the forward problem linearized around the learned A*."""
    layout, parameters, root = _linear_model(fit, problem, experiment)
    state = _solved(layout, parameters, _BAND_EDGES, 2)
    change, mesh = state.response(0, root), state.model.mesh
    return NodalField(mesh.grid, np.linalg.norm(change - layout.problem.setups[0].floating * mesh.mean(change), axis=1))


def grain_sizes(fit: Result) -> tuple[float, float]:
    """tau and the corrector's length. Fits of format 1 have neither."""
    grains = fit.facts.get("grains", {})
    return grains.get("tau", 0.0), grains.get("corrector_length", 0.0)


def specimen_spread(fit: Result, problem: Problem, experiment: int) -> NodalField:
    """The standard deviation of u about u0, over specimens with grains like the fitted one's."""
    layout, parameters, _ = _linear_model(fit, problem, experiment)
    state = _solved(layout, parameters, {d: count + 1 for d, count in grains.CELLS.items()}, 1)
    return NodalField(state.model.mesh.grid, np.sqrt(grains.specimen_variance(state, *grain_sizes(fit))))
