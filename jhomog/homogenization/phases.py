"""From labels or grey values to conductivities."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from jhomog.errors import InputError
from jhomog.numerics.arrays import real_array
from jhomog.problem.functions import finite_number

_NUMBER = r"\s*([-+]?(?:\d+(?:\.\d+)?|\.\d+)(?:[eE][-+]?\d+)?)\s*"
_PHASE = re.compile(rf"{_NUMBER}(?:(?:-|:|\.\.){_NUMBER})?={_NUMBER}")


def parse_phases(words: Iterable[str]) -> dict[tuple[float, float], float]:
    """From words such as `255=10` and `0-89=1`."""
    phases = {}
    for word in words:
        match = _PHASE.fullmatch(word)
        if not match:
            raise InputError(
                f"cannot read the phase '{word}'. Write VALUE=A or LOW-HIGH=A with finite numbers, as in 0-89=1."
            )
        span = float(match[1]), float(match[2] or match[1])
        if span in phases:
            raise InputError(f"the phase '{word}' is given twice. Keep one.")
        phases[span] = float(match[3])
    return phases


def assign_phases(labels: np.ndarray, phases: Mapping[Any, float]) -> np.ndarray:
    values = np.full(labels.shape, np.nan)
    for key, conductivity in phases.items():
        span = np.atleast_1d(real_array("a phase's values", key))
        if span.shape not in ((1,), (2,)) or not span[0] <= span[-1]:
            raise InputError(f"the phase {key} must be one value, or a range (low, high).")
        if finite_number("a phase's conductivity", conductivity) < 0:
            raise InputError(f"the phase {key} has the negative conductivity {conductivity:g}. Give 0 or more.")
        inside = (labels >= float(span[0])) & (labels <= float(span[-1]))
        if (twice := inside & ~np.isnan(values)).any():
            raise InputError(f"the value {labels[twice][0]:g} lies in two phases. Make the ranges disjoint.")
        values[inside] = conductivity
    if (left := labels[np.isnan(values)]).size:
        raise InputError(
            f"{left.size:,} cells, with values from {left.min():g} to {left.max():g}, lie in no phase. "
            "Give every value a conductivity; 0 insulates."
        )
    return values
