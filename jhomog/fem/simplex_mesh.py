"""Linear or quadratic elements on triangles and tetrahedra, from scikit-fem."""

import functools
import itertools
import logging
from collections.abc import Callable

import numpy as np
import skfem
from scipy import sparse

from jhomog.fem.elements import Elements, Facets
from jhomog.geometry.box import AnyFace, Box
from jhomog.geometry.meshed import MeshedDomain
from jhomog.numerics.simplices import SimplexGrid

_ELEMENTS = {2: (skfem.ElementTriP1, skfem.ElementTriP2), 3: (skfem.ElementTetP1, skfem.ElementTetP2)}
_FACET_ORDER = 6

# scikit-fem logs a harmless note whenever it copies an array to make it contiguous.
logging.getLogger("skfem.mesh.mesh").addFilter(lambda record: "C_CONTIGUOUS" not in record.getMessage())

Labeller = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""A function that takes the centres of boundary facets, and returns their face numbers and `Facets.probes`."""


def simplices(corners: np.ndarray, cells: np.ndarray) -> skfem.Mesh:
    kind = skfem.MeshTri if corners.shape[1] == 2 else skfem.MeshTet
    return kind(np.ascontiguousarray(corners.T), np.ascontiguousarray(cells.T))


def _tetrahedron_rule() -> tuple[np.ndarray, np.ndarray]:
    """Return Walkington's quadrature rule of order 5.

    The rules of scikit-fem have a negative weight, or points on the cells' sides, where A may jump between zones.
    """
    a, b, c = 0.3108859192633006, 0.09273525031089123, 0.04550370412564965
    orbits = {
        (a, a, a, 1 - 3 * a): 0.01878132095300264,
        (b, b, b, 1 - 3 * b): 0.01224884051939366,
        (c, c, 0.5 - c, 0.5 - c): 0.007091003462846911,
    }
    weights = {point: weight for orbit, weight in orbits.items() for point in itertools.permutations(orbit)}
    return np.array(list(weights))[:, :3].T, np.array(list(weights.values()))


class SimplexMesh(Elements):
    domain: Box

    def __init__(self, domain: Box, cells: skfem.Mesh, degree: int, label: Labeller) -> None:
        self.domain, self.simplices, self.degree, self._label = domain, cells, degree, label
        element = _ELEMENTS[domain.dimension][degree - 1]()
        rule = _tetrahedron_rule() if (domain.dimension, degree) == (3, 2) else None
        self._basis = skfem.Basis(cells, element, intorder=2 * degree, quadrature=rule)
        self._grid = SimplexGrid(self._basis.doflocs.T.copy(), self._basis.element_dofs.T.astype(np.int32))

    @property
    def grid(self) -> SimplexGrid:
        return self._grid

    @property
    def cell_nodes(self) -> np.ndarray:
        return self._grid.cells

    def split(self, pieces: np.ndarray | None) -> "SimplexMesh":
        cells = self.simplices.refined(1 if pieces is None else pieces)
        return SimplexMesh(self.domain, cells, self.degree, self._label)

    def halved(self) -> "SimplexMesh":
        """A user's mesh with linear elements gets quadratic ones instead: the same nodes at far less cost."""
        return self.with_degree(2) if self.degree == 1 and isinstance(self.domain, MeshedDomain) else self.split(None)

    def with_degree(self, degree: int) -> "SimplexMesh":
        return SimplexMesh(self.domain, self.simplices, degree, self._label)

    def _on_nodes_of(self, other: Elements) -> tuple[np.ndarray, sparse.csr_array]:
        """Return the cell that holds each node of another mesh, and the matrix that interpolates to those nodes."""
        points = other.grid.points
        if isinstance(other, SimplexMesh) and other.simplices is self.simplices:  # No search is needed.
            cells = np.zeros(len(points), int)
            cells[other.cell_nodes] = np.arange(len(self.weights))[:, None]
        else:
            cells = self.grid.locate(points)[0]
        return cells, self.grid.matrix_of(*self.grid.stencil_in(cells, points))

    def taken_from(self, other: Elements, nodal: np.ndarray) -> np.ndarray:
        assert isinstance(other, SimplexMesh)
        return other._on_nodes_of(self)[1] @ nodal

    def causes(self, fine: Elements, residual: np.ndarray, adjoint: np.ndarray) -> np.ndarray:
        cells, to_fine = self._on_nodes_of(fine)
        interpolant = to_fine @ self.taken_from(fine, adjoint)
        return np.bincount(cells, np.abs(residual * (adjoint - interpolant)), len(self.weights))

    @functools.cached_property
    def points(self) -> np.ndarray:
        return np.asarray(self._basis.global_coordinates()).reshape(self.domain.dimension, -1).T

    @functools.cached_property
    def weights(self) -> np.ndarray:
        return (self._basis.dx.ravel() * self.measure(self.points)).reshape(self._basis.dx.shape)

    def at_quadrature(self, derivative: int | None = None) -> sparse.csr_array:
        shapes = [np.asarray(each) if derivative is None else each.grad[derivative] for (each,) in self._basis.basis]
        index = np.repeat(self.grid.cells, self.weights.shape[1], axis=0)
        return self.grid.matrix_of(index, np.stack(shapes, axis=-1).reshape(index.shape))

    @functools.cached_property
    def _slopes(self) -> np.ndarray:
        """The gradients of the shape functions, with the shape (cell, node, point, d)."""
        return np.ascontiguousarray(np.stack([each.grad for (each,) in self._basis.basis]).transpose(2, 0, 3, 1))

    def stiffness(self, coefficient: np.ndarray) -> sparse.csr_array:
        """A fit assembles again and again, and one batched product is several times faster than a scikit-fem form."""
        slopes, nodes = self._slopes, self.grid.cells
        values = coefficient.reshape(len(nodes), 1, self.weights.shape[1], -1) * self.weights[:, None, :, None]
        if coefficient.ndim == 3:
            fluxes = np.einsum("cqab,cnqb->cnqa", values.reshape(*self.weights.shape, *coefficient.shape[1:]), slopes)
        else:
            fluxes = values * slopes
        local = fluxes.reshape(*nodes.shape, -1) @ slopes.reshape(*nodes.shape, -1).swapaxes(1, 2)
        rows, columns = np.repeat(nodes, nodes.shape[1], axis=1).ravel(), np.tile(nodes, nodes.shape[1]).ravel()
        return sparse.coo_array((local.ravel(), (rows, columns)), shape=(self.grid.size,) * 2).tocsr()

    def load(self, source: np.ndarray) -> np.ndarray:
        return self.values.T @ (source * self.weights.ravel())

    @functools.cached_property
    def _boundary(self) -> tuple[np.ndarray, Facets]:
        basis = self._basis
        rule = skfem.FacetBasis(basis.mesh, basis.elem, intorder=_FACET_ORDER)
        points = np.moveaxis(np.asarray(rule.global_coordinates()), 0, -1)
        weights = (rule.dx.ravel() * self.measure(points.reshape(-1, points.shape[2]))).reshape(rule.dx.shape)
        # Of its cell's nodes, a facet has those whose shape functions do not vanish on it.
        sizes = np.stack([np.abs(np.asarray(each)).max(axis=1) for (each,) in rule.basis], axis=1)
        own = np.argsort(-sizes, axis=1)[:, : self.dimension + (self.degree - 1) * (2 * self.dimension - 3)]
        faces, probes = self._label(basis.mesh.p.T[basis.mesh.facets[:, rule.find]].mean(axis=0))
        return faces, Facets(np.sort(np.take_along_axis(rule.element_dofs.T, own, axis=1)), points, weights, probes)

    def facets(self, face: AnyFace) -> Facets:
        faces, facets = self._boundary
        return Facets(*(part[faces == self.domain.faces.index(face)] for part in facets))
