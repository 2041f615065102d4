"""How u would respond to grains.

To first order, random grains act on u as white noise in log A. So the covariance that they give the readings is
tau^2 J J' / v, where J is the Jacobian by log A in cells of volume v.

The noise is white only at scales above the grains' size, and strong noise needs large grains: tau^2 is the variance of
log A times a grain's volume. Sensors that see down to that size would find too little power there, take tau too low,
and put the rest down to features of A. So the noise is smoothed over the size that tau implies.

To second order, a patch of grains also conducts better in one direction than in another. That is white noise in the
traceless part of log A, and it is what lets experiments along different axes disagree about the same patch.
"""

import itertools

import numpy as np
from scipy import linalg, sparse, special

from jhomog.fem.mesh import Mesh
from jhomog.fem.meshing import CONTACT_WIDTH, Fineness, fitting_mesh
from jhomog.fem.model import MeshModel, MeshState
from jhomog.fem.sensitivity import Perturbation, Readout, Sensitivity, at_stations
from jhomog.problem.parameters import ParameterLayout

CELLS = Fineness((96, 20, 9), (0, 44, 13), (14, 5), 1)
"""What a cell hides is local to a sensor, and counts as its corrector."""
_MOST_MODES = 300
_CONTRAST = 1.0
"""The standard deviation of log A among the grains. The readings do not tell it, and only corrections depend on it."""


class GrainProbe:
    """Linear elements, each of which is one cell of the white noise."""

    def __init__(self, layout: ParameterLayout) -> None:
        self.model = MeshModel(layout, fitting_mesh(layout.problem, CELLS), rough=True)

    def at_stations(self, parameters: np.ndarray, tau: float) -> tuple[np.ndarray, np.ndarray]:
        """(B, g) for all stations, in variations: the covariance near this tau is tau^2 B B'. g is `_slope_squares`."""
        state, squares = self.model.solve(parameters), []
        rows = at_stations(state.solved, state.model.readouts, _white_noise(state, directional=tau > 0))
        for k, setup in enumerate(self.model.layout.problem.setups):
            rows[k] /= setup.variation
            own = _slope_squares(state, state.solved[k].at(), setup.stations.points)[:, 0] / setup.variation**2
            squares.append(own * (not setup.is_transient))  # A log keeps its corrector throughout, so that is drift.
        mesh, has_grains = state.model.mesh, ~self.model.layout.independent
        modes = np.vstack(rows) * has_grains[:, None]
        if isinstance(mesh, Mesh) and not self.model.problem.domain.symmetry:
            modes = _smoothed(modes, mesh.edges, tau)
        return _leading(modes), np.concatenate(squares) * has_grains


def specimen_variance(state: MeshState, tau: float, corrector: float) -> np.ndarray:
    """How far u of the first experiment lies from u0 in a specimen with such grains, in the rows of `response`."""
    mesh, setup, noise = state.model.mesh, state.model.layout.problem.setups[0], _white_noise(state, directional=True)
    rows = setup.timeline.band_rows if setup.is_transient else np.zeros(1, int)
    variance = corrector**2 * _slope_squares(state, state.solved[0].at(rows), mesh.grid.points)
    for start in range(0, noise.size if tau else 0, 500):
        amounts = np.eye(noise.size, min(500, noise.size - start), -start)
        change = Sensitivity(state.solved[0], noise).response(amounts, np.zeros((mesh.grid.size, len(amounts.T))), rows)
        if setup.floating:
            change -= mesh.mean(change[:, 0])
        variance = variance + tau**2 * np.sum(change**2, axis=2)
    return variance.ravel()


