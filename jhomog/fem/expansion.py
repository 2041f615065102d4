"""An experiment as a sum of steady solves. In time that is a numerical inverse of the Laplace transform.

    u(t) - level = Re sum over shifts z and systems m of weights[t, z, m] U[z, m]
    (stiffness + exchange + z mass) U[z, m] = load[m] + z mass (initial - level)

Each system is the experiment as it stands at one time. A steady state has one term, with z = 0 and a weight of 1.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from jhomog.fem.elements import Elements
from jhomog.fem.linear import Operator, factorize
from jhomog.fem.system import System
from jhomog.numerics.grid import History, NodalField
from jhomog.numerics.laplace import Inversion
from jhomog.problem.formula import TIME
from jhomog.problem.functions import sample
from jhomog.problem.setup import ExperimentSetup
from jhomog.problem.timeline import Timeline


@dataclass(frozen=True, eq=False)
class Expansion:
    """All of it that depends on neither A nor the storage.

    Attributes:
        weights: (time, shift, system), at the `times`.
        initial: Less the level, at the nodes and at the quadrature points; None if it is zero or the steady state.
    """

    mesh: Elements
    systems: list[System]
    shifts: np.ndarray
    times: np.ndarray | None
    weights: np.ndarray
    initial: tuple[np.ndarray, np.ndarray] | None = None

    @classmethod
    def of(cls, mesh: Elements, setup: ExperimentSetup, timeline: Timeline | None, density: float) -> "Expansion":
        """`density` is that of the shifts."""
        if timeline is None:
            return cls(mesh, [System.of(mesh, setup)], np.zeros(1), None, np.ones((1, 1, 1)))
        steps, snapshots, shares = setup.drives.separated(timeline.times)
        systems = [System.of(mesh, setup.with_parameters({TIME: float(time)})) for time in snapshots]
        inversion, rows = _inversion(timeline.shortest, timeline.end, density), np.searchsorted(steps, timeline.times)
        if setup.initial is None:  # The steady state of the first snapshot, plus the response to changes from there.
            first = np.eye(1, len(systems))
            weights = inversion.weights(steps, shares - first)[rows]
            weights = np.concatenate([np.broadcast_to(first, weights[:, :1].shape), weights], axis=1)
            return cls(mesh, systems, np.append(0, inversion.shifts), timeline.times, weights)
        nodal, inside = (
            sample("the initial value", setup.initial, x) - setup.level for x in (mesh.grid.points, mesh.points)
        )
        initial = (nodal, inside) if inside.any() else None
        acts = [bool(initial or setup.unknown_values or each.load.any() or each.values.any()) for each in systems]
        kept = np.flatnonzero(acts) if any(acts) else np.zeros(1, int)  # A pump at rest costs nothing.
        weights = inversion.weights(steps, shares[:, kept])[rows]
        return cls(mesh, [systems[k] for k in kept], inversion.shifts, timeline.times, weights, initial)

    @property
    def system(self) -> System:
        """For what all the systems share: their matrix, their free nodes and their level."""
        return self.systems[0]

    def solve(self, operators: "Operators", boundary: Any = 0.0) -> "Solved":
        """`boundary` is added to u on the value faces."""
        loads = np.column_stack([each.load for each in self.systems])
        values = np.column_stack([each.values + boundary for each in self.systems])
        stored = np.zeros((len(loads), 1))
        if self.initial:
            stored = self.mesh.load(operators.storage * self.initial[1])[:, None]
        terms = np.stack([operators.solve(shift, loads + shift * stored, values) for shift in self.shifts])
        return Solved(self, operators, terms, stored[:, 0])


_inversion = functools.lru_cache(16)(Inversion)


class Operators:
    """matrix + shift mass, with its inverses on the free nodes. `storage` is the mass's, at the quadrature points.

    With operators that are `near`, their inverses serve, and a second sweep makes up for the difference.
    """

    def __init__(
        self,
        matrix: sparse.csr_array,
        free: np.ndarray,
        storage: Any = None,
        mass: sparse.csr_array | None = None,
        near: "Operators | None" = None,
        invert: Callable[[sparse.csr_array], Operator] = factorize,
        keep: bool = True,
    ) -> None:
        self.matrix, self.free, self.storage, self.mass = matrix, free, storage, mass
        self._near, self._invert, self._keep, self._inverses = near, invert, keep, dict[complex, Operator]()

    @functools.cached_property
    def _inner(self) -> list[sparse.csc_array]:
        return [
            sparse.csc_array(each[self.free][:, self.free]) for each in (self.matrix, self.mass) if each is not None
        ]

    def inverse(self, shift: complex) -> Operator:
        if self._near:
            return self._near.inverse(shift)
        if shift not in self._inverses:
            if not self._keep:
                self._inverses.clear()
            self._inverses[shift] = self._invert(self._inner[0] + shift * self._inner[1] if shift else self._inner[0])
        inverse = self._inverses[shift]
        return inverse if shift else lambda right: inverse(right.real)

    def apply(self, shift: complex, nodal: np.ndarray) -> np.ndarray:
        return self.matrix @ nodal + (shift * (self.mass @ nodal) if shift and self.mass is not None else 0)

    def solve(self, shift: complex, loads: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Columns over the nodes that have these `values` on the value faces. Those are zero elsewhere."""
        nodal = values.astype(np.result_type(shift, loads))
        for _ in range(2 if self._near else 1):
            rest = loads - self.apply(shift, nodal) if nodal.any() else loads.astype(nodal.dtype)
            nodal[self.free] += self.inverse(shift)(rest[self.free]).reshape(-1, nodal.shape[1])
        return nodal


