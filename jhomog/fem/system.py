"""The finite-element equations of one experiment."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jhomog.errors import ConvergenceError, InputError
from jhomog.fem.adaptive import adaptive_rule, line_rule
from jhomog.fem.elements import Elements
from jhomog.fem.mesh import Mesh
from jhomog.geometry.box import AnyFace, Face
from jhomog.problem.boundary import Condition, owners
from jhomog.problem.functions import sample
from jhomog.problem.knowledge import Contact
from jhomog.problem.setup import ExperimentSetup
from jhomog.problem.smoothness import is_smooth
from jhomog.problem.sources import Exchange


class Inflow(NamedTuple):
    """What a face or an exchange lets in at the nodes: load - matrix v."""

    load: np.ndarray
    matrix: sparse.csr_array


@dataclass(frozen=True, eq=False)
class System:
    """All that does not depend on A: (stiffness + exchange) v = load on the free nodes, for v = u - level.

    Attributes:
        values: v on the value faces, and zero elsewhere. An unknown value counts as `level`.
        unknown_shapes: (node, unknown value): the change in `values` for a unit change in each.
        inflows: Those of the other faces and of the exchanges, by name.
        held: Each value face's share of each node.
    """

    load: np.ndarray
    exchange: sparse.csr_array
    free: np.ndarray
    values: np.ndarray
    unknown_shapes: np.ndarray
    level: float
    inflows: dict[str, Inflow]
    held: dict[str, np.ndarray]

    @classmethod
    def of(cls, mesh: Elements, setup: ExperimentSetup) -> "System":
        size, domain = mesh.grid.size, setup.domain
        inflows, held = _inflows(mesh, setup), dict[str, np.ndarray]()
        load = _source_load(mesh, setup) + mesh.grid.matrix(setup.well_points).T @ setup.well_rates
        load += sum(each.load for each in inflows.values())
        exchange = sum((each.matrix for each in inflows.values()), sparse.csr_array((size, size)))

        for condition, face, chosen in _pieces(mesh, setup):
            if condition.kind == "value":
                held.setdefault(condition.face.name, np.zeros(size))[mesh.facets(face).nodes[chosen]] = 1
        count = sum(held.values(), np.zeros(size))
        held = {name: each / np.maximum(count, 1) for name, each in held.items()}  # Where faces meet, their mean.
        values, shapes, free = np.zeros(size), np.zeros((size, len(setup.unknown_values))), count == 0
        for condition in (each for each in setup.faces if each.face.name in held):
            shares = held[condition.face.name]
            if condition.unknown:
                shapes[:, setup.unknown_values.index(condition.unknown)] += shares
            else:
                given = sample("the boundary value", condition.data, mesh.grid.points[shares > 0])
                values[shares > 0] += shares[shares > 0] * (given - setup.level)

        if setup.floating and domain.open_faces:  # What the sources put in leaves far away.
            far = {f.name: _spread(mesh, *_flat(mesh, f)) for f in domain.faces if f.name in domain.open_faces}
            density = -load.sum() / sum(each.sum() for each in far.values())
            inflows |= {name: inflows[name]._replace(load=density * each) for name, each in far.items()}
            load += density * sum(far.values())
            free[np.argmin(np.abs(mesh.grid.points - domain.upper).sum(axis=1))] = False
        elif setup.floating:
            load = _balanced(load, mesh)
            free[0] = False
        return cls(load, exchange, free, values, shapes, setup.level, inflows, held)

    def same_operator(self, other: "System") -> bool:
        """Whether one factorization serves both."""
        return np.array_equal(self.free, other.free) and (self.exchange != other.exchange).nnz == 0

    def flows(self, nodal: np.ndarray, imbalance: np.ndarray, loads: bool = True) -> dict[str, np.ndarray]:
        """The total inflow of each face and exchange, from v and from (stiffness + exchange) v - load.

        A value face supplies what the equation lacks at its nodes. Without the `loads`, these are changes of all three.
        """
        found = {name: loads * each.load.sum() - each.matrix.sum(axis=0) @ nodal for name, each in self.inflows.items()}
        return found | {name: shares @ imbalance for name, shares in self.held.items()}


def _pieces(mesh: Elements, setup: ExperimentSetup) -> Iterator[tuple[Condition, AnyFace, np.ndarray]]:
    """Each condition with each face that it holds on, and with which of that face's facets."""
    seen = set()
    for face in setup.domain.faces:
        numbers = owners(setup.faces, setup.domain, face, mesh.facets(face).probes)
        for number in np.unique(numbers[numbers >= 0]):
            seen.add(number)
            yield setup.faces[number], face, numbers == number
    for number, condition in enumerate(setup.faces):
        if condition.where is not None and number not in seen:
            raise InputError(f"boundary.{condition.face.name} is too small for the mesh to find. Widen it.")


