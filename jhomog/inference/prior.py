"""The Gaussian-process prior on the components of A, and the prior on its settings.

Each component is an unknown constant plus a stationary process. The process's kernel is a product over the axes, in
coordinates scaled to [-1, 1].
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from jhomog.problem.parameters import ParameterLayout
from jhomog.problem.problem import observed_box

KERNELS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "smooth": lambda r: np.exp(-(r**2) / 2),
    "matern": lambda r: (1 + 5**0.5 * r + 5 * r**2 / 3) * np.exp(-(5**0.5) * r),
    "rough": lambda r: np.exp(-r),
}
KERNEL_ODDS = {"smooth": 1.0, "matern": 0.3, "rough": 0.03}

AMPLITUDES = np.geomspace(0.005, 6, 22)
LAYER_SIZES = np.array([0.0, 0.001, 0.003, 0.01, 0.03, 0.15, 1.0, 10.0, 300.0])
LAYER_ODDS = np.array([0.5, 0.15, 0.15, 0.15, 0.04, 0.005, 0.003, 0.001, 0.001])
TRUE_LAYERS = 5
"""The sizes after the first five stand for a wrong boundary value, which would otherwise be blamed on A."""
LONGEST = 5.6
LENGTH_STEP = 2**0.5

SCALE_SPREAD = 5.0
"""Standard deviations: of the common level of log A, ..."""
ANISOTROPY_SPREAD = 1.5
"""... of each entry's constant part beside that level, ..."""
FREE_SPREAD = 100.0
"""... and of an unknown offset or boundary value, in variations of the readings."""


@dataclass(frozen=True)
class PriorSetting:
    """One choice of prior. `layer` is the boundary layer's size, in variations of the readings."""

    kernel: str = "smooth"
    length: float = 1.0
    amplitude: float = 0.5
    layer: float = 0.0


def log_odds_of_amplitude(amplitude: np.ndarray) -> np.ndarray:
    return -0.5 * (np.log(amplitude / 0.4) / 1.3) ** 2


def log_odds_of_length(length: float) -> float:
    return float(-0.5 * (np.log(length / 1.5) / 1.2) ** 2)


class Prior:
    """Square roots of the prior's covariance over a ParameterLayout, for each setting."""

    def __init__(self, layout: ParameterLayout, kernels: tuple[str, ...]) -> None:
        self.layout, self.kernels = layout, kernels
        bounds = layout.problem.domain.bounds
        self._axes = [2 * (axis - a) / (b - a) - 1 for axis, (a, b) in zip(layout.grid.axes, bounds, strict=True)]
        spacings = [np.diff(axis).min() for axis in self._axes if len(axis) > 1]
        self.varies = bool(spacings)
        lower, upper = observed_box(layout.problem)
        self.extent = float(np.max((upper - lower) / layout.problem.domain.widths))
        """The share of the box that is observed. Lengths are judged against it, so a wider box changes nothing."""
        count = 1 + int(np.log(LONGEST * self.extent / (1.5 * min(spacings))) / np.log(LENGTH_STEP)) if spacings else 1
        self.lengths = LONGEST * self.extent / LENGTH_STEP ** np.arange(max(count, 1))
        self._modes = functools.cache(self._axis_modes)
        self._process = functools.lru_cache(4)(self._all_components)

    def _axis_modes(self, kernel: str, length: float) -> list[tuple[np.ndarray, np.ndarray]]:
        return [np.linalg.eigh(KERNELS[kernel](np.abs(x[:, None] - x[None, :]) / length)) for x in self._axes]

    def process_root(self, kernel: str, length: float) -> np.ndarray:
        """(node, mode): a root of the kernel's matrix, less the modes too weak to matter."""
        if not self.varies:
            return np.zeros((1, 0))
        modes = self._modes(kernel, length)
        variances = functools.reduce(np.multiply.outer, [np.maximum(values, 0) for values, _ in modes])
        kept = np.nonzero(variances > 1e-11 * variances.max())
        root = np.sqrt(variances[kept])[None, :]
        for (_, vectors), index in zip(modes, kept, strict=True):
            root = (root[:, None, :] * vectors[None, :, index]).reshape(-1, len(index))
        return root

    @functools.cached_property
    def broad_root(self) -> np.ndarray:
        """(parameter, mode) for all that no setting governs: the constants in A, the unknown values, the offsets."""
        layout, structure = self.layout, self.layout.problem.structure
        constants = SCALE_SPREAD * structure.isotropic(1.0)[:, None]
        if structure.size > 1:
            constants = np.hstack([constants, ANISOTROPY_SPREAD * np.eye(structure.size)])
        free = layout.field_size + np.flatnonzero(~layout.in_layer[layout.field_size :])
        root = np.zeros((layout.size, constants.shape[1] + len(free)))
        root[: layout.field_size, : constants.shape[1]] = np.repeat(constants, layout.grid.size, axis=0)
        root[free, constants.shape[1] + np.arange(len(free))] = FREE_SPREAD
        return root

    def _all_components(self, kernel: str, length: float) -> np.ndarray:
        process = np.kron(np.eye(self.layout.problem.structure.size), self.process_root(kernel, length))
        return np.pad(process, [(0, self.layout.size - self.layout.field_size), (0, 0)])

    def root(self, setting: PriorSetting) -> np.ndarray:
        """L (parameter, mode), such that the parameters are the centre plus L times standard normal numbers."""
        layout = self.layout
        process = setting.amplitude * self._process(setting.kernel, setting.length)
        layer = np.flatnonzero(layout.in_layer & (setting.layer > 0))
        return np.hstack([self.broad_root, process, setting.layer * (np.arange(layout.size)[:, None] == layer)])
