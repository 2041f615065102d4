import csv
from dataclasses import replace

import pytest

import jhomog
from benchmarks import paper
from benchmarks.commands import write_problem
from benchmarks.media import EXAMPLES
from benchmarks.workspace import Workspace


@pytest.mark.filterwarnings("ignore::jhomog.JhomogWarning")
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
