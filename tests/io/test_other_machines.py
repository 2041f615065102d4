"""Faults of other systems and of shared disks. Locks, full disks and accelerators are mocked."""

import errno
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from conftest import ROOT, rod

import jhomog
from jhomog.io import folder, store

OLD_FIT = ROOT / "tests" / "fixtures" / "format_1_fem.npz"


def kept_fit(message):
    return jhomog.load(re.search(r"The fit is kept in (.*)\.", message)[1])


def in_own_process(*arguments, **environment):
    command = [sys.executable, "-m", "jhomog", *map(str, arguments)]
    return subprocess.run(command, env=os.environ | environment, capture_output=True, errors="replace", cwd=ROOT)


def test_a_fit_is_kept_if_a_file_of_the_earlier_one_is_open(command, rod_file, tmp_path, monkeypatch):
    jhomog.load(OLD_FIT).save(tmp_path / "out")
    before, rename = {path.name: path.read_bytes() for path in (tmp_path / "out").iterdir()}, Path.replace

    def locked(path, target):
        if path == tmp_path / "out" / "fields.csv":
            raise PermissionError(errno.EACCES, "The file is being used by another process", str(path))
        return rename(path, target)

    monkeypatch.setattr(Path, "replace", locked)
    status, _, errors = command("fit", rod_file, "--out", tmp_path / "out", "--method", "fem")
    assert status == 1 and re.search("out.fields.csv: cannot be written: .*another process. Close any program", errors)
    assert kept_fit(errors).coefficient(0.5) == pytest.approx(1.5, rel=0.05)
    assert (tmp_path / "out-kept-1" / "report.html").exists()
    assert {path.name: path.read_bytes() for path in (tmp_path / "out").iterdir()} == before


def test_a_fit_is_kept_on_another_disk_if_its_own_is_full(rod_fit, tmp_path, monkeypatch):
    (tmp_path / "other").mkdir()
    write = store.write

    def full(fit, path):
        if "full" in path.parts:
            raise OSError(errno.ENOSPC, "No space left on device")
        write(fit, path)

    monkeypatch.setattr(store, "write", full)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "other"))
    with pytest.raises(OSError, match="full.out: cannot be written: No space left on device. Free some") as caught:
        rod_fit.save(tmp_path / "full" / "out")
    assert caught.value.errno == errno.ENOSPC and kept_fit(str(caught.value)).summary == rod_fit.summary
    assert not list((tmp_path / "full").iterdir())


def test_a_fit_is_kept_if_its_folder_was_filled_meanwhile(rod_fit, tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "notes.txt").touch()
    with pytest.raises(jhomog.InputError, match="holds other files") as caught:
        folder.save(rod_fit, tmp_path / "out", was_checked=True)
    assert kept_fit(str(caught.value)).summary == rod_fit.summary


def test_two_runs_may_finish_into_one_new_folder(rod_fit, tmp_path, monkeypatch):
    rename = Path.rename

    def overtaken(path, target):
        monkeypatch.undo()
        jhomog.load(OLD_FIT).save(target)
        return rename(path, target)

    monkeypatch.setattr(Path, "rename", overtaken)
    rod_fit.save(tmp_path / "out")
    assert jhomog.load(tmp_path / "out").summary == rod_fit.summary and os.listdir(tmp_path) == ["out"]


def test_the_files_of_file_managers_do_not_count(tmp_path):
    for name in (".DS_Store", "Thumbs.db", "desktop.ini", "._checkpoint-1.npz"):
        (tmp_path / name).touch()
    jhomog.load(OLD_FIT).save(tmp_path)
    assert jhomog.load(tmp_path).method == "fem"


def test_a_fit_is_staged_with_the_usual_permissions(tmp_path):
    (tmp_path / "usual").mkdir()
    with folder.staging.staging_folder(tmp_path) as aside:
        assert aside.stat().st_mode == (tmp_path / "usual").stat().st_mode


def test_an_absurd_number_of_restarts_is_refused_before_anything_is_read(command, tmp_path):
    status, _, errors = command("fit", tmp_path / "none.toml", "--out", tmp_path, "--restarts", 10**9)
    assert status == 2 and "limit is 10,000" in errors
    with pytest.raises(jhomog.InputError, match="limit is 10,000"):
        jhomog.fit(rod(), restarts=10**9)


def test_a_unit_that_the_terminal_cannot_show(rod_file, tmp_path):
    table = tmp_path / "readings.csv"
    table.write_text(table.read_text().replace("x,u", "x,u [\u2103]"), encoding="utf-8")
    done = in_own_process("fit", rod_file, "--out", tmp_path / "out", "--method", "fem", PYTHONIOENCODING="cp1252")
    assert done.returncode == 0 and "\\u2103" in done.stdout


def test_a_torn_entry_of_the_cache_is_replaced(tmp_path):
    code = (
        "import warnings; from jhomog import cli; from jhomog.runtime.cache import use_persistent_cache\n"
        "use_persistent_cache(); warnings.showwarning = cli._show_warning\n"
        "import jax; print(jax.jit(lambda x: 2 * x)(1.0))"
    )

    def run():
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
        return subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True, text=True, cwd=ROOT)

    run()
    (entry,) = tmp_path.glob("*lambda*-cache")
    os.truncate(entry, 100)
    assert f"was damaged, and is compiled again. If this recurs, delete {tmp_path}" in run().stderr
    assert entry.stat().st_size > 100 and (run().stdout, run().stderr) == ("2.0\n", "")


def test_without_the_cpu_backend_training_does_not_begin(monkeypatch):
    def only_cuda(*_, **__):
        raise RuntimeError("Unknown backend cpu")

    monkeypatch.setattr(jax, "local_devices", only_cuda)
    stages = []
    with pytest.raises(jhomog.InputError, match="JAX_PLATFORMS"):
        jhomog.fit(rod(), progress=lambda now: stages.append(now.stage))
    assert stages == ["compiling"]


def test_the_command_adds_the_cpu_to_the_platforms(command, rod_file, tmp_path, monkeypatch):
    monkeypatch.setenv("JAX_PLATFORMS", "cuda")
    assert command("fit", rod_file, "--out", tmp_path / "out", "--method", "fem")[0] == 0
    assert os.environ["JAX_PLATFORMS"] == "cuda,cpu"


def test_traced_fields_multiply_at_full_precision(rod_fit):
    def fields(x):
        return rod_fit.coefficient(x), rod_fit.coefficient_band(x), jax.grad(rod_fit.solution)(x[0])

    products = re.findall(r"dot_general.*", jax.jit(fields).lower(np.array([0.2, 0.4])).as_text())
    assert products and all("HIGHEST" in line for line in products)


@pytest.mark.skipif(os.name == "nt", reason="only a console can send Ctrl-C there")
def test_ctrl_c_through_run_py_leaves_time_to_save():
    slow = (
        "import signal, time; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "try: print(flush=True); time.sleep(60)\nexcept KeyboardInterrupt: time.sleep(1); print('saved')"
    )
    code = f"import run, sys; run.hand_over([sys.executable, '-c', {slow!r}])"
    with subprocess.Popen([sys.executable, "-c", code], cwd=ROOT, stdout=subprocess.PIPE, text=True) as process:
        process.stdout.readline()
        process.send_signal(signal.SIGINT)
        assert process.stdout.read() == "saved\n"
