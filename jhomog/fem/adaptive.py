"""Quadrature for sources and fluxes that jump or peak inside a cell. An error in their total is an error in A."""

import numpy as np

from jhomog.fem.mesh import Mesh
from jhomog.geometry.box import Face
from jhomog.numerics.arrays import in_blocks, tensor_points
from jhomog.problem.functions import Function

_FIRST_BOXES = (4096, 256, 40)
_MOST_BOXES = 60_000
_LEVELS = 14


def adaptive_rule(mesh: Mesh, function: Function, face: Face | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Points and weights over the box or one face. Boxes are halved wherever the function is far from linear."""
    d = mesh.dimension
    spanned = np.array([face is None or axis != face.axis for axis in range(d)])
    starts, widths = [], []
    for edges in mesh.edges:
        parts = -(-_FIRST_BOXES[d - 1] // (len(edges) - 1))
        fine = np.interp(np.arange((len(edges) - 1) * parts + 1) / parts, np.arange(len(edges)), edges)
        starts.append(fine[:-1])
        widths.append(np.diff(fine))
    if face is not None:
        starts, widths = face.with_axis(starts, mesh.edges[face.axis][[face.end]]), face.with_axis(widths, np.zeros(1))
    lower, size = tensor_points(starts), tensor_points(widths)

    def pattern(*places: float) -> np.ndarray:
        return tensor_points([np.array(places) if along else np.zeros(1) for along in spanned])

    def spread(offsets: np.ndarray) -> np.ndarray:
        return lower[:, None] + size[:, None] * offsets[None]

    gauss, corners, halves = pattern(0.5 - 12**-0.5, 0.5 + 12**-0.5), pattern(1e-3, 1 - 1e-3), pattern(0, 0.5)
    points, weights, scale = [], [], 0.0
    for level in range(_LEVELS):
        inner, outer = (
            in_blocks(function, spread(offsets).reshape(-1, d)).reshape(len(lower), -1) for offsets in (gauss, corners)
        )
        scale = max(scale, np.abs(inner).max())
        mean = inner.mean(axis=1, keepdims=True)
        split = np.abs(mean + 3**0.5 * (inner - mean) - outer).max(axis=1) > 2e-3 * scale
        split &= level < _LEVELS - 1 and split.sum() * len(halves) <= _MOST_BOXES
        points.append(spread(gauss)[~split].reshape(-1, d))
        weights.append(np.repeat(size[~split][:, spanned].prod(axis=1) / len(gauss), len(gauss)))
        if not split.any():
            break
        lower, size = spread(halves)[split].reshape(-1, d), np.repeat(size[split] / 2, len(halves), axis=0)
    return np.concatenate(points), np.concatenate(weights)
