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


@pytest.mark.parametrize(
    "stage", [recipes.adam(1), recipes.lbfgs(5), recipes.gauss_newton()], ids=["adam", "lbfgs", "gauss_newton"]
)
def test_training_lowers_for_accelerators_without_callbacks(stage):
    trainer = jhomog.trainer(rod(), recipes.Recipe([stage], depth=1, width=4))
    traced = jax.jit(jax.vmap(lambda key: trainer.train(trainer.init(key)))).trace(np.arange(2))
    for platform in ("cuda", "tpu"):
        text = traced.lower(lowering_platforms=(platform,)).as_text()
        assert "stablehlo.while" in text
        assert not re.search(r"callback|stablehlo\.(send|recv|infeed|outfeed)|lapack|f64", text)
