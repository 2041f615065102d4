"""The effective tensor of one block of cells, by the solver that suits its size and its contrast."""

import numpy as np

from jhomog.errors import InputError
from jhomog.homogenization.lattice import Lattice
from jhomog.numerics.arrays import Array
from jhomog.runtime.memory import require_memory

CELL_BYTES = 24
"""The peak memory in bytes for each cell, conducting or not. It and the next two were measured on random media."""
_LEAN_BYTES = 100
"""The further bytes for each cell that conducts, with the low-memory solver of multigrid.py."""
_NETWORK_BYTES = {1: 600, 2: 600, 3: 950}
"""The further bytes for each cell that conducts, with the solver of network.py, by the number of axes."""
_MODERATE_CONTRAST = 1e7
"""The largest ratio of the strongest link to the weakest for which the low-memory solver is used.

Beyond it, rounding would hide the weak links, so the solver of network.py is needed.
"""
_MOST_DIRECT = {1: 10**9, 2: 300_000, 3: 10_000}
"""The number of unknowns up to which a factorization is faster than multigrid, by the number of axes."""


def limit(
    scheme: type[Lattice],
    along: list[np.ndarray],
    steps: np.ndarray,
    driven: list[int],
    periodic: bool,
    slopes: np.ndarray | None = None,
) -> np.ndarray:
    """Return the effective tensor (d, d) of the cells, with NaN for the entries that need an axis that is not driven.

    Args:
        scheme: `Lattice` for the lower bound, or `CornerLattice` for the upper one.
        along: One array of conductivities for each axis, or a single array that holds for all axes.
        steps: The size of a cell along each axis.
        driven: The axes along which a drop in u is applied. Each is one drive.
        periodic: Whether the cells are one period. Otherwise each drive is solved by itself, as in a permeameter.
        slopes: An array of zeros (drive, drive, cell), which receives the derivatives by each cell's log A.
    """
    tensor = np.full((len(steps),) * 2, np.nan)
    tensor[np.ix_(driven, driven)] = 0.0
    for part in [slice(None)] if periodic else [slice(k, k + 1) for k in range(len(driven))]:
        own = None if slopes is None else slopes[part, part]
        tensor[np.ix_(driven[part], driven[part])] = _tensor(scheme, along, steps, driven[part], periodic, own)
    return tensor


def traced_limit(along: list[Array], steps: np.ndarray, driven: list[int], periodic: bool) -> Array:
    """Return the lower bound for cells that JAX is tracing. The derivative by an insulating cell is taken as zero."""
    from jhomog.runtime.callbacks import least_energy_call

    (cells,), d, count = along, len(steps), len(driven)

    def solved(values: np.ndarray, with_slopes: bool) -> list[np.ndarray]:
        check_cells(values)
        slopes = np.zeros((count, count, values.size)) if with_slopes else None
        tensor = limit(Lattice, [values], steps, driven, periodic, slopes)
        if slopes is None:
            return [tensor]
        return [tensor, np.divide(slopes, values.ravel(), out=slopes, where=values.ravel() > 0)]

    def change(slopes: Array, moves: Array) -> Array:
        axes = np.eye(d, dtype=slopes.dtype)[driven]
        return axes.T @ (slopes @ moves.ravel()) @ axes

    return least_energy_call(solved, [(d, d), (count, count, cells.size)], change, cells)


def check_cells(values: np.ndarray) -> None:
    bad = ~(np.isfinite(values) & (values >= 0))
    if bad.any():
        index = tuple(map(int, np.unravel_index(np.argmax(bad), values.shape)))
        fault = "negative" if values[index] < 0 else "not finite"
        raise InputError(f"cell {index} is {fault} ({values[index]:g}). A conductivity must be finite, and 0 or more.")


def require_memory_for(shape: tuple[int, ...], needed: float) -> None:
    require_memory(needed, f"an array of shape {shape}", "Crop it or coarsen it.")


def _extended(shape: tuple[int, ...]) -> int:
    """Count the axes that have more than one cell. A single cell counts as 1D."""
    return max(1, sum(count > 1 for count in shape))


def _tensor(
    scheme: type[Lattice],
    along: list[np.ndarray],
    steps: np.ndarray,
    driven: list[int],
    periodic: bool,
    slopes: np.ndarray | None,
) -> np.ndarray:
    """Return the tensor's entries for drives that share one network, as all the drives of a periodic medium do."""
    shape, steps = along[0].shape, steps / steps.min()
    if not any(each.any() for each in along):
        return np.zeros((len(driven),) * 2)
    least = min(np.min(each, where=each > 0, initial=np.inf) for each in along)
    most, conducting = max(each.max() for each in along), int(max(map(np.count_nonzero, along)))
    unit = np.sqrt(least) * np.sqrt(most)  # In this unit, neither the least nor the largest value overflows.
    # With one cell from inlet to outlet, no corner lies between the two, and the lower bound is exact.
    if not periodic and shape[driven[0]] == 1:
        scheme = Lattice
    lattice, d = scheme(along, unit * steps**2, driven, periodic), _extended(shape)
    moderate = most / _MODERATE_CONTRAST * steps.max() ** 2 <= least
    lean = conducting > _MOST_DIRECT[d] and moderate and all(np.array_equal(a > 0, along[0] > 0) for a in along[1:])
    require_memory_for(shape, CELL_BYTES * along[0].size + (_LEAN_BYTES if lean else _NETWORK_BYTES[d]) * conducting)
    energy = lattice.least_energy(None if lean else _MOST_DIRECT[d], slopes)
    lengths = (shape * steps)[driven]
    roots = np.sqrt(np.abs(np.diag(energy)))
    energy[np.abs(energy) < 1e-16 * np.outer(roots, roots)] = 0.0  # Such entries are rounding errors.
    factors = np.outer(lengths, lengths) / along[0].size
    if slopes is not None:
        slopes *= factors[:, :, None] * unit
    return energy * factors * unit
