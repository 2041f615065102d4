"""Forward solves on shapes, against closed forms and published values."""

import json

import meshio
import numpy as np
import pytest
import skfem
from conftest import COARSE
from scipy import special

import jhomog
from jhomog import Experiment, InputError, Problem

L_SHAPE = [[-1, -1], [1, -1], [1, 0], [0, 0], [0, 1], [-1, 1]]
DISC = {"circle": {"centre": [0, 0], "radius": 1}}
HOLE = {"circle": {"centre": [0, 0], "radius": 0.25}}


@pytest.fixture
def solved(tmp_path, command):
    """u at points, and the flows, from the text of a problem file."""

    def run(text, points, *options):
        (tmp_path / "problem.toml").write_text(text)
        np.savetxt(tmp_path / "at.csv", points, delimiter=",", header="x,y", comments="")
        results = [
            command("solve", tmp_path / "problem.toml", *options, *output)
            for output in (["--at", tmp_path / "at.csv"], ["--flows"])
        ]
        assert [(status, errors) for status, _, errors in results] == [(0, "")] * 2
        flows = {name: entry["value"] for name, entry in json.loads(results[1][1]).items()}
        return np.loadtxt(results[0][1].splitlines()[1:], delimiter=",", ndmin=2)[:, 2], flows

    return run


def test_nafems_t4(solved):
    text = """
        domain = { x = [0, 0.6], y = [0, 1] }
        [[experiment]]
        boundary.y_min.value = 100
        boundary.x_min.flux = 0
        boundary.default.robin = { h = 750, ambient = 0 }
    """
    u, flows = solved(text, [[0.6, 0.2]], "--coefficient", 52)
    assert u[0] == pytest.approx(18.25, abs=0.02)
    assert flows["x_min"] == 0 and abs(sum(flows.values())) < 1e-9 * flows["y_min"]


def test_the_l_shapes_integral(solved):
    nodes, weights = np.polynomial.legendre.leggauss(60)
    square = np.stack(np.meshgrid(nodes, nodes), axis=-1).reshape(-1, 2) / 2
    points = np.vstack([square + middle for middle in ([-0.5, -0.5], [0.5, -0.5], [-0.5, 0.5])])
    u, flows = solved(f"domain.polygon = {L_SHAPE}\n[[experiment]]\nsource = 1", points, "--coefficient", 1)
    assert np.sum(u.reshape(3, -1) @ np.outer(weights, weights).ravel()) / 4 == pytest.approx(0.2140758022, rel=1e-4)
    assert flows == {"outer": pytest.approx(-3)}


def test_iso_10211_case_2(solved):
    text = """
        domain = { x = [0, 0.5], y = [0, 0.0475] }
        coefficient.zones = [
            { name = "concrete", where = "y > 0.0415", value = 1.15 },
            { name = "wood", where = "(x < 0.015) * (y > 0.0365)", value = 0.12 },
            { name = "aluminium", where = "(y < 0.0015) + (x < 0.0015) + (x < 0.015) * (y > 0.035)", value = 230 },
            { name = "insulation", value = 0.029 },
        ]
        [[experiment]]
        boundary.y_max.robin = { h = "1 / 0.06", ambient = 0 }
        boundary.y_min.robin = { h = "1 / 0.11", ambient = 20 }
        boundary.default.flux = 0
    """
    heights = {47.5: {0: 7.1, 500: 0.8}, 41.5: {0: 7.9, 15: 6.3, 500: 0.8}, 36.5: {0: 16.4, 15: 16.3}}
    table = np.array([(x, y, u) for y, row in (heights | {0: {0: 16.8, 500: 18.3}}).items() for x, u in row.items()])
    u, flows = solved(text, table[:, :2] / 1000)
    assert u == pytest.approx(table[:, 2], abs=0.1)
    assert (flows["y_min"], flows["y_max"]) == pytest.approx((9.5, -9.5), abs=0.1)


