"""What the networks take from a finite-element mesh.

A mesh gives the points over which named sensors integrate. On a shape other than a box it also gives the residual
points and the test functions. On such a shape, and in time, it gives the linearization.
"""

import functools

import numpy as np
from scipy import linalg

from jhomog.fem.elements import Elements
from jhomog.fem.grains import GrainProbe
from jhomog.fem.meshing import Fineness, fitting_mesh
from jhomog.fem.model import MeshModel
from jhomog.fem.readout import MeshRule
from jhomog.geometry.box import AnyFace, Face
from jhomog.geometry.shape import Shape
from jhomog.pinn.quadrature import mode_gains
from jhomog.pinn.scaled import Cubature, FacePoints, flux_faces, stretch_of
from jhomog.problem.boundary import value_conditions
from jhomog.problem.problem import Problem

_SITES = Fineness((2, 2, 2), (0, 0, 0), (8, 0), 2)
"""The fineness of the mesh for the residual points. It gives about as many test functions as a box's grid does."""
_PROBES = Fineness((16, 8, 4), (0, 0, 0), (8, 0), 2)
"""The fineness of the mesh for named sensors. Its Gauss points integrate a smooth u to about six digits."""


def probe_rule(problem: Problem) -> MeshRule | None:
    """Return the quadrature rule with which named sensors integrate, or None if there are no such sensors."""
    return MeshRule(fitting_mesh(problem, _PROBES)) if any(setup.sensors for setup in problem.setups) else None


def cubature(problem: Problem) -> Cubature:
    """Return the quadrature points of a coarse mesh, with the eigenfunctions of its Laplacian as test functions."""
    domain, mesh = problem.domain, fitting_mesh(problem, _SITES)
    assert isinstance(domain, Shape)
    half, shrink, stretch = domain.widths.min() / 2, np.prod(2 / domain.widths), stretch_of(domain)
    faces, values = [], mesh.values
    inside = mesh.weights.ravel() * shrink / mesh.measure(mesh.points)
    blocks = [values.toarray() * inside[:, None]]
    for face in flux_faces(problem):
        points, weights = mesh.facets(face).points.reshape(-1, 2), mesh.facets(face).weights.ravel()
        on_face, normals = _with_normals(domain, face, points)
        sizes = (
            weights
            * shrink
            * half
            * np.linalg.norm(normals / stretch, axis=1)
            / np.maximum(mesh.measure(points), 1e-300)
        )
        blocks.append(mesh.grid.matrix(points).toarray() * sizes[:, None])
        faces.append(FacePoints(face, domain.to_unit(on_face), normals))
    mass, weighted = values.T @ blocks[0], np.vstack(blocks)
    stiffness = mesh.stiffness(inside / mesh.weights.ravel() * half**2).toarray()
    tests = []
    for setup in problem.setups:
        free = _free_nodes(mesh, [each.face for each in value_conditions(setup.faces)])
        eigenvalues, modes = linalg.eigh(stiffness[np.ix_(free, free)], mass[np.ix_(free, free)])
        tests.append(mode_gains(eigenvalues, stretch, inside.sum())[:, None] * (weighted[:, free] @ modes).T)
    rows = max(map(len, tests))
    return Cubature(
        domain.to_unit(mesh.points), faces, [np.pad(t, [(0, rows - len(t)), (0, 0)]) for t in tests], mesh.grid
    )


def _free_nodes(mesh: Elements, fixed: list[AnyFace]) -> np.ndarray:
    held = [mesh.facets(face).nodes.ravel() for face in fixed]
    return np.setdiff1d(np.arange(mesh.grid.size), np.concatenate([np.zeros(0, int), *held]))


def _with_normals(domain: Shape, face: AnyFace, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Move points from the mesh's boundary onto the true face, and return them with its outward normals there."""
    if isinstance(face, Face):
        return points, np.tile(face.sign * np.eye(2)[face.axis], (len(points), 1))
    curve, step = domain.curves[face], 1e-6 * domain.widths.min()
    inward = np.column_stack([curve.depth(points + each) - curve.depth(points - each) for each in step * np.eye(2)])
    inward /= np.linalg.norm(inward, axis=1, keepdims=True)
    return points - curve.depth(points)[:, None] * inward, -inward if curve is domain.outline else inward


class MeshSensitivity:
    """A stand-in for `Sensitivity` that computes the Jacobian by finite elements, at the networks' A."""

    def __init__(self, model: MeshModel, probe: GrainProbe, parameters: np.ndarray) -> None:
        self.grains = functools.partial(probe.at_groups, parameters)
        state = model.solve(parameters)
        self.rows, self.grid, self.response = state.linearize(), model.mesh.grid, state.response
        for rows, setup, nuisance in zip(self.rows, model.problem.setups, model.layout.nuisances, strict=True):
            if setup.floating:  # The level of u is free, and the mesh's may differ from the networks'.
                rows[:, -1] = nuisance.without_offsets(rows[:, -1])
