"""The warning `missing_term`, for a term or a kind of A that the readings call for and the problem does not state."""

from typing import NamedTuple

import numpy as np

from jhomog.defaults import DECISIVE_ODDS, WORTH_A_WARNING
from jhomog.diagnostics.fitted import FittedModel
from jhomog.errors import JhomogWarning
from jhomog.inference.bands import Z95
from jhomog.numerics.arrays import rms

_WORDS = {
    "diagonal": ("an anisotropy along the axes", 'kind = "diagonal" under [coefficient]'),
    "full": ("an anisotropy whose axes are rotated", 'kind = "full" under [coefficient]'),
    "flow": ("a flow through the medium", 'advection = "unknown" in the experiment'),
    "loss": ("a loss to the surroundings", 'exchange = { h = "unknown", ambient = ... } in the experiment'),
    "factor": (
        "an A that depends on u",
        'factor = "1 + slope * (u - ...)" under [coefficient], with slope as a parameter',
    ),
}


class LeftOut(NamedTuple):
    """A term or a kind of A that the problem leaves out, and the effect that stating it would have.

    Attributes:
        name: Its key in `_WORDS`.
        gain: The rise of the log evidence.
        shift: The change of the fit's parameters.
        in_a: The size of any anisotropy that it would add to log A.
    """

    name: str
    gain: float
    shift: np.ndarray
    in_a: float


def missing_term(fitted: FittedModel, weighed: list[LeftOut], root: np.ndarray) -> list[JhomogWarning]:
    """Warn if the most probable of the terms that were left out would move A beyond its band.

    `root` is a square root of the covariance of the fitted parameters' errors.
    """
    if not (weighed := sorted(weighed, key=lambda each: -each.gain)):
        return []
    best, bands = weighed[0], Z95 * np.linalg.norm(_determined(fitted, root), axis=1)
    moves = np.hypot(_determined(fitted, best.shift[:, None])[:, 0], best.in_a)
    if rms(moves / np.maximum(bands, WORTH_A_WARNING)) < 1:
        return []
    what, key = _WORDS[best.name]
    rivals = [each for each in weighed[1:] if each.gain > best.gain - np.log(DECISIVE_ODDS)]
    others = "".join(" The readings fit about as well with {}: state {}.".format(*_WORDS[each.name]) for each in rivals)
    message = (
        f"The readings call for {what}, which the problem leaves out. It raises the log evidence by {best.gain:.0f}, "
        f"and would move A by roughly {np.expm1(rms(moves)):.0%}, beyond its band. State {key}, and fit "
        f"again.{others}"
    )
    return [JhomogWarning("missing_term", message)]


def _determined(fitted: FittedModel, changes: np.ndarray) -> np.ndarray:
    """Return the rows for log A from `changes`, each of whose columns is a change of all the parameters.

    If nothing fixes the scale of A, the rows are those of the diffusivity A / S, or of A relative to its mean if no
    storage S is estimated.
    """
    layout = fitted.layout
    rows = changes[: layout.problem.structure.diagonals * layout.grid.size]
    if layout.problem.fixes_scale:
        return rows
    storages = layout.constants[[each.kind == "storage" for each in layout.unknowns]]
    return rows - (changes[storages] if len(storages) else rows).mean(axis=0)