def _rate(problem, exact, resolutions, **options):
    points = problem.domain.interior(3000)
    errors = [
        np.std(jhomog.solve(problem, 1, resolution=count, **options)(points) - exact(*points.T))
        for count in resolutions
    ]
    return np.log(errors[0] / errors[1]) / np.log(resolutions[1] / resolutions[0])


def _wave(x, y):
    return np.sin(2 * x) * np.exp(y)


@pytest.mark.parametrize("domain", [DISC, {"polygon": [[0, 0], [2, 0], [2.5, 1], [1, 2], [-0.3, 1]]}])
@pytest.mark.parametrize("degree", [1, 2])
@COARSE
def test_convergence_on_a_disc_and_a_polygon(domain, degree):
    problem = Problem(domain, Experiment(source="3 * sin(2*x) * exp(y)", boundary=_wave))
    assert _rate(problem, _wave, (12, 48), degree=degree) == pytest.approx(degree + 1, abs=0.3)


def test_a_circle_converges_although_it_is_meshed_with_straight_sides():
    problem = Problem(DISC, Experiment(source=4, boundary={"outer": {"robin": {"h": 2, "ambient": 0}}}))
    assert _rate(problem, lambda x, y: 2 - x**2 - y**2, (12, 48), degree=2) > 1.9


@pytest.mark.parametrize("degree", [1, 2])
def test_convergence_on_a_shell(degree):
    faces = {"r_min": {"flux": 1}, "r_max": 0.5}
    problem = Problem({"r": [1, 2], "symmetry": "spherical"}, Experiment(boundary=faces))
    assert _rate(problem, lambda r: 1 / r, (16, 64), degree=degree) == pytest.approx(degree + 1, abs=0.2)


def _cube(count):
    cells = skfem.MeshTet.init_tensor(*[np.linspace(0, 1, count + 1)] * 3)
    return meshio.Mesh(cells.p.T, [("tetra", cells.t.T)])


@pytest.mark.parametrize("degree", [1, 2])
@COARSE
def test_convergence_on_tetrahedra(degree):
    experiment = Experiment(source="3 * sin(2*x) * exp(y) * z", boundary="sin(2*x) * exp(y) * z")
    points, errors = np.random.default_rng(0).uniform(size=(2000, 3)), []
    for count in (3, 6):
        u = jhomog.solve(Problem({"mesh": _cube(count)}, experiment), 1, resolution=count, degree=degree)
        errors.append(np.std(u(points) - _wave(*points.T[:2]) * points[:, 2]))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(degree + 1, abs=0.2)


def test_an_annulus_is_the_same_in_the_plane_in_r_and_in_r_and_z():
    r, flow = np.array([0.3, 0.5, 0.9]), 2 * np.pi * 3 / np.log(4)
    statements = [
        (DISC | {"holes": [HOLE]}, {"hole_0": 1, "outer": 0}, np.column_stack([0.6 * r, 0.8 * r])),
        ({"r": [0.25, 1]}, {"r_min": 1, "r_max": 0}, r),
        ({"r": [0.25, 1], "z": [0, 1]}, {"r_min": 1, "r_max": 0, "default": {"flux": 0}}, np.column_stack([r, r])),
    ]
    for domain, faces, points in statements:
        u = jhomog.solve(Problem(domain, Experiment(boundary=faces)), 3)
        assert u(points) == pytest.approx(np.log(r) / np.log(0.25), abs=2e-4)
        assert u.flows[next(iter(faces))]["value"] == pytest.approx(flow, rel=5e-4)


def test_a_fin_loses_what_its_base_supplies():
    faces = {"x_min": 100, "x_max": {"flux": 0}}
    u = jhomog.solve(Problem((0, 1), Experiment(boundary=faces, exchange={"h": 18, "ambient": 20})), 2)
    assert u(0.4) == pytest.approx(20 + 80 * np.cosh(3 * 0.6) / np.cosh(3))
    assert u.flows["x_min"]["value"] == pytest.approx(480 * np.tanh(3)) == -u.flows["exchange"]["value"]


