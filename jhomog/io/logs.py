"""Reads loggers' files, whose sensors' positions may be stated elsewhere.

A long table has one row for each reading, and a wide table has one column for each sensor. A file may also hold the
readings of a single sensor.
"""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jhomog.errors import InputError, located
from jhomog.geometry.box import Box
from jhomog.io.codes import checked_column
from jhomog.io.columns import Columns, TableFile
from jhomog.io.header import TIME_ROLES, UNIT, Column, Label, Request
from jhomog.io.table import Table, checked_table
from jhomog.io.units import same_unit


class Sensor(NamedTuple):
    """A sensor's position, its number in the experiment, and its column if that is not headed by the sensor's name."""

    at: np.ndarray
    number: int
    column: Column | None = None
    reads_flux: bool = False


Sensors = Mapping[str, Sensor]


def read_log(
    file: TableFile, request: Request, domain: Box, sensors: Sensors, own: str | None, is_only_file: bool
) -> tuple[Table, set[str]]:
    """Return the table of readings, with times if the file has any, and the names of the `sensors` found in it.

    `request` describes a long table with coordinates, and is adapted here to the other layouts. `own` is the sensor
    that the problem file assigns this file to, if any.
    """
    if not sensors:
        return _checked(file, file.columns(request), domain), set()
    request, names, named_by = replace(request, axes=()), request.names, _named_by(file, sensors)
    if not own and not is_only_file and len(named_by) == 1 and sensors[named_by[0]].column:
        own = named_by[0]
    if not own:
        wide = {f"sensor {name}": sensor.column or name for name, sensor in sensors.items()}
        search = replace(request, names={**names, **wide}, wanted=("name", *wide))
        try:
            labels = file.labels(search)
        except InputError:
            labels = file.labels(request)  # A sensor's own file may have no header.
        found = search.candidates(search.wanted, labels)
        if wide := {role: column for role, column in wide.items() if found[role] and not names.get("u")}:
            times = {role: column for role, column in names.items() if role in TIME_ROLES}
            columns = file.columns(Request((), False, times | wide, tuple(wide), TIME_ROLES, True, request.elsewhere))
            return _wide(file, columns, wide, labels, sensors, domain)
        if found["name"]:
            return _by_names(file, file.columns(replace(request, wanted=("name",))), sensors, domain)
        own = _only_sensor(file, sensors, labels, "u" in names or [each.text for each in labels][-1] == "u")
    at, number, column, reads_flux = sensors[own]
    request = replace(request, names={**names, "u": column}) if column else request
    if len(request.candidates(["name"], file.labels(request))["name"]) == 1:  # The file may have other sensors too.
        columns = file.columns(replace(request, wanted=("name",)))
        if own.casefold() in {_sensor_name(each).casefold() for each in np.unique(columns.values["name"])}:
            return _by_names(file, columns, {own: sensors[own]}, domain)
    columns = file.columns(request)
    columns.values.update(
        _coordinates(np.tile(at, (len(columns.lines), 1)), domain), sensor=np.full(len(columns.lines), number)
    )
    columns.units["u"] *= not reads_flux
    return replace(_checked(file, columns, domain), in_order=True), {own}


def _named_by(file: TableFile, sensors: Sensors) -> list[str]:
    """Return the sensors whose name is the file's name or, failing that, a word in the file's name."""
    stem = file.path.stem
    exact = [name for name in sensors if name.casefold() == stem.casefold()]
    present = (name for name in sensors if name.casefold() in stem.casefold())
    return exact or [name for name in present if re.search(rf"(?<![^\W_]){re.escape(name)}(?![^\W_])", stem, re.I)]


def _only_sensor(file: TableFile, sensors: Sensors, labels: list[Label], has_one_reading: bool) -> str:
    """Return the sensor that a file belongs to, when nothing inside the file names one."""
    found = _named_by(file, sensors) or (list(sensors) if has_one_reading else [])
    if len(found) != 1:
        listed, first = ", ".join(repr(label.text[:30]) for label in labels[:12]), next(iter(sensors))
        raise InputError(
            f"{file.path}: no sensor ({', '.join(list(sensors)[:8])}) is among its columns ({listed}), nor is the file "
            f'named after one. Match them, or say whose file it is: data = {{ {first} = "{file.path.name}" }}, or '
            f"which column a sensor has: {first} = {{ at = [...], column = 2 }}."
        )
    return found[0]


