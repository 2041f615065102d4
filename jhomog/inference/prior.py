"""The prior of the parameters.

Each component of log A is the sum of an unknown constant, a Matern process, and a second process that lives only far
from the sensors. Without that hidden variation, an even medium near the sensors would rule out a lens away from them.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist

from jhomog import defaults
from jhomog.defaults import LogNormal
from jhomog.inference.component import Component, Sizes
from jhomog.inference.matern import MaternModes
from jhomog.numerics.arrays import Array, in_blocks, namespace
from jhomog.numerics.grid import Grid
from jhomog.problem.parameters import ParameterLayout
from jhomog.problem.problem import observed_box


class Process(NamedTuple):
    """The standard deviation of a Matern process, its correlation length and its smoothness."""

    spread: Array
    length: Array
    smoothness: Array

    @property
    def feature_size(self) -> Array:
        """The length of an infinitely smooth process that varies about as quickly."""
        return self.length / _quickness(self.smoothness)


def _quickness(smoothness: Array) -> Array:
    """A rougher process varies over shorter distances than its correlation length, by about this factor."""
    return (1 + 2.5 / smoothness) ** 0.5


def _smooth_distances(sensors: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Each point's root mean square distance from the sensors, with weights that favour the nearest ones.

    The distance to the nearest sensor alone has a ridge midway between two, which would show in A. The weights fall as
    the lowest whole power of the distance for which the many far sensors cannot outweigh the few near ones.
    """
    squares = cdist(points, sensors, "sqeuclidean") + np.finfo(float).eps ** 2
    return np.average(squares, axis=1, weights=squares ** -((points.shape[1] + 3) / 2)) ** 0.5


