"""Find and subtract the ripple of grains that the sensors resolve, in 1D.

Periodic layers put a ripple on u, at their own period or at its alias on evenly spaced sensors. Left in, a slow ripple
is fitted as a feature of A, which is then the fine-scale coefficient and not its G-limit. So a ripple that is much
faster than the rest of u is found and subtracted first. It is a sum of sinusoids with slowly varying amplitudes, chosen
by the Bayesian information criterion.
"""

from dataclasses import replace

import numpy as np
from numpy.polynomial import legendre

from jhomog import defaults
from jhomog.errors import merged_notes
from jhomog.problem.problem import Problem, with_setups
from jhomog.problem.setup import ExperimentSetup
from jhomog.problem.smoothness import is_smooth

CYCLES = np.arange(defaults.SLOWEST_RIPPLE, defaults.FASTEST_RIPPLE + 6, 0.25)
"""The frequencies that are tried. They go beyond the fastest ripple, so that its flank is not taken for a peak."""


def without_ripples(problem: Problem) -> Problem:
    """The problem with each experiment's ripple marked, and a note for each that was found."""
    if problem.domain.dimension > 1 or problem.smallest_feature == 0 or problem.is_transient:
        return problem
    setups, notes = [], []
    for index, setup in enumerate(problem.setups):
        ripple_filter, period = _ripple(setup)
        setups.append(replace(setup, ripple_filter=ripple_filter))
        note = (
            f"the readings ripple, with period {period:.3g} as the sensors see it. That is taken for the fine scale, "
            "and A* is the average over it"
        )
        notes.append((f"experiment {index}", [note] if period else []))
    result = with_setups(problem, setups)
    result.notes += tuple(merged_notes("experiments", notes))
    return result


def _waves(z: np.ndarray, cycles: np.ndarray) -> np.ndarray:
    """Return a cosine and a sine, each times the envelope's polynomials, as (cycles, point, column)."""
    phase = np.pi * cycles[:, None, None] * z[None, :, None]
    envelope = legendre.legvander(z, defaults.ENVELOPE_TERMS - 1)[None]
    return np.concatenate([np.cos(phase) * envelope, np.sin(phase) * envelope], axis=2)


def _criterion(squares: np.ndarray, parameters: np.ndarray, count: int) -> np.ndarray:
    """Return the Bayesian information criterion. Residuals below 1e-5 of the variation all count as equally good."""
    freedom = np.maximum(count - parameters, 1)
    return count * np.log(np.maximum(squares / freedom, 1e-10)) + parameters * np.log(count)


def _ripple(setup: ExperimentSetup) -> tuple[tuple[np.ndarray, np.ndarray] | None, float]:
    x = setup.points[:, 0]
    distinct = len(np.unique(x))
    # A source that oscillates ripples u0 itself.
    if (
        distinct < defaults.RIPPLE_SENSORS
        or setup.independent
        or setup.sensors
        or not is_smooth(setup.source, setup.domain, count=16)
    ):
        return None, 0.0
    z, y = 2 * (x - x.min()) / np.ptp(x) - 1, (setup.readings - setup.readings.mean()) / setup.variation
    some = np.random.default_rng(0).permutation(np.argsort(x, kind="stable"))[: defaults.RIPPLE_READINGS]
    cycles, degree = _search(
        z[some], y[some], setup.weights[some], CYCLES[distinct / defaults.SENSORS_PER_PERIOD > CYCLES]
    )
    if not cycles:
        return None, 0.0
    waves = np.hstack(list(_waves(z, np.array(cycles))))
    design = np.hstack([waves, legendre.legvander(z, degree)])
    amounts = np.linalg.pinv(design * setup.weights[:, None], rcond=1e-6)[: waves.shape[1]] * setup.weights
    return (waves, amounts), float(np.ptp(x) / cycles[0])


def _search(z: np.ndarray, y: np.ndarray, weights: np.ndarray, candidates: np.ndarray) -> tuple[list[float], int]:
    """Add the best wave while that helps. Returns their cycles, and the degree of the rest of u."""
    count, y = len(z), y * weights
    degrees = np.arange(defaults.MOST_DEGREE + 1)
    polynomials = weights[:, None] * legendre.legvander(z, defaults.MOST_DEGREE)
    found: list[float] = []
    best, degree, confirmed = np.inf, 0, False
    while len(found) < min(defaults.MOST_WAVES, count // defaults.READINGS_PER_WAVE):
        earlier = [weights[:, None] * wave for wave in _waves(z, np.array(found))]
        basis = np.linalg.qr(np.hstack([*earlier, polynomials]))[0]
        trial = candidates
        for reach in (0.0, 0.25):  # Over all candidates, and then finely around the best.
            trial = trial + reach * np.linspace(-1, 1, 9 if reach else 1)
            scores = _scores(basis, weights[None, :, None] * _waves(z, trial), y)[:, -len(degrees) :]
            slowest = np.minimum(trial, min(found, default=np.inf))
            scores[degrees[None, :] > defaults.RIPPLE_SEPARATION * slowest[:, None]] = np.inf
            row, column = np.unravel_index(np.argmin(scores), scores.shape)
            trial = trial[[row]]
        too_fast = not found and trial[0] > min(defaults.FASTEST_RIPPLE, candidates[-1])
        if too_fast or scores.min() > best - defaults.WAVE_GAIN:
            break
        found, best, degree = [*found, float(trial[0])], scores.min(), int(column)
        # Two waves of like size stand out only together.
        confirmed = confirmed or _stands_out(z, y, weights, np.array(found))
        if len(found) == 2 and not confirmed:
            break
    return (found, degree) if confirmed else ([], 0)


def _stands_out(z: np.ndarray, y: np.ndarray, weights: np.ndarray, cycles: np.ndarray) -> bool:
    """Whether waves are peaks in the spectrum of u, with a gap below them. A jump or a bump in A leaves no such gap."""

    def squares(degree: int, *more: np.ndarray) -> float:
        design = weights[:, None] * np.hstack([legendre.legvander(z, degree), *more])
        return float(np.sum((y - design @ np.linalg.lstsq(design, y)[0]) ** 2))

    count, periods = len(z), cycles.min()
    low, high = round(defaults.SLOW_DEGREE * periods), round(defaults.RIPPLE_SEPARATION * periods)
    with_wave, slow, faster = squares(low, *_waves(z, cycles)), squares(low), squares(high)
    parameters = np.array([low + (2 * defaults.ENVELOPE_TERMS + 1) * len(cycles), low, high])
    scores = _criterion(np.array([with_wave, slow, faster]), parameters, count)
    has_gap = faster - with_wave > defaults.RIPPLE_GAP * (slow - with_wave)
    return bool(has_gap and scores[0] < scores[1:].min() - defaults.RIPPLE_GAIN)


def _scores(basis: np.ndarray, waves: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The criterion (wave, k) for each wave together with the first k + 1 columns of an orthonormal basis."""
    overlap, along = basis.T @ waves, basis.T @ y
    gram = (waves.swapaxes(1, 2) @ waves)[:, None] - np.cumsum(overlap[..., None] * overlap[..., None, :], axis=1)
    right = (y @ waves)[:, None] - np.cumsum(overlap * along[None, :, None], axis=1)
    amounts = np.linalg.solve(gram + 1e-9 * len(y) * np.eye(waves.shape[2]), right[..., None])[..., 0]
    squares = y @ y - np.cumsum(along**2)[None] - np.sum(amounts * right, axis=-1)
    return _criterion(squares, 2 + waves.shape[2] + np.arange(len(along))[None], len(y))
