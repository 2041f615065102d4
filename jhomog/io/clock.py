"""Decides what the times of an experiment mean, once for all its files, and gives each as the time since the start.

There are four decisions: the order of day, month and year; the time zone; the start; and the day of each time that
has no date. Where the files leave one of them open, the error names the key that settles it.
"""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jhomog.errors import InputError, located, one_of
from jhomog.io.stamps import DAY, HOUR, ORDERS
from jhomog.io.time_zones import TimeZones
from jhomog.io.times import Log, Times, parse_stamps
from jhomog.problem.functions import finite_number

_KINDS = {"number": "elapsed times", "duration": "durations", "clock": "clock times", "date": "dates"}
_SWAPPED = (
    "the day, the month and the year could be swapped, as in 03/04/05. Say which comes first: "
    'dates = "day-first", "month-first" or "year-first".'
)


class Clock:
    """The times of an experiment's logs of `readings` and of its `series`. The other arguments are its keys.

    Attributes:
        elapsed: The time since the start for each row of each log, in seconds unless the files have plain numbers.
        window: The key `window`, with times since the start in place of dates and clock times.
        notes: What was assumed.
    """

    def __init__(
        self, readings: list[Log], series: list[Log], start: Any, window: Any, dates: str | None, timezone: str | None
    ) -> None:
        self._logs, self._leading = readings + series, readings or series[:1]
        self._kind, self._zones = _one_kind(self._logs), TimeZones(self._logs, timezone)
        self._start = None if start is None else self._key("start", start)
        self._ends = [end if isinstance(end, int | float) else self._key("window", end) for end in window or ()]
        written = [each.times for each in (*self._logs, self._start, *self._ends) if isinstance(each, Log)]
        orders, self.notes = _orders([times for times in written if times.kind == "date"], dates)
        # Orders that agree on the steps between the rows may still disagree on daylight saving.
        first, *others = (self._since_start(order) for order in orders)
        if not all(np.allclose(np.concatenate(first), np.concatenate(other), rtol=0, atol=1e-3) for other in others):
            raise InputError(_SWAPPED)
        self.elapsed, self.window = dict(zip(self._logs, first, strict=False)), window and first[-1].tolist()

    def _key(self, name: str, given: Any) -> Log:
        """The start, or an end of the window, as a log of one row."""
        with located(name):
            if self._kind == "number":
                return Log.of_key(name, Times.of("number", np.array([finite_number("among elapsed times it", given)])))
            times = None if isinstance(given, int | float) else parse_stamps([str(given)], lambda _: "the time")
            if times is None or np.isnan(times.values).all() or (self._kind, times.kind) == ("duration", "date"):
                example = "2024-05-31 14:30:00" if self._kind == "date" else "00:30:00"
                raise InputError(f"the log has {_KINDS[self._kind]}, so give one here too, such as {example}.")
        return Log.of_key(name, times)

    def _since_start(self, order: int) -> list[np.ndarray]:
        """The times of each log, and then those of the window's ends, if the dates have this order."""
        times = {log: self._zones.on_one_clock(log, order, self.notes) for log in self._logs}
        runs = {log: _past_midnight(log, own) for log, own in times.items()}
        spans = [(times[log][run].min(), times[log][run].max()) for log in self._leading for run in runs[log]]
        first, last = np.transpose(spans)
        start = self._start_among(first, last, order)
        if self._kind == "date":
            self.notes += self._zones.check_daylight_saving(self._logs, list(times.values()), start)
        for log, own in times.items():
            for run in runs[log] if self._kind == "clock" else ():
                own[run] -= DAY * ((own[run].min() - start) // DAY)
                if self._start or log not in self._leading:
                    own[run] -= DAY * self._begins_before(own[run].min(), own[run].max(), start)
            self._check_order(log, own)
        if self._kind == "clock" and len(spans) > 1 and max(own.max() for own in times.values()) > start + DAY:
            self.notes.append("the times have no dates, so every sensor is taken to begin within a day of the start")
        elapsed = [*(own - start for own in times.values()), self._window(start, order)]
        return elapsed if self._kind == "number" else [each.round(6) for each in elapsed]

    def _start_among(self, first: np.ndarray, last: np.ndarray, order: int) -> float:
        """The start, from the key or from the first and the last time of each sensor."""
        if self._start:
            start = self._moment(self._start, order, after=first.min() - DAY + 1e-6)
            lacks_date = self._kind == "date" and self._start.times.kind != "date"
            is_inside = lacks_date and self._begins_before(first.min(), last.max(), start)
            return self._moment(self._start, order, after=first.min()) if is_inside else start
        if self._kind in ("number", "duration"):
            return 0.0
        start = first.min() if self._kind == "date" else _earliest_clock_time(first, last)
        if self._kind == "clock" and start < HOUR:
            self.notes.append("the clock times count from 0:00:00, in seconds")
            return 0.0
        self.notes.append("t is in seconds from the first row. If the experiment began at another time, give `start`")
        return start

    def _moment(self, key: Log, order: int, after: float) -> float:
        """The time of a key. If it or the logs have no date, it is the next such time of day after another time."""
        candidates = [key.times]
        if self._kind == "clock" or (self._kind == "date" and key.times.kind != "date"):
            days = (after // DAY + np.arange(-1, 3)) * DAY
            candidates = [replace(key.times, values=key.times.values % DAY + day) for day in days]
        moments = (self._zones.on_one_clock(replace(key, times=each), order, self.notes)[0] for each in candidates)
        return next(float(moment) for moment in moments if moment >= after or len(candidates) == 1)

    def _begins_before(self, first: float, last: float, start: float) -> bool:
        """A log without dates begins within a day after a start, or else it was already running at the next such start.

        The latter holds if that start is the nearer one to its first row, and the log reaches it.
        """
        if first - start > DAY / 2 and last < start + DAY:
            self.notes.append(f"a log is taken to begin {(first - start) / HOUR:.1f} hours after the start")
        return first - start > DAY / 2 and last >= start + DAY

    def _window(self, start: float, order: int) -> np.ndarray:
        """A clock time in the window is the next such time after the start, or after the window's other end."""
        ends, after = [], start
        for end in self._ends:
            if isinstance(end, Log):
                if self._start and end.times.kind == self._start.times.kind == "date":  # These two say which day.
                    after = start + end.times.values[order, 0] - self._start.times.values[order, 0] - DAY / 2
                after = self._moment(end, order, after)
            ends.append(after - start if isinstance(end, Log) else end)
        return np.array(ends, float)

    def _check_order(self, log: Log, times: np.ndarray) -> None:
        """Each sensor's rows run one way in time. A long table may be unsorted, unless it has clock times alone."""
        for run in log.runs_as_logged(times):
            steps = np.diff(times[run])
            if (steps < 0).any() and (steps > 0).any():
                fault = f"{log.name}: line {log.lines[run[1:]][np.argmax(steps < 0)]}: the time goes back"
                if log.in_order or self._kind == "clock":
                    raise InputError(
                        f"{fault}. If the clock was changed for daylight saving, give its `timezone`. If it was reset, "
                        "or a date is missing, correct the times. Otherwise sort the rows."
                    )
                self.notes += [f"{fault}, so the rows are taken as unsorted"] * (self._kind == "date")
                return


def _one_kind(logs: Sequence[Log]) -> str:
    """Clock times are a stopwatch's if any of them passes 24:00:00, or if they begin near zero beside durations."""
    clocks = [log.times.values for log in logs if log.times.kind == "clock"]
    kinds = list(dict.fromkeys(log.times.kind for log in logs))
    if any(each.max() > DAY + 1 for each in clocks) or ("duration" in kinds and all(c.min() < HOUR for c in clocks)):
        kinds = list(dict.fromkeys(kind.replace("clock", "duration") for kind in kinds))
    if len(kinds) > 1:
        raise InputError(f"there are both {_KINDS[kinds[0]]} and {_KINDS[kinds[1]]}. Write all in one way.")
    return kinds[0]


def _orders(dated: list[Times], stated: str | None) -> tuple[list[int], list[str]]:
    """The orders of day, month and year that remain possible, by their index, and a note if that took a judgement.

    An order is ruled out if another makes the experiment no longer, and either is the more usual one for this
    spelling, or has less than a day between all the rows that this order puts a year apart.
    """
    allowed = [ORDERS.index(one_of("order of dates", stated, ORDERS))] if stated else list(range(len(ORDERS)))
    values = np.hstack([times.values for times in dated] or [np.zeros((len(ORDERS), 1))])
    orders = [order for order in allowed if not np.isnan(values[order]).any()]
    if not orders:
        wanted = f"{stated}. Correct `dates`" if stated else "read in one order of day and month. Correct them"
        raise InputError(f"the dates cannot all be {wanted}, or write them as 2024-05-31.")
    orders = [k for k in orders if not any(np.array_equal(values[j], values[k]) for j in orders if j < k)]
    rarity, steps = (0, any(times.has_dots for times in dated), 2), np.diff(values)

    def differ(j: int, k: int) -> bool:
        return not np.allclose(steps[j], steps[k], rtol=0, atol=1e-3)

    def rules_out(j: int, k: int) -> bool:
        years_apart = np.abs(steps[k]) > 360 * DAY
        is_likelier = rarity[j] < rarity[k] or (years_apart.any() and (np.abs(steps[j][years_apart]) < DAY).all())
        return bool(is_likelier and np.ptp(values[j]) <= np.ptp(values[k]))

    kept = [k for k in orders if not any(rules_out(j, k) for j in orders if j != k)] or orders
    if any(itertools.starmap(differ, itertools.combinations(kept, 2))):
        raise InputError(_SWAPPED)
    is_judged = any(differ(k, kept[0]) for k in orders)
    return kept, [f"the dates are read {ORDERS[kept[0]]}. If they are not, give `dates`"] * is_judged


def _past_midnight(log: Log, times: np.ndarray) -> list[np.ndarray]:
    """Add a day to the times, in place, wherever a clock falls back by more than half a day.

    It returns the groups of rows whose days now agree: those of each sensor, or all if the sensors take turns in time.
    """
    if log.times.kind not in ("clock", "duration") or log.times.values.max() > DAY + 1:
        return log.runs
    takes_turns = np.count_nonzero(np.diff(log.sensors)) >= len(log.runs)
    whole = _onward(times) if takes_turns else None
    if whole is not None and all((np.abs(np.diff(whole[run])) < DAY).all() for run in log.runs):
        times[:] = whole
        return [np.arange(len(times))]
    for run in log.runs:
        if (onward := _onward(times[run])) is not None:
            times[run] = onward
    return log.runs


def _onward(clocks: np.ndarray) -> np.ndarray | None:
    """Clock times with their days added, if they then run forward, or else backward."""
    for way in (1, -1):
        times = clocks + way * DAY * np.cumsum(way * np.diff(clocks, prepend=clocks[0]) < -DAY / 2)
        if (way * np.diff(times) >= 0).all():
            return times
    return None


def _earliest_clock_time(first: np.ndarray, last: np.ndarray) -> float:
    """The clock time of the experiment's first row, from the first and the last time of each sensor.

    The sensors begin on one day, unless the experiment is half a day shorter if some begin after the next midnight.
    """
    order = np.argsort(first % DAY)
    begins, ends = (first % DAY)[order], (first % DAY + last - first)[order]
    on_next_day = np.append(-np.inf, np.maximum.accumulate(ends)[:-1] + DAY)
    lengths = np.maximum(np.maximum.accumulate(ends[::-1])[::-1], on_next_day) - begins
    if 0 < lengths[0] - lengths.min() < DAY / 2:
        raise InputError("the clock times do not show which sensor began first. Give `start`, as in start = 08:00:00.")
    return float(begins[np.argmin(lengths)])
