"""A whole fit on the mesh: its grids, its priors for smooth and for layered media, and the estimate."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from jhomog import defaults
from jhomog.fem.first_guess import first_guess
from jhomog.fem.grading import focused_axes, with_breaks
from jhomog.fem.grains import CELLS, GrainProbe
from jhomog.fem.mesh import Mesh
from jhomog.fem.meshing import fitting_mesh
from jhomog.fem.model import MeshModel
from jhomog.fitting.estimate import Estimate
from jhomog.fitting.layer_count import as_zones
from jhomog.fitting.mesh_run import attempt, converged, misfit
from jhomog.inference.choice import Choice, Memory
from jhomog.inference.layers import LayeredPrior, find_layers, layer_grid, likeliest_interfaces
from jhomog.inference.linearization import Linearization
from jhomog.inference.prior import Prior
from jhomog.inference.weighing import weigh
from jhomog.numerics.grid import Grid, NodalField
from jhomog.problem.parameters import ParameterLayout
from jhomog.problem.problem import Problem, restated, with_setups
from jhomog.results.restart import Restart
from jhomog.runtime.progress import Reporter


def fit_on_mesh(problem: Problem, progress: Reporter) -> Estimate:
    """Fit on the mesh. If a scalar A varies along one axis with no stated prior, sharp layers are tried as well."""
    if problem.layers:
        return _with_counted_layers(problem, problem.layers, progress)
    layout = ParameterLayout(problem, problem.zones or coefficient_grid(problem), first_guess(problem))
    model = MeshModel(layout, fitting_mesh(problem))
    smooth = _fit(model, GrainProbe(layout), Prior(layout), layout.start, progress)
    along_one_axis = len(problem.structure.varying) == 1 == problem.structure.size and not problem.zones
    if not (along_one_axis and isinstance(model.mesh, Mesh)) or problem.is_transient or any(problem.prior):
        return smooth
    return max([smooth, *_layered(smooth, progress)], key=_log_evidence)


def first_look(problem: Problem) -> Choice:
    """Weigh the evidence once around the first guess, on coarse meshes and without grains or a boundary layer."""
    layout = ParameterLayout(problem, coefficient_grid(problem, defaults.FIRST_LOOK_UNKNOWNS), first_guess(problem))
    linear = _linearized(MeshModel(layout, fitting_mesh(problem, CELLS), rough=True), layout.start)
    return weigh(linear, Prior(layout), Memory.first(layout), layer=False)


def _with_counted_layers(problem: Problem, count: int, progress: Reporter) -> Estimate:
    """Fit `count` layers, starting from a fit without that constraint.

    That fit may have taken the sensors of a thin layer for outliers, so a start without any outliers is tried too.
    """
    free = fit_on_mesh(with_setups(restated(problem, layers=None), problem.setups), progress)
    (model, at), errors = _on_cells(free), free.choice.errors
    linear = _linearized(model, at)
    candidates = [errors, errors.without_outliers()][: 1 + errors.outliers.any()]
    starts = [likeliest_interfaces(linear, each, count - 1) for each in candidates]
    return max((fit_on_mesh(as_zones(problem, each), progress) for each in starts), key=_log_evidence)


def _log_evidence(estimate: Estimate) -> float:
    return estimate.choice.log_evidence


def _on_cells(estimate: Estimate) -> tuple[MeshModel, np.ndarray]:
    """Return a model whose A is constant between the sensors, and the estimate's parameters in that model."""
    problem, known = estimate.layout.problem, estimate.layout
    grid, mesh = layer_grid(problem), fitting_mesh(problem)
    assert isinstance(mesh, Mesh)
    mesh = replace(mesh, edges=tuple(map(with_breaks, mesh.edges, grid.axes)))
    field = estimate.restarts[0].components(grid.points).ravel()
    field = np.clip(field, *(known.log_scale + np.array([-defaults.WIDEST, defaults.WIDEST]) / 2))
    at = np.concatenate([field, estimate.parameters[known.field_size :]])
    return MeshModel(ParameterLayout(problem, grid, known.guess), mesh), at


def _linearized(model: MeshModel, at: np.ndarray) -> Linearization:
    """Linearize without the response to grains, which is not needed if the errors are known already."""
    return Linearization(model.layout, at, model.solve(at).linearize(), model.layout.group_readings())


