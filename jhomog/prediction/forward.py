"""Solve the equation for a known or a learned coefficient."""

import functools
import math
import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jhomog.errors import InputError, JhomogWarning, located, one_of
from jhomog.fem import assembled, matrix_free
from jhomog.fem.expansion import Solved
from jhomog.fem.meshing import is_plain
from jhomog.fem.readout import Rows
from jhomog.fem.refinement import REMAINING
from jhomog.geometry.box import Box, NamedFace
from jhomog.geometry.vtk import within_bounds, write_vtk
from jhomog.inference.bands import Z95
from jhomog.inference.defaults import WORTH_A_WARNING
from jhomog.numerics.arrays import Array, counts_along_axes, rms
from jhomog.numerics.grid import History, NodalField
from jhomog.prediction.learned import (
    PredictedSpread,
    fit_of,
    forward_problem,
    medium_of,
    with_factor_of,
    with_times,
    zone_medium,
)
from jhomog.problem.medium import Medium, diagonals_of
from jhomog.problem.named_sensors import NamedSensors
from jhomog.problem.problem import Problem, experiment_index
from jhomog.problem.setup import ExperimentSetup
from jhomog.problem.suitability import sharp_front
from jhomog.results.fields import evaluate
from jhomog.runtime.progress import Progress, Reporter, progress_callback
from jhomog.runtime.threads import single_blas_thread

_MATRIX_FREE_FROM = 500_000
_ROUGHLY = "or several times that if cells of high and low A meet at their corners"


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """u as a function of points: (n, d), (n,) in 1D, or one point. It works under JAX's transformations too.

    In time, `t` is one time, one for each point, or many for one point. The default is the last that was solved for.
    """

    _domain: Box
    _field: NodalField | History
    _flows: dict[str, float] | None
    _spread: PredictedSpread | None
    _flow_error: float = 0.0
    _read: Callable[[np.ndarray, np.ndarray | None], np.ndarray] | None = None

    def __call__(self, points: Any, t: Any = None) -> Array:
        return evaluate(self._domain, self._field, points, t, self.duration)

    @property
    def duration(self) -> float | None:
        """The last time, or None in a steady state."""
        return float(self._field.times[-1]) if isinstance(self._field, History) else None

    def band(self, points: Any, t: Any = None) -> tuple[Array, Array]:
        """The ends of the pointwise 95% band that a fit's uncertainty in A* puts on this prediction."""
        return self._band(points, t, self._uncertain.solution)

    def specimen_band(self, points: Any, t: Any = None) -> tuple[Array, Array]:
        """The same for u in a real specimen, whose grains put it off u0. It is `band` if the fit found no grains."""
        return self._band(points, t, self._uncertain.solution, self._uncertain.specimen)

    @property
    def flows(self) -> dict[str, dict[str, float]]:
        """The total inflow of each face and exchange as its `value`, and for a fit its 95% band from `lo` to `hi`.

        The far faces of an open domain count as one, "far". In time, the flows are those of the last time.
        """
        if self._flows is None:
            raise InputError('the matrix-free solver gives no flows. Lower the resolution, or use solver="assembled".')
        if self._flow_error > WORTH_A_WARNING:
            message = (
                f"A second mesh suggests that the flows are off by about {min(self._flow_error, 1):.1%}, {_ROUGHLY}. "
                "Raise the resolution. That cannot help if a stated value jumps, which makes the true flows infinite."
            )
            warnings.warn(JhomogWarning("under_resolved", message), stacklevel=2)
        domain, groups = self._domain, dict[str, list[str]]()
        for name in sorted(self._flows, key=lambda name: (*domain.face_names, name).index(name)):
            if not domain.is_axis(NamedFace(name)):
                groups.setdefault("far" if name in domain.open_faces else name, []).append(name)
        found = {name: {"value": sum(self._flows[each] for each in group)} for name, group in groups.items()}
        for name, entry in found.items() if self._spread else []:
            half = Z95 * float(np.linalg.norm(sum(self._uncertain.flows.get(each, 0.0) for each in groups[name])))
            entry |= {"lo": entry["value"] - half, "hi": entry["value"] + half}
        return found

    def save_vtk(self, path: str | os.PathLike[str]) -> None:
        """Write u at the mesh's nodes, with its band for a fit, as a .vtu file for ParaView."""
        grid = within_bounds(self._field.grid, self._domain)
        fields = {"u": self(grid.points)}
        if self._spread:
            fields["u_lo"], fields["u_hi"] = self.band(grid.points)
        write_vtk(path, grid, fields)

    @property
    def _uncertain(self) -> PredictedSpread:
        if self._spread is None:
            raise InputError("only a solution for a Fit has a band. This coefficient was given as exact.")
        return self._spread

    def _band(self, points: Any, t: Any, *spreads: NodalField) -> tuple[Array, Array]:
        centre, variance = (
            self(points, t),
            sum(evaluate(self._domain, spread, points, t, self.duration) ** 2 for spread in spreads),
        )
        return centre - Z95 * variance**0.5, centre + Z95 * variance**0.5

    def __repr__(self) -> str:
        return f"Solution({self._domain}; {' x '.join(map(str, self._field.grid.shape))} nodes)"


