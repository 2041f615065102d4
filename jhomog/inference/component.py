"""The Component, from which both the prior and the error model are built."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

from jhomog.defaults import LogNormal
from jhomog.numerics.arrays import Array

Sizes = Mapping[str, Array]
"""The hyperparameters by name. Each is a positive number, or zero under a hypothesis that does without it."""


class Component(NamedTuple):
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
    priors: Mapping[str, LogNormal] = {}
    modes: Array | None = None
    effects: Array | None = None
