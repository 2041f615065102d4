"""A network with a node at each corner of the cells, whose conductivity is an upper bound of the exact one.

The conductance of each edge is the arithmetic mean of the cells around it. The network's energy is then that of
multilinear finite elements, integrated by the trapezoid rule. That rule can only overestimate the elements' energy, and
the elements can only overestimate the least energy of the exact problem.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from scipy import ndimage

from jhomog.homogenization.lattice import Lattice, slabs
from jhomog.homogenization.multigrid import Links


class CornerLattice(Lattice):
    """The network with a node at each corner, which gives the upper bound.

    The array is padded so that node i lies between the padded cells i and i + 1 along every axis. A periodic array is
    padded in front with its last plane of cells. A permeameter's sealed faces are padded with insulators. Its inlet and
    outlet are not padded, because all their corners are node 0.
    """

    @functools.cached_property
    def _indices(self) -> list[np.ndarray]:
        """The index in the original array of each padded cell, for each axis."""
        pads = [(1, 0) if self.periodic else (axis not in self.driven,) * 2 for axis in range(len(self.units))]
        return [np.arange(-int(a), n + b) for (a, b), n in zip(pads, self.along[0].shape, strict=True)]

    def _padded(self, values: np.ndarray, window: Sequence[slice] = ()) -> np.ndarray:
        """Return a window of the padded array. Padding a whole large volume would take too much memory."""
        parts = [*window, *[slice(None)] * (values.ndim - len(window))]
        indices = [index[part] for index, part in zip(self._indices, parts, strict=True)]
        for axis in np.argsort([len(index) / n for index, n in zip(indices, values.shape, strict=True)]).tolist():
            outside = (indices[axis] < 0) | (indices[axis] == values.shape[axis])
            values = values.take(indices[axis], axis, mode="wrap")
            np.moveaxis(values, axis, 0)[outside & (not self.periodic)] = 0
        return values

    def _at_nodes(self, values: np.ndarray) -> np.ndarray:
        return _of_pairs(np.maximum, self._padded(values), range(values.ndim))

    def _clusters(self) -> tuple[np.ndarray, int]:
        """Label and count the clusters of nodes. Cells that share only a corner belong to the same cluster."""
        d = len(self.units)
        labels, count = ndimage.label(self._padded(self.along[0] > 0), np.ones((3,) * d))
        return _of_pairs(np.maximum, labels, range(d)), count

    def _edges(self, axis: int, window: Sequence[slice], first: np.ndarray, second: np.ndarray) -> Links:
        """Return the links along an axis from the nodes `first` to `second`. `window` has the cells around them."""
        cells, others = self._padded(self.along[axis % len(self.along)], window), set(range(first.ndim)) - {axis}
        sums = _of_pairs(np.add, cells / (self.units[axis] * 2 ** len(others)), sorted(others))
        return Links(first[sums > 0], second[sums > 0], sums[sums > 0])

    def _inner(self, nodes: np.ndarray) -> Iterator[Links]:
        for start, stop in slabs(nodes):
            last = min(stop, len(nodes) - 1)
            yield self._edges(0, [slice(start + 1, last + 1)], nodes[start:last], nodes[start + 1 : last + 1])
            for axis in range(1, nodes.ndim):
                own, skipped = nodes[start:stop], [slice(None)] * (axis - 1)
                first, second = (own[(slice(None), *skipped, part)] for part in (slice(-1), slice(1, None)))
                yield self._edges(axis, [slice(start, stop + 1), *skipped, slice(1, -1)], first, second)

    def _around(self, axis: int, nodes: np.ndarray, start: tuple[slice, ...], end: tuple[slice, ...]) -> Links:
        return self._edges(axis, end, nodes[end], nodes[start])

    def _to_face(self, axis: int, nodes: np.ndarray, face: tuple[slice, ...]) -> Links:
        return self._edges(axis, face, nodes[face], np.zeros_like(nodes[face]))


def _of_pairs(combine: Callable[..., Any], values: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    """Combine each two neighbours along each of these axes, which shortens each such axis by one."""
    for axis in axes:
        values = combine(*(values[(*[slice(None)] * axis, part)] for part in (slice(-1), slice(1, None))))
    return values
