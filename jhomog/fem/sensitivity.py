"""How one solved experiment changes with A and with its boundary values, to first order."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jhomog.fem.expansion import Solved
from jhomog.fem.readout import Readout, Rows
from jhomog.runtime.threads import in_threads

_FEW_SENSORS = 32
"""With at most this many sensors, keeping the adjoints' gradients is faster than assembling the loads."""


class Perturbation(NamedTuple):
    """Changes of A, as each of the `tensors` (kind, point, d, d) times each column of `spread` (point, column).

    The points are the quadrature points, and the tensors include their weights.
    """

    tensors: np.ndarray
    spread: sparse.csr_array

    @property
    def size(self) -> int:
        return len(self.tensors) * self.spread.shape[1]


class _Adjoints(NamedTuple):
    """Each sensor's adjoint solution at one shift, which gives the change of its reading under any load.

    `nodal` (node, sensor) has their values, and `slopes` their gradients at the quadrature points. `reach` (sensor,
    node on a value face) is the derivative of each reading by the boundary values.
    """

    nodal: np.ndarray
    slopes: list[np.ndarray]
    reach: np.ndarray

    @classmethod
    def of(cls, solved: Solved, shift: complex, sensors: sparse.csr_array) -> "_Adjoints":
        operators, loads = solved.operators.adjoint, sensors.toarray().T.astype(solved.terms.dtype)
        nodal, fixed = np.zeros(loads.shape, loads.dtype), ~operators.free
        nodal[operators.free] = operators.inverse(shift)(loads[operators.free])
        slopes = [each @ nodal for each in solved.expansion.mesh.gradients] if len(loads.T) <= _FEW_SENSORS else []
        return cls(nodal, slopes, (loads[fixed] - operators.apply(shift, nodal, fixed)).T)


