import collections
import itertools
from fractions import Fraction

import numpy as np
import pytest
from conftest import COARSE
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from scipy import ndimage

from jhomog import InputError, cell_tensor, ergodic_limit, homogenize
from jhomog.homogenization import lattice, limits, multigrid
from jhomog.runtime import memory

pytestmark = COARSE  # Most of these media have features of one cell.
TAU = 2 * np.pi
BOTH = pytest.mark.parametrize("bc", ["periodic", "permeameter"])


@BOTH
@pytest.mark.parametrize("shape", [(4,), (4, 3), (4, 1, 2), (32, 24, 24)])
def test_laminate_at_a_contrast_of_1e7(bc, shape):
    layers = np.resize([1e-12, 1e-5], shape[0]).reshape(-1, *[1] * (len(shape) - 1))
    result = homogenize(np.broadcast_to(layers, shape), bc=bc, spacing=[3, 1, 2][: len(shape)])
    harmonic, mean = 2 / (1e12 + 1e5), (1e-12 + 1e-5) / 2
    np.testing.assert_allclose(result.tensor, np.diag([harmonic, mean, mean][: len(shape)]), rtol=1e-6, atol=1e-19)
    np.testing.assert_allclose([result.reuss, result.voigt], [harmonic, mean])


@pytest.mark.parametrize("wave", [(1, 2), (1, -1, 1)])
def test_tilted_laminate(wave):
    def medium(*y):
        return 1 + 0.8 * np.sin(TAU * sum(k * each for k, each in zip(wave, y, strict=True)))

    d = len(wave)
    exact = np.eye(d) - 0.4 * np.outer(wave, wave) / np.dot(wave, wave)
    np.testing.assert_allclose(cell_tensor(medium, d), exact, atol=1e-6)
    cells = medium(*np.indices([128 if d == 2 else 32] * d) / (128 if d == 2 else 32))
    np.testing.assert_allclose(homogenize(cells).tensor, exact, atol=5e-3)


def test_checkerboard_duality():
    """Keller and Dykhne: the geometric mean. A smooth board has it exactly; a sharp one in the limit of fine cells."""
    np.testing.assert_allclose(
        cell_tensor(lambda x, y: 2 * np.exp(np.sin(TAU * x) * np.sin(TAU * y)), 2), 2 * np.eye(2), atol=1e-9
    )
    coarse, fine = (homogenize(np.kron([[1, 4], [4, 1]], np.ones((n, n)))).tensor[0, 0] for n in (16, 64))
    assert coarse < fine < 2
    assert fine == pytest.approx(2, rel=3e-3)


@pytest.mark.parametrize(("fraction", "published"), [(0.1, 1.1782), (0.3, 1.6520), (0.5, 2.4155)])
def test_discs_against_perrins(fraction, published):
    x, y = (np.indices((400, 400)) + 0.5) / 400 - 0.5
    found = homogenize(np.where(x**2 + y**2 < fraction / np.pi, 10, 1), axes=["x"], bounds=False).tensor
    assert found[0, 0] == pytest.approx(published, rel=3e-3)
    assert np.isnan(found[1, 1])


@BOTH
@given(cells=arrays.arrays(float, arrays.array_shapes(max_side=5), elements=st.sampled_from([0, 1e-3, 1, 7, 1e4])))
def test_bounds(bc, cells):
    result = homogenize(cells, bc=bc)
    np.testing.assert_array_equal(result.tensor, result.tensor.T)
    eigenvalues = np.linalg.eigvalsh(result.tensor)
    assert np.linalg.eigvalsh(result.upper - result.tensor).min() >= -1e-9 * cells.max()
    assert np.linalg.eigvalsh(result.upper).max() <= result.voigt * (1 + 1e-9)
    assert result.reuss * (1 - 1e-6) - 1e-10 <= eigenvalues.min() <= eigenvalues.max() <= result.voigt * (1 + 1e-9)


@BOTH
def test_insulators_and_closed_pores(bc):
    cells = np.zeros((10, 10))
    cells[:, 2] = cells[4:6, 5:8] = cells[0, 5] = 5
    np.testing.assert_allclose(homogenize(cells, bc=bc).tensor, [[0.5, 0], [0, 0]], atol=1e-12)


