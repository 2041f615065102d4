"""Regions in each of which A is constant."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jhomog.errors import InputError, located, one_of
from jhomog.geometry.box import Box
from jhomog.geometry.curves import Circle, Polygon, curve_of
from jhomog.geometry.meshed import Group, MeshedDomain
from jhomog.numerics.arrays import Array, namespace, real_array
from jhomog.numerics.grid import Interpolation
from jhomog.problem.coefficient import CoefficientForm
from jhomog.problem.formula import Formula
from jhomog.problem.functions import constant
from jhomog.problem.unknowns import Scope, is_unknown

Region = Callable[[Array], Array]
"""A function of points (n, d) that is nonzero at those inside the region."""
_PROBES = 200_000


@dataclass(frozen=True, eq=False)
class Zones(Interpolation):
    """The zones, as a grid with one node for each. A point belongs to the first zone whose region holds it.

    Attributes:
        nodes: A point in each zone.
        values: The components of A as an array (zone, component), with NaN where they are not stated.
    """

    names: tuple[str, ...]
    regions: tuple[Region, ...]
    nodes: np.ndarray
    values: np.ndarray

    @property
    def points(self) -> np.ndarray:
        return self.nodes

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.names),)

    @property
    def known(self) -> np.ndarray:
        return ~np.isnan(self.values[:, 0])

    @property
    def movers(self) -> set[str]:
        """The names of the parameters on which a zone's edge depends."""
        return {name for region in self.regions if isinstance(region, Formula) for name, _ in region.parameters}

    def with_parameters(self, values: Mapping[str, float]) -> "Zones":
        return replace(self, regions=tuple(r.bound(values) if isinstance(r, Formula) else r for r in self.regions))

    def matches(self, points: Array) -> Array:
        return namespace(points).stack([region(points) != 0 for region in self.regions], axis=1)

    def numbers(self, points: Array) -> Array:
        """Return the index of each point's zone. A point on an edge that no zone claims goes to a zone beside it."""
        xp, matches = namespace(points), self.matches(points)
        if xp is not np or not matches.any(axis=1).all():
            beside = self.matches(points + 1e-8 * (self.nodes.mean(axis=0, keepdims=True) - points))
            matches = xp.where(matches.any(axis=1, keepdims=True), matches, beside)
        return xp.argmax(matches, axis=1)

    def stencil(self, points: Array, derivative: int | None = None) -> tuple[Array, Array]:
        return self.numbers(points)[:, None], namespace(points).full((len(points), 1), float(derivative is None))


def parse_zones(given: Any, structure: CoefficientForm, scope: Scope) -> Zones:
    if isinstance(given, str) or not isinstance(given, Sequence) or not all(isinstance(g, Mapping) for g in given):
        raise InputError('zones are a list, as in [{ name = "brick", where = "x < 0.1" }, { name = "wool" }].')
    names, regions, values = [], [], []
    for index, entry in enumerate(given):
        name = str(entry.get("name", f"zone_{index}"))
        with located(f"zone {name!r}"):
            if name in names or name in scope.unknowns:
                raise InputError("a zone or a parameter has this name already. Give each its own.")
            names.append(name)
            regions.append(_region(entry, name, scope))
            values.append(_components(entry.get("value", "unknown"), structure))
    domain = scope.domain
    probes = domain.interior(_PROBES)
    even = len(probes)
    small = [Box(each.bounds).interior(200) for each in regions if isinstance(each, Circle | Polygon)]
    probes = np.concatenate([probes, *(each[domain.holds(each)] for each in small)])
    zones = Zones(tuple(names), tuple(regions), probes[:1], np.array(values))
    matches = zones.matches(probes)
    if not (covered := matches.any(axis=1)).all() and np.mean(covered[:even]) < 1 - 1e-4:
        raise InputError(
            f"{1 - np.mean(covered[:even]):.2%} of the domain lies in no zone, as at "
            f"{domain.describe(probes[np.argmin(covered)])}. A last zone with no `where` takes the rest."
        )
    numbers = np.where(covered, np.argmax(matches, axis=1), -1)
    for index, name in enumerate(names):
        if not (numbers == index).any():
            cause = "Check its region" + ", and give a very small one as a circle or a polygon" * (
                domain.dimension == 2
            )
            cause = "Earlier zones take all of it, and the first match wins" if matches[:, index].any() else cause
            raise InputError(f"the zone {name!r} holds no part of the domain ({domain}). {cause}.")
    return replace(zones, nodes=np.array([_middle(probes[numbers == index]) for index in range(len(names))]))


def _middle(points: np.ndarray) -> np.ndarray:
    return points[np.argmin(np.linalg.norm(points - points.mean(axis=0), axis=1))]


def _region(entry: Mapping[str, Any], name: str, scope: Scope) -> Region:
    keys = {one_of("key", key, ("name", "where", "polygon", "circle", "value", "storage")) for key in entry}
    keys -= {"name", "value", "storage"}
    domain = scope.domain
    if len(keys) > 1:
        raise InputError("give only one of where, polygon and circle.")
    if keys == {"where"}:
        if not isinstance(entry["where"], str):
            raise InputError('`where` is a formula, such as "x < 0.1". A stored fit could not keep a function.')
        region = scope.function(entry["where"])
        if region.parameters and domain.dimension > 1:
            raise InputError("only in 1D can a zone's edge be estimated. Write numbers in place of the parameters.")
        return region
    if keys:
        if domain.dimension != 2:
            raise InputError(f"a {min(keys)} is for a domain in 2D. Use `where`.")
        return curve_of({key: entry[key] for key in keys})
    if isinstance(domain, MeshedDomain) and name in domain.groups:
        return Group(domain.grid, domain.groups[name])
    return constant(1)


def _components(given: Any, structure: CoefficientForm) -> np.ndarray:
    if is_unknown(given):
        return np.full(structure.size, np.nan)
    value = real_array('the value, unless it is "unknown",', given)
    if value.shape not in ((), (structure.diagonals,)) or not np.all((value > 0) & np.isfinite(value)):
        more = f", or {structure.diagonals} for the diagonal" if structure.diagonals > 1 else ""
        raise InputError(f"the value must be a number above 0{more}, not {given!r}.")
    return np.append(np.broadcast_to(np.log(value), structure.diagonals), np.zeros(len(structure.pairs)))
