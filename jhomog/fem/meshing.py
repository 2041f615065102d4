"""Build the mesh of any problem.

A box in 1D or 3D gets bricks, and so does a plain rectangle. Other plane problems get triangles, and a user's mesh
keeps its simplices.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np

from jhomog.fem.edges import axis_breaks
from jhomog.fem.elements import Elements
from jhomog.fem.grading import COARSE_GROWTH, GROWTH, around_wells, focused_axes, graded, well_clearances, with_breaks
from jhomog.fem.mesh import Mesh
from jhomog.fem.skin import Skin
from jhomog.geometry.box import Box
from jhomog.problem.formula import Formula
from jhomog.problem.problem import Problem

CONTACT_WIDTH = 2e-7
"""The width of the cell that stands for a contact, as a share of the domain's width."""
_FAR_BRICKS = np.array([2.5e-4, 8e-4, 2.5e-3, 8e-3, 0.03, 0.15, 1.0])
"""The ends of the 3D cells beyond an open face, as shares of the distance to the far boundary.

A final mesh has all of them, and other meshes have every second one.
"""
_END_CELLS = {1: (6, 20), 2: (3, 12), 3: (1, 6)}
"""How often the last cell at a face is halved, in each dimension: the least in time, and the most.

In time some halvings are always needed, because u at first changes only very near the faces.
"""

Role = Literal["final", "rough", "to be halved"]
"""The purpose of a mesh. A "final" mesh gives an answer by itself, and a "rough" one gives Jacobians and bands.

A mesh "to be halved" starts a refinement. Its simplices are twice as large as their count suggests, but its circles
keep all their sides.
"""


class Fineness(NamedTuple):
    """The numbers of cells along each axis, and the degree of the elements.

    Attributes:
        bricks: The number of bricks in 1D, 2D and 3D.
        with_wells: The most bricks after grading toward wells, or 0 for no grading. In 1D a well only adds a node.
        simplices: The number of triangles and of tetrahedra, before any grading.
    """

    bricks: tuple[int, int, int]
    with_wells: tuple[int, int, int]
    simplices: tuple[int, int]
    degree: int


FITTING = Fineness((160, 32, 8), (0, 72, 13), (20, 8), 2)
"""The fineness of a fit's mesh, which is coarse enough to be factorized at every step."""
_MOST_FITTING_NODES = {1: 20_000, 2: 20_000, 3: 8_000}
"""The most nodes, in each dimension, of a refined mesh that a fit may move to. In time it is a quarter of this."""


def suits_a_fit(mesh: Elements, problem: Problem) -> bool:
    return mesh.grid.size * (4 if problem.is_transient else 1) <= _MOST_FITTING_NODES[mesh.dimension]


def fitting_mesh(problem: Problem, fineness: Fineness = FITTING) -> Elements:
    """Build a mesh that resolves the observed region, and each well down to the distance of its nearest sensor."""
    domain, k = problem.domain, problem.domain.dimension - 1
    wells, clearances = well_clearances(problem)
    # A well in a long and thin brick disturbs u far along that axis, so around wells the bricks are cubes.
    edges = tuple(focused_axes(problem, fineness.bricks[k], cubic=k == 2 and len(wells) > 0))
    if k == 0 or fineness.with_wells[k]:
        edges = around_wells(
            edges, domain, wells, clearances, fineness.with_wells[k], COARSE_GROWTH if k == 2 else GROWTH
        )
    return shaped_mesh(problem, Mesh(edges, fineness.degree), fineness.simplices[k - 1], clearances)


def is_plain(problem: Problem) -> bool:
    """Whether the domain is a Cartesian box with nothing in it that a mesh must follow."""
    domain = problem.domain
    lines = any(setup.lines for setup in problem.setups)
    stated = problem.zones or problem.contacts or lines or any(setup.has_parts for setup in problem.setups)
    # Bricks that are graded toward wells are too many to factorize for every shift in time.
    costly = domain.dimension == 2 and problem.is_transient and any(setup.rates for setup in problem.setups)
    return domain.is_box and not (domain.symmetry or domain.open_faces or stated or costly)


