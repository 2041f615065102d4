"""Weighs by the evidence each thing that the problem leaves out, around a finished fit."""

import functools
from dataclasses import replace

import numpy as np
from scipy import special

from jhomog.diagnostics.missing_term import LeftOut
from jhomog.fem.left_out import Candidate, candidates
from jhomog.fitting.estimate import Estimate
from jhomog.inference import defaults
from jhomog.inference.choice import Choice
from jhomog.inference.weighing import weigh
from jhomog.problem.nonlinear import with_slope


def left_out_terms(estimate: Estimate) -> list[LeftOut]:
    """Those that the readings hint at. The sizes of the prior and of the errors are chosen anew with each.

    That matters because a fit has already put a missing term down to a varying A, to grains or to a drift.
    """
    layout, choice, widths = estimate.layout, estimate.choice, estimate.layout.problem.domain.widths
    if layout.spare < defaults.LEAST_SPARE:
        return []
    solutions = [functools.partial(with_slope, each, widths) for each in estimate.restarts[estimate.best].solutions]

    def weighed(modes: np.ndarray | None) -> Choice:
        return weigh(replace(choice.model, left_out=modes), choice.prior, choice.memory)

    hinted = [each for each in candidates(layout, estimate.parameters, solutions) if _is_hinted(choice, each)]
    without, found = weighed(None) if hinted else choice, []
    for each in hinted:
        other = weighed(each.modes)
        amounts = each.modes @ other.peak.pull[: each.modes.shape[1]]
        gain, shift = float(other.log_evidence - without.log_evidence), other.mode - without.mode
        found.append(LeftOut(each.name, gain, shift, each.in_a * float(np.linalg.norm(amounts))))
    return found


def _is_hinted(choice: Choice, candidate: Candidate) -> bool:
    """The score test at the fit's own sizes, which costs one linear solve and spares most fits the full search."""
    modes, peak = choice.hypotheses.padded(candidate.modes), choice.peak
    score, information = modes @ peak.pull, modes @ peak.gaussian.solve(modes.T)
    statistic = score @ np.linalg.solve(information + np.eye(len(score)), score)
    return bool(special.chdtrc(len(score), statistic) < defaults.HINT)
