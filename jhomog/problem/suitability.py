"""Checks for problems that one of the engines cannot represent, or cannot solve accurately."""

import numpy as np

from jhomog.errors import InputError
from jhomog.problem.problem import Problem
from jhomog.problem.sensors import Inflow

_MOST_PECLET = 40
"""The greatest Péclet number in time that raises no warning. It is the flow times the distance travelled, over A.

The expansion in time is built for diffusion. Against the closed form for a step, its error is 0.4% at a Péclet number
of 30, and 6% at 100.
"""


def beyond_mesh(problem: Problem) -> str:
    """The name of what only the networks can fit, or an empty string."""
    return next(filter(None, (setup.beyond_mesh for setup in problem.setups)), "")


def require_mesh(problem: Problem, remedy: str) -> None:
    if name := beyond_mesh(problem):
        raise InputError(f"the mesh solves linear equations, so it cannot take {name}. {remedy}")


def sharp_front(problem: Problem, conductivity: float) -> str:
    """Return a warning's text if a flow is too strong for the expansion in time, or else an empty string.

    `conductivity` is a typical value of A.
    """
    for setup in (each for each in problem.setups if each.has_flow and each.is_transient):
        assert problem.storage is not None
        points = problem.domain.interior(200)
        flow = np.sum([each.parts(points).columns(points)[:, 2:-1] for each in setup.terms if each.along is None], 0)
        in_time = np.sum(flow**2, axis=1) * setup.timeline.end / problem.storage(points)
        if (peclet := np.minimum(in_time, np.abs(flow) @ problem.domain.widths).mean() / conductivity) > _MOST_PECLET:
            return (
                f"The flow has a Péclet number of {peclet:.0f}. Above {_MOST_PECLET}, the solver blurs a sharp front "
                "by more than 1%, and no band allows for that. End the domain just beyond the sensors, if you can."
            )
    return ""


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
