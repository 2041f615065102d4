"""Where to put the next sensors: from a fit or a guess to the linear model that the choice is made in."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import linalg

from jhomog.errors import InputError, located, one_of, whole_number
from jhomog.fem.refinement import WELL_RADIUS
from jhomog.fitting.mesh_engine import coefficient_grid
from jhomog.inference import defaults
from jhomog.inference.bands import Z95, Uncertainty
from jhomog.inference.design import Readings, best_readings
from jhomog.inference.gaussian import condition
from jhomog.inference.prior import Prior
from jhomog.numerics.arrays import distinct_rows, tensor_points
from jhomog.numerics.grid import NodalField
from jhomog.prediction.learned import PredictedSpread, forward_problem, medium_of, zone_medium
from jhomog.problem.medium import as_tensors
from jhomog.problem.parameters import ParameterLayout
from jhomog.problem.problem import Problem, experiment_index, restated
from jhomog.results.restart import Restart
from jhomog.results.result import Result
from jhomog.runtime.memory import require_memory
from jhomog.runtime.threads import single_blas_thread

_POINTS = {1: 201, 2: 21, 3: 9}
"""The default candidates, and the points over which log A is averaged, along each axis by the dimension."""
_MOST_EARLIER = 2000
"""An experiment with more sensors is thinned to about so many, each of which then counts for several."""


def design(
    problem: Problem,
    coefficient: Any = None,
    *,
    add: int,
    candidates: Any = None,
    target: str | None = None,
    experiment: int | None = None,
) -> dict[str, np.ndarray]:
    """Choose the next sensors of a steady problem, and forecast the band that they will give.

    Args:
        problem: The experiments. One that the fit does not have needs its `noise`.
        coefficient: A Fit of that problem, or a guess of A in any form that `solve` takes. With a guess, the forecast
            rests on the problem's `prior`, and any sensors that the problem has count as read already.
        add: How many sensors to choose.
        candidates: The points (n, d) to choose among. The default is a grid, without the points beside a well.
        target: The name of a parameter, a zone or a face, whose value or flow is wanted. The default is log A, as a
            root mean square over the domain.
        experiment: Put all the new sensors in this experiment, and take a flow from it. By default they may go in any,
            and a flow is that of the first.

    Returns:
        Columns with a row for each sensor, best first: the coordinates, `experiment`, and `band`. That is the half
        width of the target's 95% band, once this sensor and those before it have been read.

    >>> import jhomog
    >>> rod = jhomog.Problem((0, 1), jhomog.Experiment(source=1, noise=1e-3), varies_with=[])
    >>> float(jhomog.design(rod, 2.0, add=1)["x"][0])
    0.5
    """
    domain, count = problem.domain, len(problem.setups)
    if problem.is_transient:
        raise InputError("design is for steady problems. For a log, make readings with synthesize and fit them.")
    allowed = range(count) if experiment is None else [experiment_index(experiment, count)]
    points = _default_candidates(problem) if candidates is None else domain.rows(candidates, "candidate")[0]
    if whole_number("add", add) > len(points) * len(allowed):
        raise InputError(f"there are only {len(points) * len(allowed)} candidates for {add} sensors. Give more.")
    require_memory(2e5 * len(points) * count, f"a design among {len(points):,} candidates", "Give fewer.")
    is_fit = isinstance(coefficient, Result)
    with single_blas_thread():
        fit = coefficient if is_fit else _before_readings(problem, coefficient, points)
        spreads = [PredictedSpread(fit, problem, k) for k in range(count)]
        wanted = _target(fit, problem, target, spreads[allowed[0]])
        parts, owners, is_new = [], list[int](), list[bool]()
        for k, spread in enumerate(spreads):
            with located(f"experiment {k}"):
                old, repeats = _earlier_sensors(fit if is_fit else None, problem, k)
                new = points[: len(points) * (k in allowed)]
                parts.append(
                    _readings(fit, problem, k, spread, np.vstack([old, new]), np.append(repeats, np.ones(len(new))))
                )
            owners, is_new = owners + [k] * len(new), is_new + [False] * len(old) + [True] * len(new)
        each, fresh = _joined(parts), np.array(is_new)
        chosen, deviations = best_readings(wanted, each.part(~fresh), is_fit, each.part(fresh), add)
    columns = dict(zip(domain.names, points[np.array(chosen) % len(points)].T, strict=True))
    return columns | {"experiment": np.array(owners)[chosen], "band": Z95 * np.array(deviations)}


def _default_candidates(problem: Problem) -> np.ndarray:
    """u is infinite at a well, so a sensor beside one would always win."""
    domain = problem.domain
    points = tensor_points(domain.axes(_POINTS[domain.dimension]))
    wells = np.concatenate([setup.well_points for setup in problem.setups])
    gaps = np.linalg.norm(points[:, None] - wells[None], axis=2).min(axis=1, initial=np.inf)
    return points[domain.holds(points) & (gaps > WELL_RADIUS * domain.widths.max())]


def _before_readings(problem: Problem, guess: Any, points: np.ndarray) -> Result:
    """A result whose A is the guess, and whose uncertainty is the prior of a fit with sensors at these points."""
    domain, structure = problem.domain, problem.structure
    if problem.layers:
        raise InputError("a guess does not say where the layers meet. State them as zones, or give a fit.")
    single = forward_problem(None, problem, 0)
    medium = zone_medium(single) if guess is None else medium_of(guess, domain)
    readings: Any = {"points": points, "readings": np.arange(len(points)), "noise": None}
    observed = restated(problem, [replace(each, **readings) for each in problem.experiments], domain=domain)
    layout = ParameterLayout(observed, observed.zones or coefficient_grid(observed))
    root = Prior(layout).typical_root
    if len(measured := layout.measured_rows):
        root = condition(measured[:, :-1], measured[:, -1], root)[1]
    root = root[:, root[layout.shared].any(axis=0)]
    nodal = structure.components_of(as_tensors(medium(layout.grid.points), domain.dimension))
    field = root[: layout.field_size].reshape(structure.size, layout.grid.size, -1).swapaxes(0, 1)
    pairs = zip(layout.unknowns, root[layout.constants], strict=True)
    unknowns = {each.key: (each.guess, (each.unit or each.guess) * row) for each, row in pairs if not each.kind}
    uncertainty = Uncertainty(layout.grid, field, 0 * nodal, 0 * nodal, layout.grid, (), unknowns)
    restart = Restart("", 0.0, np.zeros(0), domain, structure, NodalField(layout.grid, nodal), ())
    return Result((restart,), 0, uncertainty, (), {"experiments": [], "noise": [], "prior": {}})


def _target(fit: Result, problem: Problem, name: str | None, spread: PredictedSpread) -> np.ndarray:
    """Rows over the parameters, whose sum of squares is the target's variance."""
    domain, uncertainty, structure = problem.domain, fit.uncertainty, fit.chosen.structure
    if name is None:
        points = domain.midpoints(_POINTS[domain.dimension])
        rows = uncertainty.grid.interpolate(uncertainty.root.astype(float), points).reshape(
            -1, uncertainty.root.shape[2]
        )
        return rows / np.sqrt(len(rows))
    known = {key: row for key, (_, row) in uncertainty.unknowns.items()}
    known |= {key.removesuffix("[0]"): row for key, row in known.items() if len(problem.setups) == 1}
    for number, zone in enumerate(getattr(uncertainty.grid, "names", ())):
        components = fit.chosen.components(uncertainty.grid.points[[number]])[0]
        for entry, row in zip(
            structure.names, structure.entry_slopes(components) @ uncertainty.root[number], strict=True
        ):
            known.setdefault(zone if structure.size == 1 else f"{zone}.{entry}", row)
    known = known if name in known else known | spread.flows
    return np.atleast_2d(known[one_of("target", name, known)]).astype(float)


