"""The effective tensor of an image or a reservoir grid, by cell-centred finite volumes with harmonic face means."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from jhomog.errors import InputError, one_of
from jhomog.fem.linear import Operator, factorize, multigrid
from jhomog.geometry.box import AXES
from jhomog.homogenization.phases import assign_phases
from jhomog.numerics.arrays import real_array
from jhomog.runtime.memory import require_memory


@dataclass(frozen=True, eq=False)
class Homogenized:
    """The effective `tensor` (d, d), and its bounds: `reuss`, the harmonic mean, and `voigt`, the arithmetic one."""

    tensor: np.ndarray
    reuss: float
    voigt: float


class Links(NamedTuple):
    """The faces across one axis that conduct: the cells on either side, and the conductivity between them."""

    first: np.ndarray
    second: np.ndarray
    conductivity: np.ndarray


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
        cells: The conductivity of each cell, where 0 insulates. With `phases`, labels or grey values.
        spacing: The cells' size along each axis. The default is cubic cells.
        bc: "periodic" gives the full tensor. "permeameter" puts a drop in u across one axis with the other faces
            sealed, and gives the diagonal.
        phases: The conductivity of each value, or of each inclusive range: `{(0, 89): 1.0, (90, 255): 0.0}`.
        axes: The axes to drive, such as `["x"]`. Entries that need another are NaN. The default is all.

    >>> float(homogenize([1.0, 3.0]).tensor.round(12)[0, 0])
    1.5
    """
    one_of("boundary condition", bc, ("periodic", "permeameter"))
    values = _conductivities(cells, phases)
    d = values.ndim
    steps = np.ones(d) if spacing is None else np.atleast_1d(real_array("the spacing", spacing))
    if steps.shape != (d,) or not np.all(np.isfinite(steps) & (steps > 0)):
        raise InputError(
            f"the spacing is {steps.tolist()}. Give {d} positive number(s), one for each axis of the array."
        )
    driven = sorted({AXES.index(one_of("axis", name, AXES[:d])) for name in axes or AXES[:d]})

    tensor = np.full((d, d), np.nan)
    block, scale = np.ix_(driven, driven), float(values.max())
    tensor[block] = 0.0
    if scale == 0:
        return Homogenized(tensor, 0.0, 0.0)
    values, steps = values / scale, steps / steps.min()
    harmonic = 1 / np.mean(1 / values[values > 0])
    # The tensor is an energy, so its error is the square of the solver's, relative to the arithmetic mean.
    tolerance = max(1e-6 * np.sqrt(harmonic / values[values > 0].mean()), 1e-11)
    if bc == "periodic":
        tensor[block] = _periodic(values, steps, driven, tolerance)
    else:
        tensor[driven, driven] = [_permeameter(values, steps, axis, tolerance) for axis in driven]
    return Homogenized(scale * tensor, float(scale * harmonic * values.all()), float(scale * values.mean()))


def _conductivities(cells: Any, phases: Mapping[Any, float] | None) -> np.ndarray:
    given = cells if isinstance(cells, np.ndarray) else real_array("the cells", cells)
    if not 1 <= given.ndim <= 3 or not given.size:
        raise InputError(f"the array has shape {given.shape}. Give cells along one, two or three axes.")
    require_memory(350.0 * given.ndim * given.size, f"an array of shape {given.shape}", "Crop it or coarsen it.")
    values = assign_phases(given, phases) if phases else real_array("the cells", given)
    bad = ~(np.isfinite(values) & (values >= 0))
    if bad.any():
        index = tuple(map(int, np.unravel_index(np.argmax(bad), values.shape)))
        fault = "negative" if values[index] < 0 else "not finite"
        raise InputError(f"cell {index} is {fault} ({values[index]:g}). A conductivity must be finite, and 0 or more.")
    return values


