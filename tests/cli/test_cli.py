import io
import json
import os
import subprocess
import sys

import numpy as np
import pytest
from conftest import ROOT, rod_solution

import jhomog


def columns(output):
    return np.genfromtxt(io.StringIO(output), delimiter=",", names=True)


def test_fit_eval_and_solve(rod_file, rod_fit, command):
    folder, points = rod_file.parent / "fit", rod_file.with_name("points.csv")
    status, output, errors = command("fit", rod_file, "--out", folder)
    assert (status, errors) == (0, "")
    assert "warnings: none" in output
    summary = json.loads((folder / "summary.json").read_text())
    assert (summary["method"], summary["warnings"], len(summary["noise"])) == ("pinn", [], 1)
    assert summary["seconds"] > 0
    rod_file.with_name("readings.csv").unlink()

    again = subprocess.run(
        [sys.executable, "-m", "jhomog", "eval", folder, points], capture_output=True, text=True, check=True
    )
    table = columns(again.stdout)
    assert (
        table.dtype.names
        == ("x", "u", "A", "u_lo", "u_hi", "A_lo", "A_hi")
        == columns((folder / "fields.csv").read_text()).dtype.names
    )
    np.testing.assert_allclose(table["A"], rod_fit.coefficient(table["x"]), rtol=1e-12)

    np.save(rod_file.with_name("cells.npy"), 1 + (np.arange(200) + 0.5) / 200)
    for coefficient, tolerance in ((folder, 3e-4), ("1 + x", 1e-7), (rod_file.with_name("cells.npy"), 1e-5)):
        table = columns(command("solve", rod_file, "--coefficient", coefficient, "--at", points)[1])
        np.testing.assert_allclose(table["u"], rod_solution(table["x"]), atol=tolerance)
        assert ("u_lo" in table.dtype.names) == (coefficient == folder)
    assert command("eval", folder, points, "--experiment", 1)[0] == 2


def test_a_repeated_command_compiles_nothing(rod_file):
    """It runs with the compiler's options that users get."""
    environment = {key: value for key, value in os.environ.items() if not key.startswith(("JAX_", "XLA_"))}
    home = rod_file.parent / "home"
    environment |= {"XDG_CACHE_HOME": str(home), "HOME": str(home), "MPLCONFIGDIR": str(rod_file.parent / "plots")}
    results = []
    for _ in range(2):
        subprocess.run(
            [sys.executable, "-m", "jhomog", "fit", rod_file, "--out", rod_file.parent / "fit"],
            env=environment,
            check=True,
        )
        results.append((sorted(home.rglob("*-cache")), (rod_file.parent / "fit" / "fields.csv").read_text()))
    assert results[0][0]
    assert results[0] == results[1]


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("source", "sorce", "line 6: experiment 0: unknown key 'sorce'. Did you mean 'source'?"),
        ("[domain]", "[domian]", "Did you mean 'domain'?"),
        ("source = 1", 'source = "sinn(x)"', "experiment 0: source: formula"),
        ("source = 1", 'source = "1/(x - x)"', "not finite at x ="),
        ("source = 1", "source = nan", "finite"),
        ("source = 1", "source = sin(x)", "line 6"),
        ("source = 1", 'noise = "low"', "line 6: experiment 0 noise"),
        ("source = 1", '[coefficient]\nkind = "diag"', "Did you mean 'diagonal'?"),
        ("source = 1", '[coefficient]\nvaries_with = ["y"]', "varies_with: unknown coordinate 'y'"),
        ("[0, 1]", "[1, 0]", "lower first"),
        ("[0, 1]", "[0, 0.5]", "readings.csv: line 42: the point at x ="),
        ("readings.csv", "other.csv", "other.csv: no such file"),
        ("readings.csv", "few.csv", "too few readings (2)"),
        ('data = "readings.csv"', "", "`data` is missing"),
    ],
)
def test_bad_input(rod_file, command, old, new, words):
    rod_file.with_name("few.csv").write_text("x,u\n0.2,1\n0.4,2\n")
    rod_file.write_text(rod_file.read_text().replace(old, new))
    status, output, errors = command("fit", rod_file, "--out", rod_file.parent / "fit")
    assert (status, output, errors.count("\n")) == (2, "", 1)
    assert "problem.toml" in errors
    assert words in errors
    assert not (rod_file.parent / "fit").exists()


def test_other_bad_arguments(rod_file, command):
    points = rod_file.with_name("points.csv")
    for arguments, words in [
        (("fit", rod_file, "--out", rod_file.parent), "left alone"),
        (("fit", rod_file, "--out", rod_file.parent / "fit", "--epochs", 5), "--recipe paper"),
        (("eval", rod_file.parent, points), "not a stored fit"),
        (("solve", rod_file, "--coefficient", "no/such/fit", "--at", points), "names no file or folder"),
        (("solve", rod_file, "--coefficient", "-1", "--at", points), "negative"),
        (("homogenize", points, "--phases", "1=a"), "VALUE=A"),
    ]:
        status, _, errors = command(*arguments)
        assert status == 2
        assert words in errors


def test_warnings_go_to_standard_error(rod_file, command):
    rod_file.write_text(rod_file.read_text() + "noise = 1e-4\n")
    status, _, errors = command("fit", rod_file, "--out", rod_file.parent / "fit", "--method", "fem")
    assert status == 0
    assert errors.startswith("warning: poor_fit: ")


def test_homogenize(tmp_path, command):
    np.save(tmp_path / "a.npy", np.array([[10, 20], [200, 200]], dtype=np.uint8))
    options = ("--spacing", 1, 2.5, "--phases", "0-89=1", "200=3", "--bc", "permeameter")
    for arguments in ((tmp_path / "a.npy", *options), (*options[:6], tmp_path / "a.npy")):
        found = json.loads(command("homogenize", *arguments)[1])
        np.testing.assert_allclose([*np.ravel(found["tensor"]), found["reuss"], found["voigt"]], [1.5, 0, 0, 2, 1.5, 2])
    assert json.loads(command("homogenize", tmp_path / "a.npy", "--axes", "y")[1])["tensor"][0] == [None, None]


def test_progress_bar(capsys):
    jhomog.fit(jhomog.read_problem(ROOT / "examples/heated_wall/problem.toml"), method="fem", progress=True)
    assert "mesh fit" in capsys.readouterr().err
