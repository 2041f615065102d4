"""A flow, a factor on A and a function of the user's, against manufactured solutions and closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest
from conftest import COARSE, error, jacobian_gap
from scipy import integrate, special

import jhomog
from jhomog import Experiment, InputError, Problem

SQUARE = [(0, 1), (0, 1)]
X = np.arange(1, 41) / 41


def noisy(exact, share=0.002):
    return exact + share * exact.std() * np.random.default_rng(0).normal(size=exact.shape)


def holds(band, truth):
    return band["lo"] < truth < band["hi"]


@COARSE
@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("term", ["advection", "factor"])
def test_the_mesh_converges_at_the_rate_of_its_elements(term, degree):
    """u = sin(pi x) sin(pi y) with A = 2, under the flow (3, -1) or the factor 1 + u / 2."""
    u, u_x, u_y = "sin(pi*x)*sin(pi*y)", "pi*cos(pi*x)*sin(pi*y)", "pi*sin(pi*x)*cos(pi*y)"
    if term == "advection":
        problem = Problem(SQUARE, Experiment(source=f"4*pi**2*{u} + 3*{u_x} - {u_y}", advection=[3, -1]))
    else:
        source = f"4*pi**2*{u}*(1 + {u}/2) - ({u_x})**2 - ({u_y})**2"
        problem = Problem(SQUARE, Experiment(source=source), factor="1 + u/2")
    points = np.random.default_rng(0).random((4000, 2))
    truth = np.sin(np.pi * points).prod(axis=1)
    coarse, fine = (error(jhomog.solve(problem, 2, resolution=n, degree=degree)(points), truth) for n in (12, 24))
    assert np.log2(coarse / fine) == pytest.approx(degree + 1, abs=0.15)


@pytest.mark.parametrize("flow", [-8, 2, 20])
def test_a_front_is_carried_along_as_ogata_and_banks_found(flow):
    experiment = Experiment(boundary={"x_min": {"value": 1}, "x_max": {"value": 0}}, advection=flow)
    x, t = (each.ravel() for each in np.meshgrid(np.linspace(0.05, 1, 20), np.linspace(0.005, 0.05, 10)))
    u = jhomog.solve(Problem((0, 5), experiment, storage=1), 1, times=np.unique(t))
    ahead, behind = ((x + sign * flow * t) / (2 * np.sqrt(t)) for sign in (-1, 1))
    truth = (special.erfc(ahead) + np.exp(flow * x) * special.erfc(behind)) / 2
    assert np.abs(u(x, t) - truth).max() < 3e-3


def test_a_front_that_is_too_sharp_raises_a_warning():
    experiment = Experiment(boundary={"x_min": {"value": 1}, "x_max": {"value": 0}}, advection=100)
    with pytest.warns(jhomog.JhomogWarning, match="under_resolved: The flow has a Péclet number of 100"):
        jhomog.solve(Problem((0, 5), experiment, storage=1), 1, times=[0.005, 0.01])


def test_the_flows_balance_under_advection():
    problem = Problem((0, 1), Experiment(boundary={"x_min": {"value": 1}, "x_max": {"value": 0}}, advection=2))
    flows = {name: each["value"] for name, each in jhomog.solve(problem, 1).flows.items()}
    truth = {"x_min": 2 / np.expm1(2), "x_max": -2 * np.exp(2) / np.expm1(2), "advection": 2}
    assert flows == pytest.approx(truth, rel=1e-5)


@pytest.mark.parametrize("storage", [None, "unknown"])
@pytest.mark.parametrize("term", ["advection", "factor"])
def test_the_jacobian_agrees_with_differences(term, storage):
    points = np.random.default_rng(0).uniform(0.1, 0.9, (12, 2))
    times = storage and np.linspace(0.02, 0.2, 5)
    boundary = {"x_min": {"value": "unknown"}, "x_max": {"value": 0}, "default": {"flux": 0.3}}
    readings = np.sin(np.arange(60 if storage else 12)).reshape(-1, 12).squeeze()
    flow = ["unknown", "1 + x"] if term == "advection" else None
    experiment = Experiment(points, readings, source=2, boundary=boundary, times=times, advection=flow)
    factor = {"factor": "exp(slope * u)", "parameters": {"slope": 0.5}} if term == "factor" else {}
    assert jacobian_gap(Problem(SQUARE, experiment, kind="full", storage=storage, **factor)) < 1e-5


def test_an_unknown_flow_is_fitted_from_a_daily_wave():
    """Stallman's solution for heat that is carried into a streambed."""
    conductivity, storage, flow, frequency = 1.8, 3e6, 15.0, 2 * np.pi / 86400
    rate = (flow - np.sqrt(flow**2 + 4j * frequency * storage * conductivity)) / (2 * conductivity)

    def wave(x, t):
        return 12 + 4 * np.real(np.exp(rate * x + 1j * frequency * t))

    x, t = np.array([0.05, 0.1, 0.2]), np.linspace(0, 2 * 86400, 97)
    experiment = Experiment(x, noisy(wave(x, t[:, None])), times=t, boundary=wave, initial=lambda x: wave(x, 0))
    form = {"varies_with": [], "storage": storage}
    with pytest.warns(jhomog.JhomogWarning) as raised:
        jhomog.fit(Problem((0, 0.3), experiment, **form))
    assert 'advection = "unknown"' in str(raised[0].message)
    fit = jhomog.fit(Problem((0, 0.3), Experiment(**vars(experiment) | {"advection": "unknown"}), **form))
    assert fit.coefficient(0.1) == pytest.approx(conductivity, rel=2e-3)
    assert fit.parameters["advection"]["value"] == pytest.approx(flow, rel=2e-3)