def test_a_river_drains_the_recharge():
    river = {"h": 4, "ambient": 10, "along": [[0.3, -1], [0.3, 2]]}
    problem = Problem([(0, 1), (0, 1)], Experiment(source=2, boundary={"default": {"flux": 0}}, exchange=river))
    u = jhomog.solve(problem, 1)
    assert u([[0.3, 0.5], [0, 0.2], [1, 0.9]]) == pytest.approx(10.5 + np.array([0, 0.3, 0.7]) ** 2, abs=1e-3)
    assert u.flows["exchange"]["value"] == pytest.approx(-2)


def test_u_steps_at_a_contact():
    experiment = Experiment(boundary={"x_min": {"flux": 3}, "x_max": 0})
    u = jhomog.solve(Problem((0, 1), experiment, contacts=[{"at": 0.4, "resistance": 2}]), 1)
    assert u([0.39, 0.41]) == pytest.approx([3 * 0.61 + 6, 3 * 0.59], rel=1e-5)


@pytest.mark.parametrize("size", [50, 3000])
@pytest.mark.parametrize("radial", [True, False])
def test_a_leaky_open_aquifer_follows_de_glee_whatever_the_bounds(size, radial):
    r = np.array([2.0, 10, 45])
    domain, points = (
        ({"r": [0, size]}, r) if radial else ({"x": [-size, size], "y": [-size, size]}, np.outer(r, [1, 0]))
    )
    well = {"at": [0] if radial else [0, 0], "rate": 800}
    problem = Problem(domain | {"open": True}, Experiment(wells=[well], exchange={"h": 1700 / 600**2, "ambient": 0}))
    assert jhomog.solve(problem, 1700)(points) == pytest.approx(
        800 / (2 * np.pi * 1700) * special.k0(r / 600), rel=2e-3
    )


@pytest.mark.parametrize("domain", [{"r": [0, 1], "symmetry": "spherical"}, {"r": [0, 1], "z": [-1, 1]}])
def test_a_point_source_in_open_space(domain):
    d = 1 + ("z" in domain)
    u = jhomog.solve(Problem(domain | {"open": True}, Experiment(wells=[{"at": [0] * d, "rate": 4 * np.pi}])), 1)
    assert u(np.outer([0.2, 1], [1, 0][:d])) == pytest.approx([5, 1], rel=2e-3)
    assert u.flows == {"far": {"value": pytest.approx(-4 * np.pi)}}


@COARSE
def test_a_point_source_on_a_half_space():
    domain = {"x": [-1, 1], "y": [-1, 1], "z": [-1, 0], "open": True}
    experiment = Experiment(wells=[{"at": [0, 0, 0], "rate": 2 * np.pi}], boundary={"z_max": {"flux": 0}})
    u = jhomog.solve(Problem(domain, experiment), 1, resolution=6, degree=2)
    assert u([[0.3, 0, -0.4], [1, 0, 0]]) == pytest.approx([2, 1], rel=0.003)


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_the_mesh_resolves_a_short_decay_length(dimension):
    experiment = Experiment(boundary={"x_min": 1, "default": {"flux": 0}}, exchange={"h": 300**2, "ambient": 0})
    u = jhomog.solve(Problem([(0, 1)] * dimension, experiment), 1, resolution=6, degree=2)
    assert u.flows["x_min"]["value"] == pytest.approx(300, rel=0.003)


@COARSE
def test_triangles_resolve_it_or_warn():
    def inflow(decay):
        problem = Problem(DISC, Experiment(boundary=1, exchange={"h": decay**-2, "ambient": 0}))
        return jhomog.solve(problem, 1, resolution=24, degree=2).flows["outer"]["value"]

    assert inflow(0.02) == pytest.approx(100 * np.pi * special.i1e(50) / special.i0e(50), rel=0.005)
    with pytest.warns(jhomog.JhomogWarning, match="under_resolved: A second mesh suggests"):
        inflow(0.001)


