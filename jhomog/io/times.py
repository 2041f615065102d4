"""Reads the times of one table as they are written. `clock.py` decides what they mean for the whole experiment."""

import functools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jhomog.errors import InputError
from jhomog.io.header import Label
from jhomog.io.numbers import Place, is_missing
from jhomog.io.stamps import DAY, HOUR, ORDERS, is_stamp, parse_stamp, split_stamp, zone_in
from jhomog.io.units import seconds_in

_ISO = re.compile(r"(19|20)\d\d-\d\d-\d\d[ T]\d\d:\d\d(:\d\d(\.\d+)?)?")
_COMPACT_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])")
_NO_REAL_DATE = re.compile(r"1899|1900|^1 day$")
"""Spreadsheets and pandas put such a date in front of a clock time that has none."""


@dataclass(frozen=True, eq=False)
class Times:
    """The time of each row of a table.

    Attributes:
        kind: How the times are written. A "number" is kept as it is. A "duration" such as 1:30:00 is in seconds, a
            "clock" time is in seconds since midnight, and a "date" is in seconds since 1970 on the logger's own clock.
        values: The times in each of the `ORDERS` of day, month and year, with shape (order, row). They are NaN for an
            empty cell, and for an order in which the date does not exist.
        zones: The seconds by which each row is ahead of UTC, or NaN where the file does not say.
        has_dots: Whether the dates are written as 31.05.2024, which usually has the day first.
    """

    kind: str
    values: np.ndarray
    zones: np.ndarray
    has_dots: bool = False

    @classmethod
    def of(cls, kind: str, values: np.ndarray) -> "Times":
        """Make times that have no time zone and do not depend on the order of day, month and year."""
        return cls(kind, np.broadcast_to(values, (len(ORDERS), len(values))), np.full(len(values), np.nan))

    def __getitem__(self, rows: Any) -> "Times":
        return replace(self, values=self.values[:, rows], zones=self.zones[rows])


@dataclass(frozen=True, eq=False)
class Log:
    """The times of one file, with the line number and the sensor number of each row.

    If `in_order` is set, each sensor's times must either only rise or only fall.
    """

    name: str
    times: Times
    lines: np.ndarray
    sensors: np.ndarray
    in_order: bool = False

    @classmethod
    def of_key(cls, name: str, times: Times) -> "Log":
        """Wrap the single time that a key of the problem file gives. Its line number is 0."""
        return cls(name, times, np.zeros(1, int), np.zeros(1, int))

    @property
    def is_key(self) -> bool:
        return not self.lines[0]

    @functools.cached_property
    def runs(self) -> list[np.ndarray]:
        """The indices of each sensor's rows."""
        rows = np.argsort(self.sensors, kind="stable")
        return np.split(rows, 1 + np.flatnonzero(np.diff(self.sensors[rows])))

    def runs_as_logged(self, times: np.ndarray) -> list[np.ndarray]:
        """Return the `runs`, each reversed if its times mostly fall. Some loggers write the newest row first."""
        return [run[::-1] if np.sign(np.diff(times[run])).sum() < -1 else run for run in self.runs]


def parse_stamps(cells: Sequence[str], place: Place) -> Times:
    """Parse cells that either all have dates or all have only clock times."""
    if all(map(_ISO.fullmatch, cells)):
        try:
            return Times.of("date", np.array(cells, "datetime64[us]").astype(np.int64) / 1e6)
        except ValueError:
            pass  # The loop below finds the bad cell and names it.
    values, zones = np.full((len(cells), len(ORDERS)), np.nan), np.full(len(cells), np.nan)
    filled, dated = [k for k, cell in enumerate(cells) if not is_missing(cell)], []
    for k in filled:
        try:
            days, seconds, zones[k] = parse_stamp(cells[k])
        except ValueError as error:
            raise InputError(f"{place(k)}: {cells[k].strip()[:40]!r} {error}.") from None
        values[k] = [DAY * day + seconds for day in days] if days else seconds
        dated.append(bool(days))
    impossible = np.logical_or.accumulate(np.isnan(values[filled]))
    if (odd := impossible.all(axis=1) | np.not_equal(dated, dated[:1])).any():
        k = filled[np.argmax(odd)]
        raise InputError(f"{place(k)}: {cells[k].strip()[:40]!r} is not written as the times above it are. Correct it.")
    has_dots = any(re.search(r"\d\. ?\d\d?\. ?\d", split_stamp(cells[k])[0]) for k in filled[:1])
    # If dates with dots are valid day-first, that reading replaces each impossible order, so that the experiment's
    # other files may still have that order.
    values[:, impossible.any(axis=0)] = values[:, :1] if has_dots and not impossible[:, 0].any() else np.nan
    return Times("date" if any(dated) else "clock", values.T, zones, has_dots)


