import jax
import numpy as np
import pytest
from conftest import rod

import jhomog
from jhomog import recipes
from jhomog.numerics.perceptron import forward
from jhomog.numerics.separable import axis_layers, separable


@pytest.mark.parametrize("width", [3, 8, 18, 48, 150])
def test_the_features_are_orthonormal(width):
    x, weights = np.polynomial.legendre.leggauss(5 * width + 20)
    features = forward(axis_layers(width), "tanh", x[:, None])
    np.testing.assert_allclose(features.T * weights @ features / 2, np.eye(width), atol=1e-5)


@pytest.mark.parametrize("d", [1, 2, 3])
def test_it_is_the_sum_of_products(d):
    random, layers = np.random.default_rng(d), axis_layers(5)
    kernel, point = random.normal(size=(5,) * d), random.uniform(-1, 1, d)
    features = forward(layers, "tanh", point[:, None])
    expected = sum(value * np.prod(features[range(d), index]) for index, value in np.ndenumerate(kernel))
    assert separable(layers, kernel, point[None]).item() == pytest.approx(expected)


def test_it_meets_a_flux_and_a_loss_at_its_faces():
    """u = cosh(2 (1 - x)) solves u'' = 4 u. Features that follow u but not its slope at the faces miss by 0.5%."""
    x = np.linspace(0.05, 0.95, 19)
    faces = {"x_min": {"flux": 2 * np.sinh(2)}, "x_max": {"flux": 0}}
    fin = jhomog.Experiment(x, np.cosh(2 * (1 - x)), boundary=faces, exchange={"h": 4, "ambient": 0})
    fit, ends = jhomog.fit(jhomog.Problem((0, 1), fin, varies_with=[]), method="pinn"), np.array([0.0, 1.0])
    np.testing.assert_allclose(fit.solution(ends), np.cosh(2 * (1 - ends)), rtol=1e-5)
    assert jax.grad(fit.solution)(0.0) == pytest.approx(-2 * np.sinh(2), rel=1e-3)


@pytest.mark.parametrize(
    ("recipe", "sizes"),
    [
        (recipes.fast(), {(1, 48)}),
        (recipes.fast(points=40), {(1, 30)}),
        (recipes.Recipe([recipes.gauss_newton()]), {(1, 48)}),
        (recipes.fast(depth=2), {(1, 1, 12), (1, 12, 12), (1, 12, 1)}),
        (recipes.Recipe([recipes.adam(1), *recipes.fast().stages]), {(1, 1, 12), (1, 12, 12), (1, 12, 1)}),
    ],
)
def test_only_least_squares_gets_it(recipe, sizes):
    layers = jhomog.trainer(rod(), recipe).init(0).params["solution"]
    assert {layer["kernel"].shape for layer in layers.values()} == sizes


def test_auto_gives_the_networks_up_after_one_round_for_blocks():
    plate, events = jhomog.Problem([(0, 1)] * 2, jhomog.Experiment(source=10)), []
    cells = np.ones((8, 8))
    cells[1:3, 4:6], cells[5:7, 1:3] = 0.1, 10
    problem = jhomog.synthesize(plate, cells, sensors=plate.domain.midpoints(12), noise=0.002)

    def until_the_mesh(event):
        events.append(event.stage)
        if event.stage == "mesh fit":
            raise RuntimeError("far enough")

    with pytest.raises(RuntimeError, match="far enough"):
        jhomog.fit(problem, restarts=1, progress=until_the_mesh)
    assert events == ["compiling", "Gauss-Newton", "choose_prior", "mesh fit"]


def test_a_is_not_bent_to_lessen_what_the_network_cannot_meet():
    """Few features for a u with corners, and exact readings. The equation's rows can still be brought to zero."""
    plate = jhomog.Problem([(0, 1)] * 2, jhomog.Experiment(source=10), varies_with=["x"])
    problem = jhomog.synthesize(plate, "1 + x", sensors=plate.domain.midpoints(12))
    recipe = recipes.Recipe([recipes.gauss_newton(30, tightness=1000)], gauss_points=100)
    trainer, x = jhomog.trainer(problem, recipe), plate.domain.midpoints(5)
    learned = jax.vmap(trainer.fields(trainer.train(trainer.init(0))).coefficient)(x)
    np.testing.assert_allclose(learned, 1 + x[:, 0], rtol=0.02)
