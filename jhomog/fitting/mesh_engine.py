"""The mesh engine: Gauss-Newton on the nodal coefficient, through the finite-element solver."""

import numpy as np
from scipy import linalg

from jhomog.errors import ConvergenceError
from jhomog.fem.first_guess import first_guess
from jhomog.fem.grading import fitting_mesh, focused_axes
from jhomog.fem.model import MeshModel, MeshState
from jhomog.fitting.estimate import Estimate
from jhomog.inference.evidence import NOISE_FLOOR, choose
from jhomog.inference.linearization import Linearization
from jhomog.inference.posterior import Posterior, agree, precision_factor
from jhomog.inference.prior import KERNELS, Prior
from jhomog.numerics.grid import Grid, NodalField
from jhomog.problem.parameters import ParameterLayout
from jhomog.problem.problem import Problem
from jhomog.results.restart import Restart
from jhomog.runtime.progress import Reporter

MAX_ROUNDS = 14
STEPS_PER_ROUND = 6


def _coefficient_grid(problem: Problem) -> Grid:
    """About a thousand unknowns at most, so that the evidence stays cheap."""
    varying, size = problem.structure.varying, problem.structure.size
    axes = focused_axes(problem, min(48, round((1100 / size) ** (1 / max(len(varying), 1))) - 1))
    return Grid(tuple(axis if k in varying else axis[[len(axis) // 2]] for k, axis in enumerate(axes)), 3)


def _misfit(state: MeshState, noise: np.ndarray) -> float:
    setups = state.model.layout.problem.setups
    return float(
        sum(np.sum((s.weights * state.residuals(k) / (s.variation * noise[k])) ** 2) for k, s in enumerate(setups))
    )


def _linearize(state: MeshState) -> Linearization:
    return Linearization.of(state.model.layout, state.parameters, state.linearize())


def _try(model: MeshModel, parameters: np.ndarray) -> MeshState | None:
    if np.abs(parameters - model.layout.centre)[: model.layout.field_size].max() > 25:
        return None
    try:
        return model.solve(parameters)
    except ConvergenceError:
        return None


def descend(
    state: MeshState, linear: Linearization, root: np.ndarray, noise: np.ndarray, steps: int
) -> tuple[MeshState, Linearization, list[float], bool]:
    """Levenberg-Marquardt under one prior, in its whitened coordinates. Returns whether it reached the minimum."""
    model, centre = state.model, state.model.layout.centre
    white = linalg.cho_solve((precision_factor(1e3 * root), False), 1e6 * root.T @ (state.parameters - centre))
    history: list[float] = []
    objective = np.inf
    for _ in range(steps):
        jacobian, data = linear.whitened(noise)
        design = jacobian @ root
        gradient = design.T @ (data - design @ white) - white
        step = linalg.cho_solve((precision_factor(design), False), gradient)
        if not history:  # The state may lie outside what this prior allows, so start from its projection.
            start = _try(model, centre + root @ white)
            objective = (_misfit(start, noise) if start else np.inf) + white @ white
        elif step @ gradient < 0.05:
            return state, linear, history, True
        size = min(1.0, 2.0 / max(np.abs(root @ step)[: model.layout.field_size].max(), 1e-12))
        for _ in range(8):
            moved = white + size * step
            trial = _try(model, centre + root @ moved)
            if trial and (value := _misfit(trial, noise) + moved @ moved) < objective + 1e-6:
                break
            size /= 2.5
        else:
            return state, linear, history, bool(step @ gradient < 2)
        state, linear, white, objective = trial, _linearize(trial), moved, value
        history.append(float(objective))
    return state, linear, history, False


def fit_on_mesh(problem: Problem, progress: Reporter) -> Estimate:
    """Alternate between choosing the prior by evidence and descending under it, until neither changes the other."""
    layout = ParameterLayout(problem, _coefficient_grid(problem), first_guess(problem))
    model, prior = MeshModel(layout, fitting_mesh(problem)), Prior(layout, tuple(KERNELS))
    state = model.solve(layout.centre)
    linear, history = _linearize(state), []
    noise, finished = linear.misfit, False
    for turn in range(MAX_ROUNDS):
        progress("mesh fit", turn / MAX_ROUNDS)
        # The linearization is trusted only some way below the present misfit.
        choice = choose(linear, prior, noise, True, max(NOISE_FLOOR, 0.25 * linear.misfit.min()))
        before, root = linear, prior.root(choice.setting)
        state, linear, values, at_minimum = descend(state, linear, root, choice.noise, STEPS_PER_ROUND)
        history += values
        finished = turn > 0 and agree((before, linear), (noise, choice.noise), root)
        noise = choice.noise
        if finished and at_minimum:
            break

    progress("bands", 1.0)
    posterior = Posterior.of(linear, prior, noise, choice.mixture)
    # Report the mean over the prior's settings, unless it lies beyond where the linearization holds.
    averaged, misfit = _try(model, posterior.mean), _misfit(state, noise)
    if averaged and _misfit(averaged, noise) < misfit + 4 * np.sqrt(2 * layout.counts.sum()):
        state = averaged
    final = model.solve(np.where(layout.in_layer, 0.0, state.parameters))
    solutions = []
    for k, setup in enumerate(problem.setups):
        level = setup.level + setup.floating * layout.nuisances[k].offset(state.parameters[layout.slices[k]])
        solutions.append(NodalField(model.mesh.grid, level + final.solutions[k]))
    components = NodalField(layout.grid, layout.components(state.parameters))
    status, objective = "converged" if finished else "step_limit", history[-1] if history else misfit
    restart = Restart(
        status, objective, np.array(history), problem.domain, problem.structure, components, tuple(solutions)
    )
    settings = {"cells": [len(edges) - 1 for edges in model.mesh.edges], "coefficient_nodes": list(layout.grid.shape)}
    doubt = "" if finished else f"A was still changing after {MAX_ROUNDS} rounds of Gauss-Newton"
    return Estimate(
        [restart],
        0,
        state.parameters,
        state.parameters * layout.in_layer,
        linear,
        prior,
        choice,
        posterior,
        model.mesh.grid,
        final.response,
        doubt,
        settings,
    )
