"""Cells as a network: a node for each cell that conducts, and a link across each face between two.

Each link has the harmonic mean of its two cells, which makes the network's conductivity a lower bound of the exact one.
A link that closes a period has a jump of 1. A permeameter's inlet and outlet are the one node 0, with the jump on the
way out.
"""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from jhomog.homogenization.multigrid import Links, Multigrid, Sites
from jhomog.homogenization.network import TOLERANCE, Network, least_drops, spanning_forest

_SLAB_CELLS = 2**18


@dataclass(frozen=True, eq=False)
class Lattice:
    """`along` has the conductivities along each axis, or one array for all. `units` divide them, for each axis."""

    along: list[np.ndarray]
    units: np.ndarray
    driven: list[int]
    periodic: bool

    def least_energy(self, most_direct: int | None, slopes: np.ndarray | None = None) -> np.ndarray:
        """The sums over the links of conductance times drop times drop, for each pair of drives.

        Args:
            most_direct: As in `least_drops`. None chooses the solver that needs little memory, which is for a moderate
                contrast and the same zeros along all axes.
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
        """For each part of the links: the cells at their two ends, each with its share of the link's resistance."""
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
        """The conductances and the drops of each slab of inner links, and then of the crossing ones."""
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
        """For each node, the largest of these values among the cells that it touches."""
        return values

    def _clusters(self) -> tuple[np.ndarray, int]:
        """A label from 1 for each set of nodes that inner links join, or 0 where nothing conducts; and their count."""
        return ndimage.label(self.along[0] > 0)

    def _flowing(self) -> tuple[np.ndarray, np.ndarray]:
        """A node for each cell that a drive reaches, or else 0; and the crossing links' jumps.

        The jumps are moved so that a cluster has none, unless the drive loops around it.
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
        """One of each chosen cluster, to be held at zero. Through a weak cell it would hardly be held."""
        cells = np.flatnonzero(np.isin(np.arange(count + 1), chosen)[clusters])
        owners, values, most = clusters.flat[cells], self._at_nodes(self.along[0]).flat[cells], np.zeros(count + 1)
        np.maximum.at(most, owners, values)
        best, found = values == most[owners], np.zeros(count + 1, int)
        found[owners[best]] = cells[best]
        return found[chosen]

    def _all(self, nodes: np.ndarray, crossing: Links) -> Links:
        return Links.joined(itertools.chain(self._inner(nodes), [crossing]), nodes.ndim * nodes.size + len(crossing[0]))

    def _between(self, axis: int, nodes: np.ndarray, before: tuple[slice, ...], after: tuple[slice, ...]) -> Links:
        values, unit = self.along[axis % len(self.along)], self.units[axis]
        both = (values[before] > 0) & (values[after] > 0)
        resistance = (unit / values[before][both] + unit / values[after][both]) / 2
        return Links(nodes[before][both], nodes[after][both], 1 / resistance)

    def _inner(self, nodes: np.ndarray) -> Iterator[Links]:
        """The links with no jump, a slab at a time."""
        for start, stop in slabs(nodes):
            last = min(stop, len(nodes) - 1)
            yield self._between(0, nodes, (slice(start, last),), (slice(start + 1, last + 1),))
            for axis in range(1, nodes.ndim):
                slab = (slice(start, stop), *[slice(None)] * (axis - 1))
                yield self._between(axis, nodes, (*slab, slice(-1)), (*slab, slice(1, None)))

    def _crossing(self, nodes: np.ndarray) -> tuple[Links, np.ndarray]:
        """The links through the outer faces, with a column of jumps for each drive."""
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
        """The links that close the period, from the last layer of nodes to the first."""
        return self._between(axis, nodes, end, start)

    def _to_face(self, axis: int, nodes: np.ndarray, face: tuple[slice, ...]) -> Links:
        """The links from the first or the last layer of nodes to node 0."""
        cells, _, conductance = self._between(axis, nodes, face, face)
        return Links(cells, np.zeros_like(cells), 2 * conductance)


def slabs(nodes: np.ndarray) -> Iterator[tuple[int, int]]:
    """The start and the stop of each slab along the first axis. A slab's temporaries stay in the cache."""
    step = max(1, _SLAB_CELLS * len(nodes) // nodes.size)
    return ((start, min(start + step, len(nodes))) for start in range(0, len(nodes), step))
