"""A network on the cells' corners, whose conductivity is an upper bound of the cells' exact one.

Each edge has the arithmetic mean of the cells around it. Its energy is that of multilinear elements under the trapezoid
rule. The rule can only overestimate that energy, and the elements can only overestimate the least one.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from scipy import ndimage

from jhomog.homogenization.lattice import Lattice, slabs
from jhomog.homogenization.multigrid import Links


class CornerLattice(Lattice):
    """The cells are padded so that node i lies between the padded cells i and i + 1 along every axis.

    A period is padded with its last layer. A permeameter's sealed faces are padded with insulators, and its inlet and
    outlet are not padded, because their corners are all the one node 0.
    """

    @functools.cached_property
    def _indices(self) -> list[np.ndarray]:
        """For each axis, the index among the cells of each padded cell."""
        pads = [(1, 0) if self.periodic else (axis not in self.driven,) * 2 for axis in range(len(self.units))]
        return [np.arange(-int(a), n + b) for (a, b), n in zip(pads, self.along[0].shape, strict=True)]

    def _padded(self, values: np.ndarray, window: Sequence[slice] = ()) -> np.ndarray:
        """A part of the padded cells. The whole of a large volume would take too much memory."""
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
        """Cells that share a corner are joined."""
        d = len(self.units)
        labels, count = ndimage.label(self._padded(self.along[0] > 0), np.ones((3,) * d))
        return _of_pairs(np.maximum, labels, range(d)), count

    def _edges(self, axis: int, window: Sequence[slice], first: np.ndarray, second: np.ndarray) -> Links:
        """The links between these nodes, along an axis, through the padded cells of a window."""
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
    """Combine each two neighbours along each of these axes."""
    for axis in axes:
        values = combine(*(values[(*[slice(None)] * axis, part)] for part in (slice(-1), slice(1, None))))
    return values
