"""Keep A within the bounds that the user has given."""

import numpy as np

from jhomog.problem.parameters import ParameterLayout


def into_bounds(layout: ParameterLayout, parameters: np.ndarray, root: np.ndarray) -> np.ndarray:
    """The shortest z for which `parameters + root @ z` has A within its bounds at every node.

    That is Lawson and Hanson's least-distance problem, over the nodes that have been outside so far.
    """
    structure, shift = layout.problem.structure, np.zeros(root.shape[1])
    if not structure.is_bounded:
        return shift
    from scipy.optimize import nnls

    count = structure.diagonals * layout.grid.size
    with np.errstate(divide="ignore"):
        least, most = np.log(structure.bounds)
    rows = np.vstack([root[:count], -root[:count]])
    needs = np.concatenate([least - parameters[:count], parameters[:count] - most])
    sizes, active = np.linalg.norm(rows, axis=1), np.zeros(2 * count, bool)
    while (outside := ~active & (rows @ shift < needs - 1e-9) & (sizes > 0)).any():
        active |= outside
        system = np.vstack([rows[active].T, needs[active]]) / sizes[active]
        unit = np.abs(system[-1]).max()
        system[-1] /= unit
        rest = system @ nnls(system, np.eye(1, len(system), len(system) - 1)[0], maxiter=30 * len(needs))[0]
        shift = unit * rest[:-1] / max(1 - rest[-1], 1e-12)
    return shift
