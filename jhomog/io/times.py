"""Elapsed times, dates and clock times, as loggers and spreadsheets write them."""

import datetime
import functools
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jhomog.errors import InputError
from jhomog.io.numbers import Place, is_missing

DAY = 86_400.0
ORDERS = ("day-first", "month-first")

_CLOCK = re.compile(
    r"(?P<date>.*?)[,\sT_]*(?<![\d:])(?P<hours>\d+):(?P<minutes>[0-5]?\d)(?::(?P<seconds>[0-5]?\d|60))?"
    r"(?:[.,:](?P<fraction>\d+))?\s*(?P<half>[ap]\.?m\.?)?\s*(?P<zone>Z|(?:UTC|GMT)?\s*[-+]\d\d(?::?\d\d)?|UTC|GMT)?",
    re.I,
)
_DATE = re.compile(
    r"\d{1,4}[-/.]\s?\d{1,2}[-/.]\s?\d{1,4}\.?|.*\d\W*[a-z]{3,9}\W*\d.*|(\w+,? )?[a-z]{3,9}\W+\d.*\d\d", re.I
)
_DAYS = re.compile(r"(\d+) days?", re.I)
_ISO = re.compile(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d(:\d\d(\.\d+)?)?")
_EPOCH = datetime.datetime(1970, 1, 1)


@dataclass(frozen=True, eq=False)
class Times:
    """`values` has a row for each of the `ORDERS` in which the dates can be read, and is NaN where a cell is empty.

    Attributes:
        kind: "number" as written, "clock" in seconds from midnight, or "date" in seconds from 1970.
        zone: The seconds by which the first date is ahead of UTC, if it says so. All are then on that clock.
    """

    kind: str
    values: dict[str, np.ndarray]
    zone: float | None = None

    @classmethod
    def of_numbers(cls, values: np.ndarray) -> "Times":
        return cls("number", dict.fromkeys(ORDERS, values))

    def __getitem__(self, rows: Any) -> "Times":
        return Times(self.kind, {order: values[rows] for order, values in self.values.items()}, self.zone)

    @property
    def either(self) -> np.ndarray:
        return next(iter(self.values.values()))


def is_stamp(cell: str) -> bool:
    """Whether it is a date or a clock time, and no number."""
    text = _plain(cell)
    return bool(_CLOCK.fullmatch(text) or _DATE.fullmatch(text))


def _plain(cell: str) -> str:
    return " ".join(cell.split()).strip("\"'=")


def parse_stamps(cells: Sequence[str], place: Place) -> Times:
    if all(map(_ISO.fullmatch, cells)):
        try:
            return Times("date", dict.fromkeys(ORDERS, np.array(cells, "datetime64[us]").astype(np.int64) / 1e6))
        except ValueError:
            pass  # The slow way names the cell.
    values, zones, dated = np.full((len(ORDERS), len(cells)), np.nan), np.full(len(cells), np.nan), set[bool]()
    faults: dict[int, int] = {}
    for index, cell in enumerate(cells):
        if is_missing(cell):
            continue
        try:
            days, seconds, zones[index], has_date = _stamp(_plain(cell))
        except ValueError as error:
            raise InputError(f"{place(index)}: {cell.strip()[:40]!r} {error}.") from None
        values[:, index] = np.multiply(days, DAY) + seconds
        faults |= {k: index for k, each in enumerate(days) if np.isnan(each) and k not in faults}
        dated.add(has_date)
        if len(faults) == len(ORDERS) or len(dated) > 1:
            raise InputError(
                f"{place(index)}: {cell.strip()[:40]!r} is not written as the times above it are. Correct it."
            )
    zone = next((float(each) for each in zones if not np.isnan(each)), None)
    values -= np.nan_to_num(zones - (zone or 0.0))
    return Times(
        "date" if True in dated else "clock", {o: values[k] for k, o in enumerate(ORDERS) if k not in faults}, zone
    )


def _stamp(text: str) -> tuple[tuple[float, ...], float, float, bool]:
    """The day in each order, the seconds since its midnight, those of the time zone, and whether there is a date."""
    if not (match := _CLOCK.fullmatch(text)):
        return _days(text), 0.0, np.nan, True
    hours, date = int(match["hours"]), match["date"]
    if not (date or match["seconds"] or match["half"]) and (
        match["fraction"] or not 0 < hours < 24 and len(match["hours"]) < 2
    ):
        raise ValueError("could be hours and minutes, or minutes and seconds. Write it as h:mm:ss, or in seconds")
    if match["half"]:
        hours = hours % 12 + 12 * (match["half"][0].lower() == "p")
    seconds = 3600 * hours + 60 * int(match["minutes"]) + float(f"{match['seconds'] or 0}.{match['fraction'] or 0}")
    digits = re.sub(r"\D", "", match["zone"] or "").ljust(4, "0")
    zone = (
        (3600 * int(digits[:2]) + 60 * int(digits[2:])) * (-1 if "-" in match["zone"] else 1)
        if match["zone"]
        else np.nan
    )
    if not date or (span := _DAYS.fullmatch(date)):
        return (float(span[1]) if date and span else 0.0,) * len(ORDERS), seconds, zone, False
    if hours > 24:
        raise ValueError("has no such hour. Correct it")
    return _days(date), seconds, zone, True


@functools.lru_cache(4096)
def _days(text: str) -> tuple[float, ...]:
    """Since 1970, in each order, or NaN. Only numbers between slashes or hyphens, with the year last, have two."""
    from dateutil import parser

    parts = re.fullmatch(r"(\d{1,2})([-/.])\s?(\d{1,2})\2\s?(\d\d|\d{4})\.?", text)
    if parts and parts[2] == "-" and len(parts[4]) == 2:
        raise ValueError("could begin with the year or end with it. Write the year in full")
    found = []
    for day_first in (True, False):
        try:
            if not _DATE.fullmatch(text):
                raise ValueError
            first = bool(parts) and (day_first or "." in text)
            date, other = (parser.parse(text, default=datetime.datetime(k, k, k), dayfirst=first) for k in (1, 2))
            in_order = not parts or date.day == int(parts[1 if first else 3])
            found.append((date - _EPOCH).total_seconds() / DAY if in_order and date == other else np.nan)
        except (ValueError, OverflowError, TypeError):
            found.append(np.nan)
    if np.isnan(found).all():
        raise ValueError("is no date or time. Write it as 2024-05-31 14:30:00, or as a number")
    return tuple(found)
