"""The form of the coefficient, and the map from free numbers to a symmetric positive definite tensor."""

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np

from jhomog.errors import located, one_of
from jhomog.geometry.box import AXES
from jhomog.numerics.arrays import Array, namespace

KINDS = ("scalar", "diagonal", "full")
LEAST_LINEAR = 1e-3


@dataclass(frozen=True)
class CoefficientForm:
    """Which entries A has, and which coordinates they vary with.

    A is described by `size` unconstrained components. The first are the logarithms of the diagonal entries. For a full
    tensor the rest fill a unit lower triangle, whose rows, scaled to length one, are the Cholesky factor of the
    matrix A_ij / sqrt(A_ii A_jj). Any components give a symmetric positive definite A.
    """

    kind: str
    dimension: int
    varying: tuple[int, ...]
    axes: tuple[str, ...] = AXES
    bounds: tuple[float, float] = (0.0, np.inf)
    """The least and the greatest value of a diagonal entry."""

    @classmethod
    def of(cls, kind: str, varies_with: Any, names: tuple[str, ...]) -> "CoefficientForm":
        if varies_with is None:
            varies_with = names
        with located("varies_with"):
            chosen = {names.index(one_of("coordinate", name, names)) for name in varies_with}
        return cls(one_of("kind", kind, KINDS), len(names), tuple(sorted(chosen)), names)

    @property
    def diagonals(self) -> int:
        return 1 if self.kind == "scalar" else self.dimension

    @property
    def pairs(self) -> list[tuple[int, int]]:
        return list(itertools.combinations(range(self.dimension), 2)) if self.kind == "full" else []

    @property
    def size(self) -> int:
        return self.diagonals + len(self.pairs)

    @property
    def names(self) -> list[str]:
        if self.kind == "scalar":
            return ["A"]
        return [f"A_{self.axes[i]}{self.axes[j]}" for i, j in [(k, k) for k in range(self.dimension)] + self.pairs]

    def isotropic(self, log_value: float) -> np.ndarray:
        """Return the components of exp(log_value) times the identity."""
        return np.where(np.arange(self.size) < self.diagonals, log_value, 0.0)

    def components_of(self, tensors: np.ndarray) -> np.ndarray:
        """Return the components (n, size) of tensors (n, d, d). What this form of A cannot express is left out."""
        logarithms = np.log(np.diagonal(tensors, axis1=1, axis2=2))
        if self.kind == "scalar":
            return logarithms.mean(axis=1, keepdims=True)
        lower = np.linalg.cholesky(tensors)
        return np.column_stack([logarithms, *(lower[:, j, i] / lower[:, j, j] for i, j in self.pairs)])

    def entries(self, components: Array) -> Array:
        """Return the entries (..., size) of A, in the order of `names`, for components (..., size)."""
        xp = namespace(components)
        diagonal = xp.exp(components[..., : self.diagonals])
        if not self.pairs:
            return diagonal
        root = self.root(components)
        mixed = [xp.sum(root[..., i, :] * root[..., j, :], axis=-1) for i, j in self.pairs]
        return xp.concatenate([diagonal, xp.stack(mixed, axis=-1)], axis=-1)

    def root(self, components: Array) -> Array:
        """The Cholesky factor (..., d, d) of A."""
        xp, rows = namespace(components), []
        below = {pair: components[..., self.diagonals + k] for k, pair in enumerate(self.pairs)}
        for i in range(self.dimension):
            row = [below.get((j, i), float(i == j)) for j in range(self.dimension)]
            scale = xp.exp(components[..., i % self.diagonals] / 2) / xp.sqrt(sum(each * each for each in row))
            rows.append(xp.stack([scale * each for each in row], axis=-1))
        return xp.stack(rows, axis=-2)

    @property
    def is_bounded(self) -> bool:
        return self.bounds != (0.0, np.inf)

    def bounded(self, entries: Array) -> Array:
        """Return the entries (..., size), with the diagonal ones clipped to the bounds."""
        if not self.is_bounded:
            return entries
        xp = namespace(entries)
        return xp.concatenate(
            [xp.clip(entries[..., : self.diagonals], *self.bounds), entries[..., self.diagonals :]], -1
        )

    def entry_slopes(self, components: Array) -> Array:
        """Return d entries / d components as (..., entry, component). A complex step makes it exact to rounding."""
        steps = [np.broadcast_to(1e-15j * row, components.shape) for row in np.eye(self.size)]
        return namespace(components).stack([self.entries(components + step).imag * 1e15 for step in steps], axis=-1)

    @property
    def layout(self) -> np.ndarray:
        """The basis matrices (size, d, d). The tensor A is the sum of its entries times these matrices."""
        unit = np.eye(self.dimension)
        if self.kind == "scalar":
            return unit[None]
        mixed = [np.outer(unit[i], unit[j]) + np.outer(unit[j], unit[i]) for i, j in self.pairs]
        return np.stack([np.outer(row, row) for row in unit] + mixed)

    def tensor(self, components: Array) -> Array:
        """Return A as matrices (..., d, d)."""
        return namespace(components).tensordot(self.entries(components), self.layout, axes=1)

    def natural(self, entries: Array) -> Array:
        """Shape entries (..., size) for the user: (...) if scalar, (..., d) if diagonal, and (..., d, d) if full."""
        if self.kind == "full":
            return namespace(entries).tensordot(entries, self.layout, axes=1)
        return entries[..., 0] if self.kind == "scalar" else entries


def linear_components(outputs: Array) -> Array:
    """Return the components of A = 1 + N for a network's outputs N. A is kept at or above `LEAST_LINEAR`."""
    xp = namespace(outputs)
    return xp.log(xp.maximum(1 + outputs, LEAST_LINEAR))
