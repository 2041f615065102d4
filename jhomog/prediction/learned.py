"""Put a learned G-limit to use in another experiment, and carry its uncertainty along (Remark 2.1 of the paper)."""

import functools
from dataclasses import replace
from typing import Any

import numpy as np

from jhomog.errors import InputError
from jhomog.fem import grains
from jhomog.fem.assembled import refined_at_wells, well_clearance
from jhomog.fem.elements import Elements
from jhomog.fem.mesh import Mesh
from jhomog.fem.meshing import Fineness, shaped_mesh
from jhomog.fem.model import MeshModel, MeshState
from jhomog.fem.refinement import LOOSEST, Goal, refined, room
from jhomog.geometry.box import SLACK, Box
from jhomog.numerics.grid import NodalField, over_time
from jhomog.problem.formula import Formula
from jhomog.problem.knowledge import parse_measured
from jhomog.problem.medium import Medium
from jhomog.problem.named_sensors import NamedSensors
from jhomog.problem.parameters import FirstGuess, ParameterLayout
from jhomog.problem.problem import Problem, restated, with_parameters, with_setups
from jhomog.problem.setup import ExperimentSetup
from jhomog.problem.suitability import require_mesh
from jhomog.problem.unknowns import Unknown
from jhomog.problem.zones import Zones
from jhomog.results.restart import Restart
from jhomog.results.result import Result

_BAND = Fineness((256, 32, 7), (0, 40, 4), (20, 7), 2)
"""The mesh for a band. It is coarse, because a band needs few digits but takes a solve for each mode of A's error."""
_BAND_SHARE = 0.2
"""The share of the usual limit on a mesh's size to which the mesh for a band may be refined."""


def fit_of(coefficient: Any) -> Result | None:
    """Return the fit if the coefficient is a fit or its method `fit.coefficient`, and otherwise None."""
    owner = getattr(coefficient, "__self__", coefficient)
    return owner if isinstance(owner, Result) else None


def medium_of(coefficient: Any, domain: Box) -> Medium:
    """Return A as a `Medium`, from a fit, from one of its restarts, or from anything that `Medium.of` takes."""
    restart = fit.chosen if (fit := fit_of(coefficient)) else getattr(coefficient, "__self__", coefficient)
    return _learned_medium(restart, domain) if isinstance(restart, Restart) else Medium.of(coefficient, domain)


def _learned_medium(restart: Restart, domain: Box) -> Medium:
    """Return the learned A*. The domain may exceed the fit's only along coordinates with which A* does not vary."""
    own, structure = restart.domain, restart.structure
    if own.dimension != domain.dimension:
        raise InputError(
            f"the fit is {own.dimension}D and the problem is {domain.dimension}D. They must match"
            + ("." if structure.varying else ", but a constant A can be given as a number.")
        )
    if own.names != domain.names and structure.varying:
        raise InputError(
            f"the fit is in {', '.join(own.names)} and the problem in {', '.join(domain.names)}. "
            "Use the same coordinates in both."
        )
    if structure.varying and not own.open_faces:
        corners = np.array(domain.reach.bounds).T
        if len(structure.varying) < own.dimension or own.is_box:
            outside = np.abs(own.to_unit(corners))[:, structure.varying] > 1 + 2 * SLACK
        else:
            outside = own.outside(np.vstack([domain.midpoints(30), *(domain.face_points(f, 5) for f in domain.faces)]))
        if outside.any():
            raise InputError(f"the problem's domain ({domain}) reaches beyond the fit's ({own}), where A is not known.")
    return Medium.of_field(structure, restart.components)


def zone_medium(problem: Problem) -> Medium:
    """Return the A that the problem itself states by giving every zone a value."""
    zones = problem.zones
    if zones is None or not zones.known.all():
        lacking = f"the zone {zones.names[np.argmin(zones.known)]!r} has no value" if zones else "it has no zones"
        raise InputError(f"the problem does not say what A is: {lacking}. Give a coefficient.")
    return Medium.of_field(problem.structure, NodalField(zones, zones.values))


def with_times(problem: Problem, experiment: int, times: Any) -> Problem:
    """Return the problem with these times in one experiment, whose readings are dropped. None changes nothing."""
    if times is not None:
        if not problem.storage:
            raise InputError("times were given, but the problem has no storage. State one under [coefficient].")
        experiments = list(problem.experiments)
        nothing: dict[str, Any] = dict.fromkeys(("points", "readings", "noise", "window"))
        experiments[experiment] = replace(experiments[experiment], **nothing, times=times)
        problem = restated(problem, experiments, domain=problem.domain)
    if (own := problem.setups[experiment].times) is not None and not own.any():
        raise InputError("it changes in time, so say when u is wanted: give times after the start.")
    return problem


