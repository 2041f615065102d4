"""The one entry point: a problem with readings in, a Fit out."""

import contextlib
import sys
import time
import warnings
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from threadpoolctl import threadpool_limits

from jhomog.arrays import key_words
from jhomog.conclusion import conclude
from jhomog.errors import ConvergenceError, InputError, located, one_of, whole_number
from jhomog.fem.engine import fit_on_mesh
from jhomog.inference.estimate import Estimate, Progress
from jhomog.inference.ripple import without_ripples
from jhomog.method import needs_mesh, outgrows_network
from jhomog.problem.problem import Problem, require_readings
from jhomog.result import Fit

if TYPE_CHECKING:
    from jhomog.recipes import Recipe


def fit(
    problem: Problem,
    *,
    seed: Any = 0,
    restarts: int = 4,
    recipe: "str | Recipe" = "fast",
    method: str = "auto",
    precision: str = "float64",
    progress: bool = False,
) -> Fit:
    """Learn the G-limit A* and the homogenized solutions u0 from a problem's readings.

    Args:
        problem: The box, the experiments and the form of A.
        seed: A whole number or a JAX key. The same seed gives the same result.
        restarts: How many pairs of networks to train, vmapped and spread over JAX's devices.
        recipe: "fast", "paper", or a Recipe from `jhomog.recipes`.
        method: "pinn", "fem", or "auto": the PINN unless the problem needs the mesh. Any recipe but "fast" means
            the PINN. The mesh engine has no random start, so it ignores `seed` and `restarts`.
        precision: "float64" or "float32", for training. JAX's global setting is neither read nor changed.
        progress: Whether to draw a progress bar on standard error.

    Warns:
        JhomogWarning: For each entry of the result's `warnings`.

    >>> import numpy as np, jhomog
    >>> x = np.linspace(0.05, 0.95, 19)
    >>> problem = jhomog.Problem((0, 1), jhomog.Experiment(x, x * (1 - x) / 6, source=1))
    >>> round(float(jhomog.fit(problem).coefficient(0.3)), 2)
    3.0
    """
    return _fit([problem], seed, restarts, recipe, method, precision, progress)[0]


def fit_many(
    problems: Sequence[Problem],
    *,
    seed: Any = 0,
    restarts: int = 4,
    recipe: "str | Recipe" = "fast",
    method: str = "auto",
    precision: str = "float64",
    progress: bool = False,
) -> list[Fit]:
    """`fit` for each problem of a sweep, with the restarts of all of them spread over the devices together."""
    return _fit(list(problems), seed, restarts, recipe, method, precision, progress)


def _fit(
    problems: list[Problem], seed: Any, restarts: int, recipe: Any, method: str, precision: str, show: bool
) -> list[Fit]:
    started = time.perf_counter()
    key, restarts = key_words(seed), whole_number("restarts", restarts)
    one_of("method", method, ("auto", "pinn", "fem"))
    dtype = np.dtype(one_of("precision", precision, ("float64", "float32")))
    name = one_of("recipe", recipe, ("fast", "paper")) if not hasattr(recipe, "stages") else recipe.name
    if method == "fem" and name != "fast":
        raise InputError(f"the recipe '{name}' trains networks, and the method 'fem' has none. Drop one of the two.")
    for index, problem in enumerate(problems):
        with located(f"problem {index}") if len(problems) > 1 else contextlib.nullcontext():
            if not isinstance(problem, Problem):
                raise InputError(f"fit takes a Problem, not {type(problem).__name__}. For a file, use read_problem.")
            require_readings(problem)

    if name != "paper":
        problems = [without_ripples(problem) for problem in problems]
    automatic = method == "auto" and name == "fast"
    to_mesh = [needs_mesh(p) if automatic else "it was asked for" * (method == "fem") for p in problems]
    settings = {"seed": int(key[0]) << 32 | int(key[1])}
    fits: dict[int, Fit] = {}
    # The host's matrices are small, and BLAS threads that spin between them take the cores from XLA.
    with _progress_bar(show) as progress, threadpool_limits(1, user_api="blas"):
        chosen = [index for index, reason in enumerate(to_mesh) if not reason]
        try:
            estimates = _train([problems[index] for index in chosen], recipe, key, restarts, dtype, progress)
        except ConvergenceError:
            if not automatic:
                raise
            estimates, to_mesh = [], [reason or "the networks diverged" for reason in to_mesh]
        for index, estimate in zip(chosen, estimates, strict=False):
            reason = "nothing in the problem needs the mesh" if automatic else "it was asked for"
            fits[index] = conclude(estimate, "pinn", reason, settings)
            to_mesh[index] = outgrows_network(estimate, fits[index].warnings) if automatic else ""
        for index, reason in enumerate(to_mesh):
            if reason:
                fits[index] = conclude(fit_on_mesh(problems[index], progress), "fem", reason, settings)

    results = [fits[index] for index in range(len(problems))]
    for result in results:
        result._summary["seconds"] = (time.perf_counter() - started) / len(results)
        for warning in result.warnings:
            warnings.warn(warning, stacklevel=3)
    return results


def _train(
    problems: list[Problem], recipe: Any, key: np.ndarray, restarts: int, dtype: np.dtype, progress: Progress
) -> list[Estimate]:
    if not problems:
        return []
    progress("compiling", 0.0)
    from jhomog import recipes  # The mesh engine does without JAX.
    from jhomog.pinn.engine import train

    return train(
        problems, getattr(recipes, recipe)() if isinstance(recipe, str) else recipe, key, restarts, dtype, progress
    )


@contextlib.contextmanager
def _progress_bar(show: bool) -> Iterator[Progress]:
    if not show:
        yield lambda label, share: None
        return
    from tqdm import tqdm

    with tqdm(
        total=1.0, file=sys.stderr, leave=False, bar_format="{desc:<14}{percentage:3.0f}%|{bar}| {elapsed}"
    ) as bar:

        def progress(label: str, share: float) -> None:
            bar.n = share
            bar.set_description_str(label)

        yield progress
