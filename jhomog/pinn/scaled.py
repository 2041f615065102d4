"""A problem in the networks' units: where user data become arrays for training."""

import functools
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jhomog.arrays import namespace, tensor_points
from jhomog.fem.first_guess import first_guess
from jhomog.grid import Grid
from jhomog.inference.space import Space
from jhomog.pinn.compiling import cpu_options
from jhomog.pinn.devices import on_host
from jhomog.pinn.model import Site
from jhomog.problem.functions import sample
from jhomog.problem.lifting import Lifting, envelope
from jhomog.problem.nuisance import layer_shapes
from jhomog.problem.problem import Problem


class Scaled:
    """The units of a problem, and each experiment's lifting."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.domain = problem, problem.domain
        structure = problem.structure
        count = (1, 41, 21 if structure.size == 1 else 15, 9 if structure.size == 1 else 6)[len(structure.varying)]
        axes = [a if k in structure.varying else a[[count // 2]] for k, a in enumerate(self.domain.axes(count))]
        self.space = Space(problem, Grid(tuple(axes), 3), first_guess(problem))
        self.nuisance_size = max(nuisance.size for nuisance in self.space.nuisances)
        self.stretch = self.domain.widths.min() / self.domain.widths
        self.liftings = []
        for setup in problem.setups:
            lifting = Lifting.of(self.domain, setup.faces, setup.level, setup.variation)
            self.liftings.append(
                lifting.with_constants({k: setup.level for k, f in enumerate(setup.faces) if f.unknown})
            )
        self.flux_faces = sorted({k for s in problem.setups for k, f in enumerate(s.faces) if f.kind != "value"})

    def padded(self, parameters: np.ndarray, fill: float = 0.0) -> np.ndarray:
        """The nuisance parameters of a vector over the Space, as a row for each experiment."""
        rows = np.full((len(self.space.slices), self.nuisance_size), fill)
        for row, part in zip(rows, self.space.slices, strict=True):
            row[: part.stop - part.start] = parameters[part]
        return rows

    def _liftings(self, k: int) -> tuple[Lifting, ...]:
        """g, and then its change with each unknown value."""
        setup, lifting = self.problem.setups[k], self.liftings[k]
        valued = [index for index, face in enumerate(setup.faces) if face.kind == "value"]
        unit = replace(lifting, level=0.0)
        changes = (
            unit.with_constants({index: float(setup.faces[index].unknown == name) for index in valued})
            for name in setup.unknown_values
        )
        return (lifting, *changes)

    def _arranged(self, k: int, raw: np.ndarray, offset: float = 0.0) -> np.ndarray:
        """Columns of `_shapes` in the order of the nuisance parameters, after one for g."""
        nuisance = self.space.nuisances[k]
        given = 1 + len(nuisance.values)
        result = np.zeros((len(raw), 1 + self.nuisance_size, *raw.shape[2:]))
        result[:, :given] = raw[:, :given]
        result[:, 0] /= nuisance.variation
        result[:, given : 1 + nuisance.free] = offset
        result[:, 1 + nuisance.free : 1 + nuisance.size] = raw[:, given + nuisance.layer_nodes]
        return result

    def reading_terms(self, k: int, unit_points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(shapes, l), such that a reading there is shapes . [1, nuisance] + l N."""
        shapes = self._arranged(k, _shapes(self._liftings(k), unit_points), offset=1.0)
        return shapes, envelope(unit_points, self.liftings[k].fixed)

    def targets(self, k: int) -> np.ndarray:
        setup = self.problem.setups[k]
        return (setup.targets - setup.level) / setup.variation

    def sites(self, inside: np.ndarray, nodes: np.ndarray) -> Site:
        """Sites (experiment, point, ...) for points inside [-1, 1]^d, then for a grid of `nodes` on each flux face."""
        on_faces = [
            tensor_points(
                [np.array([2.0 * (face % 2) - 1]) if axis == face // 2 else nodes for axis in range(inside.shape[1])]
            )
            for face in self.flux_faces
        ]
        each = [self._sites(k, inside, on_faces) for k in range(len(self.liftings))]
        return Site(*map(np.stack, zip(*each, strict=True)))

    def _sites(self, k: int, inside: np.ndarray, on_faces: list[np.ndarray]) -> Site:
        setup, domain = self.problem.setups[k], self.domain
        half, unit = domain.widths.min() / 2, np.exp(self.space.log_scale)
        points = np.concatenate([inside, *on_faces])
        forcing, transfer, normal = np.zeros(len(points)), np.zeros(len(points)), np.zeros(points.shape)
        source = sample("the source", setup.source, domain.from_unit(inside))
        forcing[: len(inside)] = source * half**2 / (unit * setup.variation)
        start = len(inside)
        for index, face_points in zip(self.flux_faces, on_faces, strict=True):
            rows, start = slice(start, start + len(face_points)), start + len(face_points)
            if setup.faces[index].kind != "value":
                inflow, exchange = setup.faces[index].inflow_terms(domain.from_unit(face_points))
                factor = half * self.stretch[index // 2] / unit
                forcing[rows] = factor * (inflow - exchange * setup.level) / setup.variation
                transfer[rows] = factor * exchange
                normal[rows, index // 2] = 2 * (index % 2) - 1
        value, slope, curvature = (self._arranged(k, np.nan_to_num(part)) for part in _jets(self._liftings(k), points))
        fixed, stretch = (np.tile(row, (len(points), 1)) for row in (self.liftings[k].fixed, self.stretch))
        interior = np.arange(len(points)) < len(inside)
        return Site(points, value, slope, curvature, forcing, interior, normal, transfer, fixed, stretch)


def _shapes(liftings: tuple[Lifting, ...], unit_points: np.ndarray) -> np.ndarray:
    points = liftings[0].domain.from_unit(unit_points)
    columns = [lifting(points)[:, None] for lifting in liftings]
    return namespace(points).concatenate([*columns, layer_shapes(unit_points)], axis=1)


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
    return jax.jit(_derivatives, static_argnums=0, compiler_options=cpu_options(brief=True))


def _derivatives(liftings: tuple[Lifting, ...], points: jax.Array) -> tuple[jax.Array, jax.Array]:
    slope = jax.jacfwd(lambda x: _shapes(liftings, x[None])[0])
    return jax.vmap(slope)(points), jax.vmap(jax.jacfwd(slope))(points)
