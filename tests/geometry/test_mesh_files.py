"""Gmsh's files, outlines and cores, as other programs write them."""

import json
import struct

import meshio
import numpy as np
import pytest

import jhomog
from jhomog import InputError, JhomogWarning

NODES = [(x, y, 0.0) for y in (0.0, 0.5, 1.0) for x in (0.0, 0.5, 1.0)]
BRICK, WOOL = [(1, 2, 5), (1, 5, 4), (4, 5, 8), (4, 8, 7)], [(2, 3, 6), (2, 6, 5), (5, 6, 9), (5, 9, 8)]
ZONES = [{"name": "brick", "value": 1}, {"name": "wool", "value": 0.1}]
SERIES = 1 / (0.5 / 1 + 0.5 / 0.1)


def gmsh(version, blocks, names):
    """A file in format 4.0, 4.1 or binary 4.1. Each block is an entity, as (dimension, physical tags, cells)."""
    is_binary, is_old = version == "binary", version == "4"

    def line(kinds, *numbers):
        return struct.pack("=" + kinds, *numbers) if is_binary else " ".join(map(str, numbers)).encode() + b"\n"

    entities = line("QQQQ", *(sum(block[0] == d for block in blocks) for d in range(4)))
    elements = line("QQQQ"[: 4 - 2 * is_old], *[len(blocks), sum(len(b[2]) for b in blocks), 1, 99][: 4 - 2 * is_old])
    for number, (d, tags, cells) in enumerate(blocks, 1):
        entities += line(f"i6dQ{len(tags)}iQ", number, *[0.0] * 6, len(tags), *tags, 0)
        elements += line("iiiQ", *((number, d) if is_old else (d, number)), d, len(cells))
        elements += b"".join(line("Q" * (d + 2), 10 * number + k, *cell) for k, cell in enumerate(cells))
    if is_old:
        nodes = line("", 1, 9) + line("", 1, 2, 0, 9) + b"".join(line("", k + 1, *x) for k, x in enumerate(NODES))
    else:
        nodes = line("QQQQ", 1, 9, 1, 9) + line("iiiQ", 2, 1, 0, 9) + line("9Q", *range(1, 10))
        nodes += b"".join(line("ddd", *x) for x in NODES)
    sections = {
        "MeshFormat": b"4.1 1 8\n" + line("i", 1) if is_binary else f"{version} 0 8\n".encode(),
        "PhysicalNames": "\n".join([str(len(names)), *names, ""]).encode(),
        "Entities": entities,
        "Nodes": nodes,
        "Elements": elements,
    }
    return b"".join(
        b"$%b\n%b$End%b\n" % (name.encode(), body + b"\n" * (is_binary and name != "PhysicalNames"), name.encode())
        for name, body in sections.items()
    )


def inflow(mesh, hot="hot"):
    faces = {hot: {"value": 1}, "cold": {"value": 0}, "default": {"flux": 0}}
    problem = jhomog.Problem({"mesh": mesh}, jhomog.Experiment(boundary=faces), zones=ZONES)
    return jhomog.solve(problem).flows[hot]["value"]


@pytest.mark.parametrize("version", ["4", "4.1", "binary"])
@pytest.mark.parametrize("hot", ["hot", "brick"])
def test_reversed_curves_cells_in_no_group_and_shared_names(tmp_path, version, hot):
    curves = [(1, [3], [(1, 4)]), (1, [5, -3], [(4, 7)]), (1, [4], [(3, 6), (6, 9)]), (1, [], [(1, 2)])]
    curves.append((1, [5], [(7, 8), (8, 9)]))
    names = [f'1 3 "{hot}"', '1 4 "cold"', '2 1 "brick"', '2 2 "wool"']
    (tmp_path / "wall.msh").write_bytes(gmsh(version, [*curves, (2, [1], BRICK), (2, [2], WOOL)], names))
    assert inflow(tmp_path / "wall.msh", hot) == pytest.approx(SERIES)


