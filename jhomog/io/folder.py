"""Writes the folder of a fit, in such a way that a failure leaves its earlier contents intact."""

import contextlib
import itertools
import json
import os
import re
import shutil
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import IO

import numpy as np

from jhomog.errors import InputError, explained, located
from jhomog.geometry.vtk import within_bounds
from jhomog.io import staging, store
from jhomog.io.illustrator import Illustrator
from jhomog.numerics.arrays import tensor_points
from jhomog.numerics.grid import Grid
from jhomog.results.result import Result
from jhomog.runtime.checkpoint_folder import is_checkpoint

_VTK = "fields.vtu"
_FIELD_POINTS = {1: 201, 2: 65, 3: 21}
"""The number of points along each axis of fields.csv, for each dimension of the domain."""
_SYSTEM_FILES = re.compile(r"\.DS_Store|\._.*|Thumbs\.db|desktop\.ini|\.directory|\.ipynb_checkpoints", re.I)
"""File managers put these in any folder that they show, so a folder that has nothing else counts as empty."""


def write_csv(columns: Mapping[str, np.ndarray], file: IO[str]) -> None:
    """Write columns as CSV. The header has only fixed names, so no user's text can become a spreadsheet formula."""
    file.write(",".join(columns) + "\n")
    rows, pattern = np.column_stack(list(columns.values())), ",".join(["%.14e"] * len(columns)) + "\n"
    for start in range(0, len(rows), 10_000):
        block = rows[start : start + 10_000]
        file.write(pattern * len(block) % tuple(block.ravel().tolist()))


def _holds_fit(folder: Path) -> bool:
    """Whether the folder holds a fit. A readable summary or stored fit is enough, so a damaged fit can be replaced."""
    try:
        return (
            "jhomog" in json.loads((folder / "summary.json").read_bytes())["versions"]
            and (folder / store.FILE_NAME).exists()
        )
    except (OSError, ValueError, LookupError, TypeError):
        try:
            return bool(store.read(folder))
        except InputError:
            return False


def _is_negligible(path: Path) -> bool:
    """Whether the path is a staging folder or a checkpoint of jhomog's, or a file that the system made."""
    return path.name.startswith(staging.PREFIX) or is_checkpoint(path) or bool(_SYSTEM_FILES.fullmatch(path.name))


def check_target(folder: Path) -> None:
    """Refuse a place where a fit cannot go, or would overwrite something else."""
    with located(folder):
        try:
            existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
            occupied = folder.is_dir() and not all(map(_is_negligible, folder.iterdir()))
        except OSError as error:
            raise InputError(f"cannot be used ({error.strerror}). Choose another folder.") from None
        if not existing.is_dir():
            raise InputError(f"{existing.name} is a file. Choose a new or empty folder.")
        if not os.access(existing, os.W_OK):
            raise InputError(f"there is no permission to write in {existing}. Choose another folder.")
        if occupied and not _holds_fit(folder):
            raise InputError(
                "the folder holds other files and no fit, so it is left alone. Choose a new or empty folder."
            )


def save(
    fit: Result, target: str | os.PathLike[str], illustrator: Illustrator | None = None, was_checked: bool = False
) -> None:
    """Write the fit into its folder. If that fails, keep the fit in another folder, which the error names.

    An unusable folder is simply refused, unless `was_checked` says that it passed the check before the fit began. It
    has then changed in the meantime, and the fit is kept elsewhere.
    """
    folder = Path(target)
    if not was_checked:
        check_target(folder)
    try:
        if was_checked:
            check_target(folder)
        _replace(fit, folder.resolve(), illustrator)
    except (OSError, InputError) as error:
        cause = error.__cause__ if isinstance(error.__cause__, OSError) else error
        if not isinstance(cause, OSError):
            raise InputError(f"{error} {_keep_elsewhere(fit, folder)}") from None
        name = os.path.basename(str(cause.filename or ""))
        place = folder / name if (folder / name).is_file() else folder
        failure = type(cause)(f"{explained(cause, f'{place}: cannot be written')} {_keep_elsewhere(fit, folder)}")
        failure.errno = cause.errno
        raise failure from cause


def _replace(fit: Result, folder: Path, illustrator: Illustrator | None) -> None:
    """Write the files in a staging folder, and rename them into place. Other files beside an earlier fit are kept."""
    folder.parent.mkdir(parents=True, exist_ok=True)
    for parent in (folder, folder.parent):
        staging.clear_abandoned(parent)
    with staging.staging_folder(folder if folder.is_dir() else folder.parent) as aside:
        ready = aside / "fit"
        ready.mkdir()
        store.write(fit, ready / store.FILE_NAME)
        _write_views(fit, ready, illustrator)
        try:
            if not folder.is_dir():
                ready.rename(folder)
        except OSError:
            if not folder.is_dir():  # Otherwise another run has just made the folder, and its fit is replaced.
                raise
        if ready.is_dir():
            staging.replace_files(ready, folder, store.FILE_NAME, [_VTK])


def _keep_elsewhere(fit: Result, folder: Path) -> str:
    """Write the fit into a new folder beside its own, or else among the temporary files, and say where it is."""
    folder = folder.absolute()
    for parent in (folder.parent, Path(tempfile.gettempdir())):
        names = (parent / f"{folder.name[:100]}-kept-{number}" for number in itertools.count(1))
        try:
            (kept := next(name for name in names if not name.exists())).mkdir()
        except OSError:
            continue
        try:
            store.write(fit, kept / store.FILE_NAME)
        except OSError:
            shutil.rmtree(kept, ignore_errors=True)
            continue
        with contextlib.suppress(OSError, InputError):  # The stored fit is complete without the other files.
            _write_views(fit, kept, None)
        return f"The fit is kept in {kept}."
    return "The fit could not be kept in another folder either."


def _field_points(fit: Result) -> np.ndarray:
    """Return the points of fields.csv: a grid within the domain, which is denser where the engine's nodes are."""
    domain, grid = fit.chosen.domain, within_bounds(fit.uncertainty.solution_grid, fit.chosen.domain)
    axes = grid.axes if isinstance(grid, Grid) else domain.axes(2)
    steps = np.linspace(0, 1, _FIELD_POINTS[len(axes)])
    points = tensor_points([np.interp(steps, np.linspace(0, 1, len(axis)), axis) for axis in axes])
    return points[domain.holds(points)]


def _write_views(fit: Result, folder: Path, illustrator: Illustrator | None) -> None:
    """Write the tables, the summary and the report, into a folder that has the stored fit."""
    with illustrator.drawing(folder) if illustrator else contextlib.nullcontext():
        if fit.chosen.domain.dimension > 1:
            fit.save_vtk(folder / _VTK)
        with (folder / "fields.csv").open("w", encoding="utf-8", newline="") as file:
            write_csv(fit.table(_field_points(fit)), file)
        summary = {"format_version": store.FORMAT_VERSION, **fit.summary}
        (folder / "summary.json").write_text(json.dumps(summary, indent=2) + "\n", encoding="utf-8")
    if not (illustrator and illustrator.succeeded):
        from jhomog.report import page  # Matplotlib is slow to import.

        page.write(fit, folder)
    for path in folder.iterdir():
        with path.open("r+b") as handle:
            os.fsync(handle.fileno())
