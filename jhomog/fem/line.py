"""Lagrange elements along one axis, of which a mesh of bricks is the tensor product."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from jhomog.numerics.arrays import tensor_points
from jhomog.numerics.grid import lagrange


@functools.cache
def gauss_rule(degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the `degree + 1` Gauss points and weights of the unit interval."""
    points, weights = np.polynomial.legendre.leggauss(degree + 1)
    return (points + 1) / 2, weights / 2


@functools.cache
def shapes(degree: int, slope: bool) -> np.ndarray:
    """Return the unit interval's shape functions, or their derivatives, as an array (Gauss point, node)."""
    return lagrange(np.tile(np.linspace(0, 1, degree + 1), (degree + 1, 1)), gauss_rule(degree)[0], slope)


class Line:
    """The elements along one axis. `pairs` (2, pair) lists every pair of nodes that share a cell."""

    def __init__(self, edges: np.ndarray, degree: int) -> None:
        self._sizes, self._degree = np.diff(edges), degree
        within = tensor_points([np.arange(degree + 1)] * 2).T[:, :-1]  # A cell's last pair is the next one's first.
        pairs = (degree * np.arange(len(self._sizes))[None, :, None] + within[:, None, :]).reshape(2, -1)
        self.pairs = np.column_stack([pairs, [degree * len(self._sizes)] * 2]).astype(np.int32)

    def products(self, first_slope: bool, second_slope: bool) -> sparse.csc_array:
        """Return the products (pair, quadrature point) of each pair's shape functions, or of their derivatives."""
        width, count = self._degree + 1, len(self._sizes)
        local = shapes(self._degree, first_slope)[:, :, None] * shapes(self._degree, second_slope)[:, None, :]
        values = np.outer(self._sizes ** -float(first_slope + second_slope), local)
        pairs = np.repeat((width**2 - 1) * np.arange(count), width)[:, None] + np.arange(width**2)
        return sparse.csc_array((values.ravel(), pairs.ravel(), width**2 * np.arange(count * width + 1)))


def along_axes(matrices: Sequence[Any], values: np.ndarray) -> np.ndarray:
    """Apply one matrix along each of the first axes of an array. None leaves its axis as it is."""
    for axis, matrix in reversed(list(enumerate(matrices))):
        if matrix is None:
            continue
        turned = np.moveaxis(values, axis, 0)
        values = np.moveaxis((matrix @ turned.reshape(len(turned), -1)).reshape(-1, *turned.shape[1:]), 0, axis)
    return values


def cut_points(edges: np.ndarray) -> np.ndarray:
    """Return the point at which to cut each interval in two.

    Where the intervals grow steadily, the two parts grow at that rate too. A cut in the middle would gain little at the
    fine end.
    """
    sizes = np.diff(edges)
    rates = np.pad(np.diff(np.log(sizes)), 1, "edge") if len(sizes) > 1 else np.zeros(2)
    steady = np.median([rates[:-1], rates[1:], np.zeros(len(sizes))], axis=0)
    return edges[:-1] + sizes * np.clip(1 / (1 + np.exp(steady / 2)), 0.25, 0.75)
