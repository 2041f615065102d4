import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import error, rod, rod_solution

import jhomog
from benchmarks.own_media import CASES
from jhomog import Experiment, Problem

X = np.linspace(0, 1, 41)
ENGINES = pytest.mark.parametrize("method", ["pinn", "fem"])


@ENGINES
def test_closed_form(method):
    fit = jhomog.fit(rod(noise=0), method=method)
    assert error(fit.coefficient(X), 1 + X) < 5e-4
    assert error(fit.solution(X), rod_solution(X)) < 1e-4


def test_result(rod_fit):
    assert rod_fit.method == "pinn"
    assert rod_fit.noise == pytest.approx([6e-4], rel=0.2)
    assert rod_fit.best == np.argmin([restart.objective for restart in rod_fit.restarts])
    assert len({restart.coefficient(0.3) for restart in rod_fit.restarts}) == 4
    for restart in rod_fit.restarts:
        assert restart.status == "converged"
        assert restart.history[-1] < restart.history[0]
        assert error(restart.coefficient(X), 1 + X) < 0.02
    assert rod_fit.solution([0.0, 1.0]).tolist() == [0, 0]
    assert rod_fit.coefficient(X[:, None]).shape == (41,)
    with pytest.raises(jhomog.InputError, match="outside"):
        rod_fit.solution(1.5)


def test_same_key_same_result(rod_fit):
    np.testing.assert_array_equal(jhomog.fit(rod(), seed=jax.random.key(0)).coefficient(X), rod_fit.coefficient(X))
    assert not np.array_equal(jhomog.fit(rod(), seed=1).coefficient(X), rod_fit.coefficient(X))


def test_fields_are_jax_functions(rod_fit):
    slopes = jax.jit(jax.vmap(jax.grad(rod_fit.solution)))(X)
    np.testing.assert_allclose(slopes, 1 / (1 + X) / np.log(2) - 1, atol=0.01)
    residuals = jax.jit(jax.vmap(lambda x: jhomog.residual(rod_fit.coefficient, rod_fit.solution, 1.0, x)))
    assert jnp.abs(residuals(X[2:-2, None])).max() < 0.01
    assert not jax.config.jax_enable_x64
    for method in (rod_fit.coefficient_band, rod_fit.solution_band, rod_fit.narrowing):
        np.testing.assert_allclose(jax.jit(method)(X), method(X), rtol=1e-4, atol=1e-7)
    assert jax.jit(lambda x: rod_fit.table([x, 0.5]))(0.25)["A"] == pytest.approx([1.25, 1.5], rel=0.02)
    mesh = jhomog.fit(rod(), method="fem")
    assert jax.grad(mesh.coefficient)(0.5) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    "call",
    [
        lambda x: Problem((0, 1), Experiment(X, x * X)),
        lambda x: Problem((0, 1), Experiment(x * X, X)),
        lambda x: Problem((0, x), Experiment()),
        lambda x: Problem((0, 1), Experiment(source=x)),
        lambda x: Problem((0, 1), Experiment(X, X, noise=x)),
        lambda x: Problem((0, 1), Experiment(source=lambda y: x * y)),
        lambda x: jhomog.solve(rod(), x, solver="matrix_free"),
        lambda x: jhomog.homogenize(np.ones((2, 2)), phases={1: x}),
        lambda x: jhomog.fit(rod(), seed=x.astype(int)),
    ],
)
def test_a_traced_argument_is_named_as_such(call):
    with pytest.raises(jhomog.InputError, match="JAX is tracing"):
        jax.jit(call)(1.0)


def test_new_readings_compile_nothing(rod_fit):
    events = []
    jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
    jhomog.fit(rod(draw=5, count=123, source="1 + 0*x", boundary=1e-5), seed=3)
    assert not [name for name in events if "compile" in name]
    jax.jit(lambda x: x + 1)(1)
    assert [name for name in events if "compile" in name]


