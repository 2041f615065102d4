"""The `jhomog` command: arguments in, library calls out. Each command imports only what it needs."""

import gc
import inspect
import io
import json
import os
import re
import sys
import warnings
from pathlib import Path
from typing import Any

import click

from jhomog._version import __version__
from jhomog.errors import ConvergenceError, InputError, JhomogWarning, explained, located

_PATH = click.Path(path_type=Path)
_OWN_PROCESS = object()
"""The context's object when the command is the whole process, and no other program has called it."""
_COUNT = click.IntRange(min=1)
_EXPERIMENT = click.option(
    "--experiment", type=click.IntRange(min=0), default=0, metavar="K", help="Which experiment, from 0."
)
_SHAPE = click.option(
    "--shape", type=_COUNT, multiple=True, metavar="NX [NY [NZ]]", help="Of an array file that does not state it."
)
_DTYPE = click.option("--dtype", metavar="TYPE", help="Of a raw volume's numbers: uint8, float32, '>u2' and so on.")


class _Command(click.Command):
    """Lets a repeatable option take several words at once, as in `--spacing 1 2` or `--phases 0=1 255=10`."""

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


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(__version__, prog_name="jhomog")
def commands() -> None:
    """Learn the effective conductivity A*(x) in -div(A* grad u) = f from readings of u."""


@commands.command()
@click.argument("problem", type=_PATH)
@click.option(
    "--out", type=_PATH, required=True, metavar="DIR", help="A new or empty folder, or an earlier fit to replace."
)
@click.option("--seed", type=click.IntRange(min=0), default=0, show_default=True, metavar="N")
@click.option("--restarts", type=_COUNT, default=4, show_default=True, metavar="N")
@click.option("--recipe", type=click.Choice(["fast", "paper"]), default="fast", show_default=True)
@click.option("--method", type=click.Choice(["auto", "pinn", "fem"]), default="auto", show_default=True)
@click.option("--precision", type=click.Choice(["float64", "float32"]), default="float64", show_default=True)
@click.option("--depth", type=_COUNT, metavar="N", help="Hidden layers of the solution network.")
@click.option("--width", type=_COUNT, metavar="N", help="Units in each of them.")
@click.option("--coefficient-depth", type=_COUNT, metavar="N", help="Hidden layers of the coefficient network.")
@click.option("--coefficient-width", type=_COUNT, metavar="N", help="Units in each of them.")
@click.option("--activation", metavar="NAME", help="tanh, sin, swish or softplus.")
@click.option("--points", type=_COUNT, metavar="N", help="Residual points.")
@click.option("--epochs", type=_COUNT, metavar="N", help="Recipe paper: epochs of Adam.")
@click.option("--batch-size", type=_COUNT, metavar="N", help="Recipe paper: points in a batch.")
@click.option("--rate", type=float, help="Recipe paper: the first learning rate.")
@click.option("--coefficient-form", type=click.Choice(["exp", "linear"]), help="Recipe paper: A = exp(N), or A = N.")
def fit(
    problem: Path, out: Path, recipe: str, seed: int, restarts: int, method: str, precision: str, **sizes: Any
) -> None:
    """Learn A* and u0 from a PROBLEM file's readings, and write DIR.

    Training is checkpointed in DIR. After Ctrl-C or a kill, the same command goes on from there.
    """
    from jhomog.io.illustrator import illustrator
    from jhomog.runtime.threads import thread_count

    context = click.get_current_context()
    drawing = context.with_resource(illustrator(wanted=context.obj is _OWN_PROCESS and thread_count() > 1))
    from jhomog.fitting.options import restart_count
    from jhomog.io.folder import check_target, save
    from jhomog.io.problem_file import read_problem
    from jhomog.runtime.cache import use_persistent_cache
    from jhomog.runtime.checkpoint_folder import CheckpointFolder

    restart_count(restarts)
    use_persistent_cache()
    if (platforms := os.environ.get("JAX_PLATFORMS")) and "cpu" not in platforms.split(","):
        os.environ["JAX_PLATFORMS"] += ",cpu"  # The first still trains, and the bands need the CPU.
    check_target(out)
    stated = read_problem(problem)
    from jhomog.fitting import api

    given = {name: value for name, value in sizes.items() if value is not None}
    if given and method == "fem":
        raise InputError(f"--{min(given).replace('_', '-')} sets the networks, and --method fem has none. Drop one.")
    chosen = _recipe(recipe, given)
    checkpoints = CheckpointFolder(
        out, keeps_short_runs=False, on_resume=lambda path: _say("note", f"going on from {path}")
    )
    options: dict[str, Any] = {"seed": seed, "restarts": restarts, "method": method, "precision": precision}
    try:
        with located(problem):
            result = api.fit(stated, recipe=chosen, progress=sys.stderr.isatty(), checkpoint=checkpoints, **options)
        save(result, out, drawing, was_checked=True)
    except KeyboardInterrupt:
        if checkpoints.used:
            _say("note", f"the work so far is kept in {out}. Repeat the command to go on.")
        raise
    checkpoints.clear()
    click.echo(f"{result!r}\nWrote {out}. Open {out / 'report.html'} for the plots.")


