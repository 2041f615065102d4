"""The commands that make a fit and evaluate it."""

import inspect
import os
import sys
from pathlib import Path
from typing import Any

import click

from jhomog.cli.arguments import (
    COUNT,
    EXPERIMENT,
    OWN_PROCESS,
    PATH,
    read_points,
    say,
)
from jhomog.errors import InputError, located


@click.command()
@click.argument("problem", type=PATH)
@click.option(
    "--out",
    type=PATH,
    required=True,
    metavar="DIR",
    help="Write the fit to this folder. It must be new or empty, or hold an earlier fit, which is replaced.",
)
@click.option(
    "--seed",
    type=click.IntRange(min=0),
    default=0,
    show_default=True,
    metavar="N",
    help="Seed the networks' weights with N.",
)
@click.option("--restarts", type=COUNT, default=4, show_default=True, metavar="N", help="Train from N random starts.")
@click.option(
    "--recipe",
    type=click.Choice(["fast", "paper"]),
    default="fast",
    show_default=True,
    help="Train the networks by Gauss-Newton steps under a prior (fast), or as in the paper.",
)
@click.option(
    "--method",
    type=click.Choice(["auto", "pinn", "fem"]),
    default="auto",
    show_default=True,
    help="Fit with the networks (pinn) or with finite elements (fem). auto takes the networks where they suit.",
)
@click.option(
    "--precision",
    type=click.Choice(["float64", "float32"]),
    default="float64",
    show_default=True,
    help="Train in this precision. A TPU needs float32.",
)
@click.option("--depth", type=COUNT, metavar="N", help="Use N hidden layers in the network for u.")
@click.option("--width", type=COUNT, metavar="N", help="Use N units per hidden layer in the network for u.")
@click.option("--coefficient-depth", type=COUNT, metavar="N", help="Use N hidden layers in the network for A.")
@click.option("--coefficient-width", type=COUNT, metavar="N", help="Use N units per hidden layer in the network for A.")
@click.option("--activation", metavar="NAME", help="Use this activation: tanh, sin, swish or softplus.")
@click.option("--points", type=COUNT, metavar="N", help="Enforce the equation at about N points.")
@click.option("--epochs", type=COUNT, metavar="N", help="With --recipe paper, run N epochs of Adam.")
@click.option("--batch-size", type=COUNT, metavar="N", help="With --recipe paper, put N points in a batch.")
@click.option("--rate", type=float, help="With --recipe paper, start Adam at this learning rate.")
@click.option(
    "--coefficient-form",
    type=click.Choice(["exp", "linear"]),
    help="With --recipe paper, A is the exponential of its network (exp), or the network itself (linear).",
)
def fit(
    problem: Path, out: Path, recipe: str, seed: int, restarts: int, method: str, precision: str, **sizes: Any
) -> None:
    """Learn A* and u0 from the readings of a PROBLEM file, and write the fit to DIR.

    Training saves checkpoints in DIR. If it is interrupted, repeat the command to go on from the last one.
    """
    from jhomog.io.illustrator import illustrator
    from jhomog.runtime.threads import thread_count

    context = click.get_current_context()
    drawing = context.with_resource(illustrator(wanted=context.obj is OWN_PROCESS and thread_count() > 1))
    from jhomog.fitting.options import restart_count
    from jhomog.io.folder import check_target, save
    from jhomog.io.problem_file import read_problem
    from jhomog.runtime.cache import use_persistent_cache
    from jhomog.runtime.checkpoint_folder import CheckpointFolder

    restart_count(restarts)
    use_persistent_cache()
    if (platforms := os.environ.get("JAX_PLATFORMS")) and "cpu" not in platforms.split(","):
        os.environ["JAX_PLATFORMS"] += ",cpu"  # The bands need the CPU. The first platform still trains.
    check_target(out)
    stated = read_problem(problem)
    from jhomog.fitting import api

    given = {name: value for name, value in sizes.items() if value is not None}
    if given and method == "fem":
        raise InputError(f"--{min(given).replace('_', '-')} sets the networks, and --method fem has none. Drop one.")
    chosen = _recipe(recipe, given)
    checkpoints = CheckpointFolder(
        out, keeps_short_runs=False, on_resume=lambda path: say("note", f"going on from {path}")
    )
    options: dict[str, Any] = {"seed": seed, "restarts": restarts, "method": method, "precision": precision}
    try:
        with located(problem):
            result = api.fit(stated, recipe=chosen, progress=sys.stderr.isatty(), checkpoint=checkpoints, **options)
        save(result, out, drawing, was_checked=True)
    except KeyboardInterrupt:
        if checkpoints.used:
            say("note", f"the work so far is kept in {out}. Repeat the command to go on.")
        raise
    checkpoints.clear()
    click.echo(f"{result!r}\nWrote {out}. Open {out / 'report.html'} for the plots.")


def _recipe(name: str, sizes: dict[str, Any]) -> Any:
    if not sizes:
        return name
    from jhomog import recipes

    make = getattr(recipes, name)
    for key in sizes.keys() - inspect.signature(make).parameters.keys():
        raise InputError(f"--{key.replace('_', '-')} is not used by the recipe '{name}'. Add --recipe paper.")
    return make(**sizes)


@click.command("eval")
@click.argument("folder", type=PATH, metavar="DIR")
@click.argument("points", type=PATH)
@EXPERIMENT
def evaluate(folder: Path, points: Path, experiment: int) -> None:
    """Print u0 and A* of the fit in DIR, with 95% bands, at the POINTS of a table."""
    from jhomog.fitting.fit import load
    from jhomog.io.folder import write_csv

    result = load(folder)
    with located(folder):
        timed, facts = result.chosen.duration(experiment) is not None, result.facts
    rows, t = read_points(
        points, result.chosen.domain, facts["length_unit"], timed, facts["experiments"][experiment].get("time_unit", "")
    )
    with located(folder):
        write_csv(result.table(rows, experiment, t), sys.stdout)
    for warning in result.warnings:
        say("warning", warning)
