"""A problem in the networks' scaled units. Here the user's data become the arrays that training works on."""

import functools
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jhomog.geometry.box import AnyFace, Box, Face
from jhomog.numerics.arrays import Array, namespace, tensor_points
from jhomog.numerics.grid import Interpolation
from jhomog.pinn.nonlinear import Nonlinearity
from jhomog.pinn.sites import Jet, Reference, Site
from jhomog.problem.boundary import inflow_conditions, value_conditions
from jhomog.problem.lifting import Lifting
from jhomog.problem.nonlinear import Nonlinear
from jhomog.problem.nuisance import layer_shapes
from jhomog.problem.parameters import ParameterLayout
from jhomog.problem.plane import on_plane, plane_of
from jhomog.problem.problem import Problem, with_parameters, with_setups
from jhomog.problem.setup import ExperimentSetup
from jhomog.runtime.compiling import cpu_options
from jhomog.runtime.devices import on_host

_STEP = 1e-4
"""The step of the central differences by the unknown constants, in the units in which those are trained."""
_SPACING = 1e-3
"""The step of the central differences along the axes of [-1, 1]^d."""


class FacePoints(NamedTuple):
    """Points of [-1, 1]^d on a face, with its outward normals in the user's coordinates."""

    face: AnyFace
    points: np.ndarray
    normals: np.ndarray


class Cubature(NamedTuple):
    """What stands in for the Gauss grid on a shape other than a box.

    Attributes:
        inside, faces: The residual points inside the domain, and those on each of the `flux_faces`.
        tests: For each experiment, the matrix (mode, site) from the residuals at the sites to the equation's rows.
        grid: The nodes from which N is interpolated at the sensors.
    """

    inside: np.ndarray
    faces: list[FacePoints]
    tests: list[np.ndarray]
    grid: Interpolation


def stretch_of(domain: Box) -> np.ndarray:
    """Return the factor on derivatives along each axis when it is scaled to [-1, 1], relative to the shortest axis."""
    return domain.widths.min() / domain.widths


def flux_faces(problem: Problem) -> list[AnyFace]:
    """Return the faces that have a flux or a Robin condition in any experiment."""
    given = {each.face for setup in problem.setups for each in inflow_conditions(setup.faces)}
    return [face for face in problem.domain.faces if face in given]


@dataclass(frozen=True)
class _Slope:
    """The derivative of a boundary value by an unknown constant, as a central difference."""

    up: Any
    down: Any

    def __call__(self, points: Array) -> Array:
        return (self.up(points) - self.down(points)) / (2 * _STEP)


