"""What holds on each face of the box."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from jhomog.arrays import tensor_points
from jhomog.errors import InputError, located, one_of
from jhomog.problem.domain import Domain
from jhomog.problem.functions import Function, as_function, constant, sample

ZERO = constant(0)


@dataclass(frozen=True)
class Face:
    """`value`: u = data. `flux`: A grad u . n = data. `robin`: A grad u . n = transfer (data - u).

    `unknown` names the estimated constant that a value face takes; faces that share a name share the constant.
    """

    kind: str
    data: Function
    transfer: Function = ZERO
    unknown: str | None = None

    def inflow_terms(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(q, h) at points of the face, such that the inflow is q - h u."""
        data = sample("the boundary data", self.data, points)
        transfer = sample("the Robin coefficient h", self.transfer, points)
        return (transfer * data if self.kind == "robin" else data), transfer


def parse_boundary(given: Any, domain: Domain) -> tuple[Face, ...]:
    """One Face for each face of the box, from one value for all or from a mapping of face names."""
    names = domain.face_names
    if not isinstance(given, Mapping):
        with located("boundary"):
            return tuple(_checked(_face(given, "boundary", domain), index, domain) for index in range(len(names)))
    with located("boundary"):
        for key in given:
            one_of("face", key, (*names, "default"))
        missing = [name for name in names if name not in given]
        if missing and "default" not in given:
            raise InputError(f"nothing is given for {', '.join(missing)}. Name every face, or add boundary.default.")
    parsed = {}
    for key, condition in given.items():
        with located(f"boundary.{key}"):
            parsed[key] = _face(condition, key, domain)
    faces = []
    for index, name in enumerate(names):
        key = name if name in given else "default"
        with located(f"boundary.{key}"):
            faces.append(_checked(parsed[key], index, domain))
    return tuple(faces)


def _face(condition: Any, name: str, domain: Domain) -> Face:
    if not isinstance(condition, Mapping):
        condition = {"value": condition}
    kinds = [one_of("condition", key, ("value", "flux", "robin")) for key in condition]
    if len(kinds) != 1:
        raise InputError(f"a face takes exactly one of value, flux and robin; this one has {len(kinds)}.")
    kind, data = kinds[0], condition[kinds[0]]
    if isinstance(data, str) and data.strip().lower() == "unknown":
        if kind != "value":
            raise InputError(f'only a value can be "unknown". Give the {kind}, or write value = "unknown".')
        return Face(kind, ZERO, unknown=name)
    if kind != "robin":
        return Face(kind, as_function(data, domain.dimension))
    if not isinstance(data, Mapping) or len({one_of("key", key, ("h", "ambient")) for key in data}) != 2:
        raise InputError("robin needs both h and ambient, as in robin = { h = 25, ambient = 293.15 }.")
    return Face(kind, as_function(data["ambient"], domain.dimension), as_function(data["h"], domain.dimension))


def _checked(face: Face, index: int, domain: Domain) -> Face:
    _, transfer = face.inflow_terms(face_points(domain, index))
    if (transfer < 0).any():
        raise InputError("the Robin coefficient h is negative. The inflow is h (ambient - u), with h of 0 or more.")
    return Face("flux", ZERO) if face.kind == "robin" and not transfer.any() else face


def face_points(domain: Domain, face: int, count: int = 33) -> np.ndarray:
    axes = list(domain.axes(count))
    axes[face // 2] = np.array([domain.bounds[face // 2][face % 2]])
    return tensor_points(axes)


def value_faces(faces: tuple[Face, ...]) -> list[int]:
    return [index for index, face in enumerate(faces) if face.kind == "value"]


def edges_disagree(faces: tuple[Face, ...], domain: Domain, tolerance: float) -> bool:
    """Whether two value faces give different values where they meet."""
    for first, second in itertools.combinations(value_faces(faces), 2):
        if first // 2 != second // 2:
            edge = domain.onto_face(face_points(domain, first), second)
            gap = np.abs(faces[first].data(edge) - faces[second].data(edge)).max()
            if faces[first].unknown != faces[second].unknown or gap > tolerance:
                return True
    return False
