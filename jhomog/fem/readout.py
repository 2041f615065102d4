"""What the sensors read of a finite-element solution.

Each sensor is one row: a linear function of the nodal values v, at one shift z of the expansion in time:

    values v + the integral of tests . A grad v + held ((matrix + z mass) v - load - z stored).

The first part reads u, and the second its flux. The last reads the inflow through a value face, which is the imbalance
of the discrete equation at that face's nodes.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jhomog.fem.elements import Elements
from jhomog.fem.expansion import Expansion, Solved
from jhomog.geometry.box import Face
from jhomog.numerics.grid import Grid
from jhomog.problem.medium import as_tensors
from jhomog.problem.named_sensors import NamedSensors
from jhomog.problem.sensors import Inflow, Probe
from jhomog.problem.setup import ExperimentSetup


class MeshRule(NamedTuple):
    """A mesh's quadrature rules for the domain and for its faces, in the form that sensors need."""

    mesh: Elements

    @property
    def inside(self) -> tuple[np.ndarray, np.ndarray]:
        return self.mesh.points, self.mesh.weights.ravel() * self.mesh.within_bounds

    def on(self, face: Face) -> tuple[np.ndarray, np.ndarray]:
        facets = self.mesh.facets(face)
        return facets.points.reshape(-1, self.mesh.dimension), facets.weights.ravel()


