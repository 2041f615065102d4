"""A medium, and the experiments made in it."""

import copy
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from jhomog.errors import InputError, located, whole_number
from jhomog.geometry.box import Box, describe
from jhomog.problem.coefficient import CoefficientForm
from jhomog.problem.experiment import Experiment, ExperimentSetup
from jhomog.problem.functions import finite_number

_LEAST_FOR_VARYING = 3
"""Sensors for an A that varies: for its level, a slope and a bend."""


class Problem:
    """The equation -div(A grad u) = f on a box, with one or more experiments that share A.

    Args:
        domain: `(0, 1)`, `[(0, 1), (0, 2)]` or `{"x": (0, 1), "y": (0, 2)}`, in up to three dimensions.
        experiments: An Experiment, or several.
        kind: "scalar", "diagonal" or "full" (symmetric positive definite).
        varies_with: The coordinates that A depends on. The default is all of them; `[]` is a constant.
        smallest_feature: A length. Finer variation is grain, and no part of A*. By default the readings decide, and at
            0 there are no grains, so that the medium itself is mapped.
        unit: The unit of length, for reports. Nothing is converted.
        notes: Remarks to carry into the summary and the report.
    """

    def __init__(
        self,
        domain: Any,
        experiments: Experiment | Sequence[Experiment],
        *,
        kind: str = "scalar",
        varies_with: Sequence[str] | None = None,
        smallest_feature: float | None = None,
        unit: str = "",
        notes: Sequence[str] = (),
    ) -> None:
        self.domain = Box.of(domain)
        self.structure = CoefficientForm.of(kind, varies_with, self.domain.dimension)
        self.experiments = tuple(experiments) if isinstance(experiments, Sequence) else (experiments,)
        self.smallest_feature = (
            None if smallest_feature is None else finite_number("smallest_feature", smallest_feature)
        )
        if (self.smallest_feature or 0) < 0:
            raise InputError(f"smallest_feature is a length, and must be 0 or more, not {smallest_feature}.")
        self.unit = unit
        self.notes = tuple(notes)
        if not self.experiments or not all(isinstance(each, Experiment) for each in self.experiments):
            raise InputError("a problem needs an Experiment, or a list of them.")
        setups = []
        for index, experiment in enumerate(self.experiments):
            with located(f"experiment {index}"):
                setups.append(ExperimentSetup.of(experiment, self.domain))
        self.setups = tuple(setups)

    def __repr__(self) -> str:
        counts = [len(setup.readings) for setup in self.setups]
        return f"Problem({self.domain}; {self.structure.kind} coefficient; readings {counts})"


def experiment_index(index: int, count: int) -> int:
    if whole_number("experiment", index, least=0) >= count:
        raise InputError(f"there is no experiment {index}. They count from 0, and the last is {count - 1}.")
    return int(index)


def require_readings(problem: Problem) -> None:
    """Refuse a problem that has more unknowns than sensors."""
    structure, spare = problem.structure, 0
    needed = max(structure.size, _LEAST_FOR_VARYING if structure.varying else 0)
    for index, setup in enumerate(problem.setups):
        unknowns = len(setup.unknown_values) + (setup.offset is None or setup.floating)
        with located(f"experiment {index}"):
            if len(setup.stations) <= unknowns:
                raise _too_few([setup], unknowns + (needed if len(problem.setups) == 1 else 1), structure)
            _refuse_readings_in_wells(setup)
        spare += len(setup.stations) - unknowns
    if spare < needed:
        raise _too_few(problem.setups, sum(len(setup.stations) for setup in problem.setups) - spare + needed, structure)


def _too_few(setups: Sequence[ExperimentSetup], least: int, structure: CoefficientForm) -> InputError:
    readings, places = sum(len(each.readings) for each in setups), sum(len(each.stations) for each in setups)
    where = f", at {places} place(s)," if places < readings else ""
    constant = ", or make A a constant with varies_with = []" if structure.varying else ""
    return InputError(
        f"too few readings ({readings}){where} for the unknowns. Give at least {least} sensors{constant}."
    )


def _refuse_readings_in_wells(setup: ExperimentSetup) -> None:
    if setup.domain.dimension == 1:
        return
    for well in setup.well_points:
        if np.any(np.abs((setup.points - well) / setup.domain.widths).max(axis=1) < 1e-9):
            raise InputError(
                f"a reading lies in the well at {describe(well)}, where u is infinite. "
                "Leave it out, or move it to the well's radius."
            )


def with_setups(problem: Problem, setups: Iterable[ExperimentSetup]) -> Problem:
    """A copy of the problem with these in place of its checked experiments."""
    result = copy.copy(problem)
    result.setups = tuple(setups)
    return result


def observed_box(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """The corners of the region with sensors and wells. An axis that they nearly fill counts whole."""
    domain = problem.domain
    points = np.concatenate([part for setup in problem.setups for part in (setup.points, setup.well_points)])
    lower, upper = points.min(axis=0), points.max(axis=0)
    margin = np.maximum(0.1 * ((upper - lower) / domain.widths).max(), 1e-4) * domain.widths
    lower, upper = np.maximum(lower - margin, domain.lower), np.minimum(upper + margin, domain.upper)
    whole = upper - lower > 0.5 * domain.widths
    return np.where(whole, domain.lower, lower), np.where(whole, domain.upper, upper)
