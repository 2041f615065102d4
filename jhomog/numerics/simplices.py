"""Linear and quadratic interpolation on triangles and tetrahedra."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from jhomog.numerics.arrays import Array, in_blocks, namespace
from jhomog.numerics.grid import Interpolation

_EDGES = ((0, 1), (1, 2), (0, 2), (0, 3), (1, 3), (2, 3))
"""The edges of a cell, in the order that scikit-fem and VTK give their middle nodes. A triangle has the first three."""
_CANDIDATES = (6, 60, 3000)
"""The numbers of nearest cells among which a point is sought. Each is tried if the one before does not find it."""


@dataclass(frozen=True, eq=False)
class SimplexGrid(Interpolation):
    """A mesh of triangles or tetrahedra, with linear or quadratic interpolation.

    Each row of `cells` has the indices into `nodes` of a cell's corners, and then those of any middle nodes.
    """

    nodes: np.ndarray
    cells: np.ndarray

    @property
    def points(self) -> np.ndarray:
        return self.nodes

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.nodes),)

    @property
    def corners(self) -> np.ndarray:
        """The coordinates of the cells' corners, with the shape (cell, corner, d)."""
        return self.nodes[self.cells[:, : self.nodes.shape[1] + 1]]

    @functools.cached_property
    def _frames(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each cell's centroid, the gradients (cell, corner, d) of its barycentric coordinates, and its heights."""
        corners = self.corners
        inverse = np.linalg.inv(corners[:, 1:] - corners[:, :1]).swapaxes(1, 2)
        slopes = np.concatenate([-inverse.sum(axis=1, keepdims=True), inverse], axis=1)
        return corners.mean(axis=1), slopes, 1 / np.linalg.norm(slopes, axis=2)

    @functools.cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self._frames[0])

    def shares(self, points: Array, cells: Array) -> Array:
        """Return the barycentric coordinates (..., corner) of `points` (..., d) in `cells` (...)."""
        xp = namespace(points)
        middles, slopes = (xp.asarray(part)[cells] for part in self._frames[:2])
        return 1 / slopes.shape[-2] + xp.sum(slopes * (points - middles)[..., None, :], axis=-1)

    def _deepest(self, points: Array, candidates: Array) -> tuple[Array, Array]:
        xp = namespace(points)
        depths = xp.min(self.shares(points[:, None], candidates) * xp.asarray(self._frames[2])[candidates], axis=-1)
        candidates = xp.broadcast_to(candidates, depths.shape)
        return xp.take_along_axis(candidates, xp.argmax(depths, axis=1)[:, None], 1)[:, 0], xp.max(depths, axis=1)

    def locate(self, points: Array) -> tuple[Array, Array]:
        """Return each point's cell, and the point's depth in it, which is the distance from the cell's nearest side.

        A point outside the mesh gets a cell nearby, and a negative depth.
        """
        if namespace(points) is not np:
            return self._deepest(points, np.arange(len(self.cells))[None])
        cells, depths, left = np.zeros(len(points), int), np.zeros(len(points)), np.arange(len(points))
        for count in sorted({min(each, len(self.cells)) for each in _CANDIDATES}):

            def search(part: np.ndarray, count: int = count) -> np.ndarray:
                return np.column_stack(self._deepest(part, self._tree.query(part, count)[1].reshape(len(part), count)))

            if len(left):
                cells[left], depths[left] = in_blocks(search, points[left], 300_000 // count).T
                left = left[depths[left] < -0.02 * self._frames[2][cells[left]].min(axis=1)]
        return cells, depths

    def stencil(self, points: Array, derivative: int | None = None) -> tuple[Array, Array]:
        return self.stencil_in(self.locate(points)[0], points, derivative)

    def stencil_in(self, cells: Array, points: Array, derivative: int | None = None) -> tuple[Array, Array]:
        """Return the `stencil` of points whose cells are already known."""
        xp, d = namespace(points), self.nodes.shape[1]
        shares, index = self.shares(points, cells), xp.asarray(self.cells)[cells]
        slopes = None if derivative is None else xp.asarray(self._frames[1][:, :, derivative])[cells]
        if self.cells.shape[1] == d + 1:
            return index, shares if slopes is None else slopes
        a, b = np.array(_EDGES[: 3 * (d - 1)]).T
        if slopes is None:
            return index, xp.concatenate([shares * (2 * shares - 1), 4 * shares[:, a] * shares[:, b]], axis=1)
        middle = 4 * (slopes[:, a] * shares[:, b] + shares[:, a] * slopes[:, b])
        return index, xp.concatenate([slopes * (4 * shares - 1), middle], axis=1)
