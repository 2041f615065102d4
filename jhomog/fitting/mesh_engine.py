"""The mesh engine: Gauss-Newton on the nodal coefficient, through the finite-element solver."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import linalg

from jhomog.fem.first_guess import first_guess
from jhomog.fem.grading import focused_axes, with_breaks
from jhomog.fem.grains import CELLS, GrainProbe
from jhomog.fem.mesh import Mesh
from jhomog.fem.meshing import fitting_mesh
from jhomog.fem.model import MeshModel, MeshState
from jhomog.fem.skin import layout_skin
from jhomog.fitting.estimate import Estimate
from jhomog.fitting.layer_count import as_zones
from jhomog.inference.bounds import into_bounds
from jhomog.inference.choice import PriorChoice
from jhomog.inference.error_model import ErrorModel, Whitening
from jhomog.inference.evidence import choose
from jhomog.inference.layers import LayeredPrior, find_layers, layer_grid, likeliest_interfaces
from jhomog.inference.linearization import Linearization
from jhomog.inference.posterior import agree, most_probable, precision_factor
from jhomog.inference.prior import KERNELS, Prior
from jhomog.numerics.grid import Grid, NodalField
from jhomog.problem.parameters import ParameterLayout
from jhomog.problem.problem import Problem, restated, with_setups
from jhomog.results.restart import Restart
from jhomog.runtime.progress import Reporter

MAX_ROUNDS = 14
STEPS_PER_ROUND = 6
_LAYER_TRIES = 4
_WIDEST = 25.0
"""How far log A may go from the first guess."""
_CAUTION = 0.25
"""The linearization is trusted only down to this share of the present misfit."""


def fit_on_mesh(problem: Problem, progress: Reporter) -> Estimate:
    """Under the smooth priors and, where those strain along one coordinate, under that for layers too."""
    if problem.layers:
        return _with_counted_layers(problem, problem.layers, progress)
    layout = ParameterLayout(problem, problem.zones or _coefficient_grid(problem), first_guess(problem))
    model = MeshModel(layout, fitting_mesh(problem, skin=layout_skin(layout, layout.start)))
    smooth = _fit(model, GrainProbe(layout), Prior(layout, tuple(KERNELS)), layout.start, progress)
    along_one_axis = len(problem.structure.varying) == 1 == problem.structure.size and not problem.zones
    if not (along_one_axis and isinstance(model.mesh, Mesh) and _strained(smooth.choice)) or problem.is_transient:
        return smooth
    return max([smooth, *_layered(smooth, progress)], key=_log_evidence)


def first_look(problem: Problem) -> PriorChoice:
    """What the readings show of A around the first guess: on rough meshes, under the smooth prior and plain noise."""
    layout = ParameterLayout(problem, _coefficient_grid(problem, 400), first_guess(problem))
    blocks = MeshModel(layout, fitting_mesh(problem, CELLS), rough=True).solve(layout.start).linearize()
    nothing = np.zeros(layout.station_counts.sum())
    linear = Linearization(layout, layout.start, blocks, nothing[:, None], nothing)
    return choose(linear, Prior(layout, ("smooth",)), ErrorModel.unknown(layout), False, _CAUTION)


def _with_counted_layers(problem: Problem, count: int, progress: Reporter) -> Estimate:
    """The interfaces start from a free fit, in which the sensors of a thin layer may have passed for strays."""
    free = fit_on_mesh(with_setups(restated(problem, layers=None), problem.setups), progress)
    (model, at), errors = _on_cells(free), free.choice.errors
    linear = _linearized(model, GrainProbe(model.layout), at, errors).model
    candidates = [errors, errors._replace(strays=0 * errors.strays)][: 1 + errors.strays.any()]
    starts = [likeliest_interfaces(Whitening(linear, each), count - 1) for each in candidates]
    return max((fit_on_mesh(as_zones(problem, each), progress) for each in starts), key=_log_evidence)


def _log_evidence(estimate: Estimate) -> float:
    return estimate.choice.log_evidence


def _on_cells(estimate: Estimate) -> tuple[MeshModel, np.ndarray]:
    """A model whose A is constant between the sensors, and the estimate's parameters in it."""
    problem, known = estimate.layout.problem, estimate.layout
    grid, mesh = layer_grid(problem), fitting_mesh(problem, skin=layout_skin(known, known.start))
    assert isinstance(mesh, Mesh)
    mesh = replace(mesh, edges=tuple(map(with_breaks, mesh.edges, grid.axes)))
    field = estimate.restarts[0].components(grid.points).ravel()
    field = np.clip(field, *(known.log_scale + np.array([-_WIDEST, _WIDEST]) / 2))
    at = np.concatenate([field, estimate.parameters[known.field_size :]])
    return MeshModel(ParameterLayout(problem, grid, known.guess), mesh), at


