"""Formulas in the coordinates and the parameters, parsed for a small stack machine. Nothing reaches `eval`."""

import functools
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NoReturn

import numpy as np

from jhomog.errors import InputError, unknown_name
from jhomog.geometry.box import AXES
from jhomog.numerics.arrays import Array, namespace

MAX_LENGTH = 100_000
MAX_DEPTH = 100

_CONSTANTS = {"pi": math.pi, "e": math.e}
_UNARY = ("sin", "cos", "tan", "exp", "log", "sqrt", "abs", "tanh", "sinh", "cosh")
_FUNCTIONS = (*_UNARY, "min", "max", "where")
TIME = "t"
"""The name of the time, which a formula treats as one of its parameters."""
RESERVED = frozenset([*AXES, "r", TIME, "unknown", "storage", *_CONSTANTS, *_FUNCTIONS])
"""The names that no parameter may have."""
_SUMS = {"+": "add", "-": "subtract"}
_PRODUCTS = {"*": "multiply", "/": "divide"}
_COMPARISONS = {
    "<": "less",
    "<=": "less_equal",
    ">": "greater",
    ">=": "greater_equal",
    "==": "equal",
    "!=": "not_equal",
}
_TOKEN = re.compile(r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>\w+)|\*\*|[<>=!]=|\S")
_TYPOGRAPHY = str.maketrans({"−": "-", "–": "-", "×": "*", "·": "*", "π": "pi"})

Instruction = tuple[str, float]
"""A program step: ("number", value), ("axis", index), ("parameter", index), or (operation, number of arguments)."""


@dataclass(frozen=True)
class Formula:
    """A parsed formula. Call it with points (n, d); it runs on NumPy arrays and under JAX transformations."""

    text: str
    program: tuple[Instruction, ...] = field(compare=False, repr=False)
    parameters: tuple[tuple[str, float], ...] = ()
    """The parameters that the formula uses, with their present values."""
    axes: tuple[str, ...] = field(default=AXES, compare=False, repr=False)

    @classmethod
    def parse(cls, text: str, axes: Sequence[str], parameters: Mapping[str, float] | None = None) -> "Formula":
        if len(text) > MAX_LENGTH:
            raise InputError(f"the formula has {len(text):,} characters; the limit is {MAX_LENGTH:,}. Shorten it.")
        parser = _Parser(text.translate(_TYPOGRAPHY), tuple(axes), parameters or {})
        return cls(text, parser.parse(), tuple(parser.used.items()), tuple(axes))

    @classmethod
    def unknown(cls, name: str) -> "Formula":
        """Return the formula that consists of the one parameter `name`."""
        return cls("unknown", (("parameter", 0),), ((name, 1.0),))

    def bound(self, values: Mapping[str, Any]) -> "Formula":
        """Return a copy whose parameters have these values. A value may be an array with an entry for each point."""
        return replace(self, parameters=tuple((name, values.get(name, own)) for name, own in self.parameters))

    def with_time_as_axis(self, axes: Sequence[str]) -> "Formula":
        """Return the formula as a function of points whose coordinates are these axes and then the time."""
        others = {name: value for name, value in self.parameters if name != TIME}
        return self if len(others) == len(self.parameters) else Formula.parse(self.text, (*axes, TIME), others)

    @property
    def edges(self) -> list["Formula"]:
        """The difference between the two sides of each comparison. The formula can jump only where one is zero."""
        starts, found = list[int](), []
        for end, (name, count) in enumerate(self.program):
            if name in ("number", "axis", "parameter"):
                starts.append(end)
                continue
            del starts[len(starts) + 1 - int(count) :]
            if name in _COMPARISONS:
                found.append(replace(self, program=(*self.program[starts[-1] : end], ("subtract", 2))))
        return found

    @property
    def is_constant(self) -> bool:
        return all(name != "axis" for name, _ in self.program)

    def __call__(self, points: Array) -> Array:
        xp = namespace(points)
        stack: list[Array] = []
        with np.errstate(all="ignore"):
            for name, argument in self.program:
                if name == "number":
                    stack.append(argument)
                elif name == "parameter":
                    stack.append(self.parameters[int(argument)][1])
                elif name == "axis":
                    stack.append(points[:, int(argument)])
                else:
                    stack[-int(argument) :] = [_apply(name, stack[-int(argument) :])]
        return stack[0] + xp.zeros_like(points[:, 0])


def _apply(name: str, values: list[Array]) -> Array:
    xp = namespace(*values)
    if name == "where":
        return xp.where(values[0] != 0, values[1], values[2])
    if name in ("min", "max"):
        return functools.reduce(getattr(xp, name + "imum"), values)
    if name in _COMPARISONS:
        return 1.0 * getattr(xp, _COMPARISONS[name])(*values)
    if name == "power" and isinstance(values[1], float) and values[1].is_integer() and 0 <= values[1] < 100:
        return xp.power(values[0], int(values[1]))  # A whole exponent keeps the derivatives finite at zero.
    return getattr(xp, name)(*values)


