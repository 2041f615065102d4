"""The readings as a function of the coefficient, through the finite-element solver, with its Jacobian."""

import copy
import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jhomog.errors import ConvergenceError, InputError
from jhomog.fem.cut_cells import CutCells
from jhomog.fem.elements import Elements
from jhomog.fem.expansion import Expansion, Operators, Solved, solve_together
from jhomog.fem.inverses import inverter
from jhomog.fem.meshing import with_interfaces
from jhomog.fem.sensitivity import Perturbation, Readout, Sensitivity, at_stations
from jhomog.fem.system import contact_points, with_contacts
from jhomog.numerics.grid import History, NodalField
from jhomog.problem.nuisance import layer_shapes
from jhomog.problem.parameters import ParameterLayout
from jhomog.problem.problem import with_parameters
from jhomog.problem.setup import ExperimentSetup

_STEP = 1e-4
"""Of the differences by the unknown constants."""
_DENSITY = {False: 2.5, True: 1.5}
"""Of the shifts in time, by whether the model is rough."""


class Defect(NamedTuple):
    """What a mesh lacks of one experiment's readings: `values` at the parameters `at`, and its `slopes` by them."""

    values: np.ndarray
    slopes: np.ndarray
    at: np.ndarray

    def __call__(self, parameters: np.ndarray) -> np.ndarray:
        return self.values + self.slopes @ (parameters - self.at)


class MeshModel:
    """A problem on a mesh, for one set of `values` of its unknowns. It serves any A and any nuisance parameters.

    `unbroken` is the mesh before the interfaces of a 1D problem were added. A `rough` model is good to about 1%. One
    that is solved only `once` keeps no factorizations. `defects` are added to each experiment's predicted readings.
    """

    def __init__(
        self,
        layout: ParameterLayout,
        mesh: Elements,
        values: dict[str, float] | None = None,
        rough: bool = False,
        once: bool = False,
    ) -> None:
        self.layout, self.unbroken, self.rough, self.once = layout, mesh, rough, once
        self.defects = list[Defect]()
        self.values = layout.values(layout.start) if values is None else values
        self.problem = problem = with_parameters(layout.problem, self.values)
        self.mesh = mesh = with_interfaces(mesh, problem)
        self.grid = problem.zones if problem.zones and layout.grid is layout.problem.zones else layout.grid
        self._expanded = functools.lru_cache(4 * len(problem.setups))(self._expand)
        self.sensors = [_sensors(mesh, setup) for setup in layout.problem.setups]
        self.targets = [setup.stations.mean(setup.targets) for setup in layout.problem.setups]
        self.to_quadrature = self.grid.matrix(mesh.points)
        self.cut = CutCells.of(mesh, problem.zones.regions) if problem.zones else None
        self.conducts = ~np.isin(np.arange(mesh.weights.size), contact_points(mesh, problem.contacts))
        """The quadrature points at which A holds, and not a contact's resistance."""
        layer = layer_shapes(layout.problem.domain.to_unit(mesh.grid.points))
        self.boundary_shapes = []
        for expansion, nuisance in zip(self.expansions, layout.nuisances, strict=True):
            offset = np.zeros((mesh.grid.size, int(nuisance.has_offset)))
            shapes = np.hstack([expansion.system.unknown_shapes, offset, layer[:, nuisance.layer_nodes]])
            self.boundary_shapes.append(nuisance.variation * shapes * ~expansion.system.free[:, None])

    def _expand(self, k: int, *values: tuple[str, float]) -> tuple[Expansion, Readout]:
        """Of experiment k, for the values of the parameters that it uses."""
        setup = self.layout.problem.setups[k]
        timeline, logs = setup.timeline if setup.is_transient else None, setup.stations.logs
        moves = bool(timeline and len(timeline.jumps) > 1 and values)  # A jump may come to lie just before a reading.
        expansion = Expansion.of(
            self.mesh, setup.without_readings.with_parameters(dict(values)), timeline, _DENSITY[self.rough], early=moves
        )
        if not logs:
            count = len(setup.stations)
            return expansion, Readout(self.sensors[k], np.arange(count), expansion.weights[np.full(count, -1)])
        weights = logs.timing @ expansion.weights.reshape(len(expansion.weights), -1)
        return expansion, Readout(self.sensors[k], logs.numbers, weights.reshape(-1, *expansion.weights.shape[1:]))

    @functools.cached_property
    def _each(self) -> list[tuple[Expansion, Readout]]:
        used = [{name for each in setup.functions for name, _ in each.parameters} for setup in self.problem.setups]
        return [
            self._expanded(k, *(item for item in self.values.items() if item[0] in own)) for k, own in enumerate(used)
        ]

    @property
    def expansions(self) -> list[Expansion]:
        return [expansion for expansion, _ in self._each]

    @property
    def readouts(self) -> list[Readout]:
        return [readout for _, readout in self._each]

    def corrected(self, defects: list[Defect]) -> "MeshModel":
        other = copy.copy(self)
        other.defects = defects
        return other

    def _at(self, values: dict[str, float]) -> "MeshModel":
        if values == self.values:
            return self
        if self.problem.zones and self.problem.zones.movers:
            return MeshModel(self.layout, self.unbroken, values, self.rough, self.once).corrected(self.defects)
        other = copy.copy(self)
        other.values, other.problem = values, with_parameters(self.layout.problem, values)
        del other._each
        return other

    def coefficient(self, parameters: np.ndarray) -> np.ndarray:
        """A at the quadrature points. The parameters may be complex, for a derivative."""
        structure, nodal = self.problem.structure, self.layout.components(parameters)

        def medium(components: np.ndarray) -> np.ndarray:
            return structure.natural(structure.entries(components))

        sampled = medium(self.to_quadrature @ nodal)
        if self.cut is None:
            return sampled
        return self.cut.laminated(sampled, lambda points: medium(self.grid.interpolate(nodal, points)))

    def solve(self, parameters: np.ndarray, near: "MeshState | None" = None) -> "MeshState":
        """Solve every experiment. Those with the same kinds of face share their factorizations.

        A state that is `near`, with the same A, lends its own.
        """
        layout = self.layout
        model = self._at(layout.values(parameters))
        mesh, problem, near = model.mesh, model.problem, near if near and near.model.mesh is model.mesh else None
        if near and not problem.contacts:
            stiffness, coefficient = near.stiffness, None
        else:
            coefficient = with_contacts(mesh, model.coefficient(parameters), problem.contacts)
            stiffness = mesh.stiffness(coefficient)
        storage = problem.storage(mesh.points) if problem.storage and problem.is_transient else None
        mass = None if storage is None else mesh.mass(storage)
        systems, operators = [each.system for each in model.expansions], list[Operators]()
        for k, system in enumerate(systems):
            if (twin := next((index for index in range(k) if systems[index].same_operator(system)), None)) is None:
                lender = near.solved[k].operators if near else None
                invert = inverter(mesh, problem, system.free, self.once, coefficient)
                matrix = stiffness + system.exchange if system.exchange.nnz else stiffness
                operators.append(Operators(matrix, system.free, storage, mass, lender, invert, keep=not self.once))
            else:
                operators.append(operators[twin])
        boundaries = [
            shapes @ parameters[part] for shapes, part in zip(model.boundary_shapes, layout.slices, strict=True)
        ]
        solved = solve_together(model.expansions, operators, boundaries)
        return MeshState(model, parameters, stiffness, solved)

    def attempt(self, parameters: np.ndarray) -> "MeshState | None":
        """`solve`, or None where the parameters have gone so far that there is no solution."""
        try:
            with np.errstate(over="raise"):
                state = self.solve(parameters)
        except (ConvergenceError, InputError, FloatingPointError):
            return None
        return state if all(np.isfinite(each.terms).all() for each in state.solved) else None


