import signal
import subprocess
import sys
import time

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from conftest import SMALL, rod

import jhomog
from jhomog import recipes
from jhomog.training.digest import digest

X = np.linspace(0, 1, 11)
pytestmark = pytest.mark.filterwarnings("ignore::jhomog.JhomogWarning")


def outcome(fit):
    return fit.table(X), [(each.history, each.objective, each.status) for each in fit.restarts]


def stop_at(count):
    events = []

    def progress(event):
        events.append(event)
        if len(events) == count:
            raise KeyboardInterrupt

    return progress


PAPER = recipes.paper(**SMALL, epochs=400, batch_size=32, lbfgs_steps=70)


@pytest.mark.parametrize("recipe", ["fast", pytest.param(PAPER, marks=pytest.mark.sweep, id="paper")])
def test_ctrl_c_anywhere_then_resume(recipe, tmp_path):
    events = []
    restarts = 4 if recipe == "fast" else 2
    whole = jhomog.fit(rod(), recipe=recipe, restarts=restarts, progress=events.append)
    for count in range(2, len(events) + 1):
        options = {"recipe": recipe, "restarts": restarts, "checkpoint": tmp_path / str(count)}
        with pytest.raises(KeyboardInterrupt):
            jhomog.fit(rod(), progress=stop_at(count), **options)
        rest = []
        np.testing.assert_equal(outcome(jhomog.fit(rod(), progress=rest.append, **options)), outcome(whole))
        assert len(rest) <= len(events) - count + 2  # Nothing is done again, but for "compiling" and "bands".


def test_ctrl_c_keeps_the_work_without_a_folder(tmp_path, monkeypatch, rod_fit):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    with pytest.raises(KeyboardInterrupt) as caught:
        jhomog.fit_many([rod(), rod(draw=1)], progress=stop_at(4))
    (folder,) = tmp_path.iterdir()
    assert f"checkpoint={str(folder)!r}" in caught.value.__notes__[0]
    np.testing.assert_equal(outcome(jhomog.fit_many([rod(), rod(draw=1)], checkpoint=folder)[0]), outcome(rod_fit))


def test_another_run_starts_afresh_and_leaves_the_checkpoint(tmp_path):
    runs = [(rod(), 0), (rod(), 1), (rod(draw=1), 0), (rod(source=2), 0), (rod(source=lambda x: 1 + 0 * x), 0)]
    for problem, seed in runs * 2:
        jhomog.fit(problem, seed=seed, checkpoint=tmp_path)
    assert len(list(tmp_path.iterdir())) == len(runs)


def test_the_digest_sees_inside_optimizers_and_modules():
    class Term:
        def __init__(self, weight):
            self.weight = weight

        def __call__(self, fields):
            return self.weight * fields.coefficient(0.5)

    def recipe(rate=1e-3, width=4, weight=1, inner=jnp.tanh):
        class Own(nn.Module):
            def setup(self):
                self.layer = jhomog.Network(1, width)

            def __call__(self, x):
                return inner(self.layer(x))

        stage = recipes.adam(5, optimizer=optax.adamw(optax.warmup_cosine_decay_schedule(0, rate, 2, 10)))
        return recipes.Recipe([stage], solution_network=Own(), terms={"own": Term(weight)})

    assert digest(recipe()) == digest(recipe())
    changes = {}, {"rate": 2e-3}, {"width": 5}, {"weight": 2}, {"inner": jnp.sin}
    assert len({digest(recipe(**change)) for change in changes}) == len(changes)


def test_damaged_and_unwritable_checkpoints(tmp_path, rod_fit):
    jhomog.fit(rod(), checkpoint=tmp_path)
    (path,) = tmp_path.iterdir()
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(jhomog.InputError, match="damaged. Delete it"):
        jhomog.fit(rod(), checkpoint=tmp_path)
    with pytest.warns(jhomog.JhomogWarning, match="cannot be written"):
        np.testing.assert_equal(outcome(jhomog.fit(rod(), checkpoint=path / "below")), outcome(rod_fit))


@pytest.mark.skipif(sys.platform == "win32", reason="it sends POSIX signals")
def test_the_command_survives_a_kill_and_ctrl_c(rod_file, command):
    sizes = [word for name, size in SMALL.items() for word in (f"--{name.replace('_', '-')}", str(size))]
    training = ["--recipe", "paper", "--epochs", "600", "--batch-size", "32", "--restarts", "2"]
    arguments = ["fit", rod_file, *training, *sizes, "--out"]
    whole, broken = rod_file.with_name("whole"), rod_file.with_name("broken")
    assert command(*arguments, whole)[0] == 0

    def stamps():
        return [path.stat().st_mtime_ns for path in broken.glob("checkpoint-*.npz")]

    script = (
        "import signal; signal.signal(signal.SIGINT, signal.default_int_handler);"
        "from jhomog.training import checkpoint; checkpoint.INTERVAL = 0; from jhomog.cli import run; run()"
    )
    for stop in (signal.SIGKILL, signal.SIGINT):
        before = stamps()
        with subprocess.Popen(
            [sys.executable, "-c", script, *arguments, broken],
            stderr=subprocess.PIPE,
            text=True,
        ) as process:
            while stamps() == before and process.poll() is None:
                time.sleep(0.01)
            process.send_signal(stop)
            errors = process.communicate()[1]
        assert not (broken / "fit.npz").exists()
    assert process.returncode == 1
    assert "Repeat the command" in errors
    assert "Traceback" not in errors

    status, _, errors = command(*arguments, broken)
    assert (status, "going on from" in errors) == (0, True)
    np.testing.assert_equal(outcome(jhomog.load(broken)), outcome(jhomog.load(whole)))
    assert not list(broken.glob("checkpoint-*"))
