"""The commands that take a known or a fitted medium."""

import json
import sys
from pathlib import Path
from typing import Any

import click

from jhomog.cli.arguments import (
    COUNT,
    DTYPE,
    EXPERIMENT,
    PATH,
    SHAPE,
    WordsCommand,
    read_coefficient,
    read_points,
    say,
)
from jhomog.errors import InputError, located


@click.command(cls=WordsCommand)
@click.argument("problem", type=PATH)
@click.option(
    "--coefficient",
    metavar="C",
    help="Take A from a fit's folder, a formula or an array file. The default is the zones' values.",
)
@click.option("--at", type=PATH, metavar="POINTS", help="Print u at the points of this table.")
@click.option("--flows", is_flag=True, help="Print the total inflow of each face instead, as JSON.")
@click.option(
    "--time",
    type=click.FloatRange(min=0),
    metavar="T",
    help="Give the results at this time, unless the points have a column t. The default is the last reading's time.",
)
@click.option("--vtk", type=PATH, metavar="FILE", help="Write u on the mesh to a .vtu file, for ParaView.")
@EXPERIMENT
@click.option(
    "--resolution", type=COUNT, multiple=True, metavar="N [N [N]]", help="Fix the number of cells along each axis."
)
@click.option(
    "--degree",
    type=click.IntRange(1, 2),
    help="Set the degree of the elements. The default is 1 with --resolution, and otherwise 2.",
)
@SHAPE
@DTYPE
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
    """Solve a PROBLEM for a given A, and print u or the flows.

    If the coefficient is a fit, the results have 95% bands.
    """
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
        say("note", note)
    medium = None if coefficient is None else read_coefficient(coefficient, stated.domain.names, layout)
    unit, time_unit = medium.facts["length_unit"] if isinstance(medium, Fit) else "", stated.experiments[0].time_unit
    rows, t = read_points(at, stated.domain, unit, bool(stated.storage), time_unit) if at else (None, None)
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
                say("note", f"{each.name} is taken as its guess, {each.guess:g}")
        if coefficient and stated.zones and stated.zones.known.all():
            say("note", "--coefficient is used, and not the zones' own values")
        if (at or vtk) and stated.setups[experiment].has_free_level and solution.duration is None:
            say("note", "nothing fixes the level of u, so only its differences have meaning. Its mean is set to 0")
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


@click.command(cls=WordsCommand)
@click.argument("problem", type=PATH)
@click.option(
    "--coefficient", metavar="C", help="Take A from a fit's folder, or guess it with a formula or an array file."
)
@click.option("--add", type=COUNT, required=True, metavar="N", help="Choose N new sensors.")
@click.option("--candidates", type=PATH, metavar="POINTS", help="Choose among the points of this table.")
@click.option(
    "--target",
    metavar="NAME",
    help="Narrow the band of this parameter or zone, or of the flow through this face. The default is log A.",
)
@click.option(
    "--experiment", type=click.IntRange(min=0), metavar="K", help="Add sensors only to experiment K, counted from 0."
)
@SHAPE
@DTYPE
def design(
    problem: Path, coefficient: str | None, candidates: Path | None, shape: Any, dtype: Any, **wanted: Any
) -> None:
    """Choose the next sensors for a PROBLEM, and print them with the band that they will give."""
    from jhomog.fitting import design
    from jhomog.fitting.fit import Fit
    from jhomog.io.problem_file import read_problem

    stated = read_problem(problem, readings=None)
    known = (
        read_coefficient(coefficient, stated.domain.names, {"shape": shape, "dtype": dtype}) if coefficient else None
    )
    unit = known.facts["length_unit"] if isinstance(known, Fit) else stated.unit
    points = read_points(candidates, stated.domain, unit, False, "")[0] if candidates else None
    with located(problem):
        columns = design.design(stated, known, candidates=points, **wanted)
    click.echo(",".join(columns))
    for row in zip(*columns.values(), strict=True):
        click.echo(",".join(f"{value:.15g}" for value in row))
    for warning in known.warnings if isinstance(known, Fit) else []:
        say("warning", warning)
    if not (isinstance(known, Fit) or any(stated.prior) or stated.zones) and stated.structure.varying:
        say("note", "the bands assume a smooth A that varies by about 25%. State a `prior` if you expect another")


@click.command(cls=WordsCommand)
@click.argument("array", type=PATH)
@click.option(
    "--spacing",
    type=float,
    multiple=True,
    metavar="DX [DY [DZ]]",
    help="Give the size of a cell. The default is what the file states, or else cubic cells.",
)
@click.option(
    "--bc",
    type=click.Choice(["periodic", "permeameter"]),
    default="periodic",
    show_default=True,
    help="Take the array as one period, or drive a flow across it with the other faces sealed (permeameter).",
)
@click.option(
    "--phases",
    multiple=True,
    metavar="V=A ...",
    help="Give the conductivity of each value, range or colour, as in 0-89=1 90-255=0, or red=1.",
)
@click.option(
    "--axes",
    type=click.Choice(["x", "y", "z"]),
    multiple=True,
    help="Drive the flow only along these axes. Entries that need another axis are null.",
)
@click.option("--bounds/--no-bounds", default=True, help="Compute an upper bound too, which doubles the time.")
@click.option("--refine", type=COUNT, default=1, metavar="N", help="Cut each cell into N along every axis.")
@click.option(
    "--blocks",
    type=COUNT,
    multiple=True,
    metavar="NX [NY [NZ]]",
    help="Cut the array into this many blocks along each axis, and print the tensor of each block.",
)
@click.option(
    "--out", type=PATH, metavar="FILE.npy", help="Also write the tensors to this file, for `solve --coefficient`."
)
@SHAPE
@DTYPE
def homogenize(array: Path, phases: tuple[str, ...], out: Path | None, shape: Any, dtype: Any, **options: Any) -> None:
    """Print the effective tensor of an ARRAY of cells, with its bounds, as JSON.

    ARRAY is a .npy file, an image or a stack of images, a folder of slices, a grid of numbers in a text file, an ESRI
    or Eclipse grid, or a raw volume.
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
        say("note", note)
    tensors = {"tensor": result.tensor} | ({} if result.upper is None else {"upper": result.upper})
    listed = {name: np.where(np.isnan(each), np.array(None), each).tolist() for name, each in tensors.items()}
    given = {"bc": options["bc"], "shape": cells.shape, "spacing": result.spacing, "shares": result.shares}
    click.echo(json.dumps({**listed, "reuss": result.reuss, "voigt": result.voigt, **given, "notes": result.notes}))
    if out:
        np.save(out, result.tensor)
