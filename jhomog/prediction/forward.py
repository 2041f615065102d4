"""Solve the equation for a known or a learned coefficient."""

import functools
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jhomog.defaults import WORTH_A_WARNING
from jhomog.errors import InputError, JhomogWarning, located, one_of
from jhomog.fem import assembled, matrix_free
from jhomog.fem.expansion import Solved
from jhomog.fem.meshing import is_plain
from jhomog.fem.readout import Rows
from jhomog.fem.refinement import REMAINING
from jhomog.numerics.arrays import counts_along_axes, rms
from jhomog.numerics.grid import NodalField
from jhomog.prediction.learned import (
    PredictedSpread,
    fit_of,
    forward_problem,
    medium_of,
    with_factor_of,
    with_times,
    zone_medium,
)
from jhomog.prediction.solution import ROUGHLY, Solution
from jhomog.problem.medium import Medium, diagonals_of
from jhomog.problem.named_sensors import NamedSensors
from jhomog.problem.problem import Problem, experiment_index
from jhomog.problem.setup import ExperimentSetup
from jhomog.problem.suitability import sharp_front
from jhomog.runtime.progress import Progress, Reporter, progress_callback
from jhomog.runtime.threads import single_blas_thread

_MATRIX_FREE_FROM = 500_000
"""The number of cells from which `solver="auto"` uses the matrix-free solver, where that applies."""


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
    r"""Solve one experiment of a problem by finite elements, for a known or a learned coefficient.

    In the plainest case the equation is

    $$
    -\nabla \cdot (A \nabla u) = f,
    $$

    with the experiment's source f and its boundary conditions. Any wells, exchange, flow, factor or storage that the
    problem states are included. Its readings are not used. The solution is compared with one on a second mesh, to
    estimate its error.

    Args:
        problem: The domain, with the experiment's source, boundary and wells.
        coefficient: The conductivity A. It may be a `Fit`, a number, a formula, or a callable of the coordinates that
            returns a number, a diagonal or a matrix. It may also be an array of cell values over the box, with axis 0
            along x and last axes (d,) or (d, d) for a tensor. Leave it out if every zone has a value. If JAX is tracing
            the numbers, or those that a callable closes over, a steady solution can be differentiated by them, and its
            mesh is not checked.
        experiment: The index of the experiment, counted from 0.
        resolution: The number of cells along each axis of a uniform mesh, or roughly the number across a shape. The
            default mesh follows the cells of an array, and is refined until halving its cells changes u by less than
            0.3% of its variation.
        degree: The degree of the elements, 1 or 2. The default is 1 if a resolution is given, and otherwise 2.
        solver: "assembled", "matrix_free" or "auto". The last uses the matrix-free solver from 500,000 cells on, if the
            problem allows it.
        times: For a problem with a storage, the times at which u is wanted, counted from the start. The default is the
            times of the readings.
        progress: True for a bar on standard error, or a function that receives the progress, as in `fit`.

    Returns:
        A `Solution`, which gives u at any points, the flows through the faces, and for a fit their bands.

    Warns:
        JhomogWarning: `under_resolved`, if a second mesh shows that u is off by more than 1% of its variation. The
            warnings of a `Fit` that is given as the coefficient are raised again.

    Raises:
        ConvergenceError: If an iterative solver does not converge.

    Examples:
        With A = 1 + x and f = 1, the exact solution is log2(1 + x) - x.

        >>> import jhomog
        >>> u = jhomog.solve(jhomog.Problem((0, 1), jhomog.Experiment(source=1)), "1 + x")
        >>> round(float(u(0.5)), 5)
        0.08496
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
    """Do the work of `solve`. If `sensors` are given, the mesh is refined and checked at those sensors too."""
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
        message = "The fit has contact resistances, which A does not include. State `contacts` in this problem too."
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
            "the matrix-free solver is for a steady state in a plain box, with no zones, parts or further terms. "
            'Use solver="assembled".'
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
    """Return a warning's text for an error that is this share of the variation of u, or "" if it is small."""
    message = f"A second mesh suggests that u is off by about {error:.1%} of its variation, {ROUGHLY}."
    return message if error > WORTH_A_WARNING else ""


def _without_matrix(
    setup: ExperimentSetup, medium: Medium, cells: Sequence[int], report: Reporter
) -> tuple[NodalField, float]:
    """Solve without a matrix, and return u with its error as a share of its variation.

    The error is estimated from a grid with half as many cells along each axis.
    """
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
    """Solve with an assembled matrix, and return the solution with any reason to doubt it, or with "".

    If only fluxes are stated, a steady u is free up to a constant, and the solution with mean zero is returned.
    """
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