@BOTH
def test_multigrid_at_high_contrast_matches_a_direct_solve(bc):
    sheet = np.where(np.random.default_rng(0).uniform(size=(48, 48)) < 0.5, 1e7, 1.0)
    thick = homogenize(np.repeat(sheet[:, :, None], 6, axis=2), bc=bc).tensor
    np.testing.assert_allclose(thick[:2, :2], homogenize(sheet, bc=bc).tensor, rtol=1e-5)


@pytest.mark.parametrize(
    ("cells", "options", "words"),
    [
        ([[1, -2]], {}, r"cell \(0, 1\) is negative"),
        ([1, np.inf], {}, "not finite"),
        ([1, 2], {"phases": {1: 5}}, "no phase"),
        ([1, 2], {"phases": {1: 5, (0, 2): 1}}, "two phases"),
        ([1, 2], {"spacing": [1, 1]}, "Give 1 positive"),
        (np.broadcast_to(1.0, (10**4,) * 3), {}, "GB of memory"),
    ],
)
def test_refusals(cells, options, words):
    with pytest.raises(InputError, match=words):
        homogenize(cells, **options)


def test_locally_periodic():
    x = np.linspace(0, 1, 300)
    np.testing.assert_allclose(
        cell_tensor(lambda x, y: (1 + x**2) / (2 + np.sin(TAU * y)), 1, at=x)[:, 0, 0], (1 + x**2) / 2
    )


def test_stretched_cells_of_example_4_3():
    found = cell_tensor(
        lambda _, a, b: 1 + 0.9 * np.sin(TAU * a) * np.sin(TAU * b), 2, at=[0.5, 1, 2], stretch=lambda y: (1, 2 * y)
    )
    expected = [[0.8835143, 0.8835143], [0.9555114, 0.8041761], [0.9871853, 0.7637010]]
    np.testing.assert_allclose(found, list(map(np.diag, expected)), atol=1e-7)


def test_tensor_valued_cell():
    np.testing.assert_allclose(cell_tensor(lambda x, y: [[2, 1], [1, 3]], 2, resolution=8), [[2, 1], [1, 3]])
    found = cell_tensor(lambda x, y: [1 / (2 + np.cos(TAU * x)), 3 + np.sin(TAU * x)], 2, resolution=16)
    np.testing.assert_allclose(found, np.diag([0.5, 3]), atol=1e-9)


def test_ergodic_limit():
    x = np.array([1.5, 3.0])
    limit, change = ergodic_limit(lambda x, w: x + np.sin(TAU * w), x, variables=1, method="quadrature")
    np.testing.assert_allclose(limit, np.sqrt(x**2 - 1))
    assert change.max() < 1e-8
    runs = np.array(
        [ergodic_limit(lambda x, w: x + np.sin(TAU * w), x, variables=1, samples=1000, seed=s) for s in range(300)]
    )
    np.testing.assert_allclose(np.std((runs[:, 0] - limit) / runs[:, 1], axis=0), 1, atol=0.12)


def exact_permeameter(cells):
    """Along x in 2D, by eliminating one node after another in rational arithmetic."""
    k = {at: Fraction(float(value)) for at, value in np.ndenumerate(cells) if value}
    links = collections.defaultdict(lambda: collections.defaultdict(Fraction))

    def link(a, b, conductance):
        links[a][b] += conductance
        links[b][a] += conductance

    for (i, j), value in k.items():
        for other in k.keys() & {(i + 1, j), (i, j + 1)}:
            link((i, j), other, 2 / (1 / value + 1 / k[other]))
        for end in ["in"] * (i == 0) + ["out"] * (i == len(cells) - 1):
            link((i, j), end, 2 * value)
    for node in k:
        around = links.pop(node, {})
        for other in around:
            del links[other][node]
        for a, b in itertools.combinations(around, 2):
            link(a, b, around[a] * around[b] / sum(around.values()))
    return float(links["in"]["out"] * Fraction(*cells.shape))