def shaped_mesh(
    problem: Problem,
    plain: Mesh,
    count: int,
    clearances: np.ndarray,
    regions: Sequence[Any] = (),
    skin: Skin | None = None,
    role: Role = "rough",
) -> Elements:
    """Return `plain` if it will do, or else a mesh of the same degree that follows the problem and the `regions`.

    A mesh of simplices has about `count` along each axis. It resolves u down to each well's distance in `clearances`,
    and it resolves the `skin` as far as it can. In 1D, `with_interfaces` later adds the contacts and the zones' edges,
    because a fit may move them.
    """
    domain, skin = problem.domain, skin or Skin()
    plain = _with_end_cells(plain, problem, skin)
    named = (each for setup in problem.setups if setup.sensors for each in setup.sensors.each)
    regions = [*regions, *(region for each in named for region in each.regions)]
    if problem.storage and problem.is_transient:
        jumping = [*problem.storage.functions, *(setup.initial for setup in problem.setups)]
        regions = [*regions, *(each for each in jumping if isinstance(each, Formula) and each.edges)]
    if is_plain(problem) and not (regions and domain.dimension > 1):
        return _following(plain, domain, regions)
    regions = [*regions, *(problem.zones.regions if problem.zones and domain.dimension > 1 else ())]
    if domain.dimension == 2 or not domain.is_box:
        from jhomog.fem.unstructured import simplex_mesh  # Its libraries are slow to import.

        return simplex_mesh(problem, count, plain.degree, clearances, regions, skin, 2 if role == "to be halved" else 1)
    edges = plain.edges
    if domain.dimension == 1:
        wells = np.concatenate([setup.well_points for setup in problem.setups])
        edges = (_stretched(domain, edges[0], clearances[domain.measure(wells) == 0].min(initial=np.inf)),)
    elif domain.open_faces:
        far = _FAR_BRICKS[:: 1 if role == "final" else 2]
        edges = tuple(_extended(own, ends, far) for own, ends in zip(edges, domain.reach.bounds, strict=True))
    regions += [each.where for setup in problem.setups for each in setup.faces if each.where]
    return _following(Mesh(edges, plain.degree, domain), domain, regions)


def _with_end_cells(mesh: Mesh, problem: Problem, skin: Skin) -> Mesh:
    """Grade the mesh toward the faces, by halving the last cell at each of them repeatedly."""
    edges, (in_time, most) = list(mesh.edges), _END_CELLS[problem.domain.dimension]
    for face in problem.domain.sides:
        own = edges[face.axis]
        width = own[-2 if face.sign > 0 else 1] - own[face.end]
        needed = np.ceil(np.log2(2 * abs(width) / skin.depth)) if face in skin.faces else 0
        count = int(np.clip(needed, in_time * problem.is_transient, most))
        edges[face.axis] = np.union1d(own, own[face.end] + width * 0.5 ** np.arange(1, count + 1))
    return replace(mesh, edges=tuple(edges))


def _following(mesh: Mesh, domain: Box, regions: Sequence[Any]) -> Mesh:
    breaks = [axis_breaks(regions, domain, axis) for axis in range(domain.dimension)]
    if not any(map(len, breaks)):
        return mesh
    return replace(mesh, edges=tuple(map(_with_more, mesh.edges, breaks)))


def _with_more(edges: np.ndarray, breaks: np.ndarray) -> np.ndarray:
    """Add the `breaks` to the `edges`. An edge is dropped only if it nearly equals one, as it may be a break too."""
    if not len(breaks):
        return edges
    after = np.clip(np.searchsorted(breaks, edges), 0, len(breaks) - 1)
    gaps = np.minimum(np.abs(breaks[after] - edges), np.abs(breaks[np.maximum(after - 1, 0)] - edges))
    kept = gaps > 1e-4 * np.gradient(edges)
    kept[[0, -1]] = True
    return np.union1d(edges[kept], breaks)


def _stretched(domain: Box, edges: np.ndarray, clearance: float) -> np.ndarray:
    """Add 1D cells that shrink toward a small radius or a well on the axis, and grow toward an open face."""
    growth = max(8 / len(edges), 0.01)
    least = (domain.lower[0] or 0.1 * clearance) if domain.symmetry else np.inf

    def spacing(x: np.ndarray) -> np.ndarray:
        beyond = np.maximum(0, np.maximum(edges[0] - x, x - edges[-1]))
        return np.minimum(np.interp(x, edges, np.gradient(edges)) + growth * beyond, growth * np.maximum(x, least))

    return with_breaks(graded(*domain.reach.bounds[0], spacing, 10**6), edges)


def _extended(edges: np.ndarray, ends: tuple[float, float], shares: np.ndarray) -> np.ndarray:
    beyond = [edge + (end - edge) * shares for edge, end in zip(edges[[0, -1]], ends, strict=True)]
    return np.unique(np.concatenate([edges, *beyond]))


def with_interfaces(mesh: Elements, problem: Problem) -> Elements:
    """Give a 1D mesh a node at each edge of a zone, and a thin cell for each contact. Other meshes are unchanged."""
    domain = problem.domain
    if not isinstance(mesh, Mesh) or domain.dimension > 1:
        return mesh
    mesh = _following(mesh, domain, problem.zones.regions if problem.zones else ())
    edges, half = mesh.edges[0], CONTACT_WIDTH * domain.widths[0] / 2
    for contact in problem.contacts:
        edges = np.union1d(edges[np.abs(edges - contact.at) > 3 * half], [contact.at - half, contact.at + half])
    return replace(mesh, edges=(edges,)) if problem.contacts else mesh
