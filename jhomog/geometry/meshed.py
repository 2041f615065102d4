"""A domain that is given as a mesh of triangles or tetrahedra, with named groups of cells and facets."""

import contextlib
import os
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from jhomog.errors import InputError, JhomogWarning, located
from jhomog.geometry.box import AnyFace, Box, NamedFace, describe
from jhomog.geometry.gmsh import quietly, read_gmsh
from jhomog.numerics.arrays import Array, namespace
from jhomog.numerics.simplices import SimplexGrid

_SIMPLICES = {1: ("line", "line3"), 2: ("triangle", "triangle6"), 3: ("tetra", "tetra10")}
_TAGS = ("gmsh:physical", "medit:ref", "CellEntityIds", "MaterialIds", "MaterialID")
"""The keys under which various file formats store the number of each cell's group."""
_JOIN = "Join them; in Gmsh, with BooleanFragments or Coherence."


@dataclass(frozen=True, eq=False)
class Group:
    """The region that some cells of a mesh fill."""

    grid: SimplexGrid
    members: np.ndarray

    def __call__(self, points: Array) -> Array:
        return namespace(points).asarray(self.members)[self.grid.locate(points)[0]]


@dataclass(frozen=True, eq=False, kw_only=True)
class MeshedDomain(Box):
    """A domain that is given as a mesh.

    `labels` (cell, corner) holds the number of the face on which the facet opposite each corner lies. It is -1 for a
    facet inside the domain.
    """

    grid: SimplexGrid
    labels: np.ndarray
    names_of_faces: tuple[str, ...]
    groups: dict[str, np.ndarray]
    is_box = False

    @property
    def has_envelope(self) -> bool:
        return False

    @property
    def faces(self) -> tuple[AnyFace, ...]:
        return tuple(map(NamedFace, self.names_of_faces))

    def face_points(self, face: AnyFace, count: int = 33) -> np.ndarray:
        """Return the centres of the face's facets."""
        cells, opposite = np.nonzero(self.labels == self.names_of_faces.index(face.name))
        corners = self.grid.corners
        return (corners[cells].sum(axis=1) - corners[cells, opposite]) / self.dimension

    def face_numbers(self, points: np.ndarray) -> np.ndarray:
        """Return the number of the face on which each of these boundary points lies."""
        cells = self.grid.locate(points)[0]
        shares = np.where(self.labels[cells] >= 0, self.grid.shares(points, cells), np.inf)
        return self.labels[cells, np.argmin(shares, axis=1)]

    def outside(self, points: np.ndarray) -> np.ndarray:
        """Flat facets cut into a curved body, so a point may lie a tenth of a cell beyond them and count as inside."""
        finite = np.isfinite(points).all(axis=1)
        cells, depths = self.grid.locate(np.where(finite[:, None], points, 0.0))
        return ~finite | (depths < -0.1 * np.ptp(self.grid.corners, axis=1).min(axis=1)[cells])

    def holds(self, points: np.ndarray) -> np.ndarray:
        return self.grid.locate(points)[1] >= -1e-9 * self.widths.max()

    def interior(self, count: int) -> np.ndarray:
        """Return equally many random points in each cell. In a large mesh, only a sample of the cells gets any."""
        corners = self.grid.corners[:: 1 + len(self.grid.cells) // (50 * count)]
        shares = np.random.default_rng(0).dirichlet(np.ones(self.dimension + 1), 1 + count // len(corners))
        return (shares @ corners).reshape(-1, self.dimension)

    def __str__(self) -> str:
        return f"a mesh of {len(self.grid.cells):,} cells, with {super().__str__()}"


def meshed_domain(given: Any) -> MeshedDomain:
    """Build the domain from a file that meshio reads, or from a meshio.Mesh."""
    is_file = isinstance(given, str | os.PathLike)
    with located(given) if is_file else contextlib.nullcontext():
        mesh = _read(Path(given)) if is_file else given
        if not hasattr(mesh, "cell_sets"):
            raise InputError(f"a mesh is the name of a file or a meshio.Mesh, not {type(given).__name__}.")
        d = max((block.dim for block in mesh.cells if len(block.data)), default=0)
        others = {block.type for block in mesh.cells if block.dim == d} - set(_SIMPLICES.get(d, ()))
        if others or d < 2:
            kinds = ", ".join(sorted(others)) if d > 1 else "no surface or volume"
            raise InputError(
                f"the mesh has {kinds} cells. Save triangles or tetrahedra; in Gmsh, name them as a group."
            )
        points = np.asarray(mesh.points, float)
        if not np.isfinite(points).all() or np.ptp(points[:, d:], axis=0).sum() > 1e-9 * np.ptp(points):
            raise InputError(
                "the mesh is a surface that is not in a plane z = constant. Mesh the volume, or the plane."
            )
        (cells, groups), (facets, faces) = _cells(mesh, d), _cells(mesh, d - 1)
        used, renumbered = np.unique(cells, return_inverse=True)
        grid = SimplexGrid(points[used, :d], renumbered.reshape(cells.shape))
        numbers, named = _facet_numbers(cells, facets)
        _check(grid, numbers)
        labels, names = _label_faces(numbers, named, faces)
        _warn_of_cracks(grid, labels == (names.index("outer") if "outer" in names else -2))
    bounds = tuple(zip(grid.nodes.min(axis=0).tolist(), grid.nodes.max(axis=0).tolist(), strict=True))
    return MeshedDomain(bounds, grid=grid, labels=labels, names_of_faces=names, groups=groups)


def _read(path: Path) -> Any:
    import meshio

    if not path.is_file():
        raise InputError("no such file. Check the path.")
    is_gmsh = False
    try:
        with path.open("rb") as file:
            is_gmsh = b"$MeshFormat" in file.read(200)
        return read_gmsh(path.read_bytes()) if is_gmsh else quietly(meshio.read, path)
    except (InputError, JhomogWarning):
        raise
    except (Exception, SystemExit) as error:  # meshio has a reader for each format, and exits if none fits.
        cause = f" ({error})" if isinstance(error, Exception) and str(error) else ""
        option = ', with Gmsh\'s "Save parametric coordinates" (Mesh.SaveParametric) turned off' * is_gmsh
        raise InputError(f"cannot be read as a mesh{cause}. Save it again as .msh or .vtu{option}.") from None


def _cells(mesh: Any, d: int) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Return the corners of the distinct simplices of dimension d, and a mask over them for each named group."""
    blocks = [k for k, block in enumerate(mesh.cells) if block.type in _SIMPLICES[d]]
    if not blocks:
        return np.zeros((0, d + 1), int), {}
    cells = np.sort(np.concatenate([mesh.cells[k].data[:, : d + 1] for k in blocks]).astype(int), axis=1)
    groups = {}
    for name, members in mesh.cell_sets.items():
        if not name.startswith("gmsh:"):
            inside = [np.isin(np.arange(len(mesh.cells[k].data)), members[k]) for k in blocks if k < len(members)]
            groups[name] = np.concatenate(inside) if len(inside) == len(blocks) else np.zeros(len(cells), bool)
    if key := next((key for key in _TAGS if key in mesh.cell_data), None):
        tags = np.concatenate([np.ravel(mesh.cell_data[key][k]) for k in blocks])
        names = {int(each[0]): name for name, each in mesh.field_data.items() if np.size(each) == 2 and each[1] == d}
        for tag in np.unique(tags[tags > 0]):
            groups.setdefault(names.get(int(tag), str(int(tag))), tags == tag)
    cells, copies = np.unique(cells, axis=0, return_inverse=True)  # Gmsh 2 repeats a cell for each of its groups.
    return cells, {name: np.bincount(copies.ravel(), each) > 0 for name, each in groups.items() if each.any()}


def _facet_numbers(cells: np.ndarray, facets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number the distinct facets. Return the numbers of those opposite each (cell, corner), and of `facets`."""
    own = np.stack([np.delete(cells, corner, axis=1) for corner in range(cells.shape[1])], axis=1)
    flat = np.unique(np.concatenate([own.reshape(-1, own.shape[2]), facets]), axis=0, return_inverse=True)[1].ravel()
    return flat[: cells.size].reshape(cells.shape), flat[cells.size :]


def _check(grid: SimplexGrid, facet_numbers: np.ndarray) -> None:
    """Refuse flat cells, and pieces that share no facet. A shared node alone carries no flow in a real medium."""
    from scipy import sparse
    from scipy.sparse import csgraph

    sides = grid.corners[:, 1:] - grid.corners[:, :1]
    flat = np.abs(np.linalg.det(sides)) <= 1e-12 * np.linalg.norm(sides, axis=2).prod(axis=1)
    if flat.any():
        raise InputError(f"the cell at {describe(grid.corners[np.argmax(flat), 0])} has no volume. Mesh it again.")
    ends = np.repeat(facet_numbers[:, 0], facet_numbers.shape[1]), facet_numbers.ravel()
    graph = sparse.coo_array((np.ones(facet_numbers.size), ends), shape=(facet_numbers.max() + 1,) * 2)
    if (pieces := len(np.unique(csgraph.connected_components(graph, directed=False)[1][facet_numbers[:, 0]]))) > 1:
        raise InputError(
            f"the mesh is in {pieces} pieces that share no side of a cell, so nothing flows between them. {_JOIN}"
        )


def _warn_of_cracks(grid: SimplexGrid, unnamed: np.ndarray) -> None:
    """A facet of the boundary is part of a crack if a point just beyond its middle lies in another cell."""
    cells, opposite = np.nonzero(unnamed)
    corners = grid.corners[cells]
    apexes = corners[np.arange(len(cells)), opposite]
    middles = (corners.sum(axis=1) - apexes) / (corners.shape[1] - 1)
    if (inside := grid.locate(middles + 1e-4 * (middles - apexes))[1] >= 0).any():
        message = (
            f"The mesh has a crack at {describe(middles[inside][0])}, where cells touch without sharing their nodes. "
            f"It counts as a part of the face `outer`. {_JOIN} If the crack is meant, make it a named face."
        )
        warnings.warn(JhomogWarning("mesh_crack", message), stacklevel=2)


def _label_faces(
    numbers: np.ndarray, named: np.ndarray, groups: dict[str, np.ndarray]
) -> tuple[np.ndarray, tuple[str, ...]]:
    """Return the `labels` and the faces' names. A boundary facet joins its smallest group, or else `outer`."""
    on_boundary = np.bincount(numbers.ravel())[numbers] == 1
    names = np.where(on_boundary, "outer", "").astype(object)
    for name in sorted(groups, key=lambda name: -groups[name].sum()):
        names[on_boundary & np.isin(numbers, named[groups[name]])] = name
    found = tuple(name for name in dict.fromkeys([*groups, "outer"]) if (names == name).any())
    return np.select([names == name for name in found], list(range(len(found))), -1).astype(np.int16), found
