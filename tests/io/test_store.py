import contextlib
import json
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
from conftest import ROOT

import jhomog
from jhomog.io import staging, store
from jhomog.report import page

FIXTURES = Path(__file__).parents[1] / "fixtures"
X = np.linspace(0, 1, 11)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_round_trip(rod_fit, tmp_path):
    rod_fit.save(tmp_path / "new" / "fit")
    assert set(contents(tmp_path / "new" / "fit")) == {
        "fit.npz",
        "fields.csv",
        "summary.json",
        "fit.png",
        "report.html",
    }
    loaded = jhomog.load(tmp_path / "new" / "fit")
    np.testing.assert_equal(loaded.table(X), rod_fit.table(X))
    np.testing.assert_equal(loaded.sample(X, 2), rod_fit.sample(X, 2))
    np.testing.assert_equal([r.history for r in loaded.restarts], [r.history for r in rod_fit.restarts])
    assert loaded.summary == rod_fit.summary


@pytest.mark.parametrize(
    "name", ["1_pinn", "1_fem", "2_module", "2_layers", "3_shape", "3_log", "4_separable", "5_sensors"]
)
def test_every_format_still_opens(name, tmp_path):
    """The fixtures were stored when their format was new, beside the values that it gave. They are never made again."""
    fit = jhomog.load(FIXTURES / f"format_{name}.npz")
    expected = json.loads((FIXTURES / f"format_{name}.json").read_text())
    points = np.array(expected["points"])
    for column, values in fit.table(points, 1).items():
        np.testing.assert_allclose(values, expected["table"][column], rtol=1e-9, atol=1e-12)
    np.testing.assert_allclose(fit.sample(points, 1)[0], expected["sample"], rtol=1e-6)
    np.testing.assert_allclose(fit.narrowing(points), expected["narrowing"], rtol=1e-9)
    np.testing.assert_allclose([each.coefficient(points) for each in fit.restarts], expected["restarts"], rtol=1e-9)
    fit.save(tmp_path / "again")
    assert jhomog.load(tmp_path / "again").summary == fit.summary


def test_other_folders_are_never_overwritten(rod_fit, tmp_path):
    (tmp_path / "summary.json").write_text("{}")
    for target in (tmp_path, tmp_path / "summary.json", tmp_path / "summary.json" / "below"):
        with pytest.raises(jhomog.InputError, match="Choose a new or empty folder"):
            rod_fit.save(target)
    assert contents(tmp_path) == {"summary.json": b"{}"}


def test_an_interruption_leaves_the_earlier_fit(rod_fit, tmp_path, monkeypatch):
    jhomog.load(FIXTURES / "format_1_fem.npz").save(tmp_path)
    (tmp_path / "notes.txt").write_text("mine")
    before = contents(tmp_path)

    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(page, "report", interrupt)
        rod_fit.save(tmp_path)
    assert contents(tmp_path) == before
    rod_fit.save(tmp_path)
    assert jhomog.load(tmp_path).method == "pinn"
    assert (tmp_path / "notes.txt").read_text() == "mine"


@pytest.mark.parametrize("damage", ["empty", "cut", "flip", "drop"])
def test_damage_is_reported(rod_fit, tmp_path, damage):
    path = tmp_path / "fit.npz"
    store.write(rod_fit, path)
    data = bytearray(path.read_bytes())
    data[2000] ^= 1
    if damage == "drop":
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("other", "")
    else:
        path.write_bytes({"empty": b"", "cut": data[:5000], "flip": data}[damage])
    with pytest.raises(jhomog.InputError, match="damaged"):
        jhomog.load(tmp_path)


def test_a_later_format_asks_for_an_upgrade(rod_fit, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(store, "FORMAT_VERSION", 99)
        store.write(rod_fit, tmp_path / "fit.npz")
    with pytest.raises(jhomog.InputError, match="version 99.*Upgrade"):
        jhomog.load(tmp_path)


def test_what_killed_runs_left_is_cleared(rod_fit, tmp_path):
    code = "import os, sys, pathlib; from jhomog.io.staging import staging_folder as f\n"
    subprocess.run([sys.executable, "-c", code + "with f(pathlib.Path(sys.argv[1])): os._exit(1)", tmp_path], cwd=ROOT)
    (tmp_path / "fit" / ".jhomog-partial-unnamed").mkdir(parents=True)
    assert len(list(tmp_path.rglob(".jhomog-partial-*"))) == 2
    with staging.staging_folder(tmp_path) as in_use:
        rod_fit.save(tmp_path / "fit")
        assert list(tmp_path.rglob(".jhomog-partial-*")) == [in_use]


@pytest.mark.parametrize("failing", [None, 0, 1, 2])
def test_old_and_new_files_never_lie_together(tmp_path, monkeypatch, failing):
    folder, ready, rename, seen = tmp_path / "old fit", tmp_path / "new fit", Path.replace, []
    for each in (folder, ready):
        each.mkdir()
        for name in ("fields.csv", "fit.npz", "report.html"):
            (each / name).write_text(each.name)

    def watched(path, target):
        seen.append({each.name: each.read_text() for each in folder.iterdir()})
        if len(seen) - 1 == failing:
            raise PermissionError
        return rename(path, target)

    monkeypatch.setattr(Path, "replace", watched)
    with contextlib.suppress(PermissionError):
        staging.replace_files(ready, folder, "fit.npz")
    assert all("fit.npz" in files and len(set(files.values())) == 1 for files in seen)
    assert [each.read_text() for each in folder.iterdir()] == ["new fit" if failing is None else "old fit"] * 3
