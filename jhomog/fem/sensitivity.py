"""How one solved experiment changes with A and with its boundary values, to first order."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jhomog.fem.expansion import Solved

_FEW_SENSORS = 32
"""Up to so many, their own solutions are kept at the quadrature points, which is faster than assembling the loads."""


class Perturbation(NamedTuple):
    """A changes by each of some `tensors` (kind, point, d, d), times each column of `spread` (point, column).

    The tensors include the quadrature weights.
    """

    tensors: np.ndarray
    spread: sparse.csr_array

    @property
    def size(self) -> int:
        return len(self.tensors) * self.spread.shape[1]


class Readout(NamedTuple):
    """Each station reads the row of `sensors` (row, node) with its number, under its own `weights` for the terms."""

    sensors: sparse.csr_array
    numbers: np.ndarray
    weights: np.ndarray


@dataclass(frozen=True, eq=False)
class Sensitivity:
    solved: Solved
    change: Perturbation

    def _fluxes(self, nodal: np.ndarray) -> np.ndarray:
        """(kind, d, point): the change of the flux."""
        slopes = np.stack([each @ nodal for each in self.solved.expansion.mesh.gradients], axis=1)
        return np.einsum("kqab,qb->kaq", self.change.tensors, slopes)

    def forcing(self, nodal: np.ndarray) -> sparse.csr_array:
        """(node, column): the change of `load - matrix u`, at fixed u."""
        gradients, columns = self.solved.expansion.mesh.gradients, []
        for flux in self._fluxes(nodal):
            divergence: Any = sum(sparse.diags_array(part) @ each for part, each in zip(flux, gradients, strict=True))
            columns.append(sparse.csr_array(divergence.T @ self.change.spread))
        return -sparse.hstack(columns, format="csr")

    def _at_sensors(self, index: int, sensors: sparse.csr_array) -> Iterator[np.ndarray]:
        """(sensor, column) for each system at one shift, by a solve for each sensor or each column: the fewer."""
        solved, count = self.solved, sensors.shape[0]
        free, inverse = solved.operators.free, solved.operators.inverse(solved.expansion.shifts[index])
        if count > self.change.size:
            for nodal in solved.terms[index].T:
                yield sensors[:, free] @ inverse(self.forcing(nodal)[free].toarray())
            return
        own = np.zeros((len(free), count), solved.terms.dtype)
        own[free] = inverse(sensors.toarray().T[free].astype(own.dtype))
        slopes = [each @ own for each in solved.expansion.mesh.gradients] if count <= _FEW_SENSORS else []
        for nodal in solved.terms[index].T:
            if not slopes:
                yield (self.forcing(nodal).T @ own).T
                continue
            products = (sum(a[:, None] * b for a, b in zip(flux, slopes, strict=True)) for flux in self._fluxes(nodal))
            yield -np.vstack([_real_times(self.change.spread.T, each) for each in products]).T

    def at_stations(self, readout: Readout) -> np.ndarray:
        """(station, column)."""
        indices = range(len(self.solved.terms))
        terms = np.stack([each for index in indices for each in self._at_sensors(index, readout.sensors)], axis=1)
        if terms.shape[1] == 1:
            return terms[:, 0]
        rows, weights = np.zeros((len(readout.numbers), self.change.size)), readout.weights.reshape(-1, terms.shape[1])
        for number, own in enumerate(terms):
            rows[readout.numbers == number] = np.real(weights[readout.numbers == number] @ own)
        return rows

    def _terms(self, amounts: np.ndarray, values: np.ndarray) -> Iterator[tuple[int, int, np.ndarray, np.ndarray]]:
        """For columns of `amounts` of the perturbation, and of `values` on the faces: each term's change and loads."""
        solved = self.solved
        for index, shift in enumerate(solved.expansion.shifts):
            for system, nodal in enumerate(solved.terms[index].T):
                loads = self.forcing(nodal) @ amounts
                yield index, system, solved.operators.solve(shift, loads, values), loads

    def response(self, amounts: np.ndarray, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """(node, time, column): the change of u at these rows of the times."""
        weights, total = self.solved.expansion.weights[rows], np.zeros((len(values), len(rows), values.shape[1]))
        for index, system, change, _ in self._terms(amounts, values):
            weight = weights[:, index, system]
            total += np.column_stack([weight.real, -weight.imag]) @ np.stack([change.real, change.imag], axis=1)
        return total

    def flow_response(self, amounts: np.ndarray, values: np.ndarray) -> dict[str, np.ndarray]:
        """The change of each flow at the last time."""
        expansion, found = self.solved.expansion, dict[str, np.ndarray]()
        for index, system, change, loads in self._terms(amounts, values):
            imbalance = self.solved.operators.apply(expansion.shifts[index], change) - loads
            for name, flow in expansion.system.flows(change, imbalance, loads=False).items():
                found[name] = found.get(name, 0.0) + np.real(expansion.flow_weights[index, system] * flow)
        return found


def _real_times(matrix: Any, columns: Any) -> np.ndarray:
    """A real sparse matrix times columns. SciPy would make the matrix complex for complex ones."""
    return (matrix @ np.ascontiguousarray(columns).view(float)).view(columns.dtype)


def by_boundary(solved: Solved, readout: Readout, shapes: np.ndarray) -> np.ndarray:
    """(station, column): the change with each column of `shapes` on the value faces."""
    rows = np.zeros((len(readout.numbers), shapes.shape[1]))
    for index, shift in enumerate(solved.expansion.shifts if shapes.any() else []):
        read = readout.sensors @ solved.operators.solve(shift, np.zeros_like(shapes), shapes)
        rows += np.real(readout.weights[:, index].sum(axis=1)[:, None] * read[readout.numbers])
    return rows
