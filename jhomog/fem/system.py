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
from jhomog.problem.terms import Parts


class Inflow(NamedTuple):
    """The inflow that a face or a term gives each node. It is `load - matrix @ v`, for v = u - level."""

    load: np.ndarray
    matrix: sparse.csr_array


@dataclass(frozen=True, eq=False)
class System:
    """The parts of the equations that do not depend on A.

    The equations are (stiffness + matrix) v = load on the free nodes, for v = u - level. If A has a factor, v is
    Kirchhoff's potential less the level.

    Attributes:
        values: v on the value faces, and zero elsewhere. An unknown boundary value is taken to equal `level`.
        unknown_shapes: The change (node, unknown value) in `values` for a unit change in each unknown value.
        inflows: The inflows of the other faces and of the terms that depend on u, by name.
        held: Each value face's share of each node, by name. Faces that meet at a node share it equally.
    """

    load: np.ndarray
    matrix: sparse.csr_array
    free: np.ndarray
    values: np.ndarray
    unknown_shapes: np.ndarray
    level: float
    inflows: dict[str, Inflow]
    held: dict[str, np.ndarray]
    is_symmetric: bool

    @classmethod
    def of(cls, mesh: Elements, setup: ExperimentSetup) -> "System":
        size, domain = mesh.grid.size, setup.domain
        (inflows, load), held = _inflows(mesh, setup), dict[str, np.ndarray]()
        load += mesh.grid.matrix(setup.well_points).T @ setup.well_rates
        load += sum(each.load for each in inflows.values())
        matrix = sum((each.matrix for each in inflows.values()), sparse.csr_array((size, size)))

        for condition, face, chosen in _pieces(mesh, setup):
            if condition.kind == "value":
                held.setdefault(condition.face.name, np.zeros(size))[mesh.facets(face).nodes[chosen]] = 1
        count = sum(held.values(), np.zeros(size))
        held = {name: each / np.maximum(count, 1) for name, each in held.items()}
        values, shapes, free = np.zeros(size), np.zeros((size, len(setup.unknown_values))), count == 0
        for condition in (each for each in setup.faces if each.face.name in held):
            shares = held[condition.face.name]
            if condition.unknown:
                shapes[:, setup.unknown_values.index(condition.unknown)] += shares
            else:
                given = sample("the boundary value", condition.data, mesh.grid.points[shares > 0])
                values[shares > 0] += shares[shares > 0] * (setup.potential(given) - setup.level)

        if setup.floating and domain.open_faces:  # What the sources put in leaves far away.
            far = {f.name: _point_load(mesh, *_flat(mesh, f)) for f in domain.faces if f.name in domain.open_faces}
            density = -load.sum() / sum(each.sum() for each in far.values())
            inflows |= {name: inflows[name]._replace(load=density * each) for name, each in far.items()}
            load += density * sum(far.values())
            free[np.argmin(np.abs(mesh.grid.points - domain.upper).sum(axis=1))] = False
        elif setup.floating:
            load = _balanced(load, mesh)
            free[0] = False
        return cls(load, matrix, free, values, shapes, setup.level, inflows, held, not setup.has_flow)

    def same_operator(self, other: "System") -> bool:
        """Whether one factorization serves both."""
        is_alike = np.array_equal(self.free, other.free) and self.is_symmetric == other.is_symmetric
        return is_alike and (self.matrix != other.matrix).nnz == 0

    def flows(self, nodal: np.ndarray, imbalance: np.ndarray, loads: bool = True) -> dict[str, np.ndarray]:
        """Return the total inflow of each face and term, from v and the imbalance (stiffness + matrix) v - load.

        A value face supplies the imbalance at its nodes. If `loads` is false, the arguments are changes of v and of the
        imbalance, and the results are changes of the inflows.
        """
        found = {name: loads * each.load.sum() - each.matrix.sum(axis=0) @ nodal for name, each in self.inflows.items()}
        return found | {name: shares @ imbalance for name, shares in self.held.items()}


def _pieces(mesh: Elements, setup: ExperimentSetup) -> Iterator[tuple[Condition, AnyFace, np.ndarray]]:
    """Yield each condition, a face on which it holds, and a mask of the facets of that face that it covers."""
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


