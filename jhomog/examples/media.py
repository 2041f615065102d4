"""The paper's four fine-scale media, as functions of the coordinates and eps, and their G-limits."""

import functools
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from jhomog.homogenization.cell_problem import cell_tensor
from jhomog.homogenization.ergodic import ergodic_limit

TAU = 2 * np.pi


def oscillatory(x: np.ndarray, eps: float) -> np.ndarray:
    phase = np.sin(np.pi * np.sqrt(2 / eps) * x) / (2 * eps)
    nodes, weights = np.polynomial.legendre.leggauss(96)
    growth = 1 + np.sin(x)
    terms = (
        w / 2 * (1 + np.sin((y + phase) ** 2) / 2) * np.exp(y * growth)
        for y, w in zip((nodes + 1) / 2, weights, strict=True)
    )
    return np.asarray(sum(terms))


def _random(x: Any, first: Any, second: Any) -> np.ndarray:
    return 3.1 + (x + 1) * np.sin(TAU * first) + np.sin(TAU * second)


@functools.cache
def _ergodic_spline() -> CubicSpline:
    nodes = np.linspace(0, 1, 129)
    return CubicSpline(nodes, ergodic_limit(_random, nodes, variables=2, method="quadrature")[0])


@functools.cache
def _stretched_spline() -> CubicSpline:
    """Near height y the cell is eps by eps / (2 y), which stretches the second derivative of the cell problem."""
    nodes = np.linspace(1, 2, 129)
    tensors = cell_tensor(
        lambda _, a, b: 1 + 0.9 * np.sin(TAU * a) * np.sin(TAU * b),
        2,
        at=nodes,
        stretch=lambda y: (1, 2 * y),
        resolution=32,  # The solver is spectral, and this gives seven digits.
    )
    return CubicSpline(nodes, np.diagonal(tensors, axis1=1, axis2=2))


def locally_periodic(x: np.ndarray, eps: float) -> np.ndarray:
    return (1 + x**2) / (2 + np.sin(TAU * x / eps))


def locally_periodic_limit(x: np.ndarray) -> np.ndarray:
    return (1 + x**2) / 2


def oscillatory_limit(x: np.ndarray) -> np.ndarray:
    return np.expm1(1 + np.sin(x)) / (1 + np.sin(x))


def nonperiodic(x: np.ndarray, y: np.ndarray, eps: float) -> np.ndarray:
    return 1 + 0.9 * np.sin(TAU * x / eps) * np.sin(TAU * y**2 / eps)


def nonperiodic_limit(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return _stretched_spline()(y)


def random(x: np.ndarray, eps: float) -> np.ndarray:
    """The realization for omega = (0.5, 0.5)."""
    return _random(x, 0.5 + x / eps, 0.5 + np.sqrt(2) * x / eps)


def random_limit(x: np.ndarray) -> np.ndarray:
    return _ergodic_spline()(x)
