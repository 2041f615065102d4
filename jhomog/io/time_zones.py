"""Puts the times of an experiment on one clock, and finds the logs whose clock was changed for daylight saving."""

import bisect
import datetime
import functools
import re
import zoneinfo
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jhomog.errors import InputError, located
from jhomog.io.stamps import DAY, EPOCH, HOUR, OFFSET, offset_of
from jhomog.io.times import Log

_SAMPLE_ZONES = (
    *("Europe/London", "Europe/Berlin", "Europe/Athens", "Africa/Cairo", "Asia/Jerusalem"),
    *("America/New_York", "America/Santiago", "Australia/Sydney", "Pacific/Auckland"),
)
"""Nearly every clock that follows daylight saving is changed at the same local time as that of one of these zones."""
_JITTER = 60.0
"""The seconds by which the steps of a regular log may differ."""
_THE_KEY = 'timezone = "Europe/Berlin" for a clock that follows daylight saving, or "+01:00" for one that does not'


class _Change(NamedTuple):
    """A change of the clock by `shift` seconds, which skips or repeats the local times from `first` up to `last`."""

    first: float
    last: float
    shift: float

    @property
    def date(self) -> datetime.date:
        return (EPOCH + datetime.timedelta(seconds=self.first)).date()

    def lies_in_steps(self, times: np.ndarray) -> np.ndarray:
        return (np.minimum(times[:-1], times[1:]) < self.last) & (np.maximum(times[:-1], times[1:]) >= self.first)


class TimeZones:
    """The time zones of an experiment. Its key `timezone` applies to every time that states no zone of its own."""

    def __init__(self, logs: Sequence[Log], keys: Sequence[Log], timezone: str | None) -> None:
        self._zone = _zone_named(timezone) if timezone else None
        if self._zone and self._zone.utcoffset(None) is None and logs[0].times.kind != "date":
            raise InputError('without dates, daylight saving cannot be followed. Give an offset: timezone = "+01:00".')
        zoned = [log.times[np.isfinite(log.times.zones)] for log in logs]
        self._zoned = [times for times in zoned if len(times.zones)]
        stated = np.concatenate([each.zones for each in self._zoned or [key.times for key in keys]] or [np.zeros(0)])
        self._offsets = list(dict.fromkeys(stated[np.isfinite(stated)]))

    def on_one_clock(self, log: Log, order: int, notes: list[str]) -> np.ndarray:
        """Return the log's times at a fixed offset from UTC, which is the first stated offset if there is any."""
        times, zones = log.times.values[order], log.times.zones.copy()
        unknown = np.isnan(zones)
        if self._zone:
            changes = list(_changes(self._zone, times))
            for run in log.runs_as_logged(times):
                run = run[unknown[run]]
                with located(log.name):
                    zones[run] = _offsets(times[run], log.lines[run], self._zone, changes) if len(run) else 0
        elif unknown.any() and self._offsets:
            zones[unknown] = self._assumed_offset(log, order)
            notes.append(f"{log.name} has no time zone, and is taken to be {zones[unknown][0] / HOUR:+g} h from UTC")
        common = self._offsets[0] if self._offsets else _offset_at(self._zone or datetime.UTC, 0)
        return times - np.nan_to_num(zones - common)

    def _assumed_offset(self, log: Log, order: int) -> float:
        """Return the offset from UTC to assume for times that state none.

        A key such as `start` takes the offset of the logs' rows that are nearest in time. A log takes the offset that
        the other times state, if they state only one. UTC does not count, because it does not tell the local time.
        """
        offsets = {offset for offset in self._offsets if offset or len(self._offsets) > 1}
        if log.is_key and self._zoned:
            gaps = (np.abs(each.values[order] - log.times.values[order]) for each in self._zoned)
            offsets = {each.zones[np.argmin(gap)] for each, gap in zip(self._zoned, gaps, strict=True)}
        if len(offsets) != 1 or np.isfinite(log.times.zones).any():
            raise InputError(
                f"{log.name}: only some of the experiment's times have a time zone. Give the zone of the others, as "
                f"{_THE_KEY}."
            )
        return offsets.pop()

    def check_daylight_saving(self, logs: Sequence[Log], times: Sequence[np.ndarray], start: float) -> list[str]:
        """Refuse dates without a zone if they show a change of the clock. Return a note if a gap could hide one."""
        local = {log: own for log, own in zip(logs, times, strict=True) if np.isnan(log.times.zones).all()}
        if self._zone or not local:
            return []
        every = np.unique(np.concatenate([*local.values(), [start]]))
        changes = sorted({change for name in _SAMPLE_ZONES for change in _changes(zoneinfo.ZoneInfo(name), every)})
        for log, own in local.items():
            for run in log.runs_as_logged(own) if changes else ():
                with located(log.name):
                    _refuse_jumps(own[run], log.lines[run], changes)
        could_hide = any((change.lies_in_steps(every) & (np.diff(every) > HOUR)).any() for change in changes)
        return ["the clock is taken not to follow daylight saving. If it does, give its `timezone`"] * could_hide


