"""Weigh the prior's settings and the strength of the grains, with the other errors' proportions held."""

from collections.abc import Callable

import numpy as np

from jhomog.inference import prior as hyper
from jhomog.inference.choice import PriorChoice
from jhomog.inference.error_model import NOISE_FLOOR, Whitening
from jhomog.inference.posterior import Member
from jhomog.inference.prior import Prior
from jhomog.inference.scan import Scan

_STRONGEST_GRAINS = 0.4
"""The most that grains may move a specimen's mean of log A. Their prior is log-uniform from a thousandth of this."""
_GRAIN_STEP = 2.5
_GRAIN_ODDS = 2 * np.log(_GRAIN_STEP) / np.log(1000)
"""Of each step in their strength, against no grains. In all they are 2 to 1, as most media have some."""
_LEAST_CHANCE = {True: 0.1, False: 2 / 3}
"""Grains that are less probable are left out of the bands; by whether A varies. An A that varies can hide them. With
constants they would show in the residuals, so there the readings must favour them."""
_REPORTED_ODDS = 7.0
"""Grains are fitted and reported only from these odds."""
_DECISIVE = 3.0
"""A difference in the log evidence."""
_NEGLIGIBLE = -50.0
"""Another, which most of a table lies below."""


def _factors(whitening: Whitening, least: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The factors on the whole covariance that are tried, and the log of the prior's mass at each."""
    layout, noise = whitening.model.layout, whitening.errors.noise
    if not layout.estimated.all() or layout.spare < 1 or len(layout.measured_rows) or whitening.errors.drift:
        return np.ones(1), np.zeros(1)
    lowest = float(np.min(least / noise))
    factors = np.unique(np.maximum(np.exp(np.sinh(4 * np.linspace(-1, 1, 41)) / np.sinh(4) * 3), lowest))
    widths = np.gradient(np.log(factors))
    if factors[0] == lowest:  # Any noise below what is known, such as the rounding, leaves the total at that.
        widths[0] += np.log(max(1.0, layout.known_noise.min() / NOISE_FLOOR))
    return factors, np.log(widths)


def weigh(whitening: Whitening, prior: Prior, sizes: np.ndarray, least: np.ndarray, grains: bool) -> PriorChoice:
    """`sizes` are those of the boundary layer, `least` bounds the noise, and `grains` says whether to try any."""
    factors, widths = _factors(whitening, least)

    strongest, plain = _STRONGEST_GRAINS * np.sqrt(prior.volume), Scan(whitening, 0.0, prior, sizes, factors)
    rival = plain.entry(int(np.argmax(plain.table)))[0]
    shortest = min(0.6 * prior.extent, rival.length if rival.kernel == "smooth" else rival.length / 2)

    def scan(tau: float, coarse: bool) -> Scan:
        found = Scan(whitening, tau, prior, sizes, factors, shortest if coarse else None)
        found.table += np.where(tau * factors < strongest, np.log(_GRAIN_ODDS), -np.inf)
        return found

    def mass(*scans: Scan) -> float:
        peak = max(each.table.max() for each in scans)
        if not np.isfinite(peak):
            return -np.inf
        gaps = (each.table + (widths - peak) for each in scans)
        return float(peak + np.log(sum(np.exp(each[each > _NEGLIGIBLE]).sum() for each in gaps)))

    grainy = _with_grains(whitening, scan, mass, strongest / factors[0], mass(plain)) if grains else []
    if grainy and mass(*grainy) - mass(plain, *grainy) < np.log(_LEAST_CHANCE[prior.varies]):
        grainy = []
    scans = [plain, *grainy]

    # The stated boundary is taken as right, and its layer as small, unless the readings leave no doubt.
    peaks = [max(each.table[:, :, :count].max() for each in scans) for count in (hyper.TRUE_LAYERS, None)]
    for each in scans if peaks[1] < peaks[0] + _DECISIVE else []:
        each.table[:, :, hyper.TRUE_LAYERS :] = -np.inf
    shown = grainy and mass(*grainy) > mass(plain) + np.log(_REPORTED_ODDS)
    leader = max(grainy, key=lambda each: each.table.max()) if shown else plain
    setting, scale = leader.entry(int(np.argmax(leader.table)))

    evidence = mass(*scans)
    if leader.grains and prior.layout.problem.domain.dimension > 1:
        # Only in 1D are the readings linear in the grains. Elsewhere the evidence favours the setting that the model
        # was linearized under, so it counts half, and the bands keep room for features that the grains may hide.
        for each in scans:
            each.table /= 2
    total, count = mass(*scans), 24 if prior.is_large else 96
    cumulative = np.cumsum(np.concatenate([np.exp(each.table + (widths - total)).ravel() for each in scans]))
    picks, repeats = np.unique(np.searchsorted(cumulative, (np.arange(count) + 0.5) / count), return_counts=True)
    ends, mixture = np.cumsum([each.table.size for each in scans]), []
    for pick, times in zip(picks, repeats, strict=True):
        index = int(np.searchsorted(ends, pick, side="right"))
        own, factor = scans[index].entry(pick - ends[index] + scans[index].table.size)
        mixture.append(Member(times / count, own, factor / scale, scans[index].grains * scale))
    errors = whitening.errors._replace(grains=leader.grains).scaled(scale)
    errors = errors._replace(noise=np.maximum(errors.noise, least))
    evidence -= np.count_nonzero(errors.strays) * np.log(10 * len(errors.strays))  # The odds against each stray.
    return PriorChoice(prior, setting, Whitening(whitening.model, errors), mixture, evidence)


def _with_grains(
    whitening: Whitening, scan: Callable[[float, bool], Scan], mass: Callable[..., float], most: float, rival: float
) -> list[Scan]:
    """Scans for rising strengths of the grains: coarse ones, and a full one at the best if it stands a chance."""
    if whitening.model.layout.spare < 3 or not whitening.model.grain_modes.any():
        return []
    # Weaker grains would move nothing but the first few modes, and so could not be told from A or from noise.
    grains = max(1 / np.sqrt(whitening.strengths[-3:][0]), whitening.errors.grains / _GRAIN_STEP**2)
    scans: list[Scan] = []
    masses: list[float] = []
    while grains < most and len(scans) < 12 and (not masses or masses[-1] > max(masses) - 3):
        scans.append(scan(grains, True))
        masses.append(mass(scans[-1]))
        grains *= _GRAIN_STEP
        # Once the grains drown the other errors in every mode, the factor on the whole covariance does the rest.
        if len(scans[-1].factors) > 1 and grains**2 * whitening.strengths[0] > 1e3:
            break
    if not masses or (max(masses) < rival - 4 and not whitening.errors.grains):
        return []
    best, shift = int(np.argmax(masses)), 0.0
    if 0 < best < len(scans) - 1 and np.isfinite(masses[best + 1]):
        below, middle, above = masses[best - 1 : best + 2]
        shift = (above - below) / (2 * (2 * middle - below - above))
    scans[best] = scan(scans[best].grains * _GRAIN_STEP**shift, False)
    return scans
