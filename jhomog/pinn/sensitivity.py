"""How the readings would change with the coefficient, from the residual linearized around the trained networks.

A change in A at the prior's nodes leaves a residual, and N in u0 = g + l N changes to cancel it. The change of N may be
any polynomial on the Gauss grid, so that the bands are not confined to what the small networks can express.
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
from jhomog.pinn.probes import probed
from jhomog.pinn.quadrature import axis_interpolations, cell_edges, interpolation, slope_tests
from jhomog.pinn.sites import Jet, Site
from jhomog.pinn.state import TrainingState
from jhomog.pinn.training import Training
from jhomog.problem.grains import corrector_shape, grain_terms, in_even_cells, tensor_changes
from jhomog.runtime.compiling import cpu_program
from jhomog.runtime.devices import cast, on_host, take

_RESPONSE_NODES = {1: 129, 2: 41, 3: 13}
"""The nodes along each axis at which the bands of u0 are kept, by the dimension."""


def response_grid(domain: Box) -> Grid:
    return Grid(domain.axes(_RESPONSE_NODES[domain.dimension]), 3)


def local_derivatives(
    model: Model,
    quantity: Callable[..., Array],
    params: dict[str, Any],
    constants: dict[str, Any],
    sites: Site,
    sources: Array,
    stretch: Array,
) -> tuple[Array, ...]:
    """Evaluate what the linearization needs of the networks at each experiment's sites.

    Args:
        quantity: It is `imbalance` for the residual, or `probed` for named sensors, whose `sources` are their amounts.

    Returns:
        The components of A, the gradient of u, the factor m(u), and the quantity extrapolated linearly to N = 0. Then
            come the quantity's derivatives by the nuisance parameters, and by the Taylor terms of the components and of
            N.
    """
    d, size = model.structure.dimension, model.structure.size
    trained = model.components(params["coefficient"], constants)

    def at_site(terms: tuple[Array, ...], nuisance: Array, solution: Any, site: Site, source: Array) -> Any:
        def free_part(x: jax.Array) -> jax.Array:
            return model.free_part(solution, constants)(x) + Jet(*terms[1:]).around(site.point)(x)

        def components(x: jax.Array) -> jax.Array:
            return trained(x) + terms[0][0] + (x - site.point) @ terms[0][1:]

        coefficient, mixed = model.from_components(components, stretch), site.mixed(nuisance)
        u, slope = jax.value_and_grad(mixed.constrained(free_part))(site.point)

        def scaled_by(share: Array) -> Array:
            return quantity(coefficient, lambda x: share * free_part(x), source, mixed)

        if mixed.nonlinear is None:
            factor, bare = 1.0, quantity(coefficient, lambda x: 0.0, source, mixed)
        else:
            factor, bare = mixed.nonlinear.factor(u), jnp.subtract(*jax.jvp(scaled_by, (1.0,), (1.0,)))
        return quantity(coefficient, free_part, source, mixed), (trained(site.point), slope, factor, bare)

    zeros = tuple(jnp.zeros(shape) for shape in ((1 + d, size), (), (d,), (d, d)))
    per_site = jax.vmap(jax.grad(at_site, (0, 1), has_aux=True), (None, None, None, 0, 0))
    (by_terms, by_nuisance), values = jax.vmap(per_site, (None, 0, 0, 0, 0))(
        zeros, params["nuisance"], params["solution"], sites, sources
    )
    return *values, by_nuisance, *by_terms


_traced_once = jax.jit(local_derivatives, static_argnums=(0, 1))


@functools.lru_cache(64)
def _program(model: Model, quantity: Callable[..., Array]) -> Callable[..., Any]:
    name = f"local_derivatives {model} {quantity.__name__}" if model.is_own else None
    return cpu_program(functools.partial(local_derivatives, model, quantity), name, quick_compile=True)


class Sensitivity:
    """The linearization of one restart of a steady problem in a box.

    Attributes:
        rows: Each experiment's [jacobian, residual], over the parameters that it depends on.
        grid: The nodes at which `response` and `solution` give u.
    """

    def __init__(self, training: Training, state: TrainingState) -> None:
        self._training, self._scaled, self._count = training, training.scaled, training.grid_size
        quadrature, layout = training.quadrature(), self._scaled.layout
        self.grid = response_grid(self._scaled.domain)
        self._mixes = quadrature.reference.mixes(state.params["nuisance"], state.params.get("parameters"))
        self._rates = quadrature.reference.rates(state.params.get("parameters", np.zeros(0)))
        parts = self._derivatives(state, imbalance, quadrature.sites, quadrature.sources)
        self._xp, size = namespace(*parts), len(quadrature.points)
        self._components, self._slopes, self._conducts = parts[0][0, :size], parts[1][:, :size], parts[2][:, :size]
        probes = quadrature.probes
        at_probes = probes and self._derivatives(state, probed, probes.sites, probes.amounts)

        self._factors, self._changes, self._reads, self.rows = list[Any](), list[Array](), list[Array](), list[Array]()
        for k, targets in enumerate(training.group_targets(state.readings)):
            self._balance(k, *self._tangent(k, quadrature.sites, parts))
            if probes and at_probes and layout.problem.setups[k].sensors:
                sums, offsets = probes.sums[k, : len(targets)], probes.offsets[k, : len(targets)]
                by_free, direct = (sums @ each for each in self._tangent(k, probes.sites, at_probes))
                by_mix, fixed = np.pad(offsets, [(0, 0), (0, len(layout.unknowns))]), np.zeros(len(targets))
            else:
                groups, direct = training.groups[k], 0.0
                by_free, by_mix, fixed = groups.design[:, :size], groups.design[:, size:], groups.lifting
            # The readings are compared with the N that balances the equation exactly, so that the solution network's
            # remaining error does not pass for noise.
            read = by_free @ self._changes[k] + direct
            jacobian = read[:, :-1] + self._xp.pad(self._by_parameters(k, by_mix), [(0, 0), (layout.field_size, 0)])
            self.rows.append(self._xp.column_stack([jacobian, targets - fixed - read[:, -1] - by_mix @ self._mixes[k]]))
            self._reads.append(by_free)

    def _derivatives(self, state: TrainingState, quantity: Callable[..., Array], *at: Any) -> tuple[Array, ...]:
        model, params = self._training.model, state.params | {"nuisance": self._mixes}
        arguments = params, state.constants, *at, self._scaled.stretch
        if is_traced(state):
            return _traced_once(model, quantity, *cast(arguments, self._mixes.dtype, jnp))
        with on_host():
            return jax.device_get(_program(model, quantity)(*arguments))

    def _tangent(self, k: int, sites: Site, derivatives: tuple[Array, ...]) -> tuple[Array, Array]:
        """Linearize a quantity at experiment k's sites.

        The first matrix acts on N at the Gauss grid, and the second on the change of the parameters followed by a 1.
        """
        layout, domain, by_grid = self._scaled.layout, self._scaled.domain, 0.0
        bare, by_nuisance, by_components, *by_free = take(derivatives[3:], k)
        for own in by_free:
            for axes in np.ndindex(own.shape[1:]):
                if is_traced(column := own[(slice(None), *axes)]) or column.any() or not axes:
                    first, *others = axis_interpolations(sites.point[k], self._count, axes)
                    by_grid += row_products([column[:, None] * first, *others])
        points = domain.from_unit(sites.point[k])
        slopes = [layout.grid.matrix(points, axis) * (width / 2) for axis, width in enumerate(domain.widths)]
        basis = np.stack([matrix.toarray() for matrix in (layout.grid.matrix(points), *slopes)], axis=1)
        by_nodes = (by_components.swapaxes(1, 2) @ basis).reshape(len(points), -1)
        return by_grid, self._xp.column_stack([by_nodes, self._by_parameters(k, by_nuisance), bare])

    def _by_parameters(self, k: int, by_mix: Array) -> Array:
        """Turn derivatives by the entries of `mixes` into derivatives by experiment k's parameters other than A."""
        own, constants = by_mix[:, : self._scaled.layout.nuisances[k].size], by_mix[:, self._scaled.nuisance_size :]
        return namespace(by_mix, self._rates).hstack([own, constants * self._rates[None]])

    def _balance(self, k: int, operator: Array, imbalances: Array) -> None:
        """Find the change of N on the grid that cancels each column of imbalances at the sites."""
        tests, linalg = take(self._training.quadrature().tests, k), scipy_for(self._xp).linalg
        operator, forcing = tests(operator), tests(imbalances)
        if self._scaled.problem.setups[k].floating:  # The equation leaves the mean of N free, so it is held at zero.
            operator, forcing = with_row(operator, 0, 1.0), with_row(forcing, 0, 0.0)
        self._factors.append(linalg.lu_factor(operator, check_finite=False))
        self._changes.append(-linalg.lu_solve(self._factors[k], forcing, check_finite=False))

    def _on_grid(self, k: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the matrices that give u on the `grid`: from N on the Gauss grid, and from 1 followed by `mixes`."""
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
        """Return the `grain_terms`. Each Gauss point stands for a cell, and these are merged into even cells.

        White noise has no gradient, so it enters the weak form. A test function v sees a change F of the flux as -F .
        grad v.
        """
        scaled, quadrature, xp = self._scaled, self._training.quadrature(), self._xp
        domain, size = scaled.domain, len(quadrature.points)
        edges = [lower + (cell_edges(self._count) + 1) / 2 * (upper - lower) for lower, upper in domain.bounds]
        volumes = functools.reduce(np.kron, map(np.diff, edges)) * domain.measure(domain.from_unit(quadrature.points))
        changes = tensor_changes(scaled.problem.structure, self._components, tau > 0)
        changes *= np.outer(scaled.stretch, scaled.stretch)[None, None] / np.sqrt(volumes)[None, :, None, None]
        rows, shapes = [], []
        for k, setup in enumerate(scaled.problem.setups):
            # Each row takes a solve. If the readings outnumber the values of N, those values are solved for instead.
            by_values = len(self._reads[k]) > size and not setup.sensors
            readings = np.eye(size, dtype=changes.dtype) if by_values else self._reads[k]
            adjoint = scipy_for(xp).linalg.lu_solve(self._factors[k], readings.T, trans=1, check_finite=False)
            adjoint = with_row(adjoint, 0, 0.0) if setup.floating else adjoint
            seen = [tests.transposed(adjoint) for tests in slope_tests(scaled, k, self._count)]
            if quadrature.sites.drift is not None:
                seen[0] -= quadrature.sites.drift[k, :size, :1] * take(quadrature.tests, k).transposed(adjoint)
            if setup.sensors and (probes := quadrature.probes):  # A flux sensor also sees that change itself.
                sums, near = probes.sums[k, : len(readings)], interpolation(probes.sites.point[k], self._count)
                seen = [each + (sums * probes.amounts[k, :, 1 + axis] @ near).T for axis, each in enumerate(seen)]
            fluxes = (changes @ (self._conducts[k][:, None] * self._slopes[k])[None, :, :, None])[..., 0]
            by_cell = sum(each.T[:, None] * fluxes[None, :, :, axis] for axis, each in enumerate(seen))
            own, even = in_even_cells(xp.reshape(by_cell, (len(readings), -1)), edges)
            rows.append(self._reads[k] @ own if by_values else own)
            slopes = interpolation(domain.to_unit(setup.groups.points), self._count) @ self._slopes[k]
            shapes.append(corrector_shape(slopes**2 @ (2 / domain.widths) ** 2))
        return grain_terms(scaled.layout, rows, shapes, even, tau)
