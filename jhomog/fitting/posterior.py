"""The posterior of A* and u0 as a pure function of trained states, for use under JAX's transformations."""

import functools
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import numpy as np

from jhomog.errors import InputError
from jhomog.fitting.grains import error_root
from jhomog.fitting.method import misses_mean
from jhomog.fitting.uncertainty import coefficient_error, solution_change
from jhomog.inference.bands import SolutionError, Uncertainty
from jhomog.inference.choice import Choice, Memory
from jhomog.inference.loop import next_choice
from jhomog.inference.weighing import differentiable, sharpened
from jhomog.numerics.arrays import Array, namespace, row_norms
from jhomog.numerics.grid import Grid, NodalField
from jhomog.pinn.sensitivity import Sensitivity, response_grid
from jhomog.pinn.state import Status, TrainingState
from jhomog.results.bands import FieldsWithBands
from jhomog.results.restart import Restart
from jhomog.runtime.devices import take
from jhomog.runtime.transforms import with_gradient
from jhomog.training.linearized import RestartEngine
from jhomog.training.run import best_of, scores_of
from jhomog.training.setup import TrainingSetup

_DEGREE = 5
"""The degree of the interpolation between the nodes. Its error is then smaller than that of the networks."""


class _Nodal(NamedTuple):
    """The mean of A's components and of each u0 at the nodes, and roots of their errors as in an Uncertainty."""

    components: Array
    solutions: list[Array]
    root: Array
    spread: Array
    solution_roots: list[Array]


class _Notes(NamedTuple):
    """The index of the best restart, what the evidence found around it, and whether it has converged."""

    best: Array
    found: Memory
    converged: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class FieldPosterior(FieldsWithBands):
    """The posterior of `A*` and u0, as `Trainer.posterior` returns it.

    It has the methods `coefficient`, `solution`, `coefficient_band`, `solution_band` and `sample`, which work as those
    of a Fit do. It is a pytree, so a function under `jax.jit` or `jax.vmap` may return it. Call the methods of a batch
    of posteriors under `jax.vmap`.

    It carries no warnings, because a trace cannot raise them. `Trainer.finish` gives the warnings for the same states.

    Attributes:
        converged: A boolean array that says whether training converged and the network for A reached the posterior
            mean. If it is False, the bands are wider, and rest on a linearization that may not hold.
    """

    _setup: TrainingSetup = field(metadata={"static": True})
    _nodal: _Nodal
    converged: Array

    @property
    def _grid(self) -> Grid:
        return response_grid(self._setup.problem.domain)

    @property
    def chosen(self) -> Restart:
        if np.ndim(self.converged):
            raise InputError(
                f"this is a batch of {np.shape(self.converged)} posteriors. Call its methods under jax.vmap."
            )
        problem, grid = self._setup.problem, replace(self._grid, degree=_DEGREE)
        components, *solutions = (NodalField(grid, each) for each in (self._nodal.components, *self._nodal.solutions))
        return Restart("", 0.0, np.zeros(0), problem.domain, problem.structure, components, tuple(solutions))

    @property
    def uncertainty(self) -> Uncertainty:  # type: ignore[override]
        nodal, identity = self._nodal, np.eye(self._nodal.root.shape[-1])
        errors = tuple(SolutionError(row_norms(root), root, identity, identity[:0]) for root in nodal.solution_roots)
        return Uncertainty(self._setup.layout.grid, nodal.root, nodal.spread, np.zeros(0), self._grid, errors)


def posterior_of(setup: TrainingSetup, batch: TrainingState) -> FieldPosterior:
    """The posterior around the best of a batch of restarts, which share their readings."""
    nodal, (_, _, converged) = _search(setup, batch)
    return FieldPosterior(setup, nodal, converged)


@functools.partial(jax.jit, static_argnums=0)
def traced_posterior_of(setup: TrainingSetup, batch: TrainingState) -> FieldPosterior:
    """Compute `posterior_of` under a trace, with a gradient by the restarts' parameters and by their readings."""

    def search(varied: dict[str, Array], fixed: TrainingState) -> tuple[_Nodal, _Notes]:
        return _search(setup, fixed.replace(**varied))

    def follow(varied: dict[str, Array], fixed: TrainingState, _: _Nodal, notes: _Notes) -> _Nodal:
        engine = RestartEngine(setup, take(fixed.replace(**varied), notes.best))
        choice = differentiable(engine.linearize(0.0), setup.prior, notes.found, layer=True)
        return _at_nodes(engine, choice, notes.converged)

    # Restarts on different readings are a mistake. A trace cannot raise an error for it, so it gives NaN.
    readings = jax.tree.map(lambda each: jax.numpy.where((each == each[:1]).all(), each, np.nan), batch.readings)
    varied, fixed = {"params": batch.params, "readings": readings}, batch.replace(params={}, readings=None)
    with jax.default_matmul_precision("highest"):
        nodal, (_, _, converged) = with_gradient(search, follow)(varied, fixed)
    return FieldPosterior(setup, nodal, converged)


def _search(setup: TrainingSetup, batch: TrainingState) -> tuple[_Nodal, _Notes]:
    best = best_of(scores_of(setup, batch))
    engine = RestartEngine(setup, state := take(batch, best))
    memory = Memory.first(setup.layout, setup.training.group_targets(state.readings))._replace(floor=0.0)
    choice = sharpened(next_choice(engine, memory))
    converged = (state.status == Status.CONVERGED.value) & ~misses_mean(choice.model.at, choice)
    return _at_nodes(engine, choice, converged), _Notes(best, choice.memory, converged)


def _at_nodes(engine: RestartEngine, choice: Choice, converged: Array) -> _Nodal:
    """Evaluate the mean fields and the roots of their errors at the nodes.

    If the networks were trained under the evidence, their remaining gap to the posterior mean is added to them, which
    makes the result far less sensitive to where training stopped. Other networks keep their own A. The bands widen by
    that gap, unless training has converged and the gap has been added.
    """
    setup, layout, sensitivity, state = engine.setup, engine.setup.layout, engine.sensitivity, engine.state
    assert isinstance(sensitivity, Sensitivity)
    at, points, xp = choice.model.at, sensitivity.grid.points, namespace(choice.model.at)
    change = xp.where(layout.in_layer, -at, state.inferred * (choice.mean - at))
    root = error_root(choice, at + converged * change)
    components = setup.components_at(state, points) + layout.grid.interpolate(layout.components(change), points)
    solutions, roots = [], []
    for k, each in enumerate(layout.problem.setups):
        offset = each.has_free_level * (at + change)[layout.slices[k]] @ layout.nuisances[k].is_offset
        moved = sensitivity.response(k, change[layout.columns(k), None])[:, 0]
        solutions.append(each.level + each.variation * offset + sensitivity.solution(k) + moved)
        roots.append(solution_change(layout, sensitivity.response, k, root))
    return _Nodal(components, solutions, *coefficient_error(layout, at, root), roots)