def _earlier_sensors(fit: Result | None, problem: Problem, k: int) -> tuple[np.ndarray, np.ndarray]:
    """The places of one experiment's sensors, and how many readings each stands for."""
    points = problem.setups[k].points
    if fit:
        points = fit.records[k].points if k < len(fit.records) else points[:0]
    places, numbers = distinct_rows(points)
    stride = 1 + len(places) // _MOST_EARLIER
    return places[::stride], stride * np.bincount(numbers)[::stride]


def _readings(
    fit: Result, problem: Problem, k: int, spread: PredictedSpread, points: np.ndarray, repeats: np.ndarray
) -> tuple[Readings, np.ndarray]:
    """One experiment's readings with its own errors, and their response to the grains, which all experiments share."""
    setup, stated = problem.setups[k], problem.experiments[k].noise
    if stated is None and k >= len(fit.noise) and len(points):
        raise InputError("the forecast needs the standard deviation of a reading. State `noise`.")
    noise = fit.noise[k] if k < len(fit.noise) else 0.0
    noise = max(noise, 0.0 if stated is None else float(np.median(stated)))
    of_parameters, of_boundary, of_grains, ripple = spread.at_sensors(points)
    variation = float(np.std(fit.records[k].readings)) if k < len(fit.records) else 0.0
    errors = [of_boundary * variation * fit.facts["prior"].get("boundary_layer", 0.0)]
    if setup.offset is None or setup.has_free_level:
        errors.append(np.full((len(points), 1), defaults.FREE_SPREAD * max(variation, 100 * noise)))
    return Readings(of_parameters, np.hstack(errors), noise**2 / repeats + ripple), of_grains


def _joined(parts: list[tuple[Readings, np.ndarray]]) -> Readings:
    own, grains = zip(*parts, strict=True)
    errors = np.hstack([linalg.block_diag(*(each.of_errors for each in own)), np.vstack(grains)])
    return Readings(
        np.vstack([each.of_parameters for each in own]), errors, np.concatenate([each.variances for each in own])
    )
