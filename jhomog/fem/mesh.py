"""Tensor-product Lagrange elements on a box."""

import functools
import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from jhomog.fem.elements import Elements, Facets
from jhomog.geometry.box import AnyFace, Box, Face
from jhomog.numerics.arrays import tensor_points
from jhomog.numerics.grid import Grid, lagrange


@dataclass(frozen=True, eq=False)
class Mesh(Elements):
    """Cells between the `edges` of each axis, with `degree + 1` Gauss points along each."""

    edges: tuple[np.ndarray, ...]
    degree: int
    domain: Box | None = None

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
        corners = tensor_points([edges[:-1] for edges in self.edges])
        inside = tensor_points([self._rule[0]] * self.dimension)
        return (corners[:, None, :] + self._sizes[:, None, :] * inside[None]).reshape(-1, self.dimension)

    @functools.cached_property
    def weights(self) -> np.ndarray:
        weights = np.outer(self._sizes.prod(axis=1), tensor_points([self._rule[1]] * self.dimension).prod(axis=1))
        return (weights.ravel() * self.measure(self.points)).reshape(weights.shape)

    def stiffness(self, coefficient: np.ndarray) -> sparse.csr_array:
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
        local = (source.reshape(self.weights.shape) * self.weights) @ self._shapes()
        return np.bincount(self._cell_nodes.ravel(), local.ravel(), self.grid.size)

    def at_quadrature(self, derivative: int | None = None) -> sparse.csr_array:
        return self.grid.matrix(self.points, derivative)

    def facets(self, face: AnyFace) -> Facets:
        assert isinstance(face, Face)
        numbers = np.take(np.arange(self.grid.size).reshape(self.grid.shape), face.end, axis=face.axis).ravel()
        nodes, points, weights = numbers[None], np.zeros((1, 0)), np.ones((1, 1))
        if self.dimension > 1:
            own = Mesh(self.edges[: face.axis] + self.edges[face.axis + 1 :], self.degree)
            nodes, points, weights = numbers[own._cell_nodes], own.points, own.weights
        points = np.insert(points, face.axis, self.edges[face.axis][face.end], axis=1)
        weights = (weights.ravel() * self.measure(points)).reshape(weights.shape)
        points = points.reshape(*weights.shape, -1)
        return Facets(nodes, points, weights, points.mean(axis=1))
