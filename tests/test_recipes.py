from dataclasses import replace

import numpy as np
import pytest
from conftest import error, rod

import jhomog
from jhomog import recipes

X = np.linspace(0, 1, 41)
SMALL = {"depth": 2, "width": 10, "coefficient_depth": 1, "coefficient_width": 6}


@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_paper_recipe(precision):
    recipe = recipes.paper(**SMALL, points=50, epochs=1500, batch_size=32, rate=3e-3, lbfgs_steps=300)
    fit = jhomog.fit(rod(noise=0), recipe=recipe, restarts=2, precision=precision)
    assert error(fit.coefficient(X), 1 + X) < 0.02
    assert fit.summary["settings"]["precision"] == precision
    assert all(np.all(np.diff(restart.history[-20:]) <= 0) for restart in fit.restarts)  # L-BFGS keeps its best.
    lower, upper = fit.coefficient_band(X)
    assert np.all((lower < 1 + X) & (upper > 1 + X))


def test_the_rate_decays_on_a_plateau():
    seen = []

    def watch(runs):
        seen.append(runs[0])
        return runs

    recipe = recipes.Recipe([recipes.adam(30, 32, rate=1e-12, refresh=1), watch], **SMALL, points=50, scatter=False)
    with pytest.warns(jhomog.JhomogWarning):
        jhomog.fit(rod(), recipe=recipe, restarts=2)
    np.testing.assert_array_equal(seen[0].rate_left, 0.25)
    np.testing.assert_allclose(np.sum(1 / seen[0].balance, axis=1), 1)


def test_stages_compose():
    stages = [
        recipes.adam(50, 32),
        recipes.lbfgs(300),
        recipes.gauss_newton(),
        recipes.choose_prior(),
        recipes.gauss_newton(),
        recipes.settle(),
    ]
    fit = jhomog.fit(rod(), recipe=recipes.Recipe(stages, **SMALL, points=50), restarts=2)
    assert error(fit.coefficient(X), 1 + X) < 0.015


def spoil(*lanes):
    def stage(runs):
        for lane in lanes:
            runs[0].weights.solution[lane] = np.nan
        return runs

    return stage


def test_one_diverged_restart_spoils_nothing(tmp_path):
    fast = recipes.fast()
    jhomog.fit(rod(), recipe=replace(fast, stages=[spoil(0), *fast.stages])).save(tmp_path / "fit")
    fit = jhomog.load(tmp_path / "fit")
    assert [restart.status == "diverged" for restart in fit.restarts] == [True, False, False, False]
    assert fit.restarts[0].objective == np.inf
    assert error(fit.coefficient(X), 1 + X) < 0.015


def test_when_all_diverge():
    recipe = replace(recipes.fast(), stages=[spoil(0, 1, 2, 3), recipes.gauss_newton()])
    with pytest.raises(jhomog.ConvergenceError, match="every restart"):
        jhomog.fit(rod(), recipe=recipe, method="pinn")
    assert "diverged" in jhomog.fit(rod(), recipe=recipe).summary["reason"]