def solve(
    problem: Problem,
    coefficient: Any = None,
    *,
    experiment: int = 0,
    resolution: int | Sequence[int] | None = None,
    degree: int | None = None,
    solver: str = "auto",
    times: Any = None,
    progress: bool | Callable[[Progress], Any] = False,
) -> Solution:
    """Solve one experiment of a problem by finite elements. Its readings, if it has any, are not used.

    Args:
        problem: The domain, with the experiment's source, boundary and wells.
        coefficient: A Fit; a number; a formula; a callable of the coordinates that gives a number, a diagonal or a
            matrix; or an array of cell values over the box, with axis 0 along x and then (d,) or (d, d) for a tensor.
            It may be left out if every zone has a value. JAX may be tracing the numbers, or those that a callable
            closes over. A steady solution can then be differentiated by them, and its mesh is not checked.
        experiment: Which experiment, from 0.
        resolution: The cells along each axis, of a uniform mesh, or about so many across a shape. The default mesh
            follows the cells of an array, and is refined until halving its cells changes u by less than 0.3%.
        degree: Of the elements, 1 or 2. The default is 1 with a given resolution, and otherwise 2.
        solver: "assembled", "matrix_free", or "auto", which goes matrix-free from 500,000 cells where it can.
        times: With a storage: those at which u is wanted, from the start. The default is the readings'.
        progress: True for a bar on standard error, or a function as in `fit`.

    Warns:
        JhomogWarning: `under_resolved`, if a second mesh shows that u is off by more than 1% of its variation.

    Raises:
        ConvergenceError: If an iterative solver does not converge.

    >>> import jhomog
    >>> u = jhomog.solve(jhomog.Problem((0, 1), jhomog.Experiment(source=8)), 2.0)
    >>> round(float(u(0.5)), 6)
    0.5
    """
    return solve_for(None, problem, coefficient, experiment, resolution, degree, solver, times, progress)


def solve_for(
    sensors: np.ndarray | NamedSensors | None,
    problem: Problem,
    coefficient: Any,
    experiment: int,
    resolution: int | Sequence[int] | None,
    degree: int | None,
    solver: str = "auto",
    times: Any = None,
    progress: Any = False,
) -> Solution:
    """`solve`, with the mesh refined and checked at the sensors that will read u, if they are known."""
    domain, index = problem.domain, experiment_index(experiment, len(problem.setups))
    one_of("solver", solver, ("auto", "assembled", "matrix_free"))
    if degree not in (None, 1, 2):
        raise InputError(f"the degree must be 1 or 2, not {degree!r}.")
    fit = fit_of(coefficient)
    with located(f"experiment {index}"):
        problem = with_times(with_factor_of(fit, problem), index, times)
        single = forward_problem(fit, problem, index)
    medium = zone_medium(single) if coefficient is None else medium_of(coefficient, domain)
    (setup,), spread = single.setups, PredictedSpread(fit, problem, index) if fit else None
    if fit and fit.facts["coefficient"].get("contacts") and not problem.contacts:
        message = "The fit has contact resistances, which are no part of A. State `contacts` in this problem too."
        warnings.warn(JhomogWarning("contacts_left_out", message), stacklevel=3)
    for warning in fit.warnings if fit else []:
        warnings.warn(
            JhomogWarning(warning.code, f"The fit behind this prediction warned: {warning.message}"), stacklevel=3
        )

    cells = None if resolution is None else counts_along_axes("the resolution", resolution, domain.dimension)
    if medium.traced:
        if solver == "matrix_free":
            raise InputError("JAX is tracing the coefficient, which the matrix-free solver does not allow.")
        from jhomog.fem.traced import solve_traced

        mesh = assembled.Forward(single, medium, Reporter()).fixed_mesh(cells, degree)
        nodal, flows = solve_traced(single, mesh, medium(mesh.points))
        return Solution(domain, NodalField(mesh.grid, nodal), flows, None)
    large = cells is not None and domain.dimension > 1 and math.prod(cells) >= _MATRIX_FREE_FROM and not medium.cells
    plain = is_plain(single) and not (
        setup.terms[1:] or setup.factor or setup.is_transient or isinstance(sensors, NamedSensors)
    )
    if solver == "matrix_free" and not plain:
        raise InputError(
            "the matrix-free solver is for a steady state in a plain box, with no zones, parts or further terms."
        )
    is_free = solver == "auto" and large and plain and degree != 2 and matrix_free.applies(setup, medium)
    with progress_callback(progress) as callback, single_blas_thread():
        if solver == "matrix_free" or is_free:
            if cells is None or degree == 2:
                raise InputError("the matrix-free solver needs a resolution, and has degree 1.")
            field, error = _without_matrix(setup, medium, cells, Reporter(callback))
            solution, doubt = Solution(domain, field, None, spread), _doubt(error)
        else:
            forward = assembled.Forward(single, medium, Reporter(callback), sensors)
            solution, doubt = _assembled(forward, cells, degree, spread)
    if setup.has_flow and (front := sharp_front(single, np.median(diagonals_of(medium(domain.interior(200)))))):
        warnings.warn(JhomogWarning("under_resolved", front), stacklevel=3)
    if doubt:
        warnings.warn(JhomogWarning("under_resolved", f"{doubt} Raise the resolution."), stacklevel=3)
    return solution


