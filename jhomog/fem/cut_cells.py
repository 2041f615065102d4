"""Bricks that an oblique or curved jump of A runs through. Triangles follow such a jump, but bricks in 3D cannot.

Sampling A at the quadrature points of such a brick makes it conduct too well across the jump. Each quadrature point
stands for a small box, and gets the G-limit of that box as a laminate whose layers lie along the jump:

    A* = <A - b b' / c> + <b / c> <b / c>' / <1 / c>,    where b = A n and c = n' A n.

Here n is the normal of the jump, and <.> is the mean over the box. For a ball this cuts the error to about a fifth.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jhomog.fem.edges import oblique_edges
from jhomog.fem.elements import Elements
from jhomog.fem.mesh import Mesh
from jhomog.numerics.arrays import in_blocks, tensor_points
from jhomog.problem.medium import as_tensors

_CORNERS = tensor_points([np.array([-0.5, 0.5])] * 3)
_SAMPLES = tensor_points([np.array([-1, 0, 1]) / 3] * 3)
"""The points over which A is averaged, in a box of size 1 around the origin."""


class CutCells(NamedTuple):
    """The numbers of the quadrature `points` whose boxes a jump cuts, those boxes, and the jump's `normals` there."""

    points: np.ndarray
    middles: np.ndarray
    sizes: np.ndarray
    normals: np.ndarray

    @classmethod
    def of(cls, mesh: Elements, regions: Sequence[Any]) -> "CutCells | None":
        """Find the boxes that the edges of these regions cut. Return None if there are none."""
        if not (isinstance(mesh, Mesh) and mesh.dimension == 3 and (edges := oblique_edges(regions))):
            return None
        signs = np.stack([(edge(mesh.grid.points) < 0)[mesh.cell_nodes] for edge in edges])
        cells = np.flatnonzero(np.any(signs.any(axis=2) & ~signs.all(axis=2), axis=0))
        middles, sizes = mesh.quadrature_boxes(cells)
        normals, corners = np.zeros_like(middles), middles[:, None] + sizes[:, None] * _CORNERS[None]
        for edge in edges:
            values = np.nan_to_num(edge(corners.reshape(-1, 3)), posinf=0, neginf=0).reshape(-1, len(_CORNERS))
            is_cut = (values.min(axis=1) < 0) & (values.max(axis=1) > 0)
            normals[is_cut] = (values @ _CORNERS / sizes)[is_cut]
        points, kept = np.arange(mesh.weights.size).reshape(mesh.weights.shape)[cells].ravel(), normals.any(axis=1)
        normals = normals[kept] / np.abs(normals[kept]).max(axis=1)[:, None]
        return cls(points[kept], middles[kept], sizes[kept], normals) if kept.any() else None

    def laminated(self, sampled: np.ndarray, medium: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Return A (point, 3, 3): the laminate's G-limit in each cut box, and the `sampled` value elsewhere."""

        def limits(boxes: np.ndarray) -> np.ndarray:
            places = self.middles[boxes, None] + self.sizes[boxes, None] * _SAMPLES[None]
            tensors = as_tensors(medium(places.reshape(-1, 3)), 3).reshape(-1, len(_SAMPLES), 3, 3)
            b = np.einsum("kpij,kj->kpi", tensors, self.normals[boxes])
            c = np.einsum("kpi,ki->kp", b, self.normals[boxes])[..., None]
            along, across = tensors.mean(axis=1) - b.swapaxes(1, 2) @ (b / c) / len(_SAMPLES), np.mean(b / c, axis=1)
            return along + across[:, :, None] * across[:, None, :] / np.mean(1 / c, axis=1)[:, :, None]

        tensors = np.array(as_tensors(sampled, 3))
        tensors[self.points] = in_blocks(limits, np.arange(len(self.points)), 4000)
        return tensors