def test_an_unconfined_aquifer_follows_jacobs_correction():
    r, t = np.array([2.0, 5.0, 12.0]), np.geomspace(100, 1e5, 30)
    theis = 0.004 / (4 * np.pi * 8e-4) * special.exp1(r**2 * 0.1 / (4 * 8e-4 * t[:, None]))
    experiment = Experiment(r, noisy(8 - np.sqrt(64 - 16 * theis)), times=t, wells=[{"at": [0], "rate": 0.004}])
    domain, form = {"r": (0, 100), "open": True}, {"varies_with": [], "storage": "unknown"}
    with pytest.warns(jhomog.JhomogWarning, match="missing_term.*depends on u.*factor ="):
        jhomog.fit(Problem(domain, experiment, **form))
    fit = jhomog.fit(Problem(domain, experiment, **form, factor="1 - u / 8"))
    assert fit.coefficient(1.0) == pytest.approx(8e-4, rel=3e-3) and holds(fit.parameters["storage"], 0.1)
    with pytest.warns(jhomog.JhomogWarning, match="no_solution: The factor falls to zero"):  # The well runs dry.
        jhomog.solve(Problem(domain, experiment, storage=0.1), fit)


def slab(flux, x):
    """u under A = 0.1 (1 + 0.004 u), with this inflow at x = 0 and u = 20 at x = 0.1."""
    potential = 20 + 0.002 * 20**2 + flux * (0.1 - x) / 0.1
    return (np.sqrt(1 + 0.008 * potential) - 1) / 0.004


def heated_slab(flux, x=None):
    boundary = {"x_min": {"flux": flux}, "x_max": {"value": 20}}
    return Experiment(x, None if x is None else noisy(slab(flux, x)), boundary=boundary)


def test_a_prediction_takes_the_fits_factor_and_its_uncertainty(tmp_path):
    experiments = [heated_slab(flux, 0.1 * X[::3]) for flux in (800, 400)]
    problem = Problem((0, 0.1), experiments, factor="1 + slope * u", parameters={"slope": 0.001})
    jhomog.fit(problem, method="fem").save(tmp_path)
    fit = jhomog.load(tmp_path)
    assert holds(fit.parameters["slope"], 0.004) and "1 + slope * u" in repr(fit)
    lower, upper = jhomog.solve(Problem((0, 0.1), heated_slab(200)), fit).band(0.0)
    assert lower < slab(200, 0) < upper < 1.02 * lower


