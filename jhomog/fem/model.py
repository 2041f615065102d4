"""The readings as a function of the coefficient, through the finite-element solver, with its Jacobian."""

import copy
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jhomog.errors import ConvergenceError, InputError
from jhomog.fem.elements import Elements
from jhomog.fem.linear import Operator, factorize
from jhomog.fem.meshing import with_interfaces
from jhomog.fem.system import System, contact_points, with_contacts
from jhomog.problem.nuisance import layer_shapes
from jhomog.problem.parameters import ParameterLayout
from jhomog.problem.problem import with_parameters

_STEP = 1e-4
"""Of the central differences by the unknown constants."""


class MeshModel:
    """A problem on a mesh, for one set of `values` of its unknowns. It serves any A and any nuisance parameters.

    `unbroken` is the mesh before the interfaces of a 1D problem were added.
    """

    def __init__(self, layout: ParameterLayout, mesh: Elements, values: dict[str, float] | None = None) -> None:
        self.layout, self.unbroken = layout, mesh
        self.values = layout.values(layout.start) if values is None else values
        self.problem = problem = with_parameters(layout.problem, self.values)
        self.mesh = mesh = with_interfaces(mesh, problem)
        self.grid = problem.zones if problem.zones and layout.grid is layout.problem.zones else layout.grid
        self.systems = [System.of(mesh, setup) for setup in problem.setups]
        setups = layout.problem.setups
        self.sensors = [sparse.csr_array(setup.stations.matrix @ mesh.grid.matrix(setup.points)) for setup in setups]
        self.targets = [setup.stations.mean(setup.targets) for setup in setups]
        self.to_quadrature = self.grid.matrix(mesh.points)
        self.conducts = ~np.isin(np.arange(mesh.weights.size), contact_points(mesh, problem.contacts))
        """The quadrature points at which A holds, and not a contact's resistance."""
        layer = layer_shapes(layout.problem.domain.to_unit(mesh.grid.points))
        self.boundary_shapes = []
        for system, nuisance in zip(self.systems, layout.nuisances, strict=True):
            offset = np.zeros((mesh.grid.size, int(nuisance.has_offset)))
            shapes = np.hstack([system.unknown_shapes, offset, layer[:, nuisance.layer_nodes]])
            self.boundary_shapes.append(nuisance.variation * shapes * ~system.free[:, None])

    def _at(self, values: dict[str, float]) -> "MeshModel":
        if values == self.values:
            return self
        if self.problem.zones and self.problem.zones.movers:
            return MeshModel(self.layout, self.unbroken, values)
        other = copy.copy(self)
        other.values, other.problem = values, with_parameters(self.layout.problem, values)
        pairs = zip(self.problem.setups, other.problem.setups, self.systems, strict=True)
        other.systems = [
            own if new.functions == old.functions else System.of(self.mesh, new) for old, new, own in pairs
        ]
        return other

    def solve(self, parameters: np.ndarray) -> "MeshState":
        """Solve every experiment. Those with the same kinds of face share one factorization."""
        layout, structure = self.layout, self.layout.problem.structure
        model = self._at(layout.values(parameters))
        components = model.to_quadrature @ layout.components(parameters)
        coefficient = with_contacts(
            model.mesh, structure.natural(structure.entries(components)), model.problem.contacts
        )
        stiffness, operators, solutions = model.mesh.stiffness(coefficient), list[Factored](), []
        for k, system in enumerate(model.systems):
            twin = next(index for index, other in enumerate(model.systems) if other.same_operator(system))
            operators.append(operators[twin] if twin < k else Factored.of(stiffness + system.exchange, system.free))
            nodal = system.values + model.boundary_shapes[k] @ parameters[layout.slices[k]]
            nodal[system.free] = operators[k].inverse((system.load - operators[k].matrix @ nodal)[system.free])
            solutions.append(nodal)
        return MeshState(model, parameters, components, operators, solutions)

    def attempt(self, parameters: np.ndarray) -> "MeshState | None":
        """`solve`, or None where the parameters have gone so far that there is no solution."""
        try:
            with np.errstate(over="raise"):
                state = self.solve(parameters)
        except (ConvergenceError, InputError, FloatingPointError):
            return None
        return state if all(np.isfinite(each).all() for each in state.solutions) else None


class Factored(NamedTuple):
    """A matrix over all nodes, and its inverse on the free ones."""

    matrix: sparse.csr_array
    inverse: Operator

    @classmethod
    def of(cls, matrix: sparse.csr_array, free: np.ndarray) -> "Factored":
        return cls(matrix, factorize(matrix[free][:, free]))


