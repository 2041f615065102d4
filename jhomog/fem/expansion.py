"""An experiment's solution as a sum of steady solutions. In time, the sum inverts the Laplace transform numerically.

    u(t) - level = Re sum over shifts z and systems m of weights[t, z, m] U[z, m]
    (stiffness + matrix + z mass) U[z, m] = load[m] + z mass (initial - level)

A shift z is a value of the Laplace variable. A system is a snapshot of the experiment's drives at one time, and the
level is a typical value of u. A steady state has one term, with z = 0 and a weight of 1. If A has a factor that depends
on u, the sum gives Kirchhoff's potential, from which u follows point by point.
"""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jhomog.fem.elements import Elements
from jhomog.fem.linear import Operator, factorize
from jhomog.fem.system import System
from jhomog.numerics.arrays import in_blocks
from jhomog.numerics.grid import History, NodalField
from jhomog.numerics.laplace import Inversion
from jhomog.problem.formula import TIME
from jhomog.problem.functions import sample
from jhomog.problem.nonlinear import Factor
from jhomog.problem.setup import ExperimentSetup
from jhomog.problem.timeline import Timeline

_SPANNING_NODES = 400
"""The number of nodes whose curves of u over time are taken as a basis for the curves at all the nodes."""
_inversion = functools.lru_cache(16)(Inversion)