def _layered(smooth: Estimate, progress: Reporter) -> Iterator[Estimate]:
    """Yield fits with sharp layers. Each searches for jumps under the last fit's errors, until none are new."""
    (model, at), choice = _on_cells(smooth), smooth.choice
    layout, probe = model.layout, GrainProbe(model.layout)
    tried: set[tuple[int, ...]] = {()}
    for _ in range(defaults.LAYER_TRIES):
        linear, errors = _linearized(model, at), choice.errors
        jumps, start = find_layers(linear, errors)
        if jumps in tried and errors.outliers.any():  # A sensor beside an interface may have passed for an outlier.
            jumps, start = find_layers(linear, errors.without_outliers())
        if jumps in tried or not attempt(model, start):
            return
        tried.add(jumps)
        prior = LayeredPrior(layout, jumps)
        estimate = _fit(model, probe, prior, start, progress)
        if estimate.choice.tau > defaults.GRAINS_LEFT * choice.tau > 0:
            return
        if prior.thinnest >= (layout.problem.smallest_feature or 0):
            yield estimate
        at, choice = estimate.parameters, estimate.choice


def coefficient_grid(problem: Problem, unknowns: int = defaults.MOST_UNKNOWNS) -> Grid:
    """Return a grid for A with at most about this many `unknowns`, so that the evidence stays cheap."""
    varying, size = problem.structure.varying, problem.structure.size
    nodes = round((unknowns / size) ** (1 / max(len(varying), 1)))
    axes = focused_axes(problem, min(defaults.MOST_CELLS, nodes - 1))
    return Grid(tuple(axis if k in varying else axis[[len(axis) // 2]] for k, axis in enumerate(axes)), 3)


def _fit(model: MeshModel, probe: GrainProbe, prior: Prior, first: np.ndarray, progress: Reporter) -> Estimate:
    layout, problem = model.layout, model.layout.problem
    run, check = converged(model, probe, prior, first, progress)
    state, choice, history, finished = run.state, run.choice, run.history, run.finished
    assert choice is not None
    progress("bands", 1.0)
    # Report the mean over the hypotheses and their sizes, unless it lies beyond where the linearization holds.
    averaged, reached = attempt(state.model, choice.mean), misfit(state, choice.errors)
    if averaged and misfit(averaged, choice.errors) < reached + choice.slack:
        state = averaged
    shown = final = state.without_layer() if layout.in_layer.any() else state
    if check and (run.mesh_errors is not None or check.was_refined(run.state)):
        shown = check.fine.model.solve(final.parameters)
    solutions, mesh, is_fine = [], shown.model.mesh, shown is not final
    for k, setup in enumerate(problem.setups):
        level = setup.level + setup.has_free_level * layout.nuisances[k].offset(state.parameters[layout.slices[k]])
        solutions.append(shown.field(k, level))
    components = NodalField(final.model.grid, layout.components(state.parameters))
    status, objective = "converged" if finished else "step_limit", history[-1] if history else reached
    fields = problem.domain, problem.structure, components, tuple(solutions), tuple(s.duration for s in problem.setups)
    restart = Restart(status, objective, np.array(history), *fields)
    cells = [len(edges) - 1 for edges in mesh.edges] if isinstance(mesh, Mesh) else [len(mesh.weights)]
    settings = {"cells": cells, "coefficient_nodes": list(layout.grid.shape)}
    doubt = "" if finished else "A was still changing at the limit on the rounds of Gauss-Newton"
    layer = state.parameters * layout.in_layer
    rough_response = None
    if problem.domain.dimension > 1 and problem.is_transient:  # The bands take a solve for each shift and each mode.
        final = probe.model.solve(final.parameters)
    elif problem.domain.dimension > 1 and prior.is_large:
        rough_response = probe.model.solve(final.parameters).response
    grid = final.model.mesh.grid
    errors = check.of_own_solution(grid, is_fine) if check else None
    found = Estimate([restart], 0, state.parameters, layer, choice, grid, final.response, doubt, settings)
    return replace(found, rough_response=rough_response, discretization=errors, within_groups=state.within_groups())