@dataclass(frozen=True, eq=False)
class MeshState:
    """The solutions for one set of parameters. Each is u less its system's level, at the nodes."""

    model: MeshModel
    parameters: np.ndarray
    components: np.ndarray
    operators: list[Factored]
    solutions: list[np.ndarray]

    def residuals(self, k: int) -> np.ndarray:
        """The stations' readings of experiment k less the model's."""
        model, layout = self.model, self.model.layout
        offset = layout.nuisances[k].offset(self.parameters[layout.slices[k]])
        targets = model.targets[k] - model.systems[k].level - offset
        return targets - model.sensors[k] @ self.solutions[k]

    def slopes(self, k: int) -> np.ndarray:
        """grad u at the quadrature points where A holds, and zero at the others."""
        return np.stack(
            [self.model.conducts * (each @ self.solutions[k]) for each in self.model.mesh.gradients], axis=1
        )

    def _forcing(self, k: int) -> sparse.csr_array:
        """d (load - matrix u) / d parameters at fixed u: the coefficient's, then the nuisance's."""
        model, structure = self.model, self.model.layout.problem.structure
        by_entry = np.einsum("eab,qb->qea", structure.layout, self.slopes(k) * model.mesh.weights.reshape(-1, 1))
        flux = np.einsum("qec,qea->caq", structure.entry_slopes(self.components), by_entry)
        columns = []
        for component in flux:
            divergence: Any = sum(
                sparse.diags_array(part) @ g for part, g in zip(component, model.mesh.gradients, strict=True)
            )
            columns.append(sparse.csr_array(divergence.T @ model.to_quadrature))
        columns.append(sparse.csr_array(self.operators[k].matrix @ model.boundary_shapes[k]))
        return -sparse.hstack(columns, format="csr")

    @functools.cached_property
    def _neighbours(self) -> list[tuple["MeshState", "MeshState"]]:
        """For each unknown constant, the states a step up and a step down. A formula may use it in any way."""
        layout = self.model.layout
        steps = (_STEP * np.eye(1, layout.size, index)[0] for index in layout.constants.tolist())
        return [(self.model.solve(self.parameters + step), self.model.solve(self.parameters - step)) for step in steps]

    def _by_constants(self, quantity: Callable[["MeshState"], np.ndarray], size: int) -> np.ndarray:
        slopes = [(quantity(up) - quantity(down)) / (2 * _STEP) for up, down in self._neighbours]
        return np.reshape(slopes, (len(slopes), size)).T

    def _held_response(self, k: int, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With the unknown constants held: the changes of u at the nodes, and of `load - matrix u` at fixed free u."""
        model, forcing = self.model, self._forcing(k)
        own, free = directions[: forcing.shape[1]], model.systems[k].free
        change, loads = model.boundary_shapes[k] @ own[model.layout.field_size :], forcing @ own
        change[free] = self.operators[k].inverse(loads[free])
        return change, loads

    def response(self, k: int, directions: np.ndarray) -> np.ndarray:
        """The change in u at the nodes for columns of changes in the parameters that experiment k depends on."""
        mesh = self.model.mesh

        def nodal(state: MeshState) -> np.ndarray:
            moved = state.model.mesh
            return state.solutions[k] if moved is mesh else moved.grid.interpolate(state.solutions[k], mesh.grid.points)

        slopes = self._by_constants(nodal, mesh.grid.size)
        return self._held_response(k, directions)[0] + slopes @ directions[len(directions) - slopes.shape[1] :]

    def flows(self, k: int) -> dict[str, np.ndarray]:
        """The total inflow of each face and exchange."""
        system = self.model.systems[k]
        return system.flows(self.solutions[k], self.operators[k].matrix @ self.solutions[k] - system.load)

    def flow_response(self, k: int, directions: np.ndarray) -> dict[str, np.ndarray]:
        """As `response`, for the flows."""
        system, (change, loads) = self.model.systems[k], self._held_response(k, directions)
        found = system.flows(change, self.operators[k].matrix @ (change * system.free[:, None]) - loads, loads=False)
        slopes = self._by_constants(lambda state: np.array(list(state.flows(k).values())), len(found))
        further = slopes @ directions[len(directions) - slopes.shape[1] :]
        return {name: found[name] + row for name, row in zip(found, further, strict=True)}

    def station_response(self, k: int, loads: sparse.csr_array) -> np.ndarray:
        """To each column of loads, by a solve for each station or for each column, whichever are fewer."""
        free, inverse = self.model.systems[k].free, self.operators[k].inverse
        sensors, loads = self.model.sensors[k][:, free], loads[free]
        if sensors.shape[0] < loads.shape[1]:
            return (loads.T @ inverse(sensors.T.toarray())).T
        return sensors @ inverse(loads.toarray())

    def linearize(self) -> list[np.ndarray]:
        """Each experiment's [jacobian, residual], with a row for each station, in units of its variation."""
        model, blocks = self.model, []
        for k, nuisance in enumerate(model.layout.nuisances):
            rows = self.station_response(k, self._forcing(k))
            own = model.sensors[k] @ model.boundary_shapes[k] + nuisance.variation * nuisance.is_offset
            rows[:, model.layout.field_size :] += own
            by_constants = -self._by_constants(functools.partial(MeshState.residuals, k=k), len(rows))
            blocks.append(np.column_stack([rows, by_constants, self.residuals(k)]) / nuisance.variation)
        return blocks
