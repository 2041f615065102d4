"""A test of whether a source or a boundary function is smooth enough to be represented by a few points."""

import functools

import numpy as np
from numpy.polynomial import legendre

from jhomog.errors import InputError
from jhomog.geometry.box import Box, Face
from jhomog.numerics.arrays import tensor_points
from jhomog.problem.functions import Function, sample

POLYNOMIAL_POINTS = (64, 24, 10)
"""The number of Gauss points along each axis in 1D, 2D and 3D. The default networks resolve about as much detail."""
_PROBES = (2000, 300, 50)


@functools.cache
def _gauss_points(count: int) -> np.ndarray:
    return legendre.leggauss(count)[0]


def polynomial_gap(function: Function, domain: Box, face: Face | None = None, count: int = 0) -> tuple[float, float]:
    """The largest gap between a function and its interpolant at Gauss points, and the function's largest size."""
    d = domain.dimension
    if function.is_constant:
        return 0.0, float(abs(function(domain.lower[None])[0]))
    coarse = [_gauss_points(count or POLYNOMIAL_POINTS[d - 1])] * d
    fine = [np.linspace(-1, 1, 2 * _PROBES[d - 1] + 1)[1::2]] * d
    if face is not None:
        coarse, fine = face.unit_axes(coarse), face.unit_axes(fine)
    what = "the source" if face is None else "the boundary data"
    values, exact = (sample(what, function, domain.from_unit(tensor_points(axes))) for axes in (coarse, fine))
    values = values.reshape([len(axis) for axis in coarse])
    for k, (nodes, targets) in enumerate(zip(coarse, fine, strict=True)):
        given, wanted = (legendre.legvander(x, len(nodes) - 1) for x in (nodes, targets))
        values = np.moveaxis(np.tensordot(wanted @ np.linalg.inv(given), values, (1, k)), 0, k)
    return float(np.abs(values.ravel() - exact).max()), float(np.abs(exact).max())


def is_smooth(function: Function, domain: Box, face: Face | None = None, count: int = 0) -> bool:
    """Return whether a polynomial matches the function to 1% of its size, over the bounding box or one of its faces.

    A function that is not finite in a part of the box outside the domain counts as rough.
    """
    try:
        gap, size = polynomial_gap(function, domain, face, count)
    except InputError:
        if domain.is_box:
            raise
        return False
    return gap <= 0.01 * size
