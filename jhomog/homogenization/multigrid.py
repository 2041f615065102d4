"""The low-memory solver for a network on a lattice: aggregation multigrid, in about 100 bytes a node.

The nodes are coloured red and black like a chessboard, and the red ones are eliminated exactly. Conjugate gradients
solve for the potentials of the black ones. A coarse node is a set of nodes that strong links join within a small block,
so it never spans two pores or two phases. Each coarser level is solved by two steps of the same iteration (Notay's
K-cycle).

A general algebraic multigrid needs ten times the memory, for its matrices and its interpolation.
"""

import functools
import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jhomog.errors import ConvergenceError
from jhomog.fem.linear import MAX_ITERATIONS, factorize

_STRONG = 0.15
"""A link is strong for a node if it has at least this share of the conductance of that node's strongest link."""
_OVERCORRECTION = 1.5
"""The factor by which each correction from the coarser level is enlarged.

The correction is constant on each block. That overstates a smooth error's energy by a factor of up to 2, and so makes
the correction too small.
"""
_COARSEST = 3000
"""The number of nodes up to which a level is factorized and not coarsened further."""


class Links(NamedTuple):
    """Conductances between pairs of nodes. Node 0 is held at zero."""

    first: np.ndarray
    second: np.ndarray
    conductance: np.ndarray

    @classmethod
    def joined(cls, parts: Iterable["Links"], most: int) -> "Links":
        """Concatenate the parts, which have at most `most` links in all, without holding all of them in memory.

        The unused end of the arrays is never written to, so it takes no memory.
        """
        whole, count = cls(np.empty(most, np.int32), np.empty(most, np.int32), np.empty(most)), 0
        for part in parts:
            for target, values in zip(whole, part, strict=True):
                target[count : count + len(values)] = values
            count += len(part.first)
        for each in whole:
            each.resize(count, refcheck=False)
        return whole

    def pieces(self) -> Iterator["Links"]:
        """Yield views of the links that are small enough for their temporary arrays to stay in the CPU's cache."""
        for start in range(0, len(self.first), 2**17):
            yield Links(*(each[start : start + 2**17] for each in self))

    def where(self, chosen: np.ndarray) -> "Links":
        index = np.flatnonzero(chosen)
        return Links(*(each.take(index) for each in self))

    def matrix(self, rows: int, columns: int) -> sparse.coo_array:
        return sparse.coo_array((self.conductance, (self.first, self.second)), shape=(rows, columns))


