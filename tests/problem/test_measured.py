"""Series that jump, and initial values that were measured."""

import numpy as np
import pytest
from scipy.special import exp1

import jhomog
from jhomog import InputError

SITE, TIMES = {"r": (0, 100), "open": True}, np.array([3500.0, 3600, 3700, 7100, 10_700])


def theis(rates):
    """The drawdown at 15 m, for T = 0.005 and S = 3e-4, if the rate changes by so much at each time."""
    lags = np.maximum(TIMES[:, None] - list(rates), 1e-9)
    return exp1(15**2 * 3e-4 / (4 * 0.005 * lags)) @ list(rates.values()) / (4 * np.pi * 0.005)


def drawdown(problem):
    return jhomog.solve(problem, 0.005, times=TIMES)(15, TIMES)


@pytest.mark.parametrize(
    ("keys", "table"),
    [
        ('column = "Q", steps = true', "t,Q\n0,0.004\n3600,0.008\n7200,0.002"),
        ("column = 2, steps = true, scale = 0.001", "0 4\n3600 8\n7200 2"),
        ("column = 2, steps = true, scale = 0.001, before = 0.004", "t,Q\n7200,2\n3600,8"),
        ('column = "Q"', "t,Q\n0,0.004\n3600,0.004\n3600,0.008\n7200,0.008\n7200,0.002\n11000,0.002"),
        ('column = "Q"', "t,Q\n11000,0.002\n7200,0.002\n7200,0.008\n3600,0.008\n3600,0.004\n0,0.004"),
    ],
)
def test_a_step_test_is_a_sum_of_theis_solutions(tmp_path, keys, table):
    (tmp_path / "rates.csv").write_text(table)
    (tmp_path / "problem.toml").write_text(
        "domain = { r = [0, 100], open = true }\ncoefficient.storage = 3e-4\n[[experiment]]\n"
        f'wells = [{{ at = [0], rate = {{ series = "rates.csv", {keys} }} }}]'
    )
    found = drawdown(jhomog.read_problem(tmp_path / "problem.toml", readings=False))
    assert found == pytest.approx(theis({0: 0.004, 3600: 0.004, 7200: -0.006}), rel=2e-3)


def test_a_pump_that_starts_late():
    rate = {"times": [600], "values": [0.004], "steps": True}
    with pytest.raises(InputError, match="runs from t = 600.*`before`"):
        jhomog.Problem(SITE, jhomog.Experiment(wells=[{"at": [0], "rate": rate}]), storage=3e-4)
    problem = jhomog.Problem(SITE, jhomog.Experiment(wells=[{"at": [0], "rate": rate | {"before": 0}}]), storage=3e-4)
    assert drawdown(problem) == pytest.approx(theis({600: 0.004}), rel=2e-3)


def test_a_steady_start_takes_the_value_before_the_first_row():
    face = {"times": [0, 1], "values": [3, 3], "before": 1}
    experiment = jhomog.Experiment(initial="steady", boundary={"x_min": {"value": face}, "x_max": 0})
    u = jhomog.solve(jhomog.Problem((0, 1), experiment, storage=1), 1, times=[0, 1])
    assert u(0.5, [0, 1]) == pytest.approx([0.5, 1.5], abs=1e-3)


@pytest.mark.parametrize("more", [{"steps": 1}, {"scale": "2"}, {"before": np.nan}, {"step": True}])
def test_a_series_with_a_wrong_option_is_refused(more):
    with pytest.raises(InputError, match=next(iter(more))):
        jhomog.Problem((0, 1), jhomog.Experiment(source={"times": [0, 1], "values": [1, 2], **more}), storage=1)


