"""A solver for 3D meshes of bricks that are too large to factorize, and too stretched for multigrid.

With a constant A, the matrix is a sum of Kronecker products of 1D matrices, and their eigenvectors diagonalize it. Its
inverse preconditions conjugate gradients, in the variant that also handles the complex symmetric matrices of a solve in
time.
"""

import functools

import numpy as np
from scipy import linalg, sparse

from jhomog.errors import ConvergenceError
from jhomog.fem.elements import Elements
from jhomog.fem.linear import COLUMNS, MAX_ITERATIONS, Operator
from jhomog.fem.mesh import Mesh

_TOLERANCE = 1e-9


def separable_inverse(mesh: Elements, free: np.ndarray, matrix: sparse.csr_array) -> Operator:
    """Return a function that solves systems with this matrix, whose unknowns are the `free` nodes."""
    assert isinstance(mesh, Mesh)
    grid, matrix = free.reshape(mesh.grid.shape), sparse.csr_array(matrix)
    kept = [grid.any(axis=tuple({0, 1, 2} - {axis})) for axis in range(3)]
    inner, bases, eigenvalues, rates, masses, lumped = grid[np.ix_(*kept)], [], [], [], [], []
    for edges, own in zip(mesh.edges, kept, strict=True):
        line = Mesh((edges,), mesh.degree)
        ones = np.ones(line.weights.size)
        stiffness, mass = (each.toarray()[np.ix_(own, own)] for each in (line.stiffness(ones), line.mass(ones)))
        values, vectors = linalg.eigh(stiffness, mass)
        bases.append(vectors)
        eigenvalues.append(np.maximum(values, 0.1 / np.ptp(edges) ** 2))
        rates.append(np.diag(stiffness) / np.diag(mass))
        masses.append(np.diag(mass))
        lumped.append(line.load(ones)[own])

    # Estimate a constant A from the matrix's diagonal, and a constant exchange or shift from its row sums.
    rate, volume = functools.reduce(np.add.outer, rates)[inner], functools.reduce(np.multiply.outer, masses)[inner]
    per_volume = matrix.diagonal() / volume
    conductivity = np.median(np.abs(per_volume / rate)[rate >= np.quantile(rate, 0.9)])
    shift = _shift(matrix, functools.reduce(np.multiply.outer, lumped)[inner])
    gains = 1 / (conductivity * functools.reduce(np.add.outer, eigenvalues) + shift)

    def turned(values: np.ndarray, factors: list[np.ndarray]) -> np.ndarray:
        for factor in factors:
            values = np.tensordot(values, factor, (1, 0))
        return values

    def precondition(columns: np.ndarray) -> np.ndarray:
        values = np.zeros((columns.shape[1], *inner.shape), columns.dtype)
        values[:, inner] = columns.T
        return turned(gains * turned(values, bases), [each.T for each in bases])[:, inner].T

    def solve(right: np.ndarray) -> np.ndarray:
        columns = right.reshape(len(right), -1).astype(matrix.dtype)
        parts = (columns[:, start : start + COLUMNS] for start in range(0, columns.shape[1], COLUMNS))
        return np.hstack([_conjugate_gradients(matrix, precondition, part) for part in parts]).reshape(right.shape)

    return solve


def _shift(matrix: sparse.csr_array, volume: np.ndarray) -> complex:
    """Estimate the exchange or shift per volume. Away from the faces, each row sums to its node's share of it."""
    sums = matrix.sum(axis=1) / volume
    return sums[np.argsort(np.abs(sums))[len(sums) // 2]]


def _conjugate_gradients(matrix: sparse.csr_array, precondition: Operator, right: np.ndarray) -> np.ndarray:
    solution, residual, direction = np.zeros_like(right), right.copy(), precondition(right)
    product, start = np.sum(residual * direction, axis=0), np.sum(np.abs(residual * direction), axis=0)
    for _ in range(MAX_ITERATIONS):
        image = matrix @ direction
        step = product / (np.sum(direction * image, axis=0) + 1e-300)
        solution += step * direction
        residual -= step * image
        preconditioned = precondition(residual)
        if np.all(np.sum(np.abs(residual * preconditioned), axis=0) <= _TOLERANCE**2 * start):
            return solution
        earlier, product = product, np.sum(residual * preconditioned, axis=0)
        direction = preconditioned + product / (earlier + 1e-300) * direction
    raise ConvergenceError("conjugate gradients did not converge. Lower the contrast of the coefficient.")
