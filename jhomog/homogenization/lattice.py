"""An array of cells as a network of conductances, with a node in each cell that conducts.

A link joins each two nodes whose cells share a face. Its conductance is the harmonic mean of the two cells, which makes
the network's conductivity a lower bound of the exact one.

A *drive* applies a drop of 1 in u along one axis. The drop enters as a *jump*, which is a constant that is added to the
difference of the potentials along a link. *Inner* links have no jump, and *crossing* links pass through the array's
outer faces. In a periodic medium, the links that close the period carry the jump. In a permeameter, the inlet and the
outlet are both node 0, and the links to the outlet carry the jump.
"""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from jhomog.homogenization.multigrid import Links, Multigrid, Sites
from jhomog.homogenization.network import TOLERANCE, Network, least_drops, spanning_forest

_SLAB_CELLS = 2**18
"""The rough number of cells that are handled at a time, so that the temporary arrays stay in the CPU's cache."""


@dataclass(frozen=True, eq=False)
class Lattice:
    """The network with a node in each cell, which gives the lower bound.

    Attributes:
        along: One array of conductivities for each axis, or a single array that holds for all axes.
        units: For each axis, the number by which a conductivity is divided to give a link's conductance.
        driven: The axis of each drive.
        periodic: Whether the cells are one period of the medium, as opposed to a specimen in a permeameter.
    """

    along: list[np.ndarray]
    units: np.ndarray
    driven: list[int]
    periodic: bool

    def least_energy(self, most_direct: int | None, slopes: np.ndarray | None = None) -> np.ndarray:
        """Solve the network, and return the sum over the links of conductance * drop_i * drop_j for all drives i, j.

        Args:
            most_direct: The most unknowns that `least_drops` factorizes. None chooses the low-memory solver instead,
                which needs a moderate contrast, and the same insulating cells along all axes.
            slopes: An array (drive, drive, cell), to which the derivatives by each cell's log A are added.
        """
        parts: Iterable[tuple[np.ndarray, np.ndarray]] = self._lean_drops()
        if most_direct is not None:
            network = self._network()
            parts = [(network.conductance, least_drops(network, most_direct))]
        total, owners = np.zeros((len(self.driven),) * 2), self._owners(joined=most_direct is not None)
        for conductance, drops in parts:
            total += (drops * conductance) @ drops.T
            for cells, shares in next(owners) if slopes is not None else ():
                assert slopes is not None
                for i, j in np.ndindex(total.shape):
                    np.add.at(slopes[i, j], cells, shares * conductance * drops[i] * drops[j])
        return (total + total.T) / 2

    def _owners(self, joined: bool) -> Iterator[list[tuple[np.ndarray, np.ndarray]]]:
        """Yield the cells at both ends of the links, each with its share of the link's resistance.

        The links come in the same parts as in `_lean_drops`, or in a single part if `joined` is true.
        """
        values = self.along[0].ravel()
        cells = np.arange(1, values.size + 1, dtype=np.int32).reshape(self.along[0].shape)
        crossing = self._crossing(cells)[0]
        for first, second, _ in (
            [self._all(cells, crossing)] if joined else itertools.chain(self._inner(cells), [crossing])
        ):
            shares = np.where(second > 0, 1 / (1 + values[first - 1] / np.where(second > 0, values[second - 1], 1)), 1)
            yield [(first - 1, shares), (second - 1, 1 - shares)]

    def _network(self) -> Network:
        conducts = self._at_nodes(np.logical_or.reduce([each > 0 for each in self.along]))
        nodes = np.cumsum(conducts, dtype=np.int32).reshape(conducts.shape)
        crossing, jumps = self._crossing(nodes)
        links = self._all(nodes, crossing)
        return Network(int(nodes.max()) + 1, *links, np.pad(jumps, [(len(links.first) - len(jumps), 0), (0, 0)]))

    def _lean_drops(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Solve with little memory, and yield conductances and drops: each slab's inner links, then the crossing."""
        nodes, jumps = self._flowing()
        if not jumps.any():
            return
        places, crossing = np.append(0, np.flatnonzero(nodes)).astype(np.int32), self._crossing(nodes)[0]
        count, strengths = len(places), np.array([each.mean() for each in self.along]) / self.units
        solver = Multigrid(
            self._all(nodes, crossing.where(crossing.first != crossing.second)),
            Sites(places, np.array(nodes.shape), strengths),
        )
        del places

        def inflow(flow: np.ndarray) -> np.ndarray:
            return np.bincount(crossing.first, flow, count) - np.bincount(crossing.second, flow, count)

        potentials = [
            solver.solve(inflow(crossing.conductance * jump), crossing.conductance @ jump**2, TOLERANCE)
            for jump in jumps.T
        ]
        del solver

        def drops(links: Links) -> np.ndarray:
            return np.stack([each.take(links.second) - each.take(links.first) for each in potentials])

        yield from ((links.conductance, drops(links)) for links in self._inner(nodes))
        yield crossing.conductance, drops(crossing) + jumps.T

    def _at_nodes(self, values: np.ndarray) -> np.ndarray:
        """Return for each node the largest value among the cells that it touches. Here it touches only its own."""
        return values

    def _clusters(self) -> tuple[np.ndarray, int]:
        """Label each cluster of nodes that inner links join, and count the clusters. Insulators get the label 0."""
        return ndimage.label(self.along[0] > 0)

    def _flowing(self) -> tuple[np.ndarray, np.ndarray]:
        """Number the nodes of the clusters that carry flow, and return them with the jumps of the crossing links.

        All other nodes get the number 0. Each cluster's potential is shifted so that its links keep a jump only if they
        form a loop that passes through the whole array along a driven axis.
        """
        clusters, count = self._clusters()
        (first, second, _), jumps = self._crossing(clusters)
        trees, roots, potential = spanning_forest(count + 1, first, second, jumps)
        jumps = jumps + potential[second] - potential[first]
        flowing = np.unique(trees[first[jumps.any(axis=1)]])
        kept = (np.isin(trees, flowing) & (np.arange(count + 1) > 0))[clusters]
        if self.periodic:
            kept.flat[self._strongest_cells(clusters, count, roots[flowing])] = False
        return np.cumsum(kept, dtype=np.int32).reshape(kept.shape) * kept, jumps

    def _strongest_cells(self, clusters: np.ndarray, count: int, chosen: np.ndarray) -> np.ndarray:
        """Return the best-conducting cell of each chosen cluster, whose potential will be held at zero.

        A weak cell would hardly fix the potential of the rest of its cluster.
        """
        cells = np.flatnonzero(np.isin(np.arange(count + 1), chosen)[clusters])
        owners, values, most = clusters.flat[cells], self._at_nodes(self.along[0]).flat[cells], np.zeros(count + 1)
        np.maximum.at(most, owners, values)
        best, found = values == most[owners], np.zeros(count + 1, int)
        found[owners[best]] = cells[best]
        return found[chosen]

    def _all(self, nodes: np.ndarray, crossing: Links) -> Links:
        return Links.joined(itertools.chain(self._inner(nodes), [crossing]), nodes.ndim * nodes.size + len(crossing[0]))

    def _between(self, axis: int, nodes: np.ndarray, before: tuple[slice, ...], after: tuple[slice, ...]) -> Links:
        """Return the links along an axis from the cells `before` to the cells `after`, where both conduct."""
        values, unit = self.along[axis % len(self.along)], self.units[axis]
        both = (values[before] > 0) & (values[after] > 0)
        resistance = (unit / values[before][both] + unit / values[after][both]) / 2
        return Links(nodes[before][both], nodes[after][both], 1 / resistance)

    def _inner(self, nodes: np.ndarray) -> Iterator[Links]:
        """Yield the inner links, one slab at a time."""
        for start, stop in slabs(nodes):
            last = min(stop, len(nodes) - 1)
            yield self._between(0, nodes, (slice(start, last),), (slice(start + 1, last + 1),))
            for axis in range(1, nodes.ndim):
                slab = (slice(start, stop), *[slice(None)] * (axis - 1))
                yield self._between(axis, nodes, (*slab, slice(-1)), (*slab, slice(1, None)))

    def _crossing(self, nodes: np.ndarray) -> tuple[Links, np.ndarray]:
        """Return the links through the outer faces, and their jumps as (link, drive)."""
        parts = []
        for axis in range(nodes.ndim):
            turn = np.equal(self.driven, axis).astype(np.int32)
            start, end = ((*[slice(None)] * axis, part) for part in (slice(1), slice(-1, None)))
            if self.periodic:
                parts.append((self._around(axis, nodes, start, end), turn))
            elif turn.any():
                parts += [(self._to_face(axis, nodes, start), 0 * turn), (self._to_face(axis, nodes, end), turn)]
        links, jumps = zip(*parts, strict=True)
        counts = [len(each.first) for each in links]
        return Links.joined(links, sum(counts)), np.repeat(jumps, counts, axis=0)

    def _around(self, axis: int, nodes: np.ndarray, start: tuple[slice, ...], end: tuple[slice, ...]) -> Links:
        """Return the links that close the period, from the last plane of nodes to the first."""
        return self._between(axis, nodes, end, start)

    def _to_face(self, axis: int, nodes: np.ndarray, face: tuple[slice, ...]) -> Links:
        """Return the links from the first or the last plane of nodes to node 0."""
        cells, _, conductance = self._between(axis, nodes, face, face)
        return Links(cells, np.zeros_like(cells), 2 * conductance)


def slabs(nodes: np.ndarray) -> Iterator[tuple[int, int]]:
    """Yield the start and the stop of slabs along the first axis, each of about `_SLAB_CELLS` cells."""
    step = max(1, _SLAB_CELLS * len(nodes) // nodes.size)
    return ((start, min(start + step, len(nodes))) for start in range(0, len(nodes), step))
