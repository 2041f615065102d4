"""The mesh engine in the fitting loop: Gauss-Newton on the nodal coefficient, through the finite-element solver."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from jhomog.fem.grains import GrainProbe
from jhomog.fem.model import MeshModel, MeshState
from jhomog.inference import defaults
from jhomog.inference.bounds import into_bounds
from jhomog.inference.choice import Choice, Memory
from jhomog.inference.error_model import ErrorModel
from jhomog.inference.gaussian import most_probable, precision_factor
from jhomog.inference.linearization import Linearization
from jhomog.inference.loop import next_choice, repeat
from jhomog.inference.prior import Prior
from jhomog.problem.parameters import ParameterLayout
from jhomog.runtime.progress import Reporter


@dataclass(frozen=True, eq=False)
class MeshRun:
    """The solved `state`, its Jacobian `blocks`, the latest `choice`, and the objective after each step so far."""

    state: MeshState
    blocks: list[np.ndarray]
    probe: GrainProbe
    prior: Prior
    report: Reporter
    choice: Choice | None = None
    history: tuple[float, ...] = ()
    finished: bool = False

    def linearize(self, tau: float) -> Linearization:
        at = self.state.parameters
        return Linearization(self.prior.layout, at, self.blocks, *self.probe.at_stations(at, tau))

    def weighed(self) -> "MeshRun":
        self.report("mesh fit", 0.0)
        choice = next_choice(self, self.choice.memory if self.choice else Memory.first(self.prior.layout))
        return replace(self, choice=choice, finished=choice.confirms(self.choice))

    def improved(self) -> "MeshRun":
        """Take Gauss-Newton steps with a line search, in the coordinates in which the prior is standard normal."""
        assert self.choice is not None
        run, layout, errors = self, self.prior.layout, self.choice.errors
        model, centre = self.state.model, layout.centre
        root = self.choice.root if layout.problem.structure.is_bounded else self.choice.seen_root
        logarithms = np.r_[: layout.field_size, layout.constants[[each.unit is None for each in layout.unknowns]]]

        def tried(white: np.ndarray) -> tuple[MeshState | None, float]:
            state = attempt(model, centre + root @ white)
            return state, (misfit(state, errors) if state else np.inf) + white @ white

        # The state may lie outside what this prior allows, so the search starts from its projection.
        white = most_probable(1e3 * root, 1e3 * (self.state.parameters - centre))
        for count in range(defaults.MESH_STEPS):
            jacobian, data = errors.rows(replace(self.choice.model, at=run.state.parameters, blocks=run.blocks))
            design = jacobian @ root
            if not count:
                white = white + _bounded(layout, root, white, design)
                objective = tried(white)[1]
            step = most_probable(design, data) - white
            step += _bounded(layout, root, white + step, design)
            if count and step @ (design.T @ (data - design @ white) - white) < defaults.LEAST_MESH_GAIN:
                break
            size = defaults.LONGEST_MESH_STEP / max(np.abs(root @ step)[logarithms].max(), defaults.LONGEST_MESH_STEP)
            for moved in white + np.outer(size / 2.5 ** np.arange(8), step):
                state, value = tried(moved)
                if state and value < objective + 1e-6:
                    break
            else:
                break
            white, objective = moved, value
            run = replace(run, state=state, blocks=state.linearize(), history=(*run.history, float(value)))
        return run


def converged(model: MeshModel, probe: GrainProbe, prior: Prior, first: np.ndarray, progress: Reporter) -> MeshRun:
    """Run the fitting loop from the parameters `first`."""
    state = model.solve(first)
    steps = [lambda runs: [run.weighed() for run in runs], lambda runs: [run.improved() for run in runs]]
    return repeat(steps, [MeshRun(state, state.linearize(), probe, prior, progress)], defaults.MOST_ROUNDS)[0]


def misfit(state: MeshState, errors: ErrorModel) -> float:
    """The sum of squares of the readings' and the measured values' residuals, in standard deviations."""
    layout = state.model.layout
    residual = np.concatenate([state.residuals(k) / each.variation for k, each in enumerate(layout.nuisances)])
    return float(residual @ errors.gaussian.solve(residual) + np.sum(layout.measured_misfits(state.parameters) ** 2))


def attempt(model: MeshModel, parameters: np.ndarray) -> MeshState | None:
    """The solved state, or None if the parameters are too extreme for the solver."""
    too_far = np.abs(parameters - model.layout.start)[: model.layout.field_size].max() > defaults.WIDEST
    return None if too_far else model.attempt(parameters)


def _bounded(layout: ParameterLayout, root: np.ndarray, white: np.ndarray, design: np.ndarray) -> np.ndarray:
    """The change of `white` that brings A within its bounds, at the least cost to the misfit and the prior."""
    if not layout.problem.structure.is_bounded:
        return np.zeros_like(white)
    inverse = linalg.solve_triangular(precision_factor(design), np.eye(len(white)))
    return inverse @ into_bounds(layout, layout.centre + root @ white, root @ inverse)
