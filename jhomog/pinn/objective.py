"""The least-squares objective of one restart: the rows of its misfit, residual and prior, and their Jacobian."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from jhomog.numerics.arrays import Array
from jhomog.pinn.architectures import Separable
from jhomog.pinn.model import Model
from jhomog.pinn.probes import probed
from jhomog.pinn.quadrature import Quadrature, Tests
from jhomog.pinn.sites import Site
from jhomog.pinn.state import TrainingState


class Objective(NamedTuple):
    """The least-squares problem: its points, the weights of its rows, and the centre of its prior.

    The three fields that end in `weight` have an entry for each experiment. The prior is centred on `shift` plus `keep`
    times the starting values. The `component` fields give that centre for A's components at the nodes, followed by the
    unknown constants, and the `nuisance` fields give it for the nuisance parameters.
    """

    quadrature: Quadrature
    misfit_weight: Array
    equation_weight: Array
    nuisance_weight: Array
    whitening: Array
    component_shift: Array
    component_keep: Array
    nuisance_shift: Array
    nuisance_keep: Array
    steps: Array
    tolerance: Array


class Weights(NamedTuple):
    """The trained parameters, flattened. `coefficient` ends with any unknown constants.

    The other two fields have a row for each experiment.
    """

    coefficient: Array
    solution: Array
    nuisance: Array


class Rows(NamedTuple):
    experiments: Array
    prior: Array


class Jacobian(NamedTuple):
    """The Jacobian of the rows, in blocks.

    Attributes:
        own: The derivatives of each experiment's rows by that experiment's own weights.
        gram: The Gram matrix of `own`.
        shared: The derivatives of each experiment's leading rows by the shared weights. Those of the rest are zero.
        prior: The derivatives of the prior's rows by the shared weights.
    """

    own: Array
    gram: Array
    shared: Array
    prior: Array


class LeastSquares:
    """The rows of one restart, as a function of its flat weights."""

    def __init__(self, model: Model, objective: Objective, state: TrainingState) -> None:
        self.model, self.objective, self.constants = model, objective, state.constants
        params = state.params
        coefficient, self._shared = ravel_pytree((params["coefficient"], params.get("parameters")))
        self._solution = ravel_pytree(jax.tree.map(lambda leaf: leaf[0], params["solution"]))[1]
        solution = jax.vmap(lambda tree: ravel_pytree(tree)[0])(params["solution"])
        self.is_linear = isinstance(model.solution_network, Separable)
        self._fixed_misfit = self._misfit(None) if self.is_linear else None
        self.start = Weights(coefficient, solution, params["nuisance"])
        self._imbalance = jax.jit(self._site_imbalance)  # Traced once for its three uses.
        nodal = self._seen_by_prior(coefficient, self._nodal(coefficient))
        self._component_target = objective.component_shift + objective.component_keep * nodal
        self._nuisance_target = objective.nuisance_shift + objective.nuisance_keep * params["nuisance"]

    def params(self, weights: Weights) -> dict[str, Any]:
        (coefficient, constants), solution = (
            self._shared(weights.coefficient),
            jax.vmap(self._solution)(weights.solution),
        )
        params = {"coefficient": coefficient, "solution": solution, "nuisance": weights.nuisance}
        return params if constants is None else params | {"parameters": constants}

    def _mixes(self, coefficient: Array, nuisance: Array) -> Array:
        return self.objective.quadrature.reference.mixes(nuisance, self._shared(coefficient)[1])

    def _seen_by_prior(self, coefficient: Array, nodal: Array) -> Array:
        return ravel_pytree((nodal.T, self._shared(coefficient)[1]))[0]

    def _components(self, coefficient: Array, x: jax.Array) -> jax.Array:
        return self.model.components(self._shared(coefficient)[0], self.constants)(x)

    def _free_part(self, solution: Array, x: jax.Array) -> jax.Array:
        return self.model.free_part(self._solution(solution), self.constants)(x)

    def _nodal(self, coefficient: Array) -> jax.Array:
        return jax.vmap(self._components, (None, 0))(coefficient, self.objective.quadrature.nodes)

    def _site_imbalance(self, coefficient: Array, solution: Array, nuisance: Array, site: Site, source: Array) -> Array:
        networks = functools.partial(self._components, coefficient), functools.partial(self._free_part, solution)
        site = site.mixed(self._mixes(coefficient, nuisance))
        return self.model.relative_imbalance(*networks, source, site, self.objective.quadrature.stretch)

    def _site_reading(self, coefficient: Array, solution: Array, nuisance: Array, site: Site, amounts: Array) -> Array:
        components = functools.partial(self._components, coefficient)
        free_part = functools.partial(self._free_part, solution)
        site = site.mixed(self._mixes(coefficient, nuisance))
        return probed(
            self.model.from_components(components, self.objective.quadrature.stretch), free_part, amounts, site
        )

    def _over_sites(self, function: Callable[..., Array], weights: Weights, of: Any = None) -> Any:
        """Evaluate a function at the equation's sites, or at the named sensors' sites if `of` is their Probes."""
        each = jax.vmap(jax.vmap(function, (None, None, None, 0, 0)), (None, 0, 0, 0, 0))
        return each(*weights, *(of or self.objective.quadrature)[:2])

    def _probe_rows(self, weights: Weights) -> list[Array]:
        if (probes := self.objective.quadrature.probes) is None:
            return []
        misfits = probes.misfits(self._over_sites(self._site_reading, weights, probes), weights.nuisance)
        return [self.objective.misfit_weight[:, None] * misfits]

    def _with_probes(self, tested: Array, weights: Weights) -> Array:
        """Append the named sensors' rows to `tested`, which is the Jacobian of the equation's rows by all weights."""
        if (probes := self.objective.quadrature.probes) is None:
            return tested
        slopes = self._over_sites(jax.grad(self._site_reading, (0, 1, 2)), weights, probes)
        by_coefficient, by_solution, by_nuisance = (probes.sums @ each for each in slopes)
        rows = jnp.concatenate([by_coefficient, by_solution, by_nuisance + probes.offsets], axis=2)
        return jnp.concatenate([tested, (self.objective.misfit_weight[:, None] * probes.weights)[..., None] * rows], 1)

    def _over_grid(self, function: Callable[..., Array], weights: Weights) -> Any:
        return jax.vmap(jax.vmap(function, (None, 0)), (0, None))(weights.solution, self.objective.quadrature.points)

    def _tested(self, at_sites: Array) -> Array:
        def one(tests: Tests, weight: Array, values: Array) -> Array:
            return tests._replace(gains=weight * tests.gains)(values)

        return jax.vmap(one)(self.objective.quadrature.tests, self.objective.equation_weight, at_sites)

    def _assemble(self, weights: Weights, imbalance: Array, free: Array, nodal: Array) -> Rows:
        objective, quadrature = self.objective, self.objective.quadrature
        unknowns = jnp.concatenate(
            [free, self._mixes(weights.coefficient, weights.nuisance), jnp.ones_like(free[:, :1])], axis=1
        )
        blocks = [
            self._tested(imbalance),
            *self._probe_rows(weights),
            objective.nuisance_weight * (weights.nuisance - self._nuisance_target),
            objective.misfit_weight[:, None] * jnp.einsum("erp,ep->er", quadrature.readings, unknowns),
        ]
        prior = objective.whitening @ (self._seen_by_prior(weights.coefficient, nodal) - self._component_target)
        return Rows(jnp.concatenate(blocks, axis=1), prior)

    def rows(self, weights: Weights) -> Rows:
        free = weights.solution if self.is_linear else self._over_grid(self._free_part, weights)
        return self._assemble(
            weights, self._over_sites(self._imbalance, weights), free, self._nodal(weights.coefficient)
        )

    def _misfit(self, by_solution: Array | None) -> tuple[Array, Array]:
        """Return the Jacobian of the misfit's rows by each experiment's own weights, and its Gram matrix.

        `by_solution` is the Jacobian of N on the grid. A separable network needs none, so its result never changes.
        """
        objective = self.objective
        own = objective.quadrature.readings[:, :, : -1 - len(objective.quadrature.reference.constants)]

        def of_readings() -> tuple[Array, Array]:
            rows = objective.misfit_weight[:, None, None] * own
            if by_solution is not None:
                count = by_solution.shape[1]
                rows = jnp.concatenate([rows[:, :, :count] @ by_solution, rows[:, :, count:]], axis=2)
            return rows, _gram(rows)

        def nothing() -> tuple[Array, Array]:
            return jax.tree.map(jnp.zeros_like, jax.eval_shape(of_readings))

        # A forward solve gives the readings no weight, and skipping them saves half of the work.
        return jax.lax.cond(objective.misfit_weight.any(), of_readings, nothing)

    def linearize(self, weights: Weights) -> tuple[Rows, Jacobian]:
        objective, quadrature = self.objective, self.objective.quadrature
        imbalance, (by_coefficient, *by_own) = self._over_sites(jax.value_and_grad(self._imbalance, (0, 1, 2)), weights)
        if self._fixed_misfit:
            free, (misfit, gram) = weights.solution, self._fixed_misfit
        else:
            free, by_solution = self._over_grid(jax.value_and_grad(self._free_part), weights)
            misfit, gram = self._misfit(by_solution)
        per_node = jax.jacrev(lambda *arguments: (self._components(*arguments),) * 2, has_aux=True)
        by_node, nodal = jax.vmap(per_node, (None, 0))(weights.coefficient, quadrature.nodes)

        split, count, size = by_coefficient.shape[2], free.shape[1], weights.nuisance.shape[1]
        tested = self._with_probes(self._tested(jnp.concatenate([by_coefficient, *by_own], axis=2)), weights)
        pull = objective.nuisance_weight[:, :, None] * jnp.eye(size, dtype=free.dtype)[None]
        own = jnp.concatenate([tested[:, :, split:], jnp.pad(pull, [(0, 0), (0, 0), (by_own[0].shape[2], 0)])], 1)
        shared, prior = tested[:, :, :split], jnp.swapaxes(by_node, 0, 1).reshape(-1, split)
        if constants := len(quadrature.reference.constants):  # These change the readings through the boundary values.
            slopes = jax.jacfwd(self._mixes)(weights.coefficient, weights.nuisance[0])[size:]
            read = objective.misfit_weight[:, None, None] * (quadrature.readings[:, :, count + size : -1] @ slopes)
            shared = jnp.concatenate([shared, jnp.pad(read, [(0, 0), (size, 0), (0, 0)])], axis=1)
            prior = jnp.vstack([prior, jnp.eye(constants, split, split - constants, dtype=prior.dtype)])
        jacobian = Jacobian(
            jnp.concatenate([own, misfit], axis=1), _gram(own) + gram, shared, objective.whitening @ prior
        )
        return self._assemble(weights, imbalance, free, nodal), jacobian


def _gram(rows: Array) -> Array:
    return jnp.einsum("erp,erq->epq", rows, rows)
