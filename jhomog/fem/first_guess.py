"""Find the constant coefficient that best explains the readings. It is the unit of A, and every fit starts from it."""

import functools

import numpy as np

from jhomog.errors import ConvergenceError
from jhomog.fem.expansion import Expansion
from jhomog.fem.meshing import Fineness, fitting_mesh
from jhomog.fem.model import MeshModel, MeshState
from jhomog.fem.sensitivity import by_boundary
from jhomog.fem.skin import acting_faces
from jhomog.numerics.arrays import rms
from jhomog.numerics.grid import Grid
from jhomog.problem.parameters import FirstGuess, ParameterLayout
from jhomog.problem.problem import Problem, observed_box
from jhomog.problem.sensors import Inflow

_COARSE = Fineness((32, 16, 6), (0, 0, 0), (9, 4), 1)
"""The mesh is coarse, because the guess takes many solves and need only be right to within a few per cent."""
_NOISE = 0.05
"""The misfit that a constant A is expected to leave, as a share of the readings' variation."""
_STARTS = ((0, 0), (0, -3), (0, 3), (-3, 0), (3, 0))
"""The starts of the search, as shifts of log A and of the logarithms of the parameters that have no stated guess."""


def first_guess(problem: Problem) -> FirstGuess:
    """Fit a constant A, or one for each zone, together with the parameters. If nothing fixes its scale, A is 1."""
    domain = problem.domain
    grid = problem.zones or Grid(tuple(np.array([centre]) for centre in (domain.lower + domain.upper) / 2), 1)
    unstated = {each.key: 0.0 for each in problem.unknowns if each.kind}
    model = MeshModel(ParameterLayout(problem, grid), fitting_mesh(problem, _COARSE), unstated, rough=True)
    best = _by_dimensions(model)
    if problem.zones or problem.unknowns or problem.storage or len(problem.measured.values):
        return _by_least_squares(model, best)
    misfit = functools.cache(functools.partial(_with_best_nuisances, model))
    for step, reach in ((2.0, 3), (0.6, 2), (0.2, 1)) if problem.fixes_scale else ():
        best = min(best + step * np.arange(-reach, reach + 1), key=lambda value: misfit(value)[0])
    return misfit(best)[1]