def _links(values: np.ndarray, periodic: bool) -> list[Links]:
    number, flat, found = np.arange(values.size, dtype=np.int32).reshape(values.shape), values.ravel(), []
    for axis in range(values.ndim):
        kept = (slice(None),) * axis + (slice(None if periodic else -1),)
        first, second = number[kept].ravel(), np.roll(number, -1, axis)[kept].ravel()
        conducts = (flat[first] > 0) & (flat[second] > 0)
        first, second = first[conducts], second[conducts]
        found.append(Links(first, second, 2 / (1 / flat[first] + 1 / flat[second])))
    return found


def _network(links: list[Links], steps: np.ndarray, size: int) -> tuple[sparse.csr_array, np.ndarray]:
    """The matrix of the links, and the cluster of conducting cells that each cell belongs to."""
    first, second = np.concatenate([each.first for each in links]), np.concatenate([each.second for each in links])
    weights = np.concatenate([each.conductivity / step**2 for each, step in zip(links, steps, strict=True)])
    distinct = first != second  # Along a periodic axis of one cell, a cell is its own neighbour.
    adjacency = sparse.csr_array((weights[distinct], (first[distinct], second[distinct])), shape=(size, size))
    clusters = csgraph.connected_components(adjacency, directed=False)[1]
    adjacency = adjacency + adjacency.T
    return sparse.csr_array(sparse.diags_array(adjacency.sum(axis=1)) - adjacency), clusters


def _inverse(matrix: sparse.csr_array, shape: tuple[int, ...], tolerance: float) -> Operator:
    extended = sum(count > 1 for count in shape)
    if extended < 2 or matrix.shape[0] <= (300_000 if extended == 2 else 10_000):
        return factorize(matrix)
    return multigrid(matrix, classical=True, tolerance=tolerance)


def _periodic(values: np.ndarray, steps: np.ndarray, driven: list[int], tolerance: float) -> np.ndarray:
    links = _links(values, periodic=True)
    matrix, clusters = _network(links, steps, values.size)
    free = np.ones(values.size, dtype=bool)
    free[np.unique(clusters, return_index=True)[1]] = False  # Each cluster's potential floats: ground one cell.
    inverse = _inverse(matrix[free][:, free], values.shape, tolerance)
    correctors = np.zeros((len(driven), values.size))
    for corrector, axis in zip(correctors, driven, strict=True):
        first, second, conductivity = links[axis]
        right = np.bincount(first, conductivity, values.size) - np.bincount(second, conductivity, values.size)
        corrector[free] = inverse(right[free] / steps[axis])
    tensor = np.zeros((len(driven), len(driven)))
    for axis, (first, second, conductivity) in enumerate(links):
        slopes = (correctors[:, second] - correctors[:, first]) / steps[axis] + (np.array(driven) == axis)[:, None]
        tensor += (slopes * conductivity) @ slopes.T
    return (tensor + tensor.T) / (2 * values.size)


def _permeameter(values: np.ndarray, steps: np.ndarray, axis: int, tolerance: float) -> float:
    links, count, step = _links(values, periodic=False), values.shape[axis], steps[axis]
    matrix, clusters = _network(links, steps, values.size)
    position: np.ndarray = np.indices(values.shape, sparse=True)[axis]
    inlet, outlet = ((2 * values / step**2 * (position == end)).ravel() for end in (0, count - 1))
    free = np.isin(clusters, np.intersect1d(clusters[inlet > 0], clusters[outlet > 0]))
    if not free.any():
        return 0.0
    # Start from a unit gradient between u = 0 and u = length. Clusters that do not span the sample carry no flow.
    potential, length = np.broadcast_to((position + 0.5) * step, values.shape).ravel() * free, count * step
    inlet, outlet = inlet * free, outlet * free
    matrix = sparse.csr_array(matrix + sparse.diags_array(inlet + outlet))[free][:, free]
    potential[free] += _inverse(matrix, values.shape, tolerance)(length * outlet[free] - matrix @ potential[free])
    energy = inlet @ potential**2 + outlet @ (length - potential) ** 2
    for (first, second, conductivity), spacing in zip(links, steps, strict=True):
        energy += conductivity @ ((potential[second] - potential[first]) / spacing) ** 2
    return float(energy / values.size)
