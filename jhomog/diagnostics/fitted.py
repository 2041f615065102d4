"""All that the checks may know of a fit. They know neither the engine, nor how the prior and the errors were chosen."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jhomog.inference.linearization import Linearization
from jhomog.inference.posterior import Posterior
from jhomog.problem.parameters import ParameterLayout


@dataclass(frozen=True, eq=False)
class FittedErrors:
    """The errors of the readings. Sizes are in units of each experiment's variation, the readings' standard deviation.

    A sensor group is the mean of one sensor's repeated readings, or of its readings in one interval of a log.

    Attributes:
        solve: Multiplies a vector or a matrix over the sensor groups by the inverse of the errors' covariance.
        deviations: The standard deviation of each sensor group's independent error.
        is_outlier: Whether each sensor group was weighed down.
        typical: The standard deviation of a typical group's error in each experiment, with a log's drift.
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
    """How far one experiment's u0 lies from the exact solution for the fit's A, in the units of u.

    Attributes:
        at_sensors, in_solution: The root mean square of that error over the sensors, and over the domain.
        variations: The standard deviations of the readings and of u0, with which those two are compared.
        spread: The error's size at the nodes at which the band of u0 is kept.
    """

    at_sensors: float
    in_solution: float
    variations: tuple[float, float]
    spread: np.ndarray

    def beyond(self, noise: float, share: float) -> str:
        """Words for an error that exceeds both this noise and this share of the variation, or nothing if none does."""
        errors = {"at the sensors": self.at_sensors, "over the domain": self.in_solution}
        for (place, error), variation in zip(errors.items(), self.variations, strict=True):
            if not error <= max(noise, share * variation):
                return f"about {error:.2g} {place} ({error / variation:.1%} of the variation)"
        return ""


@dataclass(frozen=True, eq=False)
class FittedModel:
    """The model linearized around a fit, and its Gaussian posterior. Parameters are ordered as in the `layout`.

    Attributes:
        parameters: Those that the fit reports.
        target: Those that it would report if it had converged: the posterior's mean, moved within the bounds of A.
        bounds_distance: How many standard deviations the bounds have moved the target.
        contradicts_prior: Whether the readings speak against the prior that the user has stated.
        prior_root: A square root of the prior's covariance.
        information: A matrix G such that G'G is what the readings and the measured values of A add to the precision.
        residuals: Each experiment's readings less the whole model, with its offset and its boundary layer. They
            are in the unit of u, whatever the sensor reads.
        discretization: That of each experiment, or None if the mesh was too large to be checked.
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
        """The indices of the readings that were weighed down, either within their sensor group or together with it."""
        groups = self.layout.problem.setups[experiment].groups
        is_outlier = self.errors.is_outlier[self.linearization.parts[experiment]]
        return np.flatnonzero(is_outlier[groups.index] | (groups.shares == 0))