@dataclass(frozen=True, eq=False)
class Rows:
    """Linear functionals of u on a mesh, one in each row.

    Attributes:
        values: The weights (row, node) of the nodal values of u.
        tests: The weights (row, quadrature point) of the flux along each axis. It is empty if no row reads a flux.
        faces: The weights (row,) of each face's total inflow, by the face's name.
    """

    values: sparse.csr_array
    tests: list[sparse.csr_array] = field(default_factory=list)
    faces: dict[str, np.ndarray] = field(default_factory=dict)

    @classmethod
    def of_named(cls, mesh: Elements, sensors: NamedSensors) -> "Rows":
        """Build a row for each named sensor, in the model's units."""
        values, tests, faces = [], [], dict[str, np.ndarray]()
        for number, sensor in enumerate(sensors.each):
            if isinstance(sensor, Inflow):
                faces.setdefault(sensor.face, np.zeros(len(sensors.each)))[number] = 1
            probe = Probe(mesh.points[:1]) if isinstance(sensor, Inflow) else sensor.probe(MeshRule(mesh))
            weights = np.zeros(len(probe.points)) if probe.of_value is None else probe.of_value
            values.append(sparse.csr_array(weights[None]) @ mesh.grid.matrix(probe.points))
            if probe.of_flux is None:
                tests.append(sparse.csr_array((mesh.dimension, mesh.weights.size)))
            else:
                tests.append(sparse.csr_array(probe.of_flux.T) @ _recovery(mesh, probe.points))
        stacked, d = sparse.vstack(tests, format="csr"), mesh.dimension
        by_axis = [stacked[axis::d] for axis in range(d * sensors.reads_flux.any())]
        return cls(sparse.vstack(values, format="csr"), by_axis, faces).mixed(sparse.diags_array(1 / sensors.scales))

    @classmethod
    def of_sensors(cls, mesh: Elements, sensors: np.ndarray | NamedSensors) -> "Rows":
        """Build a row for each named sensor, or for u at each point."""
        return cls.of_named(mesh, sensors) if isinstance(sensors, NamedSensors) else cls(mesh.grid.matrix(sensors))

    @classmethod
    def of(cls, mesh: Elements, setup: ExperimentSetup) -> "Rows":
        """Build a row for each sensor group of a steady experiment, or for each log of an experiment in time."""
        groups, logs = setup.groups, setup.groups.logs
        if setup.sensors is None:
            rows = cls(mesh.grid.matrix(logs.places if logs else setup.points))
            return rows.mixed(logs.pooling if logs else groups.matrix)
        return cls.of_named(mesh, setup.sensors).mixed(logs.pooling if logs else setup.sensor_shares)

    def mixed(self, matrix: Any) -> "Rows":
        values, *tests = (sparse.csr_array(matrix @ each) for each in (self.values, *self.tests))
        return Rows(values, tests, {name: matrix @ amounts for name, amounts in self.faces.items()})

    def _held(self, expansion: Expansion) -> sparse.csr_array:
        """Return the weights (row, node) with which the rows read the imbalance at the nodes of value faces."""
        shares = expansion.system.held
        pairs = ((amounts, shares[name]) for name, amounts in self.faces.items() if name in shares)
        products = (sparse.csr_array(amounts[:, None]) @ sparse.csr_array(own[None]) for amounts, own in pairs)
        return sum(products, sparse.csr_array(self.values.shape))

    def flux_weights(self, expansion: Expansion) -> list[sparse.csr_array]:
        """Return the `tests`, plus the weights of the flux that come from inflows through value faces."""
        held = self._held(expansion) if self.faces else None
        pairs = zip(self.tests, expansion.mesh.gradients if self.tests else [], strict=True)
        return [own if held is None else sparse.csr_array(own + held @ slopes.T) for own, slopes in pairs]

    def of_flux(self, solved: Solved, shift: complex) -> sparse.csr_array:
        """Return the matrix (row, node) from the solution at one shift to the rows' fluxes, without the loads."""
        expansion, operators, mesh = solved.expansion, solved.operators, solved.expansion.mesh
        tensors = as_tensors(operators.coefficient, mesh.dimension) * mesh.weights.reshape(-1, 1, 1)
        total: Any = self._held(expansion) @ expansion.system.matrix
        total = total + shift * (self._held(expansion) @ operators.mass) if shift else total
        for a, weights in enumerate(self.flux_weights(expansion)):
            for b, slopes in enumerate(mesh.gradients):
                total = total + weights @ sparse.diags_array(tensors[:, a, b]) @ slopes
        for name in self.faces.keys() & expansion.system.inflows.keys():
            losses = sparse.csr_array(expansion.system.inflows[name].matrix.sum(axis=0)[None])
            total = total - sparse.csr_array(self.faces[name][:, None]) @ losses
        return sparse.csr_array(total)

    def linear(self, solved: Solved, shift: complex) -> sparse.csr_array:
        """Return the derivative (row, node) of the readings with respect to the solution at one shift.

        In time it leaves out a factor on A, for which `Readout.around` accounts.
        """
        is_scaled = solved.expansion.factor and not solved.expansion.timeline
        values = self.values @ sparse.diags_array(solved.gains()[:, 0]) if is_scaled else self.values
        return sparse.csr_array(values + self.of_flux(solved, shift)) if self.tests else values

    def curves(self, solved: Solved) -> np.ndarray:
        """Return what each row reads of u - level, with the shape (row, time). A steady state has one time."""
        expansion = solved.expansion
        curves = solved.curves(self.values) if expansion.timeline else self.values @ solved.at()
        curves = expansion.factor.inverse(curves) if expansion.timeline and expansion.factor else curves
        return curves + self._flux_curves(solved) if self.tests else curves

    def read(self, solved: Solved, numbers: np.ndarray, times: np.ndarray | None) -> np.ndarray:
        """Return what the rows with these numbers read, each at its own time."""
        curves, timeline = self.curves(solved), solved.expansion.timeline
        if not timeline or times is None:
            return curves[numbers, 0]
        moments, weights = Grid((timeline.times,), 1).stencil(times[:, None])
        return np.sum(curves[numbers[:, None], moments] * weights, axis=1)

    def _flux_curves(self, solved: Solved) -> np.ndarray:
        expansion, held, terms = solved.expansion, self._held(solved.expansion), []
        loads = np.zeros((held.shape[0], len(expansion.systems)))
        for column, system in zip(loads.T, expansion.systems, strict=True):
            column -= held @ system.load
            for name in self.faces.keys() & system.inflows.keys():
                column += self.faces[name] * system.inflows[name].load.sum()
        stored = (held @ expansion.stored(solved.operators))[:, None]
        for shift, nodal in zip(expansion.shifts, solved.terms, strict=True):
            terms.append(self.of_flux(solved, shift) @ nodal + loads - shift * stored)
        return np.real(np.einsum("tzm,zrm->rt", expansion.weights, np.stack(terms)))


