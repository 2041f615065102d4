"""The notebooks' cells that depend on the machine. `manual/test_pages.py` runs the whole notebooks."""

import ast
import importlib
import subprocess
import sys
import types

import nbformat
import pytest
from conftest import ROOT


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("[1-4]*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_trains_in_single_precision_on_a_tpu(path):
    code = ast.parse("\n".join(cell.source for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"))
    (choice,) = (node for node in code.body if ast.unparse(node).startswith("precision ="))
    names = {"jax": types.SimpleNamespace(default_backend=lambda: "tpu")}
    exec(ast.unparse(choice), names)
    calls = [ast.unparse(node) for node in ast.walk(code) if isinstance(node, ast.Call)]
    training = [call for call in calls if call.startswith(("jhomog.fit(", "jhomog.trainer("))]
    assert names["precision"] == "float32" and training and all("precision=precision" in call for call in training)


@pytest.mark.parametrize("uploaded", [["jhomog-1-py3-none-any.whl"], ["project.zip"], []])
def test_the_first_cell_installs_an_upload_on_colab(uploaded, tmp_path, monkeypatch, capsys):
    (cell,) = {nbformat.read(path, 4).cells[1].source for path in (ROOT / "notebooks").glob("*.ipynb")}
    colab, commands = types.SimpleNamespace(files=types.SimpleNamespace(upload=lambda: dict.fromkeys(uploaded))), []
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(sys.modules, "google.colab", colab)
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    monkeypatch.setattr(subprocess, "check_call", commands.append)
    exec(cell, {})
    assert [command[-1] for command in commands] == [str(tmp_path / name) for name in uploaded]
    assert ("not installed yet" in capsys.readouterr().out) == (not uploaded)
