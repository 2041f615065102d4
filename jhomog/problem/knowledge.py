"""What is known of A besides its zones: contacts, measured values, and bounds."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jhomog.errors import InputError, one_of
from jhomog.geometry.box import Box
from jhomog.numerics.arrays import finite_number, real_array
from jhomog.problem.functions import Function, number_of
from jhomog.problem.unknowns import Scope

DEFAULT_SHARE = 0.05
"""The default standard deviation of a measured A, as a share of its value."""


class Contact(NamedTuple):
    """A thin interface in 1D, across which u jumps by the resistance times the flux."""

    at: float
    resistance: Function

    @property
    def value(self) -> float:
        return number_of(self.resistance)


class Measured(NamedTuple):
    """Values of A at points (n, d), with the standard deviation of each one's logarithm."""

    points: np.ndarray
    values: np.ndarray
    shares: np.ndarray


def parse_contacts(given: Any, scope: Scope) -> tuple[Contact, ...]:
    domain, found = scope.domain, list[Contact]()
    for index, entry in enumerate([given] if isinstance(given, Mapping) else given):
        if domain.dimension != 1:
            raise InputError("contacts are for a domain in 1D. Elsewhere, state a thin zone.")
        if not isinstance(entry, Mapping) or len({one_of("key", key, ("at", "resistance")) for key in entry}) != 2:
            raise InputError('each contact needs `at` and `resistance`, as in { at = 0.05, resistance = "unknown" }.')
        listed = isinstance(entry["at"], Sequence) and len(entry["at"]) == 1
        at = finite_number("a contact's place", entry["at"][0] if listed else entry["at"])
        margin = 1e-5 * domain.widths[0]
        if not domain.lower[0] + margin < at < domain.upper[0] - margin:
            raise InputError(f"the contact at {at:g} is not inside the domain ({domain}). At a face, use `robin`.")
        if any(abs(other.at - at) < margin for other in found):
            raise InputError(f"there are two contacts at {at:g}. Give one, with the sum of their resistances.")
        contact = Contact(at, scope.number(entry["resistance"], f"contact_{index}.resistance", "resistance"))
        if contact.value < 0:
            raise InputError(f"a contact's resistance must be 0 or more, not {contact.value:g}.")
        found += [contact] if contact.value or contact.resistance.parameters else []
    return tuple(found)


def parse_measured(given: Any, domain: Box) -> Measured:
    """Read the measured values of A from `{"points": ..., "values": ..., "sigma": ...}`. None gives no values."""
    given = {"points": np.zeros((0, domain.dimension)), "values": []} if given is None else given
    keys = {one_of("key", key, ("points", "values", "sigma")) for key in given} if isinstance(given, Mapping) else set()
    if not keys >= {"points", "values"}:
        raise InputError('give the measured values of A as {"points": ..., "values": ...}, and optionally "sigma".')
    points = domain.rows(given["points"], "point")[0]
    values, shares = (real_array(key, given.get(key, DEFAULT_SHARE)).ravel() for key in ("values", "sigma"))
    if len(values) != len(points) or len(shares) not in (1, len(points)):
        raise InputError(
            f"there are {len(points)} points, {len(values)} values and {len(shares)} sigmas. "
            "Give a value for each point, and either one sigma or one for each point."
        )
    if not all(np.all((each > 0) & np.isfinite(each)) for each in (values, shares)):
        raise InputError("each value of A and each sigma must be finite and above 0.")
    if np.any(shares > 2):
        raise InputError(f"sigma is a share of A, such as 0.05 for 5%, and one is {shares.max():g}. Divide it by A.")
    return Measured(points, values, np.broadcast_to(shares, len(values)))


def parse_bounds(given: Any) -> tuple[float, float]:
    bounds = real_array("the bounds", (0, np.inf) if given is None else given)
    if bounds.shape != (2,) or not 0 <= bounds[0] < bounds[1]:
        raise InputError(f"give the least and the greatest A, as in [0.01, 10], not {given!r}.")
    return float(bounds[0]), float(bounds[1])