def _coordinates(points: np.ndarray, domain: Box) -> dict[str, np.ndarray]:
    return dict(zip(domain.names, points.T, strict=True))


def _checked(file: TableFile, columns: Columns, domain: Box) -> Table:
    with located(file.path):
        return checked_table(columns, domain)


def _sensor_name(cell: str) -> str:
    """Return the name without a trailing ".0", because pandas may write the name 7 as 7.0."""
    return re.sub(r"\.0$", "", cell.strip())


def _by_names(file: TableFile, columns: Columns, sensors: Sensors, domain: Box) -> tuple[Table, set[str]]:
    """Read a long table, in which each row names its sensor."""
    written, index = np.unique(columns.values.pop("name"), return_inverse=True)
    known = {name.casefold(): name for name in sensors}
    names = [known.get(_sensor_name(each).casefold(), "") for each in written]
    if not any(names):
        listed = ", ".join(written[:8])
        raise InputError(f"{file.path}: its sensors ({listed}) are not among `sensors`. Match the names.")
    if others := [repr(str(each)) for each, name in zip(written, names, strict=True) if not name]:
        columns.notes.append(f"the rows of {', '.join(others[:8])} are not used: `sensors` lacks them")
    places = np.array([sensors[name].at if name else np.zeros(domain.dimension) for name in names])
    numbers = np.array([sensors[name].number if name else 0 for name in names])
    columns.values.update(_coordinates(places[index], domain), sensor=numbers[index])
    return _checked(file, columns.rows(np.array(list(map(bool, names)))[index]), domain), set(filter(None, names))


def _wide(
    file: TableFile, columns: Columns, found: Mapping[str, Column], labels: list[Label], sensors: Sensors, domain: Box
) -> tuple[Table, set[str]]:
    """Convert a table with a column for each sensor into a long table, with one sensor after another."""
    names = [role.removeprefix("sensor ") for role in found]
    with located(file.path):
        values = np.stack([checked_column(columns.values[f"sensor {name}"], columns.lines, name) for name in names])
        # The brackets in a sensor's own name, as in "Temp (top)", need not hold a unit.
        in_name = [label.unit for label in labels if label.unit and label.text in sensors]
        of_u = {columns.units[f"sensor {name}"] for name in names if not sensors[name].reads_flux}
        units = of_u - {"", *([] if all(map(UNIT.fullmatch, in_name)) else in_name)}
        if not all(same_unit(each, max(units)) for each in units):
            raise InputError(f"the sensors are in mixed units ({', '.join(sorted(units))}). Convert them to one unit.")
    kept = np.flatnonzero(~np.isnan(values).all(axis=0))
    rows, index = np.tile(kept, len(names)), np.repeat(np.arange(len(names)), len(kept))
    places = _coordinates(np.array([sensors[name].at for name in names])[index], domain)
    long = Columns(
        {**places, "u": values[:, kept].ravel(), "sensor": np.array([sensors[name].number for name in names])[index]},
        {"u": max(units, default=""), "t": columns.units.get("t", "")},
        columns.lines[rows],
        columns.notes,
        columns.times and columns.times[rows],
    )
    return replace(_checked(file, long, domain), in_order=True), set(names)


def read_sensors(file: TableFile, domain: Box) -> tuple[Sensors, Table]:
    """Read a table of names and coordinates, and return its sensors and the table itself."""
    columns = file.columns(Request(domain.names, False, {}, ("name",)))
    names, sensors = list(map(_sensor_name, columns.values.pop("name"))), dict[str, Sensor]()
    table = _checked(file, columns, domain)
    for name, line, point in zip(names, table.lines, table.points, strict=True):
        if not name or name in sensors:
            raise InputError(f"{file.path}: line {line}: the name is missing, or appears twice. Correct it.")
        sensors[name] = Sensor(point, len(sensors))
    return sensors, table
