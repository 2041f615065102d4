"""Reads a folder of numbered pictures, such as a scanner writes."""

import collections
import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from jhomog.errors import InputError, located
from jhomog.homogenization.cells import Cells
from jhomog.io.cells.picture import stacked
from jhomog.runtime.memory import require_memory

_SUFFIXES = (".png", ".tif", ".tiff", ".bmp", ".gif")


def read_slices(folder: Path, read_image: Callable[[Path], Cells]) -> Cells:
    """Stack the pictures along z in the order of the numbers in their names, so that 9 comes before 10."""
    pictures = sorted(p for p in folder.iterdir() if p.suffix.lower() in _SUFFIXES and not p.name.startswith("."))
    files, notes = _in_order(pictures)
    planes = []
    for file in files:
        with located(file.name):
            planes.append(read_image(file))
            if len(planes[-1].shape) > 2:
                raise InputError("this is a stack, and a folder holds single slices. Name the stack itself.")
        if len(planes) == 1:
            require_memory(3.0 * len(files) * planes[0].values.nbytes, "the slices", "Crop them or coarsen them.")
    cells = stacked(planes, [file.name for file in files])
    notes.insert(0, f"{len(files)} slices are stacked along z, from {files[0].name} to {files[-1].name}")
    if left := sorted({picture.name for picture in pictures} - {file.name for file in files}):
        notes.append(f"{len(left)} other picture(s) are not used, such as {left[0]}")
    return replace(cells, notes=(*notes, *cells.notes))


def _in_order(pictures: list[Path]) -> tuple[list[Path], list[str]]:
    families = collections.defaultdict(list)
    for picture in pictures:
        if re.search(r"\d", picture.stem):
            families[re.sub(r"\d+", "#", picture.stem)].append(picture)
    series = [files for files in families.values() if len(files) > 1]
    if not series:
        raise InputError("the folder holds no numbered pictures, such as s001.tif and s002.tif. Name a file.")
    files = series[0]
    numbers = np.array([list(map(int, re.findall(r"\d+", file.stem))) for file in files], dtype=object)
    counting = [column for column in numbers.T if len(set(column)) > 1]
    if len(series) > 1 or len(counting) != 1 or len(set(counting[0])) < len(files):
        other = series[1][0] if len(series) > 1 else files[-1]
        raise InputError(
            f"the pictures {files[0].name} to {other.name} are not one series, in which a single number counts up. "
            "Keep one series in the folder."
        )
    files, steps = [files[k] for k in np.argsort(counting[0])], np.diff(np.sort(counting[0]))
    if steps.max() > steps.min():
        gap = int(np.argmax(steps))
        raise InputError(f"a slice is missing between {files[gap].name} and {files[gap + 1].name}. Add it.")
    thinned = f"the slices' numbers rise by {steps[0]}. If slices were left out, give the spacing"
    return files, [thinned] if steps[0] > 1 else []
