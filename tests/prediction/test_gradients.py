"""The solvers under jit, vmap and grad, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jhomog import Experiment, InputError, Problem, cell_tensor, homogenize, solve
from jhomog.homogenization import limits, multigrid
from jhomog.runtime.devices import enable_x64

ALONG_X = {"x_min": 1, "x_max": 0, "default": {"flux": 0}}
LAYERS = np.array([[1.0, 2, 5, 3], [4, 1, 0.5, 2]])


@pytest.fixture
def x64():
    with enable_x64():
        yield


def harmonic_slopes(layers):
    return 1 / np.mean(1 / layers, axis=-1, keepdims=True) ** 2 / layers**2 / layers.shape[-1]


@pytest.mark.parametrize("options", [{}, {"bc": "permeameter", "refine": 2, "spacing": [1, 3]}])
def test_the_tensor_of_a_laminate(options):
    def diagonal(layers):
        return jnp.diag(homogenize(jnp.tile(layers[:, None], 3), **options).tensor)

    slopes = jax.jit(jax.vmap(jax.jacrev(diagonal)))(LAYERS)
    np.testing.assert_allclose(slopes[:, 0], harmonic_slopes(LAYERS), rtol=1e-5)
    np.testing.assert_allclose(slopes[:, 1], 0.25, rtol=1e-5)


@pytest.mark.parametrize("is_lean", [False, True])
@pytest.mark.parametrize("options", [{}, {"bc": "permeameter", "axes": ["y"]}, {"blocks": (2, 1, 1)}])
def test_any_image_against_differences(options, is_lean, x64, monkeypatch):
    if is_lean:
        monkeypatch.setattr(limits, "_MOST_DIRECT", {3: 0})
        monkeypatch.setattr(multigrid, "_COARSEST", 20)
    random = np.random.default_rng(0)
    cells = np.exp(random.normal(size=(6, 5, 4))) * (random.random((6, 5, 4)) < 0.8)
    move = cells * random.normal(size=cells.shape)
    tensor, change = jax.jvp(lambda each: homogenize(each, **options).tensor, [cells], [move])
    up, down = (homogenize(cells + step * move, bounds=False, **options).tensor for step in (1e-3, -1e-3))
    np.testing.assert_allclose(tensor, (up + down) / 2, atol=1e-5)
    np.testing.assert_allclose(np.where(np.isnan(tensor), np.nan, change), (up - down) / 2e-3, atol=1e-5)


@pytest.mark.parametrize("form", [lambda a: a, lambda a: [a, a], lambda a: [[a, 0], [0, a]]])
def test_a_cell_problem(form):
    """Across the layers of 1 + s sin(2 pi y) the limit is sqrt(1 - s^2), and along them it is 1."""

    def tensors(depth):
        return cell_tensor(lambda x, a, b: form(x * (1 + depth * jnp.sin(2 * np.pi * a))), 2, at=[1, 2], resolution=32)

    depths = np.array([0.3, 0.6])
    slopes = jax.jit(jax.vmap(jax.jacrev(tensors)))(depths)
    np.testing.assert_allclose(slopes[..., 0, 0], np.outer(-depths / np.sqrt(1 - depths**2), [1, 2]), rtol=1e-4)
    np.testing.assert_allclose(slopes[..., 1, :], 0, atol=1e-6)


def test_the_flow_through_layers():
    problem = Problem([(0, 1)] * 2, Experiment(boundary=ALONG_X))

    def flow(layers):
        return solve(problem, layers[:, None], resolution=(8, 2)).flows["x_min"]["value"]

    layers = np.vstack([LAYERS, [1e5, 1, 2, 1e5]])  # In single precision, u hardly changes across the outer layers.
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(flow)))(layers)
    np.testing.assert_allclose(values, 1 / np.mean(1 / layers, axis=1), rtol=1e-5)
    np.testing.assert_allclose(slopes, harmonic_slopes(layers), rtol=1e-4)


@pytest.mark.parametrize(
    "faces", [{"x_min": {"robin": {"h": 2, "ambient": 1}}, "default": "y"}, {"default": {"flux": 0}}]
)
def test_any_result_of_a_solve_against_differences(faces, x64):
    problem, random = Problem([(0, 1)] * 2, Experiment(source="cos(pi * x)", boundary=faces)), np.random.default_rng(0)
    cells, move = np.exp(random.normal(size=(3, 2, 2))), random.normal(size=(3, 2, 2))

    def result(cells):
        u = solve(problem, cells, resolution=6)
        return u([0.3, 0.8]) + sum(k * each["value"] for k, each in enumerate(u.flows.values(), start=1))

    up, down = (jax.jit(result)(cells + step * move) for step in (1e-5, -1e-5))
    np.testing.assert_allclose(np.sum(jax.grad(result)(cells) * move), (up - down) / 2e-5, rtol=1e-6)


def test_a_fin():
    """With a unit inflow into a long fin, u(0) is 1 / sqrt(h A)."""
    fin = Problem((0, 9), Experiment(boundary={"x_min": {"flux": 1}, "x_max": 0}, exchange={"h": 4, "ambient": 0}))

    def at_base(value):
        return solve(fin, value, resolution=300, degree=2)(0.0)

    found = jax.jit(lambda a: [at_base(a), jax.grad(at_base)(a)])(1.0)
    np.testing.assert_allclose(found, [1 / 2, -1 / 4], rtol=1e-5)


def test_a_callable_tensor_on_a_disc(x64):
    """Under a unit source, u(0) is 1 / (2 trace A)."""
    disc = Problem({"circle": {"centre": [0, 0], "radius": 1}}, Experiment(source=1))
    slopes = jax.grad(lambda a: solve(disc, lambda x, y: a, resolution=12, degree=2)([0, 0]))(
        jnp.diag(jnp.array([1.0, 3]))
    )
    np.testing.assert_allclose(slopes, -np.eye(2) / 32, atol=1e-4)


def test_what_cannot_be_traced_is_refused_by_name():
    timed = Problem((0, 1), Experiment(source=1), storage=1)
    for call, words in (
        (lambda a: solve(timed, a, times=[1])(0.5), "a storage"),
        (lambda a: solve(Problem((0, 1), Experiment()), a, solver="matrix_free")(0.5), "matrix-free"),
        (lambda a: homogenize(a * np.ones(2), phases={1: 2}).tensor[0, 0], "Drop the phases"),
    ):
        with pytest.raises(InputError, match=f"JAX is tracing .*{words}"):
            jax.grad(call)(1.0)
