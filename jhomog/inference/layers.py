"""A prior for sharp layers: a scalar A is constant in cells along one axis, and jumps at a few of their ends.

Between the jumps it may still vary smoothly, by the usual process. The jumps are chosen by the evidence in terms of the
resistivity 1 / A, in which the readings across layers are linear. In log A, moving a large jump is far from linear.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jhomog import defaults
from jhomog.defaults import LogNormal
from jhomog.inference.component import Sizes
from jhomog.inference.error_model import ErrorModel
from jhomog.inference.gaussian import condition, left_divided, precision_factor
from jhomog.inference.linearization import Linearization
from jhomog.inference.prior import Prior, Process
from jhomog.numerics.grid import Grid
from jhomog.problem.parameters import ParameterLayout
from jhomog.problem.problem import Problem


def layer_grid(problem: Problem) -> Grid:
    """Return a grid of cells between the sensors. The readings fix a cell's resistance, wherever in it a jump lies."""
    (axis,), domain = problem.structure.varying, problem.domain
    most, (lower, upper) = defaults.LAYER_CELLS[domain.dimension], domain.bounds[axis]
    places = np.concatenate([setup.groups.points[:, axis] for setup in problem.setups])
    margin, apart = (share * (upper - lower) for share in (defaults.LAYER_MARGIN, defaults.SAME_PLACE))
    places = np.unique(np.append(places[(places > lower + margin) & (places < upper - margin)], lower))
    places = places[np.append(True, np.diff(places) > apart)]
    edges = np.append(places[:: -(-len(places) // most)], upper)
    parts = np.ceil(np.diff(edges) / (upper - lower) * min(most, defaults.MOST_CELLS) / 2).astype(int)
    starts = np.concatenate(
        [np.linspace(a, b, n, endpoint=False) for a, b, n in zip(edges, edges[1:], parts, strict=False)]
    )
    return Grid(tuple(starts if k == axis else np.array([a]) for k, (a, _) in enumerate(domain.bounds)), 0)


class LayeredPrior(Prior):
    """A prior under which A jumps at the start of each of the cells `jumps`.

    An interface seldom lies exactly there, so the cells on both sides of a lone jump are free as well.
    """

    def __init__(self, layout: ParameterLayout, jumps: tuple[int, ...]) -> None:
        super().__init__(layout)
        self.jumps = jumps
        self.interfaces = np.split(np.array(jumps, dtype=int), np.flatnonzero(np.diff(jumps) > 1) + 1) if jumps else []
        self.log_odds = float(np.log(defaults.LAYER_ODDS) - defaults.EXPECTED_JUMPS - _cost(layout) * len(jumps))

    @property
    def priors(self) -> dict[str, LogNormal]:
        """The priors of the smooth variation within the layers. The jumps explain whatever is rough or short."""
        free = super().priors
        return {name: prior for name, prior in defaults.GRADING.items() if name in free}

    def describe(self, sizes: Sizes) -> dict[str, Any]:
        return super().describe(sizes) | {"kernel": "layers", "interfaces": self.places}

    @property
    def places(self) -> list[float]:
        """The interfaces' coordinates."""
        assert isinstance(self.layout.grid, Grid)
        starts = self.layout.grid.axes[self.layout.problem.structure.varying[0]]
        return [float(starts[run].mean()) for run in self.interfaces]

    @property
    def thinnest(self) -> float:
        """The least distance between two interfaces."""
        return min(np.diff(self.places), default=np.inf)

    @functools.cached_property
    def broad_root(self) -> np.ndarray:
        cells = self.layout.grid.size
        free = {cell for run in self.interfaces for cell in (run if len(run) > 1 else run + [-1, 0, 1])}
        steps = np.tri(self.layout.size, cells)[:, sorted(free - {0, cells})]
        steps[cells:] = 0.0
        return np.hstack([super().broad_root, defaults.JUMP * steps])


def _cost(layout: ParameterLayout) -> float:
    """The log of the odds against a jump at one given place."""
    return float(np.log(max(layout.grid.size / defaults.EXPECTED_JUMPS, 2.0)))


def _steps(model: Linearization, errors: ErrorModel, amplitudes: Sequence[float]) -> Iterator[tuple[np.ndarray, float]]:
    """Yield whitened columns for a step of the resistivity at each cell and for the readings, and a log determinant.

    The other unknowns are integrated out, and so is a smooth variation of each of these amplitudes in turn.
    """
    layout, at = model.layout, model.at
    jacobian, data = errors.rows(model)
    cells, prior = layout.grid.size, Prior(layout)
    # With r the resistivity in units of the present greatest, log A changes by 1 - r / (present r).
    present = np.exp(at[:cells].min() - at[:cells])
    data = data - jacobian[:, :cells] @ (at - layout.centre + 1)[:cells]
    jacobian = np.hstack([-jacobian[:, :cells] / present * present.mean(), jacobian[:, cells:]])
    columns = np.column_stack([jacobian[:, :cells] @ np.tri(cells) / present.mean(), data])
    for amplitude in amplitudes:
        root = prior.root(Process(amplitude, 0.5, np.inf))
        others = jacobian @ root[:, prior.stated.mean is None :]  # The first step is the level of A.
        factor = precision_factor(others.T)
        yield left_divided(factor, columns), float(np.log(np.abs(np.diag(factor))).sum())


def likeliest_interfaces(model: Linearization, errors: ErrorModel, count: int) -> np.ndarray:
    """Return the likeliest places of `count` interfaces in 1D.

    An interface inside a cell acts as a step at each end of the cell, and the ratio of the two steps gives its place.
    """
    layout, columns = model.layout, next(_steps(model, errors, defaults.SEARCH_GRADINGS))[0]
    edges = np.append(layout.grid.points, layout.problem.domain.upper)

    @functools.cache
    def fitted(*cells: int) -> tuple[float, np.ndarray]:
        design = columns[:, [0, *(cell + end for cell in cells for end in (0, 1))]]
        steps = condition(design, columns[:, -1], np.eye(design.shape[1]))[0]
        return float(np.sum((design @ steps - columns[:, -1]) ** 2) + steps @ steps), steps[1:].reshape(-1, 2)

    def grown(cells: tuple[int, ...]) -> tuple[int, ...]:
        more = (tuple(sorted([*cells, cell])) for cell in range(layout.grid.size - 1) if cell not in cells)
        return min(more, key=lambda each: fitted(*each)[0])

    cells: tuple[int, ...] = ()
    while len(cells) < count:
        best = grown(cells)
        while best != cells:  # Move each in turn to its best place.
            cells = best
            best = min(
                [cells, *(grown(cells[:k] + cells[k + 1 :]) for k in range(len(cells)))], key=lambda c: fitted(*c)[0]
            )
    first, second = fitted(*cells)[1].T
    shares = np.clip(second / (first + second + 1e-300), 0.05, 0.95)
    return np.interp(cells + shares, np.arange(len(edges)), edges)


def find_layers(model: Linearization, errors: ErrorModel) -> tuple[tuple[int, ...], np.ndarray]:
    """The jumps that the evidence favours, and the parameters with them, for layers that are even or graded."""
    layout, at, found = model.layout, model.at, []
    cells = layout.grid.size
    for columns, log_det in _steps(model, errors, defaults.SEARCH_GRADINGS):
        jumps, score = _search(columns, _cost(layout))
        found.append((score - log_det, jumps, columns))
    _, jumps, columns = max(found, key=lambda each: each[0])
    resistivity, root = condition(columns[:, (0, *jumps)], columns[:, -1], np.eye(1 + len(jumps)))
    sums = np.tri(cells)[:, (0, *jumps)]
    resistivity = np.maximum(sums @ resistivity, np.linalg.norm(sums @ root, axis=1))  # It is positive.
    return jumps, np.concatenate([at[:cells].min() - np.log(resistivity), at[cells:]])


def _search(columns: np.ndarray, cost: float) -> tuple[tuple[int, ...], float]:
    """Choose the steps that explain the last column. Each turn adds, drops or moves the one that gains most."""

    @functools.cache
    def weigh(jumps: tuple[int, ...]) -> tuple[float, int]:
        """The log evidence with these jumps, and the best further one."""
        basis, strengths, _ = np.linalg.svd(columns[:, (0, *jumps)], full_matrices=False)
        rest = columns - (basis * (1 - 1 / np.sqrt(1 + strengths**2))) @ (basis.T @ columns)
        sizes, overlaps = np.sum(rest[:, :-1] ** 2, axis=0), rest[:, -1] @ rest[:, :-1]
        gains = overlaps**2 / (1 + sizes) - np.log1p(sizes)
        gains[[0, *jumps]] = -np.inf
        score = -(rest[:, -1] @ rest[:, -1] + np.log1p(strengths**2).sum()) / 2 - cost * len(jumps)
        return float(score), int(np.argmax(gains))

    def grown(jumps: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(sorted({*jumps, weigh(jumps)[1]} - {0}))

    jumps: tuple[int, ...] = ()
    while len(jumps) < min(defaults.MOST_JUMPS, columns.shape[1] / 3):
        fewer = [jumps[:k] + jumps[k + 1 :] for k in range(len(jumps))]
        # A thin layer gains only with both of its ends.
        best = max([*fewer, *map(grown, fewer), grown(jumps), grown(grown(jumps))], key=lambda each: weigh(each)[0])
        if weigh(best)[0] < weigh(jumps)[0] + 1e-6:
            break
        jumps = best
    return jumps, weigh(jumps)[0]
