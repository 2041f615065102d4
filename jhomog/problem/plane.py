"""A 1D problem in time as the networks see it: a box of x and t, whose first face in t holds the initial values."""

from dataclasses import replace

from jhomog.geometry.box import Box
from jhomog.problem.boundary import ZERO, Condition
from jhomog.problem.formula import Formula
from jhomog.problem.functions import Function, PythonFunction, varies_in_time
from jhomog.problem.problem import Problem
from jhomog.problem.setup import ExperimentSetup


def plane_of(problem: Problem) -> Box:
    """Return the box of x and t, or the problem's own domain if the problem is steady."""
    if not problem.is_transient:
        return problem.domain
    return Box(
        (*problem.domain.bounds, (0.0, max(setup.duration or 0.0 for setup in problem.setups))), problem.domain.symmetry
    )


def on_plane(setup: ExperimentSetup, plane: Box) -> ExperimentSetup:
    """Restate an experiment in time on the box of x and t, without its readings.

    Nothing is conducted along t, so the zero flux on the last face in t imposes no condition.
    """
    if not setup.is_transient:
        return setup
    assert setup.initial is not None

    def lifted(function: Function) -> Function:
        if isinstance(function, Formula):
            return function.with_time_as_axis(setup.domain.names)
        return PythonFunction(
            lambda x, y: (function.bound({"t": y}) if varies_in_time(function) else function)(x[:, None])
        )

    faces = [replace(each, data=lifted(each.data), transfer=lifted(each.transfer)) for each in setup.faces]
    faces += [Condition(plane.sides[2], "value", lifted(setup.initial)), Condition(plane.sides[3], "flux", ZERO)]
    terms = tuple(each.mapped(lifted) for each in setup.terms)
    return replace(setup.without_readings, domain=plane, terms=terms, faces=tuple(faces))