class ScaledProblem:
    """A problem in scaled units, with each experiment's lifting g, for given values of its unknown constants."""

    def __init__(self, layout: ParameterLayout, cubature: Cubature | None, constants: np.ndarray | None = None) -> None:
        self.layout, self.problem, self.cubature = layout, layout.problem, cubature
        self.domain = plane_of(self.problem)
        """The domain of u. In a problem in time, its last axis is t."""
        self.nuisance_size = max(nuisance.size for nuisance in layout.nuisances)
        in_time = self.problem.is_transient
        self.stretch = np.array([1.0, 0.0]) if in_time else stretch_of(self.domain)
        self.flux_faces = flux_faces(self.problem)
        constants = layout.start[layout.constants] if constants is None else constants
        self.reference = Reference(constants, np.array([each.unit is None for each in layout.unknowns], bool))
        self._problem = self._at(constants)
        self._setups = self._problem.setups
        steps = _STEP * np.eye(len(constants))
        self._neighbours = [(self._at(constants + step), self._at(constants - step)) for step in steps]
        self.liftings = list(map(self._lifting, self._setups))
        self.estimated = self.padded(~layout.in_layer)
        """A mask of the nuisance parameters that belong to u0. The rest describe the boundary layer."""

    def _at(self, constants: np.ndarray) -> Problem:
        values = {each.key: each.value(z) for each, z in zip(self.layout.unknowns, constants, strict=True)}
        problem = with_parameters(self.problem, values)
        return with_setups(problem, (on_plane(setup, self.domain) for setup in problem.setups))

    @functools.cached_property
    def is_linear_in_constants(self) -> bool:
        """Whether the sites, which are linearized in the unknown constants, hold away from their reference too."""
        if not self.layout.unknowns or not self.domain.is_box:
            return not self.layout.unknowns
        nodes, steps = np.linspace(-0.9, 0.9, 5), np.linspace(0.1, 0.2, len(self.layout.unknowns))

        def values(scaled: ScaledProblem, constants: np.ndarray) -> np.ndarray:
            sites, sources = scaled.sites(tensor_points([nodes] * self.domain.dimension), nodes)
            mix = np.append(1, scaled.reference.mixes(np.zeros(self.nuisance_size), constants))
            terms = np.moveaxis(sites.terms, 2, -1) @ mix
            return np.dstack([sites.lifting.value @ mix, sources + terms[..., 0], terms[..., 1:]])

        with jax.core.eval_context():  # One trial is near the reference, and one near the user's guesses.
            trials = self.reference.constants + steps, steps
            exact = np.array([values(ScaledProblem(self.layout, None, each), each) for each in trials])
            predicted = np.array([values(self, each) for each in trials])
        return bool(np.abs(predicted - exact).max() < 1e-5 * np.abs(exact).max())

    def in_unit_box(self, points: np.ndarray) -> np.ndarray:
        """Scale points of A's domain to [-1, 1]^d for its network. In time, a column of zeros is added for t."""
        return np.pad(self.problem.domain.to_unit(points), [(0, 0), (0, self.domain.dimension - points.shape[1])])

    def conduction(self, k: int) -> float:
        """Return the unit of the conductivity A m(u) in experiment k."""
        setup = self._setups[k]
        return float(np.exp(self.layout.log_scale) * (setup.factor(np.array(setup.level)) if setup.factor else 1))

    @property
    def pace(self) -> float:
        """A typical factor on du/dt in the scaled equation, or 0 in a steady state."""
        return float(self._terms(self._problem, 0, np.zeros((1, 2)), [])[0, -1]) if self.problem.is_transient else 0.0

    def _lifting(self, setup: ExperimentSetup) -> Lifting:
        lifting = Lifting.of(self.domain, setup.faces, setup.level, setup.variation)
        return lifting.with_constants({each.face: setup.level for each in setup.faces if each.unknown})

    def lifting_at(self, k: int, constants: np.ndarray) -> Lifting:
        return self._lifting(self._at(constants).setups[k]) if self._moves_values(k) else self.liftings[k]

    def _moves_values(self, k: int) -> bool:
        return any(each.data.parameters for each in value_conditions(self._setups[k].faces))

    def padded(self, parameters: Array, fill: float = 0.0) -> Array:
        """Pick the nuisance parameters out of the vector of all parameters, as a padded row for each experiment."""
        xp, parts = namespace(parameters), [1.0 * parameters[part] for part in self.layout.slices]
        return xp.stack([xp.append(each, np.full(self.nuisance_size - len(each), fill)) for each in parts])

    def targets(self, k: int, readings: Array = None) -> Array:
        """Return experiment k's readings in scaled units. Other `readings` may replace its own, and may be traced."""
        setup = self.problem.setups[k]
        return ((setup.targets if readings is None else setup.targets_of(readings)) - setup.level) / setup.variation

    def sensors(self, k: int, unit_points: Array, offset: float = 1.0) -> Site:
        """Return sites that read u at these points, which may be traced. `offset=0` omits the experiment's offset."""
        lifting, envelope = self._arranged(k, _shapes(self._liftings(k), unit_points), offset)
        return Site(unit_points, Jet(lifting), Jet(envelope))

    def sites(self, inside: np.ndarray, nodes: np.ndarray) -> tuple[Site, np.ndarray]:
        """Return the residual sites (experiment, point, ...) and the source at each, or on a face the inflow at u = 0.

        The points `inside` [-1, 1]^d come first, and then those of each face with a flux. On a box, a face's points are
        a grid of the `nodes`.
        """
        faces = self.cubature.faces if self.cubature else [self._on_side(face, nodes) for face in self.flux_faces]
        each = [self._sites(k, inside, faces) for k in range(len(self.liftings))]
        return jax.tree.map(lambda *parts: np.stack(parts), *each)

    def _on_side(self, face: AnyFace, nodes: np.ndarray) -> FacePoints:
        assert isinstance(face, Face)
        points = tensor_points(face.unit_axes([nodes] * self.domain.dimension))
        return FacePoints(face, points, np.tile(face.sign * np.eye(self.domain.dimension)[face.axis], (len(points), 1)))

    def _liftings(self, k: int) -> tuple[Lifting, ...]:
        """Return g, and its derivatives by each unknown boundary value and, if it uses any, each unknown constant."""
        setup, lifting = self._setups[k], self.liftings[k]
        unit = replace(lifting, level=0.0)
        changes = [
            unit.with_constants({each.face: float(each.unknown == name) for each in value_conditions(setup.faces)})
            for name in setup.unknown_values
        ]
        for up, down in self._neighbours if self._moves_values(k) else []:
            pairs = zip(self._lifting(up.setups[k]).values, self._lifting(down.setups[k]).values, strict=True)
            slopes: Any = tuple(above and _Slope(above, below) for above, below in pairs)
            changes.append(replace(unit, values=slopes))
        return (lifting, *changes)

    def _arranged(self, k: int, raw: Array, offset: float = 0.0) -> tuple[Array, Array]:
        """Rearrange the columns of `_shapes` into a site's lifting and its envelope l.

        The lifting has a column for g, and then for its derivative by each nuisance parameter and each constant.
        """
        nuisance, xp, moves = self.layout.nuisances[k], namespace(raw), self._moves_values(k)
        values, ones = 1 + len(nuisance.values), xp.ones_like(raw[:, :1])
        given = values + moves * len(self._neighbours)
        columns = [
            raw[:, :1] / nuisance.variation,
            raw[:, 1:values],
            *[0 * ones] * len(nuisance.own_offsets),
            *[offset * ones] * nuisance.has_offset,
            raw[:, given + nuisance.layer_nodes],
            *[0 * ones] * (self.nuisance_size - nuisance.size),
            *([raw[:, values:given] / nuisance.variation] if moves else [0 * ones] * len(self._neighbours)),
        ]
        return xp.concatenate(columns, axis=1), raw[:, -1]

    def _terms(self, problem: Problem, k: int, inside: np.ndarray, faces: list[FacePoints]) -> np.ndarray:
        """The columns of `Site.terms` in experiment k, with the source as a part of q."""
        setup, points, half = problem.setups[k], self.domain.from_unit(inside), self.problem.domain.widths.min() / 2
        space, width = points[:, : self.problem.domain.dimension], 2 + self.domain.dimension
        parts = [each.parts(points) for each in setup.terms if not isinstance(each, Nonlinear)]
        parts += [problem.storage.parts(space)] if problem.storage else []
        columns = np.sum([each.columns(space) for each in parts], axis=0)[:, :width]
        blocks = [half**2 * columns * np.r_[1, 1, 2 / self.domain.widths]]
        conditions = {each.face: each for each in inflow_conditions(setup.faces)}
        for face, on_face, normals in faces:
            blocks.append(np.zeros((len(on_face), width)))
            if face in conditions:
                factors = half / np.linalg.norm(self._unstretched(normals), axis=1, keepdims=True)
                blocks[-1] = (
                    factors * conditions[face].parts(self.domain.from_unit(on_face)).columns(on_face)[:, :width]
                )
        terms = np.vstack(blocks) / self.conduction(k)
        terms[:, 0] = (terms[:, 0] - terms[:, 1] * setup.level) / setup.variation
        return terms if any(each.has_flow or each.is_transient for each in self._setups) else terms[:, :2]

    def _nonlinearity(self, k: int, points: np.ndarray, inside: int) -> Nonlinearity | None:
        """Return experiment k's nonlinear parts at these points, of which the first `inside` are not on a face."""
        setup, factor = self._setups[k], self.problem.setups[k].factor
        each = [[term.function for term in own.terms if isinstance(term, Nonlinear)] for own in self._setups]
        if not (functions := tuple(dict.fromkeys(function for own in each for function in own))) and not factor:
            return None

        def values(problem: Problem) -> np.ndarray:
            own = problem.setups[k].factor
            return np.array([value for _, value in own.formula.parameters] if own else [])

        slopes = [(values(up) - values(down)) / (2 * _STEP) for up, down in self._neighbours]
        parameters = np.array([own := values(self._problem), *[0 * own] * self.nuisance_size, *slopes])
        gain = (self.domain.widths.min() / 2) ** 2 / (self.conduction(k) * setup.variation)
        gains = np.outer(np.arange(len(points)) < inside, [gain * each[k].count(function) for function in functions])

        def at_each(value: Any) -> np.ndarray:
            return np.repeat(np.array(value, float)[None], len(points), axis=0)

        return Nonlinearity(
            place=self.domain.from_unit(points),
            level=at_each(setup.level),
            variation=at_each(setup.variation),
            slope_units=at_each(2 * setup.variation / self.domain.widths),
            gains=gains,
            parameters=at_each(parameters),
            typical=at_each(self.conduction(k) / np.exp(self.layout.log_scale)),
            functions=functions,
            formula=factor.formula if factor else None,
        )

    def with_derivatives(self, k: int, points: np.ndarray, inside: int = 0, asked: Any = 1.0) -> Site:
        """Return sites of experiment k at which u can be differentiated twice. Where `asked` is 0, so is u."""
        jets = ((asked * np.nan_to_num(part).T).T for part in _jets(self._liftings(k), points))
        lifting, envelope = (Jet(*parts) for parts in zip(*(self._arranged(k, part) for part in jets), strict=True))
        return Site(points, lifting, envelope, nonlinear=self._nonlinearity(k, points, inside))

    def _unstretched(self, normals: np.ndarray) -> np.ndarray:
        return normals / np.where(self.stretch > 0, self.stretch, 1)

    def _sites(self, k: int, inside: np.ndarray, faces: list[FacePoints]) -> tuple[Site, np.ndarray]:
        domain, own = self.domain, {each.face for each in inflow_conditions(self._setups[k].faces)}
        points = np.concatenate([inside, *(each.points for each in faces)])
        # All experiments share these points, so mask the faces that have a flux only in other experiments.
        asked = np.repeat([1.0, *(each.face in own for each in faces)], [len(inside), *(len(f.points) for f in faces)])
        site, own_terms = (
            self.with_derivatives(k, points, len(inside), asked),
            self._terms(self._problem, k, inside, faces),
        )
        if faces:
            normals = self._unstretched(np.concatenate([each.normals for each in faces]))
            site = site._replace(
                normal=np.vstack([0 * inside, normals / np.linalg.norm(normals, axis=1, keepdims=True)])
            )
        if faces or self._neighbours or any(setup.terms[1:] or setup.is_transient for setup in self._setups):
            terms = np.zeros((*site.lifting.value.shape, own_terms.shape[1]))
            terms[:, 0, 1:] = own_terms[:, 1:]
            for row, (up, down) in enumerate(self._neighbours, start=1 + self.nuisance_size):
                terms[:, row] = (self._terms(up, k, inside, faces) - self._terms(down, k, inside, faces)) / (2 * _STEP)
            site = site._replace(terms=terms)
        if domain.symmetry:
            drift = np.zeros_like(points)
            drift[: len(inside), 0] = domain.radial_power * domain.widths[0] / 2 / domain.from_unit(inside)[:, 0]
            site = site._replace(drift=drift)
        return site, own_terms[:, 0]


