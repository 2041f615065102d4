"""The effective tensor of an image or a reservoir grid, between a lower and an upper bound of the exact one."""

import functools
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jhomog.errors import InputError, JhomogWarning, one_of, whole_number
from jhomog.geometry.box import AXES
from jhomog.homogenization.cells import Cells
from jhomog.homogenization.corners import CornerLattice
from jhomog.homogenization.lattice import Lattice
from jhomog.homogenization.network import least_energy
from jhomog.homogenization.phases import Assignment, assign_phases
from jhomog.numerics.arrays import real_array
from jhomog.runtime.memory import require_memory

_CELL_BYTES = 24
_LEAN_BYTES = 100
_NETWORK_BYTES = {1: 600, 2: 600, 3: 950}
"""The peak memory for each cell, and for each that conducts by the solver and the axes, as measured on random media."""
_MODERATE_CONTRAST = 1e7
"""Of the links. Beyond it rounding would hide the weak ones, and the network's bands are needed."""
_MOST_DIRECT = {1: 10**9, 2: 300_000, 3: 10_000}
"""Unknowns up to which a factorization is faster than multigrid, by the number of axes."""
_WIDEST_BOUNDS = 1.2
"""An upper bound of more than so many times the lower one raises `under_resolved`."""


@dataclass(frozen=True, eq=False)
class Homogenized:
    """The effective conductivity of an array of cells.

    Attributes:
        tensor: (d, d), or that for each block. It is a lower bound of the cells' exact tensor.
        reuss, voigt: The harmonic and the arithmetic mean of all the cells, which bound it in any arrangement.
        spacing: The cells' size that was used.
        shares: Each phase's share of the cells.
        notes: What was assumed.
        upper: An upper bound of the exact tensor, in the shape of `tensor`. It is None if it was not asked for.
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
    """The effective conductivity of an array of cells in 1D, 2D or 3D, with axis 0 along x.

    Args:
        cells: The conductivity of each cell, where 0 insulates. With `phases`, labels or grey values. Or what
            `read_cells` returns.
        spacing: The cells' size along each axis. The default is what their file states, or else cubic cells.
        bc: "periodic" gives the full tensor. "permeameter" puts a drop in u across one axis with the other faces
            sealed, and gives the diagonal.
        phases: The conductivity of each value, inclusive range or colour: `{(0, 89): 1.0, (90, 255): 0.0}`, or
            `{"red": 1.0, "#0000ff": 0.0}`.
        axes: The axes to drive, such as `["x"]`. Entries that need another are NaN. The default is all.
        bounds: Whether to compute `upper` too, which doubles the time.
        refine: Cut each cell into so many along every axis, which narrows the bounds.
        blocks: Cut the array into so many blocks along each axis, and give the local G-limit of each. `tensor` is then
            (*blocks, d, d), which `solve` takes as a coefficient.

    Warns:
        JhomogWarning: `empty_phase`, for a phase that matches no cell. `under_resolved`, if the upper bound
            exceeds the lower one by more than a fifth.

    >>> float(homogenize([1.0, 3.0]).tensor.round(12)[0, 0])
    1.5
    """
    one_of("boundary condition", bc, ("periodic", "permeameter"))
    if not isinstance(cells, Cells):
        cells = Cells(cells if isinstance(cells, np.ndarray) else real_array("the cells", cells))
    values, shares, notes = _conductivities(cells, phases)
    d = len(cells.shape)
    steps, origin = _spacing(cells, spacing)
    driven = sorted({AXES.index(one_of("axis", name, AXES[:d])) for name in axes or AXES[:d]})
    along = list(np.moveaxis(values, -1, 0)) if cells.kind == "diagonal" else [values]
    refine, counts = whole_number("refine", refine), _block_counts(blocks, cells.shape)
    if any(size % count for size, count in zip(cells.shape, counts, strict=True)):
        notes = (*notes, "the blocks do not divide the cells evenly, so their sizes differ by one cell")

    both = np.full((1 + bool(bounds), *counts, d, d), np.nan)
    for index in np.ndindex(*counts):
        block = tuple(slice(k * n // m, (k + 1) * n // m) for k, n, m in zip(index, cells.shape, counts, strict=True))
        own = [_refined(each[block], refine) for each in along]
        for tensors, scheme in zip(both, (Lattice, CornerLattice), strict=False):
            solved, tensor = functools.partial(_tensor, scheme, own, steps), tensors[index]
            if bc == "periodic":
                tensor[np.ix_(driven, driven)] = solved(driven, periodic=True)
            else:
                tensor[np.ix_(driven, driven)] = np.diag([solved([axis], periodic=False).item() for axis in driven])
    both = both.reshape(-1, d, d) if blocks is None else both
    if bounds and (doubt := _wide_bounds(both[0], both[1], refine)):
        warnings.warn(JhomogWarning("under_resolved", doubt), stacklevel=2)
    reuss = min(float(each.min() / np.mean(each.min() / each)) if each.all() else 0.0 for each in along)
    voigt = max(float(each.mean()) for each in along)
    notes = (*cells.notes, *origin, *notes)
    return Homogenized(both[0], reuss, voigt, tuple(steps.tolist()), shares, notes, both[1] if bounds else None)


def _block_counts(blocks: Any, shape: tuple[int, ...]) -> list[int]:
    given = [1] if blocks is None else list(blocks) if isinstance(blocks, Sequence | np.ndarray) else [blocks]
    if len(given) not in (1, len(shape)):
        raise InputError(f"blocks has {len(given)} numbers. Give one, or one for each of the {len(shape)} axes.")
    counts = [whole_number("a number of blocks", count) for count in given] * (len(shape) // len(given))
    if any(count > size for count, size in zip(counts, shape, strict=True)):
        raise InputError(f"there are more blocks {tuple(counts)} than cells {shape} along an axis. Use fewer.")
    return counts


def _refined(values: np.ndarray, times: int) -> np.ndarray:
    require_memory(
        _CELL_BYTES * values.size * times**values.ndim, f"{values.size:,} cells with refine = {times}", "Lower it."
    )
    for axis in range(values.ndim if times > 1 else 0):
        values = np.repeat(values, times, axis)
    return values


def _wide_bounds(lower: np.ndarray, upper: np.ndarray, refine: int) -> str:
    """Words for the diagonal entry whose bounds are farthest apart, if they are too far."""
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
    shape = cells.shape
    if not 1 <= len(shape) <= 3 or not cells.values.size:
        raise InputError(f"the array has shape {shape}. Give cells along one, two or three axes.")
    _require_memory(shape, _CELL_BYTES * cells.values.size)
    if phases:
        found = assign_phases(cells, phases)
    else:
        notes = ("without phases, the grey values themselves are the conductivities",) if cells.is_grey else ()
        found = Assignment(real_array("the cells", cells.numbers()), {}, notes)
    values = found.conductivities
    bad = ~(np.isfinite(values) & (values >= 0))
    if bad.any():
        index = tuple(map(int, np.unravel_index(np.argmax(bad), values.shape)))
        fault = "negative" if values[index] < 0 else "not finite"
        raise InputError(f"cell {index} is {fault} ({values[index]:g}). A conductivity must be finite, and 0 or more.")
    return found


def _require_memory(shape: tuple[int, ...], needed: float) -> None:
    require_memory(needed, f"an array of shape {shape}", "Crop it or coarsen it.")


def _extended(shape: tuple[int, ...]) -> int:
    return max(1, sum(count > 1 for count in shape))


def _spacing(cells: Cells, given: Sequence[float] | None) -> tuple[np.ndarray, list[str]]:
    """The cells' size, and a note where the file's own differs from cubic cells or from the given one."""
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


def _tensor(
    scheme: type[Lattice], along: list[np.ndarray], steps: np.ndarray, driven: list[int], periodic: bool
) -> np.ndarray:
    """`along` has the conductivities along each axis, or one array for all."""
    shape, steps = along[0].shape, steps / steps.min()
    if not any(each.any() for each in along):
        return np.zeros((len(driven),) * 2)
    least = min(np.min(each, where=each > 0, initial=np.inf) for each in along)
    most, conducting = max(each.max() for each in along), int(max(map(np.count_nonzero, along)))
    unit = np.sqrt(least) * np.sqrt(most)  # So that neither end overflows.
    if not periodic and shape[driven[0]] == 1:  # No corner lies between inlet and outlet, and the cells are exact.
        scheme = Lattice
    lattice, d = scheme(along, unit * steps**2, driven, periodic), _extended(shape)
    moderate = most / _MODERATE_CONTRAST * steps.max() ** 2 <= least
    lean = conducting > _MOST_DIRECT[d] and moderate and all(np.array_equal(a > 0, along[0] > 0) for a in along[1:])
    _require_memory(shape, _CELL_BYTES * along[0].size + (_LEAN_BYTES if lean else _NETWORK_BYTES[d]) * conducting)
    energy = lattice.least_energy() if lean else least_energy(lattice.network(), _MOST_DIRECT[d])
    lengths = (shape * steps)[driven]
    roots = np.sqrt(np.abs(np.diag(energy)))
    energy[np.abs(energy) < 1e-16 * np.outer(roots, roots)] = 0.0  # Rounding alone.
    return energy / along[0].size * np.outer(lengths, lengths) * unit
