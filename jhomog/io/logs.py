"""Loggers' files: long or wide, for all sensors or for one, with the sensors' places given apart."""

import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from jhomog.errors import InputError, located
from jhomog.geometry.box import Box
from jhomog.io.codes import refuse_codes
from jhomog.io.columns import Columns, read_columns, read_labels
from jhomog.io.header import TIME_ROLES, Label, Request
from jhomog.io.table import Table, checked_table
from jhomog.io.times import DAY, Times
from jhomog.numerics.arrays import distinct_rows

Sensors = Mapping[str, np.ndarray]
"""The place of each, by its name."""


def read_log(
    path: Path, domain: Box, sensors: Sensors, names: Mapping[str, str], sheet: str | None, own: str | None = None
) -> tuple[Table, set[str]]:
    """The readings, with their times if there are any, and which of the `sensors` they are from.

    `names` maps roles to headers. `own` is the one sensor that the file is said to be for.
    """
    request = Request(() if sensors else domain.names, True, names, optional=("sigma", *TIME_ROLES))
    if not sensors:
        return _long(path, read_columns(path, request, sheet), domain), set()
    by_column = {f"sensor {name}": name for name in sensors}
    search = replace(request, names={**names, **by_column}, wanted=("t", "name", *by_column))
    labels = read_labels(path, search, sheet)
    if not own and (found := {role: name for role, name in by_column.items() if search.candidates(role, labels)}):
        times = {role: name for role, name in names.items() if role in TIME_ROLES}
        wide = Request((), False, {**times, **found}, tuple(found), TIME_ROLES, lists_unused=True)
        return _wide(path, read_columns(path, wide, sheet), found, sensors, domain), set(found.values())
    if not own and search.candidates("name", labels):
        columns = read_columns(path, replace(request, wanted=("name",)), sheet)
        return _by_names(path, columns, sensors, domain)
    own = own or _named_by(path, sensors, labels)
    columns = read_columns(path, request, sheet)
    columns.values.update(_coordinates(np.tile(sensors[own], (len(columns.lines), 1)), domain))
    return _long(path, columns, domain, in_order=True), {own}


def _named_by(path: Path, sensors: Sensors, labels: list[Label]) -> str:
    """The sensor whose name is the file's, or a word of it."""
    found = [name for name in sensors if name.casefold() == path.stem.casefold()]
    found = found or [
        name for name in sensors if re.search(rf"(?<![^\W_]){re.escape(name)}(?![^\W_])", path.stem, re.I)
    ]
    if len(found) != 1:
        listed = ", ".join(repr(label.text[:30]) for label in labels[:12])
        raise InputError(
            f"{path}: no sensor ({', '.join(list(sensors)[:8])}) is among its columns ({listed}), nor is the file "
            f'named after one. Match them, or say whose file it is: data = {{ {next(iter(sensors))} = "{path.name}" }}.'
        )
    return found[0]


def _coordinates(points: np.ndarray, domain: Box) -> dict[str, np.ndarray]:
    return dict(zip(domain.names, points.T, strict=True))


def _long(path: Path, columns: Columns, domain: Box, in_order: bool = False) -> Table:
    with located(path):
        table = checked_table(columns, domain)
        groups = distinct_rows(table.points)[1] if table.times and table.times.kind == "clock" else None
        return replace(table, times=_onward(table.times, table.lines, groups, in_order))


def _by_names(path: Path, columns: Columns, sensors: Sensors, domain: Box) -> tuple[Table, set[str]]:
    written, index = np.unique(columns.values.pop("name"), return_inverse=True)
    known = {name.casefold(): name for name in sensors}
    names = [known.get(re.sub(r"\.0$", "", each.strip().casefold())) for each in written]  # Worksheets make 7 a 7.0.
    if not any(names):
        raise InputError(f"{path}: its sensors ({', '.join(written[:8])}) are not among `sensors`. Match the names.")
    if others := [each for each, name in zip(written, names, strict=True) if not name]:
        columns.notes.append(
            f"the rows of {', '.join(map(repr, map(str, others[:8])))} are not used: `sensors` lacks them"
        )
    places = np.array([sensors[name] if name else np.zeros(domain.dimension) for name in names])
    columns.values.update(_coordinates(places[index], domain))
    return _long(path, columns.rows(np.array(list(map(bool, names)))[index]), domain), {name for name in names if name}


