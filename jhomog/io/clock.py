"""From the times of an experiment's files to the time since its start."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jhomog.errors import InputError, located, one_of
from jhomog.io.times import DAY, ORDERS, Times, parse_stamps
from jhomog.problem.functions import finite_number

_KINDS = {"number": "elapsed times", "clock": "clock times", "date": "dates"}


class Clock:
    """`start` and `dates` are as the problem file has them. The `logs` settle what those leave open, if they can."""

    def __init__(self, logs: Sequence[Times], start: Any, dates: str | None, notes: list[str]) -> None:
        self._first, self._kind = logs[0], logs[0].kind
        self._orders = [one_of("order of dates", dates, ORDERS)] if dates else list(ORDERS)
        for log in logs:
            self._admit(log)
        if start is not None:
            with located("start"):
                self._starts = self._moment(start)
        elif self._kind == "number" or (self._kind == "clock" and self._first.either[0] < 3600):
            self._starts = dict.fromkeys(ORDERS, 0.0)
            notes += ["the clock times count from 0:00:00, in seconds"] * (self._kind == "clock")
        else:
            self._starts = {order: min(self._local(log)[order].min() for log in logs) for order in self._orders}
            notes.append("t is in seconds from the first row. If the experiment began at another time, give `start`")

    def _admit(self, times: Times) -> None:
        if times.kind != self._kind:
            raise InputError(f"there are both {_KINDS[self._kind]} and {_KINDS[times.kind]}. Write all in one way.")
        if not (orders := [order for order in self._orders if order in times.values]):
            raise InputError(
                f"the dates cannot all be {self._orders[0]}. Correct `dates`, or write them as 2024-05-31."
            )
        self._orders = orders

    def _local(self, times: Times) -> dict[str, np.ndarray]:
        """On the first log's clock."""
        shift = 0.0 if times.zone is None or self._first.zone is None else self._first.zone - times.zone
        return {order: values + shift for order, values in times.values.items()}

    def _moment(self, given: Any, after: dict[str, float] | None = None) -> dict[str, float]:
        """Where it or the log has no date, it is the next such time `after` another, or that nearest the first row."""
        if self._kind == "number":
            return dict.fromkeys(ORDERS, finite_number("among elapsed times it", given))
        if isinstance(given, int | float):
            raise InputError(f"the log has {_KINDS[self._kind]}, so give one here too, such as 2024-05-31 14:30:00.")
        moment = parse_stamps([str(given)], lambda _: "the time")
        values = {order: float(each[0]) for order, each in self._local(moment).items()}
        if moment.kind == self._kind == "date":
            self._admit(moment)
            return values
        least = after or {order: self._first.values[order].min() - DAY / 2 for order in self._orders}
        clock = next(iter(values.values()))
        return {order: least[order] + (clock - least[order]) % DAY for order in self._orders}

    def elapsed(self, times: Times) -> np.ndarray:
        self._admit(times)
        return self._settled({order: self._local(times)[order] - self._starts[order] for order in self._orders})

    def window(self, given: Any) -> Any:
        """Its ends may be written as the log's times are."""
        if not isinstance(given, list) or all(isinstance(end, int | float) for end in given):
            return given
        with located("window"):
            ends, after = [], self._starts
            for end in given:
                is_number = isinstance(end, int | float)
                ends.append({o: self._starts[o] + end for o in self._orders} if is_number else self._moment(end, after))
                after = after if is_number else ends[-1]
        return self._settled({o: np.array([end[o] - self._starts[o] for end in ends]) for o in self._orders}).tolist()

    def _settled(self, found: dict[str, np.ndarray]) -> np.ndarray:
        if len(found) > 1 and "year-first" in found:  # To take a day for a year makes years of a log of days.
            spans = {order: np.abs(values[np.isfinite(values)]).max(initial=DAY) for order, values in found.items()}
            self._orders = [order for order in found if spans[order] < max(300 * DAY, 10 * min(spans.values()))]
        first, *others = (found[order] for order in self._orders)
        if not all(np.allclose(first, other, rtol=0, atol=1e-3) for other in others):
            raise InputError(
                'the day and the month could be swapped, as in 03/04/2024. Say which comes first: dates = "day-first", '
                '"month-first" or "year-first".'
            )
        return first.round(6) if self._kind != "number" else first