class _Course(NamedTuple):
    """The course of the drives in time, as the `shares` (step, system) of the systems at the times `steps`.

    `density` is the number of shifts in a decade, and `shortest` is the least time after a jump that they resolve.
    """

    timeline: Timeline
    steps: np.ndarray
    shares: np.ndarray
    density: float
    shortest: float
    from_steady: bool = False

    def terms(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the shifts, and the weights (time, shift, system) at these times, which must be among the steps."""
        inversion, rows = _inversion(self.shortest, self.timeline.end, self.density), np.searchsorted(self.steps, times)
        if not self.from_steady:
            return inversion.shifts, inversion.weights(self.steps, self.shares, rows)
        # u is the first system's steady state, plus the response to later changes of the drives.
        first = np.eye(1, self.shares.shape[1])
        weights = inversion.weights(self.steps, self.shares - first, rows)
        return np.append(0, inversion.shifts), np.concatenate(
            [np.broadcast_to(first, weights[:, :1].shape), weights], 1
        )


@dataclass(frozen=True, eq=False)
class Expansion:
    """The parts of an experiment's expansion that depend on neither A nor the storage.

    `initial` holds the initial u less the level, at the nodes and at the quadrature points. It is None if that
    difference is zero, or if the experiment starts from a steady state.
    """

    mesh: Elements
    systems: list[System]
    course: _Course | None
    factor: Factor | None
    initial: tuple[np.ndarray, np.ndarray] | None = None

    @classmethod
    def of(
        cls, mesh: Elements, setup: ExperimentSetup, timeline: Timeline | None, density: float, early: bool = True
    ) -> "Expansion":
        """Expand an experiment, with `density` shifts in each decade.

        Unless `early` is set, u may be inaccurate sooner after a jump than any time at which it is wanted.
        """
        if timeline is None:
            return cls(mesh, [System.of(mesh, setup)], None, setup.kirchhoff)
        steps, snapshots, shares = setup.drives.separated(np.union1d(timeline.times, timeline.steps))
        systems = [System.of(mesh, setup.with_parameters({TIME: float(time)})) for time in snapshots]
        course = _Course(timeline, steps, shares, density, timeline.finest if early else timeline.shortest)
        if setup.initial is None:
            return cls(mesh, systems, course._replace(from_steady=True), setup.kirchhoff)
        nodal, inside = (
            setup.potential(sample("the initial value", setup.initial, x)) - setup.level
            for x in (mesh.grid.points, mesh.points)
        )
        initial = (nodal, inside) if inside.any() else None
        acts = [bool(initial or setup.unknown_values or each.load.any() or each.values.any()) for each in systems]
        kept = np.flatnonzero(acts) if any(acts) else np.zeros(1, int)  # Systems without any drive are dropped.
        return cls(mesh, [systems[k] for k in kept], course._replace(shares=shares[:, kept]), setup.kirchhoff, initial)

    @property
    def timeline(self) -> Timeline | None:
        return self.course.timeline if self.course else None

    @functools.cached_property
    def _terms(self) -> tuple[np.ndarray, np.ndarray]:
        return self.course.terms(self.course.timeline.times) if self.course else (np.zeros(1), np.ones((1, 1, 1)))

    @property
    def shifts(self) -> np.ndarray:
        return self._terms[0]

    @property
    def weights(self) -> np.ndarray:
        """The weights (time, shift, system) at the timeline's times."""
        return self._terms[1]

    @functools.cached_property
    def flow_weights(self) -> np.ndarray:
        """The weights (shift, system) for the total inflows at the last time.

        They leave out the largest shifts, whose errors would be magnified in an inflow.
        """
        if not self.course:
            return self.weights[-1]
        timeline = self.course.timeline
        shortest = np.clip(timeline.end - timeline.jumps[-1], self.course.shortest, timeline.longest_step)
        weights = self.course._replace(shortest=float(shortest)).terms(timeline.times[-1:])[1][0]
        return np.pad(weights, [(0, len(self.shifts) - len(weights)), (0, 0)])

    @property
    def system(self) -> System:
        """The first system. Its matrix, its free nodes and its level are those of all the systems."""
        return self.systems[0]

    def stored(self, operators: "Operators") -> np.ndarray:
        """Return the mass matrix times (initial - level)."""
        return self.mesh.load(operators.storage * self.initial[1]) if self.initial else np.zeros(self.mesh.grid.size)

    def terms(self, operators: "Operators", boundary: Any) -> Iterator[np.ndarray]:
        """Yield U (node, system) for each shift in turn. `boundary` is added to u on the value faces."""
        loads, stored = np.column_stack([each.load for each in self.systems]), self.stored(operators)[:, None]
        values = np.column_stack([each.values + boundary for each in self.systems])
        # Without a value face, only a weak exchange may fix the level of u, which rounding in the stiffness then
        # shifts. The stiffness plays no part in the total balance, so that balance restores the level.
        if is_loose := self.system.free.all() and self.system.is_symmetric:
            losses = self.system.matrix.sum(axis=0)
            capacities = 0.0 if operators.mass is None else operators.mass.sum(axis=0)
        for shift in self.shifts:
            nodal = operators.solve(shift, sources := loads + shift * stored, values)
            if is_loose:
                sinks = losses + shift * capacities
                nodal += (sources.sum(axis=0) - sinks @ nodal) / (sinks.sum() or np.inf)
            yield nodal

    def solve(self, operators: "Operators", boundary: Any = 0.0) -> "Solved":
        return Solved(self, operators, np.stack(list(self.terms(operators, boundary))))


def solve_together(
    expansions: Sequence[Expansion], operators: Sequence["Operators"], boundaries: Sequence[Any]
) -> list["Solved"]:
    """Solve several experiments one shift at a time, so that they share each factorization before it is dropped."""
    by_shift = list(itertools.zip_longest(*map(Expansion.terms, expansions, operators, boundaries)))
    terms = (np.stack([each for each in own if each is not None]) for own in zip(*by_shift, strict=True))
    return list(map(Solved, expansions, operators, terms))


class Operators:
    """The matrices (stiffness + matrix + shift * mass) of a system, and their inverses on the free nodes.

    Args:
        coefficient: A at the quadrature points, for which `stiffness` was assembled.
        storage: S at the quadrature points, for which `mass` was assembled.
        near: Nearly equal operators, whose inverses are reused with one step of iterative refinement.
        keep: Whether to keep the inverses for all the shifts, and not only the last one.
    """

    def __init__(
        self,
        system: System,
        coefficient: np.ndarray,
        stiffness: sparse.csr_array,
        storage: Any = None,
        mass: sparse.csr_array | None = None,
        near: "Operators | None" = None,
        invert: Callable[[sparse.csr_array], Operator] = factorize,
        keep: bool = True,
    ) -> None:
        self.matrix = stiffness + system.matrix if system.matrix.nnz else stiffness
        self.free, self.coefficient, self.storage, self.mass = system.free, coefficient, storage, mass
        self._near, self.invert, self._keep, self._inverses = near, invert, keep, dict[complex, Operator]()
        self._system, self._stiffness = system, stiffness

    @functools.cached_property
    def _transposed(self) -> "Operators":
        system, stiffness = self._system, self._stiffness
        transposed = replace(system, matrix=sparse.csr_array(system.matrix.T))
        return Operators(
            transposed, self.coefficient, stiffness, self.storage, self.mass, None, self.invert, self._keep
        )

    @property
    def adjoint(self) -> "Operators":
        """The operators of the transposed matrix."""
        return self if self._system.is_symmetric else self._transposed

    @functools.cached_property
    def _inner(self) -> list[sparse.csr_array]:
        return [each[self.free][:, self.free] for each in (self.matrix, self.mass) if each is not None]

    def inverse(self, shift: complex) -> Operator:
        if self._near:
            return self._near.inverse(shift)
        if shift not in self._inverses:
            if not self._keep:
                self._inverses.clear()
            self._inverses[shift] = self.invert(self._inner[0] + shift * self._inner[1] if shift else self._inner[0])
        inverse = self._inverses[shift]
        return inverse if shift else lambda right: inverse(right.real)

    def apply(self, shift: complex, nodal: np.ndarray, rows: np.ndarray | None = None) -> np.ndarray:
        def times(matrix: sparse.csr_array) -> np.ndarray:
            return (matrix if rows is None else matrix[rows]) @ nodal

        return times(self.matrix) + (shift * times(self.mass) if shift and self.mass is not None else 0)

    def solve(self, shift: complex, loads: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Solve for each column of `loads`. `values` gives the solution on the value faces, and is 0 elsewhere."""
        nodal = values.astype(np.result_type(shift, loads))

        def correction(rest: np.ndarray) -> np.ndarray:
            return self.inverse(shift)(rest[self.free].astype(nodal.dtype, copy=False)).reshape(-1, nodal.shape[1])

        nodal[self.free] = correction(loads - self.apply(shift, nodal) if values[~self.free].any() else loads)
        if self._near:
            nodal[self.free] += correction(loads - self.apply(shift, nodal))
        return nodal


@dataclass(frozen=True, eq=False)
class Solved:
    """The solution of one experiment. `terms` is U, with the shape (shift, node, system)."""

    expansion: Expansion
    operators: Operators
    terms: np.ndarray

    def _with_start(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Write the sum as real modes (node, k) times amplitudes (row, k). At t = 0 it gives the initial values."""
        modes, flat = np.hstack(list(self.terms)), weights.reshape(len(weights), -1)
        if not np.iscomplexobj(modes):
            return modes, flat
        initial = self.expansion.initial[0] if self.expansion.initial else np.zeros(len(modes))
        amplitudes = np.column_stack([flat.real, -flat.imag, 1 - flat.real.sum(axis=1)])
        return np.column_stack([modes.real, modes.imag, initial]), amplitudes

    def potential(self, rows: Any = -1) -> np.ndarray:
        """Return the sum (node, row) at the times with these indices. The default is the last time."""
        modes, amplitudes = self._with_start(self.expansion.weights[np.atleast_1d(rows)])
        return modes @ amplitudes.T

    def at(self, rows: Any = -1) -> np.ndarray:
        """Return u - level, with the same shape as `potential`."""
        factor = self.expansion.factor
        return factor.inverse(self.potential(rows)) if factor else self.potential(rows)

    def gains(self, rows: Any = -1) -> Any:
        """Return the derivative of u with respect to the `potential`. It is 1 unless A has a factor."""
        factor = self.expansion.factor
        return 1 / factor(factor.level + self.at(rows)) if factor else np.ones((1, 1))

    def read(self, sensors: sparse.csr_array, numbers: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return the sum for each sensor group. Group i uses row `numbers[i]` of `sensors`, and `weights[i]`."""
        modes, amplitudes = self._with_start(weights)
        return np.sum((sensors @ modes)[numbers] * amplitudes, axis=1)

    def curves(self, sensors: sparse.csr_array) -> np.ndarray:
        """Return the sum for each row of `sensors` at every time."""
        modes, amplitudes = self._with_start(self.expansion.weights)
        return (sensors @ modes) @ amplitudes.T

    def field(self, level: float) -> NodalField | History:
        grid, timeline = self.expansion.mesh.grid, self.expansion.timeline
        if timeline is None:
            return NodalField(grid, level + self.at()[:, 0])
        modes, amplitudes = self._with_start(self.expansion.weights)
        basis, triangle = np.linalg.qr(amplitudes)
        modes = modes @ triangle.T
        if factor := self.expansion.factor:
            modes, basis = _transformed(factor, modes, basis)
        variances, vectors = np.linalg.eigh(modes.T @ modes)
        vectors = vectors[:, variances > 1e-15 * variances[-1]]
        modes = np.column_stack([modes @ vectors, np.full(len(modes), level)])
        amplitudes = np.column_stack([basis @ vectors, np.ones(len(basis))])
        return History(grid, modes, timeline.times, amplitudes, timeline.jumps, timeline.finest)

    def flows(self) -> dict[str, np.ndarray]:
        """Return the total inflow of each face and term, at the last time."""
        expansion, found, stored = self.expansion, dict[str, np.ndarray](), self.expansion.stored(self.operators)
        for shift, terms, weights in zip(expansion.shifts, self.terms, expansion.flow_weights, strict=True):
            for system, nodal, weight in zip(expansion.systems, terms.T, weights, strict=True):
                imbalance = self.operators.apply(shift, nodal) - system.load - shift * stored
                for name, flow in system.flows(nodal, imbalance).items():
                    found[name] = found.get(name, 0.0) + np.real(weight * flow)
        return found


def _transformed(factor: Factor, modes: np.ndarray, basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Convert the potential's modes and orthonormal basis in time into those of u.

    The new basis spans the curves of u at a sample of the nodes.
    """
    own = np.linalg.qr(factor.inverse(modes[:: 1 + len(modes) // _SPANNING_NODES] @ basis.T).T)[0]
    return in_blocks(lambda part: factor.inverse(part @ basis.T) @ own, modes, _SPANNING_NODES), own