def _flat(mesh: Elements, face: AnyFace, chosen: np.ndarray | slice = slice(None)) -> tuple[np.ndarray, np.ndarray]:
    facets = mesh.facets(face)
    return facets.points[chosen].reshape(-1, mesh.dimension), facets.weights[chosen].ravel()


def _spread(mesh: Elements, points: np.ndarray, amounts: np.ndarray) -> np.ndarray:
    """The load of amounts at points."""
    load = np.zeros(mesh.grid.size)
    for start in range(0, len(points), 50_000):
        load += mesh.grid.matrix(points[start : start + 50_000]).T @ amounts[start : start + 50_000]
    return load


def _source_load(mesh: Elements, setup: ExperimentSetup) -> np.ndarray:
    if setup.smooth_source:
        return mesh.load(sample("the source", setup.source, mesh.points))
    points, weights = adaptive_rule(mesh, setup.source)
    return _spread(mesh, points, weights * sample("the source", setup.source, points))


def _inflows(mesh: Elements, setup: ExperimentSetup) -> dict[str, Inflow]:
    domain, found = setup.domain, dict[str, Inflow]()

    def add(name: str, term: Condition | Exchange, points: np.ndarray, weights: np.ndarray) -> None:
        inflow, transfer = term.inflow_terms(points)
        acts = (inflow != 0) | (transfer != 0)
        trace = mesh.values[acts] if points is mesh.points else mesh.grid.matrix(points[acts])
        load = trace.T @ (weights * (inflow - transfer * setup.level))[acts]
        matrix = sparse.csr_array(trace.T @ sparse.diags_array((weights * transfer)[acts]) @ trace)
        found[name] = (
            Inflow(load + found[name].load, matrix + found[name].matrix) if name in found else Inflow(load, matrix)
        )

    for condition, face, chosen in _pieces(mesh, setup):
        if condition.kind != "value":
            rule = _flat(mesh, face, chosen)
            for data in (condition.transfer, condition.data):
                if (
                    isinstance(mesh, Mesh)
                    and isinstance(face, Face)
                    and chosen.all()
                    and not is_smooth(data, domain, face)
                ):
                    rule = adaptive_rule(mesh, data, face)
            add(condition.face.name, condition, *rule)
    for index, each in enumerate(setup.exchanges):
        if each.along is not None:
            rule = line_rule(mesh, each.along, domain)
        elif is_smooth(each.transfer, domain):
            rule = mesh.points, mesh.weights.ravel()
        else:
            rule = adaptive_rule(mesh, each.transfer)
        add(f"exchange_{index}" if len(setup.exchanges) > 1 else "exchange", each, *rule)
    return found


def _balanced(load: np.ndarray, mesh: Elements) -> np.ndarray:
    """With only flux faces, what flows in must flow out. Remove what quadrature leaves over."""
    if abs(load.sum()) > 1e-3 * np.abs(load).sum():
        raise InputError(
            f"every face has a flux, and the sources, wells and inflows add up to {load.sum():.4g}, not 0, "
            'so there is no steady state. Balance them, or give one face a Robin condition or a value, be it "unknown".'
        )
    return load - mesh.shares * load.sum()


def contact_points(mesh: Elements, contacts: Sequence[Contact]) -> np.ndarray:
    """(contact, point): the quadrature points of each one's cell."""
    if not contacts:
        return np.zeros((0, 1), int)
    assert isinstance(mesh, Mesh)
    cells = np.searchsorted(mesh.edges[0], [each.at for each in contacts]) - 1
    return np.arange(mesh.weights.size).reshape(mesh.weights.shape)[cells]


def with_contacts(mesh: Elements, coefficient: np.ndarray, contacts: Sequence[Contact]) -> np.ndarray:
    """A at the quadrature points, with each contact's cell given its resistance."""
    coefficient = coefficient.copy() if contacts else coefficient
    for contact, points in zip(contacts, contact_points(mesh, contacts), strict=True):
        if not contact.value > 0:
            raise ConvergenceError(f"the resistance of the contact at {contact.at:g} is not above 0.")
        width = np.sum(mesh.weights.ravel()[points] / mesh.measure(mesh.points[points]))
        coefficient[points] = width / contact.value
    return coefficient