def with_factor_of(fit: Result | None, problem: Problem) -> Problem:
    """Give the fit's factor m(u) to a problem that states none, because the fit's A means nothing without it."""
    if not (fit and (text := fit.facts["coefficient"].get("factor"))) or problem.setups[0].factor:
        return problem
    values = {name: value for name, (value, _) in fit.uncertainty.unknowns.items() if name.isidentifier()}
    used = {name: {"guess": value, "spread": 1} for name, value in Formula.parse(text, ["u"], values).parameters}
    parameters = used | dict(problem.statement["parameters"] or {})
    return restated(problem, domain=problem.domain, factor=text, parameters=parameters)


def forward_problem(fit: Result | None, problem: Problem, experiment: int) -> Problem:
    """Return a problem with one experiment, no readings, and the fit's estimate or else the guess for each unknown."""
    single = _single(problem, experiment)
    require_mesh(single, "Only a fit by the networks takes it, and `fit.solution` then gives u0.")
    values = {each.key: each.guess for each in _unknowns(fit, single)}
    single = with_parameters(single, values)
    (setup,) = single.setups
    return with_setups(single, [setup.with_values(estimated_values(fit, setup, experiment))])


def _single(problem: Problem, experiment: int) -> Problem:
    single = with_setups(problem, [replace(problem.setups[experiment].without_readings, units=None)])
    own = [each for each in problem.unknowns if each.experiment in (None, experiment)]
    single.unknowns = tuple(each for each in own if each.kind != "storage" or single.is_transient)
    return single


def _unknowns(fit: Result | None, problem: Problem) -> list[Unknown]:
    """Return the problem's unknowns, with the fit's estimates as their guesses where it has any."""
    estimated, found = fit.uncertainty.unknowns if fit else {}, []
    for each in problem.unknowns:
        if each.kind and each.key not in estimated:
            raise InputError(
                f'{each.name} is "unknown". A forward solve needs a number there, or a fit that estimated it in the '
                "same experiment."
            )
        value = estimated[each.key][0] if each.key in estimated else each.guess
        found.append(replace(each, guess=value, unit=abs(value) or 1.0))
    return found


def estimated_values(fit: Result | None, setup: ExperimentSetup, experiment: int) -> dict[str, float]:
    """Return the fit's estimates of the boundary values that the experiment calls unknown."""
    described = fit.facts["experiments"] if fit else []
    known = described[experiment]["estimates"] if experiment < len(described) else {}
    for name in setup.unknown_values:
        if name not in known:
            raise InputError(
                f'the boundary value of {name} is "unknown". A forward solve needs a number there, or a fit that '
                "estimated it in the same experiment."
            )
    return {name: known[name]["value"] for name in setup.unknown_values}


def _linear_model(fit: Result, problem: Problem, experiment: int) -> tuple[ParameterLayout, np.ndarray, np.ndarray]:
    """Express the fit in the parameters of one new experiment, with A on the fit's own nodes.

    Return the layout of the parameters, their values, and a root R of their covariance, which is R @ R.T.
    """
    uncertainty, single = fit.uncertainty, _single(problem, experiment)
    (setup,), unknowns = single.setups, _unknowns(fit, single)
    single.structure, single.measured = fit.chosen.structure, parse_measured(None, problem.domain)
    single.zones = uncertainty.grid if isinstance(uncertainty.grid, Zones) else None
    layout = ParameterLayout(single, uncertainty.grid, FirstGuess(0.0, unknowns=tuple(unknowns)))
    parameters, root = np.zeros(layout.size), np.zeros((layout.size, uncertainty.root.shape[-1]))
    parameters[: layout.field_size] = fit.chosen.components(layout.grid.points).T.ravel()
    root[: layout.field_size] = uncertainty.root.swapaxes(0, 1).reshape(layout.field_size, -1)
    for row, (name, value) in enumerate(estimated_values(fit, setup, experiment).items(), start=layout.field_size):
        parameters[row] = value - setup.level
        root[row] = uncertainty.solutions[experiment].values[
            list(fit.facts["experiments"][experiment]["estimates"]).index(name)
        ]
    for row, each in zip(layout.constants.tolist(), unknowns, strict=True):
        if each.key in uncertainty.unknowns:
            root[row] = uncertainty.unknowns[each.key][1] / each.unit
    return layout, parameters, root


