"""Set a problem up for training: its units, its networks and its prior."""

import functools
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from jhomog.errors import InputError
from jhomog.fem.first_guess import first_guess
from jhomog.fem.grains import GrainProbe
from jhomog.fem.meshing import fitting_mesh
from jhomog.fem.model import MeshModel
from jhomog.geometry.box import Box
from jhomog.inference.prior import Prior
from jhomog.inference.ripple import without_ripples
from jhomog.numerics.arrays import Array, is_traced, namespace
from jhomog.numerics.grid import Grid
from jhomog.numerics.perceptron import from_params, pack
from jhomog.numerics.separable import axis_layers, most_features
from jhomog.pinn.architectures import Constant, Perceptron, Separable, UserModule
from jhomog.pinn.model import Model
from jhomog.pinn.scaled import ScaledProblem
from jhomog.pinn.sensitivity import Sensitivity
from jhomog.pinn.state import TrainingState
from jhomog.pinn.training import Training
from jhomog.problem.lifting import Lifting
from jhomog.problem.nonlinear import Nonlinear, with_slope
from jhomog.problem.parameters import FirstGuess, ParameterLayout
from jhomog.problem.plane import plane_of
from jhomog.problem.problem import Problem, with_setups
from jhomog.problem.smoothness import POLYNOMIAL_POINTS
from jhomog.problem.suitability import beyond_mesh, beyond_networks, require_mesh
from jhomog.results.fields import ConstrainedField, LinearField, NetworkField, SeparableField
from jhomog.runtime.compiling import host_device
from jhomog.runtime.devices import on_host, take
from jhomog.runtime.memory import require_memory
from jhomog.training.on_shapes import MeshSensitivity, cubature, probe_rule
from jhomog.training.recipe import Recipe

_SOLUTION_WIDTH = {1: 12, 2: 20, 3: 20}
"""The default width of a perceptron for u, by the dimension.

These are the smallest widths that follow smooth fields. Gauss-Newton's cost is the cube of the number of weights.
"""
_COEFFICIENT_WIDTH = {1: 16, 2: 32, 3: 32}
"""The default width of the network for A, by the number of coordinates that A varies with. It is small likewise."""
_PRIOR_NODES = {0: (1, 1), 1: (41, 41), 2: (21, 15), 3: (9, 6)}
"""The number of the prior's nodes along each coordinate that A varies with, by the number of those coordinates.

Each pair is for a scalar A and for a tensor. The cost of the evidence is the cube of the total number of nodes.
"""


