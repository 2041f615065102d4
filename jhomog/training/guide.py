"""What the evidence tells Gauss-Newton: the prior and the noise under which the networks are trained next."""

from typing import NamedTuple

import numpy as np

from jhomog import defaults
from jhomog.inference.choice import Choice, Memory
from jhomog.inference.gaussian import left_divided, precision_factor
from jhomog.inference.hypotheses import Hypotheses
from jhomog.inference.linearization import Linearization
from jhomog.numerics.arrays import Array, namespace, scipy_for
from jhomog.training.setup import TrainingSetup

Readings = tuple[Array, ...] | None
"""An array of readings for each experiment, or None for the problem's own readings."""


class Guide(NamedTuple):
    """The prior and the noise for the next Gauss-Newton stage.

    The arrays have the same shapes in every round, so that a traced loop can carry them.

    Attributes:
        memory: The point from which the next search of the evidence starts.
        targets: The readings of each experiment's sensor groups, less their estimated correlated errors, because
            Gauss-Newton assumes independent errors.
        noise: The standard deviation of the errors that remain, in each experiment.
        centre: The prior mean of the parameters, with A in units of the first guess.
        whitening: The inverse of a square root of the prior's covariance, for the parameters that all experiments
            share.
        pull: One over the prior standard deviation of each parameter. It is used for the nuisance parameters.
        change: How far `settle` is to move the parameters. It is zero for the other stages.
    """

    memory: Memory
    targets: list[Array]
    noise: Array
    centre: Array
    whitening: Array
    pull: Array
    change: Array

    @classmethod
    def first(cls, setup: TrainingSetup, readings: Readings) -> "Guide":
        """Return the guide to use before any evidence is known, which has a smooth prior and a large noise."""
        layout, targets = setup.layout, setup.training.group_targets(readings)
        noise = np.maximum(layout.known_noise, defaults.FIRST_NOISE)
        clipped = [each.groups.clipped(own) for each, own in zip(layout.problem.setups, targets, strict=True)]
        return cls._of(setup, Memory.first(layout, targets), clipped, noise, setup.prior.first_root)

    @classmethod
    def after(cls, setup: TrainingSetup, readings: Readings, choice: Choice) -> "Guide":
        targets, explained = setup.training.group_targets(readings), choice.explained
        targets = [own - explained[part] for own, part in zip(targets, choice.model.parts, strict=True)]
        return cls._of(setup, choice.memory, targets, choice.scatter, choice.root)

    @classmethod
    def _of(cls, setup: TrainingSetup, memory: Memory, targets: list[Array], noise: Array, root: Array) -> "Guide":
        xp, layout, shared = namespace(root), setup.layout, setup.layout.shared
        factor = precision_factor(root[shared].T / defaults.JITTER)
        whitening = left_divided(factor, xp.eye(len(shared), dtype=factor.dtype)) / defaults.JITTER
        centre = layout.centre - layout.start * (np.arange(layout.size) < layout.field_size)
        if len(measured := layout.measured_rows):  # Condition the prior on the measured values of A.
            basis, whitening = xp.linalg.qr(xp.vstack([measured[:, shared], whitening]))
            shift = scipy_for(xp).linalg.solve_triangular(whitening, measured[:, -1] @ basis[: len(measured)])
            centre = centre + np.eye(layout.size)[:, shared] @ shift
        pull = 1 / xp.maximum(xp.linalg.norm(root, axis=1), 1e-3 * noise.min())
        return cls(memory, targets, noise, centre, whitening, pull, np.zeros(layout.size))

    def with_room_for_sizes(self, setup: TrainingSetup) -> "Guide":
        """Give the memory's peaks the shape that they will have after a round, as a traced loop requires.

        The shape is found from a linearization that is all zeros, which has the same list of sizes as the real one.
        """
        layout, zeros = setup.layout, np.zeros(setup.layout.group_counts.sum())
        blocks = [np.zeros((count, len(layout.columns(k)) + 1)) for k, count in enumerate(layout.group_counts)]
        blank = Linearization(layout, layout.start, blocks, zeros, zeros[:, None], zeros)
        peaks = Hypotheses(blank, setup.prior, 0.0, 0.0, layer=True).untried
        return self._replace(memory=self.memory._replace(peaks=peaks))
