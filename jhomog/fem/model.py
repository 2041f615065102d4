"""The readings as a function of the coefficient, through the finite-element solver, with its Jacobian."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from jhomog.fem.linear import Operator, factorize
from jhomog.fem.mesh import Mesh
from jhomog.fem.system import System
from jhomog.problem.nuisance import layer_shapes
from jhomog.problem.parameters import ParameterLayout


class MeshModel:
    """The parts of a problem on a mesh that stay the same while the parameters of `layout` change."""

    def __init__(self, layout: ParameterLayout, mesh: Mesh) -> None:
        self.layout, self.mesh = layout, mesh
        setups = layout.problem.setups
        self.systems = [System.of(mesh, setup) for setup in setups]
        self.sensors = [sparse.csr_array(setup.stations.matrix @ mesh.grid.matrix(setup.points)) for setup in setups]
        self.targets = [setup.stations.mean(setup.targets) for setup in setups]
        self.to_quadrature = layout.grid.matrix(mesh.points)
        self.twins = [next(k for k, other in enumerate(self.systems) if other.same_operator(s)) for s in self.systems]
        layer = layer_shapes(layout.problem.domain.to_unit(mesh.grid.points))
        self.boundary_shapes = []
        for system, nuisance in zip(self.systems, layout.nuisances, strict=True):
            offset = np.zeros((mesh.grid.size, int(nuisance.has_offset)))
            shapes = np.hstack([system.unknown_shapes, offset, layer[:, nuisance.layer_nodes]])
            self.boundary_shapes.append(nuisance.variation * shapes * ~system.free[:, None])

    @functools.cached_property
    def gradients(self) -> list[sparse.csr_array]:
        return [self.mesh.grid.matrix(self.mesh.points, axis) for axis in range(self.mesh.dimension)]

    def solve(self, parameters: np.ndarray) -> "MeshState":
        """Solve every experiment. Those with the same kinds of face share one factorization."""
        layout, structure = self.layout, self.layout.problem.structure
        components = self.to_quadrature @ layout.components(parameters)
        stiffness = self.mesh.stiffness(structure.natural(structure.entries(components)))
        operators = {}
        for twin in set(self.twins):
            free = self.systems[twin].free
            rows = (stiffness + self.systems[twin].exchange)[free]
            operators[twin] = rows, factorize(rows[:, free])
        solutions = []
        for k, system in enumerate(self.systems):
            rows, inverse = operators[self.twins[k]]
            nodal = system.values + self.boundary_shapes[k] @ parameters[layout.slices[k]]
            nodal[system.free] = inverse(system.load[system.free] - rows @ nodal)
            solutions.append(nodal)
        return MeshState(self, parameters, components, [operators[twin] for twin in self.twins], solutions)


@dataclass(frozen=True, eq=False)
class MeshState:
    """The solutions for one set of parameters. Each is u less its system's level, at the nodes."""

    model: MeshModel
    parameters: np.ndarray
    components: np.ndarray
    operators: list[tuple[sparse.csr_array, Operator]]
    solutions: list[np.ndarray]

    def residuals(self, k: int) -> np.ndarray:
        """The stations' readings of experiment k less the model's."""
        model, layout = self.model, self.model.layout
        offset = layout.nuisances[k].offset(self.parameters[layout.slices[k]])
        targets = model.targets[k] - model.systems[k].level - offset
        return targets - model.sensors[k] @ self.solutions[k]

    def _forcing(self, k: int) -> sparse.csr_array:
        """d (load - matrix u) / d parameters on the free nodes, at fixed u: the coefficient's, then the nuisance's."""
        model, structure = self.model, self.model.layout.problem.structure
        slope = np.stack([gradient @ self.solutions[k] for gradient in model.gradients], axis=1)
        by_entry = np.einsum("eab,qb->qea", structure.layout, slope * model.mesh.weights.reshape(-1, 1))
        flux = np.einsum("qec,qea->caq", structure.entry_slopes(self.components), by_entry)
        columns = []
        for component in flux:
            divergence: Any = sum(
                sparse.diags_array(part) @ g for part, g in zip(component, model.gradients, strict=True)
            )
            columns.append(sparse.csr_array(divergence.T @ model.to_quadrature)[model.systems[k].free])
        columns.append(sparse.csr_array(self.operators[k][0] @ model.boundary_shapes[k]))
        return -sparse.hstack(columns, format="csr")

    def response(self, k: int, directions: np.ndarray) -> np.ndarray:
        """The change in u at the nodes for columns of changes in the parameters that experiment k depends on."""
        model = self.model
        change = model.boundary_shapes[k] @ directions[model.layout.field_size :]
        change[model.systems[k].free] = self.operators[k][1](self._forcing(k) @ directions)
        return change

    def _jacobian(self, k: int) -> np.ndarray:
        """d stations / d parameters."""
        rows = self.station_response(k, self._forcing(k))
        rows[:, self.model.layout.field_size :] += self.model.sensors[k] @ self.model.boundary_shapes[k]
        return rows

    def station_response(self, k: int, loads: sparse.csr_array) -> np.ndarray:
        """To each column of loads on the free nodes, by a solve for each station or column, whichever are fewer."""
        sensors, inverse = self.model.sensors[k][:, self.model.systems[k].free], self.operators[k][1]
        if sensors.shape[0] < loads.shape[1]:
            return (loads.T @ inverse(sensors.T.toarray())).T
        return sensors @ inverse(loads.toarray())

    def linearize(self) -> list[np.ndarray]:
        """Each experiment's [jacobian, residual], with a row for each station, in units of its variation."""
        layout, blocks = self.model.layout, []
        for k, nuisance in enumerate(layout.nuisances):
            offset = np.append(np.zeros(layout.field_size), nuisance.is_offset)
            blocks.append(
                np.column_stack(
                    [self._jacobian(k) / nuisance.variation + offset, self.residuals(k) / nuisance.variation]
                )
            )
        return blocks
