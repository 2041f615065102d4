import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jhomog
from jhomog.geometry.box import Box
from jhomog.numerics import random
from jhomog.numerics.perceptron import ACTIVATIONS, forward, from_params
from jhomog.pinn.architectures import Perceptron
from jhomog.pinn.state import History
from jhomog.runtime.devices import enable_x64


@pytest.fixture(autouse=True)
def double_precision():
    with enable_x64(True):
        yield


@pytest.mark.parametrize(
    ("coefficient", "expected"),
    [
        (lambda x: 1 + x[0], lambda x, y: 2 * y * (1 + x) + 2 * x * y),
        (lambda x: jnp.array([2.0, x[1]]), lambda x, y: 4 * y + x**2),
        (lambda x: jnp.array([[2.0, 0.5], [0.5, 1.0]]), lambda x, y: 4 * y + 2 * x),
    ],
)
def test_residual_against_calculus(coefficient, expected):
    points = np.random.default_rng(0).uniform(size=(5, 2))
    found = jax.vmap(lambda x: jhomog.residual(coefficient, lambda p: p[0] ** 2 * p[1], lambda p: p[0], x))(points)
    np.testing.assert_allclose(found, expected(*points.T) + points[:, 0])


def test_loss_has_two_terms_and_never_broadcasts():
    x = np.linspace(0, 1, 5)
    for points, readings in ((x, x**2 + 3), (x[:, None], x**2 + 3), (x, x[:, None] ** 2 + 3)):
        assert jhomog.loss(lambda _: 1.0, lambda p: p[0] ** 2, 0.0, x, points, readings, (10, 1)) == pytest.approx(49)
    with pytest.raises(jhomog.InputError, match="shape"):
        jhomog.loss(lambda _: 1.0, lambda p: p[0], 0.0, x, x, x[None])


def test_ntk_weights_of_linear_rows():
    terms = [(lambda w, x: w @ x, jnp.ones((4, 2))), (lambda w, x: 3 * w @ x, jnp.ones((7, 2)))]
    np.testing.assert_allclose(jhomog.ntk_weights(jnp.zeros(2), terms), [20 / 2, 20 / 18])


@pytest.mark.parametrize("d", [1, 2, 3])
@pytest.mark.parametrize("form", ["formula", "callable", "faces", "some faces"])
def test_hard_constraint_is_exact(d, form):
    domain = Box.of([(1, 2), (-1, 3), (0, 0.5)][:d])
    exact = [lambda p: np.exp(p[:, 0]) * np.cos(p[:, -1])] * (2 * d)
    boundary = f"exp(x) * cos({domain.names[-1]})"
    if form == "callable":
        boundary = lambda *x: np.exp(x[0]) * np.cos(x[-1])  # noqa: E731
    elif form == "faces":
        boundary = {name: {"value": k} for k, name in enumerate(domain.face_names)}
        exact = [lambda p, k=k: k for k in range(2 * d)]
    elif form == "some faces":
        boundary, exact = {"x_min": {"value": boundary}, "default": {"flux": 0}}, exact[:1]
    solution = jax.jit(jax.vmap(jhomog.hard_constraint(domain, boundary, lambda x: 5 + jnp.sin(x.sum()))))
    for face, values in zip(domain.faces, exact, strict=False):
        points = domain.face_points(face, 7)
        points = points[np.sum(np.abs(domain.to_unit(points)) == 1, axis=1) == 1]
        np.testing.assert_allclose(solution(points), values(points), atol=1e-11)


@pytest.mark.parametrize("activation", ACTIVATIONS)
def test_stored_networks_match_flax(activation):
    params, _ = Perceptron((0, 1), 3, 2, 5, activation, reach=2.0).init(np.zeros(2, np.uint32))
    points = np.random.default_rng(0).normal(size=(4, 2))
    by_flax = jax.vmap(lambda x: jhomog.Network(2, 5, activation, 3).apply({"params": params}, x))(points)
    np.testing.assert_allclose(forward(from_params(params), activation, points), by_flax)


def test_host_weights_have_flax_glorot_variance():
    ours = Perceptron((0,), 1, 2, 200, "tanh").init(np.zeros(2, np.uint32))[0]["Dense_1"]
    theirs = jhomog.Network(2, 200).init(jax.random.key(0), jnp.zeros(1))["params"]["Dense_1"]["kernel"]
    assert ours["kernel"].std() == pytest.approx(float(theirs.std()), rel=0.02)
    assert not ours["bias"].any()


@pytest.mark.parametrize("seed", [0, 7, 2**40 + 3])
def test_host_keys_are_those_of_jax(seed):
    key = jax.random.key(seed)
    words = np.asarray(jax.random.key_data(key))
    np.testing.assert_array_equal(random.split(words, 5), jax.random.key_data(jax.random.split(key, 5)))
    normal, uniform = random.normal_and_uniform(words, 5000)
    assert stats.kstest(normal, "norm").pvalue > 0.01
    assert stats.kstest(uniform, "uniform", (-1, 2)).pvalue > 0.01
    assert abs(np.corrcoef(normal**2, uniform)[0, 1]) < 0.05


@pytest.mark.parametrize("count", [0, 1, 2048, 2049, 2050, 9001])
def test_a_long_history_is_thinned_evenly_and_keeps_its_ends(count):
    history = jax.lax.fori_loop(0, count, lambda k, history: history.append(k), History.empty())
    losses = jax.device_get(history).losses
    assert losses.tolist() == sorted({*range(0, count, int(history.stride)), *range(count)[-1:]})
    assert min(count, 1024) <= len(losses) <= 2048


def test_hard_constraint_on_another_shape():
    solution = jhomog.hard_constraint(lambda x: 1 - x @ x, 2.0, lambda x: 0.25)
    assert jhomog.residual(lambda x: 1.0, solution, 1.0, jnp.array([0.3, 0.4])) == pytest.approx(0, abs=1e-14)
    assert solution(jnp.array([0.6, 0.8])) == pytest.approx(2)


def test_importing_changes_no_jax_setting():
    script = (
        "import jax; before = dict(jax.config.values); from jhomog import *;"
        "assert all(jax.config.values[key] == value for key, value in before.items())"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
