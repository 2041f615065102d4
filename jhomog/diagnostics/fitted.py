"""The view of a fit that the checks work on. It hides the engine, and how the prior and the errors were chosen."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jhomog.inference.linearization import Linearization
from jhomog.inference.posterior import Posterior
from jhomog.problem.parameters import ParameterLayout


@dataclass(frozen=True, eq=False)
class FittedErrors:
    """The errors of the readings, as the fit has estimated them.

    Their sizes are in units of each experiment's variation, which is the standard deviation of its readings. A sensor
    group is a set of readings that are averaged before the fit, such as one sensor's repeats or a stretch of a log.

    Attributes:
        solve: A function that multiplies a vector or a matrix, with a row for each sensor group, by the inverse of the
            errors' covariance.
        deviations: The standard deviation of each sensor group's independent error.
        is_outlier: Whether each sensor group is an outlier, and so was given less weight.
        typical: The standard deviation of a typical group's error in each experiment, including the drift of a log.
        apparent_noise: Each experiment's independent error as the evidence finds it, whatever noise was stated.
        boundary_layer: The prior standard deviation of the shift in the boundary values.
        has_grains: Whether random grains explain the correlated part of the residuals.
    """

    solve: Callable[[np.ndarray], np.ndarray]
    deviations: np.ndarray
    is_outlier: np.ndarray
    typical: np.ndarray
    apparent_noise: np.ndarray
    boundary_layer: float
    has_grains: bool


class Discretization(NamedTuple):
    """The error of one experiment's u0 against the exact solution for the fitted A, in the units of u.

    Attributes:
        at_sensors: The root mean square of the error over the sensors.
        in_solution: The root mean square of the error over the domain.
        variations: The standard deviations of the readings and of u0, with which those two errors are compared.
        spread: The largest error near each node of the grid on which the band of u0 is stored.
    """

    at_sensors: float
    in_solution: float
    variations: tuple[float, float]
    spread: np.ndarray

    def beyond(self, noise: float, share: float) -> str:
        """Describe an error that exceeds both `noise` and this `share` of the variation. Return "" if neither does."""
        errors = {"at the sensors": self.at_sensors, "over the domain": self.in_solution}
        for (place, error), variation in zip(errors.items(), self.variations, strict=True):
            if not error <= max(noise, share * variation):
                return f"about {error:.2g} {place} ({error / variation:.1%} of the variation)"
        return ""


@dataclass(frozen=True, eq=False)
class FittedModel:
    """The model linearized around a fit, and its Gaussian posterior. Parameters are ordered as in the `layout`.

    Attributes:
        parameters: The parameters that the fit reports.
        target: The parameters that a converged fit would report. They are the posterior mean, moved to lie within the
            bounds of A.
        bounds_distance: The number of standard deviations by which the bounds have moved the target.
        contradicts_prior: Whether the readings contradict the prior that the user has stated.
        prior_root: A square root of the prior's covariance.
        information: A matrix G such that G'G is what the readings and the measured values of A add to the precision.
        residuals: Each experiment's readings minus the whole model, including its offset and its boundary layer. They
            are in the unit of u, whatever the sensor reads.
        discretization: The discretization error of each experiment, or None if the mesh was too large to be checked.
    """

    linearization: Linearization
    posterior: Posterior
    errors: FittedErrors
    parameters: np.ndarray
    target: np.ndarray
    bounds_distance: float
    contradicts_prior: bool
    prior_root: np.ndarray
    information: np.ndarray
    residuals: list[np.ndarray]
    discretization: list[Discretization] | None

    @property
    def layout(self) -> ParameterLayout:
        return self.linearization.layout

    def outliers(self, experiment: int) -> np.ndarray:
        """Return the indices of the readings that are outliers, or whose whole sensor group is an outlier."""
        groups = self.layout.problem.setups[experiment].groups
        is_outlier = self.errors.is_outlier[self.linearization.parts[experiment]]
        return np.flatnonzero(is_outlier[groups.index] | (groups.shares == 0))
