"""The Gaussian-process prior on the components of A, and the prior on its settings.

Each component is an unknown constant plus a stationary process. The process's kernel is a product over the axes, in
coordinates scaled to [-1, 1].
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from jhomog.numerics.grid import Grid
from jhomog.problem.parameters import ParameterLayout
from jhomog.problem.problem import observed_box

KERNELS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "smooth": lambda r: np.exp(-(r**2) / 2),
    "matern": lambda r: (1 + 5**0.5 * r + 5 * r**2 / 3) * np.exp(-(5**0.5) * r),
    "rough": lambda r: np.exp(-r),
}
_KERNEL_ODDS = {"smooth": 1.0, "matern": 0.3, "rough": 0.03}
_ODDS_WITH_GRAINS = {"smooth": 0.003, "matern": 0.03, "rough": 1.0}
"""Where the medium itself is mapped, grains and all. Too few sensors would otherwise make it seem smooth."""
_ROUGHNESS = {"smooth": 1.0, "matern": 1.4, "rough": 2.8}
"""A rougher kernel varies over shorter distances than its length, by about these factors."""

AMPLITUDES = np.geomspace(0.005, 6, 22)
LAYER_SIZES = np.array([0.0, 0.001, 0.003, 0.01, 0.03, 0.15, 1.0, 10.0, 300.0])
LAYER_ODDS = np.array([0.5, 0.15, 0.15, 0.15, 0.04, 0.005, 0.003, 0.001, 0.001])
TRUE_LAYERS = 5
"""The sizes after the first five stand for a wrong boundary value, which would otherwise be blamed on A."""
LONGEST = 5.6
LENGTH_STEP = 2**0.5
_SURELY_A_FEATURE = 0.2
"""A process shorter than the sensors' spacing cannot be told from grain, and is not tried, unless it is this long."""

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


def _sensor_spacing(layout: ParameterLayout) -> float:
    """Along the coordinates that A varies with, if the sensors spread evenly over a box 2 wide."""
    varying = list(layout.problem.structure.varying)
    places = np.unique(np.concatenate([each.stations.points[:, varying] for each in layout.problem.setups]), axis=0)
    return 2 / max(len(places), 1) ** (1 / len(varying))


