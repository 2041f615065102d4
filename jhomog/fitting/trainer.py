"""The trainer, which gives the steps of `fit` as pure JAX functions. Its set-up and its `finish` run on the host."""

import math
import os
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jhomog.errors import InputError, one_of
from jhomog.fitting import network_engine
from jhomog.fitting.conclusion import conclude, deliver
from jhomog.fitting.fit import Fit
from jhomog.fitting.options import PRECISIONS, check_problem, recipe_of
from jhomog.fitting.posterior import FieldPosterior, posterior_of, traced_posterior_of
from jhomog.numerics import random
from jhomog.numerics.arrays import Array, is_traced, key_words, refuse_tracers
from jhomog.pinn.state import TrainingState, finite_restarts
from jhomog.problem.problem import Problem
from jhomog.results.restart import Restart
from jhomog.runtime.checkpoint_folder import CheckpointFolder
from jhomog.runtime.devices import cast, stack, take
from jhomog.runtime.progress import Progress, Reporter, progress_callback
from jhomog.runtime.threads import single_blas_thread
from jhomog.runtime.transforms import under_trace
from jhomog.training import warm_start
from jhomog.training.checkpoint import Checkpoint
from jhomog.training.driver import run_recipe
from jhomog.training.recipe import Recipe
from jhomog.training.run import Run
from jhomog.training.setup import TrainingSetup
from jhomog.training.traced import require_traceable_evidence, train_traced
from jhomog.training.view import TrainingView


def trainer(problem: Problem, recipe: str | Recipe = "fast", *, precision: str = "float64") -> "Trainer":
    """Set a problem up for training in JAX.

    The result gives the steps of `fit` as pure functions, which you can put under `jax.jit`, `jax.vmap` and `jax.grad`.
    Call this function once, outside any trace. A trainer always uses the networks, and never switches to the mesh.

    Args:
        problem: A problem with readings. They fix the units in which the networks work, so any later readings should
            resemble them.
        recipe: How the networks are trained. It is "fast", "paper", or a Recipe from `jhomog.recipes`.
        precision: "float64" or "float32". Under a trace, float64 also needs JAX's own `jax_enable_x64`.

    Returns:
        The Trainer for this problem and recipe.

    Examples:
        These readings are those of a rod with A = 3.

        >>> import numpy as np
        >>> import jhomog
        >>> x = np.linspace(0.05, 0.95, 19)
        >>> problem = jhomog.Problem((0, 1), jhomog.Experiment(x, x * (1 - x) / 6, source=1))
        >>> trainer = jhomog.trainer(problem)
        >>> state = trainer.train(trainer.init(0))
        >>> round(float(trainer.finish(state).coefficient(0.3)), 2)
        3.0
    """
    check_problem(problem)
    made = Trainer(problem, recipe_of(recipe), np.dtype(one_of("precision", precision, PRECISIONS)))
    made.setup.training.build_points()
    return made


