"""The entry points `fit` and `fit_many`, which turn problems with readings into Fits."""

import contextlib
import functools
import os
import time
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jhomog.errors import ConvergenceError, InputError, located, one_of
from jhomog.fitting.conclusion import conclude, deliver
from jhomog.fitting.estimate import Estimate
from jhomog.fitting.fit import Fit
from jhomog.fitting.mesh_engine import first_look, fit_on_mesh
from jhomog.fitting.method import mesh_reason
from jhomog.fitting.options import PRECISIONS, check_problem, mesh_can_stand_in, recipe_of, restart_count
from jhomog.inference.ripple import without_ripples
from jhomog.numerics.arrays import seed_number
from jhomog.problem.problem import Problem
from jhomog.problem.suitability import beyond_mesh, require_mesh
from jhomog.runtime.checkpoint_folder import CheckpointFolder
from jhomog.runtime.progress import Progress, Reporter, progress_callback
from jhomog.runtime.threads import single_blas_thread

if TYPE_CHECKING:
    from jhomog.recipes import Recipe

_ASKED = "it was asked for"


def fit(
    problem: Problem,
    *,
    seed: Any = 0,
    restarts: int = 4,
    recipe: "str | Recipe" = "fast",
    method: str = "auto",
    precision: str = "float64",
    progress: bool | Callable[[Progress], Any] = False,
    start: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Fit:
    r"""Learn the G-limit `A*` and the homogenized solutions u0 from a problem's readings.

    Each experiment's u0 obeys its boundary conditions and the equation below, with any further terms that it states.

    $$
    -\nabla \cdot (A^* \nabla u_0) = f
    $$

    Let θ hold log `A*` and any other unknowns, and let F(θ) be what the sensors would read of u0. The model is

    $$
    y = F(\theta) + \eta, \qquad \theta \sim N(\bar\theta, K), \qquad \eta \sim N(0, E).
    $$

    Here y holds the readings, K is the covariance of the prior, and E that of the noise and of the grains' effects. The
    hyperparameters of K and E are estimated from the readings too. The fit reports the posterior mean with 95% bands.

    Args:
        problem: The domain, the form of A, and the experiments with their readings.
        seed: A whole number or a JAX key. The same seed gives the same result.
        restarts: How many times the networks are trained, each time from other random weights. The restarts are shared
            among JAX's devices or the CPU's cores.
        recipe: How the networks are trained. It is "fast", "paper", or a Recipe from `jhomog.recipes`.
        method: The engine, which is "pinn" for the networks or "fem" for a mesh. "auto" uses the networks unless the
            problem needs the mesh. It never switches to the mesh if you give a `start`, a network of your own, or other
            stages than those of "fast". The mesh engine is not random, so it ignores `seed` and `restarts`.
        precision: The precision of training, "float64" or "float32". JAX's global setting is neither read nor changed.
        progress: True shows a bar on standard error. A function is called after each piece of work, with a record that
            has the `stage`, the `share` that is done, the `problem`, and each restart's `loss` and `state`.
        start: A Fit or a training state to go on from. The new restarts begin at its restarts, in turn.
        checkpoint: A folder in which training is saved every few seconds. The same call resumes from there.

    Returns:
        The Fit, which evaluates `A*` and u0 with their bands.

    Raises:
        InputError: If an argument is invalid, or if the chosen engine cannot represent the problem.
        ConvergenceError: If a solver fails, or if every restart diverges and the mesh cannot take over.

    Warns:
        JhomogWarning: One is raised for each entry of the result's `warnings`.

    Examples:
        A rod with A = 3, f = 1 and u = 0 at both ends has u0 = x (1 - x) / 6.

        >>> import numpy as np
        >>> import jhomog
        >>> x = np.linspace(0.05, 0.95, 19)
        >>> problem = jhomog.Problem((0, 1), jhomog.Experiment(x, x * (1 - x) / 6, source=1))
        >>> round(float(jhomog.fit(problem).coefficient(0.3)), 2)
        3.0
    """
    return _fit([problem], seed, restarts, recipe, method, precision, progress, start, checkpoint)[0]


def fit_many(
    problems: Sequence[Problem],
    *,
    seed: Any = 0,
    restarts: int = 4,
    recipe: "str | Recipe" = "fast",
    method: str = "auto",
    precision: str = "float64",
    progress: bool | Callable[[Progress], Any] = False,
    start: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> list[Fit]:
    """Fit several independent problems, as `fit` does for one.

    The restarts of all the problems are shared among the devices together, which suits a sweep.

    Args:
        problems: The problems, each with its readings.
        seed: A whole number or a JAX key. Every problem uses the same one.
        restarts: The number of restarts for each problem.
        recipe: "fast", "paper", or a Recipe from `jhomog.recipes`.
        method: "pinn", "fem" or "auto". With "auto", the engine is chosen for each problem separately.
        precision: The precision of training, "float64" or "float32".
        progress: True for a bar, or a function as in `fit`. Its record's `problem` is an index into `problems`.
        start: A Fit or a training state, from which every problem goes on.
        checkpoint: A folder in which training is saved, and from which the same call resumes.

    Returns:
        A Fit for each problem, in the same order.

    Examples:
        >>> import numpy as np
        >>> import jhomog
        >>> x = np.linspace(0.1, 0.9, 9)
        >>> rods = [jhomog.Experiment(x, x * (1 - x) / (2 * a), source=1, boundary=0, noise=1e-3) for a in (2, 3)]
        >>> fits = jhomog.fit_many([jhomog.Problem((0, 1), rod, varies_with=[]) for rod in rods], method="fem")
        >>> [round(float(fit.coefficient(0.5)), 1) for fit in fits]
        [2.0, 3.0]
    """
    return _fit(list(problems), seed, restarts, recipe, method, precision, progress, start, checkpoint)


def _fit(
    problems: list[Problem],
    seed: Any,
    restarts: int,
    recipe: Any,
    method: str,
    precision: str,
    progress: Any,
    start: Any,
    checkpoint: Any,
) -> list[Fit]:
    started = time.perf_counter()
    settings, restarts = {"seed": seed_number(seed)}, restart_count(restarts)
    one_of("method", method, ("auto", "pinn", "fem"))
    dtype, folder = np.dtype(one_of("precision", precision, PRECISIONS)), CheckpointFolder.of(checkpoint)
    mesh_allowed = mesh_can_stand_in(recipe) and start is None
    if method == "fem" and not mesh_allowed:
        what = "a start is for" if start is not None else "this recipe's stages or modules train"
        raise InputError(f"{what} networks, and the method 'fem' has none. Drop one of the two.")
    for index, problem in enumerate(problems):
        with located(f"problem {index}") if len(problems) > 1 else contextlib.nullcontext():
            check_problem(problem)
            if method == "fem":
                require_mesh(problem, "Use the method 'pinn' or 'auto'.")

    automatic = [method == "auto" and mesh_allowed and not beyond_mesh(problem) for problem in problems]
    fits: dict[int, Fit] = {}
    with progress_callback(progress) as callback, single_blas_thread(), contextlib.ExitStack() as rescue:
        ripples = getattr(recipe, "ripples", True)

        @functools.cache
        def on_mesh(index: int) -> Estimate:
            problem = problems[index]
            return fit_on_mesh(without_ripples(problem) if ripples else problem, Reporter(callback, index))

        to_mesh = [
            _before_training(problem, functools.partial(on_mesh, index))
            if automatic[index]
            else _ASKED * (method == "fem")
            for index, problem in enumerate(problems)
        ]
        if chosen := {index: problem for index, problem in enumerate(problems) if not to_mesh[index]}:
            Reporter(callback, min(chosen))("compiling", 0.0)
            from jhomog.fitting import network_engine, trainer  # The mesh engine does without JAX.
            from jhomog.training.driver import kept_on_interrupt

            runs = trainer.train_restarts(chosen, recipe_of(recipe), seed, restarts, dtype, start, callback, folder)
            rescue.enter_context(kept_on_interrupt(runs.values()))
            for index, run in runs.items():
                if automatic[index] and run.diverged:
                    to_mesh[index] = "the networks diverged"
                    continue
                if run.diverged and len(problems) > 1:
                    raise ConvergenceError(f"problem {index}: every restart diverged. Lower the learning rate.")
                estimate = network_engine.estimate(run)
                reason = "nothing in the problem needs the mesh" if automatic[index] else _ASKED
                if method == "auto" and (name := beyond_mesh(chosen[index])):
                    reason = f"the mesh cannot take {name}"
                fits[index] = conclude(estimate, "pinn", reason, settings)
                if automatic[index]:
                    reached = estimate.parameters, fits[index].warnings
                    to_mesh[index] = mesh_reason(chosen[index], estimate.choice, reached)
        fits |= {index: conclude(on_mesh(index), "fem", why, settings) for index, why in enumerate(to_mesh) if why}
    return deliver([fits[index] for index in range(len(problems))], started, depth=2)


def _before_training(problem: Problem, on_mesh: Callable[[], Estimate]) -> str:
    """Return the reason why `auto` goes to the mesh before it trains any network, or "" if there is none.

    In 1D the networks are so cheap that a first look at the readings would not save time.
    """
    if (reason := mesh_reason(problem)) or problem.domain.dimension == 1 or not problem.structure.varying:
        return reason
    # The first look is far from converged, so a full fit on the mesh must confirm its reason.
    return mesh_reason(problem, first_look(problem)) and mesh_reason(problem, on_mesh().choice)