def _residuals(state: MeshState, k: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the residuals and the readings of experiment k, with outliers clipped, in units of its variation."""
    given, variation = state.model.targets[k], state.model.layout.nuisances[k].variation
    clipped = state.model.layout.problem.setups[k].groups.clipped(given)
    return (state.residuals(k) + clipped - given) / variation, clipped / variation


def _with_best_nuisances(model: MeshModel, log_value: float) -> tuple[float, FirstGuess]:
    layout = model.layout
    parameters = np.zeros(layout.size)
    parameters[: layout.field_size] = layout.problem.structure.isotropic(log_value)
    state, total, found, signals = model.solve(parameters), 0.0, [], []
    for k, nuisance in enumerate(layout.nuisances):
        (residuals, targets), values = _residuals(state, k), np.zeros(nuisance.size)
        if nuisance.free:
            shapes = by_boundary(state.solved[k], model.readouts[k], model.shapes(k, parameters)[:, : nuisance.free])
            shapes = shapes / nuisance.variation + nuisance.offsets[:, : nuisance.free]
            values[: nuisance.free] = np.linalg.lstsq(shapes, residuals, rcond=1e-8)[0]
            residuals = residuals - shapes @ values[: nuisance.free]
        total += float(residuals @ residuals)
        found.append(values)
        signals.append(np.std(targets - residuals))
    return total, FirstGuess(float(log_value), found, np.array(signals))


def _by_dimensions(model: MeshModel) -> float:
    """Estimate log A by dimensional analysis, from the total inflow and the variation of the readings.

    If no inflow fixes the scale, the estimate comes from the storage, or else from the known values of A.
    """
    problem = model.layout.problem
    domain, within = problem.domain, 1.0 * (model.mesh.shares != 0)
    conductance = 30 * domain.widths.prod() * domain.measure(domain.upper[None] / 2)[0] / domain.widths.min() ** 2
    places = domain.to_unit(model.mesh.grid.points) / 2
    flows = np.zeros(len(problem.setups))
    for k, (each, setup) in enumerate(zip(model.expansions, problem.setups, strict=True)):
        # Besides the drives, count what an exchange or a flow removes when u varies by one variation.
        sinks = within @ each.system.matrix
        flows[k] = _typical_inflow(each, within) / setup.variation
        flows[k] += 30 * (abs(sinks @ within) + setup.has_flow * np.linalg.norm(sinks @ places))
        if setup.sensors and setup.sensors.reads_flux.any():  # A measured flux is about A * variation / width.
            area = conductance * domain.widths.min() / 30
            totals = setup.sensors.scales * [1 if isinstance(each, Inflow) else area for each in setup.sensors.each]
            flows[k] += 10 * np.max(totals * setup.sensors.reads_flux)
        flows[k] /= setup.factor(np.array(setup.level)) if setup.factor else 1
    if flows.max() and any(setup.fixes_scale for setup in problem.setups):
        return float(np.log(rms(flows / flows.max()) * flows.max() / conductance))
    if problem.storage and not any(each.parameters for each in problem.storage.functions):
        size, duration = _sizes(problem)
        return float(np.log(problem.storage(domain.interior(100)).mean() * size**2 / duration))
    stated = np.append(
        np.log(problem.measured.values), problem.zones.values[problem.zones.known, 0] if problem.zones else []
    )
    return float(stated.mean()) if len(stated) else 0.0


def _typical_inflow(expansion: Expansion, within: np.ndarray) -> float:
    """Return the total size of the inflows. In time it is averaged, so that a short pulse counts by its energy."""
    inflows = np.array([np.abs(system.load) @ within for system in expansion.systems])
    if not expansion.timeline:
        return float(inflows[0])
    moving = expansion.shifts != 0
    totals = np.real(np.tensordot(expansion.weights[:, moving], 1 / expansion.shifts[moving], (1, 0))) @ inflows
    return float(np.abs(totals).max() / expansion.timeline.end)


def _sizes(problem: Problem) -> tuple[float, float]:
    """Return a typical length and the duration of the longest experiment.

    The length is the width of the observed region. In time it is at least the distance from the drives to the farthest
    sensor.
    """
    domain, (lower, upper) = problem.domain, observed_box(problem)
    sizes = [float(np.max(upper - lower))]
    for setup in (each for each in problem.setups if each.is_transient):
        drives = np.vstack([setup.well_points, *(domain.face_points(face) for face in acting_faces(setup))])
        gaps = np.linalg.norm(setup.groups.points[:, None] - drives[None, :: 1 + len(drives) // 500], axis=2)
        farthest = gaps.min(axis=1).max() if len(drives) else 0.0
        sizes.append(farthest if farthest > 1e-3 * domain.widths.max() else 0.3 * domain.widths.max())
    return max(sizes), max(each.duration or 0.0 for each in problem.setups)


def _by_least_squares(rough: MeshModel, log_scale: float) -> FirstGuess:
    """Fit A in each zone together with the unknown parameters, under broad priors."""
    from scipy import optimize

    problem, d = rough.layout.problem, rough.layout.problem.domain.dimension
    (size, duration), power, unknowns = _sizes(problem), problem.domain.radial_power, []
    for each in problem.unknowns:
        setup = problem.setups[each.experiment or 0]
        unknowns.append(each.for_scale(np.exp(log_scale), setup.variation, setup.level, size, d + power, duration))
    layout = ParameterLayout(problem, rough.layout.grid, FirstGuess(log_scale, unknowns=tuple(unknowns)))
    model, free = MeshModel(layout, rough.unbroken, rough=True), ~layout.in_layer
    free[: layout.field_size] = ~layout.is_stated
    # The zones' edges stay fixed, because nothing determines them while all the zones have the same A.
    free[layout.constants] = [not (problem.zones and each.key in problem.zones.movers) for each in unknowns]
    spreads = np.append(np.full(layout.size - len(unknowns), 100.0), [each.spread for each in unknowns])
    spreads[: layout.field_size] = 5.0
    experiments = range(len(problem.setups))

    @functools.lru_cache(1)
    def solved(*shift: float) -> MeshState | None:
        parameters = layout.centre.copy()
        parameters[free] += shift
        return model.attempt(parameters)

    def rows(shift: np.ndarray) -> np.ndarray:
        if (state := solved(*shift)) is None:
            return np.full(layout.group_counts.sum() + len(layout.measured_rows) + len(shift), np.inf)
        misfits = [-_residuals(state, k)[0] / _NOISE for k in experiments]
        return np.concatenate([*misfits, -layout.measured_misfits(state.parameters), shift / spreads[free]])

    def jacobian(shift: np.ndarray) -> np.ndarray:
        state, parts = solved(*shift), []
        assert state is not None
        for k, block in enumerate(state.linearize()):
            parts.append(np.zeros((len(block), layout.size)))
            parts[-1][:, layout.columns(k)] = block[:, :-1] / _NOISE
        return np.vstack([*parts, layout.measured_rows[:, :-1], np.diag(1 / spreads)[free]])[:, free]

    model.solve(layout.centre)  # A mistake in the problem raises its error here, and is not taken for a bad step.
    directions, ends = np.zeros((2, layout.size)), []
    directions[0, : layout.field_size] = np.repeat(problem.structure.isotropic(1.0), layout.grid.size)
    directions[1, layout.constants] = [bool(each.kind) and each.unit is None for each in unknowns]
    # The search ends early if two starts reach the same cost, with residuals below 0.3 of the variation.
    good = layout.group_counts.sum() / 2 * (0.3 / _NOISE) ** 2
    for start in dict.fromkeys(tuple(np.dot(shifts, directions)[free]) for shifts in _STARTS):
        if solved(*start):
            ends.append(optimize.least_squares(rows, start, jacobian, ftol=1e-3, max_nfev=40))
            costs = np.sort([end.cost for end in ends])
            if costs[0] < layout.group_counts.sum() / 10 or (ends[1:] and costs[1] < min(1.01 * costs[0], good)):
                break
    if not ends or (state := solved(*min(ends, key=lambda end: end.cost).x)) is None:
        raise ConvergenceError("the problem cannot be solved at the parameters' guesses. Check the guesses.")
    found, signals = state.parameters, [np.std(np.subtract(*_residuals(state, k))) for k in experiments]
    return FirstGuess(
        float(layout.components(found)[:, : problem.structure.diagonals].mean()),
        [found[part] for part in layout.slices],
        np.array(signals),
        tuple(unknowns),
        found[layout.constants],
        found[: layout.field_size] if problem.zones else None,
        list(map(state.at_groups, experiments)),
    )
