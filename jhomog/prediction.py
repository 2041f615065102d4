"""Put a learned G-limit to use in another experiment, and carry its uncertainty along (Remark 2.1 of the paper)."""

import copy
from dataclasses import replace

import numpy as np

from jhomog.arrays import in_blocks
from jhomog.errors import InputError
from jhomog.fem.assembled import refined_at_wells
from jhomog.fem.mesh import Mesh
from jhomog.fem.model import MeshModel
from jhomog.fields import NodalField
from jhomog.inference.space import Space
from jhomog.problem.domain import SLACK, Domain
from jhomog.problem.experiment import Setup
from jhomog.problem.medium import Medium
from jhomog.problem.problem import Problem
from jhomog.restart import Restart
from jhomog.result import Fit


def learned_medium(restart: Restart, domain: Domain) -> Medium:
    """A* on a box that may differ from the fit's along the coordinates that A* does not vary with."""
    own, structure = restart._domain, restart._structure
    if own.dimension != domain.dimension:
        raise InputError(f"the fit is {own.dimension}D and the problem is {domain.dimension}D. They must match.")
    beyond = np.abs(own.to_unit(np.array(domain.bounds).T)).max(axis=0) > 1 + 2 * SLACK
    if beyond[list(structure.varying)].any():
        raise InputError(f"the problem's domain ({domain}) reaches beyond the fit's ({own}), where A is not known.")
    return Medium(
        lambda points: structure.natural(structure.entries(in_blocks(restart._components, points))), smooth=True
    )


def estimated_values(fit: Fit | None, setup: Setup, experiment: int) -> dict[str, float]:
    """The fit's estimates of the boundary values that the experiment calls unknown."""
    described = fit._summary["experiments"] if fit else []
    known = described[experiment]["estimates"] if experiment < len(described) else {}
    for name in setup.unknown_values:
        if name not in known:
            raise InputError(
                f'the boundary value of {name} is "unknown". A forward solve needs a number there, or a fit that '
                "estimated it in the same experiment."
            )
    return {name: known[name]["value"] for name in setup.unknown_values}


def predicted_spread(fit: Fit, problem: Problem, experiment: int) -> NodalField:
    """The standard deviation of the predicted u, from the forward problem linearized around the learned A*."""
    uncertainty, domain = fit._uncertainty, problem.domain
    setup = replace(
        problem.setups[experiment], points=np.zeros((0, domain.dimension)), readings=np.zeros(0), sigma=None
    )
    single = copy.copy(problem)
    single.setups, single.structure = (setup,), fit._chosen._structure
    space = Space(single, uncertainty.grid)
    parameters, root = np.zeros(space.size), np.zeros((space.size, uncertainty.root.shape[-1]))
    parameters[: space.field_size] = fit._chosen._components(space.grid.points).T.ravel()
    root[: space.field_size] = uncertainty.root.swapaxes(0, 1).reshape(space.field_size, -1)
    for row, (name, value) in enumerate(estimated_values(fit, setup, experiment).items(), start=space.field_size):
        parameters[row] = value - setup.level
        root[row] = uncertainty.solutions[experiment].values[
            list(fit._summary["experiments"][experiment]["estimates"]).index(name)
        ]
    coarse = Mesh(domain.axes((257, 33, 8)[domain.dimension - 1]), 2)
    mesh = refined_at_wells(setup, coarse, (0, 40, 4)[domain.dimension - 1])
    change = MeshModel(space, mesh).solve(parameters).response(0, root)
    return NodalField(mesh.grid, np.linalg.norm(change - setup.floating * mesh.mean(change), axis=1))