@ENGINES
@pytest.mark.parametrize(("length", "unit", "size", "level"), [(1e-6, 1e-12, 0.01, 293.15), (5e3, 1e6, 1e7, 0)])
def test_units(method, length, unit, size, level):
    setup = rod().setups[0]
    experiment = Experiment(
        length * (3 + setup.points), level + size * setup.readings, source=unit * size / length**2, boundary=level
    )
    fit = jhomog.fit(Problem((3 * length, 4 * length), experiment), method=method)
    np.testing.assert_allclose(
        fit.coefficient(length * (3 + X)) / unit, jhomog.fit(rod(), method=method).coefficient(X), rtol=3e-3
    )
    assert fit.solution(3 * length) == level


@ENGINES
def test_rod_with_a_flux_and_an_unknown_end(method):
    x = np.linspace(0.01, 0.08, 8)
    readings = 293.15 + 11840 / 200 * x + 0.02 * np.random.default_rng(1).normal(size=8)
    boundary = {"x_min": {"value": "unknown"}, "x_max": {"flux": 11840}}
    fit = jhomog.fit(Problem((0, 0.09), Experiment(x, readings, boundary=boundary), varies_with=[]), method=method)
    (slope, intercept), covariance = np.polyfit(x, readings, 1, cov=True)
    assert fit.coefficient(0.05) == pytest.approx(11840 / slope, rel=1e-3)
    assert (
        fit.solution(0.0)
        == fit.summary["experiments"][0]["estimates"]["x_min"]["value"]
        == pytest.approx(intercept, abs=1e-3)
    )
    lower, upper = fit.coefficient_band(0.05)
    assert np.log(upper / lower) / 2 == pytest.approx(
        2.45 * np.sqrt(covariance[0, 0]) / slope, rel=0.15
    )  # Student's t.


@ENGINES
def test_experiments_with_their_own_faces_offsets_and_noise(method):
    x, random = np.linspace(0.02, 0.98, 70), np.random.default_rng(0)
    # With A = 1 + x: an inflow of 2 that leaves through h = 4, and a source of 1 that leaves at x = 1.
    cooled, drained = 10.5 + 2 * np.log(2 / (1 + x)), np.log1p(x) - x + 7
    experiments = [
        Experiment(
            x,
            cooled + 3 + 0.002 * random.normal(size=70),
            offset="unknown",
            boundary={"x_min": {"flux": 2}, "x_max": {"robin": {"h": 4, "ambient": 10}}},
        ),
        Experiment(
            x[::2],
            drained[::2] + 0.01 * random.normal(size=35),
            source=1,
            boundary={"x_min": {"flux": 0}, "x_max": {"flux": -1}},
        ),
    ]
    fit = jhomog.fit(Problem((0, 1), experiments), method=method)
    assert error(fit.coefficient(X), 1 + X) < 0.01
    assert fit.noise == pytest.approx([0.002, 0.01], rel=0.25)
    assert fit.summary["experiments"][0]["estimates"]["offset"]["value"] == pytest.approx(3, abs=0.01)
    np.testing.assert_allclose(fit.solution(x, 0), cooled, atol=0.01)
    np.testing.assert_allclose(fit.solution(x, 1), drained, atol=0.006)


@ENGINES
def test_stated_noise_weighs_the_readings(method):
    setup, sigma = rod().setups[0], np.where(np.arange(80) % 4, 6e-4, 0.1)
    readings = rod_solution(setup.points[:, 0]) + sigma * np.random.default_rng(2).normal(size=80)
    fit = jhomog.fit(Problem((0, 1), Experiment(setup.points, readings, source=1, noise=sigma)), method=method)
    assert error(fit.coefficient(X), 1 + X) < 0.015
    assert fit.noise == [6e-4]