class Prior:
    """The prior over a ParameterLayout.

    Lengths are shares of the box along each axis. If the user states a length or a smallest feature, the process is
    isotropic in the user's coordinates, and lengths are shares of the box's longest side along which A varies.

    Attributes:
        extent: The share of the box that is observed. Lengths are judged against it, so a wider box changes nothing.
        volume: The volume of the observed region.
        log_odds: The log of this prior's odds against other priors.
        interfaces: The runs of cells at whose start A may jump.
    """

    log_odds = 0.0
    interfaces: Sequence[np.ndarray] = ()

    def __init__(self, layout: ParameterLayout) -> None:
        problem, domain = layout.problem, layout.problem.domain
        self.layout, self.stated = layout, problem.prior
        self.varies = isinstance(layout.grid, Grid) and layout.grid.size > 1
        self.is_large = layout.size > defaults.LARGE
        self._unit = max(domain.widths[list(problem.structure.varying)], default=1.0)
        self._widths = np.where(self.stated.length or problem.smallest_feature or 0, self._unit, domain.widths)
        lower, upper = observed_box(problem)
        self.extent = float(np.max((upper - lower) / domain.widths))
        self.volume = float(np.prod(upper - lower) * domain.measure((lower + upper)[None] / 2)[0])

    @functools.cached_property
    def _matern(self) -> MaternModes:
        assert isinstance(self.layout.grid, Grid)
        axes = [axis / width for axis, width in zip(self.layout.grid.axes, self._widths, strict=True)]
        return MaternModes(axes, min(self.process_at({}).length, 3.0))  # Longer ones would need too many modes.

    @property
    def priors(self) -> dict[str, LogNormal]:
        """The priors of the sizes that the user has not stated."""
        stated, has_grains = self.stated, self.layout.problem.smallest_feature != 0
        priors = {
            "spread": (stated.spread, defaults.SPREAD),
            "length": (stated.length, defaults.LENGTH._replace(median=defaults.LENGTH.median * self.extent)),
            "roughness": (stated.smoothness, defaults.ROUGHNESS if has_grains else defaults.ROUGHNESS_WITHOUT_GRAINS),
        }
        is_free = self.varies and stated.covariance is None
        return {name: prior for name, (given, prior) in priors.items() if is_free and given is None}

    @property
    def is_described(self) -> bool:
        """Whether the problem says how A varies, so that the process has no size left to estimate."""
        return not self.priors

    def process_at(self, sizes: Sizes) -> Process:
        """The process for these sizes. A missing size has its median, and a missing roughness is zero."""
        stated, feature = self.stated, self.layout.problem.smallest_feature
        least = defaults.SMOOTHNESS_WITH_FEATURE if feature else defaults.LEAST_SMOOTHNESS
        smoothness = stated.smoothness or least + 1 / (sizes.get("roughness", 0.0) + 1 / defaults.MOST_SMOOTHNESS)
        length = sizes.get("length", defaults.LENGTH.median * self.extent)
        length = (length**4 + (self._finest * _quickness(smoothness)) ** 4) ** 0.25
        length = stated.length / self._unit if stated.length else length
        if stated.spread or "spread" not in sizes:
            return Process(stated.spread or defaults.SPREAD.median, length, smoothness)
        # The size is the variation within the specimen. A long length would otherwise be a second way to make A flat.
        within = self._matern.share_within(length, smoothness) + defaults.LEAST_WITHIN
        return Process(sizes["spread"] / within**0.5, length, smoothness)

    @functools.cached_property
    def _finest(self) -> float:
        """The shortest correlation length of A*, which is half the size of a feature. What is finer counts as grain."""
        problem = self.layout.problem
        if problem.smallest_feature is not None or not self.varies:
            return (problem.smallest_feature or 0.0) / 2 / self._unit
        count, dimension = self._sensors.shape
        return self.extent * min(max(count, 1) ** (-1 / dimension), defaults.SURELY_A_FEATURE)

    @functools.cached_property
    def _sensors(self) -> np.ndarray:
        """The distinct places of the sensors, in the coordinates that A varies with."""
        points = np.concatenate([each.groups.points for each in self.layout.problem.setups])
        return np.unique(self._scaled(points), axis=0)

    def _scaled(self, points: np.ndarray) -> np.ndarray:
        """The coordinates that A varies with, in the unit of the prior's lengths."""
        return (points / self._widths)[:, list(self.layout.problem.structure.varying)]

    def describe(self, sizes: Sizes) -> dict[str, Any]:
        """The process as the summary has it. An infinite smoothness is None."""
        spread, length, smoothness = map(float, self.process_at(sizes))
        kernel = "rough" if smoothness < 1.5 else "matern" if smoothness < 5 else "smooth"
        if self.stated.covariance is not None:
            return {"kernel": "stated", "length": None, "amplitude": None, "smoothness": None}
        amplitude = spread if self.varies or self.stated.spread else 0.0
        finite = smoothness if smoothness < defaults.MOST_SMOOTHNESS else None
        return {"kernel": kernel, "length": length, "amplitude": amplitude, "smoothness": finite}

    @functools.cached_property
    def broad_root(self) -> np.ndarray:
        """A root (parameter, mode) of the part of the prior without sizes: A's levels, and the other unknowns."""
        layout, structure = self.layout, self.layout.problem.structure
        constants = defaults.SCALE_SPREAD * structure.isotropic(1.0)[:, None]
        if structure.size > 1:
            constants = np.hstack([constants, defaults.ANISOTROPY_SPREAD * np.eye(structure.size)])
        if self.stated.mean is not None:  # Where A varies, the process is then all that is uncertain.
            constants = (self.stated.spread or defaults.SPREAD_ABOUT_MEAN) * (not self.varies) * np.eye(structure.size)
        pieces = np.ones((layout.grid.size, 1)) if isinstance(layout.grid, Grid) else np.eye(layout.grid.size)
        field = np.kron(constants, pieces) * ~layout.is_stated[:, None]
        spreads = defaults.FREE_SPREAD * ~layout.in_layer
        spreads[layout.constants] = [each.spread for each in layout.unknowns]
        root = linalg.block_diag(field, np.diag(spreads[layout.field_size :]))
        return root[:, root.any(axis=0)]

    def _over_parameters(self, modes: np.ndarray) -> np.ndarray:
        """Extend rows over the nodes to rows over the parameters, for each component of A in turn."""
        layout = self.layout
        return np.pad(
            np.kron(np.eye(layout.problem.structure.size), modes), [(0, 0), (0, layout.size - layout.field_size)]
        )

    @functools.cached_property
    def _matern_effects(self) -> np.ndarray:
        return self._over_parameters(self._matern.values)

    @functools.cached_property
    def _fixed_effects(self) -> np.ndarray:
        """The modes of `broad_root`, and those of a covariance that the user has given."""
        if self.stated.covariance is None:
            return self.broad_root.T
        return np.vstack([self.broad_root.T, self._over_parameters(self.stated.modes(self.layout.grid.points))])

    @functools.cached_property
    def _hidden_effects(self) -> np.ndarray:
        """The modes of the hidden variation, at a size of 1. They vanish at the sensors."""
        nodes = self._scaled(self.layout.grid.points)
        distances = in_blocks(functools.partial(_smooth_distances, self._sensors), nodes, 100)
        envelope = -np.expm1(-((distances / (defaults.HIDDEN_DISTANCE * self.extent)) ** defaults.HIDDEN_POWER))
        process = self.process_at({"length": defaults.REFERENCE_LENGTH * self.extent})._replace(spread=1.0)
        modes = np.sqrt(self._matern.variances(*process))[:, None] * self._matern.values * envelope
        return self._over_parameters(modes[np.mean(modes**2, axis=1) > defaults.FAINTEST_HIDDEN**2])

    def _variances(self, process: Process) -> Array:
        variances = self._matern.variances(*process)
        return namespace(variances).tile(variances, self.layout.problem.structure.size)

    def components(self, jacobian: Array) -> list[Component]:
        """The prior as terms in readings with this Jacobian."""
        effects, layout = self._fixed_effects, self.layout
        fixed = Component(lambda _: np.ones(len(effects)), {}, effects @ jacobian.T, effects)
        if not self.varies or self.stated.covariance is not None:
            return [fixed]
        field = jacobian[:, : layout.field_size].reshape(-1, layout.grid.size)
        modes = self._matern.times(field).reshape(len(jacobian), -1).T
        process = Component(lambda s: self._variances(self.process_at(s)), self.priors, modes, self._matern_effects)
        if self.stated.spread or not len(hidden := self._hidden_effects):  # A stated spread holds everywhere.
            return [fixed, process]
        priors = {"hidden": defaults.HIDDEN}
        return [
            fixed,
            process,
            Component(lambda s: s["hidden"] ** 2 * np.ones(len(hidden)), priors, hidden @ jacobian.T, hidden),
        ]

    @property
    def first_root(self) -> np.ndarray:
        """A root of the covariance before any evidence: what the user has stated, and otherwise a smooth process."""
        if self.stated.covariance is not None:
            return self._fixed_effects.T
        return self.root(self.process_at({})._replace(spread=self.stated.spread or defaults.FIRST_SPREAD))

    @property
    def typical_root(self) -> np.ndarray:
        """A root of the covariance with what the user has stated, and with every other size at its median."""
        if self.stated.covariance is not None:
            return self._fixed_effects.T
        return self.root(self.process_at({name: each.median for name, each in self.priors.items()}))

    @property
    def reference_root(self) -> np.ndarray:
        """A root of the covariance under the fixed process that the checks use."""
        return self.root(Process(defaults.REFERENCE_SPREAD, defaults.REFERENCE_LENGTH * self.extent, 2.5))

    def root(self, process: Process) -> np.ndarray:
        """A root (parameter, mode) of the covariance under a given process, less the modes lost in rounding."""
        if not self.varies:
            return self.broad_root
        variances = self._variances(process)
        kept = variances > defaults.LEAST_VARIANCE
        return np.hstack([self.broad_root, self._matern_effects[kept].T * np.sqrt(variances[kept])])