def test_a_cubic_reaction_is_one_lambda():
    def rates(x, state):
        return np.array([state[1] / (1 + x), 30 * state[0] ** 3 - 20])

    grid = np.linspace(0, 1, 200)
    exact = integrate.solve_bvp(rates, lambda a, b: np.array([a[0], b[0]]), grid, np.zeros((2, 200)), tol=1e-9).sol
    experiment = Experiment(X, noisy(exact(X)[0], 0.001), source=20, term=lambda x, u, slope: -30 * u**3)
    fit = jhomog.fit(Problem((0, 1), experiment))
    lower, upper = fit.coefficient_band(X)
    assert error(fit.coefficient(X), 1 + X) < 0.01 and np.mean((lower < 1 + X) & (upper > 1 + X)) > 0.8
    assert fit.method == "pinn" and error(fit.solution(X), exact(X)[0]) < 1e-3


def test_the_networks_take_a_factor_beside_a_flow_and_a_robin_face():
    """u = 1 - x^2 / 2 with A = 2, m = 1 + u / 2 and b = 1.5."""
    boundary = {"x_min": {"value": 1}, "x_max": {"robin": {"h": 5, "ambient": 0}}}
    readings = noisy(1 - X**2 / 2, 0.001)
    experiment = Experiment(X, readings, source="3 - 1.5*x**2 - 1.5*x", boundary=boundary, advection="unknown")
    problem = Problem((0, 1), experiment, varies_with=[], factor="1 + slope * u", parameters={"slope": 0.3})
    fit = jhomog.fit(problem)
    lower, upper = fit.coefficient_band(0.5)
    assert lower < 2 < upper < 1.2 * lower
    assert holds(fit.parameters["slope"], 0.5) and holds(fit.parameters["advection"], 1.5)
    with pytest.raises(InputError, match="cannot take a `factor` beside an exchange, a Robin face or advection"):
        jhomog.fit(problem, method="fem")


@pytest.mark.parametrize(
    ("experiment", "form", "complaint"),
    [
        ({"advection": 1}, {}, "advection: give a list .* for each of x, y"),
        ({"advection": [1, "1 / (x - x)"]}, {}, "advection.*not finite"),
        ({"advection": [1, 0], "boundary": {"default": {"flux": 0}}}, {}, "fluxes alone"),
        ({"term": "u**3"}, {}, "term: it is a str, and no function"),
        ({"term": lambda x, u: u}, {}, "term: the function failed"),
        ({"term": lambda x, u, slope: slope}, {}, "term: the function failed"),
        ({"term": lambda x, u, slope: np.sin(u)}, {}, "Write it with jax.numpy"),
        ({"term": lambda x, u, slope: jnp.sqrt(u)}, {}, "not finite at u = 0"),
        ({"term": lambda x, u, slope: u, "times": [1]}, {"storage": 1}, "only be solved in a steady state"),
        ({}, {"factor": "2"}, "factor: it does not depend on u"),
        ({}, {"factor": "1 + x * u"}, "factor: .*x"),
        ({}, {"factor": lambda u: u}, "factor: give a formula in u"),
    ],
)
def test_a_term_that_cannot_be_used_is_refused(experiment, form, complaint):
    with pytest.raises(InputError, match=complaint):
        Problem(SQUARE, Experiment(**experiment), **form)


def test_the_mesh_refuses_by_name_what_it_cannot_solve():
    with pytest.raises(InputError, match="cannot take a `term`"):
        jhomog.solve(Problem((0, 1), Experiment(source=1, term=lambda x, u, slope: -(u**3))), 1)
    with pytest.raises(InputError, match="the factor must be above 0"):
        jhomog.solve(Problem((0, 1), Experiment(source=1, boundary=2), factor="1 - u"), 1)