def _recipe(name: str, sizes: dict[str, Any]) -> Any:
    if not sizes:
        return name
    from jhomog import recipes

    make = getattr(recipes, name)
    for key in sizes.keys() - inspect.signature(make).parameters.keys():
        raise InputError(f"--{key.replace('_', '-')} has no part in the recipe '{name}'. Add --recipe paper.")
    return make(**sizes)


def _points(path: Path, domain: Any, unit: str, timed: bool, time_unit: str) -> tuple[Any, Any]:
    """And their times, if they are `timed` and the table has any."""
    from jhomog.io.table import read_table
    from jhomog.io.units import same_unit

    table = read_table(path, domain, readings=False, timed=timed)
    if table.times and (table.times.kind != "number" or not same_unit(table.time_unit, time_unit)):
        raise InputError(f"{path}: give t as the time since the start, in {time_unit or 'its own unit'}.")
    if not same_unit(table.length_unit, unit):
        raise InputError(f"{path}: the points are in {table.length_unit} and the fit is in {unit}. Convert the points.")
    for note in table.notes:
        _say("note", f"{path.name}: {note}")
    return table.points, table.times and table.times.values[0]


@commands.command("eval")
@click.argument("folder", type=_PATH, metavar="DIR")
@click.argument("points", type=_PATH)
@_EXPERIMENT
def evaluate(folder: Path, points: Path, experiment: int) -> None:
    """Print u0 and A*, with 95% bands, at the POINTS of a table."""
    from jhomog.fitting.fit import load
    from jhomog.io.folder import write_csv

    result = load(folder)
    with located(folder):
        timed, facts = result.chosen.duration(experiment) is not None, result.facts
    rows, t = _points(
        points, result.chosen.domain, facts["length_unit"], timed, facts["experiments"][experiment].get("time_unit", "")
    )
    with located(folder):
        write_csv(result.table(rows, experiment, t), sys.stdout)
    for warning in result.warnings:
        _say("warning", warning)


