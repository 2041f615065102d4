import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from jhomog import InputError, cell_tensor, ergodic_limit, homogenize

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
    found = homogenize(np.where(x**2 + y**2 < fraction / np.pi, 10, 1), axes=["x"]).tensor
    assert found[0, 0] == pytest.approx(published, rel=3e-3)
    assert np.isnan(found[1, 1])


@BOTH
@given(cells=arrays.arrays(float, arrays.array_shapes(max_side=5), elements=st.sampled_from([0, 1e-3, 1, 7, 1e4])))
def test_bounds(bc, cells):
    result = homogenize(cells, bc=bc)
    np.testing.assert_array_equal(result.tensor, result.tensor.T)
    eigenvalues = np.linalg.eigvalsh(result.tensor)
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
