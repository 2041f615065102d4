"""Direct and iterative solvers for sparse systems. A solver that fails raises a ConvergenceError."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from jhomog.errors import ConvergenceError
from jhomog.runtime.threads import in_threads, thread_count

Operator = Callable[[np.ndarray], np.ndarray]
MAX_ITERATIONS = 1000
COLUMNS = 16
"""The number of right-hand sides that are solved for at once. More would not fit in the cache."""
_WORTH_THREADS = 100_000


def factorize(matrix: sparse.csr_array) -> Operator:
    """Return a direct solver, which takes one right-hand side or a matrix of them."""
    if matrix.shape[0] == 0:
        return lambda right: right
    try:
        factors = linalg.splu(
            sparse.csc_array(matrix),
            "MMD_AT_PLUS_A",
            diag_pivot_thresh=0,
            panel_size=4,  # A quarter faster than the default, for the narrow supernodes of a mesh.
            options={"SymmetricMode": True},
        )
    except RuntimeError as error:
        raise ConvergenceError(f"the linear system cannot be factorized ({error}).") from None

    def solve(right: np.ndarray) -> np.ndarray:
        if right.ndim == 1 or right.size < _WORTH_THREADS:
            return factors.solve(right)
        parts = np.array_split(right, min(right.shape[1], max(thread_count(), right.shape[1] // COLUMNS)), axis=1)
        return np.hstack(in_threads(factors.solve, parts))

    return solve


def multigrid(matrix: sparse.csr_array, classical: bool, tolerance: float = 1e-9) -> Operator:
    """Return a solver that uses conjugate gradients, preconditioned by `multigrid_cycle`."""
    cycle = multigrid_cycle(matrix, classical)
    return lambda right: conjugate_gradients(matrix.dot, cycle, right.copy(), tolerance)


def multigrid_cycle(matrix: sparse.csr_array, classical: bool) -> Operator:
    """Return one cycle of algebraic multigrid. The `classical` kind suits M-matrices, and aggregation the rest."""
    import pyamg

    scale = matrix.diagonal().max()
    scaled = sparse.csr_matrix(matrix / scale)
    scaled.indices, scaled.indptr = scaled.indices.astype(np.int32), scaled.indptr.astype(np.int32)
    options = {
        "max_coarse": 500,
        "coarse_solver": "splu",
        "presmoother": ("gauss_seidel", {"sweep": "forward"}),
        "postsmoother": ("gauss_seidel", {"sweep": "backward"}),
    }
    if classical:
        levels = pyamg.ruge_stuben_solver(scaled, interpolation="direct", **options)
    else:
        smooth = ("jacobi", {"weighting": "local"})  # The default weighting draws on NumPy's global random state.
        levels = pyamg.smoothed_aggregation_solver(
            scaled, strength=("symmetric", {"theta": 0.02}), smooth=smooth, **options
        )
    cycle = levels.aspreconditioner().matvec
    return lambda right: cycle(right / scale)


def conjugate_gradients(apply: Operator, precondition: Operator, right: np.ndarray, tolerance: float) -> np.ndarray:
    """Solve until the error's energy norm, as the preconditioner estimates it, has fallen by `tolerance`.

    `right` is overwritten. Updates are made in place, so that only five arrays of its size are alive.
    """
    solution, residual = np.zeros_like(right), right
    direction = precondition(residual)
    energy = start = float(np.vdot(residual, direction))
    for _ in range(MAX_ITERATIONS):
        if abs(energy) <= tolerance**2 * start:
            return solution
        image = apply(direction)
        curvature = float(np.vdot(direction, image))
        if not (curvature > 0 and np.isfinite(energy)):
            break
        image *= energy / curvature
        residual -= image
        solution += np.multiply(direction, energy / curvature, out=image)
        del image
        preconditioned = precondition(residual)
        previous, energy = energy, float(np.vdot(residual, preconditioned))
        direction *= energy / previous
        direction += preconditioned
        del preconditioned
    raise ConvergenceError(
        f"conjugate gradients did not converge: the error fell to {np.sqrt(abs(energy) / start):.1e} of its start, "
        f"not to {tolerance:.0e}. Lower the contrast of the coefficient, or use exactly 0 for an insulating phase."
    )
