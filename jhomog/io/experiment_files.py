"""Builds an Experiment from its section of a problem file, and from the tables and series that the section names."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pydantic

from jhomog.errors import InputError, located, one_of
from jhomog.geometry.box import Box
from jhomog.io.clock import Clock
from jhomog.io.header import TIME_ROLES, Column, Request, given_column
from jhomog.io.logs import Sensor, Sensors, read_log, read_sensors
from jhomog.io.named_files import NamedFiles
from jhomog.io.series_files import SeriesFile, map_series
from jhomog.io.table import Table, read_table
from jhomog.io.times import Log
from jhomog.io.units import one_unit, same_unit
from jhomog.problem.experiment import Experiment
from jhomog.problem.measured import is_first_row
from jhomog.problem.named_sensors import Assigned, NamedSensors
from jhomog.problem.sensors import KEYS

TABLE_ENDINGS = (".csv", ".tsv", ".xlsx", ".xls", ".ods")
_DRIVES = ("source", "boundary", "wells", "exchange")
"""The keys of an experiment that may hold a series."""
_LATEST = 100
"""Without `start`, a log is refused if its first time exceeds this multiple of its duration.

Its times are then probably seconds since 1970, or a spreadsheet's day numbers.
"""


class Section(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(extra="forbid", strict=True)


class Entry(Section):
    """The keys of one [[experiment]] section.

    Those of type Any take several forms. Experiment checks most of them, just as it does when it is called from Python.
    """

    data: Any = None
    sheet: str | None = None
    columns: dict[str, Any] = {}
    sensors: Any = None
    name: str | None = None
    source: Any = 0
    boundary: Any = Experiment.boundary
    exchange: Any = None
    advection: Any = None
    errors: str = "auto"
    offset: Any = 0
    wells: list[dict[str, Any]] = []
    noise: float | None = None
    initial: Any = Experiment.initial
    window: list[Any] | None = None
    start: Any = None
    dates: str | None = None
    timezone: str | None = None


class ExperimentFiles:
    """Reads all the files of one experiment, so that their times can then be put on one clock.

    `tables` maps each file's name to its table of readings. If `readings` is False, only the times of a log are kept.
    """

    def __init__(self, entry: Entry, files: NamedFiles, domain: Box, has_time: bool, readings: bool | None) -> None:
        self._entry, self._files, self._domain, self._has_time = entry, files, domain, has_time
        self._named: dict[str, Any] | None = None
        """The stated keys of each named sensor, or None if positions alone describe the sensors."""
        names = self._data()
        if readings is None:
            readings = bool(names) and all(files.path(name).is_file() for name, _ in names)
        self._readings = readings or is_first_row(entry.initial)
        if self._readings and not names:
            raise InputError('the key `data` is missing. Name the table of readings, as in data = "readings.csv".')
        with located("columns"):
            for role, column in entry.columns.items():
                one_of("column", role, (*domain.names, "u", "sigma", "t", "date", "name"))
                if not (role == "date" and column is False):
                    given_column(column)
        wanted = self._readings or (has_time and all(files.path(name).is_file() for name, _ in names))
        series: list[tuple[Mapping[str, Any], str]] = []
        self._drives = {key: getattr(entry, key) for key in _DRIVES}
        map_series(self._drives, lambda given, key: series.append((given, key)))
        self.tables = self._read(names, [given for given, _ in series]) if wanted and names else {}
        self._series = {str(given): self._read_series(given, key) for given, key in series}

    def _data(self) -> list[tuple[str, str | None]]:
        """Return each file in the key `data`, with the name of the sensor that it belongs to, or with None."""
        data = self._entry.data or []
        data = [data] if isinstance(data, str) else data
        pairs = [(name, own) for own, name in data.items()] if isinstance(data, Mapping) else None
        pairs = pairs or ([(name, None) for name in data] if isinstance(data, list) else [("", None)])
        if not all(name and isinstance(name, str) for name, _ in pairs) or len(dict(pairs)) < len(pairs):
            raise InputError(
                'data must be a file, a list of different files, or one file for each sensor, as in { P1 = "p1.csv" }.'
            )
        return pairs

    def _sensors(self) -> Sensors:
        given, files = self._entry.sensors, self._files
        if isinstance(given, str):
            listed, table = read_sensors(files.table(given), self._domain)
            files.notes[given] += table.notes
            files.length_units.append(table.length_unit)
            return listed
        if not isinstance(given or {}, Mapping):
            raise InputError("give each sensor's position, as in { TC1 = [0.01] }, or name a table of the positions.")
        if not given:
            return {}
        stated, columns = dict[str, Any](), dict[str, Column]()
        for name, keys in given.items():
            with located(name):
                stated[name] = keys = dict(keys) if isinstance(keys, Mapping) else {"at": keys}
                if "column" in [one_of("key", key, (*KEYS, "column")) for key in keys]:
                    columns[name] = given_column(keys.pop("column"))
        named = NamedSensors.of(stated, self._domain)
        self._named = None if named.are_plain else stated
        return {
            name: Sensor(named.places[k], k, columns.get(name), named.reads_flux[k]) for k, name in enumerate(stated)
        }

    def _read(self, names: list[tuple[str, str | None]], series: list[Mapping[str, Any]]) -> dict[str, Table]:
        entry, files, tables, found = self._entry, self._files, dict[str, Table](), set[str]()
        with located("sensors"):
            sensors = self._sensors()
        for name, own in names:
            if own and own not in sensors:
                raise InputError(f"data has a file for {own}, and `sensors` does not say where that is. Add it.")
            if self._has_time or sensors or entry.window is not None or "t" in entry.columns:
                drives = tuple(given_column(each["column"]) for each in series if each["series"] == name)
                request = Request(self._domain.names, True, entry.columns, (), ("sigma", *TIME_ROLES), elsewhere=drives)
                file = files.table(name, entry.sheet)
                table, used = read_log(file, request, self._domain, sensors, own, is_only_file=len(names) == 1)
                found |= used
            else:
                table = read_table(files.path(name), self._domain, True, entry.columns, entry.sheet)
            if table.sigma is not None and entry.noise is not None:
                table.notes.append(f"the sigma column is used, and not noise = {entry.noise:g}")
            if self._has_time and not table.times:
                table.notes.append(
                    "it has no times, so it is a steady state. If a column holds times, name it with `columns`"
                )
            if table.in_order and table.times and _repeats_times(table):
                table.notes.append("many rows have the time of the row above. If a column of times was missed, name it")
            tables[name] = table
            files.length_units.append(table.length_unit)
        if lacking := [name for name in sensors if name not in found]:
            if not isinstance(entry.sensors, str):
                raise InputError(f"sensors: there are no readings of {', '.join(lacking)}. Check the names.")
            files.notes[entry.sensors].append(f"there are no readings of {', '.join(lacking[:8])}")
        for what in ("times", "sigma"):
            if len({getattr(each, what) is None for each in tables.values()}) > 1:
                raise InputError(f"only some of the files have {what}. Give them in all, or make two experiments.")
        return tables

    def _read_series(self, given: Mapping[str, Any], key: str) -> SeriesFile:
        entry, name = self._entry, given["series"]
        sheet, columns = (entry.sheet, entry.columns) if name in dict(self._data()) else (None, {})
        series = SeriesFile.read(given, self._files.table(name, sheet), columns)
        notes = self._files.notes[name]
        notes += [] if name in self.tables else series.notes
        is_like_u = key not in ("source", "rate", "flux", "h") and "scale" not in given
        if is_like_u and not all(same_unit(series.unit, table.unit) for table in self.tables.values()):
            notes.append(f"a series is in {series.unit}, unlike the readings, and nothing is converted")
        return series

    def _clock(self, logs: list[Log]) -> Clock | None:
        """Return the common clock of the logs and the series, or None if nothing has times."""
        entry, series = self._entry, [each.log for each in self._series.values()]
        if logs or series:
            clock = Clock(logs, series, entry.start, entry.window, entry.dates, entry.timezone)
            self._files.notes[(logs + series)[0].name] += clock.notes
            return clock
        if self._readings and (entry.start is not None or entry.dates or entry.timezone):
            remedy = 'Name their column: columns = { t = "..." }' if self._has_time else "Give a storage or a window"
            raise InputError(f"`start`, `dates` and `timezone` are for times, and none were read. {remedy}.")
        return None

    def _joined(self, times: np.ndarray | None) -> dict[str, Any]:
        """Join the tables into the arguments `points`, `readings`, `noise` and `times` of an Experiment."""
        tables, joined = list(self.tables.values()), dict[str, Any](noise=self._entry.noise, times=times)
        counts_from_zero = self._has_time and self._entry.start is None
        if times is not None and counts_from_zero and times.min() > _LATEST * np.ptp(times) > 0:
            raise InputError(
                f"the times begin at {times.min():.10g} and span only {np.ptp(times):g}, so they seem not to count "
                "from the start. If they are dates, write them as 2024-05-31 14:30:00. Otherwise give `start`, even "
                "if it is 0."
            )
        for key, part in {"points": "points", "readings": "readings", "noise": "sigma"}.items():
            if tables and self._readings and getattr(tables[0], part) is not None:
                joined[key] = np.concatenate([getattr(each, part) for each in tables])
        if self._named and "points" in joined:
            joined["points"] = Assigned(self._named, np.concatenate([each.sensors for each in tables]))
        return joined

    def _drive(self, clock: Clock | None, time_count: int, given: Mapping[str, Any], key: str) -> Any:
        """Return a series in the form that an Experiment takes. In a steady state, that is its mean over the window."""
        assert clock is not None
        series = self._series[str(given)]
        if not self._has_time and clock.window is not None:
            return series.mean(clock.elapsed[series.log], clock.window)
        return series.over_time(clock.elapsed[series.log], time_count, self._files.notes[series.log.name])

    def _initial(self) -> Any:
        """Return the key `initial`. If it names a table, return that table's points and values instead."""
        given = self._entry.initial
        if isinstance(given, str) and given.lower().endswith((*TABLE_ENDINGS, ".txt", ".dat")):
            given = {"table": given}
        if not isinstance(given, Mapping):
            return given
        with located("initial"):
            if [one_of("key", key, ["table"]) for key in given] != ["table"] or not isinstance(given["table"], str):
                raise InputError('name a table of coordinates and u, as in { table = "start.csv" }.')
            table = read_table(self._files.path(given["table"]), self._domain, True)
            one_unit("readings", [each.unit for each in (table, *self.tables.values())])
        self._files.notes[given["table"]] += table.notes
        self._files.length_units.append(table.length_unit)
        return {"points": table.points, "values": table.readings}

    def experiment(self) -> Experiment:
        entry, tables = self._entry, self.tables.values()
        logs = [
            Log(name, table.times, table.lines, table.sensors, table.in_order)
            for name, table in self.tables.items()
            if table.times and len(table.lines)
        ]
        clock = self._clock(logs)
        times = np.concatenate([clock.elapsed[log] for log in logs]) if clock and logs else None
        time_count = len(np.unique(times)) if times is not None and self._series else 0
        drives = map_series(self._drives, functools.partial(self._drive, clock, time_count))
        drives["exchange"] = self._files.inline(drives["exchange"], "along")
        time_units = [each.time_unit for each in tables] + [each.time_unit for each in self._series.values()]
        return Experiment(
            **self._joined(times),
            **drives,
            window=(clock.window if clock and logs else entry.window) if tables else None,
            advection=entry.advection,
            errors=entry.errors,
            offset=entry.offset,
            initial=self._initial(),
            name=entry.name or ", ".join(name for name, _ in self._data())[:80],
            unit=one_unit("readings", [each.unit for each in tables if self._readings]),
            time_unit=one_unit("times", time_units),
        )


def _repeats_times(table: Table) -> bool:
    """Whether over a third of the rows have the time of the row above, as if the clock times had been left out."""
    assert table.times is not None
    same = (np.diff(np.nanmax(table.times.values, axis=0)) == 0) & (np.diff(table.sensors) == 0)
    return bool(3 * np.count_nonzero(same) > len(same))
