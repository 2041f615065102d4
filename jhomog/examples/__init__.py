"""The four examples of Park and Zhu with their true fields, and the example folders that come with the package.

Nothing that fits imports this package, so a fit never sees a true coefficient.
"""

from typing import Any

import numpy as np

from jhomog.examples import media
from jhomog.examples.example import Example
from jhomog.examples.folders import HOME, copy, descriptions
from jhomog.problem.experiment import Experiment
from jhomog.problem.problem import Problem

__all__ = ["copy", "descriptions", "ergodic", "locally_periodic", "nonperiodic_2d", "oscillatory"]


def locally_periodic(noise: float = 0.0, seed: Any = 0) -> Example:
    r"""Return the paper's example 4.1, which has periodic layers under a slow trend.

    $$
    A^\varepsilon(x) = \frac{1 + x^2}{2 + \sin(2 \pi x / \varepsilon)}, \qquad A^*(x) = \frac{1 + x^2}{2}
    $$

    The domain is [0, 1], the source is cos(πx), and there are 160 readings at ε = 1/128.

    Args:
        noise: The standard deviation of Gaussian noise, as a share of the root mean square of the exact readings.
        seed: The seed of that noise.

    Examples:
        >>> import jhomog
        >>> example = jhomog.examples.locally_periodic(noise=0.01)
        >>> example.problem
        Problem(x in [0, 1]; scalar coefficient; readings [160])
        >>> float(example.coefficient(1.0)), example.settings["epochs"]
        (1.0, 40000)
    """
    problem = Problem((0, 1), Experiment(source="cos(pi*x)"))
    settings = _table_1((3, 30), (3, 30), 1e-3, 40_000, 64, 190)
    return Example(media.locally_periodic, media.locally_periodic_limit, 2.0**-7, settings, problem, 160, noise, seed)


def oscillatory(noise: float = 0.0, seed: Any = 0) -> Example:
    r"""Return the paper's example 4.2, a heavily oscillating medium that has no period.

    $$
    A^\varepsilon(x) = \int_0^1 \left(1 + \frac12 \sin \left(\left(y + \frac{\sin(\pi x \sqrt{2 / \varepsilon})}
    {2 \varepsilon}\right)^2\right)\right) e^{y (1 + \sin x)} \, dy,
    \qquad A^*(x) = \frac{e^{1 + \sin x} - 1}{1 + \sin x}
    $$

    The domain is [0, 1], the source is 3 + sin x, and there are 160 readings at ε = 1/128.

    Args:
        noise: The standard deviation of Gaussian noise, as a share of the root mean square of the exact readings.
        seed: The seed of that noise.

    Examples:
        >>> import jhomog
        >>> round(float(jhomog.examples.oscillatory().coefficient(0.0)), 4)  # This is e - 1.
        1.7183
    """
    problem = Problem((0, 1), Experiment(source="3 + sin(x)"))
    settings = _table_1((3, 50), (3, 50), 1e-4, 80_000, 64, 190)
    return Example(media.oscillatory, media.oscillatory_limit, 2.0**-7, settings, problem, 160, noise, seed)


def nonperiodic_2d(noise: float = 0.0, seed: Any = 0) -> Example:
    r"""Return the paper's example 4.3, a square whose grains get thinner with height.

    $$
    A^\varepsilon(x, y) = 1 + 0.9 \sin(2 \pi x / \varepsilon) \sin(2 \pi y^2 / \varepsilon)
    $$

    The domain is [1, 2]², the source is 1, and there are 40 × 40 readings at ε = 1/128. The G-limit is a diagonal
    tensor that varies with y, and its true values come from a cell problem at each height.

    Args:
        noise: The standard deviation of Gaussian noise, as a share of the root mean square of the exact readings.
        seed: The seed of that noise.

    Examples:
        >>> import jhomog
        >>> jhomog.examples.nonperiodic_2d().problem.experiments[0].points.shape
        (1600, 2)
    """
    problem = Problem([(1, 2), (1, 2)], Experiment(source=1), kind="diagonal", varies_with=["y"])
    settings = _table_1((2, 40), (4, 45), 1e-3, 100_000, 200, 1600)
    return Example(media.nonperiodic, media.nonperiodic_limit, 2.0**-7, settings, problem, 40, noise, seed, _stored_2d)


def ergodic(noise: float = 0.0, seed: Any = 0) -> Example:
    r"""Return the paper's example 4.4, which is the realization ω = (0.5, 0.5) of a random medium.

    $$
    A^\varepsilon(x, \omega) = 3.1 + (x + 1) \sin 2 \pi (\omega_1 + x / \varepsilon)
    + \sin 2 \pi (\omega_2 + \sqrt{2} x / \varepsilon), \qquad A^*(x) = \frac{1}{E[1 / A^\varepsilon(x, \omega)]}
    $$

    The domain is [0, 1], the source is 1, and there are 160 readings at ε = 1/1024.

    Args:
        noise: The standard deviation of Gaussian noise, as a share of the root mean square of the exact readings.
        seed: The seed of that noise.

    Examples:
        >>> import jhomog
        >>> jhomog.examples.ergodic().eps == 1 / 1024
        True
    """
    problem = Problem((0, 1), Experiment(source=1))
    settings = _table_1((2, 10), (3, 30), 1e-3, 60_000, 64, 180)
    return Example(media.random, media.random_limit, 2.0**-10, settings, problem, 160, noise, seed)


def _stored_2d() -> np.ndarray:
    """Read the exact readings of example 4.3, whose solve takes a minute and 4 GB. examples/make.py writes them."""
    return np.loadtxt(HOME / "nonperiodic_2d" / "readings.csv", delimiter=",", skiprows=1, usecols=2)


def _table_1(
    coefficient: tuple[int, int], solution: tuple[int, int], rate: float, epochs: int, batch: int, points: int
) -> dict[str, Any]:
    sizes = dict(zip(("coefficient_depth", "coefficient_width", "depth", "width"), coefficient + solution, strict=True))
    return {**sizes, "rate": rate, "epochs": epochs, "batch_size": batch, "points": points}
