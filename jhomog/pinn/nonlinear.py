"""The parts of the equation that are not linear in u, as a site of the networks carries them."""

from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp

from jhomog.numerics.arrays import Array
from jhomog.pinn.residual import PointFunction
from jhomog.problem.formula import Formula
from jhomog.problem.nonlinear import one_number


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Nonlinearity:
    """The user's source `functions` and the `formula` of the factor m(u), at one site.

    Both work in the user's units, so the arrays here convert to and from the scaled ones.

    Attributes:
        place: The site in the user's coordinates.
        level, variation, slope_units: u is level + variation times the scaled u, and grad u is the scaled slope times
            `slope_units`.
        gains: The multiplier of each function. It is zero for the functions of other experiments, and on a face.
        parameters: The values of the formula's parameters.
        typical: The value of m at u = level, by which m is scaled.
    """

    place: Array
    level: Array
    variation: Array
    slope_units: Array
    gains: Array
    parameters: Array
    typical: Array
    functions: tuple[Callable[..., Array], ...] = field(metadata={"static": True})
    formula: Formula | None = field(metadata={"static": True})

    def source(self, solution: PointFunction, x: Array) -> Array:
        """What the user's functions add to the scaled source."""
        (u, slope), total = jax.value_and_grad(solution)(x), jnp.zeros((), x.dtype)
        for function, gain in zip(self.functions, self.gains, strict=True):
            # A function may be undefined where its gain is zero, and a NaN from there must not reach the gradient.
            own = jnp.where(gain != 0, jnp.append(self.level + self.variation * u, self.slope_units * slope), 0)
            total += jnp.where(gain != 0, gain * one_number(function, self.place, own[0], own[1:]), 0)
        return total

    def factor(self, u: Array) -> Array:
        """The scaled factor at a scaled u."""
        if self.formula is None:
            return 1.0
        values = {name: value for (name, _), value in zip(self.formula.parameters, self.parameters, strict=True)}
        return self.formula.bound(values)(jnp.reshape(self.level + self.variation * u, (1, 1)))[0] / self.typical
