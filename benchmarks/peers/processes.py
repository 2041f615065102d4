"""A peer's own environment, and the time of a command."""

import os
import subprocess
import time
import venv
from pathlib import Path

from benchmarks.workspace import Workspace


def python_with(space: Workspace, name: str, packages: tuple[str, ...]) -> Path:
    folder = space.folder.absolute() / "environments" / name
    python = folder / ("Scripts" if os.name == "nt" else "bin") / "python"
    if not (folder / "ready").exists():
        venv.create(folder, with_pip=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", *packages], check=True)
        (folder / "ready").touch()
    return python


def timed(command: list[str | Path], folder: str, **environment: str) -> float:
    started = time.perf_counter()
    done = subprocess.run(command, cwd=folder, env=os.environ | environment, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"{command} failed:\n{done.stderr}")
    return time.perf_counter() - started
