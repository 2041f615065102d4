"""When the method `auto` leaves the PINN for the mesh. Each function gives the reason, or an empty string."""

import numpy as np

from jhomog.arrays import tensor_points
from jhomog.errors import JhomogWarning
from jhomog.inference.estimate import Estimate
from jhomog.problem.boundary import edges_disagree, value_faces
from jhomog.problem.experiment import Setup
from jhomog.problem.functions import Function, sample
from jhomog.problem.problem import Problem, observed_box

SHORTEST_LENGTH = (0.2, 0.3, 0.6)
"""The shortest correlation length, with the box 2 wide, that the default networks follow in 1, 2 and 3 coordinates."""


def needs_mesh(problem: Problem) -> str:
    for setup in problem.setups:
        if setup.well_rates.any():
            return "a well is a point source, which a smooth network cannot represent"
        if _boundary_jumps(setup):
            return "the boundary values jump or kink, which a smooth network cannot follow"
        if _source_jumps(setup):
            return "the source jumps or is sharply peaked, which a smooth network cannot follow"
    lower, upper = observed_box(problem)
    if np.all(upper - lower < 0.2 * problem.domain.widths):
        return "the sensors cover a small part of the box, where the mesh can be refined"
    return ""


def outgrows_network(estimate: Estimate, warnings: list[JhomogWarning]) -> str:
    codes = {warning.code for warning in warnings}
    if "poor_fit" in codes:
        return "the PINN fitted the readings poorly"
    if "not_converged" in codes:
        return "the PINN did not converge"
    varying = len(estimate.linearization.space.problem.structure.varying)
    if varying and estimate.choice.setting.length < SHORTEST_LENGTH[varying - 1]:
        return "the readings show features of A that are too sharp for the networks"
    return ""


def _roughness(function: Function, setup: Setup, count: int, face: int | None = None) -> float:
    """The largest gap between a function and its polynomial interpolant, over the box or over a face."""
    domain = setup.domain
    coarse = [np.polynomial.legendre.leggauss(count)[0]] * domain.dimension
    fine = [np.linspace(-1, 1, 4 * count + 2)[1:-1]] * domain.dimension
    if face is not None:
        coarse[face // 2] = fine[face // 2] = np.array([2.0 * (face % 2) - 1])
    values, exact = (sample("the data", function, domain.from_unit(tensor_points(axes))) for axes in (coarse, fine))
    values = values.reshape([len(axis) for axis in coarse])
    for k, (nodes, targets) in enumerate(zip(coarse, fine, strict=True)):
        given, wanted = (np.polynomial.legendre.legvander(x, len(nodes) - 1) for x in (nodes, targets))
        values = np.moveaxis(np.tensordot(wanted @ np.linalg.inv(given), values, (1, k)), 0, k)
    gap = float(np.abs(values.ravel() - exact).max())
    return gap / setup.variation if face is not None else gap / (np.abs(exact).max() or 1.0)


def _boundary_jumps(setup: Setup) -> bool:
    if edges_disagree(setup.faces, setup.domain, 1e-3 * setup.variation):
        return True
    count = (1, 24, 10)[setup.domain.dimension - 1]
    return any(_roughness(setup.faces[face].data, setup, count, face) > 0.005 for face in value_faces(setup.faces))


def _source_jumps(setup: Setup) -> bool:
    return _roughness(setup.source, setup, (64, 24, 10)[setup.domain.dimension - 1]) > 0.03
