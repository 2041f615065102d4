"""A forward solve with an assembled matrix, and the choice of its mesh."""

import math
from collections.abc import Sequence

import numpy as np

from jhomog.arrays import in_blocks
from jhomog.fem.grading import around_wells, with_breaks
from jhomog.fem.linear import factorize, multigrid
from jhomog.fem.mesh import Mesh
from jhomog.fem.system import System
from jhomog.fields import NodalField
from jhomog.memory import require_memory
from jhomog.problem.experiment import Setup
from jhomog.problem.medium import Medium

DEFAULT_CELLS = (32_768, 96, 14)
MOST_CELLS = (262_144, 384, 28)
"""Along each axis in 1D, 2D and 3D. A coefficient that the default does not resolve is given more, up to the most."""


def uniform_mesh(setup: Setup, cells: Sequence[int], degree: int) -> Mesh:
    needed = 45.0 * math.prod(cells) * (degree + 1) ** (2 * len(cells))
    require_memory(needed, f"a mesh of {' x '.join(map(str, cells))} cells", "Lower the resolution or the degree.")
    return Mesh(tuple(np.linspace(*pair, n + 1) for pair, n in zip(setup.domain.bounds, cells, strict=True)), degree)


def _sizes(coefficient: np.ndarray) -> np.ndarray:
    return (
        np.diagonal(coefficient, axis1=1, axis2=2)
        if coefficient.ndim == 3
        else coefficient.reshape(len(coefficient), -1)
    )


def unresolved(setup: Setup, mesh: Mesh, medium: Medium, share: float = 0.15) -> bool:
    """Whether A typically varies by more than about this share inside a cell, or has features that the mesh misses."""
    sizes = _sizes(medium(mesh.points))
    if np.mean(np.minimum(np.log(sizes).reshape(*mesh.weights.shape, -1).var(axis=1), 0.25)) > share**2:
        return True
    if medium.smooth:
        return False
    # A thin layer shows in the arithmetic or the harmonic mean, taken at many more points than the mesh has.
    shares = mesh.weights.ravel() / mesh.weights.sum()
    steps = np.sqrt([2.0, 3.0, 5.0])[None, : mesh.dimension]
    probes = _sizes(in_blocks(medium, setup.domain.from_unit(2 * (np.arange(1, 400_000)[:, None] * steps % 1) - 1)))
    return any(np.abs(np.log(shares @ sizes**p / np.mean(probes**p, axis=0))).max() > 0.03 for p in (1, -1))


def default_mesh(setup: Setup, medium: Medium, degree: int | None) -> Mesh:
    d = setup.domain.dimension
    count = DEFAULT_CELLS[d - 1]
    if medium.cells:
        cells = [n * math.ceil(count / n) for n in medium.cells]
        mesh = uniform_mesh(setup, cells, degree or (2 if math.prod(cells) <= MOST_CELLS[d - 1] ** d else 1))
    else:
        mesh = uniform_mesh(setup, [count] * d, degree or 2)
        while count < MOST_CELLS[d - 1] and unresolved(setup, mesh, medium, 0.004 if d == 1 else 0.15):
            count *= 2
            mesh = uniform_mesh(setup, [count] * d, degree or 2)
    refined = refined_at_wells(setup, mesh, (0, 120, 12)[d - 1])
    if not medium.cells or refined is mesh:
        return refined
    breaks = [np.linspace(*pair, n + 1) for pair, n in zip(setup.domain.bounds, medium.cells, strict=True)]
    return Mesh(tuple(map(with_breaks, refined.edges, breaks)), mesh.degree)


def refined_at_wells(setup: Setup, mesh: Mesh, extra: int) -> Mesh:
    """The mesh with up to `extra` more cells along each axis, graded toward the wells."""
    if not len(setup.well_rates):
        return mesh
    domain = setup.domain
    clearance = np.full(len(setup.well_rates), domain.widths.min() * (1e-2 if domain.dimension == 3 else 2e-4))
    most = max(map(len, mesh.edges)) + extra
    return Mesh(around_wells(mesh.edges, domain, setup.well_points, clearance, most), mesh.degree)


def solve_assembled(setup: Setup, mesh: Mesh, coefficient: np.ndarray) -> NodalField:
    """`coefficient` is A at the mesh's quadrature points. With fluxes alone, the solution has mean zero."""
    system = System.of(mesh, setup)
    rows = (mesh.stiffness(coefficient) + system.exchange)[system.free]
    matrix = rows[:, system.free]
    direct = mesh.dimension == 1 or matrix.shape[0] <= (700_000 if mesh.dimension == 2 else 8_000)
    nodal = system.values.copy()
    inverse = factorize(matrix) if direct else multigrid(matrix, classical=False)
    nodal[system.free] = inverse(system.load[system.free] - rows @ nodal)
    return NodalField(mesh.grid, nodal - mesh.mean(nodal) if setup.floating else nodal + system.level)
