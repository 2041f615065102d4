"""The effective tensor of an image or a reservoir grid, between a lower and an upper bound of the exact one."""

import functools
import sys
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jhomog.errors import InputError, JhomogWarning, one_of, whole_number
from jhomog.geometry.box import AXES
from jhomog.homogenization.cells import Cells
from jhomog.homogenization.corners import CornerLattice
from jhomog.homogenization.lattice import Lattice
from jhomog.homogenization.limits import CELL_BYTES, check_cells, limit, require_memory_for, traced_limit
from jhomog.homogenization.phases import Assignment, assign_phases
from jhomog.numerics.arrays import Array, counts_along_axes, is_traced, namespace, real_array
from jhomog.runtime.memory import require_memory

_WIDEST_BOUNDS = 1.2
"""The ratio of the upper bound to the lower one above which `under_resolved` is raised."""


@dataclass(frozen=True, eq=False)
class Homogenized:
    """The effective conductivity of an array of cells, as `homogenize` returns it.

    Each diagonal entry of the cells' exact tensor lies between those of `tensor` and `upper`. All the conductivities
    have the units of the cells' own.

    Attributes:
        tensor: The effective tensor, as (d, d), or as `(*blocks, d, d)` with `blocks`. It is a lower bound of the exact
            tensor.
        reuss: The harmonic mean of all the cells, which is a lower bound for any arrangement of them.
        voigt: The arithmetic mean of all the cells, which is an upper bound for any arrangement of them.
        spacing: The size of a cell along each axis, as it was used.
        shares: The share of the cells that lies in each phase, by the phase's name.
        notes: What was assumed about the cells or their file.
        upper: An upper bound of the exact tensor, in the shape of `tensor`. It is None with `bounds=False`, and if JAX
            is tracing the cells.

    Examples:
        >>> import jhomog
        >>> found = jhomog.homogenize([0, 0, 0, 255], phases={0: 1.0, 255: 5.0})
        >>> round(found.reuss, 6), round(found.voigt, 6), found.shares
        (1.25, 2.0, {'0': 0.75, '255': 0.25})
    """

    tensor: np.ndarray
    reuss: float
    voigt: float
    spacing: tuple[float, ...] = ()
    shares: dict[str, float] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    upper: np.ndarray | None = None