@commands.command(cls=_Command)
@click.argument("problem", type=_PATH)
@click.option(
    "--coefficient", metavar="C", help="A fit's folder, a formula, or an array file. Default: the zones' values."
)
@click.option("--at", type=_PATH, metavar="POINTS", help="Print u at the points of this table.")
@click.option("--flows", is_flag=True, help="Print the total inflow of each face instead, as JSON.")
@click.option(
    "--time", type=click.FloatRange(min=0), metavar="T", help="For all that has no t. Default: the last reading's."
)
@click.option("--vtk", type=_PATH, metavar="FILE", help="Write u on the mesh to a .vtu file, for ParaView.")
@_EXPERIMENT
@click.option("--resolution", type=_COUNT, multiple=True, metavar="N [N [N]]", help="Cells along the axes.")
@click.option("--degree", type=click.IntRange(1, 2), help="Of the elements. Default: 1 with --resolution, otherwise 2.")
@_SHAPE
@_DTYPE
def solve(
    problem: Path,
    coefficient: str | None,
    at: Path | None,
    flows: bool,
    vtk: Path | None,
    time: float | None,
    experiment: int,
    resolution: tuple[int, ...],
    degree: int | None,
    **layout: Any,
) -> None:
    """Solve a PROBLEM forward, and print u or the flows. With a fit as the coefficient, they have 95% bands."""
    if (at and flows) or not (at or flows or vtk):
        raise InputError("say what to print: either --at POINTS for u, or --flows.")
    from jhomog.fitting.fit import Fit
    from jhomog.io.folder import write_csv
    from jhomog.io.problem_file import read_problem
    from jhomog.prediction import forward
    from jhomog.prediction.learned import grain_sizes
    from jhomog.results.fields import rows_of

    stated = read_problem(problem, readings=False)
    for note in stated.notes:
        _say("note", note)
    medium = None if coefficient is None else _coefficient(coefficient, stated.domain.names, layout)
    unit, time_unit = medium.facts["length_unit"] if isinstance(medium, Fit) else "", stated.experiments[0].time_unit
    rows, t = _points(at, stated.domain, unit, bool(stated.storage), time_unit) if at else (None, None)
    if t is not None and time is not None:
        raise InputError(f"{at} has times of its own. Drop --time.")
    with located(f"{problem} with --coefficient {coefficient[:80]}" if coefficient else problem):
        solver = "assembled" if flows else "auto"
        sensors = None if rows is None else stated.domain.rows(rows)[0]
        options = resolution or None, degree, solver, time if t is None else t, sys.stderr.isatty()
        solution = forward.solve_for(sensors, stated, medium, experiment, *options)
        estimated = medium.uncertainty.unknowns if isinstance(medium, Fit) else {}
        for each in stated.unknowns:
            if not each.kind and each.key not in estimated:
                _say("note", f"{each.name} is taken as its guess, {each.guess:g}")
        if coefficient and stated.zones and stated.zones.known.all():
            _say("note", "--coefficient is used, and not the zones' own values")
        if (at or vtk) and stated.setups[experiment].has_free_level and solution.duration is None:
            _say("note", "nothing fixes the level of u, so only its differences have meaning. Its mean is set to 0")
        if vtk:
            solution.save_vtk(vtk)
        if flows:
            click.echo(json.dumps(solution.flows, indent=2))
        if rows is not None:
            places = rows_of(stated.domain, rows, t, solution.duration)[0]
            columns = {**dict(zip((*stated.domain.names, "t"), places.T, strict=False)), "u": solution(rows, t)}
            if isinstance(medium, Fit):
                columns["u_lo"], columns["u_hi"] = solution.band(rows, t)
                if any(grain_sizes(medium)):
                    columns["u_specimen_lo"], columns["u_specimen_hi"] = solution.specimen_band(rows, t)
            write_csv(columns, sys.stdout)


@commands.command(cls=_Command)
@click.argument("problem", type=_PATH)
@click.option("--coefficient", metavar="C", help="A fit's folder, or a guess: a formula or an array file.")
@click.option("--add", type=_COUNT, required=True, metavar="N", help="How many sensors to choose.")
@click.option("--candidates", type=_PATH, metavar="POINTS", help="Choose among the points of this table.")
@click.option("--target", metavar="NAME", help="A parameter, a zone, or a face for its flow. Default: log A.")
@click.option("--experiment", type=click.IntRange(min=0), metavar="K", help="Add sensors to this one alone, from 0.")
@_SHAPE
@_DTYPE
def design(
    problem: Path, coefficient: str | None, candidates: Path | None, shape: Any, dtype: Any, **wanted: Any
) -> None:
    """Choose the next sensors for a PROBLEM, and print them with the band that they will give."""
    from jhomog.fitting import design
    from jhomog.fitting.fit import Fit
    from jhomog.io.problem_file import read_problem

    stated = read_problem(problem, readings=None)
    known = _coefficient(coefficient, stated.domain.names, {"shape": shape, "dtype": dtype}) if coefficient else None
    unit = known.facts["length_unit"] if isinstance(known, Fit) else stated.unit
    points = _points(candidates, stated.domain, unit, False, "")[0] if candidates else None
    with located(problem):
        columns = design.design(stated, known, candidates=points, **wanted)
    click.echo(",".join(columns))
    for row in zip(*columns.values(), strict=True):
        click.echo(",".join(f"{value:.15g}" for value in row))
    for warning in known.warnings if isinstance(known, Fit) else []:
        _say("warning", warning)
    if not (isinstance(known, Fit) or any(stated.prior) or stated.zones) and stated.structure.varying:
        _say("note", "the bands assume a smooth A that varies by about 25%. State a `prior` if you expect another")


def _coefficient(word: str, axes: tuple[str, ...], layout: dict[str, Any]) -> Any:
    from jhomog.fitting.fit import load
    from jhomog.io.arrays import read_cells
    from jhomog.io.store import FILE_NAME
    from jhomog.problem.formula import Formula

    if os.path.basename(word) == FILE_NAME or os.path.isdir(word):
        return load(word)
    if os.path.exists(word) or re.search(r"\.(npy|txt|csv|tsv|dat|xlsx|asc|inc|raw|png|tiff?)$", word, re.IGNORECASE):
        cells = read_cells(word, **layout)
        for note in cells.notes:
            _say("note", f"{word}: {note}")
        with located(word):
            return cells.numbers()
    if any(layout.values()):
        raise InputError("--shape and --dtype are for an array file, and --coefficient names none. Drop them.")
    with located("--coefficient names no file or folder, and cannot be read as a formula"):
        Formula.parse(word, axes)
    return word


