"""The slow part of a log's errors: a sensor that drifts, and whatever the model misses there.

Each log has a Gaussian process of its own, along the timeline's progress. Its variance is shared evenly by short and
long times, and half of the slow part is in proportion to the signal. Only its size is estimated, from the residuals.

The likelihood would choose a much smoother process for a dense and quiet log. The fit would then follow the curves'
finest details, where a model is least right, and miss their overall course.
"""

import itertools
import weakref
from typing import NamedTuple

import numpy as np

from jhomog import defaults
from jhomog.inference.component import Component
from jhomog.problem.parameters import ParameterLayout


class Log(NamedTuple):
    """One log's `rows` among all sensor groups. For a drift of 1 their covariance is `slow` plus diag(`fast`).

    `strengths` and the rows of `modes` are the eigenvalues and the eigenvectors of `slow`.
    """

    rows: slice
    slow: np.ndarray
    fast: np.ndarray
    strengths: np.ndarray
    modes: np.ndarray


def drift(layout: ParameterLayout, size: float) -> list[Component]:
    """The slow and the fast part of the drift of all logs, at a given size."""
    if not size:
        return []
    logs, count = logs_of(layout), layout.group_counts.sum()
    fast, slow = np.zeros(count), np.concatenate([log.strengths for log in logs])
    for log in logs:
        fast[log.rows] = log.fast
    modes = [np.pad(log.modes, [(0, 0), (log.rows.start, count - log.rows.stop)]) for log in logs]
    return [Component(lambda _: size**2 * fast), Component(lambda _: size**2 * slow, {}, np.vstack(modes))]


_LOGS = weakref.WeakKeyDictionary[ParameterLayout, list[Log]]()


def logs_of(layout: ParameterLayout) -> list[Log]:
    """Return the logs whose errors are not stated to be independent. They are cached as long as the layout lives."""
    if layout not in _LOGS:
        _LOGS[layout] = _logs(layout)
    return _LOGS[layout]


def _logs(layout: ParameterLayout) -> list[Log]:
    found, starts = [], np.cumsum(layout.group_counts) - layout.group_counts
    for k, (start, setup) in enumerate(zip(starts, layout.problem.setups, strict=True)):
        if (logs := setup.groups.logs) and not setup.independent:
            # The signal comes from the first guess. A drift in proportion to the readings could explain them by itself.
            assert layout.guess.curves is not None
            means, firsts = layout.guess.curves[k], np.flatnonzero(np.diff(logs.numbers, prepend=-1))
            is_level = setup.initial and setup.initial.is_constant and not setup.initial.parameters
            signals = means - (0.0 if is_level else means[firsts][logs.numbers])
            signals /= np.sqrt(np.mean(signals**2)) or 1.0
            for first, end in itertools.pairwise([*firsts, len(means)]):
                progress, own = logs.progress[first:end], signals[first:end]
                lags = np.abs(progress[:, None] - progress)
                kernel = np.mean([np.exp(-lags / length) for length in defaults.DRIFT_LENGTHS], axis=0)
                slow = (1 - defaults.FAST_SHARE) * kernel * (1 + defaults.DRIFT_WITH_SIGNAL * (np.outer(own, own) - 1))
                counts = 1 / setup.groups.own[first:end]
                fast = defaults.FAST_SHARE * defaults.FAST_SPAN * counts.sum() / counts
                strengths, vectors = np.linalg.eigh(slow)
                found.append(Log(slice(start + first, start + end), slow, fast, strengths, vectors.T))
    return found
