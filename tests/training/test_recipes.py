import pickle
from dataclasses import replace

import jax
import numpy as np
import optax
import pytest
from conftest import SMALL, error, rod

import jhomog
from jhomog import recipes
from jhomog.pinn.training import Training

X = np.linspace(0, 1, 41)
ROLES = ("coefficient", "solution")


@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_paper_recipe(precision):
    recipe = recipes.paper(**SMALL, epochs=1500, batch_size=32, rate=3e-3, lbfgs_steps=300)
    fit = jhomog.fit(rod(noise=0), recipe=recipe, restarts=2, precision=precision)
    assert error(fit.coefficient(X), 1 + X) < 0.02
    assert fit.summary["settings"]["precision"] == precision
    assert all(np.all(np.diff(restart.history[-20:]) <= 0) for restart in fit.restarts)  # L-BFGS keeps its best.
    lower, upper = fit.coefficient_band(X)
    assert np.all((lower < 1 + X) & (upper > 1 + X))


def trained(stages, **options):
    trainer = jhomog.trainer(rod(), recipes.Recipe(stages, **SMALL, scatter=False, **options))
    return trainer.init(0), trainer.train(trainer.init(0))


def test_the_rate_decays_on_a_plateau():
    _, state = trained([recipes.adam(30, 32, rate=1e-12, refresh=1)])
    assert state.rate_share == 0.25
    assert np.sum(1 / state.loss_weights) == pytest.approx(1)


def test_new_weights_do_not_pass_for_a_plateau():
    """The weights double with every block, so their weighted sum rises although training gains."""
    trainer = jhomog.trainer(
        rod(), recipes.Recipe([recipes.adam(30, 32, rate=1e-4, refresh=1)], depth=1, width=4), precision="float32"
    )
    optimizer, schedule, pieces = trainer.setup.recipe.stages[0].plan(trainer.setup, None)
    carry, advance = optimizer.begin(schedule, trainer.init(0)), jax.jit(optimizer.advance)
    for piece in range(pieces):
        carry = advance(schedule._replace(weights=np.full(2, 2.0**piece)), piece, *carry)
    assert np.all(np.diff(jax.device_get(carry[0].history).losses) > 0)
    assert carry[0].rate_share == 1


def test_hold_keeps_the_coefficient():
    for hold, moves in ((30, False), (29, True)):
        first, last = trained([recipes.adam(30, 32, refresh=1, hold=hold)])
        kernels = [[state.params[role]["Dense_0"]["kernel"] for state in (first, last)] for role in ROLES]
        assert [np.any(before != after) for before, after in kernels] == [moves, True]


def test_the_papers_own_form_of_a(tmp_path):
    recipe = recipes.paper(**SMALL, epochs=3000, batch_size=32, rate=3e-3, cycles=1, coefficient_form="linear")
    recipe = replace(recipe, stages=recipe.stages[:1])
    jhomog.fit(rod(noise=0), recipe=recipe, restarts=1).save(tmp_path)
    fit = jhomog.load(tmp_path)
    assert error(fit.coefficient(X), 1 + X) < 0.02
    network = jhomog.Network(1, 6).bind({"params": fit.restarts[0].params["coefficient"]})
    assert np.ptp(fit.coefficient(X) / (1 + jax.vmap(network)(2 * X[:, None] - 1)[:, 0])) < 1e-5


def test_a_negative_linear_coefficient_warns():
    def sink(state, trainer):
        state.params["coefficient"]["Dense_1"]["bias"] -= 5
        return state

    recipe = recipes.Recipe([recipes.stage(sink, host=True)], **SMALL, coefficient_form="linear")
    with pytest.warns(jhomog.JhomogWarning) as caught:
        jhomog.fit(rod(), recipe=recipe, restarts=1)
    assert any("falls to zero" in str(each.message) for each in caught)


@pytest.mark.filterwarnings("ignore::jhomog.JhomogWarning")
def test_behaviour_does_not_hang_on_the_name():
    short = replace(recipes.fast(), stages=[recipes.gauss_newton(1)])
    assert jhomog.fit(rod(), recipe=short).method == "pinn"
    with pytest.raises(jhomog.InputError, match="Drop one"):
        jhomog.fit(rod(), recipe=short, method="fem")
    assert jhomog.fit(rod(source="x < 0.5"), recipe=replace(recipes.fast(), name="mine")).method == "fem"
    grains = jhomog.synthesize(rod(), "2 + sin(32*pi*x)", sensors=160)
    for name, ripples in (("paper", True), ("fast", False)):
        notes = jhomog.fit(grains, recipe=replace(short, name=name, ripples=ripples)).summary["notes"]
        assert bool(notes) == ripples


