"""The single numbers that a fit estimates: their bands, and which of them the readings cannot tell apart."""

from typing import Any

import numpy as np

from jhomog.errors import JhomogWarning
from jhomog.fitting.estimate import Estimate
from jhomog.inference.bands import Z95
from jhomog.inference.prior import FREE_SPREAD, SCALE_SPREAD
from jhomog.problem.functions import number_of
from jhomog.problem.unknowns import Unknown

_LOOSE = 0.2
"""A number that keeps this share of its broad prior's spread is not determined."""
_TIED = 0.7
"""The correlation from which two numbers are named together."""


def band(value: float, lower: float, upper: float) -> dict[str, float]:
    return {"value": float(value), "lo": float(min(lower, upper)), "hi": float(max(lower, upper))}


def unknown_bands(estimate: Estimate, root: np.ndarray) -> dict[Unknown, dict[str, float]]:
    layout = estimate.layout
    places, halves = estimate.parameters[layout.constants], Z95 * np.linalg.norm(root[layout.constants], axis=1)
    return {
        each: band(each.value(z), each.value(z - half), each.value(z + half))
        for each, z, half in zip(layout.unknowns, places, halves, strict=True)
    }


def label(estimate: Estimate, unknown: Unknown) -> str:
    return unknown.key if len(estimate.layout.problem.setups) > 1 else unknown.name


def summary(estimate: Estimate, root: np.ndarray) -> dict[str, Any]:
    """Each zone, and each parameter or "unknown"."""
    layout, found = estimate.layout, {}
    zones, structure = layout.problem.zones, layout.problem.structure
    components = layout.components(estimate.parameters)
    for number, name in enumerate(zones.names if zones else ()):
        values = structure.entries(components[number])
        halves = Z95 * np.linalg.norm(
            structure.entry_slopes(components[number]) @ root[number : layout.field_size : layout.grid.size], axis=1
        )
        is_log = np.arange(structure.size) < structure.diagonals
        factors = np.exp(halves * is_log / np.where(is_log, values, 1))
        ends = np.where(is_log, [values / factors, values * factors], [values - halves, values + halves])
        for entry, numbers in zip(structure.names, structure.bounded(np.vstack([values, ends])).T, strict=True):
            found[name if structure.size == 1 else f"{name}.{entry}"] = band(*numbers)
    found |= {label(estimate, each): entry for each, entry in unknown_bands(estimate, root).items()}
    return _storage(estimate, root) | found


def _storage(estimate: Estimate, root: np.ndarray) -> dict[str, Any]:
    """If it is one number: that, which a formula may make of parameters, and for a constant A the diffusivity."""
    layout, storage = estimate.layout, estimate.layout.problem.storage
    if not storage or storage.zones or not storage.functions[0].is_constant:
        return {}

    def logarithm(parameters: np.ndarray) -> float:
        return float(np.log(number_of(storage.functions[0].bound(layout.values(parameters)))))

    value = logarithm(estimate.parameters)
    steps = (1e-6 * np.eye(1, layout.size, index)[0] for index in layout.constants.tolist())
    row = np.array([(logarithm(estimate.parameters + step) - value) / 1e-6 for step in steps]) @ root[layout.constants]
    numbers = {"storage": (value, row)}
    if layout.field_size == 1:
        numbers["diffusivity"] = estimate.parameters[0] - value, root[0] - row
    halves = {name: Z95 * np.linalg.norm(row) * np.array([0, -1, 1]) for name, (_, row) in numbers.items()}
    return {name: band(*np.exp(middle + halves[name])) for name, (middle, _) in numbers.items()}


def _named_numbers(estimate: Estimate) -> list[tuple[str, np.ndarray, float]]:
    """Each one's name, its weights over the parameters, and its prior's spread: infinite, if the user gave it."""
    layout, problem = estimate.layout, estimate.layout.problem

    def mean_of(index: Any) -> np.ndarray:
        return np.bincount(np.ravel(index), minlength=layout.size) / np.size(index)

    diagonal = np.arange(problem.structure.diagonals * layout.grid.size).reshape(-1, layout.grid.size)
    found = [("the scale of A", mean_of(diagonal), SCALE_SPREAD)]
    if problem.zones:
        found = [(f"the zone {n!r}", mean_of(diagonal[:, k]), SCALE_SPREAD) for k, n in enumerate(problem.zones.names)]
    for each, index in zip(layout.unknowns, layout.constants, strict=True):
        found.append((label(estimate, each), mean_of(index), np.inf if each.is_informed else each.spread))
    for k, (nuisance, part) in enumerate(zip(layout.nuisances, layout.slices, strict=True)):
        names = [f"the value of {name}" for name in nuisance.values] + ["the offset"] * nuisance.has_offset
        which = f" in experiment {k}" if len(problem.setups) > 1 else ""
        found += [(name + which, mean_of(part.start + j), FREE_SPREAD) for j, name in enumerate(names)]
    return found


def confounded(estimate: Estimate) -> list[JhomogWarning]:
    """A warning for each group of numbers that the readings fix only together, and for each that they do not fix."""
    names, weights, spreads = zip(*_named_numbers(estimate), strict=True)
    covariance = np.array(weights) @ estimate.choice.posterior.covariance @ np.transpose(weights)
    sizes = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    ties, found, named = np.abs(covariance) / np.outer(sizes, sizes), [], set[int]()
    layout = estimate.layout
    for each, index in zip(layout.unknowns, layout.constants, strict=True):
        place = names.index(label(estimate, each))
        if (
            each.unit is None
            and not each.kind
            and estimate.parameters[index] < -3
            and sizes[place] > _LOOSE * each.spread
        ):
            message = (
                f"{each.name} has run toward 0, and keeps the sign of its guess. If it may have the other sign, give "
                "it a `spread` or another guess. If it is 0, remove it."
            )
            found.append(JhomogWarning("poor_fit", message))
    for loose in np.argsort(-sizes / spreads):
        if sizes[loose] < _LOOSE * spreads[loose] or loose in named:
            continue
        group = [k for k in np.argsort(-ties[loose], kind="stable") if ties[loose, k] > _TIED]
        named.update(group)
        listed = [names[k] for k in sorted(group)]
        if listed == ["the scale of A", "storage"] and not estimate.layout.problem.fixes_scale:
            continue  # Another warning says so.
        if len(group) > 1 and np.sum(sizes[group] > _LOOSE * np.array(spreads)[group] / 2) < 2:
            others = " or ".join(name for name in listed if name != names[loose])
            message = (
                f"The readings hardly determine {names[loose]}: a change in it is made up by {others}. State it, or "
                "add readings where it has more effect."
            )
        elif len(group) > 1:
            message = (
                f"The readings cannot tell {listed[0]} from {' or '.join(listed[1:])}: a change in one is made up by "
                "the other. Their values are assumptions. State one, or add an experiment or a measured value of A."
            )
        elif listed == ["the scale of A"]:
            continue  # Another warning says so.
        else:
            message = f"The readings do not determine {listed[0]}. State it, or add sensors where it has an effect."
        found.append(JhomogWarning("not_identifiable", message))
    return found