def at_points(state: MeshState, tau: float, corrector: float, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For a steady first experiment: the modes (point, mode) of the grains, and the corrector's variance."""
    variances, modes = (
        corrector**2 * _slope_squares(state, state.solved[0].at(), points)[:, 0],
        np.zeros((len(points), 0)),
    )
    if tau:
        readout = Readout(state.model.mesh.grid.matrix(points), np.arange(len(points)), np.ones((len(points), 1, 1)))
        modes = tau * at_stations(state.solved, [readout], _white_noise(state, directional=True))[0]
    return modes, variances


def _slope_squares(state: MeshState, nodal: np.ndarray, points: np.ndarray) -> np.ndarray:
    """|grad u|^2, plus half of its median: grains around a flat spot, and terms of second order, still move u there."""
    mesh, contacts = state.model.mesh, state.model.problem.contacts
    for contact in contacts:  # Its thin cell has a slope that is not the medium's.
        width = CONTACT_WIDTH * state.model.problem.domain.widths[0]
        points = np.where(np.abs(points - contact.at) < width, contact.at + width, points)
    squares = np.sum([(mesh.grid.matrix(points, axis) @ nodal) ** 2 for axis in range(mesh.dimension)], axis=0)
    return squares + np.median(squares, axis=0) / 2


def _white_noise(state: MeshState, directional: bool) -> Perturbation:
    """A unit of it in each cell, for each of `_kinds` in turn."""
    structure, weights = state.model.layout.problem.structure, state.model.mesh.weights
    root, kinds = np.linalg.cholesky(structure.tensor(state.components)), _kinds(structure.dimension)
    tensors = np.stack([root @ kind @ root.swapaxes(1, 2) for kind in kinds[: None if directional else 1]])
    cells = np.repeat(np.arange(len(weights)), weights.shape[1])
    spread = sparse.csr_array((weights.sum(axis=1)[cells] ** -0.5, cells, np.arange(weights.size + 1)))
    return state.perturbation(tensors, spread)


def _kinds(d: int) -> list[np.ndarray]:
    """The changes of log A: the identity, and the traceless ones at their size for Gaussian grains."""
    unit, size = np.eye(d), _CONTRAST * np.sqrt(2 ** (1 - d / 2) / (d * (d + 2)))
    shears = [np.outer(a, b) + np.outer(b, a) for a, b in itertools.combinations(unit, 2)]
    stretches = [np.diag(2**0.5 * row) for row in linalg.helmert(d)]
    return [unit, *(size * each for each in shears + stretches)]


def _smoothed(rows: np.ndarray, edges: tuple[np.ndarray, ...], tau: float) -> np.ndarray:
    """Rows over the cells, for noise whose correlation is a Gaussian with the grains' volume."""
    width = (tau / _CONTRAST) ** (2 / len(edges)) / np.sqrt(2 * np.pi)
    for ends in reversed(edges) if tau else []:
        sizes = np.diff(ends)
        own = min(width, 2 * np.median(sizes))
        gaps = np.abs(ends[:, None] - ends[None, :]) / own
        twice_integrated = own * (np.exp(-(gaps**2) / 2) / np.sqrt(2 * np.pi) - gaps * special.ndtr(-gaps))
        covariance = np.eye(len(sizes)) - np.diff(np.diff(twice_integrated), axis=0) / np.sqrt(np.outer(sizes, sizes))
        variances, vectors = np.linalg.eigh(covariance)
        turned = rows.reshape(-1, len(sizes)) @ (vectors * np.sqrt(np.maximum(variances, 0)))
        rows = turned.reshape(len(rows), -1, len(sizes)).swapaxes(1, 2).reshape(len(rows), -1)
    return rows


def _leading(rows: np.ndarray) -> np.ndarray:
    """Few columns with nearly the same B B'."""
    if rows.shape[1] <= _MOST_MODES:
        return rows
    if len(rows) > rows.shape[1]:
        return rows @ np.linalg.eigh(rows.T @ rows)[1][:, -_MOST_MODES:]
    variances, vectors = np.linalg.eigh(rows @ rows.T)
    return (vectors * np.sqrt(np.maximum(variances, 0)))[:, -_MOST_MODES:]
