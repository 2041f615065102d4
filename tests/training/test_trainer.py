import sys
from dataclasses import replace

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from conftest import error, rod, rod_solution
from flax import nnx

import jhomog
from jhomog import Experiment, Problem, recipes
from jhomog.runtime.devices import enable_x64
from jhomog.training.stages import Lane, Stage, Turn

X = np.linspace(0, 1, 41)
KEYS = jax.random.split(jax.random.key(0), 2)
SMALL = {"depth": 1, "width": 10, "coefficient_depth": 1, "coefficient_width": 6, "points": 50}
QUIET = pytest.mark.filterwarnings("ignore::jhomog.JhomogWarning")


class Fourier(nn.Module):
    """Its frequencies are drawn once, and are no parameters."""

    outputs: int = 1

    @nn.compact
    def __call__(self, x):
        frequencies = self.variable("fixed", "B", lambda: jax.random.normal(self.make_rng("params"), (len(x), 6)))
        phase = x @ frequencies.value
        return nn.Dense(self.outputs)(nn.tanh(nn.Dense(12)(jnp.concatenate([jnp.sin(phase), jnp.cos(phase)]))))


def lane(states, index):
    return jax.tree.map(lambda leaf: leaf[index], states)


def close(first, second, tolerance):
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=tolerance, atol=tolerance), first, second)


@pytest.fixture(scope="module")
def fourier():
    stage = recipes.adam(1500, 80, optimizer=optax.adamw(optax.cosine_decay_schedule(1e-2, 1500)))
    trainer = jhomog.trainer(rod(), recipes.Recipe([stage], solution_network=Fourier(), points=50))
    return trainer, jax.jit(jax.vmap(lambda key: trainer.train(trainer.init(key))))(KEYS)


def test_own_network_and_optimizer_under_jit_and_vmap(fourier):
    trainer, states = fourier
    fit = trainer.finish(states)
    lower, upper = fit.coefficient_band(X)
    assert error(fit.coefficient(X), 1 + X) < 0.03
    assert np.mean((lower < 1 + X) & (upper > 1 + X)) > 0.9
    assert np.median(upper / lower) < 1.15
    assert states.params["solution"]["Dense_1"]["kernel"].shape == (2, 1, 12, 12)
    close(states.constants, jax.vmap(trainer.init)(KEYS).constants, 1e-6)
    fields = trainer.fields(lane(states, fit.best))
    close(jax.vmap(fields.solution)(X), fit.solution(X), 1e-6)
    close(jax.vmap(fields.coefficient)(X), fit.coefficient(X), 1e-5)


def test_such_a_fit_is_stored_and_says_what_is_lost(fourier, tmp_path):
    trainer, states = fourier
    fit = trainer.finish(lane(states, 1))
    fit.save(tmp_path)
    loaded = jhomog.load(tmp_path)
    np.testing.assert_equal(loaded.table(X), fit.table(X))
    assert "module's code is not kept" in loaded.summary["notes"][0]
    close(loaded.restarts[0].params["solution"], lane(states, 1).params["solution"], 0)
    again = trainer.init(KEYS[0], start=loaded)
    close((again.params, again.constants), lane((states.params, states.constants), 1), 1e-12)


def test_a_batch_of_readings(fourier):
    """Halving the readings doubles A, so each fit must have used its own."""
    trainer, _ = fourier
    batch = np.stack([rod(draw=1).experiments[0].readings, rod(0.05, draw=2).experiments[0].readings / 2])
    states = jax.jit(jax.vmap(lambda readings: trainer.train(trainer.init(KEYS[0]), readings=readings)))(batch)
    fits = trainer.finish_many(states)
    assert error(fits[0].coefficient(X), 1 + X) < 0.03
    assert error(fits[1].coefficient(X), 2 + 2 * X) < 0.08
    assert [fit.noise[0] for fit in fits] == pytest.approx([6e-4, 1.5e-3], rel=0.2)
    np.testing.assert_array_equal(trainer.finish(lane(states, 1)).coefficient_band(X), fits[1].coefficient_band(X))
    with pytest.raises(jhomog.InputError, match="finish_many"):
        trainer.finish(states)
    sweep = lane(states, np.array([[0, 0], [1, 1], [0, 0]]))  # Three data sets, of which two are equal.
    assert [fit.noise for fit in trainer.finish_many(sweep)] == [fits[k].noise for k in (0, 1, 0)]
    assert len(trainer.finish_many(lane(states, np.array([[0, 1]] * 3)))) == 2  # Here the restarts come first.