@dataclass(frozen=True, eq=False)
class TrainingSetup:
    training: Training
    recipe: Recipe

    @classmethod
    def of(cls, problem: Problem, recipe: Recipe) -> "TrainingSetup":
        if reason := beyond_networks(problem):
            require_mesh(problem, f"Nor can the networks take this problem: {reason}. Drop one of the two.")
            raise InputError(f"{reason}. Use the method 'fem' or 'auto', and the recipe 'fast'.")
        host_device()  # If there is none, say so now and not after the training.
        d = plane_of(problem).dimension
        grid_size = max(4, round(recipe.gauss_points ** (1 / d))) if recipe.gauss_points else POLYNOMIAL_POINTS[d - 1]
        model = _model(problem, recipe, grid_size, recipe.suits_separable)
        require_memory(
            200.0 * len(problem.setups) * grid_size**d * (grid_size**d + model.solution_network.weight_count),
            "a fit with these networks and points",
            "Use fewer points or a smaller network.",
        )
        problem = without_ripples(problem) if recipe.ripples else problem
        guess = first_guess(problem)
        scaled = ScaledProblem(_layout(problem, guess), None if problem.domain.is_box else cubature(problem))
        return cls(Training(scaled, model, recipe.terms, grid_size, recipe.points, probe_rule(problem)), recipe)

    def with_readings(self, readings: tuple[np.ndarray, ...] | None) -> "TrainingSetup":
        """Return the setup for other readings at the same sensors, in the same units."""
        if readings is None:
            return self
        pairs = zip(self.problem.setups, readings, strict=True)
        problem = with_setups(self.problem, (setup.with_readings(column) for setup, column in pairs))
        return self._rescaled(_layout(problem, self.layout.guess), self.training.scaled.reference.constants)

    @functools.cached_property
    def sibling(self) -> "TrainingSetup":
        """The same setup with u's other default network, perceptron or separable, unless sizes are stated."""
        training, recipe = self.training, self.recipe
        if recipe.depth or recipe.width:
            return self
        separable = not isinstance(training.model.solution_network, Separable)
        return replace(
            self, training=replace(training, model=_model(self.problem, recipe, training.grid_size, separable))
        )

    def holds(self, state: TrainingState) -> bool:
        """Whether a state, or a batch of them, has the parameters of these networks and experiments."""
        rank = np.ndim(state.status)
        return bool(jax.tree.map(lambda leaf: np.shape(leaf)[rank:], state.params) == self._parameter_shapes)

    def around(self, state: TrainingState) -> "TrainingSetup":
        """Rebuild the sites at one restart's unknown constants, because a formula may be nonlinear in those."""
        return self._rescaled(self.layout, state.params["parameters"]) if self.layout.unknowns else self

    def _rescaled(self, layout: ParameterLayout, constants: np.ndarray) -> "TrainingSetup":
        scaled = ScaledProblem(layout, self.training.scaled.cubature, constants)
        return replace(self, training=replace(self.training, scaled=scaled))

    def sensitivity(self, state: TrainingState) -> Sensitivity | MeshSensitivity:
        """Linearize the readings around one restart. This setup must have come from `around` for the same restart."""
        if self.problem.domain.is_box and not self.problem.is_transient:
            return Sensitivity(self.training, state)
        model = self.mesh_around(state)
        probe = self._probe if model.layout is self.layout else GrainProbe(model.layout)
        return MeshSensitivity(model, probe, self.parameters(state))

    def mesh_around(self, state: TrainingState) -> MeshModel:
        """Return the problem on a mesh. Terms that a mesh cannot solve are linearized around one restart's u."""
        if not beyond_mesh(self.problem):
            return self._mesh_model
        setups = []
        for k, each in enumerate(self.problem.setups):
            network = self.network("solution", take(state.params["solution"], k), state.constants["solution"])
            solution = ConstrainedField(self.lifting(state, k), network, each.variation)
            setups.append(each.linearized(functools.partial(with_slope, solution, self.problem.domain.widths)))
        layout = ParameterLayout(with_setups(self.problem, setups), self.layout.grid, self.layout.guess)
        return MeshModel(layout, self._mesh_model.unbroken)

    @functools.cached_property
    def _mesh_model(self) -> MeshModel:
        return MeshModel(self.layout, fitting_mesh(self.problem))

    def lifting(self, state: TrainingState, k: int) -> Lifting:
        """The boundary values of experiment k, as one restart has estimated them."""
        setup, nuisance, rows = self.problem.setups[k], self.layout.nuisances[k], state.params["nuisance"]
        lifting, constants = self.training.scaled.liftings[k], state.params.get("parameters", np.zeros(0))
        if np.isfinite(rows).all() and np.all(np.abs(constants) < 500):
            lifting, values = self.training.scaled.lifting_at(k, constants), nuisance.boundary_values(rows[k])
            lifting = lifting.with_constants({c.face: values[c.unknown] for c in setup.faces if c.unknown})
        return replace(lifting, level=lifting.level + nuisance.offset(rows[k])) if setup.floating else lifting

    @property
    def layout(self) -> ParameterLayout:
        return self.training.scaled.layout

    @property
    def problem(self) -> Problem:
        return self.layout.problem

    @functools.cached_property
    def prior(self) -> Prior:
        return Prior(self.layout)

    @functools.cached_property
    def _probe(self) -> GrainProbe:
        return GrainProbe(self.layout)

    @functools.cached_property
    def _parameter_shapes(self) -> Any:
        return jax.tree.map(np.shape, jax.eval_shape(self.training.init, np.zeros(2, np.uint32)).params)

    def domain_of(self, role: str) -> Box:
        """Return the domain of a network's inputs. In time, the solution network's domain has the axis t as well."""
        return self.problem.domain if role == "coefficient" else self.training.scaled.domain

    def network(self, role: str, params: Any, constants: Any) -> Any:
        """The "coefficient" or the "solution" network as a NumPy function of the user's points (n, d)."""
        network, domain = self.training.model.network(role), self.domain_of(role)
        base = np.zeros(network.outputs)
        if isinstance(network, Constant):
            return NetworkField(domain, (), (0, network.outputs), self.recipe.activation, params["value"], base)
        if isinstance(network, Separable):
            return SeparableField(domain, axis_layers(network.width), params["Dense_0"]["kernel"])
        if isinstance(network, Perceptron):
            weights = pack(from_params(params))
            return NetworkField(domain, network.inputs, network.sizes, network.activation, weights, base)

        def evaluate(points: np.ndarray) -> np.ndarray:
            with on_host():
                return np.asarray(_over_points(network, params, constants, domain.to_unit(points)))

        return evaluate

    def components(self, network: Any) -> Any:
        """Turn the coefficient network, as a function of points, into the components of A in the user's units."""
        base = self.problem.structure.isotropic(self.layout.log_scale)
        if self.training.model.linear:
            return LinearField(network, base)
        return replace(network, base=base) if hasattr(network, "base") else lambda points: network(points) + base

    def components_at(self, state: TrainingState, points: np.ndarray) -> Array:
        """One restart's components of A, in the user's units. The state may be traced."""
        params = state.params["coefficient"]
        if not is_traced(state):
            return self.components(self.network("coefficient", params, state.constants["coefficient"]))(points)
        network: Any = jax.vmap(self.training.model.components(params, state.constants))
        base = self.problem.structure.isotropic(self.layout.log_scale)
        return base[None] + network(self.training.scaled.in_unit_box(points))

    def parameters(self, state: TrainingState) -> Array:
        """One restart's parameters, in the order of the layout."""
        nodal = self.components_at(state, self.layout.grid.points)
        own = [row[: each.size] for row, each in zip(state.params["nuisance"], self.layout.nuisances, strict=True)]
        return namespace(nodal).concatenate([nodal.T.ravel(), *own, state.params.get("parameters", np.zeros(0))])