def _linearized(model: MeshModel, probe: GrainProbe, at: np.ndarray, errors: ErrorModel) -> Whitening:
    blocks = model.solve(at).linearize()
    return Whitening(Linearization(model.layout, at, blocks, *probe.at_stations(at, errors.grains)), errors)


def _strained(choice: PriorChoice) -> bool:
    setting, errors = choice.setting, choice.errors
    local = errors.strays.any() or (errors.corrector and not choice.prior.layout.estimated.all())
    return bool(setting.kernel != "smooth" or setting.length < 0.4 * choice.prior.extent or errors.grains or local)


def _layered(smooth: Estimate, progress: Reporter) -> Iterator[Estimate]:
    """Fits with sharp layers. Each looks for them under the errors of the one before, until nothing new is found."""
    (model, at), errors = _on_cells(smooth), smooth.choice.errors
    layout, probe = model.layout, GrainProbe(model.layout)
    tried: set[tuple[int, ...]] = {()}
    for _ in range(_LAYER_TRIES):
        whitening = _linearized(model, probe, at, errors)
        jumps, start = find_layers(whitening)
        if jumps in tried and errors.strays.any():  # A sensor beside an interface may have passed for a stray.
            jumps, start = find_layers(Whitening(whitening.model, errors._replace(strays=0 * errors.strays)))
        if jumps in tried or not _try(model, start):
            return
        tried.add(jumps)
        prior = LayeredPrior(layout, jumps)
        estimate = _fit(model, probe, prior, start, progress)
        if prior.thinnest >= (layout.problem.smallest_feature or 0):
            yield estimate
        if estimate.choice.errors.grains > errors.grains / 2 > 0:  # The jumps have not explained the grains away.
            return
        at, errors = estimate.parameters, estimate.choice.errors


