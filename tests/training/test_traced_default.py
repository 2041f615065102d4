"""The default recipe and `trainer.posterior` under jit, vmap and grad, against `fit` and the truth."""

import os
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import rod, rod_solution

import jhomog
from jhomog import Experiment, Problem, recipes
from jhomog.runtime.transforms import with_gradient

X = np.linspace(0.05, 0.95, 10)
SENSORS = rod(count=30).experiments[0].points
KEY = jax.random.key(0)


def readings(noise, draw=0):
    return rod(noise, draw, count=30).experiments[0].readings


def problem(values, **changes):
    return Problem((0, 1), Experiment(SENSORS, values, source=1), **changes)


def assert_agrees(posterior, fit):
    for field in "coefficient", "solution":
        lower, upper = getattr(fit, f"{field}_band")(X)
        found = [getattr(posterior, field)(X), *getattr(posterior, f"{field}_band")(X)]
        assert np.all(np.abs(np.subtract(found, [getattr(fit, field)(X), lower, upper])) < 0.1 * (upper - lower))


SETS = {
    "noisy": readings(0.02),
    "another draw": readings(0.02, 1),
    "half the size": readings(0.05, 2) / 2,
    "an outlier": readings(0.02, 3) + 0.03 * (np.arange(30) == 11),
}


@pytest.fixture(scope="module")
def sweep():
    """In float32, which is JAX's default."""
    trainer = jhomog.trainer(problem(SETS["noisy"]))

    def estimate(key, values):
        states = jax.vmap(lambda k: trainer.train(trainer.init(k), readings=values))(jax.random.split(key, 2))
        posterior = trainer.posterior(states)
        return states, posterior, posterior.coefficient_band(X), posterior.sample(X, 400, key)

    draws = np.stack(list(SETS.values()))
    traced = jax.jit(jax.vmap(estimate, (None, 0))).trace(KEY, draws)
    return trainer, traced, jax.device_get(traced.lower().compile()(KEY, draws))


@pytest.mark.filterwarnings("ignore:stray_readings")
def test_the_default_under_jit_and_vmap(sweep):
    """It is one test, because the workers of a parallel run would each compile the program again."""
    trainer, traced, (states, posteriors, bands, samples) = sweep
    finished = trainer.finish_many(states)
    for k, (name, values) in enumerate(SETS.items()):
        posterior, own = jax.tree.map(lambda leaf, k=k: leaf[k], (posteriors, states))
        fit, truth = jhomog.fit(problem(values), method="pinn"), (1 + X) * (2 if name == "half the size" else 1)
        assert posterior.converged
        assert np.mean((bands[0][k] < truth) & (truth < bands[1][k])) >= 0.8
        assert_agrees(posterior, fit)
        assert_agrees(trainer.posterior(own), fit)
        assert np.all(np.abs(finished[k].coefficient(X) - fit.coefficient(X)) < 0.1 * (bands[1][k] - bands[0][k]))
        assert [each.code for each in finished[k].warnings] == ["stray_readings"] * (name == "an outlier")
        for draws, band in zip(samples, (posterior.coefficient_band, posterior.solution_band), strict=True):
            np.testing.assert_allclose(2 * 1.96 * draws[k].std(axis=0), np.diff(band(X), axis=0)[0], rtol=0.15)
    for platform in "cuda", "tpu":
        text = traced.lower(lowering_platforms=(platform,)).as_text()
        assert not re.search(r"callback|stablehlo\.(send|recv|infeed|outfeed)|lapack|f64", text)


def test_the_posterior_of_several_experiments_with_unknowns():
    """With A = 1 + x. This runs on NumPy, through the same functions as under a trace."""
    noise = 1e-3 * np.random.default_rng(0).normal(size=(3, 30))
    rising, fluxes = np.log1p(SENSORS), {"x_min": {"flux": -1}, "x_max": {"flux": 1}}
    experiments = [
        Experiment(SENSORS, 10 + 2 * rising + noise[0], boundary={"x_min": "unknown", "x_max": {"flux": 2}}),
        Experiment(SENSORS, 3 * rod_solution(SENSORS) + 1 + noise[1], source="unknown", offset="unknown"),
        Experiment(SENSORS, 5 + rising + noise[2], boundary=fluxes),
    ]
    trainer = jhomog.trainer(Problem((0, 1), experiments))
    state = trainer.train(trainer.init(0))
    posterior, fit = trainer.posterior(state), trainer.finish(state)
    assert_agrees(posterior, fit)
    for k, truth in enumerate([10 + 2 * np.log1p(X), 3 * rod_solution(X), 5 + np.log1p(X)]):
        np.testing.assert_allclose(posterior.solution(X, k), truth, atol=2e-3)
        np.testing.assert_allclose(posterior.solution_band(X, k), fit.solution_band(X, k), atol=2e-4)


