"""A problem in the networks' units: where user data become arrays for training."""

import functools
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jhomog.numerics.arrays import Array, namespace, tensor_points
from jhomog.pinn.sites import Jet, Site
from jhomog.problem.boundary import inflow_conditions, value_conditions
from jhomog.problem.functions import sample
from jhomog.problem.lifting import Lifting
from jhomog.problem.nuisance import layer_shapes
from jhomog.problem.parameters import ParameterLayout
from jhomog.runtime.compiling import cpu_options
from jhomog.runtime.devices import on_host


class ScaledProblem:
    """The units of a problem, and each experiment's lifting."""

    def __init__(self, layout: ParameterLayout) -> None:
        self.layout, self.problem, self.domain = layout, layout.problem, layout.problem.domain
        self.nuisance_size = max(nuisance.size for nuisance in layout.nuisances)
        self.stretch = self.domain.widths.min() / self.domain.widths
        self.liftings = []
        for setup in self.problem.setups:
            lifting = Lifting.of(self.domain, setup.faces, setup.level, setup.variation)
            self.liftings.append(lifting.with_constants({c.face: setup.level for c in setup.faces if c.unknown}))
        self.flux_faces = sorted({c.face for setup in self.problem.setups for c in inflow_conditions(setup.faces)})
        self.estimated = self.padded(~layout.in_layer)
        """Which nuisance parameters belong to u0. The rest are its boundary layer."""

    def padded(self, parameters: np.ndarray, fill: float = 0.0) -> np.ndarray:
        """The nuisance parameters of a vector over the layout, as a row for each experiment."""
        rows = np.full((len(self.layout.slices), self.nuisance_size), fill)
        for row, part in zip(rows, self.layout.slices, strict=True):
            row[: part.stop - part.start] = parameters[part]
        return rows

    def targets(self, k: int, readings: Array = None) -> Array:
        """What the networks are fitted to in experiment k: its own readings, or these, which may be traced."""
        setup = self.problem.setups[k]
        return ((setup.targets if readings is None else setup.targets_of(readings)) - setup.level) / setup.variation

    def sensors(self, k: int, unit_points: Array, offset: float = 1.0) -> Site:
        """Sites where u is read, with the experiment's offset in it or, at `offset` 0, without. They may be traced."""
        lifting, envelope = self._arranged(k, _shapes(self._liftings(k), unit_points), offset)
        return Site(unit_points, Jet(lifting), Jet(envelope))

    def sites(self, inside: np.ndarray, nodes: np.ndarray) -> tuple[Site, np.ndarray]:
        """Residual sites (experiment, point, ...), and the source at each, which on a face is the inflow at u = 0.

        First come the points `inside` [-1, 1]^d, then a grid of `nodes` on each face with a flux in any experiment.
        """
        on_faces = [tensor_points(face.unit_axes([nodes] * self.domain.dimension)) for face in self.flux_faces]
        each = [self._sites(k, inside, on_faces) for k in range(len(self.liftings))]
        return jax.tree.map(lambda *parts: np.stack(parts), *each)

    def _liftings(self, k: int) -> tuple[Lifting, ...]:
        """g, and then its change with each unknown value."""
        setup, lifting = self.problem.setups[k], self.liftings[k]
        unit = replace(lifting, level=0.0)
        changes = (
            unit.with_constants({each.face: float(each.unknown == name) for each in value_conditions(setup.faces)})
            for name in setup.unknown_values
        )
        return (lifting, *changes)

    def _arranged(self, k: int, raw: Array, offset: float = 0.0) -> tuple[Array, Array]:
        """Columns of `_shapes` as g and its change with each nuisance parameter in turn; and as l."""
        nuisance, xp = self.layout.nuisances[k], namespace(raw)
        given, ones = 1 + len(nuisance.values), xp.ones_like(raw[:, :1])
        columns = [
            raw[:, :1] / nuisance.variation,
            raw[:, 1:given],
            *[offset * ones] * nuisance.has_offset,
            raw[:, given + nuisance.layer_nodes],
            *[0 * ones] * (self.nuisance_size - nuisance.size),
        ]
        return xp.concatenate(columns, axis=1), raw[:, -1]

    def _sites(self, k: int, inside: np.ndarray, on_faces: list[np.ndarray]) -> tuple[Site, np.ndarray]:
        setup, domain = self.problem.setups[k], self.domain
        half, unit = domain.widths.min() / 2, np.exp(self.layout.log_scale)
        points = np.concatenate([inside, *on_faces])
        source, transfer, normal = np.zeros(len(points)), np.zeros(len(points)), np.zeros(points.shape)
        given = sample("the source", setup.source, domain.from_unit(inside))
        source[: len(inside)] = given * half**2 / (unit * setup.variation)
        asked = np.ones(len(points))
        start, conditions = len(inside), {each.face: each for each in inflow_conditions(setup.faces)}
        for face, face_points in zip(self.flux_faces, on_faces, strict=True):
            rows, start = slice(start, start + len(face_points)), start + len(face_points)
            normal[rows, face.axis] = face.sign
            asked[rows] = face in conditions  # Its flux may belong to another experiment alone.
            if face in conditions:
                inflow, exchange = conditions[face].inflow_terms(domain.from_unit(face_points))
                factor = half * self.stretch[face.axis] / unit
                source[rows] = factor * (inflow - exchange * setup.level) / setup.variation
                transfer[rows] = factor * exchange
        jets = (np.einsum("n,n...->n...", asked, np.nan_to_num(part)) for part in _jets(self._liftings(k), points))
        lifting, envelope = (Jet(*parts) for parts in zip(*(self._arranged(k, part) for part in jets), strict=True))
        return Site(points, lifting, envelope, *((normal, transfer) if on_faces else ())), source


def _shapes(liftings: tuple[Lifting, ...], unit_points: Array) -> Array:
    """A column for each lifting, for each shape of the boundary layer, and for the envelope."""
    points = liftings[0].domain.from_unit(unit_points)
    columns = [lifting(points)[:, None] for lifting in liftings]
    envelope = liftings[0].envelope(points)[:, None]
    return namespace(points).concatenate([*columns, layer_shapes(unit_points), envelope], axis=1)


def _jets(liftings: tuple[Lifting, ...], points: np.ndarray) -> tuple[np.ndarray, ...]:
    """The shapes' values, slopes and curvatures."""
    if points.shape[1] == 1:  # They are quadratic, so differences are exact and nothing need be compiled.
        left, middle, right = _shapes(liftings, np.array([[-1.0], [0.0], [1.0]]))
        curvature = np.tile(left - 2 * middle + right, (len(points), 1))
        slope = (right - left) / 2 + curvature * points
        return _shapes(liftings, points), slope[:, :, None], curvature[:, :, None, None]
    with on_host():
        return _shapes(liftings, points), *map(np.asarray, _program()(liftings, points))


@functools.cache
def _program() -> Any:
    return jax.jit(_derivatives, static_argnums=0, compiler_options=cpu_options(quick_compile=True))


def _derivatives(liftings: tuple[Lifting, ...], points: jax.Array) -> tuple[jax.Array, jax.Array]:
    slope = jax.jacfwd(lambda x: _shapes(liftings, x[None])[0])
    return jax.vmap(slope)(points), jax.vmap(jax.jacfwd(slope))(points)
