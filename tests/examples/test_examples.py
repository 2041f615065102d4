from pathlib import Path

import numpy as np
import pytest
from conftest import ROOT, error

import jhomog
from examples import make


def example(name):
    return jhomog.read_problem(ROOT / "examples" / name / "problem.toml")


def test_heated_wall_predicts_winter():
    fit, x = jhomog.fit(example("heated_wall")), np.linspace(0, 0.2, 21)
    share = 0.1 + 2.5 * x
    assert error(fit.coefficient(x), 1 / (share / 0.2 + (1 - share) / 1.4)) < 0.01
    resistance = 0.2 * (0.35 / 0.2 + 0.65 / 1.4)
    inner = jhomog.solve(jhomog.read_problem(ROOT / "examples/heated_wall/winter.toml", readings=False), fit)(0.0)
    assert inner == pytest.approx(21 - 31 / (1 / 8 + resistance + 1 / 25) / 8, abs=0.02)


def test_pumping_test_finds_the_lens():
    with pytest.warns(jhomog.JhomogWarning, match="not_identifiable"):
        fit = jhomog.fit(example("pumping_test"))
    places = [[8, 4], [-20, -15], [200, 0]]
    assert fit.coefficient(places)[:2] == pytest.approx([0.03, 0.01], rel=0.2)
    widths = np.diff(np.log(fit.coefficient_band(places)), axis=0)[0]
    assert widths[2] > 3 * widths[0]


def test_lagged_pipe_predicts_its_loss():
    service = jhomog.read_problem(ROOT / "examples/lagged_pipe/service.toml", readings=False)
    flow = jhomog.solve(service, jhomog.fit(example("lagged_pipe"))).flows["r_min"]
    exact = 2 * np.pi * 250 / (np.log(0.09 / 0.05) / 0.06 + np.log(0.15 / 0.09) / 0.04 + 1 / (25 * 0.15))
    assert flow["lo"] < exact < flow["hi"] < 1.01 * flow["lo"]


def test_river_aquifer():
    fit = jhomog.fit(example("river_aquifer"))
    points = fit.records[0].points
    assert error(fit.coefficient(points), make.valley(*points.T)) < 0.07
    assert fit.parameters["bed"]["lo"] < 1.2 < fit.parameters["bed"]["hi"]


@pytest.mark.parametrize(("name", "value", "storage"), [("recovery_test", 0.005, 3e-4), ("heating_curve", 110, 3.2e6)])
def test_the_logs(name, value, storage):
    fit = jhomog.fit(example(name))
    (lower, upper), found = fit.coefficient_band(0.1), fit.parameters["storage"]
    assert lower < value < upper < 1.02 * lower and found["lo"] < storage < found["hi"]


def test_anisotropic_plate():
    normal = np.array([np.cos(np.pi / 6), np.sin(np.pi / 6)])
    assert (
        error(
            jhomog.fit(example("anisotropic_plate"), method="fem").coefficient([0, 0]),
            20 * np.eye(2) - 8 * np.outer(normal, normal),
        )
        < 0.02
    )


def test_the_papers_examples():
    """4.1's u0 follows from its G-limit by quadrature, and each example's readings lie near its u0."""
    x = np.linspace(0, 1, 2001)
    slope = [np.cumsum(np.r_[0, (f[1:] + f[:-1]) / 4000]) for f in (2 / (1 + x**2), 2 * np.sin(np.pi * x) / (1 + x**2))]
    exact = (slope[0] * slope[1][-1] / slope[0][-1] - slope[1]) / np.pi
    assert error(jhomog.examples.locally_periodic().solution(x), exact) < 1e-5
    for name, gap in (
        ("locally_periodic", 0.01),
        ("oscillatory", 0.003),
        ("ergodic", 0.001),
        ("nonperiodic_2d", 0.001),
    ):
        example = getattr(jhomog.examples, name)()
        experiment = example.problem.experiments[0]
        assert error(experiment.readings, example.solution(experiment.points)) < gap
        stored = jhomog.read_problem(ROOT / "examples" / name / "problem.toml")
        assert repr(stored) == repr(example.problem)
        assert str(stored.experiments[0].source) == str(experiment.source)
        assert error(stored.experiments[0].readings, experiment.readings) < 1e-6
        assert example.recipe.width == example.settings["width"]
    noisy = jhomog.examples.nonperiodic_2d(noise=0.05, seed=3).problem.experiments[0].readings
    assert error(noisy, experiment.readings) == pytest.approx(0.05, rel=0.1)


@pytest.mark.parametrize("name", jhomog.examples.descriptions())
def test_the_command_copies_an_example_that_can_be_read(name, command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert name in command("example")[1].split()
    status, output, _ = command("example", name)
    assert (status, f"jhomog fit {Path(name, 'problem.toml')} --out" in output) == (0, True)
    assert {path.name: path.read_bytes() for path in (tmp_path / name).iterdir()} == {
        path.name: path.read_bytes() for path in (ROOT / "examples" / name).iterdir() if path.is_file()
    }
    assert all(len(each.readings) for each in jhomog.read_problem(tmp_path / name / "problem.toml").experiments)


def test_copying_an_example_overwrites_nothing(command, tmp_path):
    assert [command("example", "heated_wall", tmp_path)[0] for _ in range(2)] == [0, 0]
    (tmp_path / "depths.csv").unlink()
    (tmp_path / "winter.toml").write_text("my own")
    for arguments, words in (
        (["heated_wall", tmp_path], "already has a different winter.toml"),
        (["heated_wall", tmp_path / "winter.toml" / "below"], "winter.toml is a file"),
        (["heatedwall", tmp_path], "Did you mean 'heated_wall'"),
        (["..", tmp_path], "unknown example"),
    ):
        status, _, errors = command("example", *arguments)
        assert (status, words in errors) == (2, True)
    assert (tmp_path / "winter.toml").read_text() == "my own"
    assert not (tmp_path / "depths.csv").exists()