@pytest.mark.parametrize(
    ("stated", "reason"),
    [
        (problem(SETS["noisy"], bounds=[0.5, 3]), "with bounds on A"),
        (Problem((0, 1), Experiment(SENSORS, SETS["noisy"], source="1 + x^p"), parameters={"p": 2}), "not linear"),
        (Problem((0, 1), Experiment(SENSORS, SETS["noisy"], times=SENSORS, source=1, initial=0), storage=1), "in time"),
    ],
)
def test_what_cannot_be_traced_is_refused_by_name(stated, reason):
    trainer = jhomog.trainer(stated)
    with pytest.raises(jhomog.InputError, match=f"'choose_prior' needs the host .*{reason}"):
        jax.eval_shape(lambda key: trainer.train(trainer.init(key)), KEY)
    with pytest.raises(jhomog.InputError, match=reason):
        trainer.posterior(trainer.init(0))


@pytest.mark.parametrize("transform", [lambda f: f, lambda f: jax.jit(lambda y: jax.vmap(f)(y[None])[0])])
def test_a_recipe_without_a_gradient_says_so_at_once(transform):
    trainer = jhomog.trainer(problem(SETS["noisy"]), recipes.Recipe([recipes.gauss_newton(1)], depth=1, width=2))

    def estimate(values):
        return trainer.fields(trainer.train(trainer.init(0), values)).coefficient(0.3)

    with pytest.raises(jhomog.InputError, match="jax.grad cannot go through the stage 'Gauss-Newton'"):
        jax.grad(lambda values: transform(estimate)(values))(SETS["noisy"])
    forward = jax.eval_shape(lambda values: jax.jvp(transform(estimate), (values,), (values,)), SETS["noisy"])
    assert forward[1].shape == ()


def test_a_batch_of_data_sets_is_no_batch_of_restarts():
    trainer = jhomog.trainer(problem(SETS["noisy"]))
    states = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (2, 2, *leaf.shape)), trainer.init(0))
    with pytest.raises(jhomog.InputError, match=r"not a batch \(2, 2\). Use jax.vmap"):
        trainer.posterior(states)


def test_a_search_takes_the_gradient_of_what_follows_it():
    """Newton's method finds a square root. What else it returns has no gradient, and does not pretend to."""

    def search(square, start):
        root = jax.lax.while_loop(lambda r: abs(r * r - square) > 1e-5, lambda r: (r + square / r) / 2, start)
        return root, root - start

    solve = with_gradient(search, lambda square, _, root, __: (root + square / root) / 2)
    slopes = jax.vmap(jax.grad(lambda square: solve(square, jnp.ones(()))[0]))(jnp.array([4.0, 9.0]))
    np.testing.assert_allclose(slopes, [1 / 4, 1 / 6], rtol=1e-5)
    assert np.isnan(jax.grad(lambda square: solve(square, jnp.ones(()))[1])(4.0))


SHARDED = """
import jax, numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from jhomog.runtime.transforms import one_at_a_time

grow = one_at_a_time(lambda start, limit: jax.lax.while_loop(lambda x: x < limit, lambda x: 2 * x, start))
sweep = jax.jit(jax.vmap(lambda limit: jax.vmap(grow, (0, None))(np.array([1.0, 3.0]), limit)))
for kind in AxisType.Auto, AxisType.Explicit:
    sharding = NamedSharding(jax.make_mesh((2,), ("sets",), axis_types=(kind,)), PartitionSpec("sets"))
    found = sweep(jax.device_put(np.array([2.0, 5.0, 10.0, 20.0]), sharding))
    assert found.tolist() == [[2, 3], [8, 6], [16, 12], [32, 24]]
    assert [shard.data.shape for shard in found.addressable_shards] == [(2, 2)] * 2
"""


def test_each_device_takes_its_share_of_a_sharded_batch():
    subprocess.run([sys.executable, "-c", SHARDED], env=os.environ | {"JAX_NUM_CPU_DEVICES": "2"}, check=True)
