"""A forward solve with an assembled matrix, and the choice of its mesh."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from jhomog.fem.cut_cells import CutCells
from jhomog.fem.elements import Elements
from jhomog.fem.expansion import Expansion, Operators, Solved
from jhomog.fem.grading import COARSE_GROWTH, around_wells, with_breaks
from jhomog.fem.inverses import inverter
from jhomog.fem.linear import factorize
from jhomog.fem.mesh import Mesh
from jhomog.fem.meshing import Role, is_plain, shaped_mesh, with_interfaces
from jhomog.fem.refinement import LOOSEST, Difference, Goal, can_check, refined, room
from jhomog.fem.skin import Skin
from jhomog.fem.system import with_contacts
from jhomog.geometry.meshed import MeshedDomain
from jhomog.numerics.arrays import in_blocks
from jhomog.problem.medium import Medium, diagonals_of
from jhomog.problem.named_sensors import NamedSensors
from jhomog.problem.problem import Problem
from jhomog.problem.setup import ExperimentSetup
from jhomog.runtime.memory import require_memory
from jhomog.runtime.progress import Reporter

DEFAULT_CELLS = (32_768, 96, 14)
"""The default number of cells along each axis in 1D, 2D and 3D."""
MOST_CELLS = (262_144, 384, 28)
"""The limit up to which that number is doubled while the mesh does not resolve the coefficient."""
_FOLLOWED_CELLS = 1024
"""The default in 1D if A has no features smaller than a cell. More cells would lose digits under a weak exchange."""
_CELLS_IN_TIME = (2048, 48, 8)
"""The default in time, where some twenty complex systems are solved."""
_SIMPLICES = (0, 64, 14)
"""The default number of triangles or tetrahedra along each axis."""
WELL_CELLS = (0, 120, 12)
"""The most cells that grading toward wells adds. In 1D a node at each well is enough."""
_DENSITY = 3.5
"""The number of shifts of the Laplace transform in each decade."""
_TOLERANCE = 3e-3
"""The default mesh is refined until halving it changes u by less than this share of its variation."""
_CHEAP = 12
"""A mesh with this much `room` is cheap to check: the solve on its halved mesh takes a fraction of a second."""


def uniform_mesh(setup: ExperimentSetup, cells: Sequence[int], degree: int) -> Mesh:
    needed = 45.0 * math.prod(cells) * (degree + 1) ** (2 * len(cells))
    require_memory(needed, f"a mesh of {' x '.join(map(str, cells))} cells", "Lower the resolution or the degree.")
    return Mesh(tuple(np.linspace(*pair, n + 1) for pair, n in zip(setup.domain.bounds, cells, strict=True)), degree)


class Forward:
    """A problem with one experiment and a known medium, which can be solved on any mesh."""

    def __init__(
        self, problem: Problem, medium: Medium, report: Reporter, sensors: np.ndarray | NamedSensors | None = None
    ) -> None:
        """`sensors` are the named sensors that will read u, or the points at which it is wanted, if known."""
        self.problem, self.medium, self.report, (self.setup,) = problem, medium, report, problem.setups
        self.named = sensors if isinstance(sensors, NamedSensors) else None
        points = None if isinstance(sensors, NamedSensors) else sensors
        self._skin, self._goal = (
            Skin() if medium.traced else Skin.of(problem, medium),
            Goal(self.setup, _TOLERANCE, points),
        )

    @property
    def _default_cells(self) -> int:
        k = self.problem.domain.dimension - 1
        if self.setup.is_transient and not self.medium.cells:
            return _CELLS_IN_TIME[k]
        return _FOLLOWED_CELLS if k == 0 and (self.medium.smooth or self.medium.cells) else DEFAULT_CELLS[k]

    def fixed_mesh(self, cells: Sequence[int] | None, degree: int | None) -> Elements:
        """Return a steady problem's mesh with the given cells, or else the default mesh without any refinement."""
        if cells:
            return self._uniform(cells, degree or 1)
        if self.medium.cells:
            return self._following_array(self.medium.cells, degree, 1)
        k = self.problem.domain.dimension - 1
        return self._graded(self._default_cells // 2, _SIMPLICES[k], degree or 2).halved()

    def checked(self, cells: Sequence[int] | None, degree: int | None) -> tuple[Solved, Difference | None]:
        """Solve on the given cells, or else on a refined mesh. Also return the difference from a second mesh."""
        if cells:
            return self._compared(self._uniform(cells, degree or 1), lambda: self._uniform(cells, degree or 1, 2))
        if given := self.medium.cells:
            if room(mesh := self._following_array(given, degree, 2), self.setup) >= 1:
                return self._refined(mesh)
            mesh = self._following_array(given, degree, 1)
            return self._compared(mesh, lambda: mesh.with_degree(1) if mesh.degree > 1 else self._uniform(given, 1, 2))
        domain, k = self.problem.domain, self.problem.domain.dimension - 1
        count, simplices = self._default_cells, _SIMPLICES[k]
        mesh = self._graded(count // 2, simplices, degree or 2)
        if isinstance(domain, MeshedDomain) and room(mesh, self.setup) < _CHEAP:
            return self._compared(mesh, lambda: mesh.with_degree(1))
        while count < MOST_CELLS[k] and not (self.medium.smooth or self.is_resolved(mesh.halved(), closely=k == 0)):
            count, simplices = 2 * count, 2 * simplices
            mesh = self._graded(count // 2, simplices, degree or 2)
        return self._refined(mesh)

    def _compared(self, mesh: Elements, coarser: Callable[[], Elements]) -> tuple[Solved, Difference | None]:
        """Solve on a mesh that must stay as it is, and compare with a second mesh if one is affordable.

        A coarser mesh is the cheaper check, but it overstates the error. If it shows a large one, the halved mesh
        decides, as long as that is within the size limit.
        """
        (solved,), growth = self.solve(mesh), room(mesh, self.setup)
        if growth < _CHEAP and 1.5 * (other := coarser()).grid.size <= mesh.grid.size:
            difference = Difference(self._goal, self.solve(other)[0], solved)
            if growth < 1 or max(difference.share, difference.of_flows) < LOOSEST:
                return solved, difference
        if not can_check(mesh, self.setup):
            return solved, None
        return solved, Difference(self._goal, solved, self.solve(mesh.halved())[0])

    def _refined(self, mesh: Elements) -> tuple[Solved, Difference]:
        (difference,) = refined(mesh, self.solve, [self._goal])
        return difference.fine, difference

    def _shaped(self, plain: Mesh, count: int, role: Role) -> Elements:
        problem, medium = self.problem, self.medium
        regions = [*(medium.regions if medium.smooth or not is_plain(problem) else ())]
        regions += [region for each in (self.named.each if self.named else ()) for region in each.regions]
        return with_interfaces(
            shaped_mesh(problem, plain, count, well_clearance(self.setup), regions, self._skin, role), problem
        )

    def _uniform(self, cells: Sequence[int], degree: int, coarser: int = 1) -> Elements:
        """Build the mesh for a stated resolution, with its cells and its grading coarsened by the factor `coarser`."""
        cells = [max(count // coarser, 1) for count in cells]
        plain, extra = uniform_mesh(self.setup, cells, degree), WELL_CELLS[len(cells) - 1] // coarser
        if self.problem.domain.open_faces:
            plain = refined_at_wells(self.setup, plain, extra)
        return self._shaped(plain, max(cells), "final" if coarser == 1 else "rough")

    def _graded(self, count: int, simplices: int, degree: int) -> Elements:
        """Build the mesh from which a refinement starts."""
        setup, widths = self.setup, self.problem.domain.widths
        if len(widths) < 3 or not len(setup.well_rates):
            plain = uniform_mesh(setup, [count] * len(widths), degree)
            return self._shaped(
                refined_at_wells(setup, plain, WELL_CELLS[len(widths) - 1] // 2), simplices, "to be halved"
            )
        cubes = uniform_mesh(setup, np.ceil(count * widths / widths.max()).astype(int).tolist(), degree)
        near, most = well_clearance(setup) * widths.max() / widths.min(), count + WELL_CELLS[2]
        edges = around_wells(cubes.edges, setup.domain, setup.well_points, near, most, COARSE_GROWTH)
        return self._shaped(Mesh(edges, degree), simplices, "to be halved")

    def _following_array(self, given: Sequence[int], degree: int | None, coarser: int) -> Elements:
        """Build a mesh whose bricks each lie in one cell of the array. `coarser` divides the default resolution."""
        setup, d = self.setup, len(given)
        cells = [n * math.ceil(self._default_cells / coarser / n) for n in given]
        mesh = uniform_mesh(setup, cells, degree or (2 if math.prod(cells) <= MOST_CELLS[d - 1] ** d else 1))
        if (graded := refined_at_wells(setup, mesh, WELL_CELLS[d - 1] // coarser)) is not mesh:
            breaks = [np.linspace(*pair, n + 1) for pair, n in zip(setup.domain.bounds, given, strict=True)]
            mesh = Mesh(tuple(map(with_breaks, graded.edges, breaks)), mesh.degree)
        return self._shaped(
            mesh, max(_SIMPLICES[d - 1], min(max(given), 200)), "to be halved" if coarser > 1 else "final"
        )

    def is_resolved(self, mesh: Elements, closely: bool = False) -> bool:
        """Whether the quadrature points resolve the medium. Two meshes that both miss it could agree on a wrong u.

        A must typically vary by less than 15% inside a cell, or 0.4% if `closely`. The means of A and of 1 / A must
        also match those at many more points, because a thin layer shows in one of them.
        """
        domain, sizes = self.problem.domain, diagonals_of(self.medium(mesh.points))
        variances = np.log(sizes).reshape(*mesh.weights.shape, -1).var(axis=1)
        if np.sqrt(np.mean(np.minimum(variances, 0.25))) > (0.004 if closely else 0.15):
            return False
        if self.medium.smooth or domain.symmetry or domain.open_faces or isinstance(domain, MeshedDomain):
            return True
        shares = mesh.weights.ravel() / mesh.weights.sum()
        return bool(np.abs(np.log(np.stack([shares @ sizes, shares @ (1 / sizes)]) / self._probed_means)).max() <= 0.03)

    @functools.cached_property
    def _probed_means(self) -> np.ndarray:
        probes = diagonals_of(in_blocks(self.medium, self.problem.domain.interior(400_000)))
        return np.stack([probes.mean(axis=0), (1 / probes).mean(axis=0)])

    def solve(self, mesh: Elements) -> list[Solved]:
        problem, setup, size = self.problem, self.setup, mesh.grid.size
        self.report(f"{size:,} nodes", 0.0)
        expansion = Expansion.of(mesh, setup, setup.timeline if setup.is_transient else None, _DENSITY)
        system = expansion.system
        storage = problem.storage(mesh.points) if problem.storage and setup.is_transient else None
        coefficient = self.medium(mesh.points)
        if cut := CutCells.of(mesh, self.medium.regions):
            coefficient = cut.laminated(coefficient, self.medium)
        invert = inverter(mesh, problem, system, True, coefficient)
        if storage is not None and invert is factorize:
            needed = 100.0 * size ** (1.5 if mesh.dimension == 3 else 1.3) + 50.0 * size * expansion.weights[0].size
            require_memory(needed, f"a solve in time with {size:,} nodes", "Lower the resolution.")
        coefficient, terms = with_contacts(mesh, coefficient, problem.contacts), []
        mass = None if storage is None else mesh.mass(storage)
        operators = Operators(system, coefficient, mesh.stiffness(coefficient), storage, mass, None, invert, keep=False)
        for term in expansion.terms(operators, 0.0):
            terms.append(term)
            self.report(f"{size:,} nodes", len(terms) / len(expansion.shifts))
        return [Solved(expansion, operators, np.stack(terms))]


def well_clearance(setup: ExperimentSetup) -> np.ndarray:
    """Return the distance from each well down to which a forward solve resolves u."""
    domain = setup.domain
    return np.full(len(setup.well_rates), domain.widths.min() * (1e-2 if domain.dimension == 3 else 2e-4))


def refined_at_wells(setup: ExperimentSetup, mesh: Mesh, extra: int) -> Mesh:
    """Return the mesh with up to `extra` more cells along each axis, graded toward the wells."""
    if not len(setup.well_rates):
        return mesh
    most = max(map(len, mesh.edges)) + extra
    return Mesh(around_wells(mesh.edges, setup.domain, setup.well_points, well_clearance(setup), most), mesh.degree)
