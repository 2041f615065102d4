"""The PINN engine: draw the restarts, apply a recipe, and hand the result to the inference layer."""

from collections.abc import Sequence
from dataclasses import replace

import jax
import numpy as np

from jhomog.arrays import rms
from jhomog.errors import InputError
from jhomog.fem.grading import fitting_mesh
from jhomog.fem.model import MeshModel
from jhomog.fields import ConstrainedField, NetworkField
from jhomog.grid import Grid
from jhomog.inference.estimate import Estimate, Progress
from jhomog.inference.prior import Setting
from jhomog.layers import Architecture
from jhomog.memory import require_memory
from jhomog.pinn.model import Model, Weights
from jhomog.pinn.run import Run, Task
from jhomog.pinn.scaled import Scaled
from jhomog.pinn.stages import in_turn
from jhomog.pinn.status import Status
from jhomog.problem.problem import Problem
from jhomog.problem.smoothness import POLYNOMIAL_POINTS
from jhomog.recipes import Recipe
from jhomog.restart import Restart

_FIRST_NOISE = 0.1


def train(
    problems: Sequence[Problem], recipe: Recipe, key: np.ndarray, restarts: int, dtype: np.dtype, progress: Progress
) -> list[Estimate]:
    runs = [_start(_task(problem, recipe, dtype), recipe, key, restarts, progress) for problem in problems]
    return [_estimate(run, recipe) for run in in_turn(recipe.stages, runs)]


def _task(problem: Problem, recipe: Recipe, dtype: np.dtype) -> Task:
    if any(setup.well_rates.any() for setup in problem.setups):
        raise InputError(
            "a smooth network cannot represent a well. Use the method 'fem' or 'auto', and the recipe 'fast'."
        )
    structure, d = problem.structure, problem.domain.dimension
    solution = Architecture(d, recipe.depth or 2, recipe.width or (12, 20, 20)[d - 1], 1, recipe.activation)
    width = recipe.coefficient_width or (16 if len(structure.varying) < 2 else 32)
    coefficient = Architecture(
        len(structure.varying), recipe.coefficient_depth or 1, width, structure.size, recipe.activation
    )
    grid_size = max(4, round(recipe.gauss_points ** (1 / d))) if recipe.gauss_points else POLYNOMIAL_POINTS[d - 1]
    require_memory(
        200.0 * len(problem.setups) * grid_size**d * (grid_size**d + solution.weight_count),
        "a fit with these networks and points",
        "Use fewer points or a smaller network.",
    )
    scaled = Scaled(problem)
    return Task(
        scaled, Model(structure, coefficient, solution, bool(scaled.flux_faces)), dtype, grid_size, recipe.points
    )


def _start(task: Task, recipe: Recipe, key: np.ndarray, restarts: int, progress: Progress) -> Run:
    """Restart k depends on the key and on k alone, so asking for more restarts keeps the earlier ones' starts."""
    model, space = task.model, task.scaled.space
    structure, starts, keys = model.structure, [], []
    for index in range(restarts):
        random = np.random.default_rng([*key, index])
        coefficient = np.zeros(structure.size)
        if structure.varying:
            shape = (3.0, 0.01) if recipe.scatter else (0.0, 1.0)
            coefficient = model.coefficient_network.glorot(random, *shape)
        solutions = [model.solution_network.glorot(random, 2.0 * recipe.scatter) for _ in space.nuisances]
        starts.append((coefficient, np.stack(solutions), task.scaled.padded(space.centre)))
        keys.append(random.integers(2**32, size=2, dtype=np.uint32))
    ones = np.ones(restarts)
    return Run(
        task,
        progress,
        Weights(*map(np.stack, zip(*starts, strict=True))),
        np.stack(keys),
        scores=ones,
        statuses=np.full(restarts, Status.STEP_LIMIT),
        histories=(np.zeros(0),) * restarts,
        setting=Setting(),
        noise=np.fmax(space.stated_noise, _FIRST_NOISE),
        damping=1e-3 * ones,
        balance=np.ones((restarts, 2)),
        rate_left=ones,
    )


def _restart(run: Run, index: int) -> Restart:
    scaled, network, weights = run.task.scaled, run.task.model.solution_network, run.restart(index)
    domain, solutions = scaled.domain, []
    for k, (setup, nuisance) in enumerate(zip(scaled.problem.setups, scaled.space.nuisances, strict=True)):
        lifting = scaled.liftings[k]
        if np.isfinite(weights.nuisance).all():
            values = nuisance.boundary_values(weights.nuisance[k])
            lifting = lifting.with_constants({i: values[f.unknown] for i, f in enumerate(setup.faces) if f.unknown})
        if setup.floating:
            lifting = replace(lifting, level=lifting.level + nuisance.offset(weights.nuisance[k]))
        inputs = tuple(range(domain.dimension))
        field = NetworkField(domain, inputs, network.sizes, network.activation, weights.solution[k], np.zeros(1))
        solutions.append(ConstrainedField(lifting, field, setup.variation))
    status, history = Status(run.statuses[index]).name.lower(), run.histories[index].astype(float)
    components = run.task.components(weights)
    return Restart(
        status, float(run.scores[index]), history, domain, scaled.problem.structure, components, tuple(solutions)
    )


def _doubt(run: Run, restart: Restart, parameters: np.ndarray, noise: np.ndarray) -> str:
    """Check the networks against a finite-element solve with their own A, at points that training never saw."""
    space = run.task.scaled.space
    model = MeshModel(space, fitting_mesh(space.problem))
    state = model.solve(np.where(space.in_layer, 0.0, parameters))
    for k, setup in enumerate(space.problem.setups):
        gap = restart.solution(setup.points, k) - setup.level - model.sensors[k] @ state.solutions[k]
        error = rms(gap - setup.floating * gap.mean()) / setup.variation
        if not error < max(0.3 * noise[k], 0.005):
            return f"u0 misses the solution for the learned A by {error:.1%} of the readings' variation"
    return ""


def _estimate(run: Run, recipe: Recipe) -> Estimate:
    task, best = run.task, run.best
    run.progress("bands", 1.0)
    inference = run.inferred(layer=True)
    restarts = [_restart(run, index) for index in range(len(run.scores))]
    parameters = task.parameters(run.restart(best))
    domain, model = task.scaled.domain, task.model
    grid = Grid(domain.axes((129, 41, 13)[domain.dimension - 1]), 3)
    settings = {
        "recipe": recipe.name,
        "solution_network": [model.solution_network.depth, model.solution_network.width],
        "coefficient_network": [model.coefficient_network.depth, model.coefficient_network.width],
        "activation": recipe.activation,
        "precision": task.dtype.name,
        "devices": f"{jax.device_count()} x {jax.default_backend()}",
    }
    return Estimate(
        restarts,
        best,
        parameters,
        inference.posterior.mean * task.scaled.space.in_layer * (not run.trained),
        inference.sensitivity.linearization,
        task.prior,
        inference.choice,
        inference.posterior,
        grid,
        lambda k, directions: inference.sensitivity.response(k, domain.to_unit(grid.points), directions),
        _doubt(run, restarts[best], parameters, inference.choice.noise),
        settings,
    )
