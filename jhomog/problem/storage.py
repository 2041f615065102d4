"""The storage S in the term S du/dt: a heat capacity per volume, or the storativity of an aquifer."""

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from jhomog.errors import InputError, located
from jhomog.geometry.box import describe
from jhomog.problem.functions import Function, sample
from jhomog.problem.terms import Parts, Term
from jhomog.problem.unknowns import Scope
from jhomog.problem.zones import Zones


@dataclass(frozen=True, eq=False)
class Storage(Term):
    """The storage of the medium. It has one function throughout, or one for each of the `zones`."""

    pieces: tuple[Function, ...]
    zones: Zones | None

    def parts(self, points: np.ndarray) -> Parts:
        return Parts(storage=self(points))

    def with_parameters(self, values: Mapping[str, float]) -> Self:
        return replace(super().with_parameters(values), zones=self.zones and self.zones.with_parameters(values))

    def __call__(self, points: np.ndarray) -> np.ndarray:
        numbers = self.zones.numbers(points) if self.zones else np.zeros(len(points), int)
        values = np.zeros(len(points))
        for number, function in enumerate(self.functions):
            values[numbers == number] = sample("the storage", function, points[numbers == number])
        if (values <= 0).any():
            raise InputError(f"the storage must be above 0, and is not at {describe(points[np.argmin(values)])}.")
        return values


def has_storage(given: Any, zones: Any) -> bool:
    entries = zones if isinstance(zones, Sequence) else []
    return given is not None or any(isinstance(each, Mapping) and "storage" in each for each in entries)


def parse_storage(given: Any, entries: Sequence[Mapping[str, Any]], zones: Zones | None, scope: Scope) -> Storage:
    """Build the storage. A zone's own storage overrides the one that is `given` for the whole medium."""
    own = dict(zip(zones.names if zones else (), (each.get("storage") for each in entries), strict=True))
    lacking = [name for name, value in own.items() if value is None]
    if lacking and given is None:
        raise InputError(f"the zone {lacking[0]!r} has no storage. Give it one, or give a default under [coefficient].")
    by_zone, functions = len(lacking) < len(own), []
    for name, value in own.items() if by_zone else [("", None)]:
        with located(f"zone {name!r}") if value is not None else contextlib.nullcontext():
            stated, label = (given, "storage") if value is None else (value, f"{name}.storage")
            functions.append(scope.function(stated, label, "storage"))
    storage = Storage(tuple(functions), zones if by_zone else None, name="storage")
    storage(scope.domain.interior(2000))
    return storage