def read_stamps(
    texts: Mapping[str, list[str]], labels: Mapping[str, Label], place: Place, notes: list[str]
) -> Times | None:
    """Read the dates and clock times in the columns "t" and "date". Return None if the times are plain numbers."""
    role = "t" if "t" in texts else "date"
    if role not in texts:
        return None
    label, dates = labels[role], texts.get("date") if role == "t" else None
    cells = _with_colons(texts[role], label, bool(dates), notes)
    has_stamps = any(map(is_stamp, cells[:20])) or all(map(_COMPACT_DATE.fullmatch, cells))
    if dates and (label.is_elapsed or not has_stamps):
        notes.append(f"{label.text!r} is taken as the time since the start, so {labels['date'].text!r} is not used")
    if not has_stamps:
        return None
    if "am/pm" in texts:
        cells = [f"{cell} {half}" if cell else "" for cell, half in zip(cells, texts["am/pm"], strict=True)]
    own_days = [date for date, clock in map(split_stamp, cells[:20]) if date and clock]
    if dates and not label.is_elapsed and not all(map(is_missing, dates)) and all(map(_NO_REAL_DATE.search, own_days)):
        cells = _with_dates(cells, dates, labels["date"])
    in_minutes = bool(re.fullmatch(r"m(m|in)?:s+(ec)?(\.\w+)?", label.unit.lower())) or seconds_in(label.unit) == 60
    times = parse_stamps(_with_hours(cells, in_minutes, label, place, notes), place)
    # A clock time has `own_days` if it is written like "0 days 02:00:00".
    if times.kind == "clock" and (label.is_elapsed or in_minutes or own_days):
        times = replace(times, kind="duration")
    stated = zone_in(" ".join(f"{labels[each].text} {labels[each].unit}" for each in ("t", "date") if each in labels))
    return replace(times, zones=np.where(np.isnan(times.zones), stated, times.zones))


def _with_colons(cells: list[str], label: Label, has_dates: bool, notes: list[str]) -> list[str]:
    """Insert colons into clock times such as 0850, if the header says [hhmm] or if they stand beside dates."""
    is_padded = _is_padded_clock(cells, label)
    if re.fullmatch(r"hhmm(ss)?", label.unit, re.I) or (has_dates and is_padded):
        width = len(label.unit) or len(cells[0].strip())
        return [":".join(re.findall("..", cell.strip().zfill(width))) if cell else "" for cell in cells]
    if is_padded:
        notes.append("the times are taken as plain numbers. If they are clock times, head them `Time [hhmm]`")
    return cells


def _is_padded_clock(cells: list[str], label: Label) -> bool:
    """Whether the cells are clock times such as 0850 or 085000, of which some have a leading zero."""
    if label.is_elapsed or label.unit:
        return False
    is_clock = all(re.fullmatch(r"([01]\d|2[0-4])([0-5]\d){1,2}", cell.strip()) for cell in cells)
    return is_clock and len({len(cell.strip()) for cell in cells}) == 1 and min(cell.strip() for cell in cells) < "1"


def _with_dates(clocks: list[str], dates: list[str], label: Label) -> list[str]:
    """Put each row's date before its clock time. An empty date repeats the one above, and a date's time is dropped."""
    if not any(is_stamp(date) or _COMPACT_DATE.fullmatch(date.strip()) for date in dates[:20]):
        raise InputError(
            f"the column {label.text!r} beside the clock times has no dates. Write them as 2024-05-31 or, if the rows "
            "are less than half a day apart, add columns = { date = false }."
        )
    joined, date = [], "?"
    for cell, above in zip(clocks, dates, strict=True):
        (own, clock), date = split_stamp(cell), split_stamp(above)[0] or date
        time = clock[0] if clock and _NO_REAL_DATE.search(own) else cell
        joined.append("" if is_missing(cell) else f"{date} {time}")
    return joined


def _with_hours(cells: list[str], in_minutes: bool, label: Label, place: Place, notes: list[str]) -> list[str]:
    """Decide whether 1:30 means hours and minutes or minutes and seconds, and in the latter case add the hours.

    The header's unit decides. Without one, times that could be a stopwatch's, such as those that begin before 5:00, are
    refused, and any others are taken as hours and minutes.
    """
    parts = [re.fullmatch(r"(\d+)(:\d\d([.,]\d+)?)", cell.strip()) for cell in cells]
    if not any(parts) or label.unit.lower().startswith("h"):
        return cells
    if in_minutes:
        return [f"{int(p[1]) // 60}:{int(p[1]) % 60}{p[2]}" if p else c for p, c in zip(parts, cells, strict=True)]
    firsts = [int(part[1]) for part in parts if part]
    if label.is_elapsed or firsts[0] < 5 or max(firsts) > 23 or any(part[3] for part in parts if part):
        raise InputError(
            f"{place(0)}: {cells[0].strip()!r} could be hours and minutes, or minutes and seconds. Head the column "
            "`time [hh:mm]` or `time [mm:ss]`."
        )
    notes.append("times such as 14:30 are taken as hours and minutes")
    return cells


def refuse_time_of_day(numbers: np.ndarray, dates: list[str], label: Label) -> None:
    """Refuse numbers beside a column of dates if they could be the time of day rather than the elapsed time."""
    if label.is_elapsed or np.isnan(numbers).all():
        return
    by_number = np.array([split_stamp(cell)[0] for cell in dates])[np.argsort(numbers, kind="stable")]
    by_number, numbers = by_number[by_number != ""], numbers[np.isfinite(numbers)]
    days, unit = len(set(by_number)), seconds_in(label.unit)
    begins_again = np.count_nonzero(by_number[1:] != by_number[:-1]) >= max(days, 1)
    too_short = unit and np.ptp(numbers) * unit < (days - 2) * DAY - HOUR
    # The numbers could be the time of day if they begin again on another date, span too little time for the dates, or
    # have no unit and look like 850, like an hour or like a fraction of a day.
    is_hhmm = not np.any((numbers % 1 > 0) | (numbers % 100 >= 60) | (numbers % 10_000 >= 6000) | (numbers > 240_000))
    if begins_again or too_short or (not unit and (is_hhmm or numbers.max() <= 24)):
        raise InputError(
            f"the numbers under {label.text!r} stand beside dates, so they could be the time of day. If they are, "
            "write them as 08:50:00, or head the column `Time [hhmm]`. If they count from the start, add "
            "columns = { date = false }."
        )
