"""The solver that finds the least energy of a network of conductances at any contrast.

Beside a conductance of 1, one of 1e-16 is lost to rounding in the sums that make the matrix. So the links are sorted by
their conductance into ranges of a few decades, which this file calls bands. The strongest band joins nodes into
clusters, the next joins those into larger ones, and so on. The unknowns are each cluster's potential relative to the
larger cluster that holds it. An unknown that only weak links decide then never appears in the drop along a strong link,
so no digits are lost by cancellation.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from jhomog.errors import ConvergenceError
from jhomog.fem.linear import Operator, conjugate_gradients, factorize, multigrid_cycle

_WIDEST_BAND = 8
"""The widest range of the conductances within one band, in decades."""
TOLERANCE = 1e-10
"""The relative error of the energy at which the solvers stop."""
_MOST_REFINEMENTS = 12
"""The most passes of iterative refinement before the solver gives up."""


class Network(NamedTuple):
    """A network in which link k carries the flow `conductance[k] * (u[second[k]] - u[first[k]] + jumps[k])`.

    The term in brackets is the link's drop. `jumps` holds whole numbers, with a column for each drive.
    """

    nodes: int
    first: np.ndarray
    second: np.ndarray
    conductance: np.ndarray
    jumps: np.ndarray


def least_drops(network: Network, most_direct: int) -> np.ndarray:
    """Return the drop along each link as (drive, link), at the potentials that give the least energy.

    A band with more unknowns than `most_direct` is solved by multigrid, and any other is factorized.
    """
    conductance = network.conductance
    if not network.jumps.any():
        return np.zeros(network.jumps.shape[::-1])
    bases, jumps = _unknowns(network)
    incidence = _differences(network) @ sparse.hstack(bases, format="csr")
    drops = np.array(jumps.T, dtype=float, order="C")
    if incidence.shape[1]:
        matrix = sparse.csr_array(incidence.T @ (sparse.diags_array(conductance) @ incidence))
        precondition = _by_bands(matrix, [basis.shape[1] for basis in bases], most_direct)
        for drop in drops:
            _relax(drop, conductance, incidence, matrix, precondition)
    return drops


def _relax(
    drop: np.ndarray, conductance: np.ndarray, incidence: sparse.csr_array, matrix: sparse.csr_array, inverse: Operator
) -> None:
    """Improve `drop` in place by iterative refinement, until the energy is within `TOLERANCE` of its minimum."""
    for _ in range(_MOST_REFINEMENTS):
        flow = conductance * drop
        energy, imbalance = flow @ drop, -(incidence.T @ flow)
        excess = imbalance @ inverse(imbalance)
        if abs(excess) <= TOLERANCE * energy:
            return
        drop += incidence @ conjugate_gradients(matrix.dot, inverse, imbalance, _step_tolerance(energy / abs(excess)))
    raise ConvergenceError("the flow through the cells did not converge. Use exactly 0 for a phase that insulates.")


def _step_tolerance(energy_over_excess: float) -> float:
    """Return the relative tolerance of conjugate gradients for one pass of `_relax`.

    The first pass removes most of the energy, so the tolerance is well below what the present energy would need.
    """
    return 0.03 * float(np.sqrt(TOLERANCE * energy_over_excess))


def _band_limits(conductance: np.ndarray) -> list[float]:
    """Return the conductances that separate the bands, in falling order from infinity to 0.

    A band spans between half of `_WIDEST_BAND` and all of it, and ends at the widest gap between conductances there.
    """
    limits, levels = [np.inf], np.unique(np.floor(8 * np.log10(conductance)).astype(np.int16))[::-1] / 8
    while levels[0] - levels[-1] > _WIDEST_BAND:
        suits = (levels[:-1] >= levels[0] - _WIDEST_BAND) & (levels[1:] < levels[0] - _WIDEST_BAND / 2)
        last = np.flatnonzero(suits)[::-1][np.argmax(-np.diff(levels)[suits][::-1])]
        limits.append(10 ** (levels[last] - 0.01))
        levels = levels[last + 1 :]
    return [*limits, 0.0]


def _unknowns(network: Network) -> tuple[list[sparse.csr_array], np.ndarray]:
    """Return each band's map from its unknowns to the nodes' potentials, and the drops of a first guess.

    The guess makes the drop exactly zero along a spanning tree of the strongest links. A cluster that does not span the
    array along the drive therefore starts without flow, and the first energy has the size of the band that carries the
    flow.
    """
    clusters, count, jumps = np.arange(network.nodes, dtype=np.int32), network.nodes, network.jumps
    levels = []
    for upper, lower in itertools.pairwise(_band_limits(network.conductance)):
        band = (network.conductance < upper) & (network.conductance >= lower)
        first, second = clusters[network.first[band]], clusters[network.second[band]]
        merged, roots, potential = spanning_forest(count, first, second, jumps[band])
        jumps = jumps + potential[clusters[network.second]] - potential[clusters[network.first]]
        levels.append((clusters, ~np.isin(np.arange(count), roots)))
        clusters, count = merged[clusters], len(roots)

    flows = np.isin(clusters, clusters[network.first[jumps.any(axis=1)]])
    bases = []
    for members, free in levels:
        nodes = np.flatnonzero(free[members] & flows).astype(np.int32)
        kept, columns = np.unique(members[nodes], return_inverse=True)
        entries = np.ones(len(nodes)), (nodes, columns.astype(np.int32))
        bases.append(sparse.csr_array(entries, shape=(network.nodes, len(kept))))
    return bases, jumps


def spanning_forest(
    count: int, first: np.ndarray, second: np.ndarray, jumps: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the tree of each node, the root of each tree, and potentials that leave no drop along the trees' links."""

    def graph(size: int, starts: np.ndarray, ends: np.ndarray) -> sparse.csr_array:
        return sparse.csr_array((np.ones(len(starts)), (starts, ends)), shape=(size, size))

    trees = csgraph.connected_components(graph(count, first, second), directed=False)[1]
    roots = np.unique(trees, return_index=True)[1].astype(np.int32)
    joined = graph(count + 1, np.append(first, np.full_like(roots, count)), np.append(second, roots))
    parents = csgraph.breadth_first_order(joined, count, directed=False)[1][:count]
    parents[roots] = roots
    potential = np.zeros((count, jumps.shape[1]), np.int32)
    for child, parent, sign in ((second, first, -1), (first, second, 1)):
        in_tree = parents[child] == parent
        potential[child[in_tree]] = sign * jumps[in_tree]
    potential[roots] = 0
    while not np.array_equal(parents, above := parents[parents]):  # Each pass doubles the summed path to the root.
        potential, parents = potential + potential[parents], above
    return trees, roots, potential


def _differences(network: Network) -> sparse.csr_array:
    """Return the matrix (link, node) that gives the potential at each link's second node minus that at its first."""
    count = len(network.first)
    ends = np.column_stack([network.first, network.second]).ravel()
    starts = np.arange(0, 2 * count + 1, 2, dtype=np.int32 if count < 2**30 else np.int64)
    return sparse.csr_array((np.tile([-1.0, 1.0], count), ends, starts), shape=(count, network.nodes))


def _by_bands(matrix: sparse.csr_array, sizes: list[int], most_direct: int) -> Operator:
    """Return a block-diagonal preconditioner, with one block for the unknowns of each band."""
    parts = [slice(*pair) for pair in itertools.pairwise(np.cumsum([0, *sizes])) if pair[0] < pair[1]]
    blocks = [matrix] if len(parts) == 1 else [matrix[part, part] for part in parts]
    inverses = [
        factorize(block) if block.shape[0] <= most_direct else multigrid_cycle(block, classical=True)
        for block in blocks
    ]
    return lambda right: np.concatenate([inverse(right[part]) for inverse, part in zip(inverses, parts, strict=True)])