@ENGINES
@pytest.mark.parametrize("power", [4, 7])
def test_fine_scale_does_not_bias_the_limit(method, power):
    """Example 4.1. Its boundary layer alone puts A* off by 6e-3, and at eps = 1/16 the sensors see grains."""
    forward = Problem((0, 1), Experiment(source="cos(pi*x)"))
    fit = jhomog.fit(
        jhomog.synthesize(forward, "(1 + x^2) / (2 + sin(2*pi*x/eps))", eps=2.0**-power, sensors=160), method=method
    )
    assert error(fit.coefficient(X), (1 + X**2) / 2) < 1.5e-3
    assert error(fit.solution(X), jhomog.solve(forward, "(1 + x^2) / 2")(X)) < 1e-3
    assert fit.solution([0.0, 1.0]).tolist() == [0, 0]
    assert ("ripple" in str(fit.summary["notes"])) == (power == 4)


@pytest.mark.parametrize(
    ("name", "bound"), [("graded laminate, SI units", 0.02), ("local bump", 0.07), ("random sensors", 0.015)]
)
def test_media_unlike_the_papers(name, bound):
    problem = CASES[name].readings(0.01)
    grid = problem.domain.midpoints(100)
    assert error(jhomog.fit(problem).coefficient(grid), CASES[name].limit(*grid.T)) < bound


@ENGINES
def test_full_tensor_in_2d(method):
    def medium(x, y):
        return (1 + y)[:, None, None] * np.array([[2.0, 0.6], [0.6, 1.0]])

    mixed = {
        "x_min": {"value": lambda x, y: np.sin(y)},
        "x_max": {"robin": {"h": 3, "ambient": 1}},
        "default": {"flux": "x"},
    }
    forward = Problem(
        [(0, 2), (0, 1)],
        [Experiment(source=10, boundary="x*y"), Experiment(boundary=mixed)],
        kind="full",
        varies_with=["y"],
    )
    problem = jhomog.synthesize(forward, medium, sensors=14, noise=0.005, resolution=100)
    fit = jhomog.fit(problem, method=method, restarts=1)
    grid = problem.domain.midpoints(8)
    assert error(fit.coefficient(grid), medium(*grid.T)) < 0.025
    lower, upper = fit.coefficient_band(grid)
    assert np.mean((lower < medium(*grid.T)) & (medium(*grid.T) < upper)) > 0.7
    assert fit.solution([0.0, 0.3], 1) == pytest.approx(np.sin(0.3), abs=1e-12 if method == "pinn" else 1e-6)


@ENGINES
def test_3d(method):
    points = np.random.default_rng(0).uniform(size=(150, 3))
    x, y, z = points.T
    # u = x^2 + y z solves the equation for A = 1 + z with this source.
    experiment = Experiment(
        points, x**2 + y * z + 1e-3 * np.sin(1e4 * x), source="-2*(1 + z) - y", boundary="x^2 + y*z"
    )
    recipe = jhomog.recipes.fast(width=10, points=6**3) if method == "pinn" else "fast"
    fit = jhomog.fit(Problem([(0, 1)] * 3, experiment, varies_with=["z"]), method=method, restarts=1, recipe=recipe)
    assert error(fit.coefficient(points), 1 + z) < 0.01


def test_a_sweep_equals_its_fits(rod_fit):
    fits = jhomog.fit_many([rod(draw=1), rod(), rod(noise=0.05, count=30)])
    np.testing.assert_array_equal(fits[1].coefficient(X), rod_fit.coefficient(X))
    assert fits[2].noise[0] > 3 * fits[0].noise[0]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"recipe": "fsat"}, "Did you mean 'fast'"),
        ({"restarts": 0}, "at least 1"),
        ({"seed": -1}, "seed"),
        ({"recipe": "paper", "method": "fem"}, "Drop one"),
    ],
)
def test_bad_options(options, words):
    with pytest.raises(jhomog.InputError, match=words):
        jhomog.fit(rod(), **options)
