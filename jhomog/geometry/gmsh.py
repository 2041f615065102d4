"""A reader for Gmsh files. meshio reads its nodes and cells, and the physical groups are read here.

meshio would lose a curve that a group lists in reverse, and one of two groups with the same name. It also fails on
cells that are in no group, which Gmsh writes with "Save all".
"""

import contextlib
import io
import re
import struct
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from jhomog.errors import InputError, JhomogWarning

Entity = tuple[int, int]
"""The dimension and the number of a point, curve, surface or volume, or of a physical group of them."""


def read_gmsh(data: bytes) -> Any:
    """Return a meshio.Mesh with a cell set for each physical group. An unnamed group is named by its number."""
    import meshio

    if b"$PartitionedEntities" in data:
        raise InputError(
            "the mesh is partitioned. In Gmsh, choose Mesh > Unpartition or drop -part, and save it again."
        )
    header = re.search(rb"\$MeshFormat\s+(\S+) +([01]) +(\d)", data)
    if not header:
        raise ValueError("it has no version")
    version, is_binary = float(header[1]), header[2] == b"1"
    listed = re.findall(rb'(\d) +(\d+) +"(.*)"', _section(data, b"PhysicalNames"))
    names = {(int(dimension), int(tag)): name.decode(errors="replace") for dimension, tag, name in listed}
    entities = _section(data, b"Entities")
    tags = _physical_tags(_reader(entities, is_binary, int(header[3])), version) if entities else None

    # Without its ".0", meshio would take version 4.0 for 4.1.
    rest = data[: header.start(1)] + b"%.1f" % version + data[header.end(1) :]
    rest = re.sub(rb"(?s)\$(Entities|PhysicalNames)\r?\n.*?\$End\1\r?\n", b"", rest, count=2)
    with tempfile.TemporaryDirectory() as folder:
        (copy := Path(folder, "mesh.msh")).write_bytes(rest)
        mesh = quietly(meshio.gmsh.read, copy)

    members: dict[Entity, dict[int, np.ndarray]] = {group: {} for group in names}
    for k, block in enumerate(mesh.cells):
        numbers = mesh.cell_data.get("gmsh:physical" if tags is None else "gmsh:geometrical", [[]] * (k + 1))[k]
        for number in np.unique(numbers):
            for tag in [number] if tags is None else tags.get((block.dim, number), []):
                members.setdefault((block.dim, abs(int(tag))), {})[k] = np.flatnonzero(numbers == number)
    if names and not any(members[group] for group in names):
        message = "The mesh's groups are empty. In Gmsh, turn off Save all elements (Mesh.SaveAll), or use format 4.1."
        warnings.warn(JhomogWarning("mesh_groups", message), stacklevel=2)
    sets: dict[str, list[np.ndarray]] = {}
    for group, blocks in members.items():
        own = sets.setdefault(names.get(group, str(group[1])), [np.zeros(0, int)] * len(mesh.cells))
        own[:] = [np.append(cells, blocks.get(k, cells[:0])) for k, cells in enumerate(own)]
    return meshio.Mesh(mesh.points, mesh.cells, cell_sets={name: own for name, own in sets.items() if name != "0"})


def quietly(read: Callable[[Path], Any], path: Path) -> Any:
    """Call one of meshio's readers, and suppress the complaints that it prints."""
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        return read(path)


def _section(data: bytes, name: bytes) -> bytes:
    match = re.search(rb"(?s)\$%b\r?\n(.*?)\$End%b" % (name, name), data)
    return match[1] if match else b""


def _reader(section: bytes, is_binary: bool, size: int) -> Callable[[str, int], list[int]]:
    """Return a function that reads the next `count` numbers of a C type. In text, doubles are read as 0."""
    words, position = iter(() if is_binary else section.split()), 0

    def take(kind: str, count: int) -> list[int]:
        nonlocal position
        if not is_binary:
            return [0 if kind == "double" else int(word) for word in [next(words) for _ in range(count)]]
        layout = struct.Struct(f"={count}" + {"int": "i", "double": "d", "size_t": "Q" if size == 8 else "I"}[kind])
        position += layout.size
        return list(layout.unpack_from(section, position - layout.size))

    return take


def _physical_tags(take: Callable[[str, int], list[int]], version: float) -> dict[Entity, list[int]]:
    """Read the physical groups of each entity. A negative number means that the group lists it in reverse."""
    tags = {}
    for dimension, count in enumerate(take("size_t", 4)):
        for _ in range(count):
            (number,) = take("int", 1)
            take("double", 3 if dimension == 0 and version > 4 else 6)  # Skip its position or its bounding box.
            tags[dimension, number] = take("int", take("size_t", 1)[0])
            if dimension:
                take("int", take("size_t", 1)[0])  # Skip the entities on its boundary.
    return tags
