"""A new term in one file. docs/extending.md shows the same class."""

from dataclasses import dataclass

import numpy as np
import pytest

import jhomog
from jhomog.problem.terms import Parts, Term


@dataclass(frozen=True, eq=False)
class Decay(Term):
    """A first-order decay, -rate u."""

    rate: object

    def parts(self, points):
        return Parts(loss=self.rate(points))


@pytest.mark.parametrize("method", ["pinn", "fem"])
def test_both_engines_fit_a_new_term_and_its_parameter(method):
    """-2 u'' + 18 u = 1 with u(0) = u(1) = 0."""
    x = np.arange(1, 41) / 41
    readings = (1 - np.cosh(3 * (x - 0.5)) / np.cosh(1.5)) / 18 + 1e-5 * np.random.default_rng(0).normal(size=40)
    experiment = jhomog.Experiment(x, readings, source=1, term=Decay("k", name="decay"))
    fit = jhomog.fit(jhomog.Problem((0, 1), experiment, varies_with=[], parameters={"k": 5}), method=method)
    assert fit.coefficient(0.5) == pytest.approx(2, rel=0.005)
    assert fit.parameters["k"]["lo"] < 18 < fit.parameters["k"]["hi"] < 18.2
    assert fit.summary["experiments"][0]["terms"] == {"decay": "k"}


def test_a_forward_solve_takes_it_and_gives_its_flow():
    flows = jhomog.solve(jhomog.Problem((0, 1), jhomog.Experiment(source=1, term=Decay(18, name="decay"))), 2).flows
    assert flows["decay"]["value"] == pytest.approx(np.tanh(1.5) / 1.5 - 1, rel=1e-6)
