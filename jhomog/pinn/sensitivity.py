"""How the readings would change with the coefficient, from the residual linearized around the trained networks.

A change in A at the prior's nodes unbalances the equation, and N changes to restore the balance. Neither change is
confined to what the small networks can express, or the bands would be too: N's is any polynomial on the Gauss grid.
The algebra runs on NumPy arrays, or on JAX's under a trace.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jhomog.geometry.box import Box
from jhomog.numerics.arrays import Array, is_traced, namespace, scipy_for
from jhomog.numerics.control import with_row
from jhomog.numerics.grid import Grid, row_products
from jhomog.pinn.loss import imbalance
from jhomog.pinn.model import Model
from jhomog.pinn.quadrature import axis_interpolations, cell_edges, interpolation, slope_tests
from jhomog.pinn.sites import Jet, Site
from jhomog.pinn.state import TrainingState
from jhomog.pinn.training import Training
from jhomog.problem.grains import corrector_shape, grain_terms, tensor_changes
from jhomog.runtime.compiling import cpu_program
from jhomog.runtime.devices import cast, on_host, take

_RESPONSE_NODES = {1: 129, 2: 41, 3: 13}
"""The nodes along each axis at which the bands of u0 are kept, by the dimension."""


def response_grid(domain: Box) -> Grid:
    return Grid(domain.axes(_RESPONSE_NODES[domain.dimension]), 3)


def local_derivatives(
    model: Model, params: dict[str, Any], constants: dict[str, Any], sites: Site, sources: Array, stretch: Array
) -> tuple[Array, ...]:
    """What the linearization needs of the networks at each experiment's sites.

    Returns:
        The components of A, the slope of u, and the imbalance for N = 0. Then come the derivatives of the trained
        networks' imbalance by the nuisance parameters, and by the Taylor terms of the components and of N.
    """
    d, size = model.structure.dimension, model.structure.size
    trained = model.components(params["coefficient"], constants)

    def at_site(terms: tuple[Array, ...], nuisance: Array, solution: Any, site: Site, source: Array) -> Any:
        def free_part(x: jax.Array) -> jax.Array:
            return model.free_part(solution, constants)(x) + Jet(*terms[1:]).around(site.point)(x)

        def components(x: jax.Array) -> jax.Array:
            return trained(x) + terms[0][0] + (x - site.point) @ terms[0][1:]

        coefficient, mixed = model.from_components(components, stretch), site.mixed(nuisance)
        slope = jax.grad(mixed.constrained(free_part))(site.point)
        bare = imbalance(coefficient, lambda x: 0.0, source, mixed)
        return imbalance(coefficient, free_part, source, mixed), (trained(site.point), slope, bare)

    zeros = tuple(jnp.zeros(shape) for shape in ((1 + d, size), (), (d,), (d, d)))
    per_site = jax.vmap(jax.grad(at_site, (0, 1), has_aux=True), (None, None, None, 0, 0))
    (by_terms, by_nuisance), values = jax.vmap(per_site, (None, 0, 0, 0, 0))(
        zeros, params["nuisance"], params["solution"], sites, sources
    )
    return *values, by_nuisance, *by_terms


_traced_once = jax.jit(local_derivatives, static_argnums=0)


@functools.lru_cache(64)
def _program(model: Model) -> Callable[..., Any]:
    name = f"local_derivatives {model}" if model.is_own else None
    return cpu_program(functools.partial(local_derivatives, model), name, quick_compile=True)


class Sensitivity:
    """The linearization of one restart of a steady problem in a box.

    Attributes:
        rows: Each experiment's [jacobian, residual], over the parameters that it depends on.
        grid: The nodes at which `response` and `solution` give u.
    """

    def __init__(self, training: Training, state: TrainingState) -> None:
        self._training, self._scaled, self._count = training, training.scaled, training.grid_size
        quadrature, layout, domain = training.quadrature(), self._scaled.layout, self._scaled.domain
        self.grid = response_grid(domain)
        self._mixes = quadrature.reference.mixes(state.params["nuisance"], state.params.get("parameters"))
        self._rates = quadrature.reference.rates(state.params.get("parameters", np.zeros(0)))
        params = state.params | {"nuisance": self._mixes}
        arguments = params, state.constants, quadrature.sites, quadrature.sources, quadrature.stretch
        if is_traced(state):
            parts = _traced_once(training.model, *cast(arguments, self._mixes.dtype, jnp))
        else:
            with on_host():
                parts = jax.device_get(_program(training.model)(*arguments))
        self._xp, size = namespace(*parts), len(quadrature.points)
        self._components, self._slopes = parts[0][0, :size], parts[1][:, :size]

        points = domain.from_unit(quadrature.sites.point[0])
        slopes = [layout.grid.matrix(points, axis) * (width / 2) for axis, width in enumerate(domain.widths)]
        basis = np.stack([matrix.toarray() for matrix in (layout.grid.matrix(points), *slopes)], axis=1)
        self._factors, self._changes, self.rows = list[Any](), list[Array](), list[Array]()
        for k, targets in enumerate(training.station_targets(state.readings)):
            bare, by_nuisance, by_components, *by_free = take(parts[2:], k)
            by_nodes = (by_components.swapaxes(1, 2) @ basis).reshape(len(points), -1)
            self._balance(k, by_free, self._xp.column_stack([by_nodes, self._by_parameters(k, by_nuisance), bare]))
            stations = training.stations[k]
            read = stations.design[:, :size] @ self._changes[k]
            direct = self._xp.pad(self._by_parameters(k, stations.design[:, size:]), [(0, 0), (layout.field_size, 0)])
            # The readings are compared with the N that balances the equation exactly, so that the solution network's
            # remaining error does not pass for noise.
            residual = targets - stations.lifting - read[:, -1] - stations.design[:, size:] @ self._mixes[k]
            self.rows.append(self._xp.column_stack([read[:, :-1] + direct, residual]))

    def _by_parameters(self, k: int, by_mix: Array) -> Array:
        """Turn columns of derivatives by the entries of a mix into those by experiment k's parameters beyond A."""
        own, constants = by_mix[:, : self._scaled.layout.nuisances[k].size], by_mix[:, self._scaled.nuisance_size :]
        return namespace(by_mix, self._rates).hstack([own, constants * self._rates[None]])

    def _balance(self, k: int, by_free: list[Array], imbalances: Array) -> None:
        """Find the change of N on the grid that cancels each column of imbalances at the sites."""
        quadrature, linalg = self._training.quadrature(), scipy_for(self._xp).linalg
        tests, operator = take(quadrature.tests, k), 0.0
        for derivatives in by_free:
            for axes in np.ndindex(derivatives.shape[1:]):
                if is_traced(column := derivatives[(slice(None), *axes)]) or column.any():
                    first, *others = axis_interpolations(quadrature.sites.point[0], self._count, axes)
                    operator += row_products([column[:, None] * first, *others])
        operator, forcing = tests(operator), tests(imbalances)
        if self._scaled.problem.setups[k].floating:  # The equation leaves the mean of N free, so it is held at zero.
            operator, forcing = with_row(operator, 0, 1.0), with_row(forcing, 0, 0.0)
        self._factors.append(linalg.lu_factor(operator, check_finite=False))
        self._changes.append(-linalg.lu_solve(self._factors[k], forcing, check_finite=False))

    def _on_grid(self, k: int) -> tuple[np.ndarray, np.ndarray]:
        """The maps to u on the `grid`: from N on the Gauss grid, and from 1 followed by the mix."""
        unit_points = self._scaled.domain.to_unit(self.grid.points)
        with jax.core.eval_context():  # The boundary values do not depend on anything that is traced.
            sites = self._scaled.sensors(k, unit_points, offset=0.0)
        return sites.envelope.value[:, None] * interpolation(unit_points, self._count), sites.lifting.value

    def response(self, k: int, directions: Array) -> Array:
        """The change in u on the `grid`, for columns of changes in the parameters that experiment k depends on."""
        layout, (of_free, of_mix) = self._scaled.layout, self._on_grid(k)
        direct = self._by_parameters(k, of_mix[:, 1:]) @ directions[layout.field_size :]
        return layout.nuisances[k].variation * (of_free @ (self._changes[k][:, :-1] @ directions) + direct)

    def solution(self, k: int) -> Array:
        """The u on the `grid` that balances the equation of experiment k, less its level and without any offset."""
        of_free, of_mix = self._on_grid(k)
        scaled = of_free @ self._changes[k][:, -1] + of_mix[:, 0] + of_mix[:, 1:] @ self._mixes[k]
        return self._scaled.layout.nuisances[k].variation * scaled

    def grains(self, tau: Array) -> tuple[Array, Array]:
        """The `grain_terms`. Each Gauss point stands for one cell of the white noise.

        The noise has no slope, so it enters the weak form: a test function v sees a change F of the flux as -F.grad v.
        """
        scaled, quadrature, xp = self._scaled, self._training.quadrature(), self._xp
        domain, size = scaled.domain, len(quadrature.points)
        edges = [lower + (cell_edges(self._count) + 1) / 2 * (upper - lower) for lower, upper in domain.bounds]
        volumes = functools.reduce(np.kron, map(np.diff, edges)) * domain.measure(domain.from_unit(quadrature.points))
        changes = tensor_changes(scaled.problem.structure, self._components, tau > 0)
        changes *= np.outer(scaled.stretch, scaled.stretch)[None, None] / np.sqrt(volumes)[None, :, None, None]
        rows, shapes = [], []
        for k, setup in enumerate(scaled.problem.setups):
            readings = self._training.stations[k].design[:, :size]
            adjoint = scipy_for(xp).linalg.lu_solve(self._factors[k], readings.T, trans=1, check_finite=False)
            adjoint = with_row(adjoint, 0, 0.0) if setup.floating else adjoint
            seen = [tests.transposed(adjoint) for tests in slope_tests(scaled, k, self._count)]
            if quadrature.sites.drift is not None:
                seen[0] -= quadrature.sites.drift[k, :size, :1] * take(quadrature.tests, k).transposed(adjoint)
            fluxes = (changes @ self._slopes[k][None, :, :, None])[..., 0]
            by_cell = sum(each.T[:, None] * fluxes[None, :, :, axis] for axis, each in enumerate(seen))
            rows.append(xp.reshape(by_cell, (len(readings), -1)))
            slopes = interpolation(domain.to_unit(setup.stations.points), self._count) @ self._slopes[k]
            shapes.append(corrector_shape(slopes**2 @ (2 / domain.widths) ** 2))
        return grain_terms(scaled.layout, rows, shapes, edges, tau)
