"""How the readings would change under each thing that a problem leaves out: an anisotropy, a flow, a loss or a factor.

Each term adds a few columns to the Jacobian, which are the derivatives by its strength at zero. Each column is
multiplied by the prior standard deviation of that strength.
"""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jhomog.fem.grains import CELLS
from jhomog.fem.meshing import fitting_mesh
from jhomog.fem.model import MeshModel, MeshState
from jhomog.fem.sensitivity import at_groups
from jhomog.numerics.arrays import rms
from jhomog.problem.exchange import Exchange
from jhomog.problem.formula import Formula
from jhomog.problem.functions import constant
from jhomog.problem.grains import traceless
from jhomog.problem.nonlinear import Around, Factor
from jhomog.problem.parameters import ParameterLayout
from jhomog.problem.problem import observed_box
from jhomog.problem.setup import ExperimentSetup
from jhomog.problem.terms import Advection, Source

_STEP = 1e-4
"""The step of the differences, as a share of the prior's standard deviation."""
Change = Callable[[ExperimentSetup], ExperimentSetup]


class Candidate(NamedTuple):
    """A term that may be missing, with its effects `modes` (column, sensor group) on the readings, in variations.

    `in_a` is the change of log A by one mode of an anisotropy, and is zero for the other terms.
    """

    name: str
    modes: np.ndarray
    in_a: float = 0.0


def candidates(
    layout: ParameterLayout, parameters: np.ndarray, solutions: Sequence[Around], spreads: Mapping[str, float]
) -> Iterator[Candidate]:
    """Yield the terms that the problem could state and does not.

    `solutions` has the fitted u of each experiment, and `spreads` the standard deviation of each strength.
    """
    setups = layout.problem.setups
    model = MeshModel(layout, fitting_mesh(layout.problem, CELLS), layout.values(parameters), rough=True)
    variations = np.repeat([each.variation for each in setups], layout.group_counts)

    def solved(change: Change) -> MeshState | None:
        return model.changed(lambda k, setup: change(setup).linearized(solutions[k])).attempt(parameters)

    if not (state := solved(lambda setup: setup)):  # A failed solve here must not cost the user the fit.
        return
    yield from _anisotropies(state, variations, spreads["anisotropy"])
    for name, changes in _terms(state, before := state.readings(), spreads).items():
        is_possible = not any(changes[0](setup).unsolvable for setup in setups)
        if is_possible and (states := list(filter(None, map(solved, changes)))):
            modes = np.array([each.readings() - before for each in states]) / (_STEP * variations)
            yield Candidate(name, modes / max(rms(modes), 1.0))  # No term is expected to outweigh the readings.


def _anisotropies(state: MeshState, variations: np.ndarray, spread: float) -> Iterator[Candidate]:
    """Yield the constant, traceless changes of log A, for each `kind` of A that is freer than the stated one."""
    structure = state.model.layout.problem.structure
    if structure.dimension == 1 or structure.kind == "full":
        return
    kinds, root = spread * traceless(structure.dimension), structure.root(state.components)
    change = state.perturbation(root @ kinds[:, None] @ root.swapaxes(1, 2), sparse.csr_array(np.ones((len(root), 1))))
    modes = np.vstack(at_groups(state.solved, state.model.readouts, change)).T / variations
    is_diagonal = np.einsum("kaa->ka", kinds).any(axis=1)
    if structure.kind == "scalar":
        yield Candidate("diagonal", modes[is_diagonal], spread)
    yield Candidate("full", modes[~is_diagonal | (structure.kind == "scalar")], spread)


def _terms(state: MeshState, predicted: np.ndarray, spreads: Mapping[str, float]) -> dict[str, list[Change]]:
    """Return the small changes of an experiment that give each term's columns. All experiments share them."""
    layout, steps = state.model.layout, {name: _STEP * size for name, size in spreads.items()}
    problem, setups, found = layout.problem, layout.problem.setups, dict[str, list[Change]]()
    conductivity = layout.conductivity(state.parameters)
    size, level = float(np.ptp(observed_box(problem), axis=0).max()), setups[0].level
    reach = rms(predicted + np.repeat([each.level for each in setups], layout.group_counts) - level)

    def with_flow(flow: np.ndarray, setup: ExperimentSetup) -> ExperimentSetup:
        return replace(setup, terms=(*setup.terms, Advection(tuple(map(constant, flow)))), has_flow=True)

    def with_loss(setup: ExperimentSetup) -> ExperimentSetup:
        return replace(setup, terms=(*setup.terms, Exchange(constant(loss), constant(setup.level))), has_loss=True)

    def with_ambient(setup: ExperimentSetup) -> ExperimentSetup:
        return replace(setup, terms=(*setup.terms, Source(constant(loss * setup.variation))))

    if not any(each.has_flow or each.floating for each in setups):
        flows = steps["flow"] * conductivity / size * np.eye(problem.domain.dimension)
        found["flow"] = [functools.partial(with_flow, each) for each in flows]
    if not (problem.domain.open_faces or any(each.has_loss or each.floating for each in setups)):
        loss = steps["loss"] * conductivity / size**2
        found["loss"] = [with_loss, with_ambient]
    if reach and not setups[0].factor:
        factor = Factor(Formula.parse(f"1 + {steps['factor'] / reach!r} * (u - {level!r})", ["u"]))
        found["factor"] = [functools.partial(replace, factor=factor)]
    return found
