"""The thin layer beside a face to which an exchange, or a short time, confines the face's effect."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jhomog.errors import JhomogWarning
from jhomog.fem.elements import Elements
from jhomog.geometry.box import AnyFace, Box
from jhomog.numerics.grid import NodalField
from jhomog.problem.boundary import Condition, owners
from jhomog.problem.functions import Function, number_of
from jhomog.problem.medium import Medium
from jhomog.problem.parameters import ParameterLayout
from jhomog.problem.problem import Problem, with_parameters
from jhomog.problem.setup import ExperimentSetup

_GAUSS_DEPTH = {1: 0.21, 2: 0.11}
"""How far the first quadrature points lie inside a cell, as a share of it; by the degree."""


class Skin(NamedTuple):
    """Its `depth`, beside these `faces`."""

    depth: float = np.inf
    faces: tuple[AnyFace, ...] = ()

    @classmethod
    def of(cls, problem: Problem, medium: Callable[[np.ndarray], np.ndarray], with_time: bool) -> "Skin":
        """`medium` gives A at points. `with_time` also counts how far u has spread at the first time that is wanted."""
        domain, depths, faces = problem.domain, [np.inf], dict[AnyFace, None]()
        for setup in problem.setups:
            areas = [each for each in setup.exchanges if each.along is None]
            if not (areas or (with_time and setup.is_transient)):
                continue
            points = domain.interior(300)
            rates = sum((each.transfer(points) for each in areas), np.zeros(len(points)))
            if with_time and setup.is_transient and problem.storage:
                rates += problem.storage(points) / setup.timeline.shortest
            sizes = np.abs(medium(points)).reshape(len(points), -1).max(axis=1)
            depths.append(float(np.quantile(rates / sizes, 0.9) + 1e-300) ** -0.5)
            faces |= dict.fromkeys(acting_faces(setup))
        return cls(min(depths), tuple(faces)) if faces else cls()

    def points(self, domain: Box, count: int) -> np.ndarray:
        return np.concatenate([np.zeros((0, domain.dimension)), *(domain.face_points(f, count) for f in self.faces)])

    def warnings(self, mesh: Elements, domain: Box, remedy: str) -> list[JhomogWarning]:
        """If the cells at the faces are too thick for it."""
        if not self.faces:
            return []
        from scipy.spatial import KDTree

        on_faces = np.concatenate([mesh.facets(face).points for face in self.faces])
        on_faces = on_faces[Box(domain.bounds).holds(on_faces.mean(axis=1))]
        gaps = KDTree(mesh.points).query(on_faces)[0].min(axis=1)
        thickness = np.quantile(gaps, 0.9) / _GAUSS_DEPTH[mesh.degree] if len(gaps) else 0.0
        if thickness < (0.6, 2.5)[mesh.degree - 1] * self.depth:
            return []
        message = (
            f"u changes within about {self.depth:.2g} of {', '.join(face.name for face in self.faces)}, and the cells "
            f"there are {thickness:.2g} thick. The flows, and u near those faces, may be far off. {remedy}."
        )
        return [JhomogWarning("under_resolved", message)]


def layout_skin(layout: ParameterLayout, parameters: np.ndarray) -> Skin:
    """For a fit's A and unknown constants."""
    field = NodalField(layout.grid, layout.components(parameters))
    problem = with_parameters(layout.problem, layout.values(parameters))
    return Skin.of(problem, Medium.of_field(problem.structure, field), with_time=False)


def acting_faces(setup: ExperimentSetup) -> list[AnyFace]:
    domain, acting = setup.domain, [k for k, each in enumerate(setup.faces) if _acts(each, setup)]
    real = (face for face in domain.faces if face.name not in domain.open_faces)
    return [face for face in real if np.isin(owners(setup.faces, domain, face, domain.face_points(face)), acting).any()]


def _acts(condition: Condition, setup: ExperimentSetup) -> bool:
    """Whether a face may hold u away from what it is inside."""
    if condition.kind == "flux":
        return _fixed(condition.data) != 0
    inside = [each.ambient for each in setup.exchanges] + ([setup.initial] if setup.is_transient else [])
    values = {_fixed(each) for each in (condition.data, *inside)}
    return bool(condition.unknown) or _fixed(setup.source) != 0 or None in values or len(values) > 1


def _fixed(function: Function | None) -> float | None:
    return number_of(function) if function and function.is_constant and not function.parameters else None
