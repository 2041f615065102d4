"""What separates the readings from u0: a sum of independent components, each of which is one function here.

Each function takes the linearized model, and returns its components. It returns none where its error cannot occur.
"""

import functools
from dataclasses import dataclass

import numpy as np

from jhomog import defaults
from jhomog.defaults import LogNormal
from jhomog.inference.component import Component, Sizes
from jhomog.inference.gaussian import Gaussian
from jhomog.inference.linearization import Linearization
from jhomog.numerics.arrays import Array, namespace, positive
from jhomog.numerics.least_squares import compress
from jhomog.problem.parameters import ParameterLayout


def _is_estimated(layout: ParameterLayout) -> np.ndarray:
    return layout.estimated & (layout.spare >= 1)


def _further_noises(layout: ParameterLayout) -> dict[str, np.ndarray]:
    """Return a mask of the groups of each further kind of sensor in an experiment, by the name of its noise."""
    is_further = (layout.noise_groups > 0) & _is_estimated(layout)[layout.group_experiments]
    pairs = np.column_stack([layout.group_experiments, layout.noise_groups])
    return {f"noise {k}.{n}": np.all(pairs == (k, n), axis=1) for k, n in np.unique(pairs[is_further], axis=0)}


def _noise_priors(layout: ParameterLayout) -> dict[str, LogNormal]:
    estimated = np.flatnonzero(_is_estimated(layout))
    ratios = {f"noise {k}": defaults.NOISE_RATIO for k in estimated if len(estimated) > 1}
    return {"noise": defaults.NOISE, **ratios} if len(estimated) else {}


def _sensor_variances(model: Linearization, sizes: Sizes) -> Array:
    """Return the variance of each sensor's own error. It scales with the signal, as the model's own error does."""
    layout, noise = model.layout, sizes["noise"]
    ratios = namespace(noise).asarray([sizes.get(f"noise {k}", 1.0) for k in range(len(layout.estimated))])
    levels = noise * ratios * np.maximum(layout.signals, defaults.LEAST_SIGNAL) * _is_estimated(layout)
    return model.each(levels**2) * layout.own_variances * (layout.noise_groups == 0)


def known_variances(model: Linearization, floor: Array) -> Array:
    """The variances from the stated noise, the scatter of repeats and the rounding, raised to the noise `floor`."""
    xp, layout = namespace(floor), model.layout
    least = xp.maximum(floor, defaults.UNSEEN_NOISE * (layout.estimated & ~_is_estimated(layout)))
    return layout.known_variances + model.each(xp.maximum(least**2 - layout.known_noise**2, 0)) * layout.own_variances


def sensor_error(model: Linearization) -> list[Component]:
    """Each sensor's own error, which its repeats share. Without repeats, this is the noise that was not stated."""
    priors = _noise_priors(model.layout)
    return [Component(functools.partial(_sensor_variances, model), priors)] if priors else []


def other_instruments(model: Linearization) -> list[Component]:
    """The own error of each further kind of sensor. A flux meter's noise is independent of a thermometer's."""

    def variances(name: str, mask: np.ndarray, sizes: Sizes) -> Array:
        return sizes[name] ** 2 * mask * model.layout.own_variances

    groups = _further_noises(model.layout).items()
    return [Component(functools.partial(variances, *pair), {pair[0]: defaults.NOISE}) for pair in groups]


def understated_noise(model: Linearization) -> list[Component]:
    """A further error of each sensor, in the steady experiments whose noise was stated.

    A kind of named sensor that has too few readings to show such an error keeps its stated noise.
    """
    layout = model.layout
    parts = (part for setup in layout.problem.setups for part in setup.groups.parts or [setup.groups])
    is_named = np.array([bool(setup.sensors) for setup in layout.problem.setups])[layout.group_experiments]
    is_few = np.concatenate([np.full(len(part), len(part) <= defaults.LEAST_SPARE) for part in parts])
    shape = (layout.noise_groups < 0) * ~(is_named & is_few) * layout.own_variances
    if layout.problem.is_transient or not shape.any():
        return []
    return [Component(lambda sizes: sizes["further noise"] ** 2 * shape, {"further noise": defaults.NOISE})]


def proportional_noise(model: Linearization) -> list[Component]:
    """Noise whose standard deviation is in proportion to the reading."""
    layout, priors = model.layout, _noise_priors(model.layout)
    squares = (model.readings - model.residual) ** 2 * ~layout.independent  # The noise must not set its own weights.
    shape = squares / model.each(positive(model.means(squares)))

    def variances(sizes: Sizes) -> Array:
        return sizes["proportional"] ** 2 * shape * _sensor_variances(model, sizes)

    is_possible = priors and not layout.independent.all() and not layout.problem.is_transient
    return [Component(variances, priors | {"proportional": defaults.PROPORTIONAL})] if is_possible else []


