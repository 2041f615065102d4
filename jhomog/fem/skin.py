"""The skin: the thin region beside a face to which an exchange, or a short time, confines the face's effect.

A forward solve grades its mesh toward the skin, because a mesh with a stated resolution is not refined afterwards.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jhomog.geometry.box import AnyFace, Box
from jhomog.problem.boundary import Condition, owners
from jhomog.problem.functions import Function, number_of
from jhomog.problem.problem import Problem
from jhomog.problem.setup import ExperimentSetup


class Skin(NamedTuple):
    """The `depth` of the skin, in units of length, and the `faces` that have one."""

    depth: float = np.inf
    faces: tuple[AnyFace, ...] = ()

    @classmethod
    def of(cls, problem: Problem, medium: Callable[[np.ndarray], np.ndarray]) -> "Skin":
        """Estimate the skin, where `medium` gives A at points.

        In time, its depth is the distance that u diffuses in the shortest time after a jump at which u is wanted.
        """
        domain, depths, faces = problem.domain, [np.inf], dict[AnyFace, None]()
        for setup in problem.setups:
            if not (setup.has_loss or setup.is_transient):
                continue
            points = domain.interior(300)
            rates = sum(each.parts(points).columns(points)[:, 1] for each in setup.terms if each.along is None)
            if setup.is_transient and problem.storage:
                rates += problem.storage(points) / setup.timeline.shortest
            sizes = np.abs(medium(points)).reshape(len(points), -1).max(axis=1)
            if (rate := float(np.quantile(rates / sizes, 0.9))) <= 0:
                continue
            depths.append(rate**-0.5)
            faces |= dict.fromkeys(acting_faces(setup))
        return cls(min(depths), tuple(faces)) if faces else cls()

    def points(self, domain: Box, count: int) -> np.ndarray:
        return np.concatenate([np.zeros((0, domain.dimension)), *(domain.face_points(f, count) for f in self.faces)])


def acting_faces(setup: ExperimentSetup) -> list[AnyFace]:
    domain, acting = setup.domain, [k for k, each in enumerate(setup.faces) if _acts(each, setup)]
    real = (face for face in domain.faces if face.name not in domain.open_faces)
    return [face for face in real if np.isin(owners(setup.faces, domain, face, domain.face_points(face)), acting).any()]


def _acts(condition: Condition, setup: ExperimentSetup) -> bool:
    """Whether a condition may make u at its face differ from u inside the domain."""
    if condition.kind == "flux":
        return _fixed(condition.data) != 0
    inside = [each.ambient for each in setup.exchanges] + ([setup.initial] if setup.is_transient else [])
    values = {_fixed(each) for each in (condition.data, *inside)}
    return bool(condition.unknown) or _fixed(setup.source) != 0 or None in values or len(values) > 1


def _fixed(function: Function | None) -> float | None:
    return number_of(function) if function and function.is_constant and not function.parameters else None