@pytest.mark.parametrize(
    ("old", "new", "option"),
    [
        (b"$Nodes\n", b"$PartitionedEntities\n$EndPartitionedEntities\n$Nodes\n", "Unpartition"),
        (b"2 1 0 9\n", b"2 1 1 9\n", "Mesh.SaveParametric"),
    ],
)
def test_a_file_that_cannot_be_read_names_gmshs_option(tmp_path, old, new, option):
    (tmp_path / "wall.msh").write_bytes(gmsh("4.1", [(2, [1], BRICK + WOOL)], ['2 1 "brick"']).replace(old, new))
    with pytest.raises(InputError, match=option):
        inflow(tmp_path / "wall.msh")


def test_groups_that_gmsh_left_empty_are_reported(tmp_path):
    zeros = [np.zeros(8, int)]
    mesh = meshio.Mesh(NODES, [("triangle", np.array(BRICK + WOOL) - 1)], field_data={"brick": np.array([1, 2])})
    mesh.cell_data = {"gmsh:physical": zeros, "gmsh:geometrical": zeros}
    mesh.write(tmp_path / "wall.msh", "gmsh22", binary=False)
    with pytest.warns(JhomogWarning, match="Mesh.SaveAll"):
        jhomog.Problem({"mesh": tmp_path / "wall.msh"}, jhomog.Experiment())


def test_cells_that_touch_without_sharing_their_sides():
    def cracked(node, named=()):
        """The wool has its own copy of one node of the interface."""
        cells = np.array(BRICK + [[10 if each == node else each for each in cell] for cell in WOOL]) - 1
        blocks = [("triangle", cells), ("line", np.reshape(named, (-1, 2)).astype(int) - 1)]
        mesh = meshio.Mesh([*NODES, NODES[node - 1]], blocks, cell_sets={"slit": [[], np.arange(len(named))]})
        return jhomog.Problem({"mesh": mesh}, jhomog.Experiment())

    with pytest.raises(InputError, match="2 pieces that share no side"):
        cracked(5)
    with pytest.warns(JhomogWarning, match="crack at x = 0.5, y = 0.25"):
        cracked(2)
    assert [face.name for face in cracked(2, [(2, 5), (10, 5)]).domain.faces] == ["slit", "outer"]


@pytest.fixture
def read(tmp_path):
    def problem(keys, name, text, readings="x [m],y [m],u\n1,1,1\n2,1,2\n3,1,3\n3,3,4"):
        (tmp_path / name).write_text(text)
        (tmp_path / "heads.csv").write_text(readings)
        (tmp_path / "problem.toml").write_text(f'{keys}\n[[experiment]]\ndata = "heads.csv"\nsource = 1')
        return jhomog.read_problem(tmp_path / "problem.toml")

    return problem


def test_an_outline_from_a_gis(read):
    rings = [("outer", [(0, 0), (9, 0), (9, 9), (0, 9)])] + [("hole", [(x, 6), (x + 1, 6), (x, 7)]) for x in (2, 5)]
    rows = [f"1,{x},{y},{name}" for name, corners in rings for x, y in [*corners, corners[0]]]
    domain = read('domain.polygon = "o.csv"', "o.csv", "\n".join(["OBJECTID,POINT_X,POINT_Y,ring", *rows])).domain
    assert [curve.corners for curve in (domain.outline, *domain.holes)] == [tuple(corners) for _, corners in rings]


@pytest.mark.parametrize(
    ("keys", "text"),
    [
        ('domain.polygon = "f.csv"', "x [ft],y [ft]\n0,0\n30,0\n0,30"),
        ('domain = { x = [0, 9], y = [0, 9] }\ncoefficient.known = "f.csv"', "x [mm],y [mm],k\n1,1,2"),
        (
            'domain = { x = [0, 9], y = [0, 9] }\ncoefficient.zones = [{ polygon = "f.csv" }, {}]',
            "x_cm,y_cm\n0,0\n3,0\n0,3",
        ),
    ],
)
def test_every_files_unit_of_length_is_compared(read, keys, text):
    with pytest.raises(InputError, match="coordinates in mixed units"):
        read(keys, "f.csv", text)


def test_degrees_get_a_note_whatever_the_file_says_of_its_system(read):
    system = {"type": "name", "properties": {"name": "urn:ogc:def:crs:OGC:1.3:CRS84"}}
    outline = json.dumps({"type": "Polygon", "crs": system, "coordinates": [[[0, 0], [9, 0], [0, 9]]]})
    assert "degrees" in " ".join(read('domain.polygon = "o.geojson"', "o.geojson", outline).notes)
