"""An experiment of a problem file, with the tables and the series that it names."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pydantic

from jhomog.errors import InputError, located, one_of
from jhomog.geometry.box import Box
from jhomog.io.clock import Clock
from jhomog.io.header import TIME_ROLES, same_unit
from jhomog.io.logs import Sensors, read_log, read_sensors, read_series
from jhomog.io.named_files import NamedFiles
from jhomog.io.table import Table, read_table
from jhomog.problem.experiment import Experiment

_LATEST = 100
"""In lengths of a log: how late it may begin. Seconds from 1970 and a spreadsheet's days begin much later."""


class Section(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(extra="forbid", strict=True)


class Entry(Section):
    """The keys typed Any take several forms. Experiment checks most of them, in the same way for Python's users."""

    data: Any = None
    sheet: str | None = None
    columns: dict[str, str] = {}
    sensors: Any = None
    name: str | None = None
    source: Any = 0
    boundary: Any = Experiment.boundary
    exchange: Any = None
    errors: str = "auto"
    offset: Any = 0
    wells: list[dict[str, Any]] = []
    noise: float | None = None
    initial: Any = Experiment.initial
    window: list[Any] | None = None
    start: Any = None
    dates: str | None = None


class ExperimentFiles:
    """`tables` has each one that was read, by its file's name. Without `readings`, only a log's times are kept."""

    def __init__(self, entry: Entry, files: NamedFiles, domain: Box, has_time: bool, readings: bool) -> None:
        self._entry, self._files, self._domain = entry, files, domain
        self._clock: Clock | None = None
        self._time_units, self.length_units = list[str](), list[str]()
        self._has_time, self._readings, names = has_time, readings, self._data()
        if readings and not names:
            raise InputError('the key `data` is missing. Name the table of readings, as in data = "readings.csv".')
        wanted = readings or (has_time and all(files.path(name).is_file() for name, _ in names))
        self.tables = self._read(names) if wanted and names else {}

    def _data(self) -> list[tuple[str, str | None]]:
        """Each file, and the sensor that it is said to be for."""
        data = self._entry.data or []
        data = [data] if isinstance(data, str) else data
        pairs = [(name, own) for own, name in data.items()] if isinstance(data, Mapping) else None
        pairs = pairs or ([(name, None) for name in data] if isinstance(data, list) else [("", None)])
        if not all(name and isinstance(name, str) for name, _ in pairs) or len(dict(pairs)) < len(pairs):
            raise InputError('data is a file, a list of different files, or one for each sensor: { P1 = "p1.csv" }.')
        return pairs

    def _sensors(self) -> Sensors:
        given, files = self._entry.sensors, self._files
        if isinstance(given, str):
            sensors, unit = read_sensors(files.path(given), self._domain, files.notes.setdefault(given, []))
            self.length_units.append(unit)
            return sensors
        if not isinstance(given or {}, Mapping):
            raise InputError("give each one's place, as in { TC1 = [0.01] }, or the name of a table that has them.")
        sensors = {}
        for name, place in (given or {}).items():
            with located(name):
                rows = self._domain.rows(place, "sensor")[0]
                if len(rows) != 1:
                    raise InputError(f"give one place, with {self._domain.dimension} coordinate(s).")
                sensors[name] = rows[0]
        return sensors

    def _read(self, names: list[tuple[str, str | None]]) -> dict[str, Table]:
        entry, tables, found = self._entry, dict[str, Table](), set[str]()
        with located("columns"):
            for role in entry.columns:
                one_of("column", role, (*self._domain.names, "u", "sigma", "t", "date", "name"))
        with located("sensors"):
            sensors = self._sensors()
        for name, own in names:
            if own and own not in sensors:
                raise InputError(f"data has a file for {own}, and `sensors` does not say where that is. Add it.")
            if self._has_time or sensors or entry.window is not None or "t" in entry.columns:
                tables[name], used = read_log(
                    self._files.path(name), self._domain, sensors, entry.columns, entry.sheet, own
                )
                found |= used
            else:
                tables[name] = read_table(self._files.path(name), self._domain, True, entry.columns, entry.sheet)
            if tables[name].sigma is not None and entry.noise is not None:
                tables[name].notes.append(f"the sigma column is used, and not noise = {entry.noise:g}")
        if lacking := [name for name in sensors if name not in found]:
            if not isinstance(entry.sensors, str):
                raise InputError(f"sensors: there are no readings of {', '.join(lacking)}. Check the names.")
            self._files.notes[entry.sensors].append(f"there are no readings of {', '.join(lacking[:8])}")
        self.length_units += [table.length_unit for table in tables.values()]
        return tables

    def _started(self, times: list[Any], name: str) -> Clock:
        """The first times that are read set the clock."""
        if self._clock is None:
            self._clock = Clock(times, self._entry.start, self._entry.dates, self._files.notes.setdefault(name, []))
        return self._clock

    def _joined(self) -> dict[str, Any]:
        """The tables' part of an Experiment's arguments."""
        entry, tables = self._entry, list(self.tables.values())
        joined: dict[str, Any] = {"noise": entry.noise, "window": entry.window}
        for what in ("times", "sigma"):
            if len({getattr(each, what) is None for each in tables}) > 1:
                raise InputError(f"only some of the files have {what}. Give them in all, or make two experiments.")
        if tables and tables[0].times and any(len(each.points) for each in tables):
            logs = [each.times for each in tables if each.times and len(each.points)]
            clock = self._started(logs, next(iter(self.tables)))
            joined |= {"times": np.concatenate(list(map(clock.elapsed, logs))), "window": clock.window(entry.window)}
            first, span = joined["times"].min(), np.ptp(joined["times"])
            if self._has_time and entry.start is None and first > _LATEST * span > 0:
                raise InputError(
                    f"the times begin at {first:.10g} and span only {span:g}, so they seem not to count from the "
                    "start. Give `start`, be it 0."
                )
            self._time_units += [each.time_unit for each in tables]
        elif not tables:
            joined["window"] = None
        if tables and self._readings:
            for key, part in {"points": "points", "readings": "readings", "noise": "sigma"}.items():
                if getattr(tables[0], part) is not None:
                    joined[key] = np.concatenate([getattr(each, part) for each in tables])
            joined["unit"] = one_unit("readings", [each.unit for each in tables])
        return joined

    def _with_series(self, given: Any) -> Any:
        """Any part of the entry, with the times and values of each series in place of its file."""
        if isinstance(given, list):
            return list(map(self._with_series, given))
        if not isinstance(given, Mapping):
            return given
        if "series" not in given:
            return {key: self._with_series(value) for key, value in given.items()}
        if len({one_of("key", key, ("series", "column")) for key in given}) != 2 or {*map(type, given.values())} != {
            str
        }:
            raise InputError('a series names a file and a column, as in { series = "log.csv", column = "TC0" }.')
        name, headers = given["series"], self._entry.columns if given["series"] in dict(self._data()) else {}
        headers = {role: header for role, header in headers.items() if role in TIME_ROLES}
        times, unit, values = read_series(
            self._files.path(name), given["column"], headers, self._files.notes.setdefault(name, [])
        )
        self._time_units.append(unit)
        with located(name):
            elapsed = self._started([times], name).elapsed(times)
        if self._has_time or self._entry.window is None:
            return {"times": elapsed, "values": values}
        first, last = np.resize(self._started([], name).window(self._entry.window), 2)  # A steady state has its mean.
        if not (kept := (elapsed >= first) & (elapsed <= last)).any():
            raise InputError(f"{name}: the window holds none of its times. Widen it.")
        return float(values[kept].mean())

    def experiment(self) -> Experiment:
        entry, joined = self._entry, self._joined()
        drives = {key: self._with_series(getattr(entry, key)) for key in ("source", "boundary", "wells", "exchange")}
        drives["exchange"] = self._files.inline(drives["exchange"], "along")
        if self._clock is None and self._readings and (entry.start is not None or entry.dates):
            raise InputError("`start` and `dates` are for readings with times, which need a storage or a window.")
        name = entry.name or ", ".join(name for name, _ in self._data())[:80]
        others = {"errors": entry.errors, "offset": entry.offset, "initial": entry.initial, "name": name}
        return Experiment(**joined, **drives, **others, time_unit=one_unit("times", self._time_units))


def one_unit(what: str, units: list[str]) -> str:
    unit = max(units, key=len, default="")
    if others := [each for each in units if not same_unit(unit, each)]:
        raise InputError(f"the tables have {what} in mixed units ({unit}, {others[0]}). Convert them to one unit.")
    return unit
