"""Tensor-product Lagrange elements on a box."""

import functools
import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from jhomog.geometry.box import Face
from jhomog.numerics.arrays import tensor_points
from jhomog.numerics.grid import Grid, lagrange


@dataclass(frozen=True, eq=False)
class Mesh:
    """Cells between the `edges` of each axis, with `degree + 1` Gauss points along each."""

    edges: tuple[np.ndarray, ...]
    degree: int

    @property
    def dimension(self) -> int:
        return len(self.edges)

    @functools.cached_property
    def grid(self) -> Grid:
        inside = np.arange(self.degree) / self.degree
        axes = [np.append(e[:-1, None] + np.diff(e)[:, None] * inside, e[-1]) for e in self.edges]
        return Grid(tuple(axes), self.degree, elements=True)

    @functools.cached_property
    def _rule(self) -> tuple[np.ndarray, np.ndarray]:
        points, weights = np.polynomial.legendre.leggauss(self.degree + 1)
        return (points + 1) / 2, weights / 2

    @functools.cached_property
    def _sizes(self) -> np.ndarray:
        return tensor_points([np.diff(edges) for edges in self.edges])

    @functools.cached_property
    def _cell_nodes(self) -> np.ndarray:
        strides = [math.prod(self.grid.shape[axis + 1 :]) for axis in range(self.dimension)]
        first = tensor_points([self.degree * np.arange(len(edges) - 1) for edges in self.edges]) @ strides
        within = tensor_points([np.arange(self.degree + 1)] * self.dimension) @ strides
        return (first[:, None] + within[None, :]).astype(np.int32)

    def _shapes(self, derivative: int | None = None) -> np.ndarray:
        """The shape functions (point, node) of the unit cell, or their derivatives along one axis."""
        nodes = np.tile(np.linspace(0, 1, self.degree + 1), (self.degree + 1, 1))
        factors = [lagrange(nodes, self._rule[0], slope=axis == derivative) for axis in range(self.dimension)]
        return functools.reduce(np.kron, factors)

    @functools.cached_property
    def points(self) -> np.ndarray:
        """The quadrature points (cell * point, d)."""
        corners = tensor_points([edges[:-1] for edges in self.edges])
        inside = tensor_points([self._rule[0]] * self.dimension)
        return (corners[:, None, :] + self._sizes[:, None, :] * inside[None]).reshape(-1, self.dimension)

    @functools.cached_property
    def weights(self) -> np.ndarray:
        """The quadrature weights (cell, point)."""
        return np.outer(self._sizes.prod(axis=1), tensor_points([self._rule[1]] * self.dimension).prod(axis=1))

    def stiffness(self, coefficient: np.ndarray) -> sparse.csr_array:
        """The integrals of grad v . A grad u, for A at the quadrature points: (n,), (n, d) or (n, d, d)."""
        nodes = self._cell_nodes
        width = nodes.shape[1]
        local = np.zeros((len(nodes), width * width))
        for a, b in np.ndindex(self.dimension, self.dimension):
            if a != b and coefficient.ndim < 3:
                continue
            entry = coefficient[(slice(None), a, b)[: coefficient.ndim]].reshape(self.weights.shape)
            if entry.any():
                products = (self._shapes(a)[:, :, None] * self._shapes(b)[:, None, :]).reshape(-1, width * width)
                local += (entry * self.weights / (self._sizes[:, a] * self._sizes[:, b])[:, None]) @ products
        rows, columns = np.repeat(nodes, width, axis=1).ravel(), np.tile(nodes, width).ravel()
        return sparse.coo_array((local.ravel(), (rows, columns)), shape=(self.grid.size,) * 2).tocsr()

    def load(self, source: np.ndarray) -> np.ndarray:
        """The vector of the integral of f v, for f at the quadrature points."""
        local = (source.reshape(self.weights.shape) * self.weights) @ self._shapes()
        return np.bincount(self._cell_nodes.ravel(), local.ravel(), self.grid.size)

    @functools.cached_property
    def shares(self) -> np.ndarray:
        """Each node's share of the volume."""
        volumes = self.load(np.ones(self.weights.size))
        return volumes / volumes.sum()

    def mean(self, nodal: np.ndarray) -> np.ndarray:
        """The mean over the box of nodal values (node, ...)."""
        return self.shares @ nodal

    def face_nodes(self, face: Face) -> np.ndarray:
        return np.take(np.arange(self.grid.size).reshape(self.grid.shape), face.end, axis=face.axis).ravel()

    def face_rule(self, face: Face) -> tuple[np.ndarray, np.ndarray]:
        """Quadrature points and weights on a face."""
        points = [(e[:-1, None] + np.diff(e)[:, None] * self._rule[0]).ravel() for e in self.edges]
        weights = [np.outer(np.diff(e), self._rule[1]).ravel() for e in self.edges]
        points = face.with_axis(points, self.edges[face.axis][[face.end]])
        return tensor_points(points), tensor_points(face.with_axis(weights, np.ones(1))).prod(axis=1)
