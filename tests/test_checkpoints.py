import signal
import subprocess
import sys
import time

import numpy as np
import optax
import pytest
from conftest import rod

import jhomog
from jhomog import recipes
from jhomog.training.digest import digest

X = np.linspace(0, 1, 11)
SMALL = {"depth": 1, "width": 8, "coefficient_depth": 1, "coefficient_width": 4}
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


@pytest.mark.parametrize("recipe", ["fast", recipes.paper(**SMALL, epochs=600, lbfgs_steps=120)], ids=["fast", "paper"])
def test_ctrl_c_anywhere_then_resume(recipe, tmp_path):
    events = []
    whole = jhomog.fit(rod(), recipe=recipe, progress=events.append)
    for count in range(2, len(events) + 1):
        options = {"recipe": recipe, "checkpoint": tmp_path / str(count)}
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
    def recipe(rate=1e-3, width=4, weight=1):
        stage = recipes.adam(5, optimizer=optax.adamw(optax.cosine_decay_schedule(rate, 10)))
        terms = {"own": lambda fields: weight * fields.coefficient(0.5)}
        return recipes.Recipe([stage], solution_network=jhomog.Network(1, width), terms=terms)

    assert digest(recipe()) == digest(recipe())
    assert len({digest(recipe(**change)) for change in ({}, {"rate": 2e-3}, {"width": 5}, {"weight": 2})}) == 4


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
    arguments = ["fit", rod_file, "--recipe", "paper", "--epochs", "20000", "--restarts", "2", *sizes, "--out"]
    whole, broken = rod_file.with_name("whole"), rod_file.with_name("broken")
    assert command(*arguments, whole)[0] == 0

    def stamps():
        return [path.stat().st_mtime_ns for path in broken.glob("checkpoint-*.npz")]

    script = "from jhomog.training import checkpoint; checkpoint.INTERVAL = 0; from jhomog.cli import run; run()"
    for stop in (signal.SIGKILL, signal.SIGINT):
        before = stamps()
        with subprocess.Popen(
            [sys.executable, "-c", script, *arguments, broken],
            stderr=subprocess.PIPE,
            text=True,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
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
