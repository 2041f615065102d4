"""Chebyshev series over a box. They stand in for Python code, which a stored fit cannot hold."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from jhomog.geometry.box import Box
from jhomog.numerics.arrays import Array, in_blocks, namespace, tensor_points
from jhomog.numerics.grid import row_products


@dataclass(frozen=True, eq=False)
class Series:
    """A Chebyshev series. `coefficients` has one axis for each coordinate, followed by the axes of one value."""

    domain: Box
    coefficients: np.ndarray

    @classmethod
    def of(
        cls, function: Callable[[np.ndarray], np.ndarray], domain: Box, along: Sequence[int], sizes: Sequence[int]
    ) -> tuple["Series", float]:
        """Interpolate a function that varies `along` some axes. Return the series and its largest error.

        The number of nodes along an axis is the first of the `sizes` that is exact to rounding, or else the last. The
        error is measured halfway between the nodes.
        """
        for size in sizes:
            angles = [np.linspace(np.pi, 0, 2 * size - 1 if axis in along else 1) for axis in range(domain.dimension)]
            nodes = [np.cos(each[::2]) for each in angles]
            values = function(domain.from_unit(tensor_points(nodes)))
            coefficients = values.reshape(*map(len, nodes), *values.shape[1:])
            for axis, z in enumerate(nodes):
                inverse = np.linalg.inv(_chebyshev(z, len(z)))
                coefficients = np.moveaxis(np.tensordot(inverse, coefficients, (1, axis)), 0, axis)
            series = cls(domain, coefficients)
            between = domain.from_unit(tensor_points([np.cos(each[len(each) > 1 :: 2]) for each in angles]))
            error = float(np.abs(series(between) - function(between)).max())
            if not error > 1e-13 * np.abs(values).max():
                break
        return series, error

    def __call__(self, points: Array) -> Array:
        d = self.domain.dimension
        sizes, value_shape = self.coefficients.shape[:d], self.coefficients.shape[d:]

        def block(unit: Array) -> Array:
            first, *others = (_chebyshev(unit[:, axis], size) for axis, size in enumerate(sizes))
            values = first @ self.coefficients.reshape(sizes[0], -1)
            if others:
                basis = row_products(others)
                values = values.reshape(*basis.shape, values.shape[1] // basis.shape[1])
                values = namespace(unit).einsum("nk,nkv->nv", basis, values)
            return values.reshape(len(unit), *value_shape)

        return in_blocks(block, self.domain.to_unit(points), 2000)


def _chebyshev(z: Array, count: int) -> Array:
    """Evaluate T_0 to T_(count - 1) at z, by T_(n + k) = 2 T_n T_k - T_(n - k), which JAX traces in few steps."""
    xp = namespace(z)
    table = xp.stack([xp.ones_like(z), z], axis=1)
    while table.shape[1] < count:
        table = xp.concatenate([table, 2 * table[:, -1:] * table[:, 1:] - table[:, -2::-1]], axis=1)
    return table[:, :count]