def test_recipes_pickle():
    for recipe in (recipes.fast(), recipes.paper()):
        assert pickle.loads(pickle.dumps(recipe)) == recipe
    stage = recipes.adam(3, optimizer=optax.adamw(optax.cosine_decay_schedule(0.1, 9)))
    recipe = pickle.loads(pickle.dumps(recipes.Recipe([stage], terms={"size": lambda fields: 7.0})))
    assert recipe.terms["size"](None) == 7
    optimizer = recipe.stages[0].optimizer
    assert optimizer.update(1.0, optimizer.init(0.0), 0.0)[0] == pytest.approx(-0.1, rel=1e-4)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: recipes.adam(5, rate=0.1, optimizer=optax.sgd(0.1)), "own learning rate"),
        (lambda: recipes.adam(5, optimizer=optax.adamw), "that optax made"),
        (lambda: recipes.gauss_newton(tightness=0), "leave the equation out"),
        (lambda: recipes.adam(5, weights=(1, -1)), "two numbers"),
        (lambda: recipes.Recipe([recipes.adam(5)], solution_network=jhomog.Network), "instance of a Flax module"),
        (lambda: replace(recipes.fast(), terms={"own": lambda fields: 0.0}), "would ignore the extra terms"),
        (lambda: trained([recipes.adam(1)], terms={"own": lambda fields: np.ones(3)}), "one number"),
        (lambda: trained([recipes.adam(1)], coefficient_network=jhomog.Network(1, 3, outputs=2)), r"must give \(1,\)"),
        (lambda: trained([recipes.stage(lambda state, trainer: state.params)]), "must return the state"),
        (lambda: trained([recipes.stage(lambda state, trainer: state.replace(key=0))]), "shape of state.key"),
        (lambda: trained([lambda state: None]), r"recipes.stage\(function\)"),
    ],
)
def test_bad_recipes(make, words):
    with pytest.raises(jhomog.InputError, match=words):
        make()


def test_stages_compose():
    stages = [
        recipes.adam(50, 32),
        recipes.lbfgs(300),
        recipes.gauss_newton(),
        recipes.choose_prior(),
        recipes.gauss_newton(),
        recipes.settle(),
    ]
    fit = jhomog.fit(rod(), recipe=recipes.Recipe(stages, **SMALL), restarts=2)
    assert error(fit.coefficient(X), 1 + X) < 0.015


def spoil(*lanes):
    def stage(state, trainer):
        state.params["solution"]["Dense_0"]["kernel"][list(lanes)] = np.nan
        return state

    return recipes.stage(stage, host=True)


def test_one_diverged_restart_spoils_nothing(tmp_path):
    fast = recipes.fast()
    jhomog.fit(rod(), recipe=replace(fast, stages=[spoil(0), *fast.stages])).save(tmp_path / "fit")
    fit = jhomog.load(tmp_path / "fit")
    assert [restart.status == "diverged" for restart in fit.restarts] == [True, False, False, False]
    assert fit.restarts[0].objective == np.inf
    assert error(fit.coefficient(X), 1 + X) < 0.015


def test_when_all_diverge():
    with pytest.raises(jhomog.ConvergenceError, match="every restart"):
        jhomog.fit(rod(), recipe=recipes.Recipe([spoil(0, 1, 2, 3), *recipes.fast().stages]))


def test_only_the_problem_that_diverged_goes_to_the_mesh(monkeypatch):
    init = Training.init

    def spoiled(self, key):
        state = init(self, key)
        if self.scaled.layout.counts[0] == 30:
            state.params["nuisance"][:] = np.nan
        return state

    monkeypatch.setattr(Training, "init", spoiled)
    fits = jhomog.fit_many([rod(count=30), rod()])
    assert [fit.method for fit in fits] == ["fem", "pinn"]
    assert "diverged" in fits[0].summary["reason"]