def test_a_well_beside_an_endless_river_has_its_image():
    river = {"h": 1e5, "ambient": 0, "along": [[0, -1e5], [0, 1e5]]}
    problem = Problem(
        {"x": [-2, 2], "y": [-2, 2], "open": True}, Experiment(wells=[{"at": [1, 0], "rate": 1}], exchange=river)
    )
    assert jhomog.solve(problem, 1, resolution=16, degree=2)([2, 0]) == pytest.approx(
        np.log(3) / (2 * np.pi), rel=0.003
    )


def test_a_tiny_zone_is_found_and_followed():
    zones = [{"circle": {"centre": [0, 0], "radius": 5e-4}, "value": 0.1}, {"value": 1}]
    domain = DISC | {"holes": [{"circle": {"centre": [0, 0], "radius": 1e-4}}]}
    u = jhomog.solve(Problem(domain, Experiment(boundary={"hole_0": 1, "outer": 0}), zones=zones))
    assert u.flows["hole_0"]["value"] == pytest.approx(2 * np.pi / (np.log(5) / 0.1 + np.log(2000)), rel=0.003)


def test_zones_in_series_on_tetrahedra():
    zones = [{"where": "x < 0.5", "value": 50}, {"value": 0.04}]
    problem = Problem(
        {"mesh": _cube(2)},
        Experiment(
            boundary={
                "hot": {"where": "x < 1e-9", "value": 1},
                "cold": {"where": "x > 1 - 1e-9", "value": 0},
                "default": {"flux": 0},
            }
        ),
        zones=zones,
    )
    assert jhomog.solve(problem, resolution=3, degree=2).flows["hot"]["value"] == pytest.approx(2 / (1 / 50 + 25))


def test_a_part_takes_its_share_of_a_face():
    faces = {"heater": {"where": "(y < 0.001) * (x < 0.37)", "flux": 10}, "top": {"where": "y > 0.999", "value": 0}}
    for domain in ([(0, 1), (0, 1)], {"polygon": [[0, 0], [1, 0], [1, 1], [0, 1]]}):
        flows = jhomog.solve(Problem(domain, Experiment(boundary=faces | {"default": {"flux": 0}})), 1).flows
        assert (flows["heater"]["value"], flows["top"]["value"]) == pytest.approx((3.7, -3.7))


