"""Constants that are estimated beside A: named parameters, and each number that was given as "unknown"."""

import keyword
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from jhomog.defaults import FREE_SPREAD, LOG_SPREAD
from jhomog.errors import InputError, located, one_of
from jhomog.geometry.box import Box
from jhomog.numerics.arrays import Array, finite_number, namespace
from jhomog.problem.formula import RESERVED, TIME, Formula
from jhomog.problem.functions import Function, as_function, number_of

_POWERS = {
    "flux": (1, 1, -1),
    "source": (1, 1, -2),
    "rate": (1, 1, None),
    "ambient": (0, 1, 0),
    "h of a face": (1, 0, -1),
    "h of an area": (1, 0, -2),
    "advection": (1, 0, -1),
    "resistance": (-1, 0, 1),
    "storage": (1, 0, -2),
    "initial value": (0, 1, 0),
}
"""The natural unit of each kind of unknown, as powers of A, of the readings' variation and of the domain's size.

For a rate, the power of the size depends on the dimension. The unit of a storage is also multiplied by a duration.
"""
_POSITIVE = ("h of a face", "h of an area", "resistance", "storage")
"""The kinds whose logarithm is estimated. The others may have either sign."""
_TIMED = ("value", "flux", "source", "rate", "ambient")
"""The kinds that may vary in time. The others set the initial state or enter the matrix, which must stay constant."""


@dataclass(frozen=True)
class Unknown:
    """An unknown constant, whose value is `guess + unit z`, or `guess exp(z)` if `unit` is None.

    The prior of z is normal, with the standard deviation `spread`. A number that was given as "unknown" has a `kind`
    and an `experiment`, and gets its guess from `for_scale`. A named parameter has neither.
    """

    name: str
    guess: float
    unit: float | None
    spread: float
    kind: str = ""
    experiment: int | None = None

    @property
    def is_informed(self) -> bool:
        """Whether the user gave its prior."""
        return self.spread == 1

    @property
    def key(self) -> str:
        """The unique name by which formulas refer to this unknown."""
        return self.name if self.experiment is None else f"{self.name}[{self.experiment}]"

    def value(self, z: float) -> float:
        return float(self.traced_value(z))

    def traced_value(self, z: Array) -> Array:
        return self.guess * namespace(z).exp(z) if self.unit is None else self.guess + self.unit * z

    def for_scale(
        self, conductivity: float, variation: float, level: float, size: float, dimension: int, duration: float
    ) -> "Unknown":
        """Return a copy whose guess and unit suit these typical scales. A named parameter is returned unchanged."""
        if not self.kind:
            return self
        of_a, of_u, of_size = _POWERS[self.kind]
        unit = conductivity**of_a * variation**of_u * size ** (dimension - 2 if of_size is None else of_size)
        unit *= duration if self.kind == "storage" else 1.0
        return replace(self, guess=unit) if self.unit is None else replace(self, guess=level * (not of_a), unit=unit)


def is_unknown(given: Any) -> bool:
    return isinstance(given, str) and given.strip().lower() == "unknown"


@dataclass
class Scope:
    """A reader of a problem's numbers and formulas, which collects the unknowns among them."""

    domain: Box
    unknowns: dict[str, Unknown] = field(default_factory=dict)
    experiment: int | None = None
    used: set[str] = field(default_factory=set)
    has_time: bool = False

    def declare(self, parameters: Any) -> None:
        if not isinstance(parameters, Mapping):
            raise InputError("give each parameter by its name, as in loss = { guess = 2000 }.")
        for name, given in parameters.items():
            with located(name):
                self.unknowns[name] = _parameter(name, given if isinstance(given, Mapping) else {"guess": given})

    def function(self, given: Any, name: str = "", kind: str = "") -> Function:
        """Read a number, a formula or a callable. With a `kind` it may be "unknown", and is estimated as `name`."""
        if kind and is_unknown(given):
            unit, spread = (None, LOG_SPREAD) if kind in _POSITIVE else (1.0, FREE_SPREAD)
            unknown = Unknown(name, 1.0, unit, spread, kind, self.experiment)
            self.unknowns[unknown.key] = unknown
            return Formula.unknown(unknown.key)
        guesses = {name: each.guess for name, each in self.unknowns.items() if not each.kind}
        function = as_function(
            given, self.domain.names, guesses | ({TIME: 0.0} if self.has_time and kind in _TIMED else {})
        )
        self.used.update(name for name, _ in function.parameters)
        return function

    def number(self, given: Any, name: str, kind: str) -> Function:
        """Read a value as `function` does, and refuse one that depends on the coordinates."""
        function = self.function(given, name, kind)
        if not (function.is_constant and np.isfinite(number_of(function))):
            raise InputError(f'the {kind} must be a finite number, a formula of parameters, or "unknown".')
        return function


def _parameter(name: Any, given: Mapping[str, Any]) -> Unknown:
    if not (isinstance(name, str) and name.isidentifier()) or keyword.iskeyword(name) or name in RESERVED:
        raise InputError(
            "a formula could not use this name. Choose a plain word that is not t or storage, nor the name of a "
            "coordinate, a constant or a function."
        )
    if "guess" not in {one_of("key", key, ("guess", "spread")) for key in given}:
        raise InputError("a parameter needs a rough value, as in { guess = 2000 }.")
    guess = finite_number("the guess", given["guess"])
    if "spread" in given:
        if (spread := finite_number("the spread", given["spread"])) <= 0:
            raise InputError(f"the spread is a standard deviation, and must be above 0, not {spread:g}.")
        return Unknown(name, guess, spread, 1.0)
    if not guess:
        raise InputError("a parameter keeps the sign of its guess, and 0 has none. Give another guess, or a `spread`.")
    return Unknown(name, guess, None, LOG_SPREAD)
