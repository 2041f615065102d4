"""Wells and exchanges: the terms of the equation beside the source."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jhomog.errors import InputError, located, one_of
from jhomog.numerics.arrays import real_array
from jhomog.problem.functions import Function, number_of, sample
from jhomog.problem.unknowns import Scope


@dataclass(frozen=True, eq=False)
class Exchange:
    """An inflow of h (ambient - u): for each unit of volume, or of length `along` a line (point, d)."""

    transfer: Function
    ambient: Function
    along: np.ndarray | None = None

    def inflow_terms(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(q, h), such that the inflow is q - h u."""
        transfer = sample("the exchange's h", self.transfer, points)
        return transfer * sample("the exchange's ambient", self.ambient, points), transfer

    def with_parameters(self, values: Mapping[str, float]) -> "Exchange":
        return replace(self, transfer=self.transfer.bound(values), ambient=self.ambient.bound(values))

    def samples(self, interior: np.ndarray) -> np.ndarray:
        """Points at which it acts."""
        if self.along is None:
            return interior
        starts, sides = self.along[:-1, None], np.diff(self.along, axis=0)[:, None]
        some = interior[None, :: 1 + len(interior) // 32]  # The line may run on far beyond the domain.
        feet = np.clip(np.sum((some - starts) * sides, axis=2) / np.sum(sides**2, axis=2), 0, 1)
        shares = np.hstack([feet, np.tile(np.linspace(0, 1, 17), (len(feet), 1))])
        return (starts + shares[..., None] * sides).reshape(-1, self.along.shape[1])


def parse_exchanges(given: Any, scope: Scope, interior: np.ndarray) -> tuple[Exchange, ...]:
    """One or a list. Those with h = 0 are left out."""
    listed = [given] if isinstance(given, Mapping) else given or []
    if isinstance(listed, str) or not isinstance(listed, Sequence):
        raise InputError("an exchange is a table or a list of them, as in { h = 12, ambient = 20 }.")
    found = []
    for index, entry in enumerate(listed):
        name = f"exchange_{index}" if len(listed) > 1 else "exchange"
        with located(name):
            exchange = _exchange(entry, name, scope)
            points = exchange.samples(interior)
            if not len(points := points[~scope.domain.outside(points)]):
                raise InputError(f"the line lies outside the domain ({scope.domain}). Check its coordinates.")
            if ((transfer := exchange.inflow_terms(points)[1]) < 0).any():
                raise InputError("h is negative. The inflow is h (ambient - u), with h of 0 or more.")
        found += [exchange] if transfer.any() or exchange.transfer.parameters else []
    return tuple(found)


def _exchange(entry: Any, name: str, scope: Scope) -> Exchange:
    keys = {one_of("key", key, ("h", "ambient", "along")) for key in entry} if isinstance(entry, Mapping) else set()
    if not keys >= {"h", "ambient"}:
        raise InputError("an exchange needs both h and ambient, as in { h = 12, ambient = 20 }.")
    along = None
    if "along" in entry:
        along = real_array("the line", entry["along"])
        if scope.domain.dimension != 2:
            raise InputError('a line is for a domain in 2D. Elsewhere, let h vary, as in h = "12 * (x < 0.5)".')
        if along.ndim != 2 or along.shape[1] != 2 or not np.isfinite(along).all() or not np.ptp(along, axis=0).any():
            raise InputError("a line is two or more points, as in along = [[0, 0], [40, 100]].")
        along = along[np.append(True, np.diff(along, axis=0).any(axis=1))]
    transfer = scope.function(entry["h"], f"{name}.h", "h of an area" if along is None else "h of a face")
    return Exchange(transfer, scope.function(entry["ambient"], f"{name}.ambient", "ambient"), along)


def parse_wells(wells: Sequence[Mapping[str, Any]], scope: Scope) -> tuple[np.ndarray, tuple[Function, ...]]:
    """Their places and rates. Those with a rate of 0 are left out."""
    domain, places, rates = scope.domain, [], []
    for index, well in enumerate(wells):
        if not isinstance(well, Mapping) or len({one_of("key", key, ("at", "rate")) for key in well}) != 2:
            raise InputError("each well needs `at` and `rate`, as in { at = [3.0, 4.5], rate = 0.006 }.")
        place = np.atleast_1d(real_array("a well's coordinates", well["at"]))
        if place.shape != (domain.dimension,):
            raise InputError(f"a well is at {place.tolist()}. Give {domain.dimension} coordinate(s).")
        places.append(place)
        rates.append(scope.number(well["rate"], f"well_{index}.rate", "rate"))
    active = [k for k, rate in enumerate(rates) if number_of(rate) or rate.parameters]
    return domain.rows(np.reshape(places, (-1, domain.dimension)), "well")[0][active], tuple(rates[k] for k in active)
