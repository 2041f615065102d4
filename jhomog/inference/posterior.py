"""The posterior of the parameters, averaged over the hypotheses and over the uncertainty of their sizes."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from jhomog.inference.component import Component
from jhomog.inference.defaults import LEAST_CHANCE
from jhomog.inference.evidence import Point
from jhomog.numerics.arrays import Array, namespace


@dataclass(frozen=True, eq=False)
class Posterior:
    """The first two moments of the parameters. `effective_draws` is the effective size of the sample behind them."""

    mean: np.ndarray
    covariance: np.ndarray
    effective_draws: float

    def typical_deviation(self, count: int) -> float:
        """The root mean square of the standard deviations of the first `count` parameters."""
        return float(np.sqrt(np.diag(self.covariance)[:count].mean()))

    def error_root(self, estimate: np.ndarray) -> np.ndarray:
        """F with F F' the expected square of (truth - estimate). An estimate off the mean gets wider bands."""
        miss = self.mean - estimate
        moment = np.asarray_chkfinite(self.covariance + np.outer(miss, miss))  # LAPACK would give a root of no columns.
        scales = np.sqrt(np.maximum(np.diag(moment), 0))
        safe = np.where(scales > 0, scales, 1.0)
        factor, pivots, rank, _ = linalg.lapack.dpstrf(moment / np.outer(safe, safe), tol=1e-10, lower=True)
        return scales[:, None] * np.tril(factor)[np.argsort(pivots), :rank]


def _standard_draws(count: int, dimension: int, freedom: float) -> np.ndarray:
    """Points of Student's t in opposite pairs, with one point in each of `count` equally likely slices of an axis."""
    random, half = np.random.default_rng(0), count // 2
    slices = random.permuted(np.tile(np.arange(half), (dimension, 1)), axis=1).T
    points = special.stdtrit(freedom, (half + slices + 0.5) / (2 * half)) * random.choice([-1, 1], slices.shape)
    return np.concatenate([points, -points])


def importance_sample(peak: Point, count: int) -> tuple[Array, Array]:
    """Logarithms of the sizes, drawn around a maximum of the evidence, and the log density that they were drawn with.

    The draws come from Laplace's approximation with the longer tails of Student's t, because few readings leave a size
    a long tail. Many sizes allow less of that, since the weights would otherwise fall on a few draws.
    """
    xp, dimension = namespace(peak.value), len(peak.logs)
    if not dimension:
        return peak.logs[None], xp.zeros(1)
    freedom = 1.0 + dimension
    standard, factor = _standard_draws(count, dimension, freedom), xp.linalg.cholesky(peak.derivatives[1]).T
    density = -(freedom + 1) / 2 * np.log1p(standard**2 / freedom).sum(axis=1)
    return peak.logs[None] + xp.linalg.solve(factor, standard.T).T, density


def _moments(point: Point) -> tuple[Array, dict[Component, Array], Array, int]:
    """The posterior at one choice of the sizes: its shift, and its covariance in three parts.

    The covariance is that of each component's modes with the variances that are returned, plus or minus F'F.
    """
    xp, gaussian, shift = namespace(point.value), point.gaussian, point.shift
    effects, variances = [], {}
    for each, seen in point.seen.items():
        if each.effects is None:
            effects.append(xp.zeros((len(seen), len(shift))))
        else:
            effects.append(point.scaled(each, each.effects))
            is_in_root = gaussian.has_few_modes & np.isin(np.arange(len(each.effects)), seen)
            variances[each] = point.variances[each] * ~is_in_root
    return shift, variances, gaussian.change_root(xp.concatenate(effects)), 1 if gaussian.has_few_modes else -1


def mixture(centre: Array, weights: Array, points: Iterable[Point]) -> tuple[Array, Array]:
    """The mean and the covariance of the parameters over weighted points, which are made and dropped one at a time."""
    xp, shifts, covariance = namespace(weights), [], 0.0
    variances: dict[Component, Array] = {}
    for weight, (shift, own, root, sign) in zip(weights, map(_moments, points), strict=True):
        shifts.append(shift)
        covariance += (sign * weight) * (root.T @ root)
        variances |= {each: variances.get(each, 0.0) + weight * values for each, values in own.items()}
    mean = weights @ xp.asarray(shifts)
    roots = [xp.sqrt(weights)[:, None] * (xp.asarray(shifts) - mean[None])]
    roots += [xp.sqrt(values + 1e-300)[:, None] * each.effects for each, values in variances.items()]
    return centre + mean, covariance + sum(root.T @ root for root in roots)


def averaged(centre: np.ndarray, peaks: Sequence[Point], chances: np.ndarray, count: int) -> Posterior:
    """Average over `count` draws around the peak of each hypothesis, which has the weight of its chance."""
    draws, weights = [], []
    for peak, chance in zip(peaks, chances, strict=True):
        if chance > LEAST_CHANCE:
            logs, density = importance_sample(peak, count)
            values = np.array([peak.evidence.at(each).value for each in logs])
            draws += [(peak.evidence, each) for each in logs]
            weights += list(chance * special.softmax(values - density))
    kept = np.flatnonzero(np.array(weights) > count**-2.0 / 4)
    shares = np.array(weights)[kept] / np.array(weights)[kept].sum()
    points = (draws[k][0].at(draws[k][1]) for k in kept)
    return Posterior(*mixture(centre, shares, points), float(1 / (shares @ shares)))
