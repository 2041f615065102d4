"""The one kind of object that the statistical model is made of."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from jhomog.inference.defaults import LogNormal
from jhomog.numerics.arrays import Array

Sizes = Mapping[str, Array]
"""The hyperparameters by name. Each is a positive number."""


@dataclass(frozen=True, eq=False)
class Component:
    """One independent random term in the readings, with the priors of the sizes that its covariance depends on.

    The covariance is modes' diag(variances) modes. The modes are fixed, so only their variances change in a search.

    Attributes:
        variances: A function from the sizes to the variance of each mode.
        priors: The prior of each size that the function reads. Components share a size by using the same name.
        modes: A row for each mode, with its effect on each reading. Without modes the term is independent between
            the readings, and `variances` gives a variance for each of them.
        effects: A row for each mode, with its effect on each parameter. A term without them is an error, which the
            fit allows for and does not report.
    """

    variances: Callable[[Sizes], Array]
    priors: Mapping[str, LogNormal] = field(default_factory=dict)
    modes: Array | None = None
    effects: Array | None = None

    @functools.cached_property
    def powers(self) -> Array:
        """Each mode's sum of squares."""
        assert self.modes is not None
        return (self.modes**2).sum(axis=1)
