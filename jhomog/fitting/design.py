"""Choose where to put the next sensors, in the model linearized around a fit or a guess."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jhomog.errors import InputError, JhomogWarning, located, one_of, whole_number
from jhomog.fem.assembled import well_clearance
from jhomog.fem.refinement import WELL_RADIUS
from jhomog.fitting.design_readings import earlier_sensors, joined, joint_readings, new_sensors
from jhomog.fitting.mesh_engine import coefficient_grid
from jhomog.inference.bands import Z95, Uncertainty
from jhomog.inference.design import best_readings
from jhomog.inference.gaussian import condition
from jhomog.inference.prior import Prior
from jhomog.numerics.arrays import rms, tensor_points
from jhomog.numerics.grid import NodalField
from jhomog.prediction.learned import PredictedSpread, fit_of, forward_problem, medium_of, with_factor_of, zone_medium
from jhomog.problem.medium import as_tensors
from jhomog.problem.named_sensors import NamedSensors
from jhomog.problem.parameters import ParameterLayout
from jhomog.problem.problem import Problem, experiment_index, restated
from jhomog.results.restart import Restart
from jhomog.results.result import Result
from jhomog.runtime.memory import require_memory
from jhomog.runtime.threads import single_blas_thread

_POINTS = {1: 201, 2: 21, 3: 9}
"""The points along each axis, by the dimension, for the default candidates and for the mean of log A's variance."""
_LEAST_GAIN = 0.01
"""`design` warns if the new sensors narrow the band by a smaller share, because their places are then arbitrary."""
_WORST_GUESS = 0.15
"""`design` warns if the problem's form of A misses the guess by more than this, as a root mean square in log A."""


def design(
    problem: Problem,
    coefficient: Any = None,
    *,
    add: int,
    candidates: Any = None,
    target: str | None = None,
    experiment: int | None = None,
) -> dict[str, np.ndarray]:
    r"""Choose the next sensors of a steady problem, and forecast the band that they will give.

    The model is linearized around a fit or a guess. Let P be the covariance of its parameters θ so far. A new reading
    with the Jacobian g and the noise variance v lowers the variance of the target T θ by

    $$
    \frac{\lvert T P g^T \rvert^2}{g P g^T + v},
    $$

    whatever value it gives. The best candidates are added one by one, and each is then exchanged for a better one while
    there is any (A-optimal design).

    Args:
        problem: The domain, the form of A and the experiments. An experiment that the fit does not have, and every
            experiment under a guess, must state its `noise`.
        coefficient: A Fit of that problem, or a guess of A in any form that `solve` takes. None takes the guess from
            the problem's zones. With a guess, the forecast rests on the problem's `prior`, and any sensors that the
            problem has count as read already.
        add: How many sensors to choose.
        candidates: The points (n, d) to choose among, or sensors by name as an Experiment takes them. The default is a
            grid without the points beside a well.
        target: The name of the parameter or zone whose value is wanted, or of the face whose flow is wanted. The
            default is log A, as a root mean square over the domain.
        experiment: The index of the experiment that gets all the new sensors, and whose flow a target means. By default
            the sensors may go in any experiment, and a flow is that of the first.

    Returns:
        Columns of shape (add,) by name, with the best sensor first. They are the coordinates (or `sensor`, for named
            candidates), `experiment` and `band`. The last is the half width of the target's 95% band, once this sensor
            and those before it have been read.

    Examples:
        A sensor tells most about a rod's constant A in the middle, where u is largest.

        >>> import jhomog
        >>> rod = jhomog.Problem((0, 1), jhomog.Experiment(source=1, noise=1e-3), varies_with=[])
        >>> float(jhomog.design(rod, 2.0, add=1)["x"][0])
        0.5
    """
    domain, count = problem.domain, len(problem.setups)
    if problem.is_transient:
        raise InputError("design is for steady problems. For a log, make readings with synthesize and fit them.")
    allowed = range(count) if experiment is None else [experiment_index(experiment, count)]
    coefficient = fit_of(coefficient) or coefficient
    problem = with_factor_of(fit_of(coefficient), problem)
    with located("candidates"):
        named = (
            NamedSensors.of(candidates, domain, problem.setups[allowed[0]].faces)
            if isinstance(candidates, Mapping)
            else None
        )
    points = named.places if named else _candidates(problem, candidates)
    if whole_number("add", add) > len(points) * len(allowed):
        raise InputError(f"there are only {len(points) * len(allowed)} candidates for {add} sensors. Give more.")
    require_memory(2e5 * len(points) * count, f"a design among {len(points):,} candidates", "Give fewer.")
    is_fit = isinstance(coefficient, Result)
    with single_blas_thread():
        fit = (
            coefficient
            if is_fit
            else _before_readings(problem, coefficient, _candidates(problem, None) if named else points)
        )
        spreads = [PredictedSpread(fit, problem, k) for k in range(count)]
        wanted = _target(fit, problem, target, spreads[allowed[0]])
        parts, owners, is_new = [], list[int](), list[bool]()
        for k, spread in enumerate(spreads):
            with located(f"experiment {k}"):
                old = earlier_sensors(fit, problem, k)
                new = new_sensors(fit, problem, k, named or points) if k in allowed else None
                parts.append(joint_readings(fit, problem, k, spread, [each for each in (old, new) if each]))
            owners += [k] * len(points) * bool(new)
            is_new += [False] * (len(old.variances) if old else 0) + [True] * len(points) * bool(new)
        each, fresh = joined([each for each in parts if each]), np.array(is_new)
        chosen, deviations = best_readings(wanted, each.part(~fresh), is_fit, each.part(fresh), add)
    if not deviations[-1] < (1 - _LEAST_GAIN) * deviations[0]:
        cause = "No candidate tells anything new of the target" if deviations[0] else "The target is known exactly"
        message = f"{cause}, so these places are arbitrary. Choose another target, or add another experiment."
        warnings.warn(JhomogWarning("not_identifiable", message), stacklevel=2)
    numbers = np.array(chosen) % len(points)
    columns = (
        {"sensor": np.array(named.names)[numbers]} if named else dict(zip(domain.names, points[numbers].T, strict=True))
    )
    return columns | {"experiment": np.array(owners)[chosen], "band": Z95 * np.array(deviations[1:])}


