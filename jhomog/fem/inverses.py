"""Choose the linear solver that suits a mesh."""

import functools
from collections.abc import Callable

import numpy as np
from scipy import sparse

from jhomog.fem.elements import Elements
from jhomog.fem.linear import Operator, factorize, multigrid
from jhomog.fem.mesh import Mesh
from jhomog.fem.separable import separable_inverse
from jhomog.fem.system import System
from jhomog.problem.medium import diagonals_of
from jhomog.problem.problem import Problem

_MOST_DIRECT = {1: np.inf, 2: 700_000, 3: 8_000}
"""The most unknowns, in each dimension, for which factorizing is faster than iterating for one right-hand side."""
_MOST_CONTRAST = 1000
"""Up to this contrast of A, the inverse for a constant A is a better preconditioner than multigrid.

The number of iterations that it needs grows as the square root of the contrast.
"""
_MOST_SAFE = 30_000
"""Multigrid may stall above `_MOST_CONTRAST`, so up to this many unknowns are then factorized, in a few seconds."""


def inverter(
    mesh: Elements, problem: Problem, system: System, once: bool, coefficient: np.ndarray | None
) -> Callable[[sparse.csr_array], Operator]:
    """Return the function that inverts the matrix over the system's free nodes.

    Args:
        once: Whether each matrix serves only a few right-hand sides.
        coefficient: A at the quadrature points, if it is at hand.
    """
    if not system.is_symmetric:  # The iterative solvers use conjugate gradients, which need symmetry.
        return factorize
    has_bricks, count = isinstance(mesh, Mesh) and mesh.dimension == 3, system.free.sum()
    is_large = once and count > _MOST_DIRECT[mesh.dimension]
    is_even = is_large and (coefficient is None or _contrast(coefficient) < _MOST_CONTRAST)
    if has_bricks and (is_even or problem.domain.open_faces or problem.is_transient):
        return functools.partial(separable_inverse, mesh, system.free)
    iterates = is_large and not problem.is_transient and (is_even or count > _MOST_SAFE)
    return by_multigrid if iterates else factorize


def _contrast(coefficient: np.ndarray) -> float:
    diagonals = diagonals_of(coefficient)
    return float(diagonals.max() / diagonals.min())


def by_multigrid(matrix: sparse.csr_array) -> Operator:
    inverse = multigrid(sparse.csr_array(matrix), classical=False)
    return lambda columns: np.column_stack([inverse(each) for each in columns.T])