@functools.partial(jax.jit, static_argnums=0)
def _over_points(network: UserModule, params: Any, constants: Any, points: jax.Array) -> jax.Array:
    return jax.vmap(lambda x: network.apply(params, constants, x))(points)


def _layout(problem: Problem, guess: FirstGuess) -> ParameterLayout:
    structure = problem.structure
    count = _PRIOR_NODES[len(structure.varying)][structure.size > 1]
    axes = [a if k in structure.varying else a[[count // 2]] for k, a in enumerate(problem.domain.axes(count))]
    return ParameterLayout(problem, Grid(tuple(axes), 3), guess)


def _model(problem: Problem, recipe: Recipe, grid_size: int, separable: bool) -> Model:
    structure, d = problem.structure, plane_of(problem).dimension
    linear = recipe.coefficient_form == "linear"
    if linear and structure.kind == "full":
        raise InputError("the coefficient form 'linear' is for a scalar or a diagonal A. Use 'exp' for a full tensor.")

    solution: Perceptron | Separable | UserModule
    if recipe.solution_network is not None:
        solution = UserModule(recipe.solution_network, "solution network", d, tuple(range(d)), 1)
    elif separable and problem.domain.is_box and not problem.is_transient:
        solution = Separable(d, most_features(grid_size))
    else:
        sizes = recipe.depth or 2, recipe.width or _SOLUTION_WIDTH[d]
        solution = Perceptron(tuple(range(d)), 1, *sizes, recipe.activation, reach=2.0 if recipe.scatter else 0.0)

    coefficient: Perceptron | Constant | UserModule
    if recipe.coefficient_network is not None:
        coefficient = UserModule(
            recipe.coefficient_network, "coefficient network", d, structure.varying, structure.size
        )
    elif structure.varying:
        sizes = recipe.coefficient_depth or 1, recipe.coefficient_width or _COEFFICIENT_WIDTH[len(structure.varying)]
        reach, last = 3.0 if recipe.scatter else 0.0, 0.01 if recipe.scatter or recipe.constant_start else 1.0
        coefficient = Perceptron(structure.varying, structure.size, sizes[0], sizes[1], recipe.activation, reach, last)
    else:
        coefficient = Constant(structure.size)
    user_terms = any(isinstance(term, Nonlinear) for setup in problem.setups for term in setup.terms)
    return Model(structure, coefficient, solution, linear, user_terms)
