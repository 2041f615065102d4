"""Where to put nodes: evenly, or close together around wells and sensors in a wide box."""

from collections.abc import Callable, Sequence

import numpy as np

from jhomog.geometry.box import Box
from jhomog.problem.problem import Problem, observed_box

GROWTH, COARSE_GROWTH = 0.3, 0.6
"""The ratio of a cell's size to its distance from a well. Bricks in 3D are costly, so they use the larger one."""


def graded(lower: float, upper: float, spacing: Callable[[np.ndarray], np.ndarray], most: int) -> np.ndarray:
    """Return nodes from `lower` to `upper` with the wanted local spacing, widened if it needs over `most` intervals."""
    x = np.linspace(lower, upper, 65)
    while True:  # Halve the intervals until they resolve the spacing itself.
        middles = (x[1:] + x[:-1]) / 2
        cells = np.diff(x) / spacing(middles)
        if cells.max() < 0.25:
            break
        x = np.sort(np.concatenate([x, middles[cells >= 0.25]]))
    total = np.append(0, np.cumsum(cells))
    count = int(np.clip(np.ceil(total[-1] - 1e-9), 1, most))
    return np.interp(np.linspace(0, total[-1], count + 1), total, x)


def focused_axes(problem: Problem, intervals: int, cubic: bool = False) -> list[np.ndarray]:
    """Return the nodes of each axis. They are even in the observed region, and ever sparser away from it.

    An axis has at most `intervals` cells. With `cubic`, every axis takes its spacing from the region's longest side.
    """
    axes, (starts, ends) = [], observed_box(problem)
    for (lower, upper), start, end in zip(problem.domain.bounds, starts, ends, strict=True):

        def spacing(x: np.ndarray, start: float = start, end: float = end) -> np.ndarray:
            width = np.max(ends - starts) if cubic else end - start
            return (width + 12 * np.maximum(0, np.maximum(start - x, x - end))) / intervals

        axes.append(graded(lower, upper, spacing, intervals))
    return axes


def around_wells(
    edges: Sequence[np.ndarray],
    domain: Box,
    wells: np.ndarray,
    clearance: np.ndarray,
    most: int,
    growth: float = GROWTH,
) -> tuple[np.ndarray, ...]:
    """Refine the `edges` toward each well, so that u is resolved down to the distance `clearance` from it."""
    if not len(wells):
        return tuple(edges)
    if domain.dimension == 1:  # u has only a kink there, so a node at each well is enough.
        return (with_breaks(edges[0], wells[:, 0]),)
    refined = []
    for axis, coarse in enumerate(edges):

        def spacing(x: np.ndarray, axis: int = axis, coarse: np.ndarray = coarse) -> np.ndarray:
            near = growth * (np.abs(x[:, None] - wells[None, :, axis]) + 0.5 * clearance[None, :])
            return np.minimum(near.min(axis=1), np.interp(x, (coarse[1:] + coarse[:-1]) / 2, np.diff(coarse)))

        refined.append(graded(coarse[0], coarse[-1], spacing, most))
    return tuple(refined)


def with_breaks(edges: np.ndarray, breaks: np.ndarray) -> np.ndarray:
    """Add the `breaks` to the `edges`, and drop any edge that would leave a sliver of a cell beside a break."""
    breaks = np.unique(np.concatenate([edges[[0, -1]], breaks]))
    after = np.clip(np.searchsorted(breaks, edges), 1, len(breaks) - 1)
    distance = np.minimum(edges - breaks[after - 1], breaks[after] - edges)
    return np.union1d(breaks, edges[distance > 0.3 * np.gradient(edges)])


def well_clearances(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """Return the wells' points, and each well's distance from the nearest sensor of its experiment."""
    wells = np.concatenate([setup.well_points for setup in problem.setups])
    clearances = [
        np.linalg.norm(setup.points - well, axis=1).min() for setup in problem.setups for well in setup.well_points
    ]
    return wells, np.array(clearances)