def _doubt(error: float) -> str:
    message = f"A second mesh suggests that u is off by about {error:.1%} of its variation, {_ROUGHLY}."
    return message if error > WORTH_A_WARNING else ""


def _without_matrix(
    setup: ExperimentSetup, medium: Medium, cells: Sequence[int], report: Reporter
) -> tuple[NodalField, float]:
    """u, and its error as a share of its variation, from a grid with half as many cells."""
    points = setup.domain.interior(20_000)
    report("solving", 0.0)
    coarse = matrix_free.solve_matrix_free(setup, medium, [max(n // 2, min(n, 2)) for n in cells])(points)
    report("solving", 0.5 ** len(cells))
    field = matrix_free.solve_matrix_free(setup, medium, cells)
    fine = field(points)
    return field, REMAINING * rms(fine - coarse) / max(fine.std(), 1e-9 * rms(fine), 1e-300)


def _assembled(
    forward: assembled.Forward, cells: Sequence[int] | None, degree: int | None, spread: PredictedSpread | None
) -> tuple[Solution, str]:
    """The solution, and any reason to doubt it. With fluxes alone, a steady solution has mean zero."""
    solved, difference = forward.checked(cells, degree)
    mesh, flows, flow_error = solved.expansion.mesh, {name: float(each) for name, each in solved.flows().items()}, 0.0
    doubt = "The mesh is too large to be compared with a finer one, so its error is not known."
    if difference:
        share = REMAINING if solved is difference.fine else 1.0
        doubt, flow_error = _doubt(share * difference.share), share * difference.of_flows
    if not doubt and not forward.is_resolved(mesh):
        doubt = "The coefficient varies strongly inside the mesh's cells, so u may be far off."
    level = -float(mesh.mean(solved.at())[0]) if forward.setup.has_free_level else solved.expansion.system.level
    _check_factor(solved)
    read = functools.partial(_read, solved, forward.named, level) if forward.named else None
    return Solution(forward.problem.domain, solved.field(level), flows, spread, flow_error, read), doubt


def _read(solved: Solved, sensors: NamedSensors, level: float, numbers: np.ndarray, t: np.ndarray | None) -> np.ndarray:
    constants = sensors.gains * level + sensors.stated_offsets
    return Rows.of_named(solved.expansion.mesh, sensors).read(solved, numbers, t) + constants[numbers]


def _check_factor(solved: Solved) -> None:
    factor, mesh, timeline = solved.expansion.factor, solved.expansion.mesh, solved.expansion.timeline
    if factor and (is_beyond := factor.is_beyond(solved.potential(timeline.band_rows if timeline else -1))).any():
        points = mesh.grid.points[is_beyond.any(axis=1)]
        message = (
            f"The factor falls to zero between {np.round(points.min(axis=0), 6).tolist()} and "
            f"{np.round(points.max(axis=0), 6).tolist()}, so the equation has no solution there, and u is held at "
            "that limit. Weaken the drive, or check the factor."
        )
        warnings.warn(JhomogWarning("no_solution", message), stacklevel=5)


def readings_of(solution: Solution, numbers: np.ndarray, t: np.ndarray | None) -> np.ndarray:
    """What the named sensors with these numbers read, if they were given to `solve_for`."""
    assert solution._read is not None
    return solution._read(numbers, t)
