"""The bands of the single numbers that a fit estimates: zones, parameters and the storage."""

from typing import Any

import numpy as np

from jhomog.fitting.estimate import Estimate
from jhomog.inference.bands import Z95
from jhomog.problem.functions import number_of
from jhomog.problem.unknowns import Unknown


def band(value: float, lower: float, upper: float) -> dict[str, float]:
    return {"value": float(value), "lo": float(min(lower, upper)), "hi": float(max(lower, upper))}


def unknown_bands(estimate: Estimate, root: np.ndarray) -> dict[Unknown, dict[str, float]]:
    layout = estimate.layout
    places, halves = estimate.parameters[layout.constants], Z95 * np.linalg.norm(root[layout.constants], axis=1)
    return {
        each: band(each.value(z), each.value(z - half), each.value(z + half))
        for each, z, half in zip(layout.unknowns, places, halves, strict=True)
    }


def summary(estimate: Estimate, root: np.ndarray) -> dict[str, Any]:
    """Return the value and the band of each zone, each parameter and each "unknown", by name."""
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
    found |= {layout.label(each): entry for each, entry in unknown_bands(estimate, root).items()}
    return _storage(estimate, root) | found


def _storage(estimate: Estimate, root: np.ndarray) -> dict[str, Any]:
    """Return the band of a uniform storage, which may be a formula of parameters.

    If A is constant too, the result also has the diffusivity A / storage.
    """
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
