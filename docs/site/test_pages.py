"""Run the examples on the manual's pages and in the README, in an empty folder. `python3 run.py docs` does this."""

import os
import re
import shlex
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from jhomog.runtime.compiling import cpu_options

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


def each_page_with(language):
    pages = sorted((page for page in PAGES if blocks(page, language)), key=lambda page: page.stem != "training")
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.stem)  # The slowest page goes first.


def python(folder, *arguments):
    """These examples compile for much longer than they run, so XLA is told to optimize little."""
    options = cpu_options(quick_compile=True) | {"xla_backend_optimization_level": 0}
    flags = " ".join(f"--{name}={str(value).lower()}" for name, value in options.items())
    settings = {"XLA_FLAGS": flags, "OPENBLAS_NUM_THREADS": "1", "JAX_COMPILATION_CACHE_DIR": str(folder / "cache")}
    done = subprocess.run(
        [sys.executable, *arguments], cwd=folder, env=os.environ | settings, capture_output=True, encoding="utf-8"
    )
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