@pytest.mark.parametrize("binary", [False, True])
def test_a_gmsh_files_groups_are_faces_and_zones(tmp_path, binary):
    cells = skfem.MeshTri.init_tensor(np.linspace(0, 2, 5), np.linspace(0, 1, 3))
    left, right = (cells.facets.T[cells.facets_satisfying(lambda x, at=at: x[0] == at)] for at in (0, 2))
    tags = [np.repeat([1, 2], 2), 3 + (cells.p[0, cells.t].mean(axis=0) > 1)]
    meshio.Mesh(
        np.pad(cells.p.T, [(0, 0), (0, 1)]),
        [("line", np.vstack([left, right])), ("triangle", cells.t.T)],
        cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags},
        field_data={"hot": np.array([1, 1]), "cold": np.array([2, 1]), "steel": np.array([3, 2])},
    ).write(tmp_path / "part.msh", "gmsh22", binary=binary)
    (tmp_path / "problem.toml").write_text(
        'domain.mesh = "part.msh"\ncoefficient.zones = [{ name = "steel", value = 3 }, { name = "rest", value = 1 }]\n'
        "[[experiment]]\nboundary = { hot.value = 4, cold.value = 0, outer.flux = 0 }"
    )
    u = jhomog.solve(jhomog.read_problem(tmp_path / "problem.toml", readings=False))
    assert u([1, 0.3]) == pytest.approx(3) and u.flows["hot"]["value"] == pytest.approx(3)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("outline.csv", "x;y;ring\n0;0;1\n4;0;1\n4;4;1\n0;4;1\n1;1;2\n1;2;2\n2;2;2\n2;1;2"),
        (
            "outline.geojson",
            '{"type": "Feature", "geometry": {"type": "Polygon", "coordinates": '
            "[[[0, 0], [4, 0], [4, 4], [0, 4], [0, 0]], [[1, 1], [1, 2], [2, 2], [2, 1], [1, 1]]]}}",
        ),
    ],
)
@COARSE
def test_an_outline_from_a_file(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    (tmp_path / "problem.toml").write_text(f'domain.polygon = "{name}"\n[[experiment]]\nsource = 1')
    flows = jhomog.solve(jhomog.read_problem(tmp_path / "problem.toml", readings=False), 1, resolution=8).flows
    assert flows["outer"]["value"] + flows["hole_0"]["value"] == pytest.approx(-15)


def test_the_vtk_file_has_u_at_its_nodes(tmp_path):
    for domain in (DISC, [(0, 1)] * 2, [(0, 1)] * 3):
        jhomog.solve(Problem(domain, Experiment(boundary="x - 2*y")), 1, resolution=5).save_vtk(tmp_path / "u.vtu")
        saved = meshio.read(tmp_path / "u.vtu")
        assert saved.point_data["u"] == pytest.approx(saved.points @ [1, -2, 0], abs=1e-9)


@pytest.mark.parametrize("seed", range(12))
@COARSE
def test_any_star_shaped_polygon_conserves_what_is_put_in(seed):
    random = np.random.default_rng(seed)
    angles = 2 * np.pi * (np.arange(count := random.integers(5, 40)) + random.uniform(0, 0.9, count)) / count
    scale, centre = 10.0 ** random.uniform(-4, 4), random.normal(size=2) * 10.0 ** random.uniform(-1, 3)
    x, y = random.uniform(0.3, 1, count) * [np.cos(angles), np.sin(angles)]
    area = scale**2 * (x @ np.roll(y, -1) - y @ np.roll(x, -1)) / 2
    zones = [{"name": "a", "where": f"x + y < {scale * centre.sum()}", "value": 7}, {"name": "b", "value": 1}]
    problem = Problem({"polygon": scale * (np.column_stack([x, y]) + centre)}, Experiment(source=1), zones=zones)
    assert jhomog.solve(problem, resolution=10).flows["outer"]["value"] == pytest.approx(-area, rel=1e-5)


@pytest.mark.parametrize(
    ("domain", "keys", "message"),
    [
        ({"polygon": [[0, 0], [1, 1], [1, 0], [0, 1]]}, {}, "crosses or touches itself at x = 0.5, y = 0.5"),
        (DISC | {"holes": [{"circle": {"centre": [5, 0], "radius": 1}}]}, {}, "hole_0 lies outside"),
        (DISC | {"holes": [HOLE, HOLE]}, {}, "hole_0 and hole_1 overlap"),
        (DISC | {"holes": [HOLE]}, {"points": [[0.1, 0]], "readings": [1]}, "lies in hole_0"),
        (DISC, {"boundary": {"lid": {"where": "y > 2", "value": 1}, "default": 0}}, "lid: `where` matches no part"),
        (DISC, {"boundary": {"x_min": 1}}, "unknown face 'x_min'.*outer"),
        (DISC | {"open": True}, {}, "an open domain has no outline"),
        ({"x": [0, 1], "y": [0, 1], "open": True}, {"source": 1}, "source goes on without end"),
        ({"r": [-1, 1]}, {}, "starts at 0 or more"),
        ({"r": [0, 1]}, {"boundary": {"r_min": 1, "r_max": 0}}, "r = 0 is no face"),
        ({"r": [0, 1]}, {"source": "x"}, "has no x; use r"),
        ({"mesh": "nowhere.msh"}, {}, "no such file"),
        ((0, 1), {"exchange": {"h": -1, "ambient": 0}}, "h is negative"),
        (DISC, {"exchange": {"h": 1, "ambient": 0, "along": [[3, 3], [4, 4]]}}, "line lies outside"),
    ],
)
def test_a_wrong_statement_is_explained(domain, keys, message):
    with pytest.raises(InputError, match=message):
        Problem(domain, Experiment(**keys))
