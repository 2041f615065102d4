"""The terms of the equation beside the conduction. Each is one object, which both engines use in the same way.

Written as a balance, the equation is

    -div(A grad u) = the sum over the terms of (source - loss u - flow . grad u - storage du/dt).

A term says what it adds to those four `Parts` at given points. docs/extending.md shows how to write a new one.
"""

import abc
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np

from jhomog.errors import InputError
from jhomog.problem.functions import Function, sample
from jhomog.problem.unknowns import Scope, is_unknown


class Parts(NamedTuple):
    """What a term adds at n points. Each part has the shape (n,), or (n, d) for the flow, and is None if absent."""

    source: Any = None
    loss: Any = None
    flow: Any = None
    storage: Any = None

    @property
    def acts_on_u(self) -> bool:
        return self.loss is not None or self.flow is not None

    def columns(self, points: np.ndarray) -> np.ndarray:
        """The four parts side by side, with zeros for those that are absent."""
        widths = 1, 1, points.shape[1], 1
        shaped = (0.0 if part is None else np.reshape(part, (-1, n)) for part, n in zip(self, widths, strict=True))
        return np.hstack([np.broadcast_to(part, (len(points), n)) for part, n in zip(shaped, widths, strict=True)])


@dataclass(frozen=True, eq=False)
class Term(abc.ABC):
    """One part of the equation. Its fields that are functions of points may use the problem's parameters.

    Attributes:
        name: The term's name in messages and in a solution's `flows`.
        along: The corners (point, d) of a line on which the term acts, or None if it acts throughout the domain. On a
            line, its parts are given for each unit of length.
    """

    name: str = field(default="term", kw_only=True)
    along: np.ndarray | None = field(default=None, kw_only=True)

    @abc.abstractmethod
    def parts(self, points: np.ndarray) -> Parts:
        """Return what the term adds to the equation at the points (n, d)."""

    def mapped(self, change: Callable[[Function], Function]) -> Self:
        """A copy in which each function has been replaced by `change(function)`."""

        def changed(value: Any) -> Any:
            if isinstance(value, tuple):
                return tuple(map(changed, value))
            return change(value) if isinstance(value, Function) else value

        return dataclasses.replace(self, **{key: changed(value) for key, value in vars(self).items()})

    @property
    def functions(self) -> list[Function]:
        values = (each for value in vars(self).values() for each in (value if isinstance(value, tuple) else [value]))
        return [each for each in values if isinstance(each, Function)]

    @property
    def strengths(self) -> list[Function]:
        """The functions that would have to grow with A for u to stay the same. A stated one fixes the scale of A."""
        return self.functions

    @property
    def text(self) -> str:
        return ", ".join(each.text for each in self.functions)

    def with_parameters(self, values: Mapping[str, float]) -> Self:
        return self.mapped(lambda function: function.bound(values))

    def samples(self, interior: np.ndarray) -> np.ndarray:
        """Return sample points at which the term acts, given `interior` points that fill the domain."""
        if self.along is None:
            return interior
        starts, sides = self.along[:-1, None], np.diff(self.along, axis=0)[:, None]
        some = interior[None, :: 1 + len(interior) // 32]  # The line may run on far beyond the domain.
        feet = np.clip(np.sum((some - starts) * sides, axis=2) / np.sum(sides**2, axis=2), 0, 1)
        shares = np.hstack([feet, np.tile(np.linspace(0, 1, 17), (len(feet), 1))])
        return (starts + shares[..., None] * sides).reshape(-1, self.along.shape[1])


@dataclass(frozen=True, eq=False)
class Source(Term):
    """The source f."""

    density: Function
    name: str = field(default="source", kw_only=True)

    def parts(self, points: np.ndarray) -> Parts:
        return Parts(source=sample("the source", self.density, points))


@dataclass(frozen=True, eq=False)
class Advection(Term):
    """Transport b . grad u by a flow b, which has a function for each axis."""

    components: tuple[Function, ...]
    name: str = field(default="advection", kw_only=True)

    def parts(self, points: np.ndarray) -> Parts:
        return Parts(flow=np.column_stack([sample("the advection", each, points) for each in self.components]))


def parse_advection(given: Any, scope: Scope, interior: np.ndarray) -> tuple[Term, ...]:
    """Return the advection term, or nothing if there is no flow. A lone "unknown" means a constant for each axis."""
    if given is None:
        return ()
    names = scope.domain.names
    is_listed = isinstance(given, Sequence | np.ndarray) and not isinstance(given, str)
    listed = list(given) if is_listed else [given] * (len(names) if is_unknown(given) else 1)
    if len(listed) != len(names):
        raise InputError(f'give a list with a number, a formula or "unknown" for each of {", ".join(names)}.')
    labels = ["advection"] if len(names) == 1 else [f"advection.{name}" for name in names]
    term = Advection(tuple(scope.function(*pair, "advection") for pair in zip(listed, labels, strict=True)))
    return (term,) if term.parts(interior).flow.any() or any(each.parameters for each in term.functions) else ()


def checked_own_term(term: Term, scope: Scope, interior: np.ndarray) -> Term:
    """Check a term of the user's own class, and turn the numbers, formulas and callables in it into Functions."""
    given: Any = {key: scope.function(value) for key, value in vars(term).items() if key not in ("name", "along")}
    term = dataclasses.replace(term, **given)
    parts = term.parts(points := term.samples(interior))
    if parts.storage is not None:
        raise InputError("the storage belongs to the medium, so an experiment's term cannot add to it.")
    if not np.isfinite(parts.columns(points)).all():
        raise InputError("it is not finite throughout the domain. Look for a division by zero.")
    return term
