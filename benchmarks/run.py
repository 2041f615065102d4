"""The command line of the benchmarks."""

import subprocess
import sys
import warnings
from pathlib import Path

import click

import jhomog
from benchmarks import (
    calibration,
    design,
    images,
    logs,
    matern,
    own_media,
    paper,
    public_data,
    public_logs,
    scaling,
    solvers,
    speed,
    table1,
    traced,
)
from benchmarks.commands import CHECKOUT
from benchmarks.media import EXAMPLES
from benchmarks.peers import race
from benchmarks.workspace import Workspace

_OTHERS = {
    "table1": table1.run,
    "peers": race.run,
    "calibration": calibration.run,
    "matern": matern.run,
    "own_media": own_media.run,
    "scaling": scaling.run,
    "solvers": solvers.run,
    "images": images.run,
    "logs": logs.run,
    "design": design.run,
}
_WITH_DATA = {"public_data": public_data.run, "public_logs": public_logs.run}
_WORKERS = ["-n", "2", "--dist", "worksteal"]


@click.command()
@click.argument("name", type=click.Choice(["all", *EXAMPLES, "sweeps", "speed", "traced", *_OTHERS, *_WITH_DATA]))
@click.option("--quick", is_flag=True, help="Fewer draws and coarser meshes.")
@click.option("--out", type=click.Path(file_okay=False, path_type=Path), default="results", show_default=True)
@click.option(
    "--recipe",
    type=click.Choice(["fast", "paper"]),
    default="fast",
    show_default=True,
    help="For the paper's examples.",
)
@click.option(
    "--data", type=click.Path(exists=True, file_okay=False, path_type=Path), help="The folder of public data."
)
@click.option(
    "--against",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    help="For speed and traced: another checkout.",
)
def main(name: str, quick: bool, out: Path, recipe: str, data: Path | None, against: Path | None) -> None:
    """Run a benchmark. `all` is the paper's four examples. A second run resumes from the cache in OUT."""
    if name == "sweeps":  # These are tests, and have no table to write.
        sys.exit(subprocess.call([sys.executable, "-m", "pytest", "-m", "sweep", *_WORKERS], cwd=CHECKOUT))
    warnings.simplefilter("ignore", jhomog.JhomogWarning)  # The results record them.
    space = Workspace(out, quick)
    if name in _WITH_DATA:
        if data is None:
            raise click.UsageError(f"{name} needs --data, the folder with the data sets.")
        _WITH_DATA[name](space, data)
    elif name == "speed":
        speed.run(space, against, data)
    elif name == "traced":
        traced.run(space, against)
    elif name in _OTHERS:
        _OTHERS[name](space)
    else:
        command = f"python -m benchmarks.run {name}" + " --quick" * quick + " --recipe paper" * (recipe == "paper")
        paper.run(space, list(EXAMPLES.values()) if name == "all" else [EXAMPLES[name]], recipe, command)


if __name__ == "__main__":
    main()
