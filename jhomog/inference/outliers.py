"""Outliers. Each sensor group's error has heavy tails: with a small chance it is Cauchy's, in place of normal."""

from typing import NamedTuple

import numpy as np

from jhomog import defaults
from jhomog.inference.evidence import Point
from jhomog.numerics.arrays import Array, namespace, positive, scipy_for
from jhomog.numerics.control import loop_while, with_row


def _log_student(error: Array, variance: Array, freedom: Array) -> Array:
    """The log density of Student's t, which is Cauchy's distribution for one degree of freedom."""
    xp = namespace(error, variance, freedom)
    tail = (freedom + 1) / 2 * xp.log1p(error**2 / (freedom * variance))
    return -scipy_for(xp).special.betaln(freedom / 2, 0.5) - xp.log(freedom * variance) / 2 - tail


def _log_failure(error: Array, number: Array, count: int) -> Array:
    """The log density of an outlier's error, plus the log odds that one of `count` groups is outlier `number`."""
    xp = namespace(error, number)
    odds = xp.where(number > 1, defaults.FURTHER_OUTLIER * number, defaults.FIRST_OUTLIER) / count
    return _log_student(error, defaults.OUTLIER_SCALE**2, 1.0) + xp.log(odds)


def outlier_odds(variances: Array) -> Array:
    """What to add to a log evidence in which each outlier was normal, with the square of its error for a variance."""
    xp, squares = namespace(variances), positive(variances)
    failures = _log_failure(xp.sqrt(squares), xp.cumsum(variances > 0), len(variances))
    return xp.sum((failures + (xp.log(2 * np.pi * squares) + 1) / 2) * (variances > 0))


class _Removal(NamedTuple):
    """The model after `count` groups have been taken out.

    Attributes:
        pull, diagonal: The inverse covariance of the other groups times their readings, and its diagonal.
        taken: A row for each group that was taken out, with a 1 in its place.
        factor: The rows of the Cholesky factor of the inverse covariance that belong to those groups.
        odds: Entry k has the log odds that the first k of those groups are the outliers.
    """

    count: Array
    pull: Array
    diagonal: Array
    taken: Array
    factor: Array
    odds: Array


def outlier_variances(point: Point, may_fail: np.ndarray, least: Array, noise: Array) -> Array:
    """The square of the error of each group in the most probable set of outliers, and 0 for the other groups.

    The group that the others predict worst is taken out again and again, and the odds that it is an outlier are
    multiplied up. The set with the best odds is returned, so that several outliers cannot hide one another. The scale
    of the errors is estimated anew from the groups that remain, which makes their prediction Student's t.

    Args:
        point: The model without any outliers.
        may_fail: Whether each of its readings may be an outlier.
        least: The part of each reading's variance that is known, below which the scale cannot fall.
        noise: The part that is noise. The rest of a prediction's variance is medium or drift, and has longer tails.
    """
    xp, gaussian, size = point.evidence.xp, point.gaussian, len(point.pull)
    most = min(int(np.ceil(defaults.MOST_OUTLIERS * size)), defaults.MOST_TRIED) + 1

    def squares(now: _Removal) -> tuple[Array, Array]:
        """Each group's squared distance from its prediction, in variances, and whether the others predict it."""
        testable = ~now.taken.any(axis=0) & (now.diagonal * gaussian.variances > 1e-6)
        return testable * now.pull**2 / xp.where(testable, now.diagonal, 1), testable

    def goes_on(now: _Removal) -> Array:
        is_near_best = (now.count < most) & (now.count < xp.argmax(now.odds) + defaults.LOOKAHEAD)
        return is_near_best & xp.isfinite(now.odds[now.count]) & ((squares(now)[0] * may_fail).max() > 1)

    def without_worst(now: _Removal) -> _Removal:
        worst = xp.argmax(squares(now)[0] * may_fail)
        error, variance, unit = now.pull[worst] / now.diagonal[worst], 1 / now.diagonal[worst], np.arange(size) == worst
        column = gaussian.solve(1.0 * unit) - now.factor[:, worst] @ now.factor
        taken, factor = with_row(now.taken, now.count, unit), with_row(now.factor, now.count, column * variance**0.5)
        rest = _Removal(now.count + 1, now.pull - column * error, now.diagonal - column**2 * variance, taken, factor, 0)
        scores, testable = squares(rest)
        degrees, shares = (rest.diagonal * testable) @ gaussian.variances, testable / xp.maximum(testable.sum(), 1)
        scale, floor = shares @ scores, shares @ (least / gaussian.variances)
        # A known noise that agrees with the readings leaves no doubt about the scale.
        is_known = (floor > defaults.KNOWN_SHARE) & (scale < defaults.BORNE_OUT)
        freedom = xp.where(is_known, size + defaults.NORMAL_FREEDOM, xp.maximum(degrees, 1))
        freedom = 1 / (1 / freedom + (1 - noise[worst] / variance) ** 2 / defaults.MEDIUM_FREEDOM)  # Satterthwaite's.
        usual = _log_student(error, positive(xp.maximum(scale, floor) * variance), freedom)
        gain = (_log_failure(error, rest.count, size) - usual) * (abs(error) > defaults.LEAST_OUTLIER)
        odds = xp.where(degrees < 1, -np.inf, now.odds[now.count] + gain)
        return rest._replace(odds=with_row(now.odds, rest.count, odds))

    nothing, odds = np.zeros((most, size)), np.append(0, np.full(most, -np.inf))
    first = _Removal(0, point.pull, gaussian.shares[1] / gaussian.variances, nothing > 0, nothing, odds)
    end = loop_while(xp, goes_on, without_worst, first)
    is_found = np.arange(most) < xp.argmax(end.odds) % most
    found = 1.0 * (end.taken & is_found[:, None])
    factor = (end.factor * is_found[:, None]) @ found.T
    return (xp.linalg.solve(factor.T @ factor + xp.diag(1.0 * ~is_found), found @ point.pull) @ found) ** 2
