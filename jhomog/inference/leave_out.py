"""Each station as the others predict it. That finds stray readings, and sets the sizes of the independent errors."""

import numpy as np
from scipy import special

from jhomog.inference.error_model import NOISE_FLOOR, ErrorModel, Whitening, noise_variances
from jhomog.inference.linearization import Linearization
from jhomog.inference.posterior import condition, seen_part

_FALSE_STRAYS = 0.002
"""The chance that sound readings are found to hold a stray."""
_MOST_STRAYS = 0.15
"""As a share of the stations. More are a sign of a wrong model, and are left in."""
_LEAST_STRAY = 0.005
"""In variations. What a model of A leaves over at a kink or a corner can be this large, and is no sensor's fault."""
_GRAIN_TAILS = 1.5
"""Errors from grains or from drift have longer tails than a normal law, so a stray must lie this much farther out."""
_CORRECTOR_ODDS = 4.0
"""The log of the odds against a corrector, where there is no other sign of grains."""


class LeaveOut:
    """The precision of the readings under a prior and an error model, diag(1 / variances) - root root'.

    Attributes:
        mean: The posterior's.
        pull: The precision times the readings.
        diagonal: The precision's.
        kept: Which stations are not strays.
    """

    def __init__(self, whitening: Whitening, prior_root: np.ndarray) -> None:
        self.model, self.errors, self.variances = whitening.model, whitening.errors, whitening.variances
        jacobian, data = whitening.rows()
        shift, posterior = condition(jacobian, data, seen_part(jacobian, prior_root))
        self.mean = self.model.layout.centre + shift
        self.root = np.hstack([whitening.shared_root, whitening.solve(self.model.rows[:, :-1] @ posterior)])
        self.pull = whitening.solve(self.model.residual_at(self.mean))
        self.diagonal = 1 / self.variances - np.sum(self.root**2, axis=1)
        self.kept = self.errors.strays == 0

    @property
    def testable(self) -> np.ndarray:
        """The stations that the others say something about."""
        return self.kept & (self.diagonal * self.variances > 1e-6)

    @property
    def scores(self) -> np.ndarray:
        """Each station's distance from its prediction, in standard deviations."""
        testable = self.testable
        return np.where(testable, self.pull, 0) / np.sqrt(np.where(testable, self.diagonal, 1))

    def times(self, matrix: np.ndarray) -> np.ndarray:
        """The precision times a matrix, with no station taken out."""
        return matrix / self.variances[:, None] - self.root @ (self.root.T @ matrix)

    def take_out_strays(self) -> np.ndarray:
        """Take out the strays, and return the square of each one's error, with 0 for the other stations.

        The worst station is taken out again and again, so that several cannot hide one another. The strays are those
        up to the last that stood out from the rest by Student's t (Rosner's generalized extreme deviate).
        """
        count, stated = len(self.pull), not self.model.layout.estimated.any()
        most = min(int(np.ceil(_MOST_STRAYS * count)), 100) + 1
        tails = _GRAIN_TAILS if self.errors.is_correlated or self.errors.corrector else 1.0
        columns, steps, found = np.zeros((count, most)), [], 0
        for step in range(most):
            steps.append((self.pull, self.diagonal, self.kept))
            scores = np.abs(self.scores) * ~self.model.layout.independent
            worst, score = int(np.argmax(scores)), scores.max()
            if score < 1:
                break
            size = abs(self.pull[worst] / self.diagonal[worst])
            column = -self.root @ self.root[worst] - columns[:, :step] @ columns[worst, :step]
            column[worst] += 1 / self.variances[worst]
            columns[:, step] = column / np.sqrt(self.diagonal[worst])
            self.pull = self.pull - column * self.pull[worst] / self.diagonal[worst]
            self.diagonal, self.kept = self.diagonal - columns[:, step] ** 2, self.kept & (np.arange(count) != worst)
            testable = self.testable
            spare = float(self.diagonal[testable] @ self.variances[testable])
            if spare < (1 if stated else 3):
                break
            scale = np.sqrt(np.mean(self.scores[testable] ** 2))
            least = np.sqrt(np.mean(self._least_variances[testable] / self.variances[testable]))
            limit = -special.stdtrit(1e9 if stated and scale < 1.2 else spare, _FALSE_STRAYS / (2 * count))
            if score > tails * limit * max(scale, least) and size > _LEAST_STRAY:
                found = step + 1
            elif step >= found + 10:
                break
        found = found if found < min(most, len(steps)) else 0
        pull, self.pull, self.diagonal, self.kept = steps[0][0], *steps[found]
        strays, errors = ~self.kept, np.zeros(count)
        block = np.diag(1 / self.variances[strays]) - self.root[strays] @ self.root[strays].T
        errors[strays] = np.linalg.solve(block, pull[strays])
        return errors**2

    @property
    def _least_variances(self) -> np.ndarray:
        return np.maximum(self.model.layout.known_variances, NOISE_FLOOR**2)


