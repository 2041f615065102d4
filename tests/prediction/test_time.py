"""Forward solves in time, against closed forms."""

import jax
import numpy as np
import pytest
from conftest import RADIAL, theis
from scipy import integrate

import jhomog
from jhomog import Experiment, InputError, Problem
from jhomog.numerics.laplace import Inversion

PLANE = {"x": [-100, 100], "y": [-100, 100], "open": True}
SEALED = {"default": {"flux": 0}}


def pumped(domain, rate=788, **keys):
    """The problem, and the direction of its sensors."""
    along = np.array([1.0] if "r" in domain else [0.6, 0.8])
    return Problem(domain, Experiment(wells=[{"at": 0 * along, "rate": rate}], **keys), storage=2e-4), along


@pytest.mark.parametrize("domain", [RADIAL, PLANE], ids=["r", "plane"])
def test_theis(domain):
    (problem, along), t = pumped(domain), np.geomspace(1e-5, 1 if "r" in domain else 0.01, 41)
    u = jhomog.solve(problem, 460, times=t)
    for r in (3, 30, 90):
        late = t[r**2 * 2e-4 / (4 * 460 * t) < 3]
        assert u(r * along, late) == pytest.approx(theis(r, late), rel=2e-3)


@pytest.mark.parametrize("domain", [RADIAL, PLANE], ids=["r", "plane"])
def test_hantush(domain):
    (problem, along), t = pumped(domain, exchange={"h": 1 / 50, "ambient": 0}), np.geomspace(1e-3, 0.1, 12)
    leakage = 30**2 / (4 * 460 * 50)
    exact = [integrate.quad(lambda y: np.exp(-y - leakage / y) / y, u, 50, limit=200)[0] for u in 0.045 / 460 / t]
    assert jhomog.solve(problem, 460, times=t)(30 * along, t) == pytest.approx(
        788 / (4 * np.pi * 460) * np.array(exact), rel=2e-3
    )


@pytest.mark.parametrize("rate", ["788 * (t < 0.5) + 200 * (t > 0.7) * (t < 0.7001)", lambda t: 788 * (t < 0.5)])
def test_steps_and_recovery_superpose(rate):
    t = np.linspace(0.01, 1, 100) + 1e-3
    exact = theis(30, t) - theis(30, t - 0.5)
    if isinstance(rate, str):
        exact += theis(30, t - 0.7, rate=200) - theis(30, t - 0.7001, rate=200)
    assert jhomog.solve(pumped(RADIAL, rate)[0], 460, times=t)(30, t) == pytest.approx(exact, rel=2e-4)


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_a_slabs_series(dimension):
    """It starts at 21, and one face is at 100 from then on."""
    problem = Problem([(0, 0.1)] * dimension, Experiment(initial=21, boundary={"x_min": 100} | SEALED), storage=2e6)
    t, modes = np.array([100.0, 1000, 5000, 20_000]), (np.arange(500)[:, None] + 0.5) * np.pi
    u = jhomog.solve(problem, 1.5, times=t, **({"resolution": [12, 1, 1], "degree": 2} if dimension == 3 else {}))
    for x in (0.005, 0.02, 0.1):
        exact = 100 - 79 * np.sum(2 / modes * np.sin(modes * x / 0.1) * np.exp(-(modes**2) * 7.5e-5 * t), axis=0)
        assert u([x] * dimension, t) == pytest.approx(exact, rel=2e-3)
    assert u([0.05] * dimension, 0) == pytest.approx(21)
    flux = 2 * 79 * 1.5 / 0.1 * np.sum(np.exp(-(modes**2) * 1.5))
    assert u.flows["x_min"]["value"] == pytest.approx(flux * 0.1 ** (dimension - 1), rel=2e-3)


def _wave(x, t):
    """Angstrom's, with a period of 2 pi."""
    return np.exp(-x / 2**0.5) * np.sin(t - x / 2**0.5)


def test_a_wave_holds_over_fifty_periods():
    faces = {"x_min": {"flux": "sin(t + pi/4)"}, "x_max": _wave}
    problem = Problem((0, 3), Experiment(initial=lambda x: _wave(x, 0), boundary=faces), storage=1)
    t = np.linspace(0, 100 * np.pi, 777)
    assert jhomog.solve(problem, 1, times=t)(1.0, t) == pytest.approx(_wave(1.0, t), abs=2e-4)


def test_a_measured_series_is_followed_to_second_order():
    errors, t = [], np.linspace(0.2, 6, 30)
    for count in (20, 40, 80):
        knots = np.linspace(0, 6, count + 1)
        faces = {
            name: {"value": {"times": knots, "values": _wave(x, knots)}} for name, x in (("x_min", 0), ("x_max", 3))
        }
        problem = Problem((0, 3), Experiment(initial=lambda x: _wave(x, 0), boundary=faces), storage=1)
        errors.append(np.abs(jhomog.solve(problem, 1, times=t)(1.0, t) - _wave(1.0, t)).max())
    assert np.log2(np.divide(errors[:-1], errors[1:])) == pytest.approx(2, abs=0.05)


