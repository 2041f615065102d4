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
        (recipes.fast(), {(1, 44)}),
        (recipes.fast(points=40), {(1, 30)}),
        (recipes.Recipe([recipes.gauss_newton()]), {(1, 44)}),
        (recipes.fast(depth=2), {(1, 1, 12), (1, 12, 12), (1, 12, 1)}),
        (recipes.Recipe([recipes.adam(1), *recipes.fast().stages]), {(1, 1, 12), (1, 12, 12), (1, 12, 1)}),
    ],
)
def test_only_least_squares_gets_it(recipe, sizes):
    layers = jhomog.trainer(rod(), recipe).init(0).params["solution"]
    assert {layer["kernel"].shape for layer in layers.values()} == sizes


def test_the_equation_can_be_met_exactly():
    """Also by few features, for a u with corners. So its weight changes nothing, and A is not bent to lessen it."""
    plate = jhomog.Problem([(0, 1)] * 2, jhomog.Experiment(source=10), varies_with=[])
    problem, objectives = jhomog.synthesize(plate, 2, sensors=plate.domain.midpoints(12), noise=0.05), []
    for tightness in (30, 3000):
        trainer = jhomog.trainer(problem, recipes.Recipe([recipes.gauss_newton(40, tightness)], gauss_points=100))
        objectives.append(trainer.train(trainer.init(0)).objective)
    assert objectives[1] == pytest.approx(objectives[0], abs=1)


@pytest.mark.parametrize("points", [None, 200])
def test_u_cannot_ripple_through_a_few_sensors(points):
    """With no source and a constant A, u is a straight line, however far the readings are from one."""
    x, between = np.linspace(0.1, 0.9, 5), np.linspace(0, 1, 101)
    faces = {"x_min": {"flux": 2}, "x_max": {"value": 0}}
    bar = jhomog.Experiment(x, 1 - x + 0.01 * np.array([1, -1, 1, -1, 1]), boundary=faces)
    fit = jhomog.fit(jhomog.Problem((0, 1), bar, varies_with=[]), method="pinn", recipe=recipes.fast(points=points))
    np.testing.assert_allclose(fit.solution(between), 2 / fit.coefficient(0.5) * (1 - between), atol=1e-4)