class _Parser:
    """A recursive-descent parser with Python's precedence of operators. `^` is a second spelling of `**`."""

    def __init__(self, text: str, axes: tuple[str, ...], parameters: Mapping[str, float]) -> None:
        self.text, self.axes, self.parameters = text, axes, parameters
        self.used: dict[str, float] = {}
        self.tokens = list(_TOKEN.finditer(text))
        self.position = 0
        self.depth = 0
        self.program: list[Instruction] = []

    def parse(self) -> tuple[Instruction, ...]:
        self.comparison()
        if self.peek():
            self.fail("Put an operator such as * between two values, and write decimals with a point.")
        return tuple(self.program)

    def peek(self) -> str:
        return self.tokens[self.position].group() if self.position < len(self.tokens) else ""

    def take(self) -> str:
        token = self.peek()
        self.position += 1
        return token

    def place(self) -> str:
        start = self.tokens[self.position].start() if self.peek() else len(self.text)
        return f"formula {self.text[max(0, start - 40) : start + 40]!r}, character {start + 1}"

    def fail(self, remedy: str) -> NoReturn:
        found = f"unexpected {self.peek()[:30]!r}" if self.peek() else "it ends too soon"
        raise InputError(f"{self.place()}: {found}. {remedy}")

    def expect(self, token: str) -> None:
        if self.peek() != token:
            self.fail(f"Expected '{token}' here.")
        self.take()

    def comparison(self) -> None:
        self.sum()
        operators: list[str] = []
        while self.peek() in _COMPARISONS:
            operators.append(self.take())
            start = len(self.program)
            self.sum()
            middle = self.program[start:]
            self.program.append((operators[-1], 2))
            if len(operators) > 1:
                self.program.append(("multiply", 2))
            if self.peek() in _COMPARISONS:  # a < b <= c is (a < b) * (b <= c).
                self.program.extend(middle)
                if len(self.program) > 2 * MAX_LENGTH:
                    self.fail("The comparisons are chained and nested too often. Write them as a product.")

    def sum(self) -> None:
        self.product()
        while self.peek() in _SUMS:
            operation = _SUMS[self.take()]
            self.product()
            self.program.append((operation, 2))

    def product(self) -> None:
        self.signed()
        while self.peek() in _PRODUCTS:
            operation = _PRODUCTS[self.take()]
            self.signed()
            self.program.append((operation, 2))

    def signed(self) -> None:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            raise InputError(f"{self.place()}: it is nested deeper than the limit of {MAX_DEPTH} levels. Flatten it.")
        if self.peek() in _SUMS:
            negative = self.take() == "-"
            self.signed()
            if negative:
                self.program.append(("negative", 1))
        else:
            self.atom()
            if self.peek() in ("**", "^"):
                self.take()
                self.signed()
                self.program.append(("power", 2))
        self.depth -= 1

    def atom(self) -> None:
        token = self.peek()
        kind = self.tokens[self.position].lastgroup if token else None
        if kind == "number":
            self.program.append(("number", float(self.take())))
        elif token == "(":
            self.take()
            self.comparison()
            self.expect(")")
        elif token in self.axes:
            self.program.append(("axis", self.axes.index(self.take())))
        elif token in self.parameters:
            self.used[token] = float(self.parameters[token])
            self.program.append(("parameter", list(self.used).index(self.take())))
        elif token in _CONSTANTS:
            self.program.append(("number", _CONSTANTS[self.take()]))
        elif token in _FUNCTIONS:
            self.call(self.take())
        elif token == TIME:
            self.fail(
                "t is the time. Only sources, rates, ambients and a face's value or flux may use it, and only with a "
                '`storage` under [coefficient], which may be "unknown".'
            )
        elif token in AXES:
            self.fail(f"The domain has no {token}; use {', '.join(self.axes)}, or add {token} to the domain.")
        elif kind == "name":
            known = *self.axes, *self.parameters, *_CONSTANTS, *_FUNCTIONS
            raise InputError(f"{self.place()}: {unknown_name('name', token, known)} Or declare it in [parameters].")
        else:
            self.fail("Expected a number, a name or '(' here.")

    def call(self, name: str) -> None:
        self.expect("(")
        self.comparison()
        count = 1
        while self.peek() == ",":
            self.take()
            self.comparison()
            count += 1
        least = 1 if name in _UNARY else 3 if name == "where" else 2
        if count < least or (count > least and name not in ("min", "max")):
            raise InputError(f"{self.place()}: {name} takes {least} argument(s), not {count}.")
        self.expect(")")
        self.program.append((name, count))