def _shapes(liftings: tuple[Lifting, ...], unit_points: Array) -> Array:
    """Return values at the points, with a column for each lifting, each shape of the boundary layer, and l."""
    points = liftings[0].domain.from_unit(unit_points)
    columns = [lifting(points)[:, None] for lifting in liftings]
    envelope = liftings[0].envelope(points)[:, None]
    return namespace(points).concatenate([*columns, layer_shapes(unit_points), envelope], axis=1)


def _jets(liftings: tuple[Lifting, ...], points: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the values, the slopes and the curvatures of the columns of `_shapes`."""
    if liftings[0].domain.is_box and not liftings[0].jumps:  # Differences are good to 1e-6, and need no compiling.
        return _shapes(liftings, points), *_differences(liftings, points)
    with on_host():
        return _shapes(liftings, points), *map(np.asarray, _program()(liftings, points))


def _differences(liftings: tuple[Lifting, ...], points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return slopes and curvatures by central differences. Near a face the stencil is moved to stay in the box."""
    d, centres = points.shape[1], np.clip(points, _SPACING - 1, 1 - _SPACING)
    stencil = centres[:, None] + _SPACING * tensor_points([np.array([-1.0, 0.0, 1.0])] * d)
    values = _shapes(liftings, stencil.reshape(-1, d)).reshape(*stencil.shape[:2], -1)
    rules = np.array([[0, 1, 0], [-0.5 / _SPACING, 0, 0.5 / _SPACING], np.array([1, -2, 1]) / _SPACING**2])

    def derivative(*axes: int) -> np.ndarray:
        return functools.reduce(np.kron, [rules[axes.count(axis)] for axis in range(d)]) @ values

    slope = np.stack([derivative(a) for a in range(d)], axis=-1)
    curvature = np.stack([np.stack([derivative(a, b) for b in range(d)], axis=-1) for a in range(d)], axis=-2)
    return slope + np.einsum("nsab,nb->nsa", curvature, points - centres), curvature


@functools.cache
def _program() -> Any:
    return jax.jit(_derivatives, static_argnums=0, compiler_options=cpu_options(quick_compile=True))


def _derivatives(liftings: tuple[Lifting, ...], points: jax.Array) -> tuple[jax.Array, jax.Array]:
    slope = jax.jacfwd(lambda x: _shapes(liftings, x[None])[0])
    return jax.vmap(slope)(points), jax.vmap(jax.jacfwd(slope))(points)
