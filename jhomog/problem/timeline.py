"""The course of an experiment in time: its drives, the times at which they jump, and the times at which u is kept."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jhomog.errors import InputError
from jhomog.numerics.grid import Grid
from jhomog.problem.formula import TIME, Formula
from jhomog.problem.functions import Function
from jhomog.problem.measured import TimeSeries

_TOLERANCE = 1e-4
"""How far a drive may lie from the straight line between two times, as a share of its range."""
_INSTANT = 1e-12
"""The shortest time step, as a share of the duration. A drive that still changes within such a step has a jump."""
_LEAST_LAG = 1e-10
"""The shortest time after a jump that is resolved, as a share of the duration."""
_FINER = 30
"""After a jump, a stored solution is resolved this many times earlier than the first time at which u is wanted."""
_EVEN, _PER_DECADE, _MOST_TIMES, _MOST_STEPS = 256, 40, 4000, 400_000
_PROBES = (100_003, 3_000_000)
"""The most times at which a drive is searched for pulses, and the most values in all."""
_BAND_TIMES = 32
_MOST_SNAPSHOTS = 60


class Drive(NamedTuple):
    """A `function` that varies in time, `points` at which it acts, and any `transform` that its values go through."""

    function: Function
    points: np.ndarray
    transform: Callable[[np.ndarray], np.ndarray] | None = None

    def thinned(self) -> "Drive":
        points = self.points
        return self._replace(points=points[:1] if self.function.is_constant else points[:: 1 + len(points) // 2000])


@dataclass(frozen=True, eq=False)
class Drives:
    """All the functions of an experiment that vary in time."""

    terms: Sequence[Drive]

    def _each(self, times: np.ndarray) -> list[np.ndarray]:
        """Return the values of each drive, as an array (point, time)."""
        found = []
        for function, points, transform in self.terms:
            values = function.bound({TIME: np.tile(times, len(points))})(np.repeat(points, len(times), axis=0))
            if not np.isfinite(values).all():
                raise InputError(
                    f"{function.text[:60]} is not finite at t = {times[np.argmin(np.isfinite(values)) % len(times)]:g}."
                    " Look for a division by zero, or a root or logarithm of a negative number."
                )
            found.append((transform(values) if transform else values).reshape(len(points), -1))
        return found

    def sampled(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Refine the times, which start at 0, until every drive is linear between them.

        Return the refined times, and the drives' changes since the start as an array (point, time). Each drive's
        changes are divided by its greatest change.
        """
        times = np.unique(np.concatenate([times, *(_turns(function, times) for function, *_ in self.terms)]))
        each = self._each(times)
        scales = [np.abs(values - values[:, :1]).max() or 1.0 for values in each]

        def changes(parts: list[np.ndarray]) -> np.ndarray:
            return np.vstack([(new - old[:, :1]) / size for new, old, size in zip(parts, each, scales, strict=True)])

        if not each:
            return times, np.zeros((1, len(times)))
        values, cells = changes(each), np.arange(len(times) - 1)
        while len(cells := cells[times[cells + 1] - times[cells] > _INSTANT * times[-1]]):
            middles = (times[cells] + times[cells + 1]) / 2
            between = changes(self._each(middles))
            bent = np.abs(between - (values[:, cells] + values[:, cells + 1]) / 2).max(axis=0) > _TOLERANCE
            if len(times) > _MOST_STEPS + sum(len(f.times) for f, *_ in self.terms if isinstance(f, TimeSeries)):
                raise InputError("the sources and boundaries change too often to be followed. Take a shorter time.")
            cells = cells[bent]
            times, values = (
                np.insert(times, cells + 1, middles[bent]),
                np.insert(values, cells + 1, between[:, bent], 1),
            )
            cells = ((cells + np.arange(len(cells)))[:, None] + [0, 1]).ravel()
        return times, values

    def searched(self, end: float) -> tuple[np.ndarray, np.ndarray]:
        """Return what `sampled` does for the times up to `end`, after a dense search for short pulses."""
        times = np.linspace(0, end, _EVEN + 1)
        if not self.terms:
            return self.sampled(times)
        probes = np.linspace(0, end, min(_PROBES[0], _PROBES[1] // sum(len(each.points) for each in self.terms)))
        each = self._each(probes)
        dense = np.vstack([(part - part[:, :1]) / (np.abs(part - part[:, :1]).max() or 1.0) for part in each])
        more = probes[[np.argmax(np.abs(part - part[:, :1]).max(axis=0)) for part in each]]
        for _ in range(12):
            times, values = self.sampled(np.union1d(times, more))
            misses = np.abs(dense - Grid((times,), 1).interpolate(values.T, probes[:, None]).T).max(axis=0)
            order = np.argsort(-misses)[: np.count_nonzero(misses > 10 * _TOLERANCE)]
            if not len(more := probes[order[np.unique(np.searchsorted(times, probes[order]), return_index=True)[1]]]):
                break
        return times, values

    def separated(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Write the drives at every time as a weighted sum of their values at a few times, the snapshots.

        Return the `sampled` times, the snapshots' times, and the weights (time, snapshot), which add up to 1 at each
        time. The first snapshot is the start. A single pump or series needs only one more.
        """
        times, values = self.sampled(times)
        rest, chosen = values.copy(), list[int]()
        while (sizes := np.linalg.norm(rest, axis=0)).max() > (1e-7 if len(chosen) < 8 else _TOLERANCE):
            if len(chosen) == _MOST_SNAPSHOTS:
                raise InputError(
                    "a source moves too far for its size to be followed. Widen it, or take a shorter time."
                )
            chosen.append(int(np.argmax(sizes)))
            direction = rest[:, chosen[-1]] / sizes.max()
            rest -= np.outer(direction, direction @ rest)
        shares = (np.linalg.pinv(values[:, chosen]) @ values).T
        return times, times[[0, *chosen]], np.column_stack([1 - shares.sum(axis=1), shares])


def _turns(function: Function, times: np.ndarray) -> np.ndarray:
    """Return the times of a series' rows, and times just before and after each jump of a series or a formula.

    Without these times, the sampling could miss a short pulse.
    """
    found, jumps = ([function.times], [function.jumps]) if isinstance(function, TimeSeries) else ([np.zeros(0)], [])
    for edge in function.edges if isinstance(function, Formula) else []:
        if edge.is_constant:
            gaps = edge.bound({TIME: times})(times[:, None])
            cells = np.flatnonzero(np.diff(np.sign(np.nan_to_num(gaps))))
            jumps.append(times[cells] + np.diff(times)[cells] * gaps[cells] / (gaps[cells] - gaps[cells + 1]))
    turns = np.concatenate(found + [each + side * 0.4 * _INSTANT * times[-1] for each in jumps for side in (-1, 1)])
    return turns[(turns > 0) & (turns < times[-1])]


@dataclass(frozen=True, eq=False)
class Timeline:
    """The times at which an experiment's u is computed and at which its drives change.

    Attributes:
        times: The times at which u is computed, from 0. They are the wanted ones, and enough others to interpolate.
        steps: The times between which the drives are linear.
        jumps: The times at which a drive jumps. The start counts as the first.
        shortest: The least time after a jump at which u is wanted.
        swings: The greatest total variation of a drive, in units of its greatest change since the start.
    """

    times: np.ndarray
    steps: np.ndarray
    jumps: np.ndarray
    shortest: float
    swings: float

    @classmethod
    def of(cls, drives: Drives, wanted: np.ndarray) -> "Timeline":
        wanted = np.unique(wanted)
        end = float(wanted[-1]) or 1.0
        steps, values = drives.searched(end)
        moves, instant = np.abs(np.diff(values)).max(axis=0), np.diff(steps) <= _INSTANT * end
        jumps = np.append(0, steps[:-1][instant & (moves > _TOLERANCE)])
        jumps = jumps[np.diff(jumps, prepend=-np.inf) > _LEAST_LAG * end]
        swings = float(np.abs(np.diff(values)).sum(axis=1).max())
        lags = wanted - jumps[np.searchsorted(jumps, wanted, side="right") - 1]
        shortest = float(lags[lags > _LEAST_LAG * end].min(initial=_longest_step(end, swings)))
        finest, most = shortest / _FINER, int(np.clip(200 * swings, _MOST_TIMES, 25 * _MOST_TIMES))
        count = min(_PER_DECADE * np.log10(end / finest), max(_MOST_TIMES / len(jumps), 8))
        after = jumps[:, None] + np.geomspace(finest, end, int(count))[None, :]
        after = after[after < np.append(jumps[1:], end)[:, None]]
        # Leave out the steps that follow a jump so closely that u could not be computed well at them.
        bends = steps[steps - jumps[np.searchsorted(jumps, steps, side="right") - 1] >= finest]
        bends, wanted = bends[:: 1 + len(bends) // _MOST_TIMES], wanted[:: 1 + len(wanted) // most]
        return cls(np.unique(np.concatenate([jumps, after, bends, wanted, [end]])), steps, jumps, shortest, swings)

    @property
    def longest_step(self) -> float:
        """The upper limit of `shortest`."""
        return _longest_step(self.end, self.swings)

    @property
    def finest(self) -> float:
        """The shortest time after a jump that `times` resolves."""
        return self.shortest / _FINER

    @property
    def end(self) -> float:
        return float(self.times[-1])

    @functools.cached_property
    def _progress(self) -> np.ndarray:
        lags = self.times[:-1] - self.jumps[np.searchsorted(self.jumps, self.times[:-1], side="right") - 1]
        logarithmic = np.append(0, np.cumsum(np.log1p(np.diff(self.times) / (lags + 1e-3 * self.end))))
        return (self.times / self.end + logarithmic / logarithmic[-1]) / 2

    def progress(self, times: np.ndarray) -> np.ndarray:
        """Map times to [0, 1], at about the pace at which u changes.

        The map is the mean of two scales. One is linear in the time, and one is logarithmic in the time since a jump.
        """
        return np.interp(times, self.times, self._progress)

    @functools.cached_property
    def band_rows(self) -> np.ndarray:
        """The indices of the few `times` at which bands are kept."""
        count = int(np.clip(8 * self.swings, _BAND_TIMES, 8 * _BAND_TIMES))
        even = np.searchsorted(self._progress, np.linspace(0, self._progress[-1], count))
        early = self.finest * 2.5 ** np.arange(np.log(self.times[even[1]] / self.finest) / np.log(2.5))
        return np.union1d(even, np.searchsorted(self.times, early))


def _longest_step(end: float, swings: float) -> float:
    return end / max(100, 20 * swings)