@dataclass(frozen=True, eq=False)
class Solved:
    """`terms` is U, (shift, node, system). `stored` is mass (initial - level)."""

    expansion: Expansion
    operators: Operators
    terms: np.ndarray
    stored: np.ndarray

    def _with_start(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Real modes (node, k) and amplitudes (row, k). At t = 0 the initial values stand in for the terms."""
        modes, flat = np.hstack(list(self.terms)), weights.reshape(len(weights), -1)
        if not np.iscomplexobj(modes):
            return modes, flat
        initial = self.expansion.initial[0] if self.expansion.initial else np.zeros(len(modes))
        amplitudes = np.column_stack([flat.real, -flat.imag, 1 - flat.real.sum(axis=1)])
        return np.column_stack([modes.real, modes.imag, initial]), amplitudes

    def at(self, rows: Any = -1) -> np.ndarray:
        """u - level, (node, row), at these rows of the times. The default is the last."""
        modes, amplitudes = self._with_start(self.expansion.weights[np.atleast_1d(rows)])
        return modes @ amplitudes.T

    def read(self, sensors: sparse.csr_array, numbers: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """u - level for each station, from the number of its row of `sensors` and its own weights."""
        modes, amplitudes = self._with_start(weights)
        return np.sum((sensors @ modes)[numbers] * amplitudes, axis=1)

    def field(self, level: float) -> NodalField | History:
        grid, times = self.expansion.mesh.grid, self.expansion.times
        if times is None:
            return NodalField(grid, level + self.at()[:, 0])
        modes, amplitudes = self._with_start(self.expansion.weights)
        basis, triangle = np.linalg.qr(amplitudes)
        modes = modes @ triangle.T
        variances, vectors = np.linalg.eigh(modes.T @ modes)
        vectors = vectors[:, variances > 1e-15 * variances[-1]]
        modes = np.column_stack([modes @ vectors, np.full(len(modes), level)])
        return History(grid, modes, times, np.column_stack([basis @ vectors, np.ones(len(times))]))

    def flows(self) -> dict[str, np.ndarray]:
        """The total inflow of each face and exchange, at the last time."""
        expansion, found = self.expansion, dict[str, np.ndarray]()
        for shift, terms, weights in zip(expansion.shifts, self.terms, expansion.weights[-1], strict=True):
            for system, nodal, weight in zip(expansion.systems, terms.T, weights, strict=True):
                imbalance = self.operators.apply(shift, nodal) - system.load - shift * self.stored
                for name, flow in system.flows(nodal, imbalance).items():
                    found[name] = found.get(name, 0.0) + np.real(weight * flow)
        return found
