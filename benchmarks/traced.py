"""Check the default recipe under jit, vmap and grad: its agreement with `fit`, its speed and its gradient."""

import functools
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import jhomog
from benchmarks.commands import CHECKOUT
from benchmarks.trials import smooth_medium
from benchmarks.workspace import Row, Workspace

_NOISE = 0.02
"""The noise, as a share of the standard deviation of the readings."""
_FIT_MANY = """
import sys, time, warnings, numpy as np, jhomog
warnings.simplefilter("ignore")
data = np.load(sys.argv[1])
box = [(0, 1)] * data["sensors"].shape[1]
problems = [jhomog.Problem(box, jhomog.Experiment(data["sensors"], each, source=1)) for each in data["draws"]]
jhomog.fit_many(problems[:1])
started = time.perf_counter()
jhomog.fit_many(problems)
print(time.perf_counter() - started)
"""


class _Sweep:
    """Several noisy sets of readings of one smooth medium, with the estimator that docs/training.md describes."""

    def __init__(self, dimension: int, sensors: int, count: int) -> None:
        random, self._box = np.random.default_rng([dimension, sensors]), [(0, 1)] * dimension
        self.sensors, medium = random.uniform(size=(sensors, dimension)), smooth_medium(200, dimension)
        clean = jhomog.solve(jhomog.Problem(self._box, jhomog.Experiment(source=1)), medium)(self.sensors)
        self.noise = _NOISE * clean.std()
        self.draws = clean + self.noise * random.normal(size=(count, sensors))
        self.points = self.problem(clean).domain.midpoints(40 if dimension == 1 else 12)
        self.truth, self._trainer = medium(*self.points.T), jhomog.trainer(self.problem(self.draws[0]))

    def problem(self, readings: np.ndarray) -> jhomog.Problem:
        return jhomog.Problem(self._box, jhomog.Experiment(self.sensors, readings, source=1))

    def estimate(self, readings: Any) -> Any:
        import jax

        keys, trainer = jax.random.split(jax.random.key(0), 4), self._trainer
        posterior = trainer.posterior(jax.vmap(lambda key: trainer.train(trainer.init(key), readings))(keys))
        return posterior.coefficient(self.points), *posterior.coefficient_band(self.points)

    def seconds_of_fit_many(self, checkout: Path) -> float:
        with tempfile.TemporaryDirectory() as folder:
            np.savez(path := Path(folder, "sweep.npz"), sensors=self.sensors, draws=self.draws)
            return float(subprocess.check_output([sys.executable, "-c", _FIT_MANY, path], cwd=checkout))


def _timed(call: Callable[[], Any]) -> tuple[Any, float]:
    started = time.perf_counter()
    return call(), time.perf_counter() - started


def _sweep(dimension: int, sensors: int, count: int, precision: str, against: Path | None) -> Row:
    import jax

    from jhomog.runtime.devices import enable_x64

    sweep = _Sweep(dimension, sensors, count)
    with enable_x64(precision == "float64"):
        program, compiling = _timed(lambda: jax.jit(jax.vmap(sweep.estimate)).lower(sweep.draws).compile())
        found, running = _timed(lambda: np.stack(jax.device_get(program(sweep.draws)), axis=1))
    rival, fits = sweep.seconds_of_fit_many(against or CHECKOUT), jhomog.fit_many(list(map(sweep.problem, sweep.draws)))
    fitted = np.array([[fit.coefficient(sweep.points), *fit.coefficient_band(sweep.points)] for fit in fits])
    return {
        "dimension": dimension,
        "sensors": sensors,
        "data sets": count,
        "precision": precision,
        "compiling, s": compiling,
        "running, s": running,
        "fit_many, s": rival,
        "greatest gap from fit, in bands": float(np.max(np.abs(found - fitted) / np.diff(fitted[:, 1:], axis=1))),
        "covered": f"{np.mean((found[:, 1] < sweep.truth) & (sweep.truth < found[:, 2])):.1%}",
    }


def _gradient(count: int) -> Row:
    """Compare the gradient of A* at the first point with central differences.

    The differences move every fifth reading in turn, by a tenth of the noise.
    """
    import jax

    from jhomog.runtime.devices import enable_x64

    sweep, gaps = _Sweep(1, 60, count), []
    steps = sweep.noise / 10 * np.eye(60)[::5]
    with enable_x64(True):
        value = jax.jit(lambda readings: sweep.estimate(readings)[0][0])
        slope, compiling = _timed(lambda: jax.jit(jax.grad(value)).lower(sweep.draws[0]).compile())
        for each in sweep.draws:
            differences = np.array([value(each + step) - value(each - step) for step in steps]) / 2
            gaps.append(np.linalg.norm(steps @ np.array(slope(each)) - differences) / np.linalg.norm(differences))
    return {"data sets": count, "compiling, s": compiling, "median gap": np.median(gaps), "greatest gap": max(gaps)}


def run(space: Workspace, against: Path | None) -> None:
    """Run the checks. If `against` is a checkout of another version, its `fit_many` is timed in place of ours."""
    cases = [(1, 60, 48, "float64"), (1, 60, 48, "float32"), (1, 160, 48, "float64"), (2, 150, 4, "float64")]
    cases = [(1, 60, 4, "float64")] if space.quick else cases
    rows = [space.cached(["traced", case, str(against)], functools.partial(_sweep, *case, against)) for case in cases]
    space.publish("traced", rows)
    count = 1 if space.quick else 8
    space.publish("traced_gradient", [space.cached(["traced gradient", count], functools.partial(_gradient, count))])
