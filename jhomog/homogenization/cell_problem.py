"""Periodic cell problems (section 2.2 of the paper), by Fourier collocation."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import fft

from jhomog.errors import InputError, JhomogWarning, whole_number
from jhomog.fem.linear import conjugate_gradients
from jhomog.numerics.arrays import Array, in_blocks, is_traced, namespace, real_array, tensor_points
from jhomog.problem.medium import gives_tracers, positive_definite, tensor_values
from jhomog.runtime.memory import require_memory

_RESOLUTION = {1: 1024, 2: 128, 3: 32}
"""The default number of points along each axis of the unit cell, by the dimension."""
_WORTH_A_WARNING = 0.01
"""The relative change of the tensor at half the resolution above which `under_resolved` is raised."""


def cell_tensor(
    medium: Callable[..., Any],
    dimension: int,
    *,
    at: Any = None,
    stretch: Any = None,
    resolution: int | None = None,
) -> np.ndarray:
    r"""Compute the G-limit of a periodic or a locally periodic medium from its cell problems.

    For each axis j, the corrector χ_j is the periodic solution of the cell problem on the unit cell Y. The G-limit is
    the mean energy of these solutions (section 2.2 of the paper):

    $$
    -\nabla \cdot \big(A \,(e_j + \nabla \chi_j)\big) = 0, \qquad
    A^*_{ij} = \int_Y (e_i + \nabla \chi_i) \cdot A \,(e_j + \nabla \chi_j) \, dy.
    $$

    The problems are solved by Fourier collocation. The error falls exponentially with the resolution if A is smooth,
    but only as 1 / resolution if A jumps. `homogenize` suits a medium with jumps better.

    Args:
        medium: A as a callable of the cell's coordinates, with period 1 in each: `lambda y1, y2: ...`. It may return a
            number, a diagonal or a matrix. With `at`, the slow coordinates come first: `lambda x1, x2, y1, y2: ...`. If
            it closes over values that JAX is tracing, the tensor can be differentiated by them, and the resolution is
            not checked.
        dimension: The dimension d of the cell, which is 1, 2 or 3.
        at: The slow points x at which the G-limit of a locally periodic medium is wanted, as (n, k) or (n,).
        stretch: A factor on the derivative along each axis in the cell problem, for cells that are not square
            (lambda-scale convergence). Give d numbers, or a callable of the slow coordinates that returns them.
        resolution: The number of points along each axis of the cell. The default is 1024 in 1D, 128 in 2D and 32 in 3D.

    Returns:
        The tensor `A*` in the units of A. Its shape is (d, d), or (n, d, d) with `at`.

    Warns:
        JhomogWarning: `under_resolved`, if half the resolution gives a tensor that differs by more than 1%.

    Examples:
        A laminate has the harmonic mean of A across its layers, here 1/2, and the arithmetic mean along them, here
        1/√3.

        >>> import numpy as np
        >>> import jhomog
        >>> tensor = jhomog.cell_tensor(lambda y1, y2: 1 / (2 + np.sin(2 * np.pi * y1)), 2)
        >>> np.diag(tensor).round(4).tolist()
        [0.5, 0.5774]
    """
    if dimension not in (1, 2, 3):
        raise InputError(f"the dimension must be 1, 2 or 3, not {dimension!r}.")
    count = whole_number("the resolution", _RESOLUTION[dimension] if resolution is None else resolution, least=2)
    require_memory(
        100.0 * dimension**2 * count**dimension, f"a cell of {count}^{dimension} points", "Lower the resolution."
    )
    slow = np.zeros((1, 0)) if at is None else np.atleast_1d(real_array("at", at))
    slow = slow.reshape(len(slow), -1)
    tensors = _at_points(medium, slow, stretch, dimension, count)
    if is_traced(tensors):
        return tensors[0] if at is None else tensors
    coarse = _at_points(medium, slow, stretch, dimension, max(count // 2, 1))
    sizes = np.sqrt(np.diagonal(tensors, axis1=1, axis2=2))
    if (change := np.abs((tensors - coarse) / sizes[:, :, None] / sizes[:, None, :]).max()) > _WORTH_A_WARNING:
        message = (
            f"The tensor changes by {change:.1%} at half the resolution, and where A jumps its error can be several "
            "times that. Raise the resolution, or sample the cell and call homogenize, which bounds its error."
        )
        warnings.warn(JhomogWarning("under_resolved", message), stacklevel=2)
    return tensors[0] if at is None else tensors


def _at_points(medium: Callable[..., Any], slow: np.ndarray, stretch: Any, dimension: int, count: int) -> np.ndarray:
    """Return the tensor at each slow point, using `count` points along each axis of the unit cell."""
    cell = tensor_points([(np.arange(count) + 0.5) / count] * dimension)

    traced = gives_tracers(medium, np.hstack([np.repeat(slow[:1], 2, axis=0), cell[[0, -1]]]))

    def batch(points: np.ndarray) -> Array:
        rows = np.hstack([np.repeat(points, len(cell), axis=0), np.tile(cell, (len(points), 1))])
        values = tensor_values(medium, rows, dimension, traced)
        given = [
            stretch(*point) if callable(stretch) else [1] * dimension if stretch is None else stretch
            for point in points
        ]
        factors = real_array("the stretch", given).reshape(len(points), -1)
        if factors.shape[1] != dimension or not np.all(np.isfinite(factors) & (factors != 0)):
            raise InputError(f"the stretch must be {dimension} finite number(s) other than 0.")

        def solved(values: np.ndarray, with_slopes: bool) -> list[np.ndarray]:
            values = positive_definite(values, lambda row: str(rows[row].tolist()))
            on_grid = values.reshape(len(points), *[count] * dimension, *values.shape[1:])
            return _tensors(on_grid, factors)[: 1 + with_slopes]

        if not traced:
            return solved(values, False)[0]
        from jhomog.runtime.callbacks import least_energy_call

        shapes = [(len(points), dimension, dimension), (dimension, dimension, len(points), len(cell))]
        return least_energy_call(solved, shapes, _energies, values)

    return in_blocks(batch, slow, max(1, 200_000 // len(cell)))


def _energies(slopes: Array, coefficient: Array) -> Array:
    """Return the means of slope_i . A slope_j, for slopes (i, axis, batch, point) and A (batch * point, ...)."""
    xp, (d, _, batch, count) = namespace(slopes, coefficient), slopes.shape
    if coefficient.ndim == 3:
        return xp.einsum("iabp,bpac,jcbp->bij", slopes, coefficient.reshape(batch, count, d, d), slopes) / count
    diagonals = xp.broadcast_to(coefficient.reshape(batch, count, -1), (batch, count, d))
    return xp.einsum("iabp,bpa,jabp->bij", slopes, diagonals, slopes) / count


def _tensors(values: np.ndarray, stretch: np.ndarray) -> list[np.ndarray]:
    """Solve a batch of cell problems as one linear system, for A (batch, *grid, ...) and `stretch` (batch, d).

    Return the tensors (batch, d, d), and the slopes e_i + grad chi_i as (i, axis, batch, point).
    """
    batch, d = stretch.shape
    count, grid_axes = values.shape[1], tuple(range(-d, 0))
    shape = values.shape[: d + 1]
    scales = np.abs(values).reshape(batch, -1).max(axis=1)
    values = values / scales.reshape(-1, *[1] * (values.ndim - 1))
    tensor = np.moveaxis(values, range(d + 1, values.ndim), range(values.ndim - d - 1))

    frequencies = [fft.fftfreq(count, 1 / count)] * (d - 1) + [fft.rfftfreq(count, 1 / count)]
    # The highest mode of an even grid has no real derivative.
    frequencies = [np.where(np.abs(each) == count / 2, 0, each) for each in frequencies]
    waves = np.stack(np.meshgrid(*frequencies, indexing="ij"))[:, None] * stretch.T.reshape(d, batch, *[1] * d)
    squares = np.sum(waves**2, axis=0)
    inverse = np.divide(1, squares, out=np.zeros_like(squares), where=squares > 0)

    def forward(field: np.ndarray) -> np.ndarray:
        return fft.rfftn(field, axes=grid_axes)

    def backward(modes: np.ndarray) -> np.ndarray:
        return fft.irfftn(modes, shape[1:], axes=grid_axes)

    def flux(slope: np.ndarray) -> np.ndarray:
        return np.einsum("ab...,b...->a...", tensor, slope) if values.ndim == d + 3 else tensor * slope

    def gradient(field: np.ndarray) -> np.ndarray:
        return backward(1j * waves * forward(field))

    def outflow(slope: np.ndarray) -> np.ndarray:
        return -backward(np.sum(1j * waves * forward(flux(slope)), axis=0))

    slopes = []
    for direction in np.eye(d):
        slope = np.broadcast_to(direction.reshape(d, *[1] * (d + 1)), (d, *shape))
        right = -outflow(slope)
        if np.abs(right).max() > 1e-10:
            corrector = conjugate_gradients(
                lambda v: outflow(gradient(v)), lambda r: backward(inverse * forward(r)), right, 1e-8
            )
            slope = slope + gradient(corrector)
        slopes.append(slope)
    flat = np.stack(slopes).reshape(d, d, batch, -1)
    return [scales[:, None, None] * _energies(flat, values.reshape(-1, *values.shape[d + 1 :])), flat]