@settings(max_examples=40)
@given(seed=st.integers(0, 9999), decades=st.sampled_from([12, 20, 40, 200]), phases=st.sampled_from([2, 3, 20]))
def test_any_contrast_against_exact_arithmetic(seed, decades, phases):
    random = np.random.default_rng(seed)
    cells = random.choice(2.0 ** np.round(np.linspace(0, decades * 3.32, phases)), (5, 4)) * (
        random.random((5, 4)) < 0.9
    )
    found = homogenize(cells, bc="permeameter", axes=["x"]).tensor[0, 0]
    assert found == pytest.approx(exact_permeameter(cells), rel=1e-8, abs=0)


@BOTH
@pytest.mark.parametrize("shape", [(40, 40), (26, 26, 26)])
def test_grains_that_do_not_touch_saturate(bc, shape):
    """Copper in a polymer conducts as it would at any other high contrast, and a wire through it adds its own share."""
    grains = np.random.default_rng(1).random(shape) < 0.15
    moderate, extreme = (homogenize(np.where(grains, high, 1e-12), bc=bc).tensor for high in (1e-5, 6e7))
    np.testing.assert_allclose(extreme, moderate, rtol=1e-5, atol=1e-18)
    cells = np.full(shape, 1e-12)
    cells[:, 0] = 6e7
    wire = np.diag(homogenize(cells, bc=bc).tensor)[:2]
    np.testing.assert_allclose(wire, [6e7 / shape[1], 1e-12 * shape[1] / (shape[1] - 1)], rtol=1e-8)


def test_memory_is_estimated_from_the_conducting_cells(monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda: 3e6)
    cells = np.zeros((30, 30, 30))
    cells[:, :3, :3] = 1
    assert homogenize(cells).tensor[0, 0] == pytest.approx(0.01)
    with pytest.raises(InputError, match="GB of memory"):
        homogenize(1 - cells)


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        ("0::/jobs/7\n", {"jobs/7/memory.max": "max", "jobs/memory.max": "4000"}),
        ("3:cpu:/\n2:memory:/docker/1\n", {"memory/memory.limit_in_bytes": "4000"}),
    ],
)
def test_limits_of_control_groups(tmp_path, groups, files):
    for name, text in {"proc/self/cgroup": groups, **{f"sys/fs/cgroup/{k}": v for k, v in files.items()}}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert list(memory.group_limits(tmp_path)) == [4000]


def both_bounds(result):
    return np.stack([result.tensor, result.upper])


def random_medium(kind, shape, seed):
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), 1.0, mode="wrap")
    field /= field.std()
    media = {"pores": field > 0, "few pores": field > 0.8, "grains": np.where(field > 1, 1e5, 1), "lognormal": 4**field}
    return media[kind].astype(float)


@BOTH
@pytest.mark.parametrize("kind", ["pores", "few pores", "grains", "lognormal"])
@settings(max_examples=4)
@given(shape=st.sampled_from([(13, 16, 9), (41, 50), (1, 33, 34), (17, 2, 40)]), seed=st.integers(0, 999))
def test_multigrid_agrees_with_a_factorization(bc, kind, shape, seed):
    """Also in the zeros, where the pores do not connect."""
    cells, options = random_medium(kind, shape, seed), {"bc": bc, "spacing": [1, 1, 1 + seed % 3 * 2][-len(shape) :]}
    direct = both_bounds(homogenize(cells, **options))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(limits, "_MOST_DIRECT", {1: 0, 2: 0, 3: 0})
        patch.setattr(multigrid, "_COARSEST", 20)
        patch.setattr(lattice, "least_drops", None)
        found = both_bounds(homogenize(cells, **options))
    np.testing.assert_allclose(found, direct, rtol=1e-6, atol=1e-8 * direct.max())
    np.testing.assert_array_equal(np.diagonal(found, 0, 1, 2) == 0, np.diagonal(direct, 0, 1, 2) == 0)


def test_multigrid_takes_as_few_steps_on_a_larger_volume(monkeypatch):
    monkeypatch.setattr(multigrid, "MAX_ITERATIONS", 20)
    for size in (32, 72):
        assert 0.1 < homogenize(random_medium("pores", (size,) * 3, 0), axes=["x"]).tensor[0, 0] < 0.3


def test_a_large_sheet_of_cells_that_do_not_touch():
    """Each is its own period along z."""
    cells = np.indices((800, 800, 1)).sum(axis=0) % 2
    np.testing.assert_allclose(homogenize(cells).tensor, np.diag([0, 0, 0.5]))