def _zone_named(name: str) -> datetime.tzinfo:
    if re.fullmatch(rf"UTC|GMT|Z|{OFFSET}", name, re.I):
        return datetime.timezone(datetime.timedelta(seconds=offset_of(name)))
    try:
        return zoneinfo.ZoneInfo(name)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(f"there is no time zone {name[:60]!r}. Give {_THE_KEY}.") from None


def _offset_at(zone: datetime.tzinfo, utc: float) -> float:
    """Return the seconds by which the zone is ahead of UTC, at a time in seconds since 1970."""
    moment = EPOCH.replace(tzinfo=datetime.UTC) + datetime.timedelta(seconds=utc)
    return (moment.astimezone(zone).utcoffset() or datetime.timedelta()).total_seconds()


def _has_offset(zone: datetime.tzinfo, offset: float, utc: float) -> bool:
    return _offset_at(zone, utc) == offset


def _changes(zone: datetime.tzinfo, times: np.ndarray) -> Iterator[_Change]:
    """Yield the changes of the zone's clock, from two days before the first of the times to two days after the last."""
    day = int(DAY)
    midnights = range((int(times.min() // DAY) - 2) * day, (int(times.max() // DAY) + 4) * day, day)
    offsets = [_offset_at(zone, midnight) for midnight in midnights]
    for midnight, before, after in zip(midnights, offsets, offsets[1:], strict=False):
        if before != after:
            seconds = range(midnight, midnight + day + 1)
            moment = seconds[bisect.bisect(seconds, False, key=functools.partial(_has_offset, zone, after))]
            yield _Change(moment + min(before, after), moment + max(before, after), after - before)


def _offsets(times: np.ndarray, lines: np.ndarray, zone: datetime.tzinfo, changes: list[_Change]) -> np.ndarray:
    """Return the offset from UTC of each of one sensor's times.

    If the clock repeats an hour, the order of the rows shows which of them lie before the change.
    """
    first = _offset_at(zone, changes[0].first - DAY if changes else times[0])
    offsets = np.full(len(times), first)
    for change in changes:
        offsets[times >= change.last] += change.shift
        if len(inside := np.flatnonzero((times >= change.first) & (times < change.last))):
            turns = np.flatnonzero(np.diff(times[inside]) <= 0)
            # One repeated time shows that the clock went back only if the log is hourly. In a series it may be a jump.
            is_doubtful = len(np.unique(times[inside])) == 1 and not np.any(np.abs(np.diff(times) - HOUR) < _JITTER)
            if change.shift > 0 or len(turns) != 1 or is_doubtful:
                place = f"line {lines[inside[0]]}: " if lines[0] else ""
                raise InputError(
                    f"{place}daylight saving {'skips' if change.shift > 0 else 'repeats'} this time on {change.date}. "
                    "Write its offset after it, as in 02:30:00+01:00. If the clock was never changed, give the offset "
                    'as timezone = "+01:00".'
                )
            offsets[inside[turns[0] + 1 :]] += change.shift
    return offsets


def _refuse_jumps(times: np.ndarray, lines: np.ndarray, changes: list[_Change]) -> None:
    """Refuse one sensor's times if they go back at one of the changes, or if a regular step is an hour off there."""
    steps = np.diff(times)
    for change in changes:
        across = change.lies_in_steps(times)
        for k in np.flatnonzero(across):
            beside = np.concatenate([steps[max(k - 1, 0) : k], steps[k + 1 : k + 2]])
            goes_back = change.shift < 0 and steps[k] <= 0 and (steps[~across] > 0).all()
            if goes_back or (len(beside) and np.abs(steps[k] - change.shift - beside).max() < _JITTER):
                raise InputError(
                    f"line {lines[k + 1]}: the clock seems to be changed for daylight saving on {change.date}. Give "
                    f"{_THE_KEY}."
                )
