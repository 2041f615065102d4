"""The G-limit 1 / E[1 / A] of a stationary ergodic medium in 1D (section 4.4 of the paper)."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jhomog.errors import one_of, whole_number
from jhomog.numerics.arrays import generator, real_array, tensor_points
from jhomog.problem.functions import PythonFunction
from jhomog.problem.medium import positive_definite
from jhomog.runtime.memory import require_memory


def ergodic_limit(
    medium: Callable[..., Any],
    at: Any,
    *,
    variables: int,
    method: str = "monte_carlo",
    samples: int | None = None,
    seed: Any = 0,
) -> tuple[np.ndarray, np.ndarray]:
    r"""Compute the G-limit of a stationary ergodic random medium in 1D, with an estimate of its error.

    In 1D the G-limit is the harmonic mean of A over the random variables ω (section 4.4 of the paper):

    $$
    A^*(x) = \frac{1}{\mathbb{E}_\omega \left[ 1 / A(x, \omega) \right]}.
    $$

    Args:
        medium: A as a callable of x and of independent random variables, each of which is uniform on [0, 1]: `lambda x,
            w1, w2: ...`.
        at: The values of the slow coordinate x at which the G-limit is wanted, as (n,).
        variables: The number of random variables that the medium takes.
        method: How the expectation is computed. With "monte_carlo" it is a mean over random draws, and the error is its
            standard error. With "quadrature" it is a Gauss rule, and the error is the difference from a rule with half
            as many points for each variable.
        samples: The number of draws (default 200,000), or of Gauss points for each variable (default 128).
        seed: A whole number or a JAX key, which fixes the draws.

    Returns:
        The pair of `A*` and its estimated error. Both have the shape (n,) and the units of A.

    Examples:
        If 1 / A = x + ω, the G-limit is 1 / (x + 1/2).

        >>> import jhomog
        >>> limit, error = jhomog.ergodic_limit(lambda x, w: 1 / (x + w), [0.5, 1.5], variables=1, method="quadrature")
        >>> limit.round(6).tolist(), bool(error.max() < 1e-9)
        ([1.0, 0.5], True)
    """
    points, variables = real_array("at", at).reshape(-1), whole_number("variables", variables)
    random = one_of("method", method, ("monte_carlo", "quadrature")) == "monte_carlo"
    count = whole_number("samples", (200_000 if random else 128) if samples is None else samples, least=2)
    require_memory(50.0 * variables * (count if random else count**variables), "so many samples", "Use fewer.")

    def resistances(x: float, draws: np.ndarray) -> np.ndarray:
        values = PythonFunction(medium)(np.column_stack([np.full(len(draws), x), draws]))
        return 1 / positive_definite(values, lambda row: f"x = {x:g} with the random variables {draws[row].tolist()}")

    def by_rule(size: int) -> np.ndarray:
        nodes, weights = np.polynomial.legendre.leggauss(size)
        draws, shares = (
            tensor_points([(nodes + 1) / 2] * variables),
            tensor_points([weights / 2] * variables).prod(axis=1),
        )
        return np.array([1 / (shares @ resistances(x, draws)) for x in points])

    if not random:
        limit = by_rule(count)
        return limit, np.abs(limit - by_rule(count // 2))
    draws = generator(seed).uniform(size=(count, variables))
    mean, deviation = (
        np.array([(r.mean(), r.std(ddof=1)) for r in (resistances(x, draws) for x in points)]).reshape(-1, 2).T
    )
    return 1 / mean, deviation / np.sqrt(count) / mean**2