def _recovery(mesh: Elements, points: np.ndarray) -> sparse.csr_array:
    """Return weights (point, quadrature point) such that a field's weighted integral is its value at each point.

    The field is replaced by the linear function that fits it best in the point's cell. A flux is much smoother than
    grad u, so this is more accurate than A times the elements' own gradient.
    """
    stencil, count = mesh.grid.stencil(points)[0], mesh.weights.shape[1]
    incidence = mesh.grid.matrix_of(mesh.cell_nodes, np.ones(mesh.cell_nodes.shape))
    cells = sparse.csr_array(mesh.grid.matrix_of(stencil, np.ones(stencil.shape)) @ incidence.T).argmax(axis=1)
    near, weights = np.reshape(cells, (-1, 1)) * count + np.arange(count), mesh.weights[np.ravel(cells)]
    gaps = mesh.points[near] - points[:, None]
    design = np.concatenate([np.ones((*near.shape, 1)), gaps / np.abs(gaps).max(axis=1, keepdims=True)], axis=2)
    amounts = np.linalg.pinv(design * np.sqrt(weights)[:, :, None])[:, 0] / np.sqrt(weights)
    starts = count * np.arange(len(points) + 1)
    return sparse.csr_array((amounts.ravel(), near.ravel(), starts), (len(points), mesh.weights.size))


@dataclass(frozen=True, eq=False)
class Readout:
    """The map from a solution to the readings of the sensor groups.

    Group i reads row `numbers[i]` of `rows`, averaged over the times with row i of `timing`. `weights` (group, shift,
    system) are the expansion's weights, averaged in the same way. In a steady state `timing` is None.
    """

    rows: Rows
    numbers: np.ndarray
    weights: np.ndarray
    timing: Any = None

    @classmethod
    def of(cls, rows: Rows, expansion: Expansion, numbers: np.ndarray | None = None, timing: Any = None) -> "Readout":
        if numbers is None:
            count = rows.values.shape[0]
            return cls(rows, np.arange(count), expansion.weights[np.full(count, -1)])
        weights = timing @ expansion.weights.reshape(len(expansion.weights), -1)
        return cls(rows, numbers, weights.reshape(-1, *expansion.weights.shape[1:]), timing)

    def read(self, solved: Solved) -> np.ndarray:
        """Return what each sensor group reads of u - level."""
        if not (self.rows.tests or solved.expansion.factor):  # The mean over the times can then be taken first.
            return solved.read(self.rows.values, self.numbers, self.weights)
        curves = self.rows.curves(solved)[self.numbers]
        return curves[:, 0] if self.timing is None else self.timing.multiply(curves).sum(axis=1)

    def around(self, solved: Solved) -> "Readout":
        """Linearize the readout around a solution. This changes it only in time, and only if A has a factor."""
        if self.timing is None or not (factor := solved.expansion.factor):
            return self
        gains = 1 / factor(factor.level + factor.inverse(solved.curves(self.rows.values)))
        gains[self.rows.values.sum(axis=1) == 0] = 1  # A flux is linear in the potential.
        timing = sparse.csr_array(self.timing.multiply(gains[self.numbers]))
        return Readout.of(self.rows, solved.expansion, self.numbers, timing)

    def combine(self, terms: list[np.ndarray]) -> np.ndarray:
        """Sum the terms (row, column), one for each shift and system, into an array (sensor group, column)."""
        if len(terms) == 1:
            return terms[0]
        rows, weights = np.zeros((len(self.numbers), terms[0].shape[1])), self.weights.reshape(-1, len(terms))
        for number, own in enumerate(np.stack(terms, axis=1)):
            rows[self.numbers == number] = np.real(weights[self.numbers == number] @ own)
        return rows
