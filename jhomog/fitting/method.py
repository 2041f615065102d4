"""When the method `auto` leaves the PINN for the mesh. A reason is empty where there is none."""

import numpy as np

from jhomog.errors import JhomogWarning
from jhomog.fitting.estimate import Estimate
from jhomog.fitting.mesh_engine import first_look
from jhomog.geometry.box import Face
from jhomog.inference.choice import PriorChoice
from jhomog.problem.boundary import edges_disagree
from jhomog.problem.problem import Problem, observed_box
from jhomog.problem.setup import ExperimentSetup
from jhomog.problem.smoothness import is_smooth, polynomial_gap
from jhomog.problem.suitability import beyond_networks

SHORTEST_LENGTH = (0.2, 0.3, 0.6)
"""The shortest correlation length, with the box 2 wide, that the default networks follow in 1, 2 and 3 coordinates."""


def needs_mesh(problem: Problem) -> str:
    if reason := beyond_networks(problem):
        return reason
    if problem.is_transient:
        return "the readings run over time, where the mesh is many times faster"
    for setup in problem.setups:
        if _boundary_jumps(setup):
            return "the boundary values jump or kink, which a smooth network cannot follow"
        if not setup.smooth_source:
            return "the source jumps or is sharply peaked, which a smooth network cannot follow"
        if not all(is_smooth(part, setup.domain) for each in setup.exchanges for part in (each.transfer, each.ambient)):
            return "the exchange jumps or is sharply peaked, which a smooth network cannot follow"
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
    return too_fine(estimate.choice)


def looks_too_fine(problem: Problem) -> bool:
    """Whether to try the mesh before the networks are compiled. As below, that does not pay in 1D."""
    return problem.domain.dimension > 1 and bool(problem.structure.varying and too_fine(first_look(problem)))


def not_worth_training(choice: PriorChoice) -> bool:
    """Whether to give the networks up at once. In 1D their rounds are cheap, so they are judged at the end."""
    return choice.prior.layout.problem.domain.dimension > 1 and bool(too_fine(choice))


def too_fine(choice: PriorChoice) -> str:
    varying = len(choice.prior.layout.problem.structure.varying)
    if varying and choice.prior.feature_size(choice.setting) < SHORTEST_LENGTH[varying - 1]:
        return "the readings show features of A that are too sharp for the networks"
    if choice.errors.grains and varying:
        return "the readings show grains, which only the mesh can tell from fine features of A"
    return ""


def _boundary_jumps(setup: ExperimentSetup) -> bool:
    """On a curved face the networks use the data's formula throughout, so it must be smooth throughout."""
    domain = setup.domain
    for each in setup.faces:
        side = each.face if isinstance(each.face, Face) else None
        if side and each.kind == "value":
            if polynomial_gap(each.data, domain, side)[0] > 0.005 * setup.variation:
                return True
        elif not (is_smooth(each.data, domain, side) and is_smooth(each.transfer, domain, side)):
            return True
    return edges_disagree(setup.faces, domain, 1e-3 * setup.variation)
