"""The posterior of the parameters, averaged over the hypotheses and over the uncertainty of their sizes."""

import functools

import numpy as np
from scipy import linalg, special

from jhomog.defaults import LEAST_CHANCE
from jhomog.inference.evidence import Evidence, Peak, Point
from jhomog.numerics.arrays import Array, namespace, positive, scipy_for
from jhomog.numerics.control import branch, held_constant, scan, with_row


@functools.cache
def _standard_draws(count: int, present: tuple[bool, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Points of Student's t along the axes that are `present`, and their log density.

    They come in opposite pairs, with one point in each of `count` equally likely slices of an axis. The tails are long,
    as a size's posterior is with few readings. They shorten as the sizes grow in number, or a few draws would get all
    the weight. Without any size all the points are the same, and an infinite density leaves out all but the first.
    """
    random, half, dimension = np.random.default_rng(0), count // 2, sum(present)
    freedom, points = 1.0 + dimension, np.zeros((count, len(present)))
    slices = random.permuted(np.tile(np.arange(half), (dimension, 1)), axis=1).T
    upper = special.stdtrit(freedom, (half + slices + 0.5) / (2 * half)) * random.choice([-1, 1], slices.shape)
    points[:, list(present)] = np.concatenate([upper, -upper])
    density = -(freedom + 1) / 2 * np.log1p(points**2 / freedom).sum(axis=1)
    return points, np.where((np.arange(count) > 0) & (dimension == 0), np.inf, density)


class Posterior:
    """The first two moments of the parameters, by importance sampling around the peak of each hypothesis.

    Args:
        centre: The parameters' prior mean.
        peaks, present, chances: A row for each hypothesis, with its peak, its sizes and its probability.
        outliers: The further variance of each reading.
        count: The number of draws for each hypothesis.

    Attributes:
        effective_draws: The effective size of the sample.
    """

    def __init__(
        self,
        evidence: Evidence,
        centre: np.ndarray,
        peaks: Peak,
        present: np.ndarray,
        chances: Array,
        outliers: Array,
        count: int,
    ) -> None:
        self._evidence, self._outliers, xp = evidence, outliers, evidence.xp
        standard, density = map(np.array, zip(*(_standard_draws(count, tuple(each)) for each in present), strict=True))
        steps = xp.linalg.solve(xp.linalg.cholesky(peaks.information).mT, standard.mT).mT
        logs = (peaks.logs[:, None] + steps).reshape(density.size, len(evidence.names))
        self._draws = logs, np.repeat(present, count, axis=0)
        is_wanted = ((chances[:, None] > LEAST_CHANCE) & np.isfinite(density)).ravel()

        def value_and_shift(_: None, wanted: Array, *draw: Array) -> tuple[None, Array]:
            def of(point: Point) -> Array:
                return xp.append(point.value, point.shift())

            return None, branch(wanted, lambda: of(self._point(*draw)), lambda: xp.zeros(1 + len(centre)))

        found = scan(xp, value_and_shift, None, is_wanted, *self._draws)[1]
        shares = scipy_for(xp).special.softmax(found[:, 0].reshape(density.shape) - density, axis=1)
        # Hypotheses and draws of little weight are left out. Their weights fade, so that the moments have no jumps.
        weights = (xp.maximum(chances - LEAST_CHANCE, 0)[:, None] * shares).ravel()
        weights = xp.maximum(weights - count**-2.0 / 4, 0)
        self._weights = weights / weights.sum()
        self.mean, self.effective_draws = centre + self._weights @ found[:, 1:], 1 / (self._weights @ self._weights)
        self._scatter = found[:, 1:] - (self.mean - centre)[None]

    def _point(self, logs: Array, present: Array) -> Point:
        return Point(self._evidence, logs, present, self._outliers)

    @functools.cached_property
    def covariance(self) -> Array:
        """The mean of the draws' own covariances, plus the covariance of their means."""
        xp, effects = self._evidence.xp, self._evidence.effects

        def add(total: tuple[Array, Array], weight: Array, *draw: Array) -> tuple[tuple[Array, Array], float]:
            """The total has the part that is summed over the parameters, and the part that is kept for each mode."""

            def added(point: Point) -> tuple[Array, Array]:
                root, is_whole = point.gaussian.change_root(point.scaled(effects))
                by_mode = with_row(point.variances, point.seen, 0) if is_whole else point.variances
                return total[0] + ((weight if is_whole else -weight) * root.T) @ root, total[1] + weight * by_mode

            return branch(weight > 0, lambda: added(self._point(*draw)), lambda: total), 0.0

        nothing = np.zeros((len(self.mean),) * 2), np.zeros(len(effects))
        summed, by_mode = scan(xp, add, nothing, self._weights, *self._draws)[0]
        rows, variances = xp.vstack([effects, self._scatter]), xp.append(by_mode, self._weights)
        return summed + rows.T @ (variances[:, None] * rows)

    def typical_deviation(self, count: int) -> Array:
        """The root mean square of the standard deviations of the first `count` parameters."""
        return self.covariance.diagonal()[:count].mean() ** 0.5

    def error_root(self, estimate: Array) -> Array:
        """Return F with F F' the expected square of (truth - estimate). An estimate off the mean gets wider bands."""
        xp, miss = namespace(self.covariance), self.mean - estimate
        moment = self.covariance + xp.outer(miss, miss)
        scales = held_constant(xp.sqrt(positive(moment.diagonal())))
        return scales[:, None] * _root(moment / xp.outer(scales, scales))


def _root(correlation: Array) -> Array:
    """F with F F' equal to a matrix that may be singular. On the host it has only as many columns as it needs."""
    xp = namespace(correlation)
    if xp is np:  # LAPACK would give a root of no columns for a matrix that is not finite.
        factor, pivots, rank, _ = linalg.lapack.dpstrf(np.asarray_chkfinite(correlation), tol=1e-10, lower=True)
        return np.tril(factor)[np.argsort(pivots), :rank]
    values, vectors = xp.linalg.eigh(held_constant(correlation))
    lengths = xp.sqrt(xp.maximum(values, xp.finfo(values.dtype).eps))[None]
    # Equal eigenvalues have no derivatives. The second term is zero, and gives F F' the right derivative without them.
    return vectors * lengths + (correlation - held_constant(correlation)) @ (vectors / lengths) / 2