def two_experiments():
    """With A = 1 + x. One has an unknown end and a flux, and the other an unknown offset and uneven noise."""
    x = np.linspace(0.02, 0.98, 30)
    return Problem(
        (0, 1),
        [
            Experiment(x, 10 + 2 * np.log1p(x), boundary={"x_min": "unknown", "x_max": {"flux": 2}}),
            Experiment(x[::2], rod_solution(x[::2]) + 3, source=1, offset="unknown", noise=1e-3 * (1 + x[::2])),
        ],
    )


@pytest.mark.parametrize(
    "recipe",
    [
        recipes.paper(**SMALL | {"depth": 1}, epochs=10, batch_size=16, cycles=1, lbfgs_steps=3),
        recipes.Recipe([recipes.repeat([recipes.gauss_newton(2)], 2)], **SMALL),
    ],
    ids=["paper", "gauss_newton"],
)
def test_traced_training_equals_the_hosts(recipe):
    problem = two_experiments()
    readings = [each.readings + 1e-3 * np.cos(40 * each.points) for each in problem.experiments]
    trainer = jhomog.trainer(problem, recipe)
    on_host = trainer.train(trainer.init(KEYS[1]), readings)
    with enable_x64(True):
        train = jax.vmap(lambda key, readings: trainer.train(trainer.init(key), readings), (0, None))
        traced = jax.device_get(lane(jax.jit(train)(KEYS, readings), 1))
    close(traced, on_host, 1e-6)
    assert on_host.loss == on_host.history.losses[-1] < on_host.history.losses[0]


def test_a_traced_stage_leaves_only_its_innermost_repeat():
    """Each stage appends its digit to a number. The stage 1 ends its `repeat` once that number has passed 100."""

    def appended(digit, lane, report):
        number = 10 * lane.state.rate_share + digit
        return Lane(lane.state.replace(rate_share=number), lane.guide, finished=(digit == 1) & (number > 100))

    class Digit(Stage):
        label, weighs = "digit", True

        def __init__(self, digit):
            self.digit = digit

        def turns(self, setup, readings):
            return [Turn(appended, (), self.digit)]

    inner = recipes.repeat([Digit(1), Digit(2)], 5)
    trainer = jhomog.trainer(rod(), recipes.Recipe([recipes.repeat([inner, Digit(3)], 2), Digit(4)]))
    assert jax.jit(trainer.train)(trainer.init(0).replace(rate_share=0.0)).rate_share == 1213134


def test_a_gradient_goes_through_own_stages():
    """Each step multiplies by the sum of the readings, so three steps give its cube."""
    stage = recipes.stage(lambda state, _: state.replace(rate_share=state.rate_share * state.readings[0].sum()))
    trainer = jhomog.trainer(rod(count=5), recipes.Recipe([recipes.repeat([stage], 3)]))
    slope = jax.jit(jax.grad(lambda readings: trainer.train(trainer.init(0), readings).rate_share))(np.full(5, 0.4))
    np.testing.assert_allclose(slope, 3 * 2.0**2, rtol=1e-5)


def test_a_sweep_over_the_learning_rate():
    def trained(rate):
        stage = recipes.adam(2, 32, optimizer=optax.sgd(rate), weights=(1, 1))
        trainer = jhomog.trainer(rod(), recipes.Recipe([stage], depth=1, width=2, coefficient_depth=1))
        return trainer.train(trainer.init(0)).loss

    still, moved = jax.jit(jax.vmap(trained))(np.array([0.0, 1e-3]))
    assert moved < still


def test_fit_is_init_train_and_finish(rod_fit):
    trainer = jhomog.trainer(rod())
    states = [trainer.init(key) for key in jax.random.split(jax.random.key(0), 4)]
    fit = trainer.finish(trainer.train(jax.tree.map(lambda *leaves: np.stack(leaves), *states)))
    np.testing.assert_array_equal(fit.coefficient(X), rod_fit.coefficient(X))
    np.testing.assert_allclose(fit.coefficient_band(X), rod_fit.coefficient_band(X), rtol=2e-3)


def test_states_trained_apart_are_ranked_alike():
    """A poor state that claims a low objective, as it would under a large noise estimate, must not win."""
    trainer = jhomog.trainer(rod())
    good = trainer.train(trainer.init(0))
    poor = good.replace(params=trainer.init(1).params, objective=good.objective / 2)
    assert trainer.finish([poor, good]).best == 1