@dataclass(frozen=True, eq=False)
class Sensitivity:
    solved: Solved
    change: Perturbation

    def _fluxes(self, nodal: np.ndarray) -> np.ndarray:
        """Return the change of the flux at fixed u, as (kind, d, point)."""
        slopes = np.stack([each @ nodal for each in self.solved.expansion.mesh.gradients], axis=1)
        return np.einsum("kqab,qb->kaq", self.change.tensors, slopes)

    def forcing(self, nodal: np.ndarray) -> sparse.csr_array:
        """Return the change of `load - matrix u` at fixed u, as (node, column)."""
        gradients, columns = self.solved.expansion.mesh.gradients, []
        for flux in self._fluxes(nodal):
            divergence: Any = sum(sparse.diags_array(part) @ each for part, each in zip(flux, gradients, strict=True))
            columns.append(sparse.csr_array(divergence.T @ self.change.spread))
        return -sparse.hstack(columns, format="csr")

    def _by_columns(self, index: int, sensors: sparse.csr_array, shapes: np.ndarray) -> list[np.ndarray]:
        """Return each system's Jacobian (sensor, column) at one shift, by a solve for each column."""
        operators, shift = self.solved.operators, self.solved.expansion.shifts[index]
        free, inverse, own = operators.free, operators.inverse(shift), _read_shapes(self.solved, shift, sensors, shapes)
        loads = (self.forcing(nodal)[free].toarray() for nodal in self.solved.terms[index].T)
        return [np.hstack([sensors[:, free] @ inverse(each), own]) for each in loads]

    def _by_sensors(self, index: int, adjoints: _Adjoints, shapes: np.ndarray) -> list[np.ndarray]:
        """Return the same as `_by_columns`, from an adjoint solution for each sensor."""

        def by_field(nodal: np.ndarray) -> np.ndarray:
            if not adjoints.slopes:
                return (self.forcing(nodal).T @ adjoints.nodal).T
            products = (
                sum(a[:, None] * b for a, b in zip(flux, adjoints.slopes, strict=True)) for flux in self._fluxes(nodal)
            )
            return -np.vstack([_real_times(self.change.spread.T, each) for each in products]).T

        own = adjoints.reach @ shapes[~self.solved.operators.free]
        return [np.hstack([by_field(nodal), own]) for nodal in self.solved.terms[index].T]

    def _direct(self, index: int, rows: Rows) -> list[np.ndarray]:
        """Return how the flux readings change with A at fixed u, as (row, column) for each system at one shift."""
        weights, found = rows.flux_weights(self.solved.expansion), []
        for nodal in self.solved.terms[index].T:
            mixed = (
                sum(w.multiply(part) for w, part in zip(weights, flux, strict=True)) for flux in self._fluxes(nodal)
            )
            found.append(sparse.hstack([each @ self.change.spread for each in mixed]).toarray())
        return found

    def _terms(self, amounts: np.ndarray, values: np.ndarray) -> Iterator[tuple[int, int, np.ndarray, np.ndarray]]:
        """Yield the change of u and the loads for each shift and system.

        `amounts` has columns of weights of the perturbation, and `values` has columns of changes on the value faces.
        """
        solved = self.solved
        for index, shift in enumerate(solved.expansion.shifts):
            for system, nodal in enumerate(solved.terms[index].T):
                loads = self.forcing(nodal) @ amounts
                yield index, system, solved.operators.solve(shift, loads, values), loads

    def response(self, amounts: np.ndarray, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return the change of u as (node, time, column), at the times with the indices `rows`."""
        if not self.solved.expansion.timeline:
            return (next(self._terms(amounts, values))[2] * self.solved.gains())[:, None]
        weights, total = self.solved.expansion.weights[rows], np.zeros((len(values), len(rows), values.shape[1]))
        for index, system, change, _ in self._terms(amounts, values):
            weight = weights[:, index, system]
            total += np.column_stack([weight.real, -weight.imag]) @ np.stack([change.real, change.imag], axis=1)
        return total * self.solved.gains(rows)[:, :, None]

    def flow_response(self, amounts: np.ndarray, values: np.ndarray) -> dict[str, np.ndarray]:
        """The change of each flow at the last time."""
        expansion, found = self.solved.expansion, dict[str, np.ndarray]()
        for index, system, change, loads in self._terms(amounts, values):
            imbalance = self.solved.operators.apply(expansion.shifts[index], change) - loads
            for name, flow in expansion.system.flows(change, imbalance, loads=False).items():
                found[name] = found.get(name, 0.0) + np.real(expansion.flow_weights[index, system] * flow)
        return found


def _real_times(matrix: Any, columns: Any) -> np.ndarray:
    """Multiply a real sparse matrix by columns that may be complex, without SciPy's complex copy of the matrix."""
    return (matrix @ np.ascontiguousarray(columns).view(float)).view(columns.dtype)


def _read_shapes(solved: Solved, shift: complex, sensors: sparse.csr_array, shapes: np.ndarray) -> np.ndarray:
    """Return the readings (sensor, column) that columns of boundary values cause at one shift."""
    return sensors @ (solved.operators.solve(shift, np.zeros_like(shapes), shapes) if shapes.any() else shapes)


def by_boundary(solved: Solved, readout: Readout, shapes: np.ndarray) -> np.ndarray:
    """Return the change (sensor group, column) of the readings with each column of `shapes` on the value faces."""
    systems, shifts = len(solved.expansion.systems), solved.expansion.shifts
    read = (_read_shapes(solved, shift, readout.rows.linear(solved, shift), shapes) for shift in shifts)
    return readout.around(solved).combine([each for each in read for _ in range(systems)])


def at_groups(
    solved: Sequence[Solved], readouts: Sequence[Readout], change: Perturbation, shapes: Sequence[np.ndarray] = ()
) -> list[np.ndarray]:
    """Return each experiment's Jacobian (sensor group, column), by the columns of `change` and then of its `shapes`.

    Experiments that differ only in their loads, such as a series of pumping tests, share their adjoint solutions.
    """
    mesh, groups = solved[0].expansion.mesh, dict[tuple[Any, ...], list[int]]()
    shapes = shapes or [np.zeros((mesh.grid.size, 0))] * len(solved)
    for k, (each, readout) in enumerate(zip(solved, readouts, strict=True)):
        values, is_alone = readout.rows.values, readout.rows.tests or each.expansion.factor
        arrays = each.expansion.shifts, values.indptr, values.indices, values.data
        groups.setdefault((k,) if is_alone else (each.operators, *(array.tobytes() for array in arrays)), []).append(k)

    def at_shift(index: int, sensors: sparse.csr_array, adjoints: _Adjoints | None, k: int) -> list[np.ndarray]:
        own = Sensitivity(solved[k], change)
        found = own._by_sensors(index, adjoints, shapes[k]) if adjoints else own._by_columns(index, sensors, shapes[k])
        for each, direct in (
            zip(found, own._direct(index, readouts[k].rows), strict=True) if readouts[k].rows.tests else ()
        ):
            each[:, : change.size] += direct if np.iscomplexobj(each) else direct.real
        return found

    def together(members: list[int]) -> dict[int, np.ndarray]:
        first, terms = solved[members[0]], [list[np.ndarray]() for _ in members]
        for index, shift in enumerate(first.expansion.shifts):
            sensors = readouts[members[0]].rows.linear(first, shift)
            adjoints = _Adjoints.of(first, shift, sensors) if sensors.shape[0] <= change.size else None
            found = in_threads(functools.partial(at_shift, index, sensors, adjoints), members, mesh.dimension > 1)
            terms = [earlier + later for earlier, later in zip(terms, found, strict=True)]
        return {k: readouts[k].around(solved[k]).combine(own) for k, own in zip(members, terms, strict=True)}

    rows = {k: own for group in in_threads(together, groups.values(), mesh.dimension > 1) for k, own in group.items()}
    return [rows[k] for k in range(len(solved))]
