"""The stages that recipes are made of. Each prepares its arrays on the host and trains under jit on the devices."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy import linalg

from jhomog.errors import InputError, whole_number
from jhomog.inference.evidence import NOISE_FLOOR
from jhomog.pinn import gauss_newton as least_squares
from jhomog.pinn.devices import Job, spread
from jhomog.pinn.run import Inference, Run, Stage
from jhomog.pinn.status import Status
from jhomog.problem.functions import finite_number

_JITTER = 1e-3
"""How far log A may stray from what the prior allows. A network is never exactly a draw of the process."""


def _report(runs: list[Run], label: str, share: float = 0.0) -> None:
    runs[0].progress(label, share)


def _ranked(terms: np.ndarray, balance: np.ndarray) -> np.ndarray:
    """Each restart has NTK weights of its own, so the ranking uses their median."""
    alive = np.isfinite(terms).all(axis=1) & np.isfinite(balance).all(axis=1)
    return terms @ (np.median(balance[alive], axis=0) if alive.any() else np.ones(2))


def adam(epochs: int, batch_size: int = 64, rate: float = 1e-3, refresh: int = 300) -> Stage:
    """Mini-batch Adam on the two-term loss. NTK weights are renewed about every `refresh` steps."""
    for name, value in (("epochs", epochs), ("batch_size", batch_size), ("refresh", refresh)):
        whole_number(name, value)
    if finite_number("rate", rate) <= 0:
        raise InputError(f"the learning rate must be positive, not {rate}.")

    def stage(runs: list[Run]) -> list[Run]:
        from jhomog.pinn import adam as kernel  # Only recipes that use optax pay for importing it.

        dtype = runs[0].task.dtype
        states = spread(kernel.init, [(None, (), (r.weights, r.keys, r.rate_left)) for r in runs], dtype, brief=True)
        plans = []
        for run in runs:
            block = max(1, refresh // kernel.batches_per_epoch(run.task.samples, batch_size))
            plans.append(np.diff(np.append(np.arange(0, epochs, block), epochs)))
        histories: list[list[np.ndarray]] = [[] for _ in runs]
        longest = max(map(len, plans))
        for start in range(0, longest, kernel.MAX_BLOCKS):
            _report(runs, "Adam", start / longest)
            parts = [plan[start : start + kernel.MAX_BLOCKS] for plan in plans]
            jobs: list[Job] = []
            for run, part, state in zip(runs, parts, states, strict=True):
                blocks = np.pad(part, (0, kernel.MAX_BLOCKS - len(part))).astype(np.int32)
                jobs.append(
                    ((run.task.model, batch_size), kernel.Schedule(run.task.samples, float(rate), blocks), state)
                )
            states = spread(kernel.run, jobs, dtype)
            for history, part, state in zip(histories, parts, states, strict=True):
                history.append(state.history[:, : len(part)])
        return [
            run.after_training(
                state.weights,
                _ranked(state.terms, state.balance),
                np.full(len(run.scores), Status.STEP_LIMIT),
                list(np.hstack(history)),
                keys=state.key,
                balance=state.balance,
                rate_left=state.plateau.scale,
            )
            for run, state, history in zip(runs, states, histories, strict=True)
        ]

    return stage


def lbfgs(steps: int = 1000) -> Stage:
    """Full-batch L-BFGS on the two-term loss, with the weights that the last Adam stage left."""
    whole_number("steps", steps)

    def stage(runs: list[Run]) -> list[Run]:
        from jhomog.pinn import lbfgs as kernel

        _report(runs, "L-BFGS")
        jobs = [((run.task.model, steps), run.task.samples, (run.weights, run.balance)) for run in runs]
        return [
            run.after_training(end.weights, _ranked(end.terms, run.balance), end.status, _used(end.history, end.steps))
            for run, end in zip(runs, spread(kernel.minimize, jobs, runs[0].task.dtype), strict=True)
        ]

    return stage


def _used(history: np.ndarray, steps: np.ndarray) -> list[np.ndarray]:
    return [row[:count] for row, count in zip(history, steps, strict=True)]


def _least_squares_job(run: Run, targets: np.ndarray, steps: int, tolerance: float, *weights: np.ndarray) -> Job:
    """`targets` (restart, parameter) is where the prior pulls. `weights` are those of Objective."""
    scaled = run.task.scaled
    size = scaled.space.field_size
    start = least_squares.Start(
        run.weights,
        targets[:, :size] - scaled.space.centre[:size],
        np.stack([scaled.padded(row) for row in targets]),
        10 * np.clip(run.damping, 1e-9, 1e-3),
    )
    misfit, equation, nuisance, whitening = weights
    objective = least_squares.Objective(
        run.task.quadrature, misfit, equation, nuisance, whitening, np.int32(steps), tolerance
    )
    return run.task.model, objective, start


def _minimize(runs: list[Run], job: Callable[[Run], Job]) -> list[least_squares.State]:
    task = runs[0].task
    return spread(
        least_squares.minimize, list(map(job, runs)), task.dtype, brief=task.scaled.domain.dimension == 1, stored=True
    )


def _step_count(steps: int) -> int:
    if whole_number("steps", steps) > least_squares.MAX_STEPS:
        raise InputError(f"one stage takes at most {least_squares.MAX_STEPS} Gauss-Newton steps. Use several stages.")
    return steps


def gauss_newton(steps: int = 20, tightness: float = 5.0) -> Stage:
    """Levenberg-Marquardt on the misfit, the residual and the prior, under the latest noise level and prior.

    The residual is weighed so that an error in u costs `tightness` squared times as much there as in the misfit. As
    the noise estimate falls from stage to stage, the equation tightens with it.
    """
    _step_count(steps)

    def job(run: Run) -> Job:
        scaled = run.task.scaled
        space, root = scaled.space, run.task.prior.root(run.setting)
        field, unit = root[: space.field_size], np.eye(space.field_size)
        whitening = linalg.solve_triangular(np.linalg.cholesky(field @ field.T + _JITTER**2 * unit), unit, lower=True)
        pull = scaled.padded(1 / np.maximum(np.linalg.norm(root, axis=1), 1e-3 * run.noise.min()), fill=1.0)
        targets = np.tile(space.centre, (len(run.scores), 1))
        equation = tightness * np.sqrt(space.counts) / run.noise
        return _least_squares_job(run, targets, steps, 0.3, 1 / run.noise, equation, pull, whitening)

    def stage(runs: list[Run]) -> list[Run]:
        _report(runs, "Gauss-Newton")
        trained = []
        for run, end in zip(runs, _minimize(runs, job), strict=True):
            histories = _used(end.history, end.step)
            scores = np.array([history[-1] for history in histories])
            trained.append(run.after_training(end.weights, scores, end.status, histories, damping=end.damping))
        return trained

    return stage


def _near_best(run: Run, inference: Inference) -> np.ndarray:
    """Which restarts have an A that differs from the best one's by less than its uncertainty."""
    size = run.task.scaled.space.field_size
    gaps = (run.parameters - run.parameters[run.best])[:, :size]
    return np.isfinite(run.scores) & (np.sum(gaps**2, axis=1) <= np.trace(inference.posterior.covariance[:size, :size]))


