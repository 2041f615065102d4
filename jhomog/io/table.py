"""Reads and checks tables of readings and tables of points."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from jhomog.errors import InputError, located
from jhomog.geometry.box import Box
from jhomog.io.codes import refuse_codes
from jhomog.io.columns import Columns, TableFile
from jhomog.io.header import Column, Request
from jhomog.io.times import Times
from jhomog.io.units import same_unit
from jhomog.numerics.arrays import distinct_rows


@dataclass(frozen=True, eq=False)
class Table:
    """The checked rows of a table. `notes` tells what was assumed or left out.

    In a log, `sensors` has the sensor number of each row, and `in_order` says whether each sensor's rows must be sorted
    by time.
    """

    points: np.ndarray
    readings: np.ndarray | None
    sigma: np.ndarray | None
    length_unit: str
    unit: str
    notes: list[str]
    lines: np.ndarray
    times: Times | None
    time_unit: str
    sensors: np.ndarray
    in_order: bool = False


def read_table(
    path: Path,
    domain: Box,
    readings: bool,
    names: Mapping[str, Column] | None = None,
    sheet: str | None = None,
    timed: bool = False,
) -> Table:
    """Read a table of points in the domain, with a reading for each if `readings`, and with any times if `timed`.

    `names` maps x, y, z, u or sigma to the column that the user gave for it.
    """
    request = Request(domain.names, readings, names or {}, optional=("sigma",) * readings + ("t",) * timed)
    columns = TableFile(path, sheet).columns(request)
    with located(path):
        return checked_table(columns, domain)


def checked_table(columns: Columns, domain: Box) -> Table:
    units, notes = dict.fromkeys(("u", "sigma", "t", *domain.names), "") | columns.units, columns.notes
    lengths = [units[name] for name in domain.names]
    if not all(same_unit(a, b) for a, b in itertools.combinations(lengths, 2)):
        stated = ", ".join(f"{name} in {units[name]}" for name in domain.names if units[name])
        raise InputError(f"the header has coordinates in mixed units ({stated}). Convert them to one unit.")
    if not same_unit(units["u"], units["sigma"]):
        raise InputError(f"the header has u in {units['u']} and sigma in {units['sigma']}. Convert them to one unit.")

    if "valid" in columns.values and (invalid := columns.values.pop("valid") == 0).any():
        line, columns = columns.lines[invalid][0], columns.rows(~invalid)
        notes.append(f"dropped {invalid.sum()} row(s) outside the simulator's mesh, the first on line {line}")
    if "u" in columns.values and (missing := np.isnan(columns.values["u"])).any():
        line, columns = columns.lines[missing].min(), columns.rows(~missing)
        notes.append(f"dropped {missing.sum()} row(s) with a missing reading, the first on line {line}")
    values, lines = columns.values, columns.lines
    for role, column in values.items():
        bad = np.isnan(column) | ((column <= 0) & (role == "sigma"))
        if bad.any():
            fault = "is missing" if np.isnan(column[bad][0]) else "is not positive"
            raise InputError(f"line {lines[bad][0]}, column {role}: the value {fault}. Correct it, or delete the row.")
    if "u" in values:
        refuse_codes(values["u"], lines)
    points = np.column_stack([values[name] for name in domain.names])
    if (outside := domain.outside(points)).any():
        raise InputError(domain.complaint(points, outside, f"line {lines[outside][0]}: the point"))
    sensors = values["sensor"] if "sensor" in values else distinct_rows(points)[1]
    readings, times = (values.get("u"), values.get("sigma")), columns.checked_times()
    return Table(points, *readings, max(lengths, key=len), units["u"], notes, lines, times, units["t"], sensors)
