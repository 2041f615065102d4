"""Reads and validates the TOML problem file."""

import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pydantic

from jhomog.errors import InputError, located, merged_notes, unknown_name
from jhomog.geometry.domains import domain_of
from jhomog.io.experiment_files import TABLE_ENDINGS, Entry, ExperimentFiles, Section
from jhomog.io.named_files import NamedFiles
from jhomog.io.text import decode, read_bytes
from jhomog.io.units import one_unit, same_unit
from jhomog.problem.problem import Problem
from jhomog.problem.storage import has_storage

MAX_PROBLEM_BYTES = 10_000_000


class _Coefficient(Section):
    kind: str = "scalar"
    varies_with: list[str] | None = None
    smallest_feature: float | None = None
    zones: list[dict[str, Any]] | None = None
    layers: int | None = None
    contacts: list[dict[str, Any]] = []
    known: str | None = None
    bounds: list[float] | None = None
    storage: Any = None
    prior: dict[str, Any] | None = None
    factor: str | None = None


class _File(Section):
    domain: dict[str, Any]
    parameters: dict[str, Any] = {}
    coefficient: _Coefficient = _Coefficient()
    experiment: list[Entry] = pydantic.Field(min_length=1)


def read_problem(path: str | os.PathLike[str], *, readings: bool | None = True) -> Problem:
    r"""Read a TOML problem file, and the tables that it names, into a `Problem`.

    The names of other files are relative to the problem file's folder. Whatever had to be assumed in reading them is
    listed in the problem's `notes`. The manual's page "Files" describes the keys and the formats.

    Args:
        path: The problem file.
        readings: Whether to read the experiments' readings. True requires them, as a fit does. With False, as suits a
            forward solve, the tables of readings need not exist, and only the times of a log are kept. With None, as
            suits a design, an experiment has readings if all its tables exist. An experiment with `initial = "first"`
            always needs its readings.

    Returns:
        The problem, with its domain, its experiments and the form of A.

    Raises:
        InputError: If a file is missing, invalid or ambiguous. The message names the file and the cause.

    Examples:
        These readings are of u = x (1 - x) / 4, which solves -(A u')' = 1 with A = 2 and with u = 0 at both ends.

        >>> import pathlib, tempfile
        >>> import jhomog
        >>> text = '''
        ... [domain]
        ... x = [0, 1]
        ... [[experiment]]
        ... data = "readings.csv"
        ... source = 1
        ... '''
        >>> with tempfile.TemporaryDirectory() as name:
        ...     folder = pathlib.Path(name)
        ...     _ = (folder / "problem.toml").write_text(text)
        ...     _ = (folder / "readings.csv").write_text("x,u\n0.2,0.04\n0.4,0.06\n0.5,0.0625\n0.8,0.04\n")
        ...     problem = jhomog.read_problem(folder / "problem.toml")
        >>> problem.experiments[0].readings.tolist()
        [0.04, 0.06, 0.0625, 0.04]
    """
    path = Path(path)
    with located(path):
        if path.suffix.lower() in TABLE_ENDINGS:
            raise InputError(f'this is a table. Give a problem file that names it: data = "{path.name}".')
        stated = _validated(decode(read_bytes(path, MAX_PROBLEM_BYTES)))
        files = NamedFiles(path.parent)
        with located("[domain]"):
            domain = domain_of(files.domain(stated.domain))
        has_time, read = has_storage(stated.coefficient.storage, stated.coefficient.zones), []
        experiments = []
        for index, entry in enumerate(stated.experiment):
            with located(f"experiment {index}"):
                read.append(ExperimentFiles(entry, files, domain, has_time, readings))
                experiments.append(read[-1].experiment())
        one_unit("times", [each.time_unit for each in experiments if has_time])
        notes = merged_notes("tables", [(name, table.notes) for own in read for name, table in own.tables.items()])
        reading_unit = max((each.unit for each in experiments), key=len)
        if not all(same_unit(reading_unit, each.unit) for each in experiments):
            notes.append("the experiments' readings are in different units, and nothing is converted")
        form = stated.coefficient.model_dump()
        form["zones"] = form["zones"] and files.inline(form["zones"], "polygon")
        with located("known"):
            form["known"] = files.known(form["known"], domain) if form["known"] and readings is not False else None
        unit = one_unit("coordinates", files.length_units)
        notes += merged_notes("files", list(files.notes.items()))
        return Problem(domain, experiments, **form, parameters=stated.parameters, unit=unit, notes=notes)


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
        section: Any = {"coefficient": _Coefficient, "experiment": Entry}[parents[0]] if parents else _File
        place = " ".join(map(str, parents)) + ": " if parents else ""
        return InputError(f"{line}{place}{unknown_name('key', last, section.model_fields)}")
    if fault["type"] == "missing":
        example = "[domain] with x = [0, 1]" if key == "domain" else "[[experiment]] with its data, source and boundary"
        return InputError(f"there is no {key}. Add {example}.")
    wanted = re.sub(r" or instance of \w+", "", fault["msg"]).replace("Input", "it").replace("dictionary", "table")
    return InputError(
        f"{line}{' '.join(map(str, location))}: {wanted}, not {str(fault['input'])[:60]!r}. Correct the value."
    )
