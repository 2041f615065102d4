"""An exchange with the surroundings, such as a fin's loss or an aquifer's leakage."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jhomog.errors import InputError, located, one_of
from jhomog.numerics.arrays import real_array
from jhomog.problem.functions import Function, sample
from jhomog.problem.terms import Parts, Term
from jhomog.problem.unknowns import Scope


@dataclass(frozen=True, eq=False)
class Exchange(Term):
    """An inflow of h (ambient - u), where h is the `transfer` coefficient."""

    transfer: Function
    ambient: Function

    def parts(self, points: np.ndarray) -> Parts:
        transfer = sample("the exchange's h", self.transfer, points)
        return Parts(source=transfer * sample("the exchange's ambient", self.ambient, points), loss=transfer)

    @property
    def strengths(self) -> list[Function]:
        return [self.transfer]

    @property
    def text(self) -> str:
        return f"h = {self.transfer.text}, ambient = {self.ambient.text}" + ", along a line" * (self.along is not None)


def parse_exchanges(given: Any, scope: Scope, interior: np.ndarray) -> tuple[Exchange, ...]:
    """Read the exchanges from a table or a list of tables. Those with h = 0 are left out."""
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
            if ((transfer := exchange.parts(points).loss) < 0).any():
                raise InputError("h is negative. The inflow is h (ambient - u), with h of 0 or more.")
        found += [exchange] if transfer.any() or exchange.transfer.parameters else []
    names = [f"exchange_{index}" if len(found) > 1 else "exchange" for index in range(len(found))]
    return tuple(replace(each, name=name) for each, name in zip(found, names, strict=True))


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
    return Exchange(transfer, scope.function(entry["ambient"], f"{name}.ambient", "ambient"), along=along)