def _coefficient_grid(problem: Problem, unknowns: int = 1100) -> Grid:
    """About so many unknowns at most, so that the evidence stays cheap."""
    varying, size = problem.structure.varying, problem.structure.size
    axes = focused_axes(problem, min(48, round((unknowns / size) ** (1 / max(len(varying), 1))) - 1))
    return Grid(tuple(axis if k in varying else axis[[len(axis) // 2]] for k, axis in enumerate(axes)), 3)


def _misfit(state: MeshState, whitening: Whitening) -> float:
    nuisances = state.model.layout.nuisances
    residual = np.concatenate([state.residuals(k) / each.variation for k, each in enumerate(nuisances)])
    return float(
        residual @ whitening.solve(residual) + np.sum(state.model.layout.measured_misfits(state.parameters) ** 2)
    )


def _try(model: MeshModel, parameters: np.ndarray) -> MeshState | None:
    too_far = np.abs(parameters - model.layout.centre)[: model.layout.field_size].max() > _WIDEST
    return None if too_far else model.attempt(parameters)


def _bounded(layout: ParameterLayout, root: np.ndarray, white: np.ndarray, design: np.ndarray) -> np.ndarray:
    """The change of `white` that brings A within its bounds, at the least cost to the misfit and the prior."""
    if not layout.problem.structure.is_bounded:
        return np.zeros_like(white)
    inverse = linalg.solve_triangular(precision_factor(design), np.eye(len(white)))
    return inverse @ into_bounds(layout, layout.centre + root @ white, root @ inverse)


def descend(state: MeshState, choice: PriorChoice, steps: int) -> tuple[MeshState, Whitening, list[float], bool]:
    """Levenberg-Marquardt under one choice, in its prior's whitened coordinates. Returns whether it reached the end."""
    model, centre, root, whitening = state.model, state.model.layout.centre, choice.root, choice.whitening
    white = most_probable(1e3 * root, 1e3 * (state.parameters - centre))
    layout, history, objective = model.layout, list[float](), np.inf
    logarithms = np.r_[: layout.field_size, layout.constants[[each.unit is None for each in layout.unknowns]]]
    for _ in range(steps):
        jacobian, data = whitening.rows()
        design = jacobian @ root
        if not history:  # The state may lie outside what this prior allows, so start from its projection.
            white = white + _bounded(layout, root, white, design)
            projected = centre + root @ white
            start = state if np.array_equal(projected, state.parameters) else _try(model, projected)
            objective = (_misfit(start, whitening) if start else np.inf) + white @ white
        gradient = design.T @ (data - design @ white) - white
        step = most_probable(design, data) - white
        step += _bounded(layout, root, white + step, design)
        if history and step @ gradient < 0.05:
            return state, whitening, history, True
        size = min(1.0, 2.0 / max(np.abs(root @ step)[logarithms].max(), 1e-12))
        for _ in range(8):
            moved = white + size * step
            trial = _try(model, centre + root @ moved)
            if trial and (value := _misfit(trial, whitening) + moved @ moved) < objective + 1e-6:
                break
            size /= 2.5
        else:
            return state, whitening, history, bool(step @ gradient < 2)
        state, white, objective = trial, moved, value
        whitening = whitening.around(state.parameters, state.linearize())
        history.append(float(objective))
    return state, whitening, history, False


def _circling(choices: list[PriorChoice]) -> bool:
    """Whether the evidence has stopped rising, while the choice goes round among explanations that are about as good.

    The fit then ends at one with less noise than the one before, whose A is the rougher and whose bands the wider.
    """
    evidence = [each.log_evidence for each in choices]
    if len(choices) < 5:
        return False
    before, between, now = ((each.setting.kernel, each.setting.length) for each in choices[-3:])
    came_back = before == now != between and abs(evidence[-1] - evidence[-3]) < 0.5
    stalled = max(evidence[-3:]) <= max(evidence[:-3]) + 1
    return (came_back or stalled) and choices[-1].whitening.log_det() <= choices[-2].whitening.log_det()


def _fit(model: MeshModel, probe: GrainProbe, prior: Prior, first: np.ndarray, progress: Reporter) -> Estimate:
    """Alternate between choosing the prior by evidence and descending under it, until neither changes the other."""
    layout, problem = model.layout, model.layout.problem
    state = model.solve(first)
    blocks, history = state.linearize(), list[float]()
    choices, finished = list[PriorChoice](), False
    for turn in range(MAX_ROUNDS):
        progress("mesh fit", turn / MAX_ROUNDS)
        errors = choices[-1].errors if choices else ErrorModel.unknown(layout)
        linear = Linearization(layout, state.parameters, blocks, *probe.at_stations(state.parameters, errors.grains))
        choice = choose(linear, prior, errors, True, _CAUTION)
        state, whitening, values, at_minimum = descend(state, choice, STEPS_PER_ROUND)
        history += values
        finished = bool(choices) and agree(Whitening(linear, errors), whitening, choice.root)
        choices, blocks = [*choices, choice], whitening.model.blocks
        if _circling(choices):
            finished = at_minimum = True
        if finished and at_minimum:
            break

    progress("bands", 1.0)
    choice = replace(choice, whitening=whitening)
    # Report the mean over the prior's settings, unless it lies beyond where the linearization holds.
    averaged, misfit = _try(model, choice.mean), _misfit(state, whitening)
    if averaged and _misfit(averaged, whitening) < misfit + choice.slack:
        state = averaged
    final = state.without_layer() if layout.in_layer.any() else state
    solutions, mesh = [], final.model.mesh
    for k, setup in enumerate(problem.setups):
        level = setup.level + setup.has_free_level * layout.nuisances[k].offset(state.parameters[layout.slices[k]])
        solutions.append(final.field(k, level))
    components = NodalField(final.model.grid, layout.components(state.parameters))
    status, objective = "converged" if finished else "step_limit", history[-1] if history else misfit
    fields = problem.domain, problem.structure, components, tuple(solutions), tuple(s.duration for s in problem.setups)
    restart = Restart(status, objective, np.array(history), *fields)
    cells = [len(edges) - 1 for edges in mesh.edges] if isinstance(mesh, Mesh) else [len(mesh.weights)]
    settings = {"cells": cells, "coefficient_nodes": list(layout.grid.shape)}
    doubt = "" if finished else f"A was still changing after {MAX_ROUNDS} rounds of Gauss-Newton"
    layer = state.parameters * layout.in_layer
    rough_response = None
    if problem.domain.dimension > 1 and problem.is_transient:  # The bands take a solve for each shift and each mode.
        final = probe.model.solve(final.parameters)
    elif problem.domain.dimension > 1 and prior.is_large:
        rough_response = probe.model.solve(final.parameters).response
    coarse = layout_skin(layout, state.parameters).warnings(mesh, problem.domain, "State a smaller domain")
    bands = final.model.mesh.grid, final.response
    found = Estimate([restart], 0, state.parameters, layer, choice, *bands, doubt, settings, warnings=tuple(coarse))
    return replace(found, rough_response=rough_response)