def _point_load(mesh: Elements, points: np.ndarray, amounts: np.ndarray) -> np.ndarray:
    """Return the load vector of point sources with these amounts."""
    load = np.zeros(mesh.grid.size)
    for start in range(0, len(points), 50_000):
        load += mesh.grid.matrix(points[start : start + 50_000]).T @ amounts[start : start + 50_000]
    return load


def assembled(mesh: Elements, parts: Parts, points: np.ndarray, weights: np.ndarray, level: float) -> Inflow:
    """Assemble the weak form of a term or of a face, from its parts at the points of a quadrature rule."""
    densities, size = parts.columns(points), mesh.grid.size
    columns = densities * weights[:, None]
    if not parts.acts_on_u:
        load = mesh.load(densities[:, 0]) if points is mesh.points else _point_load(mesh, points, columns[:, 0])
        return Inflow(load, sparse.csr_array((size, size)))
    acts = columns.any(axis=1)
    source, loss, *flow, _ = columns[acts].T
    trace = mesh.values[acts] if points is mesh.points else mesh.grid.matrix(points[acts])
    operator = sparse.diags_array(loss) @ trace
    for axis, along in enumerate(flow if parts.flow is not None else []):
        slopes = mesh.gradients[axis][acts] if points is mesh.points else mesh.grid.matrix(points[acts], axis)
        operator += sparse.diags_array(along) @ slopes
    return Inflow(trace.T @ (source - loss * level), sparse.csr_array(trace.T @ operator))


def _inflows(mesh: Elements, setup: ExperimentSetup) -> tuple[dict[str, Inflow], np.ndarray]:
    """Return the `inflows` of a System, and the load of the terms that do not depend on u."""
    domain, found, sources = setup.domain, dict[str, Inflow](), np.zeros(mesh.grid.size)

    def add(name: str, parts: Parts, points: np.ndarray, weights: np.ndarray) -> None:
        parts = setup.kirchhoff.tangent(parts, points) if setup.kirchhoff else parts
        new = assembled(mesh, parts, points, weights, setup.level)
        found[name] = Inflow(new.load + found[name].load, new.matrix + found[name].matrix) if name in found else new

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
            add(condition.face.name, condition.parts(rule[0]), *rule)
    for term, rough in zip(setup.terms, setup.rough_functions, strict=True):
        if term.along is not None:
            rule = line_rule(mesh, term.along, domain)
        else:
            rule = (mesh.points, mesh.weights.ravel()) if rough is None else adaptive_rule(mesh, rough)
        if (parts := term.parts(rule[0])).acts_on_u:
            add(term.name, parts, *rule)
        else:
            sources += assembled(mesh, parts, *rule, setup.level).load
    return found, sources


def _balanced(load: np.ndarray, mesh: Elements) -> np.ndarray:
    """With only flux faces, the inflows must add up to zero. Remove the small imbalance that quadrature leaves."""
    if abs(load.sum()) > 1e-3 * np.abs(load).sum():
        raise InputError(
            f"every face has a flux, and the sources, wells and inflows add up to {load.sum():.4g}, not 0, "
            "so there is no steady state. Balance them, or give one face a Robin condition or a value, "
            'which may be "unknown".'
        )
    return load - mesh.shares * load.sum()


def contact_points(mesh: Elements, contacts: Sequence[Contact]) -> np.ndarray:
    """Return the numbers (contact, point) of the quadrature points in each contact's cell."""
    if not contacts:
        return np.zeros((0, 1), int)
    assert isinstance(mesh, Mesh)
    cells = np.searchsorted(mesh.edges[0], [each.at for each in contacts]) - 1
    return np.arange(mesh.weights.size).reshape(mesh.weights.shape)[cells]


def with_contacts(mesh: Elements, coefficient: np.ndarray, contacts: Sequence[Contact]) -> np.ndarray:
    """Return A at the quadrature points, changed so that each contact's cell has the contact's resistance."""
    coefficient = coefficient.copy() if contacts else coefficient
    for contact, points in zip(contacts, contact_points(mesh, contacts), strict=True):
        if not contact.value > 0:
            raise ConvergenceError(f"the resistance of the contact at {contact.at:g} is not above 0.")
        width = np.sum(mesh.weights.ravel()[points] / mesh.measure(mesh.points[points]))
        coefficient[points] = width / contact.value
    return coefficient
