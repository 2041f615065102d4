"""Turn the posterior of an engine's parameters into the uncertainty that a fit stores."""

import functools
from dataclasses import replace

import numpy as np

from jhomog.fem.edges import axis_breaks
from jhomog.fitting.estimate import Estimate, Response
from jhomog.inference.bands import Z95, SolutionError, Uncertainty
from jhomog.numerics.arrays import Array, namespace, row_norms
from jhomog.problem.formula import Formula
from jhomog.problem.parameters import ParameterLayout
from jhomog.problem.zones import Zones
from jhomog.runtime.threads import in_threads


def uncertainty(estimate: Estimate, root: np.ndarray, narrowed: np.ndarray) -> Uncertainty:
    """Build the stored uncertainty from `root`, a square root of the covariance of the parameters' error."""
    layout, grid = estimate.layout, estimate.layout.grid
    field, spread = coefficient_error(layout, estimate.parameters, root)
    spread = np.maximum(spread, _interface_spread(estimate))
    if isinstance(grid, Zones) and grid.movers:
        grid, field, spread, narrowed = _with_strips(estimate, grid, root, field, spread, narrowed)

    # Unknown constants take new factorizations, which SciPy would never free if another thread made them.
    worthwhile = estimate.choice.prior.is_large and not layout.unknowns
    errors = in_threads(functools.partial(_solution_error, estimate, root), range(len(layout.nuisances)), worthwhile)
    unknowns = {
        each.key: (each.value(z), (each.unit or each.value(z)) * row)
        for each, z, row in zip(
            layout.unknowns, estimate.parameters[layout.constants], root[layout.constants], strict=True
        )
    }
    return Uncertainty(
        grid, field.astype(np.float32), spread, narrowed, estimate.response_grid, tuple(errors), unknowns
    )


def coefficient_error(layout: ParameterLayout, parameters: Array, root: Array) -> tuple[Array, Array]:
    """The `root` and the `spread` of an Uncertainty, from the root of the parameters' error."""
    xp, structure, components = namespace(root), layout.problem.structure, layout.components(parameters)
    field = root[: layout.field_size].reshape(structure.size, layout.grid.size, -1).swapaxes(0, 1)
    roots = xp.sqrt(structure.entries(components)[:, : structure.diagonals])
    units = xp.column_stack([roots**2, *(roots[:, i] * roots[:, j] for i, j in structure.pairs)])
    return field, row_norms((structure.entry_slopes(components) / units[:, :, None]) @ field)


def solution_change(layout: ParameterLayout, response: Response, k: int, changes: Array) -> Array:
    """Return the change of u0 in experiment k for columns of changes in the parameters, with no boundary layer."""
    nuisance, columns = layout.nuisances[k], layout.columns(k)
    change = response(k, changes[columns] * ~layout.in_layer[columns, None])
    if layout.problem.setups[k].has_free_level:
        return change + nuisance.variation * changes[layout.slices[k]][np.flatnonzero(nuisance.is_offset)]
    return change


def _solution_error(estimate: Estimate, root: np.ndarray, k: int) -> SolutionError:
    layout = estimate.layout
    setup, nuisance = layout.problem.setups[k], layout.nuisances[k]
    own = nuisance.variation * root[layout.slices[k]]

    def error(response: Response, z: np.ndarray | None) -> np.ndarray:
        return solution_change(layout, response, k, root if z is None else root @ z)

    rough = estimate.rough_response and functools.partial(error, estimate.rough_response)
    found = SolutionError.of(
        functools.partial(error, estimate.response), rough, own[: len(nuisance.values)], setup.band_times
    )
    own_error = estimate.discretization[k].spread if estimate.discretization else 0.0
    return replace(found, spread=np.hypot(found.spread, own_error * (found.spread > 0)))  # Stated values stay exact.


def _interface_spread(estimate: Estimate) -> np.ndarray:
    """Return a standard deviation for cells that hold an interface, such that their band reaches both layers."""
    components, prior = estimate.layout.components(estimate.parameters), estimate.choice.prior
    spread = np.zeros_like(components)
    for run in prior.interfaces:
        before, after = max(run[0] - 2, 0), min(run[-1] + 1, len(components) - 1)
        gaps = np.abs(components[before:after] - components[[before, after], 0])
        spread[before:after, 0] = np.where(gaps.min(axis=1) > 0.05 * gaps.sum(axis=1), gaps.max(axis=1) / Z95, 0)
    return spread


def _with_strips(
    estimate: Estimate, zones: Zones, root: np.ndarray, field: np.ndarray, spread: np.ndarray, narrowed: np.ndarray
) -> tuple[Zones, np.ndarray, np.ndarray, np.ndarray]:
    """Add a thin zone on either side of each estimated edge between zones, as wide as the edge's half band.

    A strip's band reaches the other zone. In predictions, a change of its A stands for a shift of the edge.
    """
    layout, domain = estimate.layout, estimate.layout.problem.domain

    def edges_at(parameters: np.ndarray) -> np.ndarray:
        return axis_breaks(zones.with_parameters(layout.values(parameters)).regions, domain, 0)

    edges = edges_at(estimate.parameters)
    moved = [edges_at(estimate.parameters + 1e-6 * np.eye(1, layout.size, k)[0]) for k in layout.constants.tolist()]
    shifts = np.transpose([(each - edges) / 1e-6 if len(each) == len(edges) else 0 * edges for each in moved])
    shifts = shifts @ root[layout.constants]
    room = np.diff(np.concatenate([domain.lower, edges, domain.upper])) / 2.001
    reach = np.maximum(Z95 * np.linalg.norm(shifts, axis=1), 1e-6 * domain.widths[0])
    before, after = edges - np.minimum(reach, room[:-1]), edges + np.minimum(reach, room[1:])
    ends = np.append(np.column_stack([before, edges, after]), domain.upper)
    middles = ((np.append(domain.lower, ends[:-1]) + ends) / 2)[:, None]
    numbers = zones.with_parameters(layout.values(estimate.parameters)).numbers(middles)
    field, spread, logs = field[numbers], spread[numbers], layout.components(estimate.parameters)[numbers, 0]
    for k, shift in enumerate(shifts):
        left, right = 3 * k + 1, 3 * k + 2
        resists = left if logs[left] < logs[right] else right  # The shift changes its resistance by the lesser factor.
        added = shift * (np.exp(-logs[left]) - np.exp(-logs[right]))
        field[resists, 0] -= added * np.exp(logs[resists]) / (ends[resists] - ends[resists - 1])
        spread[[left, right], 0] = spread[[left, right], 0].max() + abs(logs[left] - logs[right]) / Z95
    regions = (*(Formula.parse(f"x < {float(end)!r}", "x") for end in ends[:-1]), Formula.parse("1", "x"))
    strips = Zones(tuple(zones.names[k] for k in numbers), regions, middles, zones.values[numbers])
    return strips, field, spread, narrowed[numbers]