def choose_prior(boundary_layer: bool = True) -> Stage:
    """Set the noise level and the prior by the evidence of the model linearized around the best restart.

    It ends a `repeat` once two linearizations in a row agree. With `boundary_layer`, the solution networks fit u0
    plus the layer from here on, so the recipe must end with `settle`.
    """

    def advance(run: Run) -> Run:
        inference = run.inferred(boundary_layer, cautious=True)
        finished = run.inference is not None and inference.confirms(run.inference)
        if finished:
            run = replace(run, statuses=np.where(_near_best(run, inference), Status.CONVERGED, run.statuses))
        choice = inference.choice
        return replace(
            run, inference=inference, trained=False, finished=finished, setting=choice.setting, noise=choice.noise
        )

    return lambda runs: [advance(run) for run in runs]


def settle(steps: int = 40, boundary_layer: bool = True) -> Stage:
    """Move the networks to the posterior mean, averaged over the prior's settings, and take the boundary layer out.

    Every restart's A gets the change that takes the best one's to the mean. Its solution networks then solve the
    forward problem for that A and the stated boundary. The ranking of the restarts stays as it was.
    """
    _step_count(steps)

    def job(run: Run) -> Job:
        assert run.inference is not None
        space, count = run.task.scaled.space, len(run.noise)
        change = run.inference.posterior.mean - run.inference.sensitivity.linearization.at
        targets = np.where(space.in_layer, 0.0, run.parameters + change)
        # The objective counts errors, in u and in log A, of a tenth of what the noise leaves in the readings' mean.
        weight = 1 / max(NOISE_FLOOR, 0.1 * float(np.min(run.noise / np.sqrt(space.counts))))
        pull, whitening = (
            np.full(run.weights.nuisance.shape[1:], weight),
            np.eye(space.field_size) / space.field_size**0.5,
        )
        # With fluxes alone only the readings fix the level of u, so they keep a slight pull.
        misfit = (
            np.array([1.0 * setup.floating for setup in space.problem.setups]) * 0.01 * weight / np.sqrt(space.counts)
        )
        return _least_squares_job(run, targets, steps, 0.3, misfit, np.full(count, weight), pull, weight * whitening)

    def stage(runs: list[Run]) -> list[Run]:
        _report(runs, "settling")
        runs = [replace(run, inference=run.inferred(boundary_layer), trained=False) for run in runs]
        ends = _minimize(runs, job)
        return [replace(run, weights=end.weights) for run, end in zip(runs, ends, strict=True)]

    return stage


def repeat(stages: Sequence[Stage], times: int) -> Stage:
    """The stages in turn, up to `times` times. A problem drops out as soon as a stage finds it finished."""
    whole_number("times", times)

    def stage(runs: list[Run]) -> list[Run]:
        runs = in_turn(list(stages) * times, [replace(run, finished=False) for run in runs], leave=True)
        return [replace(run, finished=False) for run in runs]

    return stage


def in_turn(stages: Sequence[Stage], runs: list[Run], leave: bool = False) -> list[Run]:
    """Apply stages one after another, giving each its share of the progress."""
    runs, outer = list(runs), runs[0].progress
    for position, stage in enumerate(stages):
        active = [index for index, run in enumerate(runs) if not (leave and run.finished)]
        if not active:
            break

        def progress(label: str, share: float, position: int = position) -> None:
            outer(label, (position + share) / len(stages))

        for index, run in zip(active, stage([replace(runs[i], progress=progress) for i in active]), strict=True):
            runs[index] = replace(run, progress=outer)
    return runs
