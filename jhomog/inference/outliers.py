"""Outliers. Each sensor group's error has heavy tails: with a small chance it is Cauchy's, in place of normal."""

import numpy as np
from scipy import special

from jhomog.inference import defaults
from jhomog.inference.evidence import Point
from jhomog.numerics.arrays import Array


def _log_student(error: Array, variance: float, freedom: float) -> Array:
    """The log density of Student's t, which is Cauchy's distribution for one degree of freedom."""
    tail = (freedom + 1) / 2 * np.log1p(error**2 / (freedom * variance))
    return -special.betaln(freedom / 2, 0.5) - np.log(freedom * variance) / 2 - tail


def _log_failure(error: Array, number: Array, count: int) -> Array:
    """The log density of an outlier's error, plus the log odds that one of `count` groups is outlier `number`."""
    odds = np.where(number > 1, defaults.FURTHER_OUTLIER, defaults.FIRST_OUTLIER) * number / count
    return _log_student(error, defaults.OUTLIER_SCALE**2, 1) + np.log(odds)


def outlier_odds(variances: np.ndarray) -> float:
    """What to add to a log evidence in which each outlier was normal, with the square of its error for a variance."""
    squares = variances[variances > 0]
    failures = _log_failure(np.sqrt(squares), 1 + np.arange(len(squares)), len(variances))
    return float(np.sum(failures + (np.log(2 * np.pi * squares) + 1) / 2))


def outlier_variances(point: Point, may_fail: np.ndarray, least: np.ndarray, noise: np.ndarray) -> np.ndarray:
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
    gaussian, count = point.gaussian, len(point.pull)
    pull, diagonal, kept = point.pull, gaussian.shares[1] / gaussian.variances, np.ones(count, bool)
    most = min(int(np.ceil(defaults.MOST_OUTLIERS * count)), defaults.MOST_TRIED) + 1
    taken, precisions, columns, odds = list[int](), list[np.ndarray](), np.zeros((0, count)), [0.0]

    def squares() -> tuple[np.ndarray, np.ndarray]:
        """Each group's squared distance from its prediction, in variances, and whether the others predict it."""
        testable = kept & (diagonal * gaussian.variances > 1e-6)
        return testable * pull**2 / np.where(testable, diagonal, 1), testable

    while len(taken) < min(most, int(np.argmax(odds)) + defaults.LOOKAHEAD):
        if (scores := squares()[0] * may_fail).max() <= 1:
            break
        worst = int(np.argmax(scores))
        error, variance = pull[worst] / diagonal[worst], 1 / diagonal[worst]
        precisions.append(gaussian.solve(np.eye(1, count, worst)[0]))
        column = precisions[-1] - columns[:, worst] @ columns
        pull, diagonal, kept[worst] = pull - column * error, diagonal - column**2 * variance, False
        taken, columns = [*taken, worst], np.vstack([columns, column * np.sqrt(variance)])
        scores, testable = squares()
        freedom = diagonal[testable] @ gaussian.variances[testable]
        if freedom < 1:
            break
        scale, floor = scores[testable].mean(), np.mean((least / gaussian.variances)[testable])
        if floor > 0.99 and scale < defaults.BORNE_OUT:  # The noise is known, and the readings bear it out.
            freedom = count + 30
        freedom = 1 / (1 / freedom + (1 - noise[worst] / variance) ** 2 / defaults.MEDIUM_FREEDOM)  # Satterthwaite's.
        sound = _log_student(error, max(scale, floor) * variance, freedom)
        odds.append(odds[-1] + (_log_failure(error, len(taken), count) - sound) * (abs(error) > defaults.LEAST_OUTLIER))
    found, errors = taken[: int(np.argmax(odds)) % most], np.zeros(count)
    if found:
        errors[found] = np.linalg.solve(np.array(precisions)[: len(found), found], point.pull[found])
    return errors**2
