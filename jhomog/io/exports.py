"""Converts the tables that Fluent, Tecplot and COMSOL export into plain sheets, keeping line numbers where it can."""

import math
import re
from dataclasses import replace

from jhomog.errors import InputError
from jhomog.io.rows import Sheet

_QUOTED = re.compile(r'"([^"]*)"')
_STARTS_WITH_NUMBER = re.compile(r"\s*[-+]?\.?\d")


def plain_sheet(sheet: Sheet) -> Sheet:
    """Convert a simulator's export into a plain sheet. Any other sheet is returned unchanged."""
    lines = sheet.lines or []
    head = "\n".join(line[:1000] for line in lines[:50])
    if re.search(r"^\s*\(+xy/key/label", head, re.M):
        return _fluent(lines)
    if re.search(r"^\s*VARIABLES\s*=", head, re.M | re.I):
        return _tecplot(lines)
    if re.search(r"^%\W*Version\W+COMSOL", head, re.M) and re.search(r"^% *(Coordinates|Grid)\s*$", head, re.M):
        raise InputError(
            "this COMSOL export lists its coordinates separately from its values. Export it with the data format "
            "Spreadsheet."
        )
    unit = re.search(r"^% *Length unit[:,]\s*([^\s,]+)", head, re.M)
    return replace(sheet, length_unit=unit[1].strip('"')) if unit else sheet


def _fluent(lines: list[str]) -> Sheet:
    """Convert a Fluent XY plot, which has the labels of two axes and then a curve in brackets."""
    cells, curves = [], []
    for line in lines:
        text = line.strip()
        if text.startswith("(labels"):
            cells.append(_QUOTED.findall(text))
        else:
            curves += _QUOTED.findall(text) if "xy/key/label" in text else []
            cells.append([] if text.startswith(("(", ")")) else text.split())
    if len(curves) > 1:
        raise InputError(f"this Fluent plot has the curves {', '.join(map(repr, curves[:5]))}. Export one by itself.")
    return Sheet("", cells=cells)


def _tecplot(lines: list[str]) -> Sheet:
    """Convert a Tecplot file. Each of its zones has a header and then numbers, ordered by point or by variable."""
    zones: list[tuple[str, list[tuple[int, list[str]]]]] = []
    for index, line in enumerate(lines):
        if zones and _STARTS_WITH_NUMBER.match(line):
            zones[-1][1].append((index, re.split(r"[\s,]+", line.strip(" \t,"))))
        elif line.strip() and not line.lstrip().startswith("#"):
            header = zones.pop()[0] if zones and not zones[-1][1] else ""
            zones.append((f"{header}\n{line}", []))
    stated = re.search(
        r"VARIABLES\s*=(.*?)(?=^\s*(?:ZONE|TITLE|FILETYPE|\w*AUXDATA)\b|\Z)", zones[0][0], re.I | re.M | re.S
    )
    words = re.findall(r""""[^"]*"|'[^']*'|[^\s,]+""", stated[1] if stated else "")
    names, zones = [word.strip("\"'") for word in words], [zone for zone in zones if zone[1]]
    if not names or not zones:
        raise InputError("this Tecplot file has no variables or no numbers. Export it again as ASCII.")
    if len({_key(header, "SOLUTIONTIME") for header, _ in zones}) > 1:
        raise InputError("this Tecplot file has zones at several times. Export one time.")

    rows = [row for header, numbers in zones for row in _points(header, numbers, len(names))]
    notes = (f"the {len(zones)} zones are read as one table",) if len(zones) > 1 else ()
    if len({index for index, _ in rows}) < len(rows):
        return Sheet(
            "the blocks, rewritten with a line for each point", cells=[names, *(r for _, r in rows)], notes=notes
        )
    by_line = dict(rows) | {rows[0][0] - 1: names}
    return Sheet("", cells=[by_line.get(index, []) for index in range(len(lines))], notes=notes)


def _key(header: str, *names: str) -> str:
    """Return the value that a zone's header gives to one of these keys, or "" if it has none of them."""
    match = re.search(rf"\b(?:{'|'.join(names)})\s*=\s*([^\s,]+)", _QUOTED.sub('""', header), re.I)
    return match[1].upper() if match else ""


def _points(header: str, numbers: list[tuple[int, list[str]]], width: int) -> list[tuple[int, list[str]]]:
    """Return the rows of a Tecplot zone, each with the index of its first line, or with 0 if the zone is in blocks."""
    place = f"line {numbers[0][0] + 1}"
    if re.search(r"CELLCENTERED|VARSHARELIST|PASSIVEVARLIST", header, re.I):
        raise InputError(f"{place}: this zone lacks values at its points. Export every variable at the nodes.")
    values = [(index, word) for index, words in numbers for word in words]
    nodes, sizes = _key(header, "N", "NODES"), [size for name in "IJK" if (size := _key(header, name))]
    if not all(size.isdecimal() for size in sizes + [nodes or "0"]):
        raise InputError(f"{place}: the size of this zone is not a whole number. Correct it.")
    count = int(nodes) if nodes else math.prod(map(int, sizes)) if sizes else math.ceil(len(values) / width)
    if len(values) < count * width or (len(values) > count * width and not nodes):  # Elements follow the nodes.
        raise InputError(
            f"{place}: the zone has {len(values)} numbers, not {count} points of {width}. Export it again."
        )
    packing = _key(header, "F", "DATAPACKING")
    in_blocks = "BLOCK" in packing if packing else any(len(words) != width for _, words in numbers[:count])
    if in_blocks:
        return [(0, [word for _, word in values[k : count * width : count]]) for k in range(count)]
    return [(values[k][0], [word for _, word in values[k : k + width]]) for k in range(0, count * width, width)]