def _wide(path: Path, columns: Columns, found: dict[str, str], sensors: Sensors, domain: Box) -> Table:
    """One sensor after another."""
    with located(path):
        values = np.stack([_checked_column(columns, role, name) for role, name in found.items()])
        columns, values = columns.rows(kept := ~np.isnan(values).all(axis=0)), values[:, kept]
        units = {columns.units[role] for role in found} - {""}
        if len(units) > 1:
            raise InputError(f"the sensors are in mixed units ({', '.join(sorted(units))}). Convert them to one unit.")
        times, rows = (
            _onward(columns.checked_times(), columns.lines, None, True),
            np.tile(np.arange(kept.sum()), len(found)),
        )
        points = np.repeat([sensors[name] for name in found.values()], kept.sum(), axis=0)
        units_of = {"u": "".join(units), "t": columns.units.get("t", "")}
        long = Columns(
            {**_coordinates(points, domain), "u": values.ravel()},
            units_of,
            columns.lines[rows],
            columns.notes,
            times and times[rows],
        )
        return checked_table(long, domain)


def _checked_column(columns: Columns, role: str, name: str) -> np.ndarray:
    values = columns.values[role]
    if np.isnan(values).all():
        raise InputError(f"the column {name!r} has no readings. Leave that sensor out.")
    refuse_codes(values[~np.isnan(values)], columns.lines[~np.isnan(values)], name)
    return values


def _onward(times: Times | None, lines: np.ndarray, groups: np.ndarray | None, in_order: bool) -> Times | None:
    """Clock times run on past midnight. Rows that are `in_order` must not go back in time, unless they all do."""
    if times is None or not len(lines):
        return times
    if times.kind == "clock":
        values = times.either.copy()
        for group in np.unique(groups) if groups is not None else [None]:
            own = groups == group if groups is not None else slice(None)
            values[own] += DAY * np.cumsum(np.diff(values[own], prepend=values[own][0]) < -DAY / 2)
        times = replace(Times.of_numbers(values), kind="clock")
    steps = [np.diff(values) for values in times.values.values()]
    if in_order and not any((each >= 0).all() or (each <= 0).all() for each in steps):
        raise InputError(
            f"line {lines[1:][steps[0] < 0][0]}: the time goes back. If a clock was reset, or a second run begins "
            "here, correct the times or split the file. Otherwise sort the rows."
        )
    return times


def read_series(path: Path, column: str, names: Mapping[str, str], notes: list[str]) -> tuple[Times, str, np.ndarray]:
    """The times of one column's values, their unit, and the values. `names` may have the headers of the time."""
    columns = read_columns(path, Request((), False, {**names, "series": column}, ("series",), TIME_ROLES))
    with located(path):
        if columns.times is None:
            raise InputError("there is no column of times. Call it t or time.")
        columns = columns.rows(~np.isnan(_checked_column(columns, "series", column)))
        times = _onward(columns.checked_times(), columns.lines, None, True)
    notes += columns.notes
    assert times is not None
    return times, columns.units.get("t", ""), columns.values["series"]


def read_sensors(path: Path, domain: Box, notes: list[str]) -> tuple[dict[str, np.ndarray], str]:
    """From a table of names and coordinates; and the unit of those."""
    columns = read_columns(path, Request(domain.names, False, {}, ("name",)))
    names = [re.sub(r"\.0$", "", each.strip()) for each in columns.values.pop("name")]
    with located(path):
        table = checked_table(columns, domain)
        for k, name in enumerate(names):
            if not name or name in names[:k]:
                raise InputError(f"line {columns.lines[k]}: the name is missing, or is there twice. Correct it.")
    notes += table.notes
    return dict(zip(names, table.points, strict=True)), table.length_unit