def renewed(left_out: LeaveOut, least: np.ndarray, corrector: bool, strays: bool) -> ErrorModel:
    """The error model with its strays, its noise and its corrector estimated anew. `least` bounds the noise."""
    model, errors = left_out.model, left_out.errors
    if strays:
        errors = errors._replace(strays=left_out.take_out_strays())
    noise = np.where(model.layout.estimated, np.maximum(_noise_alone(left_out), least), least)
    if not corrector or left_out.testable.sum() < 8 or not model.slopes.any():
        return errors._replace(noise=noise, corrector=0.0)

    # Each station's error given the others is normal, with the variance of the prediction plus its own.
    testable = left_out.testable
    total = 1 / left_out.diagonal[testable]
    squares, predicted = (left_out.pull[testable] * total) ** 2, np.maximum(total - left_out.variances[testable], 0)
    shares = np.array([1, 0.8, 0.6, 0.4, 0.25, 0.1, 0.03, 0.003])
    noises = np.where(model.layout.estimated, np.maximum(np.sqrt(shares)[:, None] * noise, least), least)
    typical = np.sum(left_out.pull[testable] ** 2 * left_out.variances[testable] ** 2) / np.sum(
        (left_out.diagonal * left_out.variances * model.slopes)[testable] + 1e-300
    )
    lengths = np.append(0, np.sqrt(typical * np.geomspace(0.02, 4, 16)))
    variances = (
        predicted
        + noise_variances(model, noises)[:, None, testable]
        + lengths[None, :, None] ** 2 * model.slopes[testable]
    )
    scores = -np.sum(np.log(variances) + squares / variances, axis=-1) / 2
    if scores[:, 1:].max() < scores[:, 0].max() + (0 if errors.grains else _CORRECTOR_ODDS):
        return errors._replace(noise=noise, corrector=0.0)
    row, column = np.unravel_index(np.argmax(scores[:, 1:]), scores[:, 1:].shape)
    return errors._replace(noise=noises[row], corrector=float(lengths[1 + column]))


def _noise_alone(left_out: LeaveOut) -> np.ndarray:
    """Each experiment's noise if there were no corrector: its squared residuals over its degrees of freedom."""
    model: Linearization = left_out.model
    errors, variances, kept = left_out.errors, left_out.variances, left_out.kept
    if len(model.blocks) == 1 and kept.all() and not errors.corrector and not len(model.layout.measured_rows):
        return errors.noise  # The evidence has scaled it already.
    spare = np.maximum(model.sums(left_out.diagonal * variances * kept), 1e-3)
    relative = noise_variances(model, errors.noise) / model.each(errors.noise**2)
    squares = model.sums((left_out.pull * variances) ** 2 / relative * kept)
    # A handful of readings cannot fix their own noise, and a low estimate by chance would let them outweigh the rest.
    # So they borrow four degrees of freedom at the pooled level, as far as that is within 4 times their own. What a
    # homogenized model leaves over grows with the drive, so the level is pooled relative to the modelled signal.
    signals = np.maximum(model.layout.signals, 0.1) ** 2
    own = np.maximum(squares / spare, NOISE_FLOOR**2)
    pooled = np.clip(np.average(own / signals, weights=spare) * signals, own / 16, own * 16)
    borrowed = 4.0 / (1 + (spare / 20) ** 4)
    return np.sqrt((squares + borrowed * pooled) / (spare + borrowed))
