"""Tensor-product Lagrange elements on a box."""

import functools
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from jhomog.fem.elements import Elements, Facets
from jhomog.fem.line import Line, along_axes, cut_points, gauss_rule, shapes
from jhomog.geometry.box import AnyFace, Box, Face
from jhomog.numerics.arrays import tensor_points
from jhomog.numerics.grid import Grid


@dataclass(frozen=True, eq=False)
class Mesh(Elements):
    """A mesh of bricks between the `edges` of each axis. A brick has `degree + 1` Gauss points along each axis."""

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
    def _sizes(self) -> np.ndarray:
        return tensor_points([np.diff(edges) for edges in self.edges])

    @functools.cached_property
    def cell_nodes(self) -> np.ndarray:
        strides = [math.prod(self.grid.shape[axis + 1 :]) for axis in range(self.dimension)]
        first = tensor_points([self.degree * np.arange(len(edges) - 1) for edges in self.edges]) @ strides
        within = tensor_points([np.arange(self.degree + 1)] * self.dimension) @ strides
        return (first[:, None] + within[None, :]).astype(np.int32)

    @functools.cached_property
    def points(self) -> np.ndarray:
        corners = tensor_points([edges[:-1] for edges in self.edges])
        inside = tensor_points([gauss_rule(self.degree)[0]] * self.dimension)
        return (corners[:, None, :] + self._sizes[:, None, :] * inside[None]).reshape(-1, self.dimension)

    @functools.cached_property
    def weights(self) -> np.ndarray:
        within = tensor_points([gauss_rule(self.degree)[1]] * self.dimension).prod(axis=1)
        weights = np.outer(self._sizes.prod(axis=1), within)
        return (weights.ravel() * self.measure(self.points)).reshape(weights.shape)

    def quadrature_boxes(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Divide these cells into one box for each quadrature point, and return the boxes' centres and sizes.

        Each box's volume is the weight of its point.
        """
        shares, sizes = gauss_rule(self.degree)[1], self._sizes[cells, None]
        middles, widths = (tensor_points([each] * self.dimension) for each in (np.cumsum(shares) - shares / 2, shares))
        middles = self.grid.points[self.cell_nodes[cells, :1]] + sizes * middles[None]
        return middles.reshape(-1, self.dimension), (sizes * widths[None]).reshape(-1, self.dimension)

    @functools.cached_property
    def _lines(self) -> list[Line]:
        return [Line(edges, self.degree) for edges in self.edges]

    def stiffness(self, coefficient: np.ndarray) -> sparse.csr_array:
        """The shape functions are products of 1D ones, so the quadrature is summed one axis at a time."""
        first, *others = self._lines
        # The sums over the other axes are keyed by whether each of the two functions is differentiated along x.
        partial = dict[tuple[bool, bool], np.ndarray]()
        for a, b in np.ndindex(self.dimension, self.dimension):
            if a == b or (coefficient.ndim == 3 and coefficient[:, a, b].any()):
                values = self._by_axis(coefficient[(slice(None), a, b)[: coefficient.ndim]] * self.weights.ravel())
                products = [line.products(axis == a, axis == b) for axis, line in enumerate(others, start=1)]
                partial[a == 0, b == 0] = partial.get((a == 0, b == 0), 0.0) + along_axes([None, *products], values)
        products_along_x = sparse.hstack([first.products(*key) for key in partial], format="csr")
        entries = along_axes([products_along_x], np.concatenate(list(partial.values())))
        strides = [np.int32(math.prod(self.grid.shape[axis + 1 :])) for axis in range(self.dimension)]
        rows, columns = (
            functools.reduce(np.add.outer, [line.pairs[k] * n for line, n in zip(self._lines, strides, strict=True)])
            for k in range(2)
        )
        return sparse.coo_array((entries.ravel(), (rows.ravel(), columns.ravel())), shape=(self.grid.size,) * 2).tocsr()

    def _by_axis(self, values: np.ndarray) -> np.ndarray:
        """Rearrange values at the quadrature points into an array with one axis for each coordinate."""
        d, cells = self.dimension, [len(edges) - 1 for edges in self.edges]
        order = np.arange(2 * d).reshape(2, d).T.ravel()
        by_cell = values.reshape(*cells, *[self.degree + 1] * d)
        return by_cell.transpose(order).reshape(np.multiply(cells, self.degree + 1))

    def split(self, pieces: np.ndarray | None) -> "Mesh":
        """The pieces are the intervals between the edges, numbered along x first, then along y and z."""
        ends = np.cumsum([len(edges) - 1 for edges in self.edges])
        is_chosen = np.ones(ends[-1], bool) if pieces is None else np.isin(np.arange(ends[-1]), pieces)
        pairs = zip(self.edges, np.split(is_chosen, ends[:-1]), strict=True)
        return replace(self, edges=tuple(np.union1d(edges, cut_points(edges)[own]) for edges, own in pairs))

    def with_degree(self, degree: int) -> "Mesh":
        return replace(self, degree=degree)

    def _maps_from(self, other: Elements) -> list[sparse.csr_array]:
        pairs = zip(other.grid.axes, self.grid.axes, strict=True)
        return [Grid((theirs,), other.degree, elements=True).matrix(own[:, None]) for theirs, own in pairs]

    def taken_from(self, other: Elements, nodal: np.ndarray) -> np.ndarray:
        values = nodal.reshape(*other.grid.shape, *nodal.shape[1:])
        return along_axes(self._maps_from(other), values).reshape(-1, *nodal.shape[1:])

    def causes(self, fine: Elements, residual: np.ndarray, adjoint: np.ndarray) -> np.ndarray:
        """Each axis is judged on a mesh that is fine along it alone, so that it gets only the error that it causes."""
        assert isinstance(fine, Mesh)
        downs, ups, found = self._maps_from(fine), fine._maps_from(self), []
        residual, adjoint = residual.reshape(fine.grid.shape), adjoint.reshape(fine.grid.shape)
        for axis, (edges, nodes) in enumerate(zip(self.edges, fine.grid.axes, strict=True)):
            restrictions, samplings = list[Any](each.T for each in ups), list[Any](downs)
            restrictions[axis], samplings[axis] = None, sparse.eye_array(len(nodes)) - ups[axis] @ downs[axis]
            parts = np.moveaxis(along_axes(restrictions, residual) * along_axes(samplings, adjoint), axis, 0)
            intervals = Grid((edges[:-1],), 0).matrix(nodes[:, None])
            found.append(np.abs(intervals.T @ parts.reshape(len(nodes), -1)).sum(axis=1))
        return np.concatenate(found)

    def load(self, source: np.ndarray) -> np.ndarray:
        values = functools.reduce(np.kron, [shapes(self.degree, False)] * self.dimension)
        local = (source.reshape(self.weights.shape) * self.weights) @ values
        return np.bincount(self.cell_nodes.ravel(), local.ravel(), self.grid.size)

    def at_quadrature(self, derivative: int | None = None) -> sparse.csr_array:
        return self.grid.matrix(self.points, derivative)

    def facets(self, face: AnyFace) -> Facets:
        assert isinstance(face, Face)
        numbers = np.take(np.arange(self.grid.size).reshape(self.grid.shape), face.end, axis=face.axis).ravel()
        nodes, points, weights = numbers[None], np.zeros((1, 0)), np.ones((1, 1))
        if self.dimension > 1:
            own = Mesh(self.edges[: face.axis] + self.edges[face.axis + 1 :], self.degree)
            nodes, points, weights = numbers[own.cell_nodes], own.points, own.weights
        points = np.insert(points, face.axis, self.edges[face.axis][face.end], axis=1)
        weights = (weights.ravel() * self.measure(points)).reshape(weights.shape)
        points = points.reshape(*weights.shape, -1)
        return Facets(nodes, points, weights, points.mean(axis=1))
