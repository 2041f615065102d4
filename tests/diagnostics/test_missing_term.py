"""The warning for a term or a kind of A that the problem leaves out."""

import warnings

import numpy as np
import pytest

import jhomog
from jhomog import Experiment, Problem

SQUARE = [(0, 1), (0, 1)]
SENSORS = np.random.default_rng(0).uniform(0.02, 0.98, (200, 2))


def messages(problem):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jhomog.JhomogWarning)
        return [each.message for each in jhomog.fit(problem, method="fem").warnings if each.code == "missing_term"]


def misstated(truth, medium, sensors, **form):
    """The readings of one experiment, in a problem that has only its source and its boundary."""
    domain = SQUARE[: sensors.shape[1]]
    readings = jhomog.synthesize(Problem(domain, truth), medium, sensors=sensors, noise=0.002).experiments[0].readings
    return Problem(domain, Experiment(sensors, readings, source=truth.source, boundary=truth.boundary), **form)


@pytest.mark.parametrize(
    ("tensor", "stated", "wanted"),
    [
        ([1.6, 2.5], "scalar", "diagonal"),
        ([[2, 0.5], [0.5, 2]], "scalar", "full"),
        ([[2, 0.5], [0.5, 3]], "diagonal", "full"),
    ],
)
def test_a_laminate_calls_for_a_tensor(tensor, stated, wanted):
    problem = misstated(
        Experiment(source=1),
        lambda x, y: np.array(tensor),
        SENSORS,
        kind=stated,
        varies_with=None if stated == "scalar" else [],
    )
    (message,) = messages(problem)
    assert f'State kind = "{wanted}"' in message


@pytest.mark.parametrize(
    ("term", "key"), [({"advection": [2, -1]}, "advection"), ({"exchange": {"h": 15, "ambient": 0}}, "exchange")]
)
def test_a_flow_and_a_loss_are_told_apart(term, key):
    (message,) = messages(misstated(Experiment(source=1, **term), 2, SENSORS * [0.3, 0.5], varies_with=[]))
    assert f"State {key} = " in message and "about as well" not in message


def test_a_term_that_leaves_a_as_it_is_raises_no_warning():
    """A weak flow skews u, and to first order that leaves the best constant A alone."""
    assert not messages(misstated(Experiment(source=1, advection=0.3), 2, SENSORS[:, :1], varies_with=[]))


def test_a_sound_problem_raises_no_warning():
    assert not messages(misstated(Experiment(source=1), "1 + x * y + sin(3 * x) / 2", SENSORS))


def test_a_term_that_a_varying_a_imitates_exactly_raises_no_warning():
    """Between two values, A = exp(x) gives the same u as a constant A with a flow."""
    boundary = {"x_min": {"flux": 1}, "x_max": {"value": 0}}
    assert not messages(misstated(Experiment(boundary=boundary), "exp(x)", SENSORS[:, :1]))
