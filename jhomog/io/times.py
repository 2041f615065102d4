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
ORDERS = ("day-first", "month-first", "year-first")
_ZONES = {"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3}
_ZONES |= {"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
_ZONE = rf"(?:UTC|GMT)?\s*[-+]\d\d(?::?\d\d)?|{'|'.join(_ZONES)}"

_CLOCK = re.compile(
    r"(?P<date>.*?)[,\sT_]*(?<![\d:])(?P<hours>\d+):(?P<minutes>[0-5]?\d)(?::(?P<seconds>[0-5]?\d|60))?"
    rf"(?:[.,:](?P<fraction>\d+))?\s*(?P<half>[ap]\.?m\.?)?\s*(?P<zone>{_ZONE})?",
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
    text = " ".join(cell.split()).strip("\"'=")
    return re.sub(r"(?<=\d )(\d\d?)\.(\d\d)\.(\d\d)$", r"\1:\2:\3", text)


def zone_in(header: str) -> float | None:
    """That of a header such as "Date Time, GMT-05:00"."""
    match = re.search(rf"\b(?=[A-Z]{{3}})({_ZONE})\b", header)
    return _offset(match[1]) if match else None


def _offset(zone: str) -> float:
    if zone.upper() in _ZONES:
        return 3600.0 * _ZONES[zone.upper()]
    digits = re.sub(r"\D", "", zone).ljust(4, "0")
    return (3600.0 * int(digits[:2]) + 60 * int(digits[2:])) * (-1 if "-" in zone else 1)


def with_three_parts(cells: list[str], unit: str, place: Place, notes: list[str]) -> list[str]:
    """1:30 may be hours or minutes. The header's unit says which, or else a stopwatch would begin near 0."""
    parts = [re.fullmatch(r"(\d+):\d\d([.,]\d+)?", cell.strip()) for cell in cells]
    if not any(parts):
        return cells
    firsts = [int(part[1]) for part in parts if part]
    if re.fullmatch(r"m(m|in)?:s+(ec)?(\.\w+)?", unit.lower()):
        return [
            f"{int(p[1]) // 60}:{int(p[1]) % 60}:{p[0].partition(':')[2]}" if p else c
            for p, c in zip(parts, cells, strict=True)
        ]
    if not unit.lower().startswith("h"):
        if firsts[0] < 5 or max(firsts) > 23 or any(part[2] for part in parts if part):
            raise InputError(
                f"{place(0)}: {cells[0].strip()!r} could be hours and minutes, or minutes and seconds. Head the column "
                "`time [hh:mm]` or `time [mm:ss]`."
            )
        notes.append("times such as 14:30 are taken as hours and minutes")
    return cells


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
    if match["half"]:
        hours = hours % 12 + 12 * (match["half"][0].lower() == "p")
    seconds = 3600 * hours + 60 * int(match["minutes"]) + float(f"{match['seconds'] or 0}.{match['fraction'] or 0}")
    zone = _offset(match["zone"]) if match["zone"] else np.nan
    if not date or (span := _DAYS.fullmatch(date)):
        return (float(span[1]) if date and span else 0.0,) * len(ORDERS), seconds, zone, False
    if hours > 24:
        raise ValueError("has no such hour. Correct it")
    return _days(date), seconds, zone, True


@functools.lru_cache(4096)
def _days(text: str) -> tuple[float, ...]:
    """Since 1970, in each order, or NaN. Only numbers between slashes or hyphens can be read in several."""
    from dateutil import parser

    parts = re.fullmatch(r"(\d{1,2})([-/.])\s?(\d{1,2})\2\s?(\d\d|\d{4})\.?", text)
    spellings = [text if _DATE.fullmatch(text) else ""] * len(ORDERS)
    if parts:
        a, mark, b, c = parts.groups()
        orders = (
            [(c, b, a)] * 3 if mark == "." else [(c, b, a), (c, a, b), (a, b, c) if len(a + c) == 4 else ("", b, a)]
        )
        spellings = [
            f"{year if len(year) == 4 else f'20{year}'}-{month}-{day}" if year else "" for year, month, day in orders
        ]
    found = []
    for spelling in spellings:
        try:
            date, other = (
                datetime.datetime.strptime(spelling, "%Y-%m-%d")
                if parts
                else parser.parse(spelling, default=datetime.datetime(k, k, k))
                for k in (1, 2)
            )
            found.append((date - _EPOCH).total_seconds() / DAY if date == other else np.nan)
        except (ValueError, OverflowError, TypeError):
            found.append(np.nan)
    if np.isnan(found).all():
        raise ValueError("is no date or time. Write it as 2024-05-31 14:30:00, or as a number")
    return tuple(found)
