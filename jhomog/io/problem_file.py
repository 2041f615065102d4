"""The TOML problem file."""

import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pydantic

from jhomog.errors import InputError, located, merged_notes, one_of, unknown_name
from jhomog.geometry.box import Box
from jhomog.geometry.domains import domain_of
from jhomog.io.header import same_unit
from jhomog.io.named_files import NamedFiles
from jhomog.io.table import Table, read_table
from jhomog.io.text import decode, read_bytes
from jhomog.problem.experiment import Experiment
from jhomog.problem.problem import Problem

MAX_PROBLEM_BYTES = 10_000_000


class _Section(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(extra="forbid", strict=True)


class _Coefficient(_Section):
    kind: str = "scalar"
    varies_with: list[str] | None = None
    smallest_feature: float | None = None
    zones: list[dict[str, Any]] | None = None
    layers: int | None = None
    contacts: list[dict[str, Any]] = []
    known: str | None = None
    bounds: list[float] | None = None


class _Experiment(_Section):
    """The keys typed Any take several forms, which Experiment checks in the same way for Python's users."""

    data: str | None = None
    sheet: str | None = None
    columns: dict[str, str] = {}
    name: str | None = None
    source: Any = 0
    boundary: Any = Experiment.boundary
    exchange: Any = None
    errors: str = "auto"
    offset: Any = 0
    wells: list[dict[str, Any]] = []
    noise: float | None = None


class _File(_Section):
    domain: dict[str, Any]
    parameters: dict[str, Any] = {}
    coefficient: _Coefficient = _Coefficient()
    experiment: list[_Experiment] = pydantic.Field(min_length=1)


def read_problem(path: str | os.PathLike[str], *, readings: bool = True) -> Problem:
    """The problem that a file states. With `readings=False` its tables are not opened, as suits a forward solve."""
    path = Path(path)
    with located(path):
        if path.suffix.lower() in (".csv", ".tsv", ".xlsx", ".xls", ".ods"):
            raise InputError(f'this is a table. Give a problem file that names it: data = "{path.name}".')
        stated = _validated(decode(read_bytes(path, MAX_PROBLEM_BYTES)))
        files = NamedFiles(path.parent)
        with located("[domain]"):
            domain = domain_of(files.domain(stated.domain))
        experiments, tables = [], []
        for index, entry in enumerate(stated.experiment):
            with located(f"experiment {index}"):
                table = _table(entry, files, domain) if readings else None
                experiments.append(_experiment(entry, files, table))
            tables += [table] if table else []
        unit = max((table.length_unit for table in tables), key=len, default="")
        if other := [table.length_unit for table in tables if not same_unit(unit, table.length_unit)]:
            raise InputError(
                f"the tables have coordinates in mixed units ({unit}, {other[0]}). Convert them to one unit."
            )
        reading_unit = max((table.unit for table in tables), key=len, default="")
        notes = merged_notes(
            "tables", [(e.data or "", table.notes) for e, table in zip(stated.experiment, tables, strict=False)]
        )
        if not all(same_unit(reading_unit, table.unit) for table in tables):
            notes.append("the experiments' readings are in different units, and nothing is converted")
        form = stated.coefficient.model_dump()
        form["zones"] = form["zones"] and files.inline(form["zones"], "polygon")
        with located("known"):
            form["known"] = files.known(form["known"], domain) if form["known"] and readings else None
        notes += merged_notes("files", list(files.notes.items()))
        return Problem(domain, experiments, **form, parameters=stated.parameters, unit=unit, notes=notes)


def _table(entry: _Experiment, files: NamedFiles, domain: Box) -> Table:
    if not entry.data:
        raise InputError('the key `data` is missing. Name the table of readings, as in data = "readings.csv".')
    with located("columns"):
        for role in entry.columns:
            one_of("column", role, (*domain.names, "u", "sigma"))
    table = read_table(files.path(entry.data), domain, True, entry.columns, entry.sheet)
    if table.sigma is not None and entry.noise is not None:
        table.notes.append(f"the sigma column is used, and not noise = {entry.noise:g}")
    return table


def _experiment(entry: _Experiment, files: NamedFiles, table: Table | None) -> Experiment:
    return Experiment(
        table.points if table else None,
        table.readings if table else None,
        source=entry.source,
        boundary=entry.boundary,
        wells=entry.wells,
        exchange=files.inline(entry.exchange, "along"),
        errors=entry.errors,
        noise=table.sigma if table and table.sigma is not None else entry.noise,
        offset=entry.offset,
        name=entry.name or entry.data or "",
        unit=table.unit if table else "",
    )


def _validated(text: str) -> _File:
    text = text.replace("\xa0", " ")
    try:
        content = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError, ValueError) as error:
        raise InputError(f"this is not valid TOML: {error}. {_toml_hint(text, str(error))}") from None
    if isinstance(content.get("experiment"), dict):
        content["experiment"] = [content["experiment"]]
    try:
        return _File.model_validate(content)
    except pydantic.ValidationError as error:
        # A misspelt key also shows up as a missing one, and the misspelling is the one to report.
        raise _explained(min(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden"), text) from None


def _toml_hint(text: str, message: str) -> str:
    match, lines = re.search(r"line (\d+)", message), text.split("\n")
    line = lines[int(match[1]) - 1] if match else lines[-1]
    if re.search("[“”‘’]", line):
        return "Use straight quotation marks."
    if "\\" in line:
        return "Write paths with forward slashes."
    return "Put formulas and file names in quotation marks, write numbers as 0.5, and give each key once."


def _explained(fault: Mapping[str, Any], text: str) -> InputError:
    *parents, last = location = fault["loc"]
    key = next(part for part in reversed(location) if isinstance(part, str))
    match = re.search(rf"^[ \t\[]*{re.escape(key)}\b", text, re.MULTILINE)
    unique = match and len(re.findall(match.re, text)) == 1
    line = f"line {text.count(chr(10), 0, match.start()) + 1}: " if match and unique else ""
    if fault["type"] == "extra_forbidden":
        section: Any = {"coefficient": _Coefficient, "experiment": _Experiment}[parents[0]] if parents else _File
        place = " ".join(map(str, parents)) + ": " if parents else ""
        return InputError(f"{line}{place}{unknown_name('key', last, section.model_fields)}")
    if fault["type"] == "missing":
        example = "[domain] with x = [0, 1]" if key == "domain" else "[[experiment]] with its data, source and boundary"
        return InputError(f"there is no {key}. Add {example}.")
    wanted = re.sub(r" or instance of \w+", "", fault["msg"]).replace("Input", "it").replace("dictionary", "table")
    return InputError(
        f"{line}{' '.join(map(str, location))}: {wanted}, not {str(fault['input'])[:60]!r}. Correct the value."
    )