def _solved(layout: ParameterLayout, parameters: np.ndarray, fineness: Fineness) -> MeshState:
    (setup,), k = layout.problem.setups, layout.problem.domain.dimension - 1
    plain = Mesh(setup.domain.axes(fineness.bricks[k] + 1), fineness.degree)
    plain = refined_at_wells(setup, plain, _BAND.with_wells[k])
    mesh = shaped_mesh(layout.problem, plain, fineness.simplices[k - 1], well_clearance(setup))
    return MeshModel(layout, mesh).solve(parameters)


def _shared_cells(problem: Problem) -> Elements:
    """Return one mesh for all the experiments, in whose cells the grains are modelled as white noise."""
    k, clearances = problem.domain.dimension - 1, np.concatenate(list(map(well_clearance, problem.setups)))
    plain = Mesh(problem.domain.axes(grains.CELLS.bricks[k] + 1), grains.CELLS.degree)
    return shaped_mesh(problem, plain, grains.CELLS.simplices[k - 1], clearances)


def _resolved(state: MeshState) -> MeshState:
    """Return the state on a mesh that is refined until u is good enough for a band, as far as that stays cheap."""
    model, (setup,) = state.model, state.model.layout.problem.setups
    if _BAND_SHARE * room(model.mesh, setup) < 1:
        return state
    goals = [Goal(setup, LOOSEST)]
    (found,) = refined(model.mesh, lambda mesh: state.on(mesh, once=True).solved, goals, state.solved, _BAND_SHARE)
    mesh = found.coarse.expansion.mesh
    return state if mesh is model.mesh else state.on(mesh)


class PredictedSpread:
    """The standard deviations of a prediction, from the forward problem linearized around the learned A*."""

    def __init__(self, fit: Result, problem: Problem, experiment: int) -> None:
        self._arguments, self._grains = (fit, problem, experiment), grain_sizes(fit)

    @functools.cached_property
    def _linear(self) -> tuple[MeshState, np.ndarray]:
        layout, parameters, root = _linear_model(*self._arguments)
        costly = layout.problem.is_transient and layout.problem.domain.dimension > 1
        return _resolved(_solved(layout, parameters, grains.CELLS if costly else _BAND)), root

    @functools.cached_property
    def solution(self) -> NodalField:
        """The standard deviation of u0."""
        state, root = self._linear
        change, mesh = state.response(0, root), state.model.mesh
        (setup,) = state.model.layout.problem.setups
        change = change - mesh.mean(change) if setup.has_free_level else change
        return NodalField(over_time(mesh.grid, setup.band_times), np.linalg.norm(change, axis=1))

    @functools.cached_property
    def flows(self) -> dict[str, np.ndarray]:
        """The change of each flow along each mode of the fit's posterior.

        The norm of such a row is the flow's standard deviation. The rows are kept so that faces can be added up first.
        """
        state, root = self._linear
        return state.flow_response(0, root)

    def at_sensors(self, sensors: np.ndarray | NamedSensors) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Return how steady readings by these sensors, or of u at these points, respond to each uncertainty.

        The first three arrays have a row for each sensor. Their columns are the modes of the fit's posterior, unit
        shifts of the boundary layer, and the modes of the grains, whose cells are the same in every experiment. The
        fourth array is the variance that the corrector gives each reading.
        """
        (state, root), problem = self._linear, self._arguments[1]
        layout, rows = state.model.layout, state.slopes_of(0, sensors)
        of_grains, ripple = np.zeros((len(rows), 0)), np.zeros(len(rows))
        if any(self._grains):
            cells = MeshModel(layout, _shared_cells(problem)).solve(state.parameters)
            of_grains, ripple = grains.at_sensors(cells, *self._grains, sensors)
        return rows @ root, rows[:, layout.in_layer], of_grains, ripple

    @functools.cached_property
    def specimen(self) -> NodalField:
        """The standard deviation of u about u0, over specimens with grains like those of the fitted one."""
        layout, parameters, _ = _linear_model(*self._arguments)
        state = _solved(layout, parameters, grains.CELLS)
        grid = over_time(state.model.mesh.grid, layout.problem.setups[0].band_times)
        return NodalField(grid, np.sqrt(grains.specimen_variance(state, *self._grains)))


def grain_sizes(fit: Result) -> tuple[float, float]:
    """Return the grains' strength tau and the corrector's length. Both are 0 for a fit that was stored in format 1."""
    grains = fit.facts.get("grains", {})
    return grains.get("tau", 0.0), grains.get("corrector_length", 0.0)
