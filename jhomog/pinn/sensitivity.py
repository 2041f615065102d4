"""How the readings would change with the coefficient, from the residual linearized around the trained networks.

A change in A at the prior's nodes unbalances the equation, and N changes to restore the balance. Neither change is
confined to what the small networks can express, or the bands would be too: N's is any polynomial on the grid.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jhomog.numerics.arrays import Array
from jhomog.numerics.grid import Grid
from jhomog.pinn.model import Model
from jhomog.pinn.quadrature import interpolation
from jhomog.pinn.sites import Jet, Site
from jhomog.pinn.state import TrainingState
from jhomog.pinn.training import Training
from jhomog.runtime.compiling import cpu_program
from jhomog.runtime.devices import on_host, take

_RESPONSE_NODES = {1: 129, 2: 41, 3: 13}
"""Along each axis, by the dimension: where the bands of u0 are kept."""


def local_derivatives(
    model: Model, params: dict[str, Any], constants: dict[str, Any], sites: Site, sources: Array, stretch: Array
) -> tuple[Array, ...]:
    """At each site: the imbalance for N = 0, and the trained one's derivatives by the Taylor terms of A and N."""
    d, size = model.structure.dimension, model.structure.size

    def imbalance(terms: tuple[Array, ...], nuisance: Array, solution: Any, site: Site, source: Array) -> Any:
        def components(x: jax.Array) -> jax.Array:
            trained = model.components(params["coefficient"], constants)(x)
            return trained + terms[0][0] + (x - site.point) @ terms[0][1:]

        def free_part(x: jax.Array) -> jax.Array:
            return model.free_part(solution, constants)(x) + Jet(*terms[1:]).around(site.point)(x)

        mixed = site.mixed(nuisance)
        bare = model.relative_imbalance(components, lambda x: 0.0, source, mixed, stretch)
        return model.relative_imbalance(components, free_part, source, mixed, stretch), bare

    zeros = tuple(jnp.zeros(shape) for shape in ((1 + d, size), (), (d,), (d, d)))
    per_site = jax.vmap(jax.value_and_grad(imbalance, (0, 1), has_aux=True), (None, None, None, 0, 0))
    (_, bare), (by_terms, by_nuisance) = jax.vmap(per_site, (None, 0, 0, 0, 0))(
        zeros, params["nuisance"], params["solution"], sites, sources
    )
    return bare, by_nuisance, *by_terms


@functools.lru_cache(64)
def _program(model: Model) -> Callable[..., Any]:
    name = f"local_derivatives {model}" if model.is_own else None
    return cpu_program(functools.partial(local_derivatives, model), name, quick_compile=True)


class Sensitivity:
    """The linearization of one restart. `rows` has each experiment's [jacobian, residual] over the layout."""

    def __init__(self, training: Training, state: TrainingState) -> None:
        model, quadrature, targets = training.model, training.quadrature(), training.station_targets()
        self.scaled = scaled = training.scaled
        layout, domain = scaled.layout, scaled.domain
        # The sites were built at this restart's constants, so those have no shift.
        params = state.params | {"nuisance": np.pad(state.params["nuisance"], [(0, 0), (0, len(layout.unknowns))])}
        self.grid = Grid(domain.axes(_RESPONSE_NODES[domain.dimension]), 3)
        with on_host():
            arguments = params, state.constants, quadrature.sites, quadrature.sources, quadrature.stretch
            parts = jax.device_get(_program(model)(*arguments))
        unit_points, size = quadrature.sites.point[0], len(quadrature.points)
        self.count = round(size ** (1 / domain.dimension))
        points = domain.from_unit(unit_points)
        slopes = [layout.grid.matrix(points, axis) * (width / 2) for axis, width in enumerate(domain.widths)]
        basis = np.stack([matrix.toarray() for matrix in (layout.grid.matrix(points), *slopes)], axis=1)
        self.responses, self.rows = [], []
        for k, (imbalance, by_nuisance, by_components, *by_free) in enumerate(zip(*parts, strict=True)):
            used, tests = self._used(k), take(quadrature.tests, k)
            by_nodes = (np.swapaxes(by_components, 1, 2) @ basis).reshape(len(points), -1)
            forcing = tests(np.column_stack([by_nodes, by_nuisance[:, used], imbalance]))
            operator = tests(self._operator(unit_points, by_free))
            if scaled.problem.setups[k].floating:  # The equation leaves the mean of N free: hold it.
                operator[0], forcing[0] = 1.0, 0.0
            change = -np.linalg.solve(operator, forcing)
            self.responses.append(change[:, :-1])
            readings = training.stations[k].design
            jacobian = readings[:, :size] @ change[:, :-1]
            jacobian[:, layout.field_size :] += readings[:, size + used]
            # The last column is the N that balances the equation exactly, so that the solution network's remaining
            # error does not pass for noise.
            balanced = np.concatenate([change[:, -1], params["nuisance"][k]])
            self.rows.append(
                np.column_stack([jacobian, targets[k] - training.stations[k].lifting - readings @ balanced])
            )

    def _used(self, k: int) -> np.ndarray:
        """The entries of experiment k's mix that it has parameters for."""
        layout = self.scaled.layout
        return np.append(
            np.arange(layout.nuisances[k].size), self.scaled.nuisance_size + np.arange(len(layout.unknowns))
        )

    def _operator(self, unit_points: np.ndarray, by_free: list[np.ndarray]) -> np.ndarray:
        """d imbalance at the sites / d N on the grid."""
        operator = np.zeros((len(unit_points), self.count ** unit_points.shape[1]))
        for derivatives in by_free:
            for axes in np.ndindex(derivatives.shape[1:]):
                if (column := derivatives[(slice(None), *axes)]).any():
                    operator += column[:, None] * interpolation(unit_points, self.count, axes)
        return operator

    def response(self, k: int, directions: np.ndarray) -> np.ndarray:
        """The change in u on the `grid`, for columns of changes in the parameters that experiment k depends on."""
        layout, unit_points = self.scaled.layout, self.scaled.domain.to_unit(self.grid.points)
        sites = self.scaled.sensors(k, unit_points, offset=0.0)
        free = interpolation(unit_points, self.count) @ (self.responses[k] @ directions)
        nuisance = layout.nuisances[k]
        shapes = sites.lifting.value[:, 1 + self._used(k)]
        return nuisance.variation * (sites.envelope.value[:, None] * free + shapes @ directions[layout.field_size :])
