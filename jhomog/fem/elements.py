"""What the solvers need of a mesh, whether its cells are bricks or simplices."""

import abc
import functools
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jhomog.geometry.box import AnyFace, Box


class Facets(NamedTuple):
    """The facets, or sides of cells, that lie on one face.

    Attributes:
        nodes: The numbers (facet, node) of each facet's nodes.
        points: The quadrature points (facet, point, d).
        weights: The quadrature weights (facet, point).
        probes: One point (facet, d) for each facet, at which its boundary condition is looked up.
    """

    nodes: np.ndarray
    points: np.ndarray
    weights: np.ndarray
    probes: np.ndarray


class Elements(abc.ABC):
    """A finite-element mesh. Its quadrature weights include the domain's volume element, `measure`."""

    domain: Box | None
    degree: int

    @property
    @abc.abstractmethod
    def grid(self) -> Any:
        """The nodes, as an Interpolation."""

    @property
    @abc.abstractmethod
    def points(self) -> np.ndarray:
        """The quadrature points (cell * point, d)."""

    @property
    @abc.abstractmethod
    def weights(self) -> np.ndarray:
        """The quadrature weights (cell, point)."""

    @property
    @abc.abstractmethod
    def cell_nodes(self) -> np.ndarray:
        """The numbers (cell, node) of each cell's nodes."""

    @abc.abstractmethod
    def stiffness(self, coefficient: np.ndarray) -> sparse.csr_array:
        """Assemble the integrals of grad v . A grad u, for A at the quadrature points: (n,), (n, d) or (n, d, d)."""

    @abc.abstractmethod
    def load(self, source: np.ndarray) -> np.ndarray:
        """Assemble the integrals of f v, for f at the quadrature points."""

    @abc.abstractmethod
    def facets(self, face: AnyFace) -> Facets: ...

    @abc.abstractmethod
    def at_quadrature(self, derivative: int | None = None) -> sparse.csr_array:
        """Return the matrix from nodal values to values, or derivatives along one axis, at the quadrature points."""

    @abc.abstractmethod
    def split(self, pieces: np.ndarray | None) -> "Elements":
        """Return the mesh with these pieces cut in two along each of their axes. None means all the pieces.

        A piece is what can be cut by itself: a simplex, or a slab of bricks across one axis. Every node stays a node.
        """

    @abc.abstractmethod
    def causes(self, fine: "Elements", residual: np.ndarray, adjoint: np.ndarray) -> np.ndarray:
        """Return each piece's part of residual' (adjoint - its interpolant on this mesh), for vectors on `fine`."""

    def halved(self) -> "Elements":
        return self.split(None)

    @abc.abstractmethod
    def with_degree(self, degree: int) -> "Elements": ...

    @abc.abstractmethod
    def taken_from(self, other: "Elements", nodal: np.ndarray) -> np.ndarray:
        """Interpolate values (node, ...) from another mesh of the same kind to this mesh's nodes."""

    @property
    def dimension(self) -> int:
        return self.points.shape[1]

    @functools.cached_property
    def gradients(self) -> list[sparse.csr_array]:
        return [self.at_quadrature(axis) for axis in range(self.dimension)]

    @functools.cached_property
    def values(self) -> sparse.csr_array:
        return self.at_quadrature()

    def mass(self, density: np.ndarray) -> sparse.csr_array:
        """Assemble the integrals of density u v, for a density at the quadrature points."""
        return sparse.csr_array(self.values.T @ sparse.diags_array(density * self.weights.ravel()) @ self.values)

    def measure(self, points: np.ndarray) -> Any:
        return self.domain.measure(points) if self.domain and self.domain.symmetry else 1.0

    @functools.cached_property
    def within_bounds(self) -> np.ndarray:
        """A mask that is 1 at quadrature points within the domain's bounds, and 0 beyond an open face."""
        if self.domain and self.domain.open_faces:
            return 1.0 * Box(self.domain.bounds).holds(self.points)
        return np.ones(self.weights.size)

    @functools.cached_property
    def shares(self) -> np.ndarray:
        """Each node's weight in the mean over the domain. An open domain counts only within its bounds."""
        volumes = self.load(self.within_bounds)
        return volumes / volumes.sum()

    @functools.cached_property
    def volumes(self) -> np.ndarray:
        """Each node's volume, if cells share theirs evenly among their nodes. Unlike `shares`, none is negative."""
        nodes, cells = self.cell_nodes, np.sum(self.weights * self.within_bounds.reshape(self.weights.shape), axis=1)
        return np.bincount(nodes.ravel(), np.repeat(cells / nodes.shape[1], nodes.shape[1]), self.grid.size)

    def mean(self, nodal: np.ndarray) -> np.ndarray:
        """Return the mean over the domain of nodal values (node, ...)."""
        return self.shares @ nodal
