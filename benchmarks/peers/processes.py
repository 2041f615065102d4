"""Make a Python environment for a library that jhomog is compared with, and time a command."""

import os
import subprocess
import tempfile
import time
import venv
from pathlib import Path
from typing import NamedTuple

from benchmarks.isolated import peak_bytes
from benchmarks.workspace import Workspace


def python_with(space: Workspace, name: str, packages: tuple[str, ...]) -> Path:
    folder = space.folder.absolute() / "environments" / name
    python = folder / ("Scripts" if os.name == "nt" else "bin") / "python"
    if not (folder / "ready").exists():
        venv.create(folder, with_pip=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", *packages], check=True)
        (folder / "ready").touch()
    return python


class Finished(NamedTuple):
    seconds: float
    peak_bytes: int
    output: str


def timed(command: list[str | Path], folder: str | Path, **environment: str) -> Finished:
    with tempfile.TemporaryFile("w+") as output, tempfile.TemporaryFile("w+") as errors:
        started = time.perf_counter()
        process = subprocess.Popen(command, cwd=folder, env=os.environ | environment, stdout=output, stderr=errors)
        _, status, usage = os.wait4(process.pid, 0)
        seconds, process.returncode = time.perf_counter() - started, os.waitstatus_to_exitcode(status)
        output.seek(0)
        errors.seek(0)
        if process.returncode:
            raise RuntimeError(f"{command} failed:\n{errors.read()}")
        return Finished(seconds, peak_bytes(usage), output.read())