def test_the_inversion_converges_geometrically():
    times, rates, errors = np.append(0, np.geomspace(1e-3, 1, 60)), np.geomspace(1e-3, 1e7, 333)[:, None], []
    for density in (1.5, 2.5, 3.5):
        inversion = Inversion(1e-3, 1, density)
        found = (1 / (rates + inversion.shifts)) @ inversion.weights(times, np.ones((61, 1)))[:, :, 0].T
        errors.append(np.abs((found.real + np.expm1(-rates * times) / rates) * (rates + 1)).max())
    assert errors[0] < 5e-3 and np.all(np.divide(errors[:-1], errors[1:]) > 25)


def test_a_source_that_moves():
    """u = t sin(x - t) solves u_t - u_xx = (1 + t) sin(x - t) - t cos(x - t)."""
    experiment = Experiment(source="(1 + t) * sin(x - t) - t * cos(x - t)", boundary="t * sin(x - t)")
    x, t = np.linspace(0, 2, 9), np.linspace(0.1, 3, 9)
    assert jhomog.solve(Problem((0, 2), experiment, storage=1), 1, times=t)(x, t) == pytest.approx(
        t * np.sin(x - t), abs=2e-4
    )


@pytest.mark.parametrize(
    "pulse",
    ["abs(t - 333.3) < 0.5", lambda t: 1.0 * (abs(t - 333.3) < 0.5), "exp(-((t - 333.3) / 0.05)^2) / sqrt(pi) / 0.05"],
)
def test_a_short_pulse_is_found(pulse):
    problem = Problem((0, 1), Experiment(boundary={"x_min": {"flux": pulse}} | SEALED), storage=1)
    assert jhomog.solve(problem, 1, times=[1000])(0.5) == pytest.approx(1, rel=1e-3)


def test_times_before_the_first_wanted_one_are_right_or_warn():
    u = jhomog.solve(pumped(RADIAL)[0], 460, times=[10, 100])
    assert u(30, 0.1) == pytest.approx(theis(30, 0.1), rel=1e-3)
    with pytest.warns(jhomog.JhomogWarning, match="under_resolved: t = 0.001 is so soon"):
        u(30, 0.001)


def test_a_steady_start():
    """The face x = 1 goes from 1 to 0, so the line x decays as its sine series."""
    problem = Problem((0, 1), Experiment(initial="steady", boundary={"x_min": 0, "x_max": "t <= 0"}), storage=1)
    t, modes = np.array([0, 0.01, 0.1]), np.arange(1, 200)[:, None] * np.pi
    exact = np.sum(-2 * np.cos(modes) / modes * np.sin(0.6 * modes) * np.exp(-(modes**2) * t[1:]), axis=0)
    assert jhomog.solve(problem, 1, times=t)(0.6, t) == pytest.approx([0.6, *exact], rel=1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_a_sealed_body_of_zones_ends_at_the_mean_of_its_heat(seed):
    edge, *storages = np.random.default_rng(seed).uniform(0.2, 0.8, 3) * [1, 10, 1]
    zones = [{"where": f"r < {edge}", "value": 3, "storage": storages[0]}, {"value": 1, "storage": storages[1]}]
    experiment = Experiment(initial=f"50 * (r < {edge})", boundary=SEALED)
    u = jhomog.solve(Problem({"r": [0, 1], "symmetry": "spherical"}, experiment, zones=zones), times=[50])
    heat = np.array([edge**3, 1 - edge**3]) * storages
    assert u([0.1, 0.9]) == pytest.approx(50 * heat[0] / heat.sum(), rel=1e-4)


def test_a_solution_in_time_is_a_jax_function():
    u = jhomog.solve(pumped(RADIAL)[0], 460, times=[0.01, 1])
    assert jax.grad(lambda t: u(30.0, t))(0.3) == pytest.approx(788 / (4 * np.pi * 460 * 0.3), rel=0.02)
    with pytest.raises(InputError, match="t = 2 lies outside the experiment, which runs from 0 to 1"):
        u(30, 2)


@pytest.mark.parametrize(
    ("keys", "storage", "message"),
    [
        ({"source": "t"}, None, "t is the time.*`storage`"),
        ({"initial": 3}, None, "a steady problem has no start"),
        ({"exchange": {"h": "t", "ambient": 0}}, 1, "t is the time. Only sources"),
        ({"points": [0.5, 0.5], "readings": [1, 2], "times": [-1, 1]}, 1, "before the start, the earliest at t = -1"),
        ({"points": [0.5, 0.5], "readings": [1, 2], "times": [0, 1]}, None, "no storage.*`window`"),
        ({"points": [0.5, 0.5], "readings": [1, 2], "source": "t"}, 1, "its readings have no times"),
        ({"times": [1, 2], "window": [5, 6]}, 1, "the window holds none"),
        ({"times": [9], "source": {"times": [0, 1, 2], "values": [1, 2, 3]}}, 1, "is needed from 0 to 9"),
        ({"initial": "steady", "source": 1}, 1, r"nothing changes.*\(t > 0\)"),
        ({}, "x - 0.5", "storage must be above 0"),
    ],
)
def test_a_wrong_course_is_explained(keys, storage, message):
    with pytest.raises(InputError, match=message):
        Problem((0, 1), Experiment(**keys), storage=storage)
