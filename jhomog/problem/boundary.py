"""The boundary conditions on the faces of the domain, and on named parts of its boundary."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jhomog.errors import InputError, located, one_of, unknown_name
from jhomog.geometry.box import AnyFace, Box, Face, NamedFace
from jhomog.problem.formula import Formula
from jhomog.problem.functions import Function, constant, sample
from jhomog.problem.terms import Parts
from jhomog.problem.unknowns import Scope, is_unknown

ZERO = constant(0)
_PART_PROBES = {1: 1, 2: 20_001, 3: 201}
"""The number of points along each axis of a face at which a part's `where` is tested, by the domain's dimension."""


@dataclass(frozen=True)
class Condition:
    """The condition on one face, or on one named part of the boundary.

    Attributes:
        kind: "value" means u = data, "flux" means A grad u . n = data, and "robin" means A grad u . n = transfer (data
            - u), where n is the outward normal.
        unknown: The name of the estimated constant that a value face takes. Faces with the same name share it.
        where: For a part, a formula that is nonzero on it. A part overrides the faces and any later parts.
    """

    face: AnyFace
    kind: str
    data: Function
    transfer: Function = ZERO
    unknown: str | None = None
    where: Formula | None = None

    @property
    def side(self) -> Face:
        """The face, for code that knows the domain to be a box without parts."""
        assert isinstance(self.face, Face)
        return self.face

    def parts(self, points: np.ndarray) -> Parts:
        """Return the inflow at points of a flux or Robin face, in the same form as a term of the equation."""
        data = sample("the boundary data", self.data, points)
        if self.kind != "robin":
            return Parts(source=data)
        transfer = sample("the Robin coefficient h", self.transfer, points)
        return Parts(source=transfer * data, loss=transfer)

    def with_parameters(self, values: Mapping[str, float]) -> "Condition":
        return replace(self, data=self.data.bound(values), transfer=self.transfer.bound(values))

    def points(self, domain: Box, count: int = 33) -> np.ndarray:
        """Return sample points on the face or in the part."""
        if self.where is None:
            return domain.face_points(self.face, count)
        points = np.concatenate([domain.face_points(face, _PART_PROBES[domain.dimension]) for face in _real(domain)])
        points = points[self.where(points) != 0]
        return points[:: 1 + len(points) // 2000]


def _real(domain: Box) -> list[AnyFace]:
    """Return the faces that really bound the medium, which excludes an open domain's far faces and the axis."""
    return [face for face in domain.faces if face.name not in domain.open_faces and not domain.is_axis(face)]


def owners(conditions: tuple[Condition, ...], domain: Box, face: AnyFace, points: np.ndarray) -> np.ndarray:
    """Return, for each point on a face, the index of the condition that holds there, or -1 if none does."""
    found = np.full(len(points), next((k for k, each in enumerate(conditions) if each.face == face), -1))
    for k, each in reversed(list(enumerate(conditions))):
        if each.where is not None and face in _real(domain):
            found[each.where(points) != 0] = k
    return found


def parse_boundary(given: Any, scope: Scope) -> tuple[Condition, ...]:
    """Return a Condition for each face and then for each part. `given` is one value for all, or a mapping by name."""
    domain = scope.domain
    named = given if _has_keys(given) else {"default": given}
    stated = {}
    for key, entry in named.items():
        with located(f"boundary.{key}" if named is given else "boundary"):
            stated[key] = _condition(entry, key if named is given else "boundary", scope)
    parts = tuple(each for each in stated.values() if each.where is not None)
    for key, each in stated.items():
        with located("boundary"):
            if each.where is None and key not in (*domain.face_names, "default"):
                unknown = unknown_name("face", key, (*domain.face_names, "default"))
                raise InputError(f"{unknown} Or give it a `where`, to make it a part of the boundary.")
            if each.where is not None and key in (*domain.face_names, "default"):
                raise InputError(
                    f"the name {key} is reserved for whole faces, so it cannot have a `where`. "
                    "Give the part a name of its own."
                )

    conditions, missing = [], []
    for face in domain.faces:
        key = face.name if face.name in stated else "default"
        with located(f"boundary.{key}" if named is given else "boundary"):
            if domain.is_axis(face):
                if face.name in stated and stated[key] != Condition(stated[key].face, "flux", ZERO):
                    raise InputError("r = 0 is no face, so nothing can be set there. State a well, or start at r > 0.")
                conditions.append(Condition(face, "flux", ZERO))
            elif key in stated:
                conditions.append(_checked(replace(stated[key], face=face), domain))
            elif face.name in domain.open_faces:
                conditions.append(Condition(face, "value", ZERO))
            elif not parts or (_probed_owners(parts, domain, face) < 0).any():
                missing.append(face.name)
    if missing:
        raise InputError(
            f"boundary: nothing is given for {', '.join(missing)}. Name every face, or add boundary.default."
        )
    taken = {k for face in _real(domain) for k in np.unique(_probed_owners(parts, domain, face))} if parts else set()
    for k, part in enumerate(parts):
        with located(f"boundary.{part.face.name}"):
            if k not in taken:
                cause = "earlier parts have all of it" if len(part.points(domain)) else f"the domain is {domain}"
                raise InputError(
                    f"`where` matches no part of the boundary; {cause}. Correct it, and allow for rounding."
                )
            conditions.append(_checked(part, domain))
    return tuple(conditions)


