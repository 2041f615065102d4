"""Reads the measured series that an experiment names, as in { series = "log.csv", column = "TC0" }."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from jhomog.errors import InputError, located, one_of
from jhomog.io.codes import checked_column
from jhomog.io.columns import TableFile
from jhomog.io.header import TIME_ROLES, Column, Request, given_column
from jhomog.io.times import Log
from jhomog.problem.measured import SERIES_OPTIONS, TimeSeries


@dataclass(frozen=True, eq=False)
class SeriesFile:
    """A measured series: the rows of a file in which its column has a value. `options` has its keys such as `scale`."""

    log: Log
    values: np.ndarray
    options: dict[str, Any]
    unit: str
    time_unit: str
    notes: list[str]

    @classmethod
    def read(cls, given: Mapping[str, Any], file: TableFile, names: Mapping[str, Column]) -> "SeriesFile":
        """Read a series. If the file also holds the readings, `names` is the key `columns`, which may name the time."""
        column = given_column(given["column"])
        times = {role: column for role, column in names.items() if role in TIME_ROLES}
        columns = file.columns(Request((), False, times | {"series": column}, ("series",), TIME_ROLES))
        with located(file.path):
            columns = columns.rows(~np.isnan(checked_column(columns.values["series"], columns.lines, column)))
            if (stamps := columns.checked_times()) is None:
                raise InputError("there is no column of times. Call it t or time.")
        log = Log(given["series"], stamps, columns.lines, np.zeros(len(columns.lines), int), in_order=True)
        options = {key: given[key] for key in SERIES_OPTIONS if key in given}
        return cls(log, columns.values["series"], options, columns.units["series"], columns.units["t"], columns.notes)

    def _stated(self, elapsed: np.ndarray) -> dict[str, Any]:
        return {"times": elapsed, "values": self.values, **self.options}

    def over_time(self, elapsed: np.ndarray, readings: int, notes: list[str]) -> dict[str, Any]:
        """Return the series in the form that an Experiment takes. `readings` counts the readings' distinct times."""
        stated = self._stated(elapsed)
        with located(self.log.name):
            series = TimeSeries.of(stated)
        if repeats := np.isin(series.jumps, series.times[1:][np.diff(series.times) == 0]).sum():
            notes.append(f"the series has {repeats} time(s) twice, and jumps at them")
        elif "steps" not in self.options and 2 * len(elapsed) < readings:
            notes.append("the series is linear between its few rows. If each holds until the next, add steps = true")
        return stated

    def mean(self, elapsed: np.ndarray, window: list[float]) -> float:
        """Return the mean over the window, which stands for the series in a steady state."""
        with located(self.log.name):
            return TimeSeries.of(self._stated(elapsed)).mean(*np.resize(window, 2))


def map_series(given: Any, function: Callable[[Mapping[str, Any], str], Any], key: str = "") -> Any:
    """Return a part of the problem file with each series replaced by `function(series, key)`, where `key` holds it."""
    if isinstance(given, list):
        return [map_series(each, function, key) for each in given]
    if not isinstance(given, Mapping):
        return given
    if "series" not in given:
        return {key: map_series(value, function, key) for key, value in given.items()}
    keys = [one_of("key", each, ("series", "column", *SERIES_OPTIONS)) for each in given]
    if "column" not in keys or not isinstance(given["series"], str):
        raise InputError('a series names a file and a column, as in { series = "log.csv", column = "TC0" }.')
    return function(given, key)
