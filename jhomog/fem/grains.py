"""How u would respond to grains, by finite elements. `problem/grains.py` has the model of the grains."""

import numpy as np
from scipy import sparse

from jhomog.fem.mesh import Mesh
from jhomog.fem.meshing import CONTACT_WIDTH, Fineness, fitting_mesh
from jhomog.fem.model import MeshModel, MeshState
from jhomog.fem.readout import Readout, Rows
from jhomog.fem.sensitivity import Perturbation, Sensitivity, at_groups
from jhomog.problem.grains import CELL_COUNTS, corrector_shape, grain_terms, tensor_changes
from jhomog.problem.named_sensors import NamedSensors
from jhomog.problem.parameters import ParameterLayout

CELLS = Fineness(CELL_COUNTS, (0, 44, 13), (14, 5), 1)


class GrainProbe:
    """A coarse mesh that gives the readings' response to grains. Each linear element is one cell of white noise."""

    def __init__(self, layout: ParameterLayout) -> None:
        self.model = MeshModel(layout, fitting_mesh(layout.problem, CELLS), rough=True)

    def at_groups(self, parameters: np.ndarray, tau: float) -> tuple[np.ndarray, np.ndarray]:
        """The `grain_terms` around these parameters."""
        state, mesh, setups = self.model.solve(parameters), self.model.mesh, self.model.layout.problem.setups
        rows = at_groups(state.solved, state.model.readouts, _white_noise(state, directional=tau > 0))
        shapes = [
            _slope_squares(state, solved.at(), setup.groups.points)[:, 0] / setup.variation**2
            for solved, setup in zip(state.solved, setups, strict=True)
        ]
        rows = [each / setup.variation for each, setup in zip(rows, setups, strict=True)]
        return grain_terms(self.model.layout, rows, shapes, mesh.edges if isinstance(mesh, Mesh) else (), tau)


def specimen_variance(state: MeshState, tau: float, corrector: float) -> np.ndarray:
    """Return the variance of u - u0 in the first experiment under such grains, in the rows of `response`."""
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


def at_sensors(
    state: MeshState, tau: float, corrector: float, sensors: np.ndarray | NamedSensors
) -> tuple[np.ndarray, np.ndarray]:
    """Return the grains' modes (sensor, mode) and the corrector's variance, for a steady first experiment."""
    points, shares = (sensors.places, sensors.roughness) if isinstance(sensors, NamedSensors) else (sensors, 1.0)
    variances = corrector**2 * shares * _slope_squares(state, state.solved[0].at(), points)[:, 0]
    if not tau:
        return np.zeros((len(points), 0)), variances
    readout = Readout.of(Rows.of_sensors(state.model.mesh, sensors), state.solved[0].expansion)
    return tau * at_groups(state.solved, [readout], _white_noise(state, directional=True))[0], variances


def _slope_squares(state: MeshState, nodal: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The `corrector_shape` at the points."""
    mesh, contacts = state.model.mesh, state.model.problem.contacts
    for contact in contacts:  # Its thin cell has a slope that is not the medium's.
        width = CONTACT_WIDTH * state.model.problem.domain.widths[0]
        points = np.where(np.abs(points - contact.at) < width, contact.at + width, points)
    squares = np.sum([(mesh.grid.matrix(points, axis) @ nodal) ** 2 for axis in range(mesh.dimension)], axis=0)
    return corrector_shape(squares)


def _white_noise(state: MeshState, directional: bool) -> Perturbation:
    """Return the change of A by a unit of white noise in each cell, for each kind of `tensor_changes` in turn."""
    structure, weights = state.model.layout.problem.structure, state.model.mesh.weights
    tensors = tensor_changes(structure, state.components, directional)
    cells = np.repeat(np.arange(len(weights)), weights.shape[1])
    spread = sparse.csr_array((weights.sum(axis=1)[cells] ** -0.5, cells, np.arange(weights.size + 1)))
    return state.perturbation(tensors, spread)
