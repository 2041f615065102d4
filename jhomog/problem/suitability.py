"""What either engine cannot state at all."""

from jhomog.errors import InputError
from jhomog.problem.problem import Problem
from jhomog.problem.sensors import Inflow


def beyond_mesh(problem: Problem) -> str:
    """The name of what only the networks can fit, or an empty string."""
    return next(filter(None, (setup.beyond_mesh for setup in problem.setups)), "")


def require_mesh(problem: Problem, remedy: str) -> None:
    if name := beyond_mesh(problem):
        raise InputError(f"the mesh solves linear equations, so it cannot take {name}. {remedy}")


def beyond_networks(problem: Problem) -> str:
    """The reason why a problem needs the mesh, or an empty string."""
    domain, setups = problem.domain, problem.setups
    reasons = {
        "a well is a point source, which a smooth network cannot represent": any(setup.rates for setup in setups),
        "A jumps between zones, which a smooth network cannot follow": problem.zones or problem.layers,
        "u steps at a contact, which a smooth network cannot follow": problem.contacts,
        "a line of exchange puts a kink in u, which a smooth network cannot follow": any(each.lines for each in setups),
        "the networks need a bounded domain, and this one is open": domain.open_faces,
        "the hard constraint needs a box, a disc or a convex polygon, with round holes": not domain.has_envelope,
        "the hard constraint needs whole faces, and a face has parts": any(each.has_parts for each in setups),
        "in time the networks take no factor, and only plain sensors of u at a point": any(
            each.is_transient and (each.factor or each.sensors) for each in setups
        ),
        "the networks take the inflow through a face of a box only": any(
            isinstance(each, Inflow) and not each.side
            for setup in setups
            if setup.sensors
            for each in setup.sensors.each
        ),
        "in time the networks take 1D problems whose experiments all have logs and initial values": problem.is_transient
        and (domain.dimension > 1 or not all(each.is_transient and each.initial for each in setups)),
    }
    return next((reason for reason, holds in reasons.items() if holds), "")