@commands.command(cls=_Command)
@click.argument("array", type=_PATH)
@click.option(
    "--spacing",
    type=float,
    multiple=True,
    metavar="DX [DY [DZ]]",
    help="The cells' size. Default: the file's, or cubic cells.",
)
@click.option("--bc", type=click.Choice(["periodic", "permeameter"]), default="periodic", show_default=True)
@click.option(
    "--phases",
    multiple=True,
    metavar="V=A ...",
    help="The conductivity of each value, range or colour: 0-89=1 90-255=0, or red=1.",
)
@click.option(
    "--axes", type=click.Choice(["x", "y", "z"]), multiple=True, help="Drive only these axes. Other entries are null."
)
@click.option("--bounds/--no-bounds", default=True, help="Give an upper bound too, which doubles the time.")
@click.option("--refine", type=_COUNT, default=1, metavar="N", help="Cut each cell into N along every axis.")
@click.option("--blocks", type=_COUNT, multiple=True, metavar="NX [NY [NZ]]", help="Give a tensor for each block.")
@click.option("--out", type=_PATH, metavar="FILE.npy", help="Write the tensors too, for `solve --coefficient`.")
@_SHAPE
@_DTYPE
def homogenize(array: Path, phases: tuple[str, ...], out: Path | None, shape: Any, dtype: Any, **options: Any) -> None:
    """Print the effective tensor of an ARRAY of cells, with its bounds, as JSON.

    ARRAY is .npy, an image or a stack, a folder of slices, a grid in text, an ESRI or Eclipse grid, or a raw volume.
    """
    import numpy as np

    from jhomog.homogenization import voxels
    from jhomog.homogenization.phases import parse_phases
    from jhomog.io.arrays import read_cells

    with located("--phases"):
        table = parse_phases(phases)
    cells = read_cells(array, shape=shape, dtype=dtype)
    if out and (out.suffix != ".npy" or not out.absolute().parent.is_dir() or (out.exists() and out.samefile(array))):
        raise InputError(f"--out {out}: name a .npy file in a folder that exists, and not the array itself.")
    with located(array):
        result = voxels.homogenize(cells, phases=table, **{key: each for key, each in options.items() if each != ()})
    for note in result.notes:
        _say("note", note)
    tensors = {"tensor": result.tensor} | ({} if result.upper is None else {"upper": result.upper})
    listed = {name: np.where(np.isnan(each), np.array(None), each).tolist() for name, each in tensors.items()}
    given = {"bc": options["bc"], "shape": cells.shape, "spacing": result.spacing, "shares": result.shares}
    click.echo(json.dumps({**listed, "reuss": result.reuss, "voigt": result.voigt, **given, "notes": result.notes}))
    if out:
        np.save(out, result.tensor)


def _say(kind: str, message: object) -> None:
    from jhomog.report.text import printable

    click.echo(f"{kind}: {printable(str(message))}", err=True)


def _show_warning(message: object, *_: Any, **__: Any) -> None:
    from jhomog.runtime.cache import replace_torn_entry

    note = replace_torn_entry(str(message))
    _say("note" if note else "warning", note or message)


def main(arguments: list[str] | None = None, context: object = None) -> None:
    """Exit with 0 when done, 2 on bad input, and 1 on anything else."""
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors in ("strict", "surrogateescape"):
        sys.stdout.reconfigure(errors="backslashreplace")  # Its encoding may lack a character of a unit or a name.
    with warnings.catch_warnings():
        warnings.simplefilter("always", JhomogWarning)
        warnings.showwarning = _show_warning
        try:
            commands.main(arguments, prog_name="jhomog", obj=context)
        except (InputError, ConvergenceError, MemoryError) as error:
            _say("error", str(error) or "out of memory")
            sys.exit(2 if isinstance(error, InputError) else 1)
        except OSError as error:
            _say("error", explained(error, error.filename or "the output") if error.strerror else error)
            sys.exit(1)


def run() -> None:
    """The process's entry point. Importing JAX makes millions of objects, none of which is worth collecting."""
    gc.set_threshold(200_000, 20, 20)
    try:
        main(context=_OWN_PROCESS)
    finally:
        gc.freeze()