class Prior:
    """Square roots of the prior's covariance over a ParameterLayout, for each setting."""

    log_odds = 0.0
    """Against other priors."""
    interfaces: Sequence[np.ndarray] = ()
    """The runs of cells at whose start A may jump."""

    def __init__(self, layout: ParameterLayout, kernels: tuple[str, ...]) -> None:
        feature, widths = layout.problem.smallest_feature or 0.0, layout.problem.domain.widths
        self.layout, self.kernels = layout, tuple(each for each in kernels if each != "rough" or not feature)
        self.kernel_odds = _ODDS_WITH_GRAINS if layout.problem.smallest_feature == 0 else _KERNEL_ODDS
        self._shortest = feature / widths
        """Along each axis. A length is about half the size of a feature, and the box is 2 wide."""
        bounds = layout.problem.domain.bounds
        axes = layout.grid.axes if isinstance(layout.grid, Grid) else [np.zeros(1)] * len(bounds)  # Zones have none.
        self._axes = [2 * (axis - a) / (b - a) - 1 for axis, (a, b) in zip(axes, bounds, strict=True)]
        spacings = [np.diff(axis).min() for axis in self._axes if len(axis) > 1]
        self.varies = bool(spacings)
        lower, upper = observed_box(layout.problem)
        self.extent = float(np.max((upper - lower) / layout.problem.domain.widths))
        """The share of the box that is observed. Lengths are judged against it, so a wider box changes nothing."""
        self.volume = float(np.prod(upper - lower) * layout.problem.domain.measure((lower + upper)[None] / 2)[0])
        self._finest = min(self._shortest[list(layout.problem.structure.varying)], default=0)
        if self.varies and layout.problem.smallest_feature is None:
            self._finest = self.extent * min(_sensor_spacing(layout), _SURELY_A_FEATURE)
        shortest = max(1.5 * min(spacings, default=0), self._finest)
        count = 1 + int(np.log(LONGEST * self.extent / shortest) / np.log(LENGTH_STEP)) if spacings else 1
        self.lengths = LONGEST * self.extent / LENGTH_STEP ** np.arange(max(count, 1))
        self._modes = functools.cache(self._axis_modes)
        self.is_large = layout.size > 200
        self.process = functools.lru_cache(4 if self.is_large else 64)(self._all_components)
        """A root (parameter, mode) of the process with a kernel and a length, at amplitude 1."""

    def feature_size(self, setting: PriorSetting) -> float:
        """The length of a smooth process that varies as quickly."""
        return setting.length / _ROUGHNESS[setting.kernel]

    def describe(self, setting: PriorSetting) -> dict[str, Any]:
        """For the summary, with the length as a share of the box."""
        sizes = {"length": setting.length / 2, "amplitude": setting.amplitude, "boundary_layer": setting.layer}
        return {"kernel": setting.kernel} | {name: float(size) for name, size in sizes.items()}

    def lengths_of(self, kernel: str) -> np.ndarray:
        """Those at which a kernel's features are not grain. It always has the longest."""
        return self.lengths[: max(1, np.count_nonzero(self.lengths >= self._finest * _ROUGHNESS[kernel]))]

    def _axis_modes(self, kernel: str, length: float) -> list[tuple[np.ndarray, np.ndarray]]:
        modes = []
        for x, least in zip(self._axes, self._shortest, strict=True):
            values, vectors = np.linalg.eigh(KERNELS[kernel](np.abs(x[:, None] - x[None, :]) / max(length, least)))
            modes.append((values[values > 1e-11 * values[-1]], vectors[:, values > 1e-11 * values[-1]]))
        return modes

    def times_root(self, rows: np.ndarray, kernel: str, length: float) -> np.ndarray:
        """Rows over the nodes, times a root (node, mode) of the kernel's matrix, less the modes too weak to matter."""
        if not self.varies:
            return rows[:, :0]
        modes = self._modes(kernel, length)
        variances = functools.reduce(np.multiply.outer, [values for values, _ in modes]).ravel()
        for _, vectors in reversed(modes):  # The kernel is a product, so each axis is turned by itself.
            rows = (rows.reshape(-1, len(vectors)) @ vectors).reshape(len(rows), -1, vectors.shape[1])
            rows = rows.swapaxes(1, 2).reshape(len(rows), -1)
        kept = variances > 1e-11 * variances.max()
        return rows[:, kept] * np.sqrt(variances[kept])

    @functools.cached_property
    def broad_root(self) -> np.ndarray:
        """(parameter, mode) for all that no setting governs: A's constants or zones, and the other unknowns."""
        layout, structure = self.layout, self.layout.problem.structure
        constants = SCALE_SPREAD * structure.isotropic(1.0)[:, None]
        if structure.size > 1:
            constants = np.hstack([constants, ANISOTROPY_SPREAD * np.eye(structure.size)])
        pieces = np.ones((layout.grid.size, 1)) if isinstance(layout.grid, Grid) else np.eye(layout.grid.size)
        field = np.kron(constants, pieces) * ~layout.is_stated[:, None]
        spreads = FREE_SPREAD * ~layout.in_layer
        spreads[layout.constants] = [each.spread for each in layout.unknowns]
        root = linalg.block_diag(field, np.diag(spreads[layout.field_size :]))
        return root[:, root.any(axis=0)]

    def _all_components(self, kernel: str, length: float) -> np.ndarray:
        process = np.kron(
            np.eye(self.layout.problem.structure.size), self.times_root(np.eye(self.layout.grid.size), kernel, length)
        )
        return np.pad(process, [(0, self.layout.size - self.layout.field_size), (0, 0)])

    def root(self, setting: PriorSetting, process: np.ndarray | None = None) -> np.ndarray:
        """L (parameter, mode), such that the parameters are the centre plus L times standard normal numbers.

        `process` replaces the setting's own.
        """
        layout = self.layout
        process = setting.amplitude * (self.process(setting.kernel, setting.length) if process is None else process)
        layer = np.flatnonzero(layout.in_layer & (setting.layer > 0))
        return np.hstack([self.broad_root, process, setting.layer * (np.arange(layout.size)[:, None] == layer)])
