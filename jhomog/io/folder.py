"""The folder of a fit, written so that a failure leaves what was there whole."""

import contextlib
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import IO

import numpy as np

from jhomog.errors import InputError, located
from jhomog.geometry.vtk import within_bounds
from jhomog.io import staging, store
from jhomog.io.illustrator import Illustrator
from jhomog.numerics.arrays import tensor_points
from jhomog.numerics.grid import Grid
from jhomog.results.result import Result
from jhomog.runtime.checkpoint_folder import is_checkpoint

_VTK = "fields.vtu"
_FIELD_POINTS = {1: 201, 2: 65, 3: 21}
"""Along each axis of fields.csv, by the dimension."""


def write_csv(columns: Mapping[str, np.ndarray], file: IO[str]) -> None:
    """The header holds only fixed names, so no text of the user's can become a spreadsheet formula."""
    file.write(",".join(columns) + "\n")
    rows, pattern = np.column_stack(list(columns.values())), ",".join(["%.14e"] * len(columns)) + "\n"
    for start in range(0, len(rows), 10_000):
        block = rows[start : start + 10_000]
        file.write(pattern * len(block) % tuple(block.ravel().tolist()))


def _holds_fit(folder: Path) -> bool:
    """Either file is proof enough, so that a fit with one of them damaged can be replaced."""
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


def _is_unfinished_work(path: Path) -> bool:
    return path.name.startswith(staging.PREFIX) or is_checkpoint(path)


def check_target(folder: Path) -> None:
    """Refuse a place where a fit cannot go, or would overwrite something else."""
    with located(folder):
        try:
            existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
            occupied = folder.is_dir() and not all(map(_is_unfinished_work, folder.iterdir()))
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


def save(fit: Result, target: str | os.PathLike[str], illustrator: Illustrator | None = None) -> None:
    """Write everything aside, then rename it into place. Other files in an earlier fit's folder stay."""
    folder = Path(target)
    check_target(folder)
    folder = folder.resolve()
    folder.parent.mkdir(parents=True, exist_ok=True)
    replacing = folder.is_dir()
    for parent in (folder, folder.parent):
        staging.clear_abandoned(parent)
    with staging.staging_folder(folder if replacing else folder.parent) as aside:
        ready = aside / "fit"
        ready.mkdir()
        _write(fit, ready, illustrator)
        if replacing:
            staging.replace_files(ready, folder, store.FILE_NAME, [_VTK])
        else:
            ready.rename(folder)


def _field_points(fit: Result) -> np.ndarray:
    """A grid that is even, or close together where the engine's nodes are, as far as it lies in the domain."""
    domain, grid = fit.chosen.domain, within_bounds(fit.uncertainty.solution_grid, fit.chosen.domain)
    axes = grid.axes if isinstance(grid, Grid) else domain.axes(2)
    steps = np.linspace(0, 1, _FIELD_POINTS[len(axes)])
    points = tensor_points([np.interp(steps, np.linspace(0, 1, len(axis)), axis) for axis in axes])
    return points[domain.holds(points)]


def _write(fit: Result, folder: Path, illustrator: Illustrator | None) -> None:
    store.write(fit, folder / store.FILE_NAME)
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
