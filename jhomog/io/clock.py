"""Converts the times in all the files of an experiment into times since its start.

This takes four decisions: the order of day, month and year; the time zone; the start; and the day of each time that has
no date. If the files leave one of them open, the error names the key of the problem file that decides it.
"""

import itertools
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jhomog.errors import InputError, located, one_of
from jhomog.io.stamps import DAY, HOUR, ORDERS
from jhomog.io.time_zones import TimeZones
from jhomog.io.times import Log, Times, parse_stamps
from jhomog.numerics.arrays import finite_number

_KINDS = {"number": "elapsed times", "duration": "durations", "clock": "clock times", "date": "dates"}
_SWAPPED = (
    "the day, the month and the year could be swapped, as in 03/04/05. Say which comes first: "
    'dates = "day-first", "month-first" or "year-first".'
)


class Clock:
    """The common time axis of an experiment's logs of `readings` and of its measured `series`.

    The other arguments are the experiment's keys of the same names in the problem file.

    Attributes:
        elapsed: The time since the start for each row of each log, in seconds unless the files have plain numbers.
        window: The key `window`, with times since the start in place of dates and clock times.
        notes: Notes for the user on what was assumed.
    """

    def __init__(
        self, readings: list[Log], series: list[Log], start: Any, window: Any, dates: str | None, timezone: str | None
    ) -> None:
        self._logs, notes = _with_dotted_dates_day_first(readings + series)
        self._leading, self._kind = self._logs[: len(readings) or 1], _one_kind(self._logs)
        self._start = None if start is None else self._key("start", start)
        self._ends = [end if isinstance(end, int | float) else self._key("window", end) for end in window or ()]
        keys = [each for each in (self._start, *self._ends) if isinstance(each, Log)]
        self._zones = TimeZones(self._logs, keys, timezone)
        orders, self.notes = _orders([each.times for each in self._logs + keys if each.times.kind == "date"], dates)
        self.notes += notes
        # Two orders of day and month may give the same steps between rows, and yet differ on daylight saving.
        first, *others = (self._since_start(order) for order in orders)
        if not all(np.allclose(np.concatenate(first), np.concatenate(other), rtol=0, atol=1e-3) for other in others):
            raise InputError(_SWAPPED)
        self.elapsed, self.window = dict(zip(readings + series, first, strict=False)), window and first[-1].tolist()

    def _key(self, name: str, given: Any) -> Log:
        """Parse the key `start`, or one end of `window`, into a log with a single row."""
        with located(name):
            if self._kind == "number":
                return Log.of_key(
                    name, Times.of("number", np.array([finite_number("with elapsed times in the log, it", given)]))
                )
            times = None if isinstance(given, int | float) else parse_stamps([str(given)], lambda _: "the time")
            is_no_duration = self._kind == "duration" and not re.fullmatch(r"\d+:\d+:[\d.]+", str(given))
            if times is None or np.isnan(times.values).all() or is_no_duration:
                example = "2024-05-31 14:30:00" if self._kind == "date" else "00:30:00"
                raise InputError(
                    f"the log has {_KINDS[self._kind]}, so write this time in the same way, such as {example}."
                )
        return Log.of_key(name, times)

    def _since_start(self, order: int) -> list[np.ndarray]:
        """Return the times since the start for each log and then for the window, with the dates read in this order."""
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
                    own[run] -= DAY * _begins_before(own[run].min(), own[run].max(), start)
            self._check_order(log, own)
        end = max(times[log].max() for log in self._leading)
        if self._kind == "clock" and len(spans) > 1 and end > start + DAY:
            self.notes.append("the times have no dates, so every sensor is taken to begin within a day of the start")
        elapsed = [*(own - start for own in times.values()), self._window(start, end, order)]
        return elapsed if self._kind == "number" else [each.round(6) for each in elapsed]

    def _start_among(self, first: np.ndarray, last: np.ndarray, order: int) -> float:
        """Return the time of the start. Without the key `start`, it follows from each sensor's first and last time."""
        if self._start:
            start = self._moment(self._start, order, after=first.min() - DAY + 1e-6)
            lacks_date = self._kind == "date" and self._start.times.kind != "date"
            is_inside = lacks_date and _begins_before(first.min(), last.max(), start)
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
        """Return the time that a key gives.

        If the key or the logs have no date, this is the first time from `after` on that has the key's time of day.
        """
        candidates = [key.times]
        if self._kind == "clock" or (self._kind == "date" and key.times.kind != "date"):
            days = (after // DAY + np.arange(-1, 3)) * DAY
            candidates = [replace(key.times, values=key.times.values % DAY + day) for day in days]
        moments = (self._zones.on_one_clock(replace(key, times=each), order, self.notes)[0] for each in candidates)
        return next(float(moment) for moment in moments if moment >= after or len(candidates) == 1)

    def _window(self, start: float, last: float, order: int) -> np.ndarray:
        """Return the ends of the window as times since the start.

        A clock time means its next occurrence after the start or, for the second end, after the first end.
        """
        ends, after = [], start
        for end in self._ends:
            if isinstance(end, Log):
                if self._start and end.times.kind == self._start.times.kind == "date":  # Their dates fix the day.
                    after = start + end.times.values[order, 0] - self._start.times.values[order, 0] - DAY / 2
                after = self._moment(end, order, after)
            ends.append(after - start if isinstance(end, Log) else end)
        is_clock = np.array([isinstance(end, Log) and end.times.kind == "clock" for end in self._ends])
        if self._kind != "duration" and len(ends) == 2 and is_clock[0] and DAY / 2 < ends[0] < DAY < ends[1]:
            if ends[0] <= last - start:  # The window could also lie a day earlier, and then contain the start.
                raise InputError("window: its clock times could be on two days. Give them in seconds since the start.")
            return ends - DAY * is_clock
        return np.array(ends, float)

    def _check_order(self, log: Log, times: np.ndarray) -> None:
        """Refuse a sensor whose times both rise and fall. A long table may be unsorted, except for bare clock times."""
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
    """Return the kind of time that all the logs share, and refuse a mixture.

    Clock times count as a stopwatch's durations if any of them passes 24:00:00, or if other logs have durations and the
    clock times begin within an hour of zero.
    """
    clocks = [log.times.values for log in logs if log.times.kind == "clock"]
    kinds = list(dict.fromkeys(log.times.kind for log in logs))
    if any(each.max() > DAY + 1 for each in clocks) or ("duration" in kinds and all(c.min() < HOUR for c in clocks)):
        kinds = list(dict.fromkeys(kind.replace("clock", "duration") for kind in kinds))
    if len(kinds) > 1:
        raise InputError(f"there are both {_KINDS[kinds[0]]} and {_KINDS[kinds[1]]}. Write all times alike.")
    return kinds[0]


def _with_dotted_dates_day_first(logs: list[Log]) -> tuple[list[Log], list[str]]:
    """Read dates such as 06.05.2024 day-first if other files have ambiguous dates without dots, such as 05/06/2024.

    The two styles need not share an order. This returns the logs and notes on what was assumed.
    """
    if all(log.times.has_dots or np.array_equal(*log.times.values[:2]) for log in logs):
        return logs, []
    dotted = [log for log in logs if log.times.has_dots and not np.isnan(log.times.values[0]).any()]
    fixed = {log: replace(log.times, values=log.times.values[[0, 0, 0]], has_dots=False) for log in dotted}
    notes = [f"the dates of {log.name} have dots, and are read day-first" for log in dotted]
    return [replace(log, times=fixed[log]) if log in fixed else log for log in logs], notes


def _orders(dated: list[Times], stated: str | None) -> tuple[list[int], list[str]]:
    """Return the indices of the `ORDERS` of day, month and year that remain possible, and a note if one was chosen.

    Dates with dots have the day first, unless that turns a step of less than a day into a month. The year stands last,
    unless that makes the experiment longer. An order is also dropped if it turns a step of less than a day into a year,
    or if it jumps back by years where another order runs forward and gives a far shorter experiment.
    """
    allowed = [ORDERS.index(one_of("order of dates", stated, ORDERS))] if stated else list(range(len(ORDERS)))
    values = np.hstack([times.values for times in dated] or [np.zeros((len(ORDERS), 1))])
    orders = [order for order in allowed if not np.isnan(values[order]).any()]
    if not orders:
        wanted = f"{stated}. Correct `dates`" if stated else "read in one order of day and month. Correct them"
        raise InputError(f"the dates cannot all be {wanted}, or write them as 2024-05-31.")
    orders = [k for k in orders if not any(np.array_equal(values[j], values[k]) for j in orders if j < k)]
    has_dots, steps = any(times.has_dots for times in dated), np.diff(values)
    gaps = np.abs(steps)
    is_short = gaps < DAY

    def differ(j: int, k: int) -> bool:
        return not np.allclose(steps[j], steps[k], rtol=0, atol=1e-3)

    def rules_out(j: int, k: int) -> bool:
        if (gaps[k] > 360 * DAY).any() and is_short[j][gaps[k] > 360 * DAY].all():
            return True
        if ((steps[k] < -360 * DAY) & (steps[j] > 0)).any() and 10 * np.ptp(values[j]) < np.ptp(values[k]):
            return True
        if ORDERS[k] == "year-first":
            return bool(np.ptp(values[j]) <= np.ptp(values[k]))
        return has_dots and ORDERS[j] == "day-first" and not (is_short[k] & (gaps[j] > 27 * DAY)).any()

    kept = [k for k in orders if not any(rules_out(j, k) for j in orders if j != k)] or orders
    if any(itertools.starmap(differ, itertools.combinations(kept, 2))):
        raise InputError(_SWAPPED)
    is_judged = any(differ(k, kept[0]) for k in orders)
    return kept, [f"the dates are read {ORDERS[kept[0]]}. If they are not, give `dates`"] * is_judged


def _past_midnight(log: Log, times: np.ndarray) -> list[np.ndarray]:
    """Add a day to the times, in place, wherever a clock falls back by more than half a day.

    Return the groups of rows within which the days are consistent. Each sensor's rows are one group, unless the sensors
    take turns in time, in which case all the rows are.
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
    """Add days to clock times so that they run forward, or failing that backward. Return None if neither works."""
    for way in (1, -1):
        times = clocks + way * DAY * np.cumsum(way * np.diff(clocks, prepend=clocks[0]) < -DAY / 2)
        if (way * np.diff(times) >= 0).all():
            return times
    return None


def _begins_before(first: float, last: float, start: float) -> bool:
    """Whether a log that seems to begin within a day after the start really began a day earlier, before the start.

    That is assumed if moving the log back by a day brings its first row nearer to the start, and if the log then
    reaches the start or begins on the same day as the start.
    """
    return first - start > DAY / 2 and (last >= start + DAY or first // DAY > start // DAY)


def _earliest_clock_time(first: np.ndarray, last: np.ndarray) -> float:
    """Return the clock time of the experiment's first row, given the first and the last time of each sensor.

    All sensors are taken to begin on the same day, unless the experiment is at least half a day shorter when some begin
    after the next midnight. A smaller difference is ambiguous, and is refused.
    """
    order = np.argsort(first % DAY)
    begins, ends = (first % DAY)[order], (first % DAY + last - first)[order]
    on_next_day = np.append(-np.inf, np.maximum.accumulate(ends)[:-1] + DAY)
    lengths = np.maximum(np.maximum.accumulate(ends[::-1])[::-1], on_next_day) - begins
    if 0 < lengths[0] - lengths.min() < DAY / 2:
        raise InputError("the clock times do not show which sensor began first. Give `start`, as in start = 08:00:00.")
    return float(begins[np.argmin(lengths)])