def homogenize(
    cells: Any,
    *,
    spacing: Sequence[float] | None = None,
    bc: str = "periodic",
    phases: Mapping[Any, float] | None = None,
    axes: Sequence[str] | None = None,
    bounds: bool = True,
    refine: int = 1,
    blocks: int | Sequence[int] | None = None,
) -> Homogenized:
    r"""Compute the effective conductivity of an image or a grid of cells in 1D, 2D or 3D.

    A is constant in each cell. For a mean gradient ξ of u, the effective tensor gives the least mean energy over the
    array Y, among all periodic correctors χ:

    $$
    \xi \cdot A^* \xi = \min_\chi \frac{1}{|Y|} \int_Y (\xi + \nabla \chi) \cdot A \,(\xi + \nabla \chi) \, dy.
    $$

    In a permeameter, ξ lies along one axis, and χ is zero on the inlet and the outlet instead of being periodic.

    The problem is solved on two networks of conductances. The one with a node in each cell (cell-centred finite
    volumes) gives a lower bound of the exact tensor, and the one with a node at each corner gives an upper bound.

    Args:
        cells: An array with the conductivity of each cell and axis 0 along x, or the result of `read_cells`. A cell
            with the value 0 insulates. With `phases`, the array holds labels or grey values instead. If JAX is tracing
            the conductivities, the tensor can be differentiated by them, and there is no `upper`.
        spacing: The size of a cell along each axis, as (d,). The default is what the file states, or else cubic cells.
        bc: The boundary condition. "periodic" takes the array as one period, and gives the full tensor. "permeameter"
            puts a drop in u across each axis in turn, with the other faces sealed, and gives the diagonal.
        phases: The conductivity of each value, inclusive range or colour, as in `{(0, 89): 1.0, (90, 255): 0.0}` or
            `{"red": 1.0, "#0000ff": 0.0}`. Every cell must lie in one phase.
        axes: The axes along which the flow is driven, such as `["x"]`. Entries that need another axis are NaN. The
            default is all axes.
        bounds: Whether to compute `upper` too, which doubles the time.
        refine: The number of parts into which each cell is cut along every axis. More parts narrow the bounds.
        blocks: The number of blocks into which the array is cut along each axis, to give the local G-limit of each.
            `tensor` then has the shape `(*blocks, d, d)`, which `solve` takes as a coefficient.

    Returns:
        A `Homogenized`, with the lower bound as `tensor` and the upper bound as `upper`.

    Warns:
        JhomogWarning: `empty_phase`, for a phase that matches no cell. `under_resolved`, if the upper bound exceeds the
            lower one by more than a fifth.

    Examples:
        Two layers have their harmonic mean across them and their arithmetic mean along them. Both bounds are exact.

        >>> import jhomog
        >>> found = jhomog.homogenize([[1.0, 1.0], [3.0, 3.0]])
        >>> found.tensor.diagonal().round(6).tolist(), found.upper.diagonal().round(6).tolist()
        ([1.5, 2.0], [1.5, 2.0])
    """
    one_of("boundary condition", bc, ("periodic", "permeameter"))
    if traced := is_traced(cells):
        if phases:
            raise InputError("JAX is tracing the cells, so they must be conductivities. Drop the phases.")
        cells = Cells(sys.modules["jax"].numpy.asarray(cells) * 1.0)
    elif not isinstance(cells, Cells):
        cells = Cells(cells if isinstance(cells, np.ndarray) else real_array("the cells", cells))
    if not 1 <= len(cells.shape) <= 3 or not cells.values.size:
        raise InputError(f"the array has shape {cells.shape}. Give cells along one, two or three axes.")
    values, shares, notes = Assignment(cells.values, {}) if traced else _conductivities(cells, phases)
    d = len(cells.shape)
    steps, origin = _spacing(cells, spacing)
    driven = sorted({AXES.index(one_of("axis", name, AXES[:d])) for name in axes or AXES[:d]})
    along = list(np.moveaxis(values, -1, 0)) if cells.kind == "diagonal" else [values]
    refine, counts = whole_number("refine", refine), _block_counts(blocks, cells.shape)
    if any(size % count for size, count in zip(cells.shape, counts, strict=True)):
        notes = (*notes, "the blocks do not divide the cells evenly, so their sizes differ by one cell")

    def limits(solve: Callable[..., Array]) -> Array:
        found = []
        for index in np.ndindex(*counts):
            ends = zip(index, cells.shape, counts, strict=True)
            block = tuple(slice(k * n // m, (k + 1) * n // m) for k, n, m in ends)
            found.append(solve([_refined(each[block], refine) for each in along], steps, driven, bc == "periodic"))
        return namespace(*found).stack(found).reshape(*(() if blocks is None else counts), d, d)

    tensor, upper = limits(traced_limit if traced else functools.partial(limit, Lattice)), None
    if bounds and not traced:
        upper = limits(functools.partial(limit, CornerLattice))
        if doubt := _wide_bounds(tensor, upper, refine):
            warnings.warn(JhomogWarning("under_resolved", doubt), stacklevel=2)
    if traced:
        unit = sys.modules["jax"].lax.stop_gradient(values.max())  # The square of 1e-20 underflows in float32.
        reuss, voigt = unit / (1 / (values / unit)).mean(), values.mean()
    else:
        reuss = min(float(each.min() / np.mean(each.min() / each)) if each.all() else 0.0 for each in along)
        voigt = max(float(each.mean()) for each in along)
    notes = (*cells.notes, *origin, *notes)
    return Homogenized(tensor, reuss, voigt, tuple(steps.tolist()), shares, notes, upper)


def _block_counts(blocks: Any, shape: tuple[int, ...]) -> list[int]:
    counts = counts_along_axes("blocks", 1 if blocks is None else blocks, len(shape))
    if any(count > size for count, size in zip(counts, shape, strict=True)):
        raise InputError(f"there are more blocks {tuple(counts)} than cells {shape} along an axis. Use fewer.")
    return counts


def _refined(values: np.ndarray, times: int) -> np.ndarray:
    require_memory(
        CELL_BYTES * values.size * times**values.ndim, f"{values.size:,} cells with refine = {times}", "Lower it."
    )
    for axis in range(values.ndim if times > 1 else 0):
        values = namespace(values).repeat(values, times, axis)
    return values


def _wide_bounds(lower: np.ndarray, upper: np.ndarray, refine: int) -> str:
    """Return a warning's text about the diagonal entry whose bounds are farthest apart, or "" if all are close."""
    lower, upper = (np.diagonal(each, axis1=-2, axis2=-1) for each in (lower, upper))
    if not (is_wide := upper > _WIDEST_BOUNDS * lower).any():
        return ""
    worst = np.unravel_index(np.argmin(np.where(is_wide, lower / np.where(is_wide, upper, 1), 1)), lower.shape)
    blocks = is_wide.any(axis=-1)
    where = f" in {blocks.sum()} of {blocks.size} blocks. In the worst one" if lower.ndim > 1 else ", so"
    return (
        f"The cells are too coarse for the narrow places that decide the flow{where} the conductivity along "
        f"{AXES[worst[-1]]} is only known to lie between {lower[worst]:.3g} (`tensor`) and {upper[worst]:.3g} "
        f"(`upper`). Set refine to {2 * refine} to narrow that, or use a sharper image."
    )


def _conductivities(cells: Cells, phases: Mapping[Any, float] | None) -> Assignment:
    require_memory_for(cells.shape, CELL_BYTES * cells.values.size)
    if phases:
        found = assign_phases(cells, phases)
    else:
        notes = ("without phases, the grey values themselves are the conductivities",) if cells.is_grey else ()
        found = Assignment(real_array("the cells", cells.numbers()), {}, notes)
    check_cells(found.conductivities)
    return found


def _spacing(cells: Cells, given: Sequence[float] | None) -> tuple[np.ndarray, list[str]]:
    """Return the size of a cell, with a note if the file's cells are not cubic or have another shape than `given`."""
    d = len(cells.shape)
    stated = np.ones(d) if cells.spacing is None else np.array(cells.spacing)
    steps = stated if given is None else np.atleast_1d(real_array("the spacing", given))
    if steps.shape != (d,) or not np.all(np.isfinite(steps) & (steps > 0)):
        raise InputError(
            f"the spacing is {steps.tolist()}. Give {d} positive number(s), one for each axis of the array."
        )
    ratios = stated if given is None else stated / steps
    if cells.spacing is None or np.allclose(ratios, ratios[0], rtol=1e-4, atol=0):
        return steps, []
    size = " x ".join(f"{step:g}" for step in stated)
    return steps, [f"the file's cells are {size}" + ("" if given is None else ", but the given spacing is used")]
