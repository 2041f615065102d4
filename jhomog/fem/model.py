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
from jhomog.fem.readout import Readout, Rows
from jhomog.fem.sensitivity import Perturbation, Sensitivity, at_groups
from jhomog.fem.system import contact_points, with_contacts
from jhomog.numerics.grid import History, NodalField
from jhomog.problem.named_sensors import NamedSensors
from jhomog.problem.nuisance import layer_shapes
from jhomog.problem.parameters import ParameterLayout
from jhomog.problem.problem import with_parameters
from jhomog.problem.setup import ExperimentSetup

_STEP = 1e-4
"""The step of the finite differences by the unknown constants."""
_DENSITY = {False: 2.5, True: 1.5}
"""The number of Laplace shifts in a decade for a problem in time, by whether the model is rough."""
_FOR_FLUXES = 1.0
"""The further shifts in a decade for a flux sensor or a flow, which magnify the error of the expansion in time."""


class Defect(NamedTuple):
    """A correction of one experiment's predicted readings, by its `values` and `slopes` at the parameters `at`."""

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
        self._use(lambda _, setup: setup)
        self.sensors = [Rows.of(mesh, setup) for setup in layout.problem.setups]
        self.targets = [setup.groups.mean(setup.targets) for setup in layout.problem.setups]
        self.to_quadrature = self.grid.matrix(mesh.points)
        self.cut = CutCells.of(mesh, problem.zones.regions) if problem.zones else None
        self.conducts = ~np.isin(np.arange(mesh.weights.size), contact_points(mesh, problem.contacts))
        """The quadrature points at which A holds, and not a contact's resistance."""
        layer = layer_shapes(layout.problem.domain.to_unit(mesh.grid.points))
        self._shapes = []
        for expansion, nuisance in zip(self.expansions, layout.nuisances, strict=True):
            offset = np.zeros((mesh.grid.size, nuisance.free - len(nuisance.values)))
            shapes = np.hstack([expansion.system.unknown_shapes, offset, layer[:, nuisance.layer_nodes]])
            self._shapes.append(nuisance.variation * shapes * ~expansion.system.free[:, None])

    def _expand(self, k: int, *values: tuple[str, float]) -> tuple[Expansion, Readout]:
        """Build experiment k's expansion and readout, for the given values of the parameters that it uses."""
        setup = self.layout.problem.setups[k]
        timeline, logs = setup.timeline if setup.is_transient else None, setup.groups.logs
        moves = bool(timeline and len(timeline.jumps) > 1 and values)  # A jump may come to lie just before a reading.
        density = _DENSITY[self.rough] + _FOR_FLUXES * bool(self.sensors[k].tests or setup.has_flow)
        own = self._change(k, setup.without_readings.with_parameters(dict(values)))
        expansion = Expansion.of(self.mesh, own, timeline, density, early=moves)
        return expansion, Readout.of(self.sensors[k], expansion, *((logs.numbers, logs.timing) if logs else ()))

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

    def changed(self, change: Callable[[int, ExperimentSetup], ExperimentSetup]) -> "MeshModel":
        """The same mesh and sensors, with `change(k, experiment)` in place of each experiment's equation."""
        other = copy.copy(self)
        other._use(change)
        del other._each
        return other

    def _use(self, change: Callable[[int, ExperimentSetup], ExperimentSetup]) -> None:
        self._change, self._expanded = change, functools.lru_cache(4 * len(self.problem.setups))(self._expand)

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

    def boundary(self, k: int, parameters: np.ndarray) -> np.ndarray:
        """What the unknown values and the boundary layer of experiment k add on the value faces."""
        nuisance, own = self.layout.nuisances[k], parameters[self.layout.slices[k]].copy()
        if factor := self.expansions[k].factor:
            values = factor.level + nuisance.variation * own[: len(nuisance.values)]
            own *= factor(np.array(factor.level))
            own[: len(values)] = (factor.potential(values) - factor.level) / nuisance.variation
        return self._shapes[k] @ own

    def shapes(self, k: int, parameters: np.ndarray) -> np.ndarray:
        """The derivative (node, parameter) of `boundary` by that experiment's nuisance parameters."""
        nuisance, own = self.layout.nuisances[k], parameters[self.layout.slices[k]]
        if not (factor := self.expansions[k].factor):
            return self._shapes[k]
        return self._shapes[k] * factor(factor.level + nuisance.variation * own * ~nuisance.in_layer)

    def solve(self, parameters: np.ndarray, near: "MeshState | None" = None) -> "MeshState":
        """Solve every experiment. Those with the same kinds of face share their factorizations.

        `near` is a state with the same A, whose matrices and factorizations are reused where possible.
        """
        layout = self.layout
        model = self._at(layout.values(parameters))
        mesh, problem, near = model.mesh, model.problem, near if near and near.model.mesh is model.mesh else None
        if near and not problem.contacts:
            stiffness, coefficient = near.stiffness, near.solved[0].operators.coefficient
        else:
            coefficient = with_contacts(mesh, model.coefficient(parameters), problem.contacts)
            stiffness = mesh.stiffness(coefficient)
        storage = problem.storage(mesh.points) if problem.storage and problem.is_transient else None
        mass = None if storage is None else mesh.mass(storage)
        systems, operators = [each.system for each in model.expansions], list[Operators]()
        for k, system in enumerate(systems):
            if (twin := next((index for index in range(k) if systems[index].same_operator(system)), None)) is None:
                lender = near.solved[k].operators if near else None
                invert = inverter(mesh, problem, system, self.once, coefficient)
                operators.append(
                    Operators(system, coefficient, stiffness, storage, mass, lender, invert, not self.once)
                )
            else:
                operators.append(operators[twin])
        boundaries = [model.boundary(k, parameters) for k in range(len(systems))]
        solved = solve_together(model.expansions, operators, boundaries)
        return MeshState(model, parameters, stiffness, solved)

    def attempt(self, parameters: np.ndarray) -> "MeshState | None":
        """Call `solve`, and return None if the parameters are so extreme that it fails."""
        try:
            with np.errstate(over="raise"):
                state = self.solve(parameters)
        except (ConvergenceError, InputError, FloatingPointError):
            return None
        return state if all(np.isfinite(each.terms).all() for each in state.solved) else None


