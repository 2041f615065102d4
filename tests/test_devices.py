import functools
import os
import re
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest
from conftest import ROOT, rod

import jhomog
from jhomog import recipes
from jhomog.pinn import adam, gauss_newton, lbfgs, stages

SCRIPT = """
import sys
import jax, numpy as np
if len(sys.argv) > 2:
    jax.distributed.initialize(sys.argv[2], 2, int(sys.argv[3]), coordinator_bind_address=sys.argv[2])
import jhomog
from conftest import rod
fits = jhomog.fit_many([rod(), rod(draw=1)], restarts=4)
x = np.linspace(0, 1, 21)
learned = [[restart.coefficient(x) for restart in fit.restarts] for fit in fits]
np.savez(sys.argv[1], devices=fits[0].summary["settings"]["devices"], A=learned)
"""


@pytest.mark.parametrize(("processes", "each"), [(1, 3), (2, 1)], ids=["three devices", "two processes"])
def test_sharded_runs_agree_with_one_device(tmp_path, processes, each):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": str(each)}
    commands = [
        [sys.executable, "-c", SCRIPT, tmp_path / f"{k}.npz", *[address, str(k)] * (processes > 1)]
        for k in range(processes)
    ]
    running = [subprocess.Popen(command, cwd=ROOT / "tests", env=environment) for command in commands]
    try:
        assert [process.wait(150) for process in running] == [0] * processes
    finally:
        for process in running:
            process.kill()
    x = np.linspace(0, 1, 21)
    single = [[restart.coefficient(x) for restart in fit.restarts] for fit in jhomog.fit_many([rod(), rod(draw=1)])]
    for k in range(processes):
        found = np.load(tmp_path / f"{k}.npz")
        assert found["devices"] == f"{processes * each} x cpu"
        np.testing.assert_allclose(found["A"], single, rtol=1e-6)


class Caught(Exception):
    pass


@pytest.mark.parametrize(
    ("stage", "kernel"),
    [(recipes.adam(1), adam.run), (recipes.lbfgs(5), lbfgs.minimize), (recipes.gauss_newton(), gauss_newton.minimize)],
    ids=["adam", "lbfgs", "gauss_newton"],
)
def test_training_lowers_for_accelerators_without_callbacks(monkeypatch, stage, kernel):
    spread = stages.spread

    def catch(function, jobs, *arguments, **options):
        if function is kernel:
            raise Caught(*jobs[0])
        return spread(function, jobs, *arguments, **options)

    monkeypatch.setattr(stages, "spread", catch)
    with pytest.raises(Caught) as caught:
        jhomog.fit(rod(), recipe=recipes.Recipe([stage], depth=1, width=4), precision="float32")
    model, shared, lanes = caught.value.args
    traced = jax.jit(jax.vmap(functools.partial(kernel, model), (None, 0))).trace(shared, lanes)
    for platform in ("cuda", "tpu"):
        text = traced.lower(lowering_platforms=(platform,)).as_text()
        assert "stablehlo.while" in text
        assert not re.search(r"callback|stablehlo\.(send|recv|infeed|outfeed)|lapack|f64", text)
