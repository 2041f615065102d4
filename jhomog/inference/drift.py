"""The slow part of a log's errors: a sensor that drifts, and whatever the model misses there.

Each log has a Gaussian process of its own, along the timeline's progress. Its variance is spread evenly over short and
long times, and half of the slow part is in proportion to the signal. Only its size is estimated, from the residuals.

The likelihood would choose a much smoother process for a dense and quiet log. The fit would then follow the curves'
finest details, where a model is least right, and leave the curves themselves far behind.
"""

import itertools
import weakref
from typing import NamedTuple

import numpy as np

from jhomog.problem.parameters import ParameterLayout

_LENGTHS = np.array([0.3, 1.2, 5.0])
"""Of the slow parts, in the timeline's progress."""
_WITH_SIGNAL = 0.5
"""The share of their variance that is in proportion to the signal."""
_FAST_SHARE, _FAST_SPAN = 0.4, 0.1
"""The fast parts' share of the variance, and the share of a log's readings over which they are averaged to have it."""


class Log(NamedTuple):
    """Its `rows` among all stations, their covariance for a drift of 1, and the `slow` part of that."""

    rows: slice
    kernel: np.ndarray
    slow: np.ndarray


_LOGS = weakref.WeakKeyDictionary[ParameterLayout, list[Log]]()


def logs_of(layout: ParameterLayout) -> list[Log]:
    """Those of the experiments whose errors are not said to be independent. They are kept as long as the layout is."""
    if layout not in _LOGS:
        _LOGS[layout] = _logs(layout)
    return _LOGS[layout]


def _logs(layout: ParameterLayout) -> list[Log]:
    found, starts = [], np.cumsum(layout.station_counts) - layout.station_counts
    for k, (start, setup) in enumerate(zip(starts, layout.problem.setups, strict=True)):
        if (logs := setup.stations.logs) and not setup.independent:
            # The signal is the first guess's. If it were the readings', such a drift could explain them by itself.
            assert layout.guess.curves is not None
            means, firsts = layout.guess.curves[k], np.flatnonzero(np.diff(logs.numbers, prepend=-1))
            is_level = setup.initial and setup.initial.is_constant and not setup.initial.parameters
            signals = means - (0.0 if is_level else means[firsts][logs.numbers])
            signals /= np.sqrt(np.mean(signals**2)) or 1.0
            for first, end in itertools.pairwise([*firsts, len(means)]):
                progress, own = logs.progress[first:end], signals[first:end]
                kernel = np.exp(-np.abs(progress[:, None] - progress)[..., None] / _LENGTHS).mean(axis=-1)
                slow = (1 - _FAST_SHARE) * kernel * (1 + _WITH_SIGNAL * (np.outer(own, own) - 1))
                counts = 1 / setup.stations.own[first:end]
                kernel = slow + _FAST_SHARE * np.diag(_FAST_SPAN * counts.sum() / counts)
                found.append(Log(slice(start + first, start + end), kernel, slow))
    return found
