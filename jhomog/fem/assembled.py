"""A forward solve with an assembled matrix, and the choice of its mesh."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from jhomog.fem.grading import around_wells, with_breaks
from jhomog.fem.linear import factorize, multigrid
from jhomog.fem.mesh import Mesh
from jhomog.fem.system import System
from jhomog.geometry.box import Box
from jhomog.numerics.arrays import in_blocks
from jhomog.numerics.grid import NodalField
from jhomog.problem.experiment import ExperimentSetup
from jhomog.problem.medium import Medium
from jhomog.runtime.memory import require_memory

DEFAULT_CELLS = (32_768, 96, 14)
MOST_CELLS = (262_144, 384, 28)
"""Along each axis in 1D, 2D and 3D. A coefficient that the default does not resolve is given more, up to the most."""
WELL_CELLS = (0, 120, 12)
"""The most that grading toward wells adds. In 1D a node at each well is enough."""


def uniform_mesh(setup: ExperimentSetup, cells: Sequence[int], degree: int) -> Mesh:
    needed = 45.0 * math.prod(cells) * (degree + 1) ** (2 * len(cells))
    require_memory(needed, f"a mesh of {' x '.join(map(str, cells))} cells", "Lower the resolution or the degree.")
    return Mesh(tuple(np.linspace(*pair, n + 1) for pair, n in zip(setup.domain.bounds, cells, strict=True)), degree)


def _sizes(coefficient: np.ndarray) -> np.ndarray:
    return (
        np.diagonal(coefficient, axis1=1, axis2=2)
        if coefficient.ndim == 3
        else coefficient.reshape(len(coefficient), -1)
    )


class SampledMedium:
    """A medium at the quadrature points of a mesh."""

    def __init__(self, medium: Medium, mesh: Mesh, means: Callable[[], np.ndarray] | None) -> None:
        self.mesh, self.values, self._means = mesh, medium(mesh.points), means

    @functools.cached_property
    def _spread(self) -> float:
        """The typical standard deviation of log A inside a cell."""
        variances = np.log(_sizes(self.values)).reshape(*self.mesh.weights.shape, -1).var(axis=1)
        return float(np.sqrt(np.mean(np.minimum(variances, 0.25))))

    def unresolved(self, share: float = 0.15) -> bool:
        """Whether A typically varies by more than about this share inside a cell, or the mesh misses features."""
        if self._spread > share:
            return True
        if self._means is None:
            return False
        shares, sizes = self.mesh.weights.ravel() / self.mesh.weights.sum(), _sizes(self.values)
        return bool(np.abs(np.log(np.stack([shares @ sizes, shares @ (1 / sizes)]) / self._means())).max() > 0.03)


def _probed_means(domain: Box, medium: Medium) -> np.ndarray:
    """The means of A and 1 / A at many more points than a mesh has. A thin layer shows in one of them."""
    steps = np.sqrt([2.0, 3.0, 5.0])[None, : domain.dimension]
    probes = _sizes(in_blocks(medium, domain.from_unit(2 * (np.arange(1, 400_000)[:, None] * steps % 1) - 1)))
    return np.stack([probes.mean(axis=0), (1 / probes).mean(axis=0)])


def sample_medium(
    setup: ExperimentSetup, medium: Medium, cells: Sequence[int] | None, degree: int | None
) -> SampledMedium:
    """The medium on a uniform mesh with the given cells, or else on the default mesh."""
    means = None if medium.smooth else functools.cache(lambda: _probed_means(setup.domain, medium))
    if cells:
        return SampledMedium(medium, uniform_mesh(setup, cells, degree or 1), means)
    if medium.cells:
        return SampledMedium(medium, _following_cells(setup, medium.cells, degree), means)
    d = setup.domain.dimension
    count = DEFAULT_CELLS[d - 1]
    while True:
        sampled = SampledMedium(medium, uniform_mesh(setup, [count] * d, degree or 2), means)
        if count >= MOST_CELLS[d - 1] or not sampled.unresolved(0.004 if d == 1 else 0.15):
            break
        count *= 2
    refined = refined_at_wells(setup, sampled.mesh, WELL_CELLS[d - 1])
    return sampled if refined is sampled.mesh else SampledMedium(medium, refined, means)


def _following_cells(setup: ExperimentSetup, given: Sequence[int], degree: int | None) -> Mesh:
    """The default mesh for an array: no element straddles two of its cells."""
    d = setup.domain.dimension
    cells = [n * math.ceil(DEFAULT_CELLS[d - 1] / n) for n in given]
    mesh = uniform_mesh(setup, cells, degree or (2 if math.prod(cells) <= MOST_CELLS[d - 1] ** d else 1))
    refined = refined_at_wells(setup, mesh, WELL_CELLS[d - 1])
    if refined is mesh:
        return mesh
    breaks = [np.linspace(*pair, n + 1) for pair, n in zip(setup.domain.bounds, given, strict=True)]
    return Mesh(tuple(map(with_breaks, refined.edges, breaks)), mesh.degree)


def refined_at_wells(setup: ExperimentSetup, mesh: Mesh, extra: int) -> Mesh:
    """The mesh with up to `extra` more cells along each axis, graded toward the wells."""
    if not len(setup.well_rates):
        return mesh
    domain = setup.domain
    clearance = np.full(len(setup.well_rates), domain.widths.min() * (1e-2 if domain.dimension == 3 else 2e-4))
    most = max(map(len, mesh.edges)) + extra
    return Mesh(around_wells(mesh.edges, domain, setup.well_points, clearance, most), mesh.degree)


def solve_assembled(setup: ExperimentSetup, mesh: Mesh, coefficient: np.ndarray) -> NodalField:
    """`coefficient` is A at the mesh's quadrature points. With fluxes alone, the solution has mean zero."""
    system = System.of(mesh, setup)
    rows = (mesh.stiffness(coefficient) + system.exchange)[system.free]
    matrix = rows[:, system.free]
    direct = mesh.dimension == 1 or matrix.shape[0] <= (700_000 if mesh.dimension == 2 else 8_000)
    nodal = system.values.copy()
    inverse = factorize(matrix) if direct else multigrid(matrix, classical=False)
    nodal[system.free] = inverse(system.load[system.free] - rows @ nodal)
    return NodalField(mesh.grid, nodal - mesh.mean(nodal) if setup.floating else nodal + system.level)
