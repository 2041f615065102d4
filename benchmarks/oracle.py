"""The best that the readings allow: a Bayesian estimator that is told the true prior of log A and the true noise.

It shares no code with jhomog. log A is multilinear between the nodes of an even lattice over the unit box, and u is
solved for by scikit-fem with quadratic elements on the same lattice.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import skfem
from scipy import linalg, sparse
from scipy.sparse.linalg import splu
from skfem.helpers import dot, grad

_MOST_STEPS = 40
_TOLERANCE = 1e-3
"""Gauss-Newton stops once a step lowers the objective by less than this, in units of squared standard deviations."""


class Drive(NamedTuple):
    """One experiment, with its sensors.

    With an `axis`, a unit flux enters at the low face of that axis, u is 0 at the high face, and the rest is sealed.
    Without one, there is a unit source, and u is 0 on the whole boundary.
    """

    axis: int | None
    sensors: np.ndarray


class Lattice:
    """The forward problem, for log A given at `nodes`."""

    def __init__(self, dimension: int, cells: int) -> None:
        edges = np.linspace(0, 1, cells + 1)
        mesh = skfem.MeshLine(edges) if dimension == 1 else skfem.MeshQuad.init_tensor(edges, edges)
        self._basis = skfem.Basis(mesh, skfem.ElementLineP2() if dimension == 1 else skfem.ElementQuad2(), intorder=5)
        linear = self._basis.with_element(mesh.elem())
        self.nodes = mesh.p.T
        self._interpolation = _at_quadrature_points(linear, [np.asarray(each[0]) for each in linear.basis])
        self._slopes = [
            _at_quadrature_points(self._basis, [each[0].grad[axis] for each in self._basis.basis])
            for axis in range(dimension)
        ]

    def _load_and_free(self, axis: int | None) -> tuple[np.ndarray, np.ndarray]:
        basis, one = self._basis, skfem.LinearForm(lambda v, _: v)
        if axis is None:
            return one.assemble(basis), basis.complement_dofs(basis.get_dofs())
        low = basis.boundary(basis.mesh.facets_satisfying(lambda x: x[axis] == 0))
        return one.assemble(low), basis.complement_dofs(basis.get_dofs(lambda x: x[axis] == 1))

    def readings(self, log_a: np.ndarray, drive: Drive) -> tuple[np.ndarray, np.ndarray]:
        """Return u at the sensors, and its derivatives (sensor, node) by log A, from the adjoint solutions."""
        conductivity = np.exp(self._interpolation @ log_a).reshape(self._basis.dx.shape)
        form = skfem.BilinearForm(lambda u, v, w: w.a * dot(grad(u), grad(v)))
        load, free = self._load_and_free(drive.axis)
        probes = self._basis.probes(drive.sensors.T).toarray()
        fields = np.zeros((len(load), 1 + len(probes)))
        matrix = form.assemble(self._basis, a=conductivity)[free][:, free]
        fields[free] = splu(matrix.tocsc()).solve(np.column_stack([load, probes.T])[free])
        products = sum((slope @ fields[:, :1]) * (slope @ fields[:, 1:]) for slope in self._slopes)
        weights = (conductivity * self._basis.dx).reshape(-1, 1)
        return probes @ fields[:, 0], -(self._interpolation.T @ (weights * products)).T


def _at_quadrature_points(basis: skfem.CellBasis, values: list[np.ndarray]) -> sparse.csr_array:
    """Return the matrix from a field's degrees of freedom to its values at all the quadrature points.

    `values` has each element's basis functions at those points, as (function, element, point).
    """
    rows = np.broadcast_to(np.arange(basis.dx.size).reshape(basis.dx.shape), np.shape(values))
    columns = np.broadcast_to(basis.element_dofs[:, :, None], np.shape(values))
    return sparse.csr_array((np.ravel(values), (rows.ravel(), columns.ravel())), (basis.dx.size, basis.N))


def _factor(design: np.ndarray) -> np.ndarray:
    """Return the lower Cholesky factor of the readings' covariance, in units of their noise."""
    return linalg.cholesky(np.eye(len(design)) + design @ design.T, lower=True)


def posterior(
    lattice: Lattice, drives: Sequence[Drive], readings: np.ndarray, noise: np.ndarray, mean: float, root: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the most probable log A at the nodes, and its standard deviation in the Laplace approximation.

    The prior is log A = mean + root z for standard normal z, and `noise` is each reading's standard deviation.
    """

    def linearized(z: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        values, jacobians = zip(*(lattice.readings(mean + root @ z, drive) for drive in drives), strict=True)
        residual = (readings - np.concatenate(values)) / noise
        return float(residual @ residual + z @ z), residual, np.vstack(jacobians) @ root / noise[:, None]

    z = np.zeros(root.shape[1])
    objective, residual, design = linearized(z)
    for _ in range(_MOST_STEPS):
        step = design.T @ linalg.cho_solve((_factor(design), True), residual + design @ z) - z
        step /= max(1.0, np.abs(root @ step).max())
        while (trial := linearized(z + step))[0] > objective + _TOLERANCE:
            step /= 2
        z, gain, (objective, residual, design) = z + step, objective - trial[0], trial
        if gain < _TOLERANCE:
            break
    learned = linalg.solve_triangular(_factor(design), design @ root.T, lower=True)
    return mean + root @ z, np.sqrt(np.sum(root**2, axis=1) - np.sum(learned**2, axis=0))
