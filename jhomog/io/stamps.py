"""Splits one time stamp, such as "14. Mai 2024 6:02 p. m. GMT+2", into its day, its time of day and its zone."""

import datetime
import functools
import math
import re

DAY = 86_400.0
HOUR = 3600.0
EPOCH = datetime.datetime(1970, 1, 1)
ORDERS = ("day-first", "month-first", "year-first")
"""The orders in which a date such as 03/04/05 can be read."""

_LANGUAGES = "en en_GB de de_AT fr es it pt nl da sv nb fi pl cs hu ro tr ru"
"""The languages whose names of months are read. No name means different months in two of them."""
_FILLERS = {"t", "at", "of", "de", "um", "uhr", "à", "st", "nd", "rd", "th", "er", "г", "年", "月", "日"}
_ZONES = {"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3}
_ZONES |= {"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
_ZONES |= {"MEZ": 1, "MESZ": 2, "JST": 9, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13}
OFFSET = r"(?:UTC|GMT)?\s*([-+])(0?\d|1[0-4])(?::?(00|30|45))?"
_ZONE = rf"(?P<zone>{OFFSET}|{'|'.join(_ZONES)})(?![\w:+-])"
_CLOCK = re.compile(
    r"(?<![\d:])(?P<hours>\d+):(?P<minutes>[0-5]?\d)(?::(?P<seconds>[0-5]?\d|60))?"
    r"(?:(?(seconds)[.,:]|[.,])(?P<fraction>\d+))?(?![\d:])"
    rf"(?:\s*(?P<half>[ap])\.? ?m\b\.?)?(?:\s*{_ZONE})?",
    re.I,
)
_DATE = re.compile(
    r"\d{1,4}[-/.年] ?\d{1,2}[-/.月] ?\d{1,4}[.日]?|.*\d\W*[^\W\d]{3,12}\W*(de )?\d.*|(\w+,? )?[^\W\d]{3,12}\W+\d.*\d\d"
)
_CLOCKS_WITHOUT_COLONS = (
    re.compile(r"^(?P<date>(?:19|20)\d\d[01]\d[0-3]\d)[T_ ]?(?P<h>[0-2]\d)(?P<m>[0-5]\d)(?P<s>[0-5]\d)?(?!\d)"),
    re.compile(r"(?P<date>\d) (?P<h>\d\d?)[.h](?P<m>\d\d)(?:\.(?P<s>\d\d))?$"),
    re.compile(r"(?P<date>\d) (?P<h>\d\d?)(?P<m>)(?P<s>)(?= ?[apAP]\.? ?[mM]\b)"),
)
"""These match the clock times in 20240514T180200, and 18.02.00, 18h02 or 6 pm after a date."""

Days = tuple[float, ...]
"""A date as days since 1970, in each of the `ORDERS`. An entry is NaN if the date does not exist in that order."""


def split_stamp(cell: str) -> tuple[str, re.Match[str] | None]:
    """Split a cell into the text of its date, which may be empty, and the match of its clock time, if it has one."""
    text = " ".join(cell.split()).strip("\"'=")
    for pattern in _CLOCKS_WITHOUT_COLONS:
        text = pattern.sub(lambda part: f"{part['date']} {part['h']}:{part['m'] or 0}:{part['s'] or 0}", text)
    clock = _CLOCK.search(text)
    date = f"{text[: clock.start()].removesuffix('T')} {text[clock.end() :]}" if clock else text
    return date.strip(", _"), clock


def is_stamp(cell: str) -> bool:
    """Whether the cell looks like a date or a clock time."""
    date, clock = split_stamp(cell[:60])
    return bool(clock or _DATE.fullmatch(date))


def parse_stamp(cell: str) -> tuple[Days | None, float, float]:
    """Return the day (None without a date), the seconds since midnight, and the offset from UTC in seconds or NaN.

    Raises:
        ValueError: If the cell cannot be read. The message completes a sentence that begins with the cell's text.
    """
    date, clock = split_stamp(cell)
    if not clock:
        return _days(date), 0.0, math.nan
    hours = int(clock["hours"]) % 12 + 12 * (clock["half"] in "pP") if clock["half"] else int(clock["hours"])
    seconds = HOUR * hours + 60 * int(clock["minutes"]) + float(f"{clock['seconds'] or 0}.{clock['fraction'] or 0}")
    zone = offset_of(clock["zone"]) if clock["zone"] else math.nan
    if duration := re.fullmatch(r"(\d+) days?", date, re.I):
        return None, seconds + DAY * int(duration[1]), zone
    if hours > 24 if date else re.search(r"(:\d\d){3}$", clock[0]):
        raise ValueError("is no time of day. Write it as 14:30:00.25")
    return _days(date) if date else None, seconds, zone


def zone_in(header: str) -> float:
    """Return the offset from UTC, in seconds, that a header such as "Time, GMT-05:00" states.

    The result is NaN if the header states no offset, or several, as in CET/CEST.
    """
    text = re.sub("utc|gmt", lambda name: name[0].upper(), header.replace("\N{MINUS SIGN}", "-"))
    offsets = {offset_of(match["zone"]) for match in re.finditer(rf"(?<![A-Za-z])(?=[A-Z]{{3}}){_ZONE}", text)}
    return offsets.pop() if len(offsets) == 1 else math.nan


def offset_of(zone: str) -> float:
    """Return the seconds by which a zone such as CET, GMT+2 or -05:30 is ahead of UTC."""
    if not (match := re.fullmatch(OFFSET, zone, re.I)):
        return HOUR * _ZONES[zone.upper()]
    return (HOUR * int(match[2]) + 60 * int(match[3] or 0)) * (-1 if match[1] == "-" else 1)


@functools.lru_cache(4096)
def _days(date: str) -> Days:
    numbers = re.findall(r"\d+", re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", date))
    words = [word for word in re.findall(r"[^\W\d_]+", date.casefold()) if word not in _FILLERS]
    months = [_calendar_words().get(word, -1) for word in words]
    spellings: list[tuple[str, str | int, str]] = []  # The year, the month and the day in each order.
    if len(numbers) == 3 and not any(months):
        a, b, c = numbers
        spellings = [(a, b, c)] * 3 if len(a) == 4 else [(c, b, a), (c, a, b), (a, b, c)]
    elif len(numbers) == 2 and any(months) and -1 not in months:
        (a, b), month = numbers, [each for each in months if each][-1]  # A French "mar." before the month is Tuesday.
        year_first, year_last = (a, month, b), (b, month, a)
        may_be_either = re.fullmatch(r"\d\d\W*[^\W\d]+\W*\d\d", date)
        spellings = (
            [year_first] * 3 if len(a) == 4 else [year_last, year_last, year_first if may_be_either else year_last]
        )
    days = tuple(_day_number(*each) for each in spellings)
    if all(map(math.isnan, days)):
        raise ValueError("is no date or time. Write it as 2024-05-31 14:30:00, or as a number")
    return days


def _day_number(year: str, month: str | int, day: str) -> float:
    """Return the days since 1970, or NaN. A two-digit year is the latest such year at most ten years ahead."""
    latest = datetime.date.today().year + 10
    try:
        full_year = {2: latest - (latest - int(year)) % 100, 4: int(year)}[len(year)]
        days = (datetime.datetime(full_year, int(month), int(day)) - EPOCH).days
        return days if 1800 < full_year < 2200 else math.nan
    except (KeyError, ValueError, OverflowError):
        return math.nan


@functools.cache
def _calendar_words() -> dict[str, int]:
    """Map each name of a month to its number, and each name of a weekday to 0."""
    from babel import Locale

    locales = [Locale.parse(language) for language in _LANGUAGES.split()]
    forms = [(context, width) for context in ("format", "stand-alone") for width in ("wide", "abbreviated")]
    names = {name: 0 for each in locales for context, width in forms for name in each.days[context][width].values()}
    names |= {
        name: k for each in locales for context, width in forms for k, name in each.months[context][width].items()
    }
    return {name.casefold().rstrip("."): k for name, k in names.items()} | {"mrz": 3, "tues": 0, "thurs": 0}
