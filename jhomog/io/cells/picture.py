"""Turns the pixels of a picture into cells, by the same rules for every file format."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from jhomog.errors import InputError
from jhomog.homogenization.cells import Cells

_ORIENTATIONS = {
    2: (False, True, False),
    3: (False, True, True),
    4: (False, False, True),
    5: (True, False, False),
    6: (True, True, False),
    7: (True, True, True),
    8: (True, False, True),
}
"""For each orientation tag of TIFF and Exif, whether to swap x and y, then to reverse x, and then to reverse y."""


@dataclass(frozen=True, eq=False)
class Picture:
    """A single 2D picture, as its file stores it.

    Attributes:
        samples: The pixels, with shape (row, column, channel). Grey and palette pictures have one channel, and colour
            pictures have three.
        bits: The number of bits in each sample.
        palette: The colour of each index, with shape (index, 3) and 8 bits per channel.
        alpha: The opacity of each pixel, if the file has one.
        pixel: A stored pixel's width and height, if the file states them.
    """

    samples: np.ndarray
    bits: int
    palette: np.ndarray | None = None
    alpha: np.ndarray | None = None
    orientation: int = 1
    pixel: tuple[float, float] | None = None
    white_is_zero: bool = False
    notes: tuple[str, ...] = ()

    def cells(self) -> Cells:
        """Convert the picture to cells. As the picture is displayed, x runs to the right and y runs downward."""
        swap, *reverse = _ORIENTATIONS.get(self.orientation, (False, False, False))
        samples = self.samples if swap else self.samples.swapaxes(0, 1)
        samples = np.flip(samples, tuple(np.flatnonzero(reverse)))
        notes, stored = list(self.notes), {}
        if self.orientation in _ORIENTATIONS:
            notes.append("the picture is turned or mirrored as its orientation tag says")
        if self.white_is_zero:
            notes.append("the file shows 0 as white. The values are read as they are stored, so the lowest is white")
        if self.alpha is not None and np.ptp(self.alpha.astype(float)):
            notes.append("the picture's transparency is ignored")
        if self.palette is not None:
            stored["the palette's indices"], samples = samples[..., 0], self.palette[samples[..., 0]]
        elif self.bits < 8:
            stored[f"the stored values, from 0 to {2**self.bits - 1}"] = samples[..., 0].astype(np.uint8)
            samples = np.round(samples * (255 / (2**self.bits - 1))).astype(np.uint8)
        if samples.dtype.kind not in "iuf":
            raise InputError(f"the image holds {samples.dtype} values. Save real numbers.")
        spacing = self.pixel[::-1] if swap and self.pixel else self.pixel
        if samples.shape[-1] > 1 and (samples != samples[..., :1]).any():
            return Cells(_packed(samples), "colours", spacing, stored=stored, notes=tuple(notes))
        return Cells(
            samples[..., 0], "negative" if self.white_is_zero else "greys", spacing, stored=stored, notes=tuple(notes)
        )


def _packed(samples: np.ndarray) -> np.ndarray:
    """Pack the three channels of each pixel into the number 0xRRGGBB."""
    if samples.dtype not in (np.uint8, np.uint16):
        raise InputError(f"the image is in colour, with channels of {samples.dtype}. Save it in grey, or with 8 bits.")
    red, green, blue = np.moveaxis(samples >> 8 * (samples.itemsize - 1), -1, 0).astype(np.uint32)
    return red << 16 | green << 8 | blue


def stacked(planes: Sequence[Cells], names: Sequence[str], depth: float | None = None) -> Cells:
    """Stack the planes along z, or return a single plane as it is. `depth` is their spacing, if the file states it."""
    first = planes[0]
    in_colour = any(plane.kind == "colours" for plane in planes)
    parts = [
        _packed(np.stack([plane.values] * 3, axis=-1)) if in_colour and plane.kind != "colours" else plane.values
        for plane in planes
    ]
    for plane, part, name in zip(planes, parts, names, strict=True):
        if part.shape != first.shape:
            sizes = [" x ".join(map(str, each.shape)) for each in (plane, first)]
            raise InputError(f"{name} has {sizes[0]} pixels, and {names[0]} has {sizes[1]}. Make them equal.")
        if part.dtype != parts[0].dtype:
            raise InputError(f"{name} holds {part.dtype}, and {names[0]} holds {parts[0].dtype}. Save them alike.")
    notes = list(dict.fromkeys(note for plane in planes for note in plane.notes))
    if len(planes) == 1:
        return first
    shared = [name for name in first.stored if all(name in plane.stored for plane in planes)]
    stored = {name: np.stack([plane.stored[name].T for plane in planes]).T for name in shared}
    spacing = None
    if first.spacing and (depth or not math.isclose(*first.spacing, rel_tol=1e-4)):
        spacing = (*first.spacing, depth or first.spacing[0])
        if not depth:
            notes.append("the file gives no distance between its planes, so that is taken as a pixel's width")
    values = np.stack([part.T for part in parts]).T
    return Cells(values, "colours" if in_colour else first.kind, spacing, stored=stored, notes=tuple(notes))


def with_8_bit_greys(cells: Cells) -> Cells:
    """If a 16-bit picture was widened from 8 bits, keep its 8-bit greys too, so that phases may refer to them."""
    values = cells.values
    if not cells.is_grey or values.dtype != np.uint16 or (values % 257).any():
        return cells
    return replace(cells, stored={"greys of 8 bits, from 0 to 255": (values >> 8).astype(np.uint8)})