class Trainer(TrainingView):
    """The steps of a fit by the networks, for one problem and one recipe.

    `jhomog.trainer` makes one, and its example shows the steps in order. `init`, `train` and `posterior` are pure
    functions. They work under JAX's transformations, and return NumPy arrays outside them. `finish` and `finish_many`
    run on the host, and cannot be traced.

    Examples:
        >>> import jhomog
        >>> rod = jhomog.Experiment([0.25, 0.5, 0.75], [0.09375, 0.125, 0.09375], source=1)
        >>> state = jhomog.trainer(jhomog.Problem((0, 1), rod)).init(0)
        >>> sorted(state.params)
        ['coefficient', 'nuisance', 'solution']
    """

    def __init__(self, problem: Problem, recipe: Recipe, dtype: np.dtype) -> None:
        self._started, self._dtype = time.perf_counter(), dtype
        super().__init__(TrainingSetup.of(problem, recipe))

    def init(self, key: Any, start: Any = None) -> TrainingState:
        """Return the first state of one restart.

        Args:
            key: A JAX key or a whole number, from which the random weights are drawn.
            start: A state, a Fit or one of its restarts, whose networks replace the random ones. If a fit has other
                networks than this trainer, or comes from the mesh, the new networks are fitted to its fields.

        Returns:
            A state that `train` takes.
        """
        words = key_words(key)
        if start is None:
            return self._cast(self.setup.training.init(words))
        return self._cast(TrainingState.first(*self._variables(start), words))

    def train(
        self,
        state: TrainingState,
        readings: Any = None,
        *,
        progress: bool | Callable[[Progress], Any] = False,
        checkpoint: str | os.PathLike[str] | None = None,
    ) -> TrainingState:
        """Run the recipe's stages on a state.

        Args:
            state: A state from `init` or from earlier training. Outside a trace it may be a batch of restarts.
            readings: New readings at the problem's sensors, as an array (n,) or a list with one for each experiment.
                The state keeps them, for later training and for `finish`.
            progress: True for a bar, or a function as in `fit`. Under a trace there is no bar, and a function is called
                for each restart by itself.
            checkpoint: A folder in which training is saved, as in `fit`. It cannot be used under a trace.

        Returns:
            The trained state, or a batch of the same shape as was given.
        """
        self._check(state)
        columns = None if readings is None else self._columns(readings)
        if under_trace((state, columns)):
            if checkpoint is not None:
                raise InputError("a checkpoint is written by the host, so not under jit or vmap. Drop one of the two.")
            if np.ndim(state.status):
                raise InputError(
                    f"under a trace, train takes one state, not a batch {state.status.shape}. Use jax.vmap."
                )
            state = state if columns is None else state.replace(readings=columns)
            return train_traced(self.setup, self._cast(state), Reporter(progress if callable(progress) else None))

        shape, batch = np.shape(state.status), _flattened(state)
        if columns is not None:
            batch = batch.replace(readings=tuple(np.tile(column, (math.prod(shape), 1)) for column in columns))
        if len(_groups(batch)) > 1:
            raise InputError("these states have different readings. Train each by itself, or under jax.vmap.")
        with progress_callback(progress) as callback, single_blas_thread():
            first = self._for(batch), self._cast(batch), Reporter(callback)
            end = run_recipe([first], CheckpointFolder.of(checkpoint))[0].state.replace(readings=batch.readings)
        return jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), end)

    def posterior(self, states: TrainingState) -> FieldPosterior:
        """Compute the posterior of `A*` and u0 around the best restart.

        Unlike `finish`, this method is pure, and it has a gradient by the readings. It needs a steady problem in a box.

        Args:
            states: One trained state, or a batch (restarts,) that was trained on the same readings. Under a trace,
                restarts on different readings give NaN.

        Returns:
            The fields with their bands, and the flag `converged`.
        """
        self._check(states)
        require_traceable_evidence(self.setup, "trainer.posterior is pure, and the evidence")
        if np.ndim(states.status) > 1:
            raise InputError(
                f"posterior takes the restarts of one set of readings, not a batch {states.status.shape}. Use jax.vmap."
            )
        if under_trace(states):
            batch = jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], states) if not np.ndim(states.status) else states
            return traced_posterior_of(self.setup, self._cast(batch))
        batch = self._one_set(states, "jax.vmap")
        with single_blas_thread():
            return posterior_of(self._for(batch), cast(batch.replace(readings=None), float))

    def finish(self, states: TrainingState | Sequence[TrainingState]) -> Fit:
        """Turn trained states into a Fit, and raise its warnings.

        Args:
            states: One state, or a batch or list of restarts that were trained on the same readings.

        Returns:
            A Fit like that of `jhomog.fit`, which reports the best of the restarts.
        """
        return deliver([self._fit(self._one_set(states, "finish_many"))], self._started)[0]

    def finish_many(self, states: TrainingState | Sequence[TrainingState]) -> list[Fit]:
        """Turn states that were trained on several sets of readings into Fits, and raise their warnings.

        Args:
            states: A batch or a list of states. A batch of shape (data sets, restarts) gives a Fit for each data set,
                even if some are equal. Otherwise the states with the same readings are the restarts of one Fit.

        Returns:
            A Fit for each set of readings, in the order of the states.
        """
        refuse_tracers("the state", states)
        sets = [take(states, index) for index in np.ndindex(shape)] if (shape := _data_sets(states)) else [states]
        return deliver([self._fit(group) for each in sets for group in self._by_readings(each)], self._started)

    def _cast(self, state: TrainingState) -> TrainingState:
        """Cast a state to the precision of training, except its readings, which may vary only in their last digits."""
        xp = jnp if under_trace(state) else np
        dtype = jax.dtypes.canonicalize_dtype(self._dtype) if xp is jnp else self._dtype
        return cast(state.replace(readings=None), dtype, xp).replace(readings=state.readings)

    def _check(self, state: Any) -> None:
        if not isinstance(state, TrainingState):
            raise InputError(f"this takes a training state from trainer.init, not {type(state).__name__}.")
        if not self.setup.holds(state):
            raise InputError(
                "the state's parameters do not fit this trainer's networks and experiments. To start from other "
                "networks, finish that state with its own trainer, and pass the Fit as `start`."
            )

    def _variables(self, start: Any) -> tuple[Any, Any]:
        if isinstance(start, TrainingState) and not is_traced(start) and not np.ndim(start.status):
            other = self.setup if self.setup.holds(start) else self.setup.sibling
            if other is not self.setup and other.holds(start):
                start = network_engine.restart_of(other, cast(start, float), 0.0)[0]
        if isinstance(start, TrainingState):
            self._check(start)
            if np.ndim(start.status):
                raise InputError(f"init starts from one state, not a batch {start.status.shape}. Use jax.vmap.")
            return start.params, start.constants
        restart = start.chosen if isinstance(start, Fit) else start
        if not isinstance(restart, Restart):
            raise InputError(f"the start must be a training state, a Fit or a restart, not {type(start).__name__}.")
        warm_start.check_start(self.setup, restart)
        return warm_start.start_from(self.setup, restart)

    def _columns(self, readings: Any) -> tuple[Array, ...]:
        setups = self.setup.problem.setups
        listed = isinstance(readings, list | tuple) and len(readings) == 1 and np.ndim(readings[0]) > 0
        columns = [readings] if len(setups) == 1 and not listed else readings
        if not hasattr(columns, "__len__") or len(columns) != len(setups):
            raise InputError(
                f"the problem has {len(setups)} experiments. Give readings as a list with an array for each."
            )
        if not is_traced(columns):
            return tuple(setup.with_readings(each).readings for setup, each in zip(setups, columns, strict=True))
        arrays = [jnp.asarray(each, float) for each in columns]
        for setup, each in zip(setups, arrays, strict=True):
            if each.shape not in ((count := len(setup.points),), (count, 1)):
                raise InputError(f"readings has shape {each.shape} for {count} points. For many sets, use jax.vmap.")
        return tuple(each.ravel() for each in arrays)

    def _for(self, batch: TrainingState) -> TrainingSetup:
        return self.setup.with_readings(take(batch.readings, 0))

    def _one_set(self, states: Any, remedy: str) -> TrainingState:
        if len(groups := self._by_readings(states)) > 1:
            raise InputError(
                f"these states were trained on {len(groups)} sets of readings, so they are not restarts of one fit. "
                f"Use {remedy}, to get a result for each set."
            )
        return groups[0]

    def _by_readings(self, states: Any) -> list[TrainingState]:
        refuse_tracers("the state", states)
        listed = list(states) if isinstance(states, Sequence) and not isinstance(states, TrainingState) else [states]
        for state in listed or [None]:
            self._check(state)
        own = tuple(setup.readings for setup in self.setup.problem.setups)
        batches = [_flattened(state) for state in listed]
        if any(batch.readings for batch in batches):
            batches = [
                b.replace(readings=b.readings or tuple(np.tile(c, (len(b.status), 1)) for c in own)) for b in batches
            ]
        batch = jax.tree.map(lambda *leaves: np.concatenate(leaves), *batches)
        groups = [take(batch, group) for group in _groups(batch)]
        return list(map(self._comparable, groups)) if len(listed) > 1 and batch.inferred.any() else groups

    def _comparable(self, batch: TrainingState) -> TrainingState:
        """Rank states by their misfit. Each chose its own noise level, so their objectives cannot be compared."""
        setup, misfits = self._for(batch), np.full(len(batch.status), np.inf)
        for index in np.flatnonzero(finite_restarts(batch)):
            state = cast(take(batch, index), float)
            rows = setup.around(state).sensitivity(state).rows
            misfits[index] = np.mean(np.concatenate([each[:, -1] for each in rows]) ** 2)
        return batch.replace(objective=misfits)

    def _fit(self, batch: TrainingState) -> Fit:
        with single_blas_thread():
            run = Run(self._for(batch), batch, Reporter(), Checkpoint(None, None))
            return conclude(network_engine.estimate(run), "pinn", "it was asked for", {})