def _sensors(mesh: Elements, setup: ExperimentSetup) -> sparse.csr_array:
    """The map from u at the nodes to each station, or in time to each log."""
    logs = setup.stations.logs
    pooling, points = (logs.pooling, logs.places) if logs else (setup.stations.matrix, setup.points)
    return sparse.csr_array(pooling @ mesh.grid.matrix(points))


@dataclass(frozen=True, eq=False)
class MeshState:
    """The solutions for one set of parameters."""

    model: MeshModel
    parameters: np.ndarray
    stiffness: sparse.csr_array
    solved: list[Solved]

    @functools.cached_property
    def components(self) -> np.ndarray:
        """Those of A at the quadrature points."""
        return self.model.to_quadrature @ self.model.layout.components(self.parameters)

    def on(self, mesh: Elements, once: bool = False) -> "MeshState":
        """The state for the same parameters on another mesh, without any correction."""
        return MeshModel(self.model.layout, mesh, self.model.values, once=once).solve(self.parameters)

    def without_layer(self) -> "MeshState":
        """With the stated boundary values. The factorizations stay."""
        model, layout = self.model, self.model.layout
        parameters = np.where(layout.in_layer, 0.0, self.parameters)
        solved = [
            each.expansion.solve(each.operators, shapes @ parameters[part])
            for each, shapes, part in zip(self.solved, model.boundary_shapes, layout.slices, strict=True)
        ]
        return replace(self, parameters=parameters, solved=solved)

    def field(self, k: int, level: float) -> NodalField | History:
        """u, to be kept. In time it is solved again: from earlier on, and for the jumps as they have been estimated."""
        setup, solved = self.model.problem.setups[k].without_readings, self.solved[k]
        if setup.is_transient:
            boundary = self.model.boundary_shapes[k] @ self.parameters[self.model.layout.slices[k]]
            solved = Expansion.of(self.model.mesh, setup, setup.timeline, _DENSITY[False]).solve(
                solved.operators, boundary
            )
        return solved.field(level)

    def at_stations(self, k: int) -> np.ndarray:
        """u less the level."""
        return self.solved[k].read(*self.model.readouts[k])

    def predicted(self, k: int) -> np.ndarray:
        """The same, corrected for the mesh's error if that is known."""
        return self.at_stations(k) + (self.model.defects[k](self.parameters) if self.model.defects else 0.0)

    def residuals(self, k: int) -> np.ndarray:
        """The stations' readings of experiment k less the model's."""
        model, layout = self.model, self.model.layout
        offset = layout.nuisances[k].offset(self.parameters[layout.slices[k]])
        return model.targets[k] - layout.problem.setups[k].level - offset - self.predicted(k)

    def perturbation(self, tensors: np.ndarray, spread: sparse.csr_array) -> Perturbation:
        """From tensors without the quadrature weights."""
        return Perturbation(tensors * (self.model.conducts * self.model.mesh.weights.ravel())[:, None, None], spread)

    @functools.cached_property
    def _by_field(self) -> Perturbation:
        model, structure = self.model, self.model.layout.problem.structure
        if model.cut:  # A cut brick mixes the zones, so each parameter changes A in a way of its own.
            steps = 1e-30j * np.eye(model.layout.field_size, model.layout.size)
            tensors = np.stack([model.coefficient(self.parameters + step).imag * 1e30 for step in steps])
            return self.perturbation(tensors, sparse.csr_array(np.ones((tensors.shape[1], 1))))
        tensors = np.einsum("qec,eab->cqab", structure.entry_slopes(self.components), structure.layout)
        return self.perturbation(tensors, self.model.to_quadrature)

    @functools.cached_property
    def _neighbours(self) -> list[tuple["MeshState", "MeshState"]]:
        """For each unknown constant, the states a step up and a step down, or up and here if the model is rough."""
        model, found = self.model, []
        for index in model.layout.constants.tolist():
            step = _STEP * np.eye(1, model.layout.size, index)[0]
            down = self if model.rough else model.solve(self.parameters - step / 2, self)
            found.append((model.solve(self.parameters + (step if model.rough else step / 2), self), down))
        return found

    def _by_constants(self, quantity: Callable[["MeshState"], np.ndarray], size: int) -> np.ndarray:
        slopes = [(quantity(up) - quantity(down)) / _STEP for up, down in self._neighbours]
        return np.reshape(slopes, (len(slopes), size)).T

    def _split(self, k: int, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The changes of A's components, of u on the value faces, and of the unknown constants."""
        shapes, size = self.model.boundary_shapes[k], self.model.layout.field_size
        field, own, constants = np.split(directions, [size, size + shapes.shape[1]])
        return field, sparse.csr_array(shapes) @ own, constants

    def response(self, k: int, directions: np.ndarray) -> np.ndarray:
        """The change in u at the nodes for columns of changes in the parameters that experiment k depends on.

        In time, each node has a row for each of the experiment's `band_times`.
        """
        mesh, setup = self.model.mesh, self.model.layout.problem.setups[k]
        rows = setup.timeline.band_rows if setup.is_transient else np.zeros(1, int)

        def nodal(state: MeshState) -> np.ndarray:
            moved, values = state.model.mesh, state.solved[k].at(rows)
            return np.ravel(values if moved is mesh else moved.grid.interpolate(values, mesh.grid.points))

        field, values, constants = self._split(k, directions)
        change = Sensitivity(self.solved[k], self._by_field).response(field, values, rows).reshape(-1, field.shape[1])
        return change + self._by_constants(nodal, len(change)) @ constants if len(constants) else change

    def flow_response(self, k: int, directions: np.ndarray) -> dict[str, np.ndarray]:
        """As `response`, for the flows."""
        field, values, constants = self._split(k, directions)
        found = Sensitivity(self.solved[k], self._by_field).flow_response(field, values)
        slopes = self._by_constants(lambda state: np.array(list(state.solved[k].flows().values())), len(found))
        return {name: found[name] + row for name, row in zip(found, slopes @ constants, strict=True)}

    def linearize(self) -> list[np.ndarray]:
        """Each experiment's [jacobian, residual], with a row for each station, in units of its variation."""
        model, blocks = self.model, []
        for k, rows in enumerate(at_stations(self.solved, model.readouts, self._by_field, model.boundary_shapes)):
            nuisance = model.layout.nuisances[k]
            rows[:, model.layout.field_size :] += nuisance.variation * nuisance.is_offset
            by_constants = self._by_constants(functools.partial(MeshState.at_stations, k=k), len(rows))
            jacobian = np.hstack([rows, by_constants])
            if model.defects:
                jacobian += model.defects[k].slopes[:, model.layout.columns(k)]
            blocks.append(np.column_stack([jacobian, self.residuals(k)]) / nuisance.variation)
        return blocks
