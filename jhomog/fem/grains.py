"""How u would respond to grains.

To first order, random grains act on u as white noise in log A. So the covariance that they give the readings is
tau^2 J J' / v, where J is the Jacobian by log A in cells of volume v.
"""

import numpy as np
from scipy import sparse

from jhomog.fem.grading import around_wells, focused_axes, well_clearances
from jhomog.fem.mesh import Mesh
from jhomog.fem.model import MeshModel, MeshState
from jhomog.problem.parameters import ParameterLayout

CELLS = {1: 96, 2: 20, 3: 9}
"""Along each axis, by the dimension. What a cell hides is local to a sensor, and counts as its corrector."""
_WELL_CELLS = {1: 0, 2: 24, 3: 4}
_MOST_MODES = 300


class GrainProbe:
    """Linear elements, each of which is one cell of the white noise."""

    def __init__(self, layout: ParameterLayout) -> None:
        problem, d = layout.problem, layout.problem.domain.dimension
        count = CELLS[d]
        edges = around_wells(
            focused_axes(problem, count), problem.domain, *well_clearances(problem), count + _WELL_CELLS[d]
        )
        self.model = MeshModel(layout, Mesh(edges, 1))
        grid = self.model.mesh.grid
        self._slopes = [[grid.matrix(each.stations.points, axis) for axis in range(d)] for each in problem.setups]

    def at_stations(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(B, g) for all stations, in variations: the covariance for tau = 1 is B B', and g is `_slope_squares`."""
        state, rows, squares = self.model.solve(parameters), [], []
        for k, setup in enumerate(self.model.layout.problem.setups):
            rows.append(state.station_response(k, _forcing(state, k)) / setup.variation)
            squares.append(_slope_squares(self._slopes[k], state.solutions[k]) / setup.variation**2)
        return _leading(np.vstack(rows)), np.concatenate(squares)


def specimen_variance(state: MeshState, tau: float, corrector: float) -> np.ndarray:
    """At the nodes: how far u of the first experiment lies from u0 in a specimen with such grains."""
    mesh, system = state.model.mesh, state.model.systems[0]
    slopes = [mesh.grid.matrix(mesh.grid.points, axis) for axis in range(mesh.dimension)]
    variance = corrector**2 * _slope_squares(slopes, state.solutions[0])
    forcing = sparse.csc_array(_forcing(state, 0))
    for start in range(0, forcing.shape[1] if tau else 0, 500):
        part = forcing[:, start : start + 500].toarray()
        change = np.zeros((mesh.grid.size, part.shape[1]))
        change[system.free] = state.operators[0][1](part)
        if state.model.layout.problem.setups[0].floating:
            change -= mesh.mean(change)
        variance = variance + tau**2 * np.sum(change**2, axis=1)
    return variance


def _slope_squares(derivatives: list[sparse.csr_array], solution: np.ndarray) -> np.ndarray:
    """|grad u|^2, plus half of its median: grains around a flat spot, and terms of second order, still move u there."""
    squares = np.sum([(each @ solution) ** 2 for each in derivatives], axis=0)
    return squares + np.median(squares) / 2


def _forcing(state: MeshState, k: int) -> sparse.csr_array:
    """The load on the free nodes from a unit of white noise in each cell."""
    model, structure = state.model, state.model.layout.problem.structure
    weights = model.mesh.weights
    slope = np.stack([gradient @ state.solutions[k] for gradient in model.gradients], axis=1)
    flux = np.einsum("qab,qb->aq", structure.tensor(state.components), slope)
    amounts = flux * (weights / np.sqrt(weights.sum(axis=1, keepdims=True))).ravel()
    starts = np.arange(len(weights) + 1) * weights.shape[1]
    by_cell = (sparse.csr_array((each, np.arange(weights.size), starts)) for each in amounts)
    parts = [cells @ gradient for cells, gradient in zip(by_cell, model.gradients, strict=True)]
    return -sparse.csr_array(sum(parts[1:], parts[0]).T)[model.systems[k].free]


def _leading(rows: np.ndarray) -> np.ndarray:
    """Few columns with nearly the same B B'."""
    if rows.shape[1] <= _MOST_MODES:
        return rows
    if len(rows) > rows.shape[1]:
        return rows @ np.linalg.eigh(rows.T @ rows)[1][:, -_MOST_MODES:]
    variances, vectors = np.linalg.eigh(rows @ rows.T)
    return (vectors * np.sqrt(np.maximum(variances, 0)))[:, -_MOST_MODES:]