@pytest.mark.parametrize(("window", "expected"), [("[100, 200]", 5), ("[200, inf]", 7), ("[150, 250]", None)])
@pytest.mark.parametrize(
    ("keys", "table"), [(", steps = true", "0,1\n100,5\n200,7"), ("", "0,1\n100,1\n100,5\n200,5\n200,7\n300,7")]
)
def test_a_steady_window_takes_the_step_that_it_lies_in(tmp_path, keys, table, window, expected):
    (tmp_path / "face.csv").write_text(table)
    (tmp_path / "problem.toml").write_text(
        f'domain.x = [0, 1]\n[[experiment]]\nwindow = {window}\nboundary = {{ series = "face.csv", column = 2{keys} }}'
    )
    if expected:
        assert jhomog.solve(jhomog.read_problem(tmp_path / "problem.toml", readings=False), 1)(0.5) == pytest.approx(
            expected
        )
    elif keys:
        with pytest.raises(InputError, match="jumps inside the window"):
            jhomog.read_problem(tmp_path / "problem.toml", readings=False)


def wave(x, t):
    """A daily wave in a soil whose diffusivity is 5e-7."""
    depth = np.sqrt(2 * 5e-7 * 86_400 / (2 * np.pi))
    return 15 + 5 * np.exp(-x / depth) * np.cos(2 * np.pi * t / 86_400 - x / depth)


@pytest.mark.parametrize("initial", ['"first"', '{ table = "start.csv" }', '"start.csv"'])
def test_a_log_that_begins_far_from_a_steady_state(tmp_path, initial):
    x, t = np.linspace(0, 0.4, 11), np.arange(0, 200_000, 1800)
    table = wave(x, t[:, None]) + np.random.default_rng(0).normal(0, 0.005, (len(t), len(x)))
    names = [f"T{k}" for k in range(len(x))]
    np.savetxt(tmp_path / "soil.csv", np.column_stack([t, table]), header=" ".join(["t", *names]))
    np.savetxt(tmp_path / "start.csv", np.column_stack([x, table[0]]), header="x u")
    sensors = ", ".join(f"{name} = [{place}]" for name, place in zip(names[1:-1], x[1:-1], strict=True))
    (tmp_path / "problem.toml").write_text(
        'domain.x = [0, 0.4]\ncoefficient = { varies_with = [], storage = 1 }\n[[experiment]]\ndata = "soil.csv"\n'
        f"sensors = {{ {sensors} }}\ninitial = {initial}\nwindow = [3000, inf]\n"
        'boundary.x_min.value = { series = "soil.csv", column = "T0" }\n'
        'boundary.x_max.value = { series = "soil.csv", column = 12 }'
    )
    assert jhomog.fit(jhomog.read_problem(tmp_path / "problem.toml")).coefficient(0.1) == pytest.approx(5e-7, rel=0.02)
    forward = jhomog.solve(jhomog.read_problem(tmp_path / "problem.toml", readings=False), 5e-7)
    assert forward(x, 0) == pytest.approx(table[0], abs=0.02)


def test_a_measured_profile_in_2d_decays_as_its_mode_does():
    points = np.random.default_rng(0).uniform(size=(600, 2))
    initial = {"points": points, "values": 1 + np.cos(np.pi * points[:, 0])}
    sealed = jhomog.Experiment(initial=initial, boundary={"default": {"flux": 0}})
    u = jhomog.solve(jhomog.Problem([(0, 1), (0, 1)], sealed, storage=1), 1, times=[0.05], resolution=24)
    assert u([0.1, 0.5], 0.05) == pytest.approx(1 + np.cos(0.1 * np.pi) * np.exp(-0.05 * np.pi**2), rel=2e-3)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"times": [5, 6]}, "the first is at t = 5"),
        ({"offset": "unknown"}, "offset is known"),
        ({"times": None}, "log"),
    ],
)
def test_a_first_row_that_cannot_be_the_start_is_refused(given, message):
    experiment = jhomog.Experiment([0.5, 0.5], [1, 2], **{"times": [0, 1], "initial": "first", **given})
    with pytest.raises(InputError, match=message):
        jhomog.Problem((0, 1), experiment, storage=1)


def test_a_logger_that_is_a_moment_late_counts_in_the_first_row():
    experiment = jhomog.Experiment([0.2, 0.2, 0.8, 0.8], [20, 21, 80, 79], times=[0, 60, 2, 62], initial="first")
    assert jhomog.Problem((0, 1), experiment, storage=1).setups[0].initial(np.array([[0.2], [0.8]])).tolist() == [
        20,
        80,
    ]
