"""The command that lists the examples and copies one."""

import os
import shlex
import subprocess
from pathlib import Path

import click

from jhomog.cli.arguments import PATH


@click.command()
@click.argument("name", required=False)
@click.argument("folder", type=PATH, required=False, metavar="[DIR]")
def example(name: str | None, folder: Path | None) -> None:
    """List the examples, or copy the one called NAME into DIR.

    DIR is NAME by default. No file is overwritten.
    """
    from jhomog.examples import copy, descriptions

    if name is None:
        listed = descriptions()
        width = max(map(len, listed))
        click.echo("\n".join(f"{each:{width}}  {text}" for each, text in listed.items()))
        return
    problem = copy(name, folder)
    quoted = subprocess.list2cmdline if os.name == "nt" else shlex.join
    command = quoted(["jhomog", "fit", str(problem), "--out", str(problem.with_name("fit"))])
    click.echo(f"Copied {name} to {problem.parent}. Fit it with:\n{command}")