def discretization(model: Linearization) -> list[Component]:
    """What remains of the mesh's error. One part has the shape that a finer mesh has shown, and one is local."""
    if (errors := model.mesh_errors) is None:
        return []
    modes = errors * model.each(np.eye(len(model.parts)))
    return [Component(lambda _: errors**2), Component(lambda _: np.ones(len(modes)), {}, modes)]


def left_out(model: Linearization) -> list[Component]:
    """A term that the equation lacks, with a standard normal amount of each of its modes."""
    if (modes := model.left_out) is None:
        return []
    return [Component(lambda _: np.ones(len(modes)), {}, modes)]


def grains(model: Linearization, volume: float) -> list[Component]:
    """The response of u to white noise in log A, which is what random grains are to first order."""
    modes = np.sqrt(volume) * model.grain_modes.T
    component = Component(lambda sizes: sizes["grains"] ** 2 * np.ones(len(modes)), {"grains": defaults.GRAINS}, modes)
    return [] if model.layout.independent.all() else [component]


def corrector(model: Linearization, width: float) -> list[Component]:
    """The ripple of the grains at the sensor itself, which is a length times the slope of u0.

    It does not vanish on the boundary, so it brings a boundary layer of its own size.
    """
    if not model.layout.has_corrector.any():
        return []
    prior = LogNormal(defaults.CORRECTOR.median * width, defaults.CORRECTOR.spread)
    at_sensors = Component(lambda sizes: sizes["corrector"] ** 2 * model.slopes, {"corrector": prior})
    return [at_sensors, *boundary_shift(model, "corrector", prior, model.slopes.mean())]


def ripple_layer(model: Linearization) -> list[Component]:
    """The boundary layer of a ripple that was taken off the readings before the fit."""
    variance = float(np.mean([setup.ripple_size**2 for setup in model.layout.problem.setups]))
    return boundary_shift(model, "", None, variance) if variance else []


def boundary_shift(model: Linearization, name: str, prior: LogNormal | None, factor: Array = 1.0) -> list[Component]:
    """Independent shifts of the stated boundary values, which are fitted and then taken out of u0.

    Their variance is `factor` times the square of the size `name`, or `factor` alone if that size has no prior.
    """
    layout = model.layout
    effects = (np.flatnonzero(layout.in_layer)[:, None] == np.arange(layout.size)) * 1.0

    def variances(sizes: Sizes) -> Array:
        return factor * sizes.get(name, 1.0) ** 2 * np.ones(len(effects))

    priors = {name: prior} if prior else {}
    return [Component(variances, priors, model.rows[:, :-1][:, layout.in_layer].T, effects)] if len(effects) else []


@dataclass(frozen=True, eq=False)
class ErrorModel:
    """The sum of the errors at chosen sizes. Its covariance over the sensor groups is diag(variances) + modes' modes.

    `outliers` is the part of each variance that is there because the group is an outlier.
    """

    variances: Array
    modes: Array
    outliers: Array

    @functools.cached_property
    def gaussian(self) -> Gaussian:
        return Gaussian(self.variances, self.modes)

    def without_outliers(self) -> "ErrorModel":
        return ErrorModel(self.variances - self.outliers, self.modes, 0 * self.outliers)

    @functools.cached_property
    def _directions(self) -> tuple[np.ndarray, np.ndarray]:
        """The principal directions of the scaled correlated errors, and the share by which whitening shrinks each."""
        _, strengths, directions = np.linalg.svd(self.modes / np.sqrt(self.variances), full_matrices=False)
        return directions, 1 - (1 + strengths**2) ** -0.5

    def whitened(self, matrix: np.ndarray) -> np.ndarray:
        """Rows over the sensor groups, transformed so that their errors become standard normal."""
        matrix, (directions, shrink) = matrix / np.sqrt(self.variances)[:, None], self._directions
        return matrix - (directions.T * shrink) @ (directions @ matrix) if len(shrink) else matrix

    def rows(self, model: Linearization) -> tuple[np.ndarray, np.ndarray]:
        """Compress the readings and any measured A into (G, y) with y = G (parameters - centre) + unit normal noise."""
        rows = np.vstack([compress([self.whitened(model.rows)]), model.layout.measured_rows])
        return rows[:, :-1], rows[:, -1]
