"""The `jhomog` command: arguments in, library calls out. Each command imports only what it needs."""

import gc
import io
import sys
import warnings
from typing import Any

import click

from jhomog._version import __version__
from jhomog.cli import example, fits, media
from jhomog.cli.arguments import OWN_PROCESS, say
from jhomog.errors import ConvergenceError, InputError, JhomogWarning, explained


@click.group(
    commands=[fits.fit, fits.evaluate, media.solve, media.design, media.homogenize, example.example],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
@click.version_option(__version__, prog_name="jhomog")
def commands() -> None:
    """Learn the effective conductivity A*(x) in -div(A* grad u) = f from readings of u."""


def _show_warning(message: object, *_: Any, **__: Any) -> None:
    from jhomog.runtime.cache import replace_torn_entry

    note = replace_torn_entry(str(message))
    say("note" if note else "warning", note or message)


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
            say("error", str(error) or "out of memory")
            sys.exit(2 if isinstance(error, InputError) else 1)
        except OSError as error:
            say("error", explained(error, error.filename or "the output") if error.strerror else error)
            sys.exit(1)


def run() -> None:
    """The process's entry point. Importing JAX makes millions of objects, none of which is worth collecting."""
    gc.set_threshold(200_000, 20, 20)
    try:
        main(context=OWN_PROCESS)
    finally:
        gc.freeze()
