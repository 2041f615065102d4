"""Warnings about single numbers, such as the A of a zone, that the readings determine only jointly or not at all."""

from typing import Any

import numpy as np

from jhomog.defaults import FREE_SPREAD, SCALE_SPREAD
from jhomog.diagnostics.fitted import FittedModel
from jhomog.errors import JhomogWarning

_LOOSE = 0.2
"""A number counts as undetermined if its posterior standard deviation is at least this share of its prior's."""
_TIED = 0.7
"""A warning names two numbers together if the magnitude of their posterior correlation exceeds this."""
_NEAR_ZERO = -3
"""An undetermined parameter has run toward 0 if the logarithm of its ratio to its guess is below this."""


def _named_numbers(fitted: FittedModel) -> list[tuple[str, np.ndarray, float]]:
    """Return each single number's name, its weights over the parameters, and the standard deviation of its prior.

    That standard deviation is given as infinite if the user stated the prior, because the readings then need not
    determine the number.
    """
    layout, problem = fitted.layout, fitted.layout.problem

    def mean_of(index: Any) -> np.ndarray:
        return np.bincount(np.ravel(index), minlength=layout.size) / np.size(index)

    diagonal = np.arange(problem.structure.diagonals * layout.grid.size).reshape(-1, layout.grid.size)
    found = [("the scale of A", mean_of(diagonal), SCALE_SPREAD)]
    if problem.zones:
        found = [(f"the zone {n!r}", mean_of(diagonal[:, k]), SCALE_SPREAD) for k, n in enumerate(problem.zones.names)]
    for each, index in zip(layout.unknowns, layout.constants, strict=True):
        found.append((layout.label(each), mean_of(index), np.inf if each.is_informed else each.spread))
    for k, (nuisance, part) in enumerate(zip(layout.nuisances, layout.slices, strict=True)):
        names = [f"the value of {name}" for name in nuisance.values] + nuisance.own_offsets
        # The offset cancels in sensors that read differences of u, so it is named only if some sensor depends on it.
        names += ["the offset"] * bool(nuisance.offsets[:, nuisance.is_offset].any())
        which = f" in experiment {k}" if len(problem.setups) > 1 else ""
        found += [(name + which, mean_of(part.start + j), FREE_SPREAD) for j, name in enumerate(names)]
    return found


def confounded(fitted: FittedModel) -> list[JhomogWarning]:
    """Warn of each group of numbers that the readings determine only jointly, and of each undetermined number."""
    names, weights, prior_sizes = zip(*_named_numbers(fitted), strict=True)
    covariance = np.array(weights) @ fitted.posterior.covariance @ np.transpose(weights)
    sizes = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    ties, found, named = np.abs(covariance) / np.outer(sizes, sizes), [], set[int]()
    layout = fitted.layout
    for each, index in zip(layout.unknowns, layout.constants, strict=True):
        place = names.index(layout.label(each))
        if (
            each.unit is None
            and not each.kind
            and fitted.parameters[index] < _NEAR_ZERO
            and sizes[place] > _LOOSE * each.spread
        ):
            message = (
                f"{each.name} has run toward 0, and the fit cannot change the sign of its guess. If it may have the "
                "other sign, give it a `spread` or another guess. If it is 0, remove it."
            )
            found.append(JhomogWarning("poor_fit", message))
    for loose in np.argsort(-sizes / prior_sizes):
        if sizes[loose] < _LOOSE * prior_sizes[loose] or loose in named:
            continue
        group = [k for k in np.argsort(-ties[loose], kind="stable") if ties[loose, k] > _TIED]
        named.update(group)
        listed = [names[k] for k in sorted(group)]
        if listed == ["the scale of A", "storage"] and not fitted.layout.problem.fixes_scale:
            continue  # `not_identifiable` warns of this.
        if len(group) > 1 and np.sum(sizes[group] > _LOOSE * np.array(prior_sizes)[group] / 2) < 2:
            others = " or ".join(name for name in listed if name != names[loose])
            message = (
                f"The readings hardly determine {names[loose]}: {others} can make up for a change in it. State it, "
                "or add readings where it has more effect."
            )
        elif len(group) > 1:
            message = (
                f"The readings cannot tell {listed[0]} from {' or '.join(listed[1:])}: one can make up for a change "
                "in another, so their values come from the prior. State one of them, or add an experiment or a "
                "measured value of A."
            )
        elif listed == ["the scale of A"]:
            continue  # `not_identifiable` warns of this.
        else:
            message = f"The readings do not determine {listed[0]}. State it, or add sensors where it has an effect."
        found.append(JhomogWarning("not_identifiable", message))
    return found
