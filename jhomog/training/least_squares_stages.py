"""The stages of the recipe `fast`: Gauss-Newton on the devices, and the evidence on the host."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg

from jhomog.inference import defaults
from jhomog.numerics.arrays import tamed
from jhomog.pinn.optimizers import Plan
from jhomog.pinn.optimizers.gauss_newton import GaussNewton, Objective
from jhomog.pinn.state import Status
from jhomog.training.run import Run
from jhomog.training.setup import TrainingSetup
from jhomog.training.stages import DeviceStage, Stage


@dataclass(frozen=True)
class _LeastSquaresStage(DeviceStage):
    steps: int
    least_squares = suits_separable = True

    def compiling(self, setup: TrainingSetup) -> dict[str, bool]:
        return {"quick_compile": setup.training.scaled.domain.dimension == 1, "stored": setup.training.model.is_own}

    def _plan(self, setup: TrainingSetup, targets: Any, shift: np.ndarray, keep: np.ndarray, **weights: Any) -> Plan:
        """The prior pulls the parameters over the layout to `shift`, plus `keep` times where they are."""
        training, shared = setup.training, setup.layout.shared
        objective = Objective(
            training.quadrature(targets),
            component_shift=shift[shared],
            component_keep=keep[shared],
            nuisance_shift=training.scaled.padded(shift),
            nuisance_keep=training.scaled.padded(keep),
            steps=np.int32(self.steps),
            tolerance=defaults.LEAST_NETWORK_GAIN,
            **weights,
        )
        return Plan(GaussNewton(training.model), objective)


def _targets(setup: TrainingSetup, readings: Any, run: Run | None) -> list[Any]:
    """The stations' readings, less what the error model explains. The rest is independent, as Gauss-Newton needs."""
    targets = setup.training.station_targets(readings)
    if not (run and run.evidence):
        return list(map(tamed, targets))
    explained = run.evidence.choice.explained
    return [each - explained[part] for each, part in zip(targets, run.evidence.choice.model.parts, strict=True)]


@dataclass(frozen=True)
class GaussNewtonStage(_LeastSquaresStage):
    tightness: float
    label = "Gauss-Newton"

    def plan(self, setup: TrainingSetup, readings: Any, run: Run | None) -> Plan:
        layout = setup.layout
        if run and run.evidence:
            root, noise = run.evidence.choice.root, run.evidence.choice.scatter
        else:
            root, noise = setup.prior.first_root, np.maximum(layout.known_noise, defaults.FIRST_NOISE)
        field, unit = root[layout.shared], np.eye(len(layout.shared))
        pull = 1 / np.maximum(np.linalg.norm(root, axis=1), 1e-3 * noise.min())
        centre = layout.centre.copy()  # The networks give A in units of the first guess.
        centre[: layout.field_size] -= layout.start[: layout.field_size]
        whitening = linalg.solve_triangular(
            np.linalg.cholesky(field @ field.T + defaults.JITTER**2 * unit), unit, lower=True
        )
        if len(measured := layout.measured_rows):  # The prior, given the measured values of A.
            basis, whitening = np.linalg.qr(np.vstack([measured[:, layout.shared], whitening]))
            centre[layout.shared] += linalg.solve_triangular(whitening, measured[:, -1] @ basis[: len(measured)])
        return self._plan(
            setup,
            _targets(setup, readings, run),
            centre,
            np.zeros(layout.size),
            misfit_weight=1 / noise,
            equation_weight=self.tightness * np.sqrt(layout.station_counts) / noise,
            nuisance_weight=setup.training.scaled.padded(pull, fill=1.0),
            whitening=whitening,
        )


@dataclass(frozen=True)
class ChoosePrior(Stage):
    boundary_layer: bool
    label = "choose_prior"
    suits_separable = True

    def advance(self, runs: list[Run]) -> list[Run]:
        return [self._choose(run) for run in runs]

    def _choose(self, before: Run) -> Run:
        if before.diverged:
            return replace(before, finished=True)
        run = before.weighed(self.boundary_layer, cautious=True)
        assert run.evidence is not None
        finished = bool(run.evidence.choice.confirms(run.evidence.inputs.memory))
        status = run.state.status
        if finished:
            status = np.where(
                _near_best(run, run.evidence.choice.posterior.covariance), np.int32(Status.CONVERGED), status
            )
        state = run.state.replace(status=status, inferred=np.ones_like(run.state.inferred))
        return replace(run, state=state, finished=finished)


def _near_best(run: Run, covariance: np.ndarray) -> np.ndarray:
    """Which restarts have an A that differs from the best one's by less than its uncertainty."""
    size = run.setup.layout.field_size
    fields = np.stack([run.setup.parameters(run.restart(index))[:size] for index in range(len(run.scores))])
    gaps = np.sum((fields - fields[run.best]) ** 2, axis=1)
    return np.isfinite(run.scores) & (gaps <= np.trace(covariance[:size, :size]))


@dataclass(frozen=True)
class Settle(_LeastSquaresStage):
    boundary_layer: bool
    label = "settle"

    @property
    def host(self) -> bool:
        return True

    def plan(self, setup: TrainingSetup, readings: Any, run: Run | None) -> Plan:
        assert run is not None and run.evidence is not None
        layout, noise = setup.layout, run.evidence.choice.scatter
        change = run.evidence.choice.mean - run.evidence.choice.model.at
        # The objective counts errors, in u and in log A, of a tenth of what the noise leaves in the readings' mean.
        weight = 1 / max(defaults.NOISE_FLOOR, 0.1 * float(np.min(noise / np.sqrt(layout.station_counts))))
        # With fluxes alone only the readings fix the level of u, so they keep a slight pull.
        floating = np.array([each.floating for each in setup.problem.setups])
        return self._plan(
            setup,
            _targets(setup, readings, run),
            change * ~layout.in_layer,
            1.0 * ~layout.in_layer,
            misfit_weight=floating * 0.01 * weight / np.sqrt(layout.station_counts),
            equation_weight=np.full(len(noise), weight),
            nuisance_weight=np.full(run.state.params["nuisance"].shape[1:], weight),
            whitening=np.diag(weight / np.where(layout.shared < layout.field_size, layout.field_size**0.5, 1)),
        )

    def advance(self, runs: list[Run]) -> list[Run]:
        """Only the parameters move. The restarts keep their ranking, status and history."""
        results = list(runs)
        weighed = {index: run.weighed(self.boundary_layer) for index, run in enumerate(runs) if not run.diverged}
        for (index, run), end in zip(weighed.items(), super().advance(list(weighed.values())), strict=True):
            kept = {"objective": run.scores.astype(run.dtype), "inferred": np.ones_like(run.state.inferred)}
            results[index] = replace(run, state=run.state.replace(params=end.state.params, **kept))
        return results