class Sites(NamedTuple):
    """The positions of the nodes in a lattice.

    Attributes:
        places: The flat index of each node in the lattice.
        shape: The size of the lattice along each axis.
        strengths: The typical conductance of a link along each axis.
    """

    places: np.ndarray
    shape: np.ndarray
    strengths: np.ndarray

    def sums(self, along_axes: Iterable[np.ndarray]) -> np.ndarray:
        """Return a[i] + b[j] + ... for each node at the index (i, j, ...), given one array a, b, ... for each axis."""
        return functools.reduce(np.add.outer, along_axes).ravel()[self.places]

    def blocks(self) -> "Sites":
        """Cut the lattice into blocks of 4 cells or more, and return each node's site in the lattice of those blocks.

        A block is one cell wide along an axis with weak links, because the error need not be smooth along it.
        """
        strengths = self.strengths * (self.shape > 1)
        strong = strengths >= strengths.max() / 4
        widths = np.where(strong, 4 if strong.sum() == 1 else 2, 1)
        shape = -(-self.shape // widths)
        strides = np.cumprod([1, *shape[:0:-1]])[::-1]
        indices = (np.arange(n) // width * step for n, width, step in zip(self.shape, widths, strides, strict=True))
        return Sites(self.sums(each.astype(np.int32) for each in indices), shape, strengths / widths)


class Multigrid:
    """One level of the hierarchy, which holds the coarser levels. It overwrites the arrays of the given links."""

    def __init__(self, links: Links, sites: Sites) -> None:
        count = len(sites.places)
        adjacency = links.matrix(count, count)
        degree = np.atleast_1d(adjacency @ np.ones(count) + adjacency.T @ np.ones(count))
        self._red = _independent_set(links, sites)
        if count <= _COARSEST or not self._red.any():
            self._direct = factorize(sparse.csr_array(sparse.diags_array(degree) - adjacency - adjacency.T)[1:, 1:])
            self._coarse = None
            return
        groups, coarse_links, coarse_sites = _coarsened(links, sites.blocks())
        self._coarse, self._coarse_count = Multigrid(coarse_links, coarse_sites), len(coarse_sites.places)
        self._coarse_steps = 2 if 2 * self._coarse_count < count else 1
        self._groups, self._degree = groups[~self._red], degree[~self._red]
        self._red_inverse = 1 / degree[self._red]
        self._across, self._among_black = _by_colour(links, self._red)
        self._back = self._across.T

    def solve(self, inflow: np.ndarray, energy: float, tolerance: float) -> np.ndarray:
        """Return the potentials that balance the `inflow` at each node.

        `energy` is the network's energy when all potentials are zero. The iteration stops once a step lowers the energy
        by less than the share `tolerance`.
        """
        if self._coarse is None:
            return self._roughly(inflow, 0)
        red, residual = self._eliminated(inflow)
        del inflow
        black, rounding = np.zeros_like(residual), 1e-14 * energy
        energy -= red @ (red / self._red_inverse)
        for gain in itertools.islice(self._steps(residual, black), MAX_ITERATIONS):
            energy -= gain
            if gain <= tolerance * max(energy, rounding):
                return self._completed(red, black)
        raise ConvergenceError("conjugate gradients did not converge. Use exactly 0 for a phase that insulates.")

    def _roughly(self, inflow: np.ndarray, steps: int) -> np.ndarray:
        """Return the potentials after so many steps, or the exact ones on the coarsest level."""
        if self._coarse is None:
            return np.append(0.0, self._direct(inflow[1:]))
        red, residual = self._eliminated(inflow)
        black = np.zeros_like(residual)
        list(itertools.islice(self._steps(residual, black), steps))
        return self._completed(red, black)

    def _eliminated(self, inflow: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the red potentials while the black ones are zero, and what then flows into the black nodes."""
        red = inflow[self._red] * self._red_inverse
        return red, inflow[~self._red] + self._back @ red

    def _completed(self, red: np.ndarray, black: np.ndarray) -> np.ndarray:
        potentials = np.empty(len(self._red))
        potentials[self._red], potentials[~self._red] = red + self._red_inverse * (self._across @ black), black
        return potentials

    def _from_neighbours(self, black: np.ndarray) -> np.ndarray:
        """Return the flow into each black node from the potentials of the black nodes, directly or through red ones.

        The Schur complement on the black nodes is diag(degree) minus this linear map.
        """
        red = np.atleast_1d(self._across @ black)  # SciPy returns a scalar if the matrix has one row.
        red *= self._red_inverse
        flow = np.atleast_1d(self._back @ red)
        np.add.at(flow, self._among_black.first, self._among_black.conductance * black[self._among_black.second])
        return flow

    def _relaxed(self, flow: np.ndarray) -> np.ndarray:
        potentials = flow / self._degree
        potentials[0] = 0.0
        return potentials

    def _cycle(self, residual: np.ndarray) -> np.ndarray:
        """Precondition a residual by a Jacobi step, a correction from the coarser level, and another Jacobi step."""
        assert self._coarse is not None
        change = self._relaxed(residual)
        left = np.bincount(self._groups, self._from_neighbours(change), self._coarse_count)
        change += (_OVERCORRECTION * self._coarse._roughly(left, self._coarse_steps)).take(self._groups)
        change = self._from_neighbours(change)
        change += residual
        return self._relaxed(change)

    def _steps(self, residual: np.ndarray, black: np.ndarray) -> Iterator[float]:
        """Take steps of flexible conjugate gradients on both arrays in place, and yield each step's fall in energy.

        The steps end if the method breaks down. If nothing is left to solve, they end after yielding 0.
        """
        direction = self._cycle(residual)
        while True:
            image = self._degree * direction
            image -= self._from_neighbours(direction)
            curvature, slope = direction @ image, direction @ residual
            if not curvature > 0:
                yield from [] if direction.any() else [0.0]
                return
            black += slope / curvature * direction
            yield slope**2 / curvature
            residual -= slope / curvature * image
            fresh = self._cycle(residual)
            direction *= -(fresh @ image) / curvature
            direction += fresh
            del fresh


def _independent_set(links: Links, sites: Sites) -> np.ndarray:
    """Return a mask of the red nodes. No link joins two of them, and node 0 is black."""
    red = sites.sums(np.arange(size).astype(np.uint8) for size in sites.shape) % 2 == 1
    red[0] = False
    for first, second, _ in links.pieces():
        red[first[red.take(first) & red.take(second)]] = False
    return red


def _by_colour(links: Links, red: np.ndarray) -> tuple[sparse.coo_array, Links]:
    """Split the links into a matrix (red, black), and the few links between black nodes, in both directions.

    The matrix reuses the arrays of `links`, which are overwritten.
    """
    numbers, rest = np.cumsum(red, dtype=np.int32) - 1, []
    numbers[~red] = np.arange(np.count_nonzero(~red), dtype=np.int32)
    for piece in links.pieces():
        turned, ends = red.take(piece.second), (numbers.take(piece.first), numbers.take(piece.second))
        black = ~(turned | red.take(piece.first))
        rest += [Links(*pair, piece.conductance).where(black) for pair in (ends, ends[::-1])]
        piece.first[:], piece.second[:] = np.where(turned, ends[1], ends[0]), np.where(turned, *ends)
        piece.first[black], piece.conductance[black] = 0, 0.0
    matrix = links.matrix(int(red.sum()), int((~red).sum()))
    return matrix, Links(*map(np.concatenate, zip(*rest, strict=True)))


def _coarsened(links: Links, blocks: Sites) -> tuple[np.ndarray, Links, Sites]:
    """Return the coarse node to which each node belongs, and the links and sites of the coarser level."""
    blocks.places[0] = -1
    roots = _roots(links, blocks.places)
    is_root = roots == np.arange(len(roots), dtype=np.int32)
    groups = (np.cumsum(is_root, dtype=np.int32) - 1)[roots]

    def merged(piece: Links) -> Links:
        first, second = groups.take(piece.first), groups.take(piece.second)
        crossing = Links(first, second, piece.conductance).where(first != second)
        pairs, index = np.unique(crossing.first.astype(np.int64) << 32 | crossing.second, return_inverse=True)
        return Links(pairs >> 32, pairs & (2**32 - 1), np.bincount(index, crossing.conductance))

    return (
        groups,
        Links.joined(map(merged, links.pieces()), len(links.first)),
        blocks._replace(places=blocks.places[is_root]),
    )


def _roots(links: Links, blocks: np.ndarray) -> np.ndarray:
    """Group the nodes of each block by their strong links, and return the node that represents each node's group.

    A link joins two nodes if it is strong for both. A node without such a link joins the group of a better-conducting
    neighbour in its block, if their link is strong for the node itself.
    """
    strongest = np.zeros(len(blocks))
    for piece in links.pieces():
        np.maximum.at(strongest, piece.first, piece.conductance)
        np.maximum.at(strongest, piece.second, piece.conductance)
    roots, leaders = (np.arange(len(blocks), dtype=np.int32) for _ in range(2))
    paired = np.zeros(len(blocks), bool)
    for piece in links.pieces():
        inside = piece.where(blocks.take(piece.first) == blocks.take(piece.second))
        for_first, for_second = (inside.conductance >= _STRONG * strongest.take(end) for end in inside[:2])
        first, second, _ = inside.where(for_first & for_second)
        paired[first] = paired[second] = True
        _unite(roots, first, second)
        for follower, leader, chosen in (
            (*inside[:2], for_first > for_second),
            (*inside[1::-1], for_second > for_first),
        ):
            leaders[follower[chosen]] = leader[chosen]
    return _found(np.where(paired, roots, leaders), np.arange(len(blocks), dtype=np.int32))


def _found(parents: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Follow `parents` from each node up to its root."""
    while not np.array_equal(nodes, above := parents.take(nodes)):
        nodes = above
    return nodes


def _unite(parents: np.ndarray, first: np.ndarray, second: np.ndarray) -> None:
    """Merge the sets of many pairs of nodes at once (union-find), by changing `parents` in place.

    SciPy's `connected_components` would need all the pairs in memory, three times over.
    """
    while len(first):
        first, second = _found(parents, first), _found(parents, second)
        first, second = first[first != second], second[first != second]
        parents[np.maximum(first, second)] = np.minimum(first, second)
