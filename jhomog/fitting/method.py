"""The reasons for which the method `auto` switches from the networks to the mesh."""

from collections.abc import Sequence

import numpy as np

from jhomog import defaults
from jhomog.errors import JhomogWarning
from jhomog.geometry.box import Face
from jhomog.inference.choice import Choice
from jhomog.numerics.arrays import Array, namespace, rms
from jhomog.problem.boundary import edges_disagree
from jhomog.problem.problem import Problem, observed_box
from jhomog.problem.setup import ExperimentSetup
from jhomog.problem.smoothness import is_smooth, polynomial_gap
from jhomog.problem.suitability import beyond_networks


def mesh_reason(
    problem: Problem, choice: Choice | None = None, fit: tuple[np.ndarray, Sequence[JhomogWarning]] | None = None
) -> str:
    """Why a problem needs the mesh, or "" if it does not. `auto` asks again whenever it has learned more.

    Args:
        choice: What the evidence says of the readings, around either engine's fields.
        fit: The parameters that the networks have reached, and the warnings of their fit.
    """
    if choice is None:
        return needs_mesh(problem)
    codes, varying = {warning.code for warning in fit[1]} if fit else set(), len(problem.structure.varying)
    if "poor_fit" in codes:
        return "the PINN fitted the readings poorly"
    if "not_converged" in codes:
        return "the PINN did not converge"
    is_short = varying and choice.process.feature_size < defaults.SHORTEST_FOR_NETWORKS[varying]
    if is_short or (varying and fit and misses_mean(fit[0], choice)):
        return "the readings show features of A that are too sharp for the networks"
    if varying and choice.tau:
        return "the readings show grains, which only the mesh can tell from fine features of A"
    return ""


def misses_mean(parameters: Array, choice: Choice) -> Array:
    """Whether the network for A could not follow the posterior mean. It counts as a miss if either is not finite."""
    xp, size = namespace(parameters), choice.model.layout.field_size
    allowed = xp.maximum(defaults.SAME_ESTIMATE * choice.posterior.typical_deviation(size), defaults.NEGLIGIBLE)
    return ~(rms((parameters - choice.mean)[:size]) <= allowed)


def needs_mesh(problem: Problem) -> str:
    """Return a reason for the mesh that shows in the problem's statement, before any fit, or ""."""
    if reason := beyond_networks(problem):
        return reason
    if problem.is_transient:
        return "the readings run over time, where the mesh is many times faster"
    for setup in problem.setups:
        if _boundary_jumps(setup):
            return "the boundary values jump or kink, which a smooth network cannot follow"
        for term, rough in zip(setup.terms, setup.rough_functions, strict=True):
            if rough is not None:
                return f"the {term.name} jumps or is sharply peaked, which a smooth network cannot follow"
    lower, upper = observed_box(problem)
    if np.all(upper - lower < defaults.SMALL_PART * problem.domain.widths):
        return "the sensors cover a small part of the box, where the mesh can be refined"
    return ""


def _boundary_jumps(setup: ExperimentSetup) -> bool:
    """Whether the boundary data jump or kink.

    The networks evaluate a curved face's formula inside the domain too, so it must be smooth there as well.
    """
    domain = setup.domain
    for each in setup.faces:
        side = each.face if isinstance(each.face, Face) else None
        if side and each.kind == "value":
            if polynomial_gap(each.data, domain, side)[0] > defaults.NEGLIGIBLE * setup.variation:
                return True
        elif not (is_smooth(each.data, domain, side) and is_smooth(each.transfer, domain, side)):
            return True
    return edges_disagree(setup.faces, domain, 1e-3 * setup.variation)