def train_restarts(
    problems: dict[int, Problem],
    recipe: Recipe,
    seed: Any,
    restarts: int,
    dtype: np.dtype,
    start: Any,
    callback: Callable[[Progress], Any] | None,
    folder: CheckpointFolder | None,
) -> dict[int, Run]:
    """Train for `fit`: call `init` for each key of `jax.random.split(seed, restarts)`, and run the recipe on all."""
    keys, starts, firsts = random.split(key_words(seed), restarts), _starts(start), []
    for index, problem in problems.items():
        each = Trainer(problem, recipe, dtype)
        warm = [each.init(key, given) for key, given in zip(keys, starts, strict=False)]
        states = [each.init(key, warm[k % len(warm)] if warm else None) for k, key in enumerate(keys)]
        firsts.append((each.setup, stack(states), Reporter(callback, index)))
    runs = run_recipe(firsts, folder)
    return dict(zip(problems, runs, strict=True))


def _starts(start: Any) -> list[Any]:
    """The restarts of a Fit or of a batch of states. Those that diverged are left out, and a fit's come best first."""
    if isinstance(start, Fit):
        return sorted((each for each in start.restarts if np.isfinite(each.objective)), key=lambda each: each.objective)
    if isinstance(start, TrainingState):
        batch = _flattened(start)
        return [take(batch, index) for index in np.flatnonzero(finite_restarts(batch))] or [take(batch, 0)]
    return [] if start is None else [start]


def _flattened(state: TrainingState) -> TrainingState:
    """Return the state as NumPy arrays with exactly one batch axis, however many it had."""
    rank = np.ndim(state.status)
    return jax.tree.map(
        lambda leaf: np.reshape(np.asarray(leaf), (np.size(state.status), *np.shape(leaf)[rank:])), state
    )


def _data_sets(states: Any) -> tuple[int, ...]:
    """The leading axes of a batch whose last axis has restarts on the same readings, or () for any other."""
    if not isinstance(states, TrainingState) or np.ndim(states.status) < 2 or not states.readings:
        return ()
    are_restarts = all(np.all(each == each[..., :1, :]) for each in map(np.asarray, states.readings))
    return np.shape(states.status)[:-1] if are_restarts else ()


def _groups(batch: TrainingState) -> list[np.ndarray]:
    """Return the indices of the restarts that share each set of readings."""
    groups: dict[bytes, list[int]] = {}
    for index in range(len(batch.status)):
        groups.setdefault(b"".join(column[index].tobytes() for column in batch.readings or ()), []).append(index)
    return [np.array(group) for group in groups.values()]