@dataclass(frozen=True, eq=False)
class MeshState:
    """The solutions for one set of parameters."""

    model: MeshModel
    parameters: np.ndarray
    stiffness: sparse.csr_array
    solved: list[Solved]

    @functools.cached_property
    def components(self) -> np.ndarray:
        """The components of A at the quadrature points."""
        return self.model.to_quadrature @ self.model.layout.components(self.parameters)

    def on(self, mesh: Elements, once: bool = False) -> "MeshState":
        """The state for the same parameters on another mesh, without any correction."""
        return MeshModel(self.model.layout, mesh, self.model.values, once=once).solve(self.parameters)

    def without_layer(self) -> "MeshState":
        """Solve again without the boundary layer, with the same factorizations."""
        model, layout = self.model, self.model.layout
        parameters = np.where(layout.in_layer, 0.0, self.parameters)
        solved = [
            each.expansion.solve(each.operators, model.boundary(k, parameters)) for k, each in enumerate(self.solved)
        ]
        return replace(self, parameters=parameters, solved=solved)

    def field(self, k: int, level: float) -> NodalField | History:
        """Return u for storing. In time it is solved again, to cover earlier times and the jumps as estimated."""
        setup, solved = self.model.problem.setups[k].without_readings, self.solved[k]
        if setup.is_transient:
            expansion = Expansion.of(
                self.model.mesh, setup, setup.timeline, _DENSITY[False] + _FOR_FLUXES * setup.has_flow
            )
            solved = expansion.solve(solved.operators, self.model.boundary(k, self.parameters))
        return solved.field(level)

    def at_groups(self, k: int) -> np.ndarray:
        """Return what the sensor groups of experiment k read of u minus its level."""
        return self.model.readouts[k].read(self.solved[k])

    def readings(self) -> np.ndarray:
        """Return `at_groups` for all the experiments, one after another."""
        return np.concatenate([self.at_groups(k) for k in range(len(self.solved))])

    def predicted(self, k: int) -> np.ndarray:
        """Return `at_groups`, corrected for the mesh's error if that is known."""
        return self.at_groups(k) + (self.model.defects[k](self.parameters) if self.model.defects else 0.0)

    def residuals(self, k: int) -> np.ndarray:
        """Return the readings of experiment k's sensor groups minus the model's."""
        model, layout = self.model, self.model.layout
        offsets = layout.nuisances[k].variation * layout.nuisances[k].offsets @ self.parameters[layout.slices[k]]
        return model.targets[k] - layout.problem.setups[k].level - offsets - self.predicted(k)

    def within_group(self, k: int) -> np.ndarray:
        """Return the model at each reading of a named sensor, minus its mean over that reading's sensor group."""
        setup = self.model.layout.problem.setups[k]
        assert setup.sensors is not None
        values = Rows.of_named(self.model.mesh, setup.sensors).read(self.solved[k], setup.sensors.numbers, setup.times)
        return values - setup.groups.mean(values)[setup.groups.index]

    def within_groups(self) -> dict[int, np.ndarray]:
        return {k: self.within_group(k) for k, setup in enumerate(self.model.layout.problem.setups) if setup.sensors}

    def perturbation(self, tensors: np.ndarray, spread: sparse.csr_array) -> Perturbation:
        """Build a Perturbation from tensors that do not yet include the quadrature weights."""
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
        """The two states of each unknown constant's finite difference, which is one-sided if the model is rough."""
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
        """Split directions into the changes of A's components, of u on the value faces, and of the constants."""
        shapes, size = self.model.shapes(k, self.parameters), self.model.layout.field_size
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
        """Return the change of each flow, for the same `directions` as in `response`."""
        field, values, constants = self._split(k, directions)
        found = Sensitivity(self.solved[k], self._by_field).flow_response(field, values)
        slopes = self._by_constants(lambda state: np.array(list(state.solved[k].flows().values())), len(found))
        return {name: found[name] + row for name, row in zip(found, slopes @ constants, strict=True)}

    def slopes_of(self, k: int, sensors: np.ndarray | NamedSensors) -> np.ndarray:
        """The Jacobian of other sensors in the steady experiment k, over the parameters that it depends on."""

        def readout(state: MeshState) -> Readout:
            return Readout.of(Rows.of_sensors(state.model.mesh, sensors), state.solved[k].expansion)

        (rows,) = at_groups([self.solved[k]], [readout(self)], self._by_field, [self.model.shapes(k, self.parameters)])
        return np.hstack([rows, self._by_constants(lambda state: readout(state).read(state.solved[k]), len(rows))])

    def linearize(self) -> list[np.ndarray]:
        """Return each experiment's [jacobian, residual], with a row for each sensor group, in variations."""
        model, blocks = self.model, []
        shapes = [model.shapes(k, self.parameters) for k in range(len(self.solved))]
        for k, rows in enumerate(at_groups(self.solved, model.readouts, self._by_field, shapes)):
            nuisance = model.layout.nuisances[k]
            rows[:, model.layout.field_size :] += nuisance.variation * nuisance.offsets
            by_constants = self._by_constants(functools.partial(MeshState.at_groups, k=k), len(rows))
            jacobian = np.hstack([rows, by_constants])
            if model.defects:
                jacobian += model.defects[k].slopes[:, model.layout.columns(k)]
            blocks.append(np.column_stack([jacobian, self.residuals(k)]) / nuisance.variation)
        return blocks
