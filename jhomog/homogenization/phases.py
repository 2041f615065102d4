"""Phases, which turn the labels, grey values or colours of an image into conductivities."""

import re
import warnings
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jhomog.errors import InputError, JhomogWarning
from jhomog.homogenization.cells import Cells, commonest_colours
from jhomog.numerics.arrays import finite_number, real_array

_NUMBER = r"\s*([-+]?(?:\d+(?:\.\d+)?|\.\d+)(?:[eE][-+]?\d+)?)\s*"
_PHASE = re.compile(rf"(?:{_NUMBER}(?:(?:-|:|\.\.){_NUMBER})?|([#a-zA-Z][^=]*))={_NUMBER}")


class Phase(NamedTuple):
    """The cells with values from `low` to `high`, and their conductivity. For a colour, both ends are 0xRRGGBB."""

    name: str
    low: float
    high: float
    is_colour: bool
    conductivity: float

    @classmethod
    def of(cls, key: Any, conductivity: Any) -> "Phase":
        if (value := finite_number("a phase's conductivity", conductivity)) < 0:
            raise InputError(f"the phase {key} has the negative conductivity {value:g}. Give 0 or more.")
        if isinstance(key, str) and not re.fullmatch(_NUMBER, key):
            return cls(key, colour := _colour(key), colour, True, value)
        span = np.atleast_1d(float(key) if isinstance(key, str) else real_array("a phase's values", key))
        if span.shape not in ((1,), (2,)) or not span[0] <= span[-1]:
            raise InputError(f"the phase {key} must be one value, a range (low, high), or a colour.")
        low, high = float(span[0]), float(span[-1])
        return cls(f"{low:g}" if low == high else f"{low:g}-{high:g}", low, high, False, value)


class Assignment(NamedTuple):
    """The conductivity of each cell, each phase's share of the cells by its name, and what was assumed."""

    conductivities: np.ndarray
    shares: dict[str, float]
    notes: tuple[str, ...] = ()


def parse_phases(words: Iterable[str]) -> dict[Any, float]:
    """Turn words such as `255=10`, `0-89=1`, `red=5` and `#00ff00=2` into the `phases` of `homogenize`."""
    phases = {}
    for word in words:
        match = _PHASE.fullmatch(word)
        if not match:
            raise InputError(
                f"cannot read the phase '{word}'. Write VALUE=A, LOW-HIGH=A or COLOUR=A with finite numbers, as in "
                "0-89=1 or red=1."
            )
        key = match[3].strip() if match[3] else (float(match[1]), float(match[2] or match[1]))
        if key in phases:
            raise InputError(f"the phase '{word}' is given twice. Keep one.")
        phases[key] = float(match[4])
    return phases


def _colour(name: str) -> int:
    from PIL import ImageColor

    try:
        red, green, blue = ImageColor.getrgb(name)[:3]
    except ValueError:
        raise InputError(f"{name!r} is no colour. Write a name such as red, or a code such as #ff0000.") from None
    return red << 16 | green << 8 | blue


def assign_phases(cells: Cells, given: Mapping[Any, float]) -> Assignment:
    """Give each cell the conductivity of its phase, and warn about any phase that matches no cell.

    The phases refer to `cells.values`. If that fails, the arrays of `cells.stored` are tried.
    """
    if cells.kind == "diagonal":
        raise InputError("the file gives a conductivity along each axis, so it has no labels. Drop the phases.")
    phases = [Phase.of(*pair) for pair in given.items()]
    try:
        found = _assigned(cells, phases)
    except InputError:
        if (stored := _by_stored_values(cells, phases)) is None:
            raise
        found = stored
    if empty := [name for name, share in found.shares.items() if not share]:
        colours = f"colours {commonest_colours(cells.values)}" if cells.kind == "colours" else ""
        has = colours or f"values from {cells.values.min():g} to {cells.values.max():g}"
        message = f"No cell lies in the phase {' or '.join(empty)}. The array has {has}. Check the phases against them."
        warnings.warn(JhomogWarning("empty_phase", message), stacklevel=4)
    return found


def _by_stored_values(cells: Cells, phases: list[Phase]) -> Assignment | None:
    """Apply the phases to the first stored array that they cover, such as a palette's indices, if there is one.

    Ranges could cover an array by chance. So if any phase is a range, every phase must match some cell.
    """
    for name, values in cells.stored.items():
        try:
            found = _assigned(Cells(values), phases)
        except InputError:
            continue
        if all(found.shares.values()) or all(phase.low == phase.high for phase in phases):
            return found._replace(notes=(f"the phases are taken to mean {name}",))
    return None


def _assigned(cells: Cells, phases: list[Phase]) -> Assignment:
    labels, shares = cells.values, {}
    values = cells.with_insulators(np.full(labels.shape, np.nan))
    for phase in phases:
        inside = _inside(cells, phase) if cells.inactive is None else _inside(cells, phase) & ~cells.inactive
        if (twice := inside & ~np.isnan(values)).any():
            value = commonest_colours(labels[twice], 1) if cells.kind == "colours" else f"{labels[twice][0]:g}"
            raise InputError(f"the value {value} lies in two phases. Make the ranges disjoint.")
        values[inside], shares[phase.name] = phase.conductivity, float(np.count_nonzero(inside) / inside.size)
    if (left := labels[np.isnan(values)]).size:
        if cells.kind == "colours":
            raise InputError(
                f"the image is in colour, and {left.size:,} cells lie in no phase: {commonest_colours(left)}. "
                "Give each colour a conductivity, as in --phases red=1 '#0000ff=10', or save it in grey."
            )
        raise InputError(
            f"{left.size:,} cells, with values from {left.min():g} to {left.max():g}, lie in no phase. "
            "Give every value a conductivity; 0 insulates."
        )
    return Assignment(values, shares)


def _inside(cells: Cells, phase: Phase) -> np.ndarray:
    """Return a mask of the cells that belong to the phase.

    A number also matches the grey pixels of a picture in colour, and a grey colour matches those of a grey picture.
    """
    labels, grey = cells.values, 0x010101
    if cells.kind == "colours" and not phase.is_colour:
        return (labels % grey == 0) & (labels >= grey * phase.low) & (labels <= grey * phase.high)
    if cells.kind == "colours" or not phase.is_colour:
        return (labels >= phase.low) & (labels <= phase.high)
    if not cells.is_grey or labels.dtype not in (np.uint8, np.uint16):
        raise InputError(f"the phase {phase.name} is a colour, and these cells are numbers. Name it by its value.")
    level = 255 - phase.low / grey if cells.kind == "negative" else phase.low / grey
    return labels == level * (np.iinfo(labels.dtype).max // 255)
