"""Run the notebooks, and the examples in the README and the manual, in an empty folder."""

import re
import shlex
import subprocess
import sys
import tomllib

import nbclient
import nbformat
import pytest
from conftest import ROOT, blocks

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


@pytest.fixture(autouse=True)
def as_users_run_jax(monkeypatch):
    monkeypatch.setenv("JAX_NUMPY_RANK_PROMOTION", "allow")


def each_page_with(language):
    pages = [page for page in PAGES if blocks(page, language)]
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.stem)


def python(folder, *arguments):
    done = subprocess.run([sys.executable, *arguments], cwd=folder, capture_output=True, encoding="utf-8")
    assert done.returncode == 0 and "JhomogWarning" not in done.stderr and "warning:" not in done.stderr, done.stderr
    return done.stdout


@each_page_with("python")
def test_python(page, tmp_path):
    """A page's blocks make one program, which ends without an error and without a warning."""
    (tmp_path / "page.py").write_text("\n".join(blocks(page, "python")), encoding="utf-8")
    python(tmp_path, "page.py")


@each_page_with("console")
def test_commands(page, tmp_path):
    """Each command prints the lines that follow it on the page. Three dots there stand for any text."""
    for block in blocks(page, "console"):
        for command, shown in re.findall(r"^\$ (.*)\n((?:(?!\$ ).*\n)*)", block, re.MULTILINE):
            printed = python(tmp_path, "-m", *shlex.split(command))
            assert re.fullmatch(re.escape(shown).replace(re.escape("..."), ".*"), printed, re.DOTALL), printed


@each_page_with("toml")
def test_toml(page):
    assert all(map(tomllib.loads, blocks(page, "toml")))


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
def test_notebook(path, tmp_path):
    notebook = nbformat.read(path, 4)
    stored = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in stored)
    assert not any(output.output_type == "error" or output.get("name") == "stderr" for output in stored)
    nbclient.NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    assert any("image/png" in str(output) for cell in notebook.cells for output in cell.get("outputs", []))