def test_a_host_stage_says_so_when_traced():
    trainer = jhomog.trainer(rod(), recipes.Recipe([recipes.gauss_newton(), recipes.stage(min, host=True)]))
    state = trainer.init(0)
    for call in (lambda key: trainer.train(trainer.init(key)), lambda _: trainer.train(state)):
        with pytest.raises(jhomog.InputError, match="'min' needs the host"):
            jax.jit(call)(0)
    with pytest.raises(jhomog.InputError, match="JAX is tracing"):
        jax.jit(trainer.finish)(state)


def test_the_public_functions_are_the_ones_that_train():
    wanted = [jhomog.loss, jhomog.hard_constraint, jhomog.ntk_weights, jhomog.residual, jhomog.Network.__call__]
    trainer, called = jhomog.trainer(rod(), recipes.paper(depth=1, width=7, epochs=1)), set()
    sys.setprofile(lambda frame, *_: called.add(frame.f_code.co_qualname))
    try:
        jax.eval_shape(trainer.train, trainer.init(0))
    finally:
        sys.setprofile(None)
    assert {function.__qualname__ for function in wanted} <= called


def test_losses_are_the_public_loss_of_the_fields():
    """Up to the units: u in variations, and the residual in those of the scaled equation."""
    problem = rod(boundary="x")
    trainer = jhomog.trainer(problem, recipes.Recipe([recipes.adam(1)], **SMALL, scatter=False))
    points, readings = problem.experiments[0].points, problem.experiments[0].readings

    @jax.jit
    def ratios(key):
        state = trainer.init(key)
        fields, losses = trainer.fields(state), trainer.losses(state)
        plain = jhomog.loss(*fields[:2], 1.0, np.arange(1, 51) / 51, points, readings, np.eye(2))
        return plain / jnp.array([losses["residual"], losses["misfit"]])

    np.testing.assert_allclose(ratios(0), ratios(1), rtol=1e-4)
    assert ratios(0)[1] == pytest.approx(np.var(readings), rel=1e-4)


@QUIET
def test_an_extra_term_fixes_a_scale_that_the_readings_leave_free():
    x = np.linspace(0.02, 0.98, 30)
    problem = Problem((0, 1), Experiment(x, np.log2(1 + x), boundary="x"))
    terms = {"core": lambda fields: (fields.coefficient(0.5) - 4.5) ** 2}
    stages = [recipes.adam(4000, rate=optax.cosine_decay_schedule(2e-2, 4000), weights=(1, 1000))]
    fit = jhomog.fit(problem, recipe=recipes.Recipe(stages, **SMALL, terms=terms), restarts=1)
    assert error(fit.coefficient(X), 3 * (1 + X)) < 0.02
    assert "extra terms core" in fit.summary["notes"][0]


@QUIET
def test_own_stages():
    def descend(state, trainer):
        loss, slope = jax.value_and_grad(lambda params: trainer.loss(state.replace(params=params)))(state.params)
        return state.replace(params=jax.tree.map(lambda p, s: p - 1e-3 * s, state.params, slope)).record(loss)

    def look(state, trainer):
        seen.append(jax.vmap(trainer.loss)(state))
        return state

    seen, own = [], recipes.repeat([recipes.stage(descend)], 5)
    fit = jhomog.fit(rod(), recipe=recipes.Recipe([own, recipes.stage(look, host=True)], **SMALL), restarts=2)
    assert [restart.objective for restart in fit.restarts] == pytest.approx(seen[0])
    assert np.all(np.diff(fit.restarts[0].history) < 0)
    trainer = jhomog.trainer(rod(), recipes.Recipe([own], **SMALL))
    traced = jax.jit(trainer.train)(trainer.init(jax.random.split(jax.random.key(0), 2)[0]))
    np.testing.assert_allclose(jax.device_get(traced.history).losses, fit.restarts[0].history, rtol=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {"rate": optax.linear_schedule(1e-2, 1e-3, 40)},
        {"optimizer": optax.chain(optax.add_noise(1e-6, 0.5, key=0), optax.lion(1e-3))},
        {"optimizer": optax.chain(optax.adam(1e-2), optax.contrib.reduce_on_plateau())},
        {"optimizer": optax.multi_transform({0: optax.adam(1e-2)}, {"coefficient": 0, "solution": 0, "nuisance": 0})},
    ],
    ids=["schedule", "with a key", "with the loss", "by network"],
)
def test_optax(options):
    stage = recipes.adam(40, 200, refresh=10, weights=(1, 1), **options)
    trainer = jhomog.trainer(rod(), recipes.Recipe([stage], depth=1, width=4, coefficient_width=2))
    losses = trainer.train(trainer.init(0)).history.losses
    assert len(losses) == 4
    assert np.all(np.diff(losses) < 0)


