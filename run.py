"""Run jhomog or its tests from this folder with nothing installed but Python 3.11 or newer.

    python run.py fit examples/heated_wall/problem.toml --out out/wall
    python run.py test
    python run.py test-lowest
    python run.py docs

The first run makes the environment .venv and installs the project in it. `test-lowest` has one of its own, with the
lowest allowed version of each dependency. `docs` builds the manual into out/site, and runs its examples and notebooks.
"""

import hashlib
import os
import signal
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent


def lowest_versions() -> list[str]:
    """Each dependency, pinned to the lowest version that pyproject.toml allows."""
    import tomllib

    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    return [requirement.replace(">=", "==") for requirement in project["dependencies"]]


def environment(name: str, extras: list[str], pins: list[str]) -> str:
    """The environment's Python, once it has what today's pyproject.toml asks for."""
    folder = ROOT / name
    python = folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    digest = hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + bytes(ROOT)).hexdigest()[:12]
    stamps = [folder / f"ready-{digest}-{part}" for part in ["base", *extras]]
    if not all(path.exists() for path in [python, *stamps]):
        print(f"Setting up {name}, which takes a minute or two.", file=sys.stderr)
        if not python.exists():
            venv.create(folder, with_pip=True)
        project = f".[{','.join(extras)}]" if extras else "."
        install = [str(python), "-m", "pip", "install", "--quiet", "--editable", project, *pins]
        if subprocess.call(install, cwd=ROOT, stdout=sys.stderr):
            sys.exit("The installation failed; pip's reason is above.")
        for stamp in stamps:
            stamp.touch()
    return str(python)


def hand_over(command: list[str]) -> int:
    """Run the command in place of this process, so that on Ctrl-C it has all the time that it needs to save."""
    if os.name != "nt":
        os.execv(command[0], command)
    process = subprocess.Popen(command)  # Windows cannot replace a process, and sends Ctrl-C to both.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    return process.wait()


def main(arguments: list[str]) -> int:
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("jhomog needs Python 3.11 or newer.")
    if arguments[:1] == ["test"]:
        python = environment(".venv", ["test"], [])
    elif arguments[:1] == ["test-lowest"]:
        python = environment(".venv-lowest", ["test"], lowest_versions())
    elif arguments[:1] == ["docs"]:
        python = environment(".venv", ["test", "docs"], [])
        if status := subprocess.call([python, "-m", "mkdocs", "build", "--strict"], cwd=ROOT):
            return status
        print(
            "The manual is in out/site. To read it, run: python3 -m http.server --directory out/site", file=sys.stderr
        )
        arguments = [*arguments, "tests/manual"]
    else:
        return hand_over([environment(".venv", [], []), "-m", "jhomog", *arguments])
    return subprocess.call([python, "-m", "pytest", "-n", "2", "--dist", "worksteal", *arguments[1:]], cwd=ROOT)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