def _probed_owners(parts: tuple[Condition, ...], domain: Box, face: AnyFace) -> np.ndarray:
    return owners(parts, domain, face, domain.face_points(face, _PART_PROBES[domain.dimension]))


def _has_keys(given: Any) -> bool:
    """Return whether `given` maps faces or kinds of condition. A series is a mapping too, but stands for a value."""
    return isinstance(given, Mapping) and not {"times", "values"} <= set(given)


def _condition(given: Any, name: str, scope: Scope) -> Condition:
    given = given if _has_keys(given) else {"value": given}
    kinds = [key for key in given if one_of("condition", key, ("value", "flux", "robin", "where")) != "where"]
    if len(kinds) != 1:
        raise InputError(f"a face takes exactly one of value, flux and robin; this one has {len(kinds)}.")
    if not isinstance(given.get("where", ""), str):
        raise InputError('`where` is a formula, such as "y < 0.001".')
    kind, data = kinds[0], given[kinds[0]]
    where = Formula.parse(given["where"], scope.domain.names) if "where" in given else None
    condition = Condition(NamedFace(name), kind, ZERO, where=where)
    if kind == "value" and is_unknown(data):
        return replace(condition, unknown=name)
    if kind != "robin":
        return replace(condition, data=scope.function(data, f"{name}.{kind}", kind))
    if not isinstance(data, Mapping) or len({one_of("key", key, ("h", "ambient")) for key in data}) != 2:
        raise InputError("robin needs both h and ambient, as in robin = { h = 25, ambient = 293.15 }.")
    ambient = scope.function(data["ambient"], f"{name}.ambient", "ambient")
    return replace(condition, data=ambient, transfer=scope.function(data["h"], f"{name}.h", "h of a face"))


def _checked(condition: Condition, domain: Box) -> Condition:
    transfer = condition.parts(condition.points(domain)).loss
    if transfer is not None and (transfer < 0).any():
        raise InputError("the Robin coefficient h is negative. The inflow is h (ambient - u), with h of 0 or more.")
    if transfer is not None and not transfer.any() and not condition.transfer.parameters:
        return replace(condition, kind="flux", data=ZERO, transfer=ZERO)
    return condition


def with_far_faces(conditions: tuple[Condition, ...], domain: Box, leaks: bool) -> tuple[Condition, ...]:
    """Return the conditions, with those on an open domain's far faces chosen to imitate an unbounded medium.

    u tends to a value that the user can state only if the medium is open in three dimensions and does not leak.
    Otherwise the far faces get a zero flux, unless their stated value varies in space and so drives a flow. `leaks`
    says whether an exchange or a storage determines u far away.
    """
    far = [each for each in conditions if each.face.name in domain.open_faces]
    if any(each.kind != "value" and (each.kind, each.data) != ("flux", ZERO) for each in far):
        raise InputError(
            "boundary.default is the value of u far away in an open domain. Name each face with an inflow."
        )
    opening = sum(1 + domain.radial_power * (name == "r") for name in {each.face.name[0] for each in far})
    if (opening == 3 and not leaks) or not all(each.data.is_constant for each in far):
        return tuple(replace(each, kind="value") if each in far else each for each in conditions)
    return tuple(Condition(each.face, "flux", ZERO) if each in far else each for each in conditions)


def traces(conditions: tuple[Condition, ...], domain: Box) -> dict[str, np.ndarray]:
    """Return points that cover each face and each part, by name. The far faces and the axis are left out."""
    found: dict[str, np.ndarray] = {}
    for face in _real(domain):
        points = domain.face_points(face, 257 if domain.dimension < 3 else 17)
        numbers = owners(conditions, domain, face, points)
        for number in np.unique(numbers[numbers >= 0]):
            name, own = conditions[number].face.name, points[numbers == number]
            found[name] = np.vstack([found.get(name, points[:0]), own[:: 1 + len(own) // 3000]]).astype(float)
    return found


def value_conditions(conditions: tuple[Condition, ...]) -> list[Condition]:
    return [each for each in conditions if each.kind == "value"]


def inflow_conditions(conditions: tuple[Condition, ...]) -> list[Condition]:
    return [each for each in conditions if each.kind != "value"]


def edges_disagree(conditions: tuple[Condition, ...], domain: Box, tolerance: float) -> bool:
    """Whether two value faces give different values where they meet."""
    for first, second in itertools.combinations(value_conditions(conditions), 2):
        if isinstance(first.face, Face) and isinstance(second.face, Face) and first.face.meets(second.face):
            edge = domain.onto_face(domain.face_points(first.face), second.face)
            if first.unknown != second.unknown or np.abs(first.data(edge) - second.data(edge)).max() > tolerance:
                return True
    return False
