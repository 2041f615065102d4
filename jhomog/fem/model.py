"""The readings as a function of the coefficient, through the finite-element solver, with its Jacobian."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from jhomog.fem.linear import Operator, factorize
from jhomog.fem.mesh import Mesh
from jhomog.fem.system import System
from jhomog.inference.linearization import Block, Linearization, compress
from jhomog.inference.space import Space
from jhomog.problem.nuisance import layer_shapes


class MeshModel:
    """The parts of a problem on a mesh that stay the same while the parameters of `space` change."""

    def __init__(self, space: Space, mesh: Mesh) -> None:
        self.space, self.mesh = space, mesh
        setups = space.problem.setups
        self.systems = [System.of(mesh, setup) for setup in setups]
        self.sensors = [mesh.grid.matrix(setup.points) for setup in setups]
        self.to_quadrature = space.grid.matrix(mesh.points)
        self.twins = [next(k for k, other in enumerate(self.systems) if other.same_operator(s)) for s in self.systems]
        layer = layer_shapes(space.problem.domain.to_unit(mesh.grid.points))
        self.boundary_shapes = []
        for system, nuisance in zip(self.systems, space.nuisances, strict=True):
            offset = np.zeros((mesh.grid.size, int(nuisance.has_offset)))
            shapes = np.hstack([system.unknown_shapes, offset, layer[:, nuisance.layer_nodes]])
            self.boundary_shapes.append(nuisance.variation * shapes * ~system.free[:, None])

    @functools.cached_property
    def gradients(self) -> list[sparse.csr_array]:
        return [self.mesh.grid.matrix(self.mesh.points, axis) for axis in range(self.mesh.dimension)]

    def solve(self, parameters: np.ndarray) -> "MeshState":
        """Solve every experiment. Those with the same kinds of face share one factorization."""
        space, structure = self.space, self.space.problem.structure
        components = self.to_quadrature @ space.components(parameters)
        stiffness = self.mesh.stiffness(structure.natural(structure.entries(components)))
        operators = {}
        for twin in set(self.twins):
            free = self.systems[twin].free
            rows = (stiffness + self.systems[twin].exchange)[free]
            operators[twin] = rows, factorize(rows[:, free])
        solutions = []
        for k, system in enumerate(self.systems):
            rows, inverse = operators[self.twins[k]]
            nodal = system.values + self.boundary_shapes[k] @ parameters[space.slices[k]]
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
        """The readings of experiment k less the model's."""
        model, space = self.model, self.model.space
        offset = space.nuisances[k].offset(self.parameters[space.slices[k]])
        targets = space.problem.setups[k].targets - model.systems[k].level - offset
        return targets - model.sensors[k] @ self.solutions[k]

    def _forcing(self, k: int) -> sparse.csr_array:
        """d (load - matrix u) / d parameters on the free nodes, at fixed u: the coefficient's, then the nuisance's."""
        model, structure = self.model, self.model.space.problem.structure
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
        change = model.boundary_shapes[k] @ directions[model.space.field_size :]
        change[model.systems[k].free] = self.operators[k][1](self._forcing(k) @ directions)
        return change

    def _jacobian_rows(self, k: int) -> Iterator[tuple[slice, np.ndarray]]:
        """d readings / d parameters, by one solve for each reading or for each parameter, whichever is fewer."""
        model, space = self.model, self.model.space
        sensors, width = model.sensors[k], space.field_size + space.nuisances[k].size
        if sensors.shape[0] < width:
            adjoints = self.operators[k][1](sensors[:, model.systems[k].free].T.toarray())
            rows = (self._forcing(k).T @ adjoints).T
            rows[:, space.field_size :] += sensors @ model.boundary_shapes[k]
            yield slice(None), rows
        else:
            nodal = self.response(k, np.eye(width))
            for start in range(0, sensors.shape[0], 10_000):
                yield slice(start, start + 10_000), sensors[start : start + 10_000] @ nodal

    def _block(self, k: int) -> Block:
        space = self.model.space
        setup, nuisance, residuals = space.problem.setups[k], space.nuisances[k], self.residuals(k)
        offset = np.append(np.zeros(space.field_size), nuisance.is_offset)
        rows = compress(
            setup.weights[part, None]
            * np.column_stack([rows / nuisance.variation + offset, residuals[part] / nuisance.variation])
            for part, rows in self._jacobian_rows(k)
        )
        return Block(rows[:, :-1], rows[:, -1])

    def linearize(self) -> Linearization:
        return Linearization(self.model.space, self.parameters, [self._block(k) for k in range(len(self.solutions))])