def _candidates(problem: Problem, given: Any) -> np.ndarray:
    """Return the candidate points. None may lie beside a well, where u is infinite and a sensor would always win."""
    domain = problem.domain
    points = (
        tensor_points(domain.axes(_POINTS[domain.dimension])) if given is None else domain.rows(given, "candidate")[0]
    )
    wells = np.concatenate([setup.well_points for setup in problem.setups])
    wells = wells if domain.dimension > 1 or domain.symmetry else wells[:0]
    gaps = np.linalg.norm(points[:, None] - wells[None], axis=2).min(axis=1, initial=np.inf)
    if given is None:
        return points[domain.holds(points) & (gaps > WELL_RADIUS * domain.widths.max())]
    if gaps.min(initial=np.inf) < max(well_clearance(setup).max(initial=0) for setup in problem.setups):
        raise InputError(f"the candidate at {domain.describe(points[np.argmin(gaps)])} lies in a well. Leave it out.")
    return points


def _before_readings(problem: Problem, guess: Any, points: np.ndarray) -> Result:
    """Return a result whose A is the guess, and whose uncertainty is the prior for sensors at these points."""
    domain, structure = problem.domain, problem.structure
    if problem.layers:
        raise InputError("a guess does not say where the layers meet. State them as zones, or give a fit.")
    names = [each.name for each in problem.unknowns if each.kind and each.kind != "storage"]
    if names := names + [name for setup in problem.setups for name in setup.unknown_values]:
        raise InputError(f'{names[0]} is "unknown", and a design needs a guess of it. Make it one of the [parameters].')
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
    probes = domain.interior(2000)
    given, held = as_tensors(medium(probes), domain.dimension), structure.tensor(layout.grid.interpolate(nodal, probes))
    if rms(np.log(np.einsum("naa->na", given) / np.einsum("naa->na", held))) > _WORST_GUESS:
        message = (
            "The guess has finer features or more freedom than the problem's A, so the design may not suit it. "
            "Guess the G-limit, in the problem's own `kind`, `varies_with` and `zones`."
        )
        warnings.warn(JhomogWarning("under_resolved", message), stacklevel=3)
    field = root[: layout.field_size].reshape(structure.size, layout.grid.size, -1).swapaxes(0, 1)
    pairs = zip(layout.unknowns, root[layout.constants], strict=True)
    unknowns = {each.key: (each.guess, (each.unit or each.guess) * row) for each, row in pairs if not each.kind}
    uncertainty = Uncertainty(layout.grid, field, 0 * nodal, 0 * nodal, layout.grid, (), unknowns)
    restart = Restart("", 0.0, np.zeros(0), domain, structure, NodalField(layout.grid, nodal), ())
    return Result((restart,), 0, uncertainty, (), {"experiments": [], "noise": [], "prior": {}})


def _target(fit: Result, problem: Problem, name: str | None, spread: PredictedSpread) -> np.ndarray:
    """Return the target's error as rows over the posterior's modes. Their sum of squares is its variance."""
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
