"""Test a finished fit for terms that the problem leaves out, by how much each would raise the evidence."""

import functools
from dataclasses import replace

import numpy as np
from scipy import special

from jhomog import defaults
from jhomog.diagnostics.missing_term import LeftOut
from jhomog.fem.left_out import Candidate, candidates
from jhomog.fitting.estimate import Estimate
from jhomog.inference.choice import Choice
from jhomog.inference.gaussian import Gaussian
from jhomog.inference.hypotheses import Hypotheses
from jhomog.inference.prior import Prior
from jhomog.inference.weighing import weigh
from jhomog.numerics.arrays import rms
from jhomog.problem.nonlinear import with_slope


def left_out_terms(estimate: Estimate) -> list[LeftOut]:
    """Return the missing terms that the readings call for.

    The sizes of the prior and of the errors are chosen anew with each term, because the fit has already attributed its
    effect to a varying A, to grains or to a drift.
    """
    layout, choice, widths = estimate.layout, estimate.choice, estimate.layout.problem.domain.widths
    if layout.spare < defaults.LEAST_SPARE:
        return []
    solutions = [functools.partial(with_slope, each, widths) for each in estimate.restarts[estimate.best].solutions]

    def weighed(modes: np.ndarray | None) -> Choice:
        return weigh(replace(choice.model, left_out=modes), choice.prior, choice.memory)

    without, found, least = functools.cache(lambda: weighed(None)), [], np.log(defaults.MISSING_ODDS)
    for each in candidates(layout, estimate.parameters, solutions, defaults.LEFT_OUT):
        if not _is_hinted(choice, each) or (other := weighed(each.modes)).log_evidence < choice.log_evidence + least:
            continue
        amounts = each.modes @ other.peak.pull[: each.modes.shape[1]]
        gain, shift = float(other.log_evidence - without().log_evidence), other.mode - without().mode
        if choice.prior.varies and not each.in_a:  # An anisotropy is common, and needs no second test.
            gain = min(gain, _gain_beside_free_a(choice, other, each, rms(amounts @ each.modes)))
        if gain > least:
            found.append(LeftOut(each.name, gain, shift, each.in_a * float(np.linalg.norm(amounts))))
    return found


def _is_hinted(choice: Choice, candidate: Candidate) -> bool:
    """Run the score test at the fit's own sizes. It costs one linear solve, and saves most fits the full search."""
    statistic, _ = _score_test(choice, choice.peak.gaussian, candidate)
    return bool(special.chdtrc(len(candidate.modes), statistic) < defaults.HINT)


def _gain_beside_free_a(choice: Choice, other: Choice, candidate: Candidate, effect: float) -> float:
    """Return the term's gain in log evidence under the errors of `other`, if A is far freer than in the fit.

    With one steady experiment a smooth A can often imitate a term exactly, and only the prior would speak for the term.
    `effect` is the size of the term's effect on the readings.
    """
    model, layout = choice.model, choice.model.layout
    plain = Hypotheses(model, choice.prior, other.given.floor, other.drift, layer=True)
    point = plain.point(other.leader, other.peak.logs, other.given.outliers)
    root = np.hstack([choice.seen_root, Prior(layout).reference_root])
    free = np.vstack([model.rows, layout.measured_rows])[:, :-1] @ root
    variances = point.gaussian.variances + (defaults.MODE_ERROR * effect) ** 2
    statistic, log_det = _score_test(choice, Gaussian(variances, np.vstack([point.modes, free.T])), candidate)
    return (statistic - log_det) / 2


def _score_test(choice: Choice, readings: Gaussian, candidate: Candidate) -> tuple[float, float]:
    """Return the candidate's chi-squared statistic under `readings`, and the log determinant of its precision."""
    solved = readings.solve((modes := choice.hypotheses.padded(candidate.modes)).T)
    score, precision = choice.hypotheses.evidence.data @ solved, modes @ solved + np.eye(len(modes))
    return float(score @ np.linalg.solve(precision, score)), float(np.linalg.slogdet(precision)[1])
