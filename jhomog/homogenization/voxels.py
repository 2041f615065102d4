"""The effective tensor of an image or a reservoir grid, by cell-centred finite volumes with harmonic face means."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jhomog.errors import InputError, one_of
from jhomog.geometry.box import AXES
from jhomog.homogenization.cells import Cells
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


@dataclass(frozen=True, eq=False)
class Homogenized:
    """The effective `tensor` (d, d), and its bounds: `reuss`, the harmonic mean, and `voigt`, the arithmetic one.

    `spacing` is the cells' size that was used, `shares` has each phase's share of the cells, and `notes` says what was
    assumed.
    """

    tensor: np.ndarray
    reuss: float
    voigt: float
    spacing: tuple[float, ...] = ()
    shares: dict[str, float] = field(default_factory=dict)
    notes: tuple[str, ...] = ()


def homogenize(
    cells: Any,
    *,
    spacing: Sequence[float] | None = None,
    bc: str = "periodic",
    phases: Mapping[Any, float] | None = None,
    axes: Sequence[str] | None = None,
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

    Warns:
        JhomogWarning: `empty_phase`, for a phase that matches no cell.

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

    tensor = np.full((d, d), np.nan)
    tensor[np.ix_(driven, driven)] = 0.0
    if bc == "periodic":
        tensor[np.ix_(driven, driven)] = _tensor(along, steps, driven, periodic=True)
    else:
        tensor[driven, driven] = [_tensor(along, steps, [axis], periodic=False).item() for axis in driven]
    reuss = min(float(each.min() / np.mean(each.min() / each)) if each.all() else 0.0 for each in along)
    voigt = max(float(each.mean()) for each in along)
    return Homogenized(tensor, reuss, voigt, tuple(steps.tolist()), shares, (*cells.notes, *origin, *notes))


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


def _tensor(along: list[np.ndarray], steps: np.ndarray, driven: list[int], periodic: bool) -> np.ndarray:
    """`along` has the conductivities along each axis, or one array for all."""
    shape, steps = along[0].shape, steps / steps.min()
    if not any(each.any() for each in along):
        return np.zeros((len(driven),) * 2)
    least = min(np.min(each, where=each > 0, initial=np.inf) for each in along)
    most, conducting = max(each.max() for each in along), int(max(map(np.count_nonzero, along)))
    unit = np.sqrt(least) * np.sqrt(most)  # So that neither end overflows.
    lattice, d = Lattice(along, unit * steps**2, driven, periodic), _extended(shape)
    moderate = most / _MODERATE_CONTRAST * steps.max() ** 2 <= least
    lean = conducting > _MOST_DIRECT[d] and moderate and all(np.array_equal(a > 0, along[0] > 0) for a in along[1:])
    _require_memory(shape, _CELL_BYTES * along[0].size + (_LEAN_BYTES if lean else _NETWORK_BYTES[d]) * conducting)
    energy = lattice.least_energy() if lean else least_energy(lattice.network(), _MOST_DIRECT[d])
    lengths = (shape * steps)[driven]
    roots = np.sqrt(np.abs(np.diag(energy)))
    energy[np.abs(energy) < 1e-16 * np.outer(roots, roots)] = 0.0  # Rounding alone.
    return energy / along[0].size * np.outer(lengths, lengths) * unit
