"""A forward solve with an assembled matrix, and the choice of its mesh."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse

from jhomog.fem.elements import Elements
from jhomog.fem.expansion import Expansion, Operators
from jhomog.fem.grading import around_wells, with_breaks
from jhomog.fem.linear import Operator, factorize, multigrid
from jhomog.fem.mesh import Mesh
from jhomog.fem.meshing import is_plain, shaped_mesh, with_interfaces
from jhomog.fem.separable import separable_inverse, suits
from jhomog.fem.skin import Skin
from jhomog.fem.system import with_contacts
from jhomog.geometry.box import Box
from jhomog.geometry.meshed import MeshedDomain
from jhomog.numerics.arrays import in_blocks
from jhomog.numerics.grid import History, NodalField
from jhomog.problem.medium import Medium
from jhomog.problem.problem import Problem
from jhomog.problem.setup import ExperimentSetup
from jhomog.runtime.memory import require_memory

DEFAULT_CELLS = (32_768, 96, 14)
MOST_CELLS = (262_144, 384, 28)
"""Along each axis in 1D, 2D and 3D. A coefficient that the default does not resolve is given more, up to the most."""
_CELLS_IN_TIME = (2048, 48, 9)
"""The default there, where some twenty complex systems are solved."""
_DENSITY = 3.5
"""Of the shifts in time."""
WELL_CELLS = (0, 120, 12)
"""The most that grading toward wells adds. In 1D a node at each well is enough."""
_MOST_DIRECT = {1: np.inf, 2: 700_000, 3: 8_000}
"""Unknowns up to which a factorization is faster than multigrid, by the dimension."""
_SIMPLICES = (0, 64, 14)
"""The default along each axis, where the cells are triangles or tetrahedra."""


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

    def __init__(self, medium: Medium, mesh: Elements, means: Callable[[], np.ndarray] | None, skin: Skin) -> None:
        self.mesh, self.values, self._means, self.skin = mesh, medium(mesh.points), means, skin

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
    probes = _sizes(in_blocks(medium, domain.interior(400_000)))
    return np.stack([probes.mean(axis=0), (1 / probes).mean(axis=0)])


def sample_medium(problem: Problem, medium: Medium, cells: Sequence[int] | None, degree: int | None) -> SampledMedium:
    """The medium of a problem with one experiment, on a mesh with the given cells or else on the default mesh."""
    (setup,), domain = problem.setups, problem.domain
    probed = not (medium.smooth or domain.symmetry or domain.open_faces or isinstance(domain, MeshedDomain))
    means = functools.cache(lambda: _probed_means(domain, medium)) if probed else None

    skin = Skin.of(problem, medium, with_time=True)

    def sampled(plain: Mesh, count: int) -> SampledMedium:
        regions = medium.regions if medium.smooth or not is_plain(problem) else ()
        mesh = shaped_mesh(problem, plain, count, well_clearance(setup), regions, skin)
        return SampledMedium(medium, with_interfaces(mesh, problem), means, skin)

    d = domain.dimension
    if cells:
        plain = uniform_mesh(setup, cells, degree or 1)
        return sampled(refined_at_wells(setup, plain, WELL_CELLS[d - 1]) if domain.open_faces else plain, max(cells))
    if medium.cells:
        return sampled(
            _following_cells(setup, medium.cells, degree), max(_SIMPLICES[d - 1], min(max(medium.cells), 200))
        )
    first = (_CELLS_IN_TIME if setup.is_transient else DEFAULT_CELLS)[d - 1]
    for doublings in itertools.count():
        plain = uniform_mesh(setup, [first << doublings] * d, degree or 2)
        found = sampled(
            plain if is_plain(problem) else refined_at_wells(setup, plain, WELL_CELLS[d - 1]),
            _SIMPLICES[d - 1] << doublings,
        )
        if first << doublings >= MOST_CELLS[d - 1] or not found.unresolved(0.004 if d == 1 else 0.15):
            break
    if is_plain(problem) and len(setup.well_rates):
        return sampled(refined_at_wells(setup, plain, WELL_CELLS[d - 1]), _SIMPLICES[d - 1] << doublings)
    return found


def well_clearance(setup: ExperimentSetup) -> np.ndarray:
    """For each well: how close to it a forward solve resolves u."""
    domain = setup.domain
    return np.full(len(setup.well_rates), domain.widths.min() * (1e-2 if domain.dimension == 3 else 2e-4))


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
    most = max(map(len, mesh.edges)) + extra
    return Mesh(around_wells(mesh.edges, setup.domain, setup.well_points, well_clearance(setup), most), mesh.degree)


def solve_assembled(
    problem: Problem, mesh: Elements, coefficient: np.ndarray
) -> tuple[NodalField | History, dict[str, float]]:
    """u and the flows, for A at the quadrature points. With fluxes alone, a steady solution has mean zero."""
    (setup,), invert = problem.setups, factorize
    expansion = Expansion.of(mesh, setup, setup.timeline if setup.is_transient else None, _DENSITY)
    system, storage = expansion.system, problem.storage(mesh.points) if problem.storage and setup.is_transient else None
    matrix = mesh.stiffness(with_contacts(mesh, coefficient, problem.contacts)) + system.exchange
    if suits(mesh, problem):
        invert = functools.partial(separable_inverse, mesh, system.free)
    elif storage is not None:
        size = mesh.grid.size
        needed = 100.0 * size ** (1.5 if mesh.dimension == 3 else 1.3) + 50.0 * size * expansion.weights[0].size
        require_memory(needed, f"a solve in time with {size:,} nodes", "Lower the resolution.")
    elif system.free.sum() > _MOST_DIRECT[mesh.dimension]:
        invert = _iterative
    mass = None if storage is None else mesh.mass(storage)
    solved = expansion.solve(Operators(matrix, system.free, storage, mass, invert=invert, keep=False))
    level = -float(mesh.mean(solved.at())[0]) if setup.has_free_level else system.level
    return solved.field(level), {name: float(flow) for name, flow in solved.flows().items()}


def _iterative(matrix: sparse.csr_array) -> Operator:
    inverse = multigrid(sparse.csr_array(matrix), classical=False)
    return lambda column: inverse(column[:, 0])