def test_an_nnx_module_and_the_default_stages():
    class Line(nnx.Module):
        def __init__(self):
            self.inner, self.outer = (nnx.Linear(*shape, rngs=nnx.Rngs(0)) for shape in ((1, 4), (4, 1)))

        def __call__(self, x):
            return self.outer(jnp.tanh(self.inner(x)))

    fit = jhomog.fit(rod(), recipe=replace(recipes.fast(), coefficient_network=Line()), restarts=1)
    assert (fit.method, fit.summary["settings"]["coefficient_network"]) == ("pinn", "Line")
    assert error(fit.coefficient(X), 1 + X) < 0.015


@QUIET
def test_a_module_sees_only_the_coordinates_that_a_varies_with():
    points = np.random.default_rng(0).uniform(size=(30, 2))
    problem = Problem([(0, 1)] * 2, Experiment(points, points[:, 0], source=1), kind="diagonal", varies_with=["y"])
    networks = {"solution_network": Fourier(), "coefficient_network": Fourier(2)}
    trainer = jhomog.trainer(problem, recipes.Recipe([recipes.adam(1)], **networks, gauss_points=36))
    state = trainer.init(0)
    fit, fields = trainer.finish(state), trainer.fields(state)
    np.testing.assert_allclose(fit.coefficient(points), jax.vmap(fields.coefficient)(points * [0, 1]), rtol=1e-5)
    np.testing.assert_allclose(fit.solution(points), jax.vmap(fields.solution)(points), atol=1e-5)


@pytest.mark.parametrize("method", ["pinn", "fem"])
def test_a_warm_start_has_the_fits_fields(method):
    """The networks' own weights are copied, unknown values too. The mesh engine has none, so they are fitted."""
    fit, trainer = jhomog.fit(two_experiments(), method=method, restarts=1), jhomog.trainer(two_experiments())
    fields = trainer.fields(jax.jit(lambda key: trainer.init(key, start=fit))(KEYS[0]))
    tolerance = 1e-5 if method == "pinn" else 3e-3
    assert error(jax.vmap(fields.coefficient)(X), fit.coefficient(X)) < tolerance
    for k in (0, 1):
        assert error(jax.vmap(lambda x, k=k: fields.solution(x, k))(X), fit.solution(X, k)) < tolerance


def test_fit_goes_on_from_a_fit_or_a_state(rod_fit):
    trainer = jhomog.trainer(rod())
    for start in (rod_fit, trainer.train(trainer.init(0))):
        again = jhomog.fit(
            rod(), recipe=recipes.Recipe([recipes.stage(lambda state, _: state, host=True)]), start=start
        )
        assert error(again.coefficient(X), rod_fit.coefficient(X)) < 2e-3
    with pytest.raises(jhomog.InputError, match="must match"):
        jhomog.fit(two_experiments(), start=rod_fit)
    with pytest.raises(jhomog.InputError, match="do not fit this trainer"):
        jhomog.fit(rod(), recipe=recipes.fast(width=5), start=trainer.init(0))


def test_progress_is_called():
    events = []
    fits = jhomog.fit_many([rod(), rod(wells=[{"at": [0.5], "rate": 1e-9}])], progress=events.append)
    own = [event for event in events if event.problem == 0]
    assert [event.share for event in own] == sorted(event.share for event in own)
    assert {event.stage for event in own} == {"compiling", "Gauss-Newton", "choose_prior", "settle", "bands"}
    assert own[-2].loss.tolist() == [restart.history[-1] for restart in fits[0].restarts]
    assert "mesh fit" in {event.stage for event in events if event.problem == 1}

    trainer, events = jhomog.trainer(rod(), recipes.Recipe([recipes.adam(4, 200, refresh=2)], depth=1, width=4)), []
    state = jax.jit(lambda key: trainer.train(trainer.init(key), progress=events.append))(0)
    jax.effects_barrier()
    assert [event.share for event in events] == [0.5, 1]
    assert events[-1].loss == state.loss
