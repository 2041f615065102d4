"""The options that the commands share, the readers of the files that they name, and the printing of messages."""

import os
import re
from pathlib import Path
from typing import Any

import click

from jhomog.errors import InputError, located

PATH = click.Path(path_type=Path)
OWN_PROCESS = object()
"""The object of click's context when the command runs as its own process, and not inside another Python program."""
COUNT = click.IntRange(min=1)
EXPERIMENT = click.option(
    "--experiment", type=click.IntRange(min=0), default=0, metavar="K", help="Use experiment K, counted from 0."
)
SHAPE = click.option(
    "--shape",
    type=COUNT,
    multiple=True,
    metavar="NX [NY [NZ]]",
    help="Give the shape of an array whose file does not state it.",
)
DTYPE = click.option("--dtype", metavar="TYPE", help="Give the number type of a raw volume, such as uint8 or '>u2'.")


class WordsCommand(click.Command):
    """A command whose repeatable options take several words at once, as in `--spacing 1 2` or `--phases 0=1 255=10`."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        repeatable = {name for option in self.params if option.multiple for name in option.opts}
        spelled: list[str] = []
        current = None
        for word in args:
            if current and spelled[-1] != current:
                continues = (
                    re.fullmatch(r"[-+.\d][-+.:=\deE]*|(?!--)[^=]+=[-+.\deE]*|[-+.\d]\S*=\S*|[xyz]", word)
                    and word != "--"
                )
                spelled += [current] if continues else []
                current = current if continues else None
            current = word if word in repeatable else current
            spelled.append(word)
        return super().parse_args(ctx, spelled)


def read_points(path: Path, domain: Any, unit: str, timed: bool, time_unit: str) -> tuple[Any, Any]:
    """Read the points of a table, and also their times if `timed` is true and the table has any."""
    from jhomog.io.table import read_table
    from jhomog.io.units import same_unit

    table = read_table(path, domain, readings=False, timed=timed)
    if table.times and (table.times.kind != "number" or not same_unit(table.time_unit, time_unit)):
        raise InputError(f"{path}: give t as the time since the start, in {time_unit or 'the unit of the problem'}.")
    if not same_unit(table.length_unit, unit):
        raise InputError(f"{path}: the points are in {table.length_unit} and the fit is in {unit}. Convert the points.")
    for note in table.notes:
        say("note", f"{path.name}: {note}")
    return table.points, table.times and table.times.values[0]


def read_coefficient(word: str, axes: tuple[str, ...], layout: dict[str, Any]) -> Any:
    from jhomog.fitting.fit import load
    from jhomog.io.arrays import read_cells
    from jhomog.io.store import FILE_NAME
    from jhomog.problem.formula import Formula

    if os.path.basename(word) == FILE_NAME or os.path.isdir(word):
        return load(word)
    if os.path.exists(word) or re.search(r"\.(npy|txt|csv|tsv|dat|xlsx|asc|inc|raw|png|tiff?)$", word, re.IGNORECASE):
        cells = read_cells(word, **layout)
        for note in cells.notes:
            say("note", f"{word}: {note}")
        with located(word):
            return cells.numbers()
    if any(layout.values()):
        raise InputError("--shape and --dtype are for an array file, but --coefficient does not name one. Drop them.")
    with located("--coefficient names no file or folder, and cannot be read as a formula"):
        Formula.parse(word, axes)
    return word


def say(kind: str, message: object) -> None:
    from jhomog.report.text import printable

    click.echo(f"{kind}: {printable(str(message))}", err=True)
