"""The finite-element equations of one experiment."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from jhomog.errors import InputError
from jhomog.fem.adaptive import adaptive_rule
from jhomog.fem.mesh import Mesh
from jhomog.problem.boundary import inflow_conditions, value_conditions
from jhomog.problem.experiment import ExperimentSetup
from jhomog.problem.functions import sample
from jhomog.problem.smoothness import is_smooth


@dataclass(frozen=True, eq=False)
class System:
    """All that does not depend on A: (stiffness + exchange) v = load on the free nodes, for v = u - level."""

    load: np.ndarray
    exchange: sparse.csr_array
    free: np.ndarray
    values: np.ndarray
    """v on the value faces, and zero elsewhere. An unknown value counts as `level`."""
    unknown_shapes: np.ndarray
    """(node, unknown value): the change in `values` for a unit change in each."""
    level: float

    @classmethod
    def of(cls, mesh: Mesh, setup: ExperimentSetup) -> "System":
        grid, level = mesh.grid, setup.level
        if setup.smooth_source:
            load = mesh.load(sample("the source", setup.source, mesh.points))
        else:
            points, weights = adaptive_rule(mesh, setup.source)
            amounts = weights * sample("the source", setup.source, points)
            load = np.zeros(grid.size)
            for start in range(0, len(points), 50_000):
                load += grid.matrix(points[start : start + 50_000]).T @ amounts[start : start + 50_000]
        load += grid.matrix(setup.well_points).T @ setup.well_rates
        exchange = sparse.csr_array((grid.size, grid.size))
        for condition in inflow_conditions(setup.faces):
            points, weights = mesh.face_rule(condition.face)
            for data in (condition.transfer, condition.data):
                if not is_smooth(data, setup.domain, condition.face):
                    points, weights = adaptive_rule(mesh, data, condition.face)
            inflow, transfer = condition.inflow_terms(points)
            trace = grid.matrix(points)
            load += trace.T @ (weights * (inflow - transfer * level))
            exchange += trace.T @ sparse.diags_array(weights * transfer) @ trace

        # Where value faces meet, a node takes their mean.
        values, count = np.zeros(grid.size), np.zeros(grid.size)
        shapes = np.zeros((grid.size, len(setup.unknown_values)))
        for condition in value_conditions(setup.faces):
            nodes = mesh.face_nodes(condition.face)
            count[nodes] += 1
            if condition.unknown:
                shapes[nodes, setup.unknown_values.index(condition.unknown)] += 1
            else:
                values[nodes] += sample("the boundary value", condition.data, grid.points[nodes]) - level
        free, share = count == 0, 1 / np.maximum(count, 1)
        if setup.floating:
            load = _balanced(load, mesh)
            free[0] = False
        return cls(load, exchange, free, values * share, shapes * share[:, None], level)

    def same_operator(self, other: "System") -> bool:
        """Whether one factorization serves both."""
        return np.array_equal(self.free, other.free) and (self.exchange != other.exchange).nnz == 0


def _balanced(load: np.ndarray, mesh: Mesh) -> np.ndarray:
    """With only flux faces, what flows in must flow out. Remove what quadrature leaves over."""
    if abs(load.sum()) > 1e-3 * np.abs(load).sum():
        raise InputError(
            f"every face has a flux, and the sources, wells and inflows add up to {load.sum():.4g}, not 0, "
            "so there is no steady state. Balance them, or give one face a value or a Robin condition."
        )
    return load - mesh.shares * load.sum()
