import numpy as np
import pytest
from conftest import rod, rod_solution

import jhomog
from jhomog.inference.bands import SolutionError
from jhomog.inference.ripple import without_ripples

X = np.linspace(0.02, 0.98, 25)


@pytest.mark.parametrize(("decay", "solves"), [(1.0, 96), (0.1, 600)])
def test_the_error_of_u_follows_few_directions_only_where_they_suffice(decay, solves):
    random, asked = np.random.default_rng(0), []
    turn = np.linalg.qr(random.normal(size=(600, 600)))[0]
    exact = (random.normal(size=(900, 600)) * np.arange(1, 601) ** -decay) @ turn
    rough = exact[::2] * (1 + 0.03 * random.normal(size=(450, 600)))

    def response(z):
        change = exact if z is None else exact @ z
        asked.append(change.shape[1])
        return change

    found = SolutionError.of(response, lambda z: rough, np.zeros((0, 600)), None)
    assert asked == [solves]
    np.testing.assert_allclose(found.spread, np.linalg.norm(exact, axis=1), rtol=0.02)


@pytest.mark.sweep
def test_bands_cover_the_truth():
    covered, errors, widths = [], [], []
    for fit in jhomog.fit_many([rod(0.03, draw) for draw in range(30)], method="fem"):
        (low, high), (bottom, top) = fit.coefficient_band(X), fit.solution_band(X)
        covered.append([(low < 1 + X) & (high > 1 + X), (bottom < rod_solution(X)) & (rod_solution(X) < top)])
        errors.append(np.log(fit.coefficient(X) / (1 + X)))
        widths.append(np.log(high / low) / 2)
    assert np.all(np.mean(covered, axis=(0, 2)) > 0.9)
    # The factor 2 would be exact, but faint grains cannot be ruled out.
    assert np.linalg.norm(widths) < 4 * np.linalg.norm(errors)


def test_engines_give_the_same_bands(rod_fit):
    mesh = jhomog.fit(rod(), method="fem")
    for band in ("coefficient_band", "solution_band"):
        np.testing.assert_allclose(*(np.ptp(getattr(fit, band)(X), axis=0) for fit in (rod_fit, mesh)), rtol=0.15)


def test_samples_fill_the_bands_and_solve_the_equation(rod_fit):
    coefficients, solutions = rod_fit.sample(X, 4000, seed=1)
    for draws, (lower, upper) in ((coefficients, rod_fit.coefficient_band(X)), (solutions, rod_fit.solution_band(X))):
        np.testing.assert_allclose(np.mean((lower < draws) & (draws < upper), axis=0), 0.95, atol=0.02)
    cells = (np.arange(500) + 0.5) / 500
    solved = jhomog.solve(rod(), rod_fit.sample(cells, 3)[0][2], resolution=500)(X)
    change = rod_fit.sample(X, 3)[1][2] - rod_fit.solution(X)
    np.testing.assert_allclose(solved - rod_fit.solution(X), change, atol=0.1 * np.abs(change).max())


def test_a_prediction_carries_the_band(rod_fit):
    np.testing.assert_allclose(jhomog.solve(rod(), rod_fit).band(X), rod_fit.solution_band(X), atol=5e-6)
    with pytest.raises(jhomog.InputError, match="only a solution for a Fit"):
        jhomog.solve(rod(), 1.0, resolution=50).band(X)


@pytest.mark.parametrize("noise", [0, 0.002])
@pytest.mark.parametrize(
    ("medium", "ripples"),
    [
        ("1 + 5*(sin(70*x) > 0)", True),
        ("where(x < 0.4, 1, 10)", False),
        ("exp(sin(19*x))", False),
        ("1 + 2*exp(-((x - 0.3)/0.03)^2)", False),
    ],
)
def test_only_a_separate_scale_counts_as_a_ripple(medium, ripples, noise):
    problem = jhomog.synthesize(rod(), medium, sensors=160, noise=noise, resolution=2000)
    assert bool(without_ripples(problem).notes) == ripples


def test_a_source_that_oscillates_is_no_ripple():
    problem = jhomog.synthesize(rod(source="1 + 50*sin(20*pi*x)"), 2, sensors=200, noise=0.001, resolution=2000)
    np.testing.assert_allclose(jhomog.fit(problem, method="fem").coefficient(X), 2, rtol=0.01)
