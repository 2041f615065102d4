"""The mesh engine in the fitting loop: Gauss-Newton on the nodal coefficient, through the finite-element solver."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from jhomog import defaults
from jhomog.fem.grains import GrainProbe
from jhomog.fem.meshing import suits_a_fit
from jhomog.fem.model import MeshModel, MeshState
from jhomog.fem.refinement import can_check
from jhomog.fitting.mesh_check import MeshCheck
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
    """The solved `state`, its Jacobian `blocks`, the latest `choice`, and the objective after each step so far.

    `mesh_errors` is what may remain of the mesh's error, once the readings have been corrected for it.
    """

    state: MeshState
    blocks: list[np.ndarray]
    probe: GrainProbe
    prior: Prior
    report: Reporter
    choice: Choice | None = None
    history: tuple[float, ...] = ()
    finished: bool = False
    mesh_errors: np.ndarray | None = None

    def linearize(self, tau: float) -> Linearization:
        at, layout = self.state.parameters, self.prior.layout
        grains = self.probe.at_groups(at, tau)
        return Linearization(layout, at, self.blocks, layout.group_readings(), *grains, self.mesh_errors)

    def weighed(self) -> "MeshRun":
        self.report("mesh fit", 0.0)
        memory = self.choice.memory if self.choice else Memory.first(self.prior.layout)
        choice = next_choice(self, memory)
        return replace(self, choice=choice, finished=bool(choice.confirms(memory)))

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

    def is_moved_by(self, check: MeshCheck) -> bool:
        """Whether this check's correction could move a parameter by more than `SAME_ESTIMATE` standard deviations."""
        assert self.choice is not None
        before = 0.0 if self.mesh_errors is None else self.mesh_errors
        both = np.column_stack(
            [self._in_variations(check.gaps(self.state)), self._in_variations(check.remaining) - before]
        )
        return bool(np.sum(both * self.choice.errors.gaussian.solve(both)) > defaults.SAME_ESTIMATE**2)

    def corrected(self, check: MeshCheck) -> "MeshRun":
        """Correct the run's predictions by the fine mesh, and move it to the refined mesh if that is cheap."""
        state, model, mesh = self.state, self.state.model, check.coarse.model.mesh
        is_cheap = mesh is model.mesh or suits_a_fit(mesh, model.problem)
        if is_cheap and mesh is not model.mesh:
            state = state.on(mesh)
        state = replace(state, model=state.model.corrected(check.defects(state, with_slopes=not is_cheap)))
        return replace(self, state=state, blocks=state.linearize(), mesh_errors=self._in_variations(check.remaining))

    def _in_variations(self, values: list[np.ndarray]) -> np.ndarray:
        return np.concatenate(
            [each / own.variation for each, own in zip(values, self.prior.layout.nuisances, strict=True)]
        )


def converged(
    model: MeshModel, probe: GrainProbe, prior: Prior, first: np.ndarray, progress: Reporter
) -> tuple[MeshRun, MeshCheck | None]:
    """Run the fitting loop from the parameters `first`, and again whenever a finer mesh changes the readings.

    The Jacobians stay those of the fit's own mesh, and only the readings come from the fine one (defect correction).
    """
    state, check = model.solve(first), None
    run = _looped(MeshRun(state, state.linearize(), probe, prior, progress))
    for _ in range(defaults.MOST_CHECKS if can_check(model.mesh, model.problem.setups[0]) else 0):
        assert run.choice is not None
        progress("mesh fit", 0.5)
        noise = np.hypot(np.maximum(run.choice.noise, defaults.NOISE_FLOOR), run.choice.drift)
        start, check = check and check.coarse.model.mesh, None  # Two checks would not fit in memory together.
        check = MeshCheck.of(run.state, noise, start)
        if not run.is_moved_by(check):
            return run, check
        corrected = run.corrected(check)
        if (run := _looped(corrected)).history == corrected.history:  # The evidence saw no need for a further step.
            return run, check
    return replace(run, finished=run.finished and check is None), check


def _looped(run: MeshRun) -> MeshRun:
    steps = [lambda runs: [each.weighed() for each in runs], lambda runs: [each.improved() for each in runs]]
    return repeat(steps, [run], defaults.MOST_ROUNDS)[0]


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
