"""What holds on each face of the box."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from jhomog.errors import InputError, located, one_of
from jhomog.geometry.box import Box, Face
from jhomog.problem.functions import Function, as_function, constant, sample

ZERO = constant(0)


@dataclass(frozen=True)
class Condition:
    """`value`: u = data. `flux`: A grad u . n = data. `robin`: A grad u . n = transfer (data - u).

    `unknown` names the estimated constant that a value face takes; faces that share a name share the constant.
    """

    face: Face
    kind: str
    data: Function
    transfer: Function = ZERO
    unknown: str | None = None

    def inflow_terms(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(q, h) at points of the face, such that the inflow is q - h u."""
        data = sample("the boundary data", self.data, points)
        transfer = sample("the Robin coefficient h", self.transfer, points)
        return (transfer * data if self.kind == "robin" else data), transfer


def parse_boundary(given: Any, domain: Box) -> tuple[Condition, ...]:
    """One Condition for each face of the box, from one value for all or from a mapping of face names."""
    names = domain.face_names
    if not isinstance(given, Mapping):
        with located("boundary"):
            return tuple(_checked(_condition(given, "boundary", face, domain), domain) for face in domain.faces)
    with located("boundary"):
        for key in given:
            one_of("face", key, (*names, "default"))
        missing = [name for name in names if name not in given]
        if missing and "default" not in given:
            raise InputError(f"nothing is given for {', '.join(missing)}. Name every face, or add boundary.default.")
    if "default" in given:
        with located("boundary.default"):  # A mistake in it is reported even if no face is left to it.
            _condition(given["default"], "default", domain.faces[0], domain)
    conditions = []
    for face in domain.faces:
        key = face.name if face.name in given else "default"
        with located(f"boundary.{key}"):
            conditions.append(_checked(_condition(given[key], key, face, domain), domain))
    return tuple(conditions)


def _condition(condition: Any, name: str, face: Face, domain: Box) -> Condition:
    if not isinstance(condition, Mapping):
        condition = {"value": condition}
    kinds = [one_of("condition", key, ("value", "flux", "robin")) for key in condition]
    if len(kinds) != 1:
        raise InputError(f"a face takes exactly one of value, flux and robin; this one has {len(kinds)}.")
    kind, data = kinds[0], condition[kinds[0]]
    if isinstance(data, str) and data.strip().lower() == "unknown":
        if kind != "value":
            raise InputError(f'only a value can be "unknown". Give the {kind}, or write value = "unknown".')
        return Condition(face, kind, ZERO, unknown=name)
    if kind != "robin":
        return Condition(face, kind, as_function(data, domain.dimension))
    if not isinstance(data, Mapping) or len({one_of("key", key, ("h", "ambient")) for key in data}) != 2:
        raise InputError("robin needs both h and ambient, as in robin = { h = 25, ambient = 293.15 }.")
    return Condition(
        face, kind, as_function(data["ambient"], domain.dimension), as_function(data["h"], domain.dimension)
    )


def _checked(condition: Condition, domain: Box) -> Condition:
    _, transfer = condition.inflow_terms(domain.face_points(condition.face))
    if (transfer < 0).any():
        raise InputError("the Robin coefficient h is negative. The inflow is h (ambient - u), with h of 0 or more.")
    return Condition(condition.face, "flux", ZERO) if condition.kind == "robin" and not transfer.any() else condition


def value_conditions(conditions: tuple[Condition, ...]) -> list[Condition]:
    return [each for each in conditions if each.kind == "value"]


def inflow_conditions(conditions: tuple[Condition, ...]) -> list[Condition]:
    return [each for each in conditions if each.kind != "value"]


def edges_disagree(conditions: tuple[Condition, ...], domain: Box, tolerance: float) -> bool:
    """Whether two value faces give different values where they meet."""
    for first, second in itertools.combinations(value_conditions(conditions), 2):
        if first.face.meets(second.face):
            edge = domain.onto_face(domain.face_points(first.face), second.face)
            if first.unknown != second.unknown or np.abs(first.data(edge) - second.data(edge)).max() > tolerance:
                return True
    return False
