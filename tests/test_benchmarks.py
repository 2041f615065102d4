import csv
from dataclasses import replace

import numpy as np
import pytest

import jhomog
from benchmarks import matern, oracle, paper
from benchmarks.commands import write_problem
from benchmarks.media import EXAMPLES
from benchmarks.workspace import Workspace


@pytest.mark.filterwarnings("ignore::jhomog.JhomogWarning")
@pytest.mark.sweep
def test_an_example_writes_its_results_and_resumes(tmp_path, monkeypatch):
    example = replace(EXAMPLES["locally_periodic"], powers=(5, 7), counts=(160,), cells=10_000)
    paper.run(Workspace(tmp_path, quick=True), [example], "fast", "the command")
    page = (tmp_path / "README.md").read_text()
    assert "about 4e-2" in page
    assert len(list(tmp_path.glob("*.png"))) == page.count("![") == 4
    with (tmp_path / "locally_periodic.csv").open() as file:
        assert max(float(row["A"]) for row in csv.DictReader(file)) < 0.05

    for name in ("fit_many", "solve"):
        monkeypatch.setattr(jhomog, name, None, raising=False)
    paper.run(Workspace(tmp_path, quick=True), [example], "fast", "the command")
    assert (tmp_path / "README.md").read_text() == page


def test_a_written_problem_reads_back(tmp_path):
    problem = jhomog.examples.nonperiodic_2d().problem
    again = jhomog.read_problem(write_problem(problem, tmp_path))
    assert again.structure == problem.structure and again.domain == problem.domain
    assert again.setups[0].readings.tolist() == problem.setups[0].readings.tolist()


def test_the_oracles_solver_against_a_closed_form_and_differences():
    line, x = oracle.Lattice(1, 50), np.array([[0.13], [0.5], [0.91]])
    found, _ = line.readings(2 * line.nodes[:, 0], oracle.Drive(0, x))
    assert found == pytest.approx((np.exp(-2 * x[:, 0]) - np.exp(-2)) / 2, rel=1e-4)
    square, random = oracle.Lattice(2, 6), np.random.default_rng(0)
    assert square.readings(np.zeros(49), oracle.Drive(None, np.full((1, 2), 0.5)))[0] == pytest.approx(
        0.07367, rel=1e-3
    )
    drive, (log_a, change) = oracle.Drive(1, random.uniform(size=(4, 2))), random.normal(size=(2, 49))
    ahead, behind = (square.readings(log_a + step * change, drive)[0] for step in (1e-5, -1e-5))
    assert square.readings(log_a, drive)[1] @ change == pytest.approx((ahead - behind) / 2e-5, rel=1e-5)


def test_the_oracles_bands_hold_95_percent_of_the_truth():
    covered = [matern.oracle_scores(matern.medium(1, draw, cells=60))["covered"] for draw in range(60)]
    assert np.mean(covered) == pytest.approx(0.95, abs=0.02)


def test_the_matern_covariance_has_its_closed_form():
    r = np.array([0, 0.1, 0.5])
    expected = 4 * (1 + 3**0.5 * r / 0.3) * np.exp(-(3**0.5) * r / 0.3)
    assert matern.Process(0, 2, 0.3, 1.5).covariance(r) == pytest.approx(expected)
