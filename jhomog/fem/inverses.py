"""Which linear solver suits a mesh."""

import functools
from collections.abc import Callable

import numpy as np
from scipy import sparse

from jhomog.fem.elements import Elements
from jhomog.fem.linear import Operator, factorize, multigrid
from jhomog.fem.mesh import Mesh
from jhomog.fem.separable import separable_inverse
from jhomog.problem.problem import Problem

_MOST_DIRECT = {1: np.inf, 2: 700_000, 3: 8_000}
"""Up to so many unknowns, by the dimension, a factorization is faster than iterations for one right-hand side."""


def inverter(
    mesh: Elements, problem: Problem, free: np.ndarray, once: bool, is_rough: bool = False
) -> Callable[[sparse.csr_array], Operator]:
    """The function that inverts the matrix over the `free` nodes.

    Args:
        once: Whether each matrix serves only a few right-hand sides.
        is_rough: Whether A may jump from cell to cell, so that the inverse for a constant A is no guide.
    """
    is_large = once and free.sum() > _MOST_DIRECT[mesh.dimension]
    has_bricks = isinstance(mesh, Mesh) and mesh.dimension == 3
    if has_bricks and (problem.domain.open_faces or problem.is_transient or (is_large and not is_rough)):
        return functools.partial(separable_inverse, mesh, free)
    return _by_multigrid if is_large and not problem.is_transient else factorize


def _by_multigrid(matrix: sparse.csr_array) -> Operator:
    inverse = multigrid(sparse.csr_array(matrix), classical=False)
    return lambda columns: np.column_stack([inverse(each) for each in columns.T])
